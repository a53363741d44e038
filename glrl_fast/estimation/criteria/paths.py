"""The log-likelihood of observed paths, one to a row."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from glrl_fast.engine.added import Added
from glrl_fast.engine.problem import Analytic
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.solver import Solver, typical_size
from glrl_fast.errors import InputError
from glrl_fast.estimation.criteria.criterion import Criterion, Position
from glrl_fast.prediction import cycles
from glrl_fast.specification import preparation
from glrl_fast.specification.model import Specification
from glrl_fast.specification.parameters import Stage
from glrl_fast.support.arrays import Flags, Floats, Ints
from glrl_fast.trips.paths import Paths

PILOT_SHARE = 1 / 32  # of the destinations
LEAST_DESTINATIONS = 1024
LEAST_STEPS = 1_000_000
# With fewer, an evaluation's time goes to the network's factor, and a pilot would save little.
LEAST_STEPS_PER_TURN = 8


class PathLikelihood(Criterion):
    def __init__(
        self, model: Specification, paths: Paths, threads: int | None, solver: str = "auto"
    ) -> None:
        super().__init__(model.for_trips(), paths, threads)
        preparation.check_paths(model, paths)
        self._request, self._limits = solver, preparation.length_limits(model, paths, {})
        self.is_concave = model.is_concave
        self.n_destinations = len(self.solver.trips.stop_start) - 1

    @cached_property
    def solver(self) -> Solver:  # type: ignore[override]
        """A part prepares it on its worker."""
        return preparation.prepare(
            self.model, self.paths, self._request, self._limits, self.threads
        )

    def part(self, rows: Ints, threads: int) -> "PathLikelihood":
        paths, limits = (
            self.paths.select(rows),
            None if self._limits is None else self._limits[rows],
        )
        return self._part(rows, threads, paths=paths, _request=self._request, _limits=limits)

    def weigh(self, row_weights: Floats) -> Any:
        return self.solver.weigh(row_weights)

    def evaluate(
        self,
        theta: Floats,
        weights: Any,
        workspace: Workspace,
        gradient: bool,
        per_row: bool,
        added: Added | None = None,
    ) -> Position:
        value, slopes, per_path, solvers, by_added = self.solver.evaluate(
            self.model.point(theta, added), weights, workspace, gradient, per_row
        )
        if added and gradient and not by_added:
            raise InputError(f"The solver {self.solver.name!r} takes no added utilities.")
        return Position(theta, value, slopes[self.model.free], per_path, solvers, by_added)

    def differentiate(self, theta: Floats, weights: Any, workspace: Workspace) -> Analytic:
        model = self.model
        return self.solver.differentiate(model.point(theta), model.free, weights, workspace)

    @property
    def analytic_cost(self) -> float:
        return self.solver.analytic_cost(self.solver.problem, self.solver.trips, len(self.names))

    def variant(self, model: Specification, threads: int | None = None) -> "PathLikelihood":
        return PathLikelihood(model, self.paths, threads or self.threads)

    def null_log_likelihood(self) -> float:
        return float((self.solver.null_log_likelihoods() * self.paths.weights).sum())

    @cached_property
    def units(self) -> Floats:
        sizes = np.append(self.solver.typical_sizes, [1.0, 1.0])[self.model.free]
        for j in np.flatnonzero(sizes == 0):  # never chosen, so look at what was on offer
            sizes[j] = typical_size(self._offered(self.model.free[j])) or 1.0
        of_scales = self.parameters.of_scales("unit", 0.0)
        return np.where(self.parameters.is_scale, of_scales, 1.0 / (self.model.mu * sizes))

    def _offered(self, term: int) -> Floats:
        """An attribute on the turns or, if it differs by trip, on the options that trips had."""
        attribute, trips = self.model.attributes[term], self.solver.trips
        if attribute.level == "trip":
            return trips.attributes[term](*trips.options(self.model.network._topology))
        return attribute.on_turns()

    def costly_directions(self, is_free: Flags) -> Iterator[Floats]:
        """By the signs of the attributes; then whatever makes the best turn worst."""
        stages = np.array([parameter.stage for parameter in self.parameters])
        columns = {
            j: self._offered(self.model.free[j]) * self.units[j] * self.model.mu
            for j in np.flatnonzero(is_free & self.parameters.is_global & (stages <= Stage.BY_TRIP))
        }
        direction = np.zeros(len(stages))
        for j, column in columns.items():  # one of one sign is a cost; the commoner, the more
            rising, falling = np.count_nonzero(column > 0), np.count_nonzero(column < 0)
            direction[j] = 0 if rising and falling else (falling - rising) / max(len(column), 1)
        yield direction / (np.abs(direction).sum() or 1.0)

        plain = [j for j in columns if stages[j] == Stage.PLAIN]
        if plain and self.model.network._topology.n_turns:
            from scipy import optimize, special

            table = np.array([columns[j] for j in plain])

            def soft_maximum(beta: Floats) -> tuple[float, Floats]:
                return special.logsumexp(beta @ table), table @ special.softmax(beta @ table)

            limits = [(-4.0, 4.0)] * len(table)
            best = optimize.minimize(soft_maximum, np.zeros(len(table)), jac=True, bounds=limits)
            direction = np.zeros(len(stages))
            direction[plain] = best.x / 4
            yield direction

    def boundary(self, inside: Floats, outside: Floats) -> tuple[Floats, float] | None:
        """V exists while the spectral radius ρ of M is below 1. log ρ is convex in μG·βG, and its
        gradient is the mean of each attribute along the longest walks.
        """
        model, is_global = self.model, self.parameters.is_global
        if model.point(inside).gamma < 1:
            return None
        point = model.point(outside)
        means = cycles.attributes_on_long_walks(model, point, self.solver.usable)
        normal = np.zeros(len(outside))
        normal[is_global] = means[model.free[is_global]]
        return normal, float(means @ point.coefficients[: len(means)] - normal @ outside)

    def why_infeasible(self, theta: Floats) -> str:
        return cycles.where_circling_pays(self.model, self.model.point(theta), self.solver.usable)

    def pilot(self) -> "PathLikelihood | None":
        """All the trips to some destinations."""
        trips, n_turns = self.solver.trips, self.model.network._topology.n_turns
        if len(trips.link) < max(LEAST_STEPS, LEAST_STEPS_PER_TURN * n_turns):
            return None
        destinations = np.unique(trips.destination[self.paths.weights > 0])
        if len(destinations) < LEAST_DESTINATIONS:
            return None
        size = int(PILOT_SHARE * len(destinations))
        chosen = np.random.default_rng(0).choice(destinations, size, replace=False)
        try:
            some = self.paths.select(np.isin(trips.destination, chosen))
            return PathLikelihood(self.model, some, self.threads)
        except InputError:  # no memory for both, or the sample lacks what the model needs
            return None
