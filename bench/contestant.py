"""One side of the study `against`. It runs on any commit, so it uses the public interface alone.

It reads one JSON request from each line of its input, and answers each with a line.
"""

import itertools
import json
import pickle
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import glrl_fast as gl

TURN_SECONDS = 0.05  # evaluations are repeated for this long


class Contestant:
    def package(self) -> str:
        return gl.__file__

    def load(self, file: str, threads: int) -> None:
        """The inputs that `against.describe` gave."""
        self.inputs, self.threads = pickle.loads(Path(file).read_bytes()), threads
        self.network = self.likelihood = None

    def _problem(self, kind: str, afresh: bool, n_trips: int | None = None) -> tuple[Any, Any]:
        """A network keeps its ordering, unless it is built afresh."""
        inputs, variant = self.inputs, self.inputs[kind]
        if "triplets" in inputs:
            network, paths = gl.read_triplets(*inputs["triplets"])
            self.network = network.assign(**inputs["columns"]) if "columns" in inputs else network
            paths = paths.select(range(n_trips)) if n_trips else paths
        else:
            if afresh or self.network is None:
                self.network = gl.Network.from_links(**inputs["network"])
            paths = gl.Paths.from_sequences(self.network, variant["sequences"][:n_trips])
        return gl.Model(self.network, *variant["terms"], **variant.get("keywords", {})), paths

    def prepare(self, kind: str, n_trips: int | None = None) -> list[float]:
        """The value and the gradient, for the two sides to be checked against each other."""
        model, paths = self._problem(kind, afresh=False, n_trips=n_trips)
        self.likelihood, theta = model.likelihood(paths, self.threads), self.inputs[kind]["theta"]
        random = np.random.default_rng(0)  # new points each time, so that no cache can answer
        self.points = (theta * random.uniform(0.99, 1.01, len(theta)) for _ in itertools.count())
        value, gradient = self.likelihood.value_and_gradient(1.05 * theta)
        return [value, *gradient]

    def time_preparing(self, kind: str) -> dict[str, Any]:
        """With the network's ordering. The value and the gradient come after the clock stops."""
        model, paths = self._problem(kind, afresh=True)
        began = time.perf_counter()
        likelihood = model.likelihood(paths, self.threads)
        seconds = time.perf_counter() - began
        value, gradient = likelihood.value_and_gradient(1.05 * self.inputs[kind]["theta"])
        return {"seconds": seconds, "values": [value, *gradient]}

    def evaluate(self) -> float:
        runs: list[float] = []
        while sum(runs) < TURN_SECONDS:
            theta, began = next(self.points), time.perf_counter()
            self.likelihood.value_and_gradient(theta)
            runs.append(time.perf_counter() - began)
        return statistics.median(runs)

    def warm_up(self, kind: str, n_trips: int) -> None:
        """Load a fit's kernels. So few trips need not determine every parameter."""
        model, paths = self._problem(kind, afresh=False, n_trips=n_trips)
        self.fitted = model.fit(paths, threads=self.threads, progress=False)

    def fit(self, kind: str = "plain") -> dict[str, Any]:
        """A whole fit, with its ordering and standard errors."""
        model, paths = self._problem(kind, afresh=True)
        began = time.perf_counter()
        fit = model.fit(paths, threads=self.threads, progress=False)
        seconds = time.perf_counter() - began
        self.fitted = fit
        if not fit.converged:
            raise AssertionError("The fit did not converge.")
        return {
            "seconds": seconds,
            "params": list(fit.params),
            "errors": list(fit.std_errors("hessian")),
            "robust_errors": list(fit.std_errors("robust")),
        }

    def report(self) -> float:
        """The seconds that the last fit's report takes."""
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            self.fitted.report(file := Path(folder, "report.html"))
            seconds = time.perf_counter() - began
            if "cannot be predicted" in (page := file.read_text("utf-8")) or "<img" not in page:
                raise AssertionError("The report lacks its flows or its pictures.")
        return seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore", gl.GlrlWarning)
    contestant = Contestant()
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        print(json.dumps(getattr(contestant, method)(*arguments)), flush=True)
