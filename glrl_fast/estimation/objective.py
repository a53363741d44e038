"""A prepared likelihood, and the function of the free parameters that an optimiser calls."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from glrl_fast.engine.problem import Evaluation, Point
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.threads import ThreadCount
from glrl_fast.engine.solver import typical_size
from glrl_fast.errors import InfeasibleError
from glrl_fast.estimation.derivatives import (
    Derivatives,
    Guide,
    differentiate,
    differentiate_forward,
)
from glrl_fast.prediction import cycles
from glrl_fast.specification import preparation
from glrl_fast.specification.model import Specification
from glrl_fast.support.arrays import Floats
from glrl_fast.trips.paths import Paths


class Prepared:
    """A model, its paths and their solver. It pickles, and several threads may use it at once."""

    def __init__(
        self, model: Specification, paths: Paths, threads: int | None, solver: str = "auto"
    ) -> None:
        preparation.check_paths(model, paths)
        self.model, self.paths, self.names = model.for_trips(), paths, model.names
        self.threads = ThreadCount(threads)
        self.limits = preparation.length_limits(model, paths, {})
        self.solver = preparation.prepare(self.model, paths, solver, self.limits, self.threads)
        self.weights = self.solver.weigh(paths.weights)
        self._idle: list[Workspace] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle": []}

    @cached_property
    def units(self) -> Floats:
        """For each parameter, a change that alters an observed step's utility by about one."""
        model, sizes = self.model, self.solver.typical_sizes.copy()
        for index in np.flatnonzero(
            sizes == 0
        ).tolist():  # never chosen, so look at what was on offer
            attribute, trips = model.attributes[index], self.solver.trips
            if attribute.level == "trip":
                offered = trips.attributes[index](*trips.options(model.problem.topology))
            else:
                offered = attribute.on_turns()
            sizes[index] = typical_size(offered) or 1.0
        return np.array([*(1.0 / (model.mu * sizes)), model.mu, 0.1])[model.free]

    def units_at(self, theta: Floats) -> Floats:
        """`units`, but μG is its own: from 60 to 61 is a far smaller change than from 1 to 2."""
        return np.where([name == "mu_g" for name in self.names], np.abs(theta), self.units)

    @contextmanager
    def objective(
        self, weights: Floats | None = None, threads: int | None = None
    ) -> Iterator["Objective"]:
        """This likelihood for one caller, with the paths' weights or with others."""
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = Workspace(self.threads)
        workspace.threads = threads or self.threads
        yield Objective(self, weights, workspace)
        self._idle.append(workspace)  # not after an interrupt, when a thread may still be using it

    def release_memory(self) -> None:
        self._idle.clear()


class Objective:
    """What the optimiser calls. It counts its evaluations and notes which solvers ran."""

    def __init__(self, likelihood: Prepared, weights: Floats | None, workspace: Workspace) -> None:
        self.likelihood, self.workspace = likelihood, workspace
        self.path_weights = likelihood.paths.weights if weights is None else weights
        self._weights = likelihood.weights if weights is None else likelihood.solver.weigh(weights)
        self.evaluations = 0

    @cached_property
    def mean_weight(self) -> float:
        return float(self.path_weights[self.path_weights > 0].mean())

    @cached_property
    def n_steps(self) -> float:
        """The weighted number of choices, to which rounding errors are proportional."""
        return float((self.path_weights * np.diff(self.likelihood.paths._start)).sum())

    def count(self, other: "Objective") -> None:
        """Add the evaluations that a simpler model made on this one's behalf."""
        self.evaluations += other.evaluations

    def __call__(
        self, theta: Floats, gradient: bool = True, per_path: bool = False
    ) -> Evaluation | None:
        """None where there is no value function."""
        model = self.likelihood.model
        result = self.at(model.point(theta), gradient, per_path)
        return None if result is None else result._replace(gradient=result.gradient[model.free])

    def at(self, point: Point, gradient: bool = True, per_path: bool = False) -> Evaluation | None:
        """The gradient is by every parameter, the fixed ones too."""
        self.evaluations += 1
        if not (point.mu_g > 0 and 0 < point.gamma <= 1):
            return None
        try:
            return self.likelihood.solver.evaluate(
                point, self._weights, self.workspace, gradient, per_path
            )
        except InfeasibleError:
            return None

    def derivatives(
        self, theta: Floats, centre: Evaluation | None = None, guide: Guide | None = None
    ) -> Derivatives:
        likelihood, evaluate = self.likelihood, partial(self, per_path=True)
        slopes = None if guide is None else differentiate_forward(evaluate, theta, guide, centre)
        units = likelihood.units_at(theta)
        slopes = slopes or differentiate(evaluate, theta, units, self.n_steps, centre)
        if slopes is None:
            raise cycles.no_value_function(likelihood.model, theta, likelihood.solver.usable)
        return slopes
