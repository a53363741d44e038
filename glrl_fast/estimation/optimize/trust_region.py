"""A trust-region quasi-Newton method, with bounds and an edge of feasibility.

SciPy's optimisers take neither a value of −∞ nor a known Hessian to start from. The first keeps a
fit alive beside infeasible parameters, and the second makes a bootstrap replicate a few steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glrl_fast.errors import ConvergenceError
from glrl_fast.estimation.criteria.criterion import Objective, Position
from glrl_fast.estimation.optimize.bounds import Box
from glrl_fast.estimation.optimize.feasibility import Boundary
from glrl_fast.estimation.optimize.quadratic import Quadratic, positive_definite, updated
from glrl_fast.estimation.optimize.reparametrisation import Reparametrisation
from glrl_fast.support.arrays import Floats

MOST_UNFINISHED = 4  # trials whose value function did not converge; each is very slow
EDGE_GAIN = 1e-3  # with less than this to gain before the edge, a climb has reached it
NEAR_TOP = 1e-5  # a step that promises less may be the last, and saves the Hessian a call
MOST_TRIALS = 40  # for one step
STALE = 4  # steps since the curvature was measured
LAST_STRETCH = 1e-2, 2.0  # squared distances to the top, between which it pays to measure it again


class Climb(NamedTuple):
    end: Position
    curvature: Floats | None  # the estimate of −Hessian in the parameters' units; NaN where held
    iterations: int
    outcome: str  # "converged", "iteration limit", "edge", "stalled" or "inner iteration"


Report = Callable[[Position], object]


def maximize(
    objective: Objective,
    start: Position,
    curvature: Floats | None,
    box: Box,
    tolerance: float,
    max_iterations: int,
    report: Report = lambda position: None,
) -> Climb:
    """`tolerance` bounds gᵀ B⁻¹ g, the squared distance to the top in standard errors.

    What `curvature` lacks (None, or NaN rows) is measured. Equal bounds hold a parameter.
    """
    climber = _Climber(objective, start, curvature, box)
    for iteration in range(max_iterations + 1):
        if (distance := climber.distance_to_top() / objective.mean_weight) <= tolerance:
            outcome = "converged"
        else:
            climber.renew_near_top(distance)
            outcome = "iteration limit" if iteration == max_iterations else climber.advance()
        if outcome:
            break
        report(climber.here)
    return Climb(climber.here, climber.curvature_in_units(), iteration, outcome)


class _Climber:
    """Its vectors and matrices are reparametrised, and cover the parameters not held."""

    def __init__(
        self, objective: Objective, start: Position, curvature: Floats | None, box: Box
    ) -> None:
        self.objective, self.here, self.box = objective, start, box
        self.space, self.free = Reparametrisation(objective.criterion), box.lower < box.upper
        self.boundary = Boundary(objective.criterion, int(self.free.sum()))
        self.walls = [self.space.coordinates(side)[self.free] for side in box]
        self.has_walls = bool(np.isfinite(self.walls).any())
        self.radius, self.age, self.idle, self.unfinished = 1.0, 0, 0, 0
        self.may_renew = True
        known = self._stretch() * (np.nan if curvature is None else curvature)
        self.curvature = self._completed(known[np.ix_(self.free, self.free)])

    def _stretch(self) -> Floats:
        ratio = self.space.rates(self.here.theta) / self.space.units
        return np.outer(ratio, ratio)

    def curvature_in_units(self) -> Floats:
        whole = np.full((len(self.free), len(self.free)), np.nan)
        whole[np.ix_(self.free, self.free)] = self.curvature
        return whole / self._stretch()

    def _slope(self, position: Position) -> Floats:
        return (position.gradient * self.space.rates(position.theta))[self.free]

    def _moved(self, step: Floats) -> Floats:
        whole = np.zeros(len(self.free))
        whole[self.free] = step
        return self.space.moved(self.here.theta, whole)

    def _completed(self, curvature: Floats) -> Floats:
        """With its NaN rows measured, and positive definite. Where formulas cost less than
        one-sided differences they give all of it, and the next step is Newton's.
        """
        is_known, slope = ~np.isnan(curvature.diagonal()), self._slope(self.here)
        if is_known.all():
            return curvature
        if (exact := self._analytic(sum(~is_known))) is not None:
            return exact
        for j in np.flatnonzero(~is_known):
            axis = np.arange(len(slope)) == j
            curvature[j] = self.objective.n_steps * axis
            for step in (-1e-4, 1e-4):
                if near := self.objective.attempt(self._moved(step * axis)):
                    curvature[j] = (slope - self._slope(near)) / step
                    break
            curvature[is_known, j] = curvature[j, is_known]
        return positive_definite(curvature, 1e-6 * self.objective.n_steps)

    def _analytic(self, instead_of: float) -> Floats | None:
        if (found := self.objective.analytic(self.here.theta, instead_of)) is None:
            return None
        rates, block = self.space.rates(self.here.theta), np.ix_(self.free, self.free)
        curvature = -(found.hessian * np.outer(rates, rates))[block]
        return positive_definite(curvature, 1e-6 * self.objective.n_steps)

    def renew_near_top(self, distance: float) -> None:
        """After a long way, BFGS needs about a step for each parameter to learn the top's shape.

        Only once: where a parameter runs off, Newton's steps crawl, and BFGS's do not.
        """
        if self.may_renew and self.age >= STALE and LAST_STRETCH[0] < distance < LAST_STRETCH[1]:
            self.may_renew, exact = False, self._analytic(len(self.curvature) / 2)
            if exact is not None:
                self.curvature, self.age = exact, 0

    def _bounds(self) -> tuple[Floats, Floats]:
        """(rows, room), as `Quadratic.top` takes them."""
        if not self.has_walls:
            return np.empty((0, len(self.curvature))), np.empty(0)
        x = self.space.coordinates(self.here.theta)[self.free]
        axes, room = np.eye(len(x)), np.concatenate([x - self.walls[0], self.walls[1] - x])
        return np.vstack([-axes, axes])[room < np.inf], np.maximum(room[room < np.inf], 0.0)

    def distance_to_top(self) -> float:
        model = Quadratic(self._slope(self.here), self.curvature)
        return 2 * model.gain(model.top(*self._bounds()))

    def _propose(self) -> tuple[Floats, bool]:
        """(a step, whether it only tests that the edge is really there)."""
        model, (rows, room) = Quadratic(self._slope(self.here), self.curvature), self._bounds()
        reach = self.space.reach(self.here.theta)[self.free]
        if not self.boundary.planes:
            return model.top_within(rows, room, self.radius * reach), False
        normals, gaps = self.boundary.constraints(self.here.theta)
        rows = np.vstack([rows, normals[:, self.free]])

        def going(share: float, radius: float = self.radius) -> Floats:
            return model.top_within(rows, np.append(room, share * gaps), radius * reach)

        if model.gain(going(1.0, 1.0)) < EDGE_GAIN * self.objective.mean_weight:
            return going(3.0, 1.0), True
        # Close to a curved edge only short steps stay inside, so go along it first.
        along, nearer = going(0.0), going(0.5)
        return along if model.gain(along) > 0.3 * model.gain(nearer) else nearer, False

    def _destination(self, step: Floats) -> Floats:
        """Where a step leads: exactly onto a bound, if it goes that far."""
        theta, box = self._moved(step), self.box
        if not self.has_walls:
            return np.where(self.free, theta, self.here.theta)
        x = self.space.coordinates(self.here.theta)[self.free] + step
        for side, wall in zip(box, self.walls, strict=True):
            arrives = np.flatnonzero(self.free)[np.abs(x - wall) < 1e-9]
            theta[arrives] = side[arrives]
        return box.clip(theta)

    def advance(self) -> str:
        """Go to a higher point. Returns why it cannot, or an empty string."""
        objective, here, met_edge = self.objective, self.here, False
        reach = self.space.reach(here.theta)
        noise = 1e-13 * (abs(here.value) + objective.n_steps * (1 + reach.max()))
        for _ in range(MOST_TRIALS if self.idle < 8 else 0):
            step, tests_edge = self._propose()
            theta, rise = self._destination(step), float(self._slope(here) @ step)
            length = float(np.linalg.norm(step / reach[self.free]))
            if not (length > 1e-15 and self.unfinished < MOST_UNFINISHED):
                break
            try:
                trial = objective(theta, per_row=rise < NEAR_TOP * objective.mean_weight)
            except ConvergenceError:
                self.radius, self.unfinished = 0.25 * length, self.unfinished + 1
                continue
            if trial is None:
                is_mapped, met_edge = (
                    not tests_edge and self.boundary.learn(here.theta, theta),
                    True,
                )
                is_futile = rise < EDGE_GAIN * objective.mean_weight and self.boundary.is_familiar
                if tests_edge or (is_futile and not is_mapped):
                    return "edge"
                self.radius = 0.8 * self.radius if is_mapped else 0.5 * length
                continue
            if tests_edge:
                self.boundary.planes = []
            gain = trial.value - here.value
            if gain >= 1e-4 * rise - noise:
                expected = Quadratic(self._slope(here), self.curvature).gain(step)
                if gain > 0.25 * expected - noise:
                    self.radius = min(1.0, max(2 * self.radius, 3 * length))
                self._accept(trial)
                return ""
            self.radius = length * min(0.5, max(0.1, 0.5 * rise / (rise - gain or 1.0)))
        return "inner iteration" if self.unfinished else "edge" if met_edge else "stalled"

    def _accept(self, there: Position) -> None:
        here, space, weight = self.here, self.space, self.objective.mean_weight
        self.idle = self.idle + 1 if there.value - here.value <= 1e-12 * weight else 0
        self.here, self.age = there, self.age + 1
        if self.age > 15 + 2 * len(self.curvature):  # BFGS is slow to forget a different region
            self.curvature, self.age = self._completed(self.curvature * np.nan), 0
            return
        moved = (space.coordinates(there.theta) - space.coordinates(here.theta))[self.free]
        flattened = self._slope(here) - self._slope(there)
        self.curvature = updated(self.curvature, moved, flattened, 1e-13 * weight)
