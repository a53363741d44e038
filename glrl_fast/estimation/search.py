"""Looking for the highest maximum: up the ladder of simpler models, then from other starts."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from glrl_fast.errors import ConvergenceError, InfeasibleError
from glrl_fast.estimation import ladder, pilot, starting
from glrl_fast.estimation.chart import Box
from glrl_fast.estimation.derivatives import Guide
from glrl_fast.estimation.objective import Objective, Prepared
from glrl_fast.estimation.optimizer import Climb, Position, Report, maximize, try_position
from glrl_fast.estimation.quadratic import positive_definite
from glrl_fast.estimation.record import SAME_MAXIMUM
from glrl_fast.estimation.solving import FAILURES, Solution, finish
from glrl_fast.specification.model import SCALES
from glrl_fast.support import arguments
from glrl_fast.support.arrays import Floats

# Squared distances to the top, in standard errors, that do for a simpler model and for a rival.
RUNG_TOLERANCE = 1e-3
ROUGH_TOLERANCE = 1e-5
HOPELESS = 100.0  # in log-likelihood, for weights of 1
MANY_DESTINATIONS = 128
LEAST_CHECKED = 4  # parameters; with fewer, the symmetry of a Hessian says little of its errors


class Search:
    """Each start is climbed roughly. Only the best is finished."""

    def __init__(self, objective: Objective, box: Box, max_iterations: int, report: Report) -> None:
        self.objective, self.box, self.model = objective, box, objective.likelihood.model
        self.max_iterations, self.report = max_iterations, report
        self.climbs: list[Climb] = []
        self.notes: list[str] = []
        self._anchor: Floats | None = None  # where the ladder stood before it freed the scales
        self._simpler: Climb | None = None  # the highest rung
        self._finished: dict[int, Solution] = {}  # by place in `climbs`
        self._guide: Guide | None = None
        self._is_pilot = False

    def run(self, start: Any, starts: int | None, seed: int) -> Solution:
        if start is None and starts is None and self._follows_pilot():
            return self.solution()
        return self._search(start, starts, seed)

    def _follows_pilot(self) -> bool:
        """Search a sample, and climb on from each maximum that it has. False, with nothing kept,
        unless both the sample and the whole determine every parameter.
        """
        if (sample := pilot.sampled(self.objective.likelihood)) is None:
            return False
        with sample.objective() as objective:
            search = Search(objective, self.box, self.max_iterations, self.report)
            search._is_pilot = True
            try:
                found = search._search(None, None, 0)
            except (InfeasibleError, ConvergenceError):
                return False
            finally:
                self.objective.count(objective)
        if not (found.is_regular and found.diagnosis):
            return False
        whole, units = self.objective, self.objective.likelihood.units
        scale = units / sample.units * np.sqrt(whole.n_steps / objective.n_steps)
        curvature = positive_definite(found.diagnosis.curvature * np.outer(scale, scale), 0.0)
        if len(units) >= LEAST_CHECKED:
            directions = np.linalg.inv(np.linalg.cholesky(curvature / whole.mean_weight)) * units
            self._guide = Guide(directions, found.diagnosis.steepening)
        if best := try_position(whole, found.end.theta):
            self._climb(best, curvature, found.iterations)
            seen, gap = [found.end.value], SAME_MAXIMUM * objective.mean_weight
            for rival in search.climbs:
                if np.abs(np.subtract(seen, rival.end.value)).min() > gap:
                    seen.append(rival.end.value)
                    if position := try_position(whole, rival.end.theta):
                        self._climb(position)
            if self.solution().is_regular:
                return True
        self.climbs, self._finished, self._guide = [], {}, None
        return False

    def _search(self, start: Any, starts: int | None, seed: int) -> Solution:
        source = None if start is None else self._from_given(start)
        try:
            if source is None or starts is not None or self._given_falls_short():
                self._by_default()
        except (InfeasibleError, ConvergenceError):
            if not self.climbs:
                raise
        if source and starts is None and self._best() > 0:
            self.notes.append(
                f"{source} did not lead to a maximum, or not to the highest, so the default start "
                "was used."
            )
        n_chosen, random = len(self.climbs), np.random.default_rng(seed)
        for _ in range(n_chosen, starts or 0):
            centre = self.climbs[0].end.theta if self._anchor is None else self._anchor
            if position := starting.random_start(self.objective, self.box, centre, random):
                self._climb(position)
        if self._is_below_simpler() and (simpler := self._simpler):
            # This model's solver failed where the simpler one's did not.
            failure = FAILURES["edge" if simpler.outcome == "edge" else "inner iteration"]
            return Solution(simpler.end, simpler.iterations, failure, None, 0.0)
        solution = self.solution()
        least = solution.end.value - SAME_MAXIMUM * self.objective.mean_weight
        if self._best() >= n_chosen and sum(value >= least for value in self.values()) == 1:
            self.notes.append(
                f"The likelihood has several maxima, and only one of {len(self.climbs)} starts, a "
                "random one, reached this one. There may be a higher one: try more starts."
            )
        return solution

    def values(self) -> list[float]:
        """The log-likelihood at which each start ended."""
        return [self._finished.get(i, climb).end.value for i, climb in enumerate(self.climbs)]

    def _best(self) -> int:
        """Of those that are as high as a rough climb can tell, the first that converged."""
        values = np.array(self.values())
        highest = np.flatnonzero(values >= values.max() - 1e-4 * self.objective.mean_weight)
        return int(min(highest, key=lambda i: self.climbs[i].outcome != "converged"))

    def solution(self) -> Solution:
        if (best := self._best()) not in self._finished:
            self._finished[best] = finish(
                self.objective,
                self.climbs[best],
                self.box,
                self.max_iterations,
                self.report,
                self._guide,
            )
        return self._finished[best]

    def _given_falls_short(self) -> bool:
        """Whether the user's start led to no proper maximum, or to one below a simpler model."""
        solution = self.solution()
        if solution.iterations >= self.max_iterations:
            return False
        if not solution.is_regular:
            return True
        if ladder.has_one_maximum(self.model) or not ladder.rungs(self.model):
            return False
        _ = self._top_of_ladder
        return self._is_below_simpler()

    def _is_below_simpler(self) -> bool:
        least = max(self.values()) + SAME_MAXIMUM * self.objective.mean_weight
        return self._simpler is not None and self._simpler.end.value > least

    def _climb(self, start: Position, curvature: Floats | None = None, iterations: int = 0) -> None:
        left = self.max_iterations - iterations
        climb = maximize(
            self.objective, start, curvature, self.box, ROUGH_TOLERANCE, left, self.report
        )
        self.climbs.append(climb._replace(iterations=iterations + climb.iterations))

    def _from_given(self, start: Any) -> str | None:
        """Climb from the user's start. Returns its name, or None if it is infeasible."""
        source = "The start"
        if isinstance(start, str):
            arguments.one_of(start, "start, unless a dict or None,", ["prism"])
            source, start = "The prism estimate", self._prism_estimates()
        theta = starting.given_start(self.objective, self.box, start)
        if (theta != self.box.clip(theta)).any():
            self.notes.append(f"{source} was outside the bounds, and was moved onto them.")
        if position := try_position(self.objective, self.box.clip(theta)):
            self._climb(position)
            return source
        self.notes.append(
            f"{source} was infeasible (no value function), so the default start was used."
        )
        return None

    def _prism_estimates(self) -> dict[str, float]:
        """Those of a prism model with the global terms only."""
        model, likelihood = self.model, self.objective.likelihood
        prism = ladder.plain(model, max_links=model.max_links or "observed", mu_g=model.mu)
        if prism is None or not prism.names:
            return {}
        box = Box(*(side[np.isin(model.names, prism.names)] for side in self.box))
        with Prepared(prism, likelihood.paths, likelihood.threads).objective() as objective:
            start = starting.default_start(objective, box)
            end = maximize(objective, start, None, box, ROUGH_TOLERANCE, self.max_iterations).end
        return dict(zip(prism.names, end.theta, strict=True))

    def _by_default(self) -> None:
        self._climb(*self._top_of_ladder)
        if self._anchor is None:
            self._anchor = self.climbs[-1].end.theta
        if not ladder.has_one_maximum(self.model):
            for theta in self._other_starts(self._anchor):
                position = try_position(self.objective, self.box.clip(theta))
                if position and not (self._is_slow(position) and self._is_hopeless(position)):
                    self._climb(position)

    def _is_slow(self, start: Position) -> bool:
        """On long trips a large μG needs logarithms, which take ten times as long."""
        n_destinations = len(self.objective.likelihood.solver.trips.stop_start) - 1
        needs_logs = any(name.endswith("in logs") for name in start.solvers)
        return self._is_pilot or (needs_logs and n_destinations >= MANY_DESTINATIONS)

    def _is_hopeless(self, start: Position) -> bool:
        """Whether, at its scales, a start stays far below the first maximum even with twice what a
        Newton step promises.
        """
        first, likelihood = self.climbs[0], self.objective.likelihood
        if first.outcome != "converged" or first.curvature is None:
            return False
        terms = ~np.isin(likelihood.names, SCALES)
        slope = (start.gradient * likelihood.units)[terms]
        gain = slope @ np.linalg.solve(first.curvature[np.ix_(terms, terms)], slope)
        return bool(start.value + gain < first.end.value - HOPELESS * self.objective.mean_weight)

    def _other_starts(self, anchor: Floats) -> Iterator[Floats]:
        names = np.array(self.model.names)
        if "mu_g" in names:
            yield np.where(names == "mu_g", 8 * self.model.mu, anchor)
        if "gamma" in names:
            yield np.where(names == "gamma", 0.8, anchor)
        if all(climb.outcome != "converged" for climb in self.climbs):
            yield np.where(np.isin(names, list(self.model.global_utility)), 3 * anchor, anchor)

    @cached_property
    def _top_of_ladder(self) -> tuple[Position, Floats, int]:
        """(the largest simpler model's estimates, its curvature, the iterations so far)."""
        model, names = self.model, np.array(self.model.names)
        theta = self.box.clip(np.array([ladder.neutral(model, name) for name in names]))
        curvature, iterations = np.full((len(names), len(names)), np.nan), 0
        here, objective, saved, has_climbed = None, self.objective, dict[str, Any](), False
        with ExitStack() as stack:
            for held in ladder.rungs(model):
                # A bound may exclude the neutral value. The parameter is then held at the bound.
                absent = [n for n in held if theta[names == n] == ladder.neutral(model, n)]
                if (changes := ladder.savings(model, absent)) != saved:
                    stack.close()
                    objective, saved, here = self._objective_with(changes, stack), changes, None
                own = np.isin(names, objective.likelihood.names)
                box = Box(*(side[own] for side in self.box.holding(np.isin(names, held), theta)))
                try:
                    here = here or _enter(objective, box, theta[own], has_climbed)
                except (InfeasibleError, ConvergenceError):
                    continue  # a larger model may exist where this one does not
                left, block = self.max_iterations - iterations, np.ix_(own, own)
                climb = maximize(
                    objective, here, curvature[block], box, RUNG_TOLERANCE, left, self.report
                )
                here, iterations, has_climbed = climb.end, iterations + climb.iterations, True
                theta[own] = here.theta
                self._simpler = climb._replace(
                    end=here._replace(theta=theta.copy()), iterations=iterations
                )
                curvature[block] = climb.curvature if climb.outcome == "converged" else np.nan
                if (scales := set(names) & set(SCALES)) and scales <= set(held):
                    self._anchor = theta.copy()
        if here is None or objective is not self.objective:
            here = _enter(self.objective, self.box, theta, has_climbed)
        return here, curvature, iterations

    def _objective_with(self, changes: dict[str, Any], stack: ExitStack) -> Objective:
        if not changes:
            return self.objective
        likelihood = self.objective.likelihood
        simpler = Prepared(self.model.variant(**changes), likelihood.paths, likelihood.threads)
        objective = stack.enter_context(simpler.objective())
        stack.callback(self.objective.count, objective)
        return objective


def _enter(objective: Objective, box: Box, theta: Floats, is_estimate: bool) -> Position:
    """A simpler model's estimates, with heavier costs if a solver fails so near the edge."""
    is_global = np.isin(objective.likelihood.names, list(objective.likelihood.model.global_utility))
    for weight in (1.0, 1.1, 2.0) * is_estimate:
        if position := try_position(objective, box.clip(theta * np.where(is_global, weight, 1.0))):
            return position
    return starting.default_start(objective, box)
