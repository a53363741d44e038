"""Timing the engine and a baseline on one workload, after checking that they agree."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bench.baseline import Baseline
from bench.workloads import Workload

SAMPLED_BLOCKS = 12  # of the baseline, on networks above SAMPLE_ABOVE links
SAMPLE_ABOVE = 500_000
PAUSE = 0.3  # seconds, for BLAS threads to stop spinning before the other side is timed


def new_points(theta: np.ndarray) -> Iterator[np.ndarray]:
    """Parameters within 1% of theta that never repeat, so that no cache can answer."""
    random = np.random.default_rng(0)
    for _ in itertools.count():
        yield theta * random.uniform(0.99, 1.01, len(theta))


def median_seconds(
    call: Callable[[], object], least_runs: int = 7, least_seconds: float = 1.0
) -> float:
    time.sleep(PAUSE)
    call()
    runs: list[float] = []
    while len(runs) < least_runs or sum(runs) < least_seconds:
        began = time.perf_counter()
        call()
        runs.append(time.perf_counter() - began)
    return statistics.median(runs)


def engine_seconds(likelihood: Any, theta: np.ndarray) -> float:
    points = new_points(theta)
    return median_seconds(lambda: likelihood.value_and_gradient(next(points)))


class Rival:
    """A baseline that takes the engine's parameter vector."""

    def __init__(self, workload: Workload, kind: Any = Baseline, *settings: Any) -> None:
        self.workload, self.model = workload, workload.model()
        columns = np.column_stack([attribute.on_turns() for attribute in self.model.attributes])
        self.split = len(workload.global_utility)
        designs = (np.ascontiguousarray(part) for part in np.hsplit(columns, [self.split]))
        self.baseline = kind(workload.network, workload.paths, *designs, *settings)
        self.blocks = None
        if workload.network.topology.n_links > SAMPLE_ABOVE:
            self.blocks = np.linspace(0, self.baseline.n_blocks - 2, SAMPLED_BLOCKS).astype(int)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        beta = np.split(self.model.point(theta).coefficients, [self.split])
        value, gradient = self.baseline.value_and_gradient(*beta, self.blocks)
        return value, gradient[self.model.free]

    def check(self, likelihood: Any) -> float:
        """The relative difference from the engine's value and gradient, which must be tiny."""
        paths, theta = self.workload.paths, 1.05 * self.workload.theta
        weights = None
        if self.blocks is not None:
            weights = np.isin(np.arange(len(paths)), self.baseline.paths_in(self.blocks)) * 1.0
        with likelihood.objective(weights) as objective:
            ours = objective(theta)
        value, gradient = self(theta)
        gap = max(
            abs(ours.value / value - 1),
            np.abs(ours.gradient - gradient).max() / np.abs(gradient).max(),
        )
        if not gap < 1e-7:
            raise AssertionError(f"The engine gives {ours}, but the baseline {value}, {gradient}.")
        return float(gap)

    def seconds(self) -> float:
        """The median of at least three calls; of one, scaled up, where blocks are sampled."""
        points = new_points(self.workload.theta)
        if self.blocks is None:
            runs = []
            while len(runs) < 3 or sum(runs) < 2:
                began = time.perf_counter()
                self(next(points))
                runs.append(time.perf_counter() - began)
            return statistics.median(runs)
        self(next(points))
        scale = self.baseline.n_blocks / len(self.blocks)
        return self.baseline.seconds_once + scale * self.baseline.seconds_in_blocks


def race(
    workload: Workload, threads: int, rival: Rival | None = None, **settings: Any
) -> dict[str, Any]:
    """One value and gradient on each side."""
    likelihood = workload.model(**settings).likelihood(workload.paths, threads=threads)
    rival = rival or Rival(workload)
    gap, baseline = rival.check(likelihood), rival.seconds()
    engine = engine_seconds(likelihood, workload.theta)
    value, gradient = likelihood.value_and_gradient(workload.theta)
    return {
        "links": workload.network.topology.n_links,
        "paths": len(workload.paths),
        "destinations": len(likelihood.trips.stop_start) - 1,
        "global_utility": workload.global_utility,
        "local_utility": workload.local_utility,
        "fixed": workload.fixed,
        "theta": dict(zip(likelihood.names, workload.theta.tolist(), strict=True)),
        "loglik": value,
        "gradient": gradient.tolist(),
        "solver": likelihood.method,
        "relative_difference": gap,
        "baseline_is_sampled": rival.blocks is not None,
        "baseline_seconds": baseline,
        "engine_seconds": engine,
        "ratio": baseline / engine,
    }
