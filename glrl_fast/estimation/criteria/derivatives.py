"""The Hessian and the per-row scores: by the criterion's formulas, or else by differences of the
gradient and of the rows' log-likelihoods. Two evaluations per parameter give both, for every
solver, to about 1e-8. On much data, with the Hessian roughly known, one does.
"""

from typing import NamedTuple

import numpy as np

from glrl_fast.engine.problem import Analytic
from glrl_fast.estimation.criteria.criterion import Objective, Position
from glrl_fast.prediction.cycles import no_value_function
from glrl_fast.support.arrays import Floats

STEP = 2e-5  # in each parameter's units
# The second difference over the first. Its square is about the relative error of the step.
MOST_BEND = 2e-4
PROBE = 1e-4  # as a share of the global terms
SHORT_STEP = 8e-5  # in standard errors, for one-sided differences
MOST_ASYMMETRY = 1e-6  # that they may leave, relative to the Hessian


class Derivatives(NamedTuple):
    hessian: Floats  # (K, K)
    scores: Floats  # (rows, K), not weighted
    per_row: Floats
    # (K,) the third derivative over twice the second: 1/d at a distance d from a pole of V
    steepening: Floats


class Guide(NamedTuple):
    """What a sample has shown of the derivatives."""

    directions: Floats  # (K, K) rows of about one standard error, and about uncorrelated
    steepening: Floats


def differentiate(
    objective: Objective, theta: Floats, centre: Position | None = None, guide: Guide | None = None
) -> Derivatives:
    """By whichever way costs least. `centre` is the objective at `theta`, if that is known."""
    if centre is None or not len(centre.per_row):
        centre = objective(theta, per_row=True)
    slopes = centre and (
        _analytic(objective, centre, guide)
        or (guide and _forward(objective, centre, guide))
        or _central(objective, centre)
    )
    if not slopes:
        params = dict(zip(objective.criterion.names, theta.tolist(), strict=True))
        raise no_value_function(params, objective.criterion.why_infeasible(theta))
    return slopes


def most_accurate(objective: Objective, theta: Floats) -> Analytic | Derivatives:
    """By formulas wherever there are any, even if differences would cost less."""
    is_valid = objective.criterion.parameters.are_valid(theta)
    return (is_valid and objective.analytic(theta)) or differentiate(objective, theta)


def _analytic(objective: Objective, centre: Position, guide: Guide | None) -> Derivatives | None:
    theta = centre.theta
    if (found := objective.analytic(theta, len(theta) if guide else 2 * len(theta) - 1)) is None:
        return None
    steepening = guide.steepening if guide else _steepening(objective, centre, found.hessian)
    return Derivatives(*found, centre.per_row, steepening)


def _steepening(objective: Objective, centre: Position, hessian: Floats) -> Floats:
    """Near a pole the Hessian is all but that of one direction, across the edge. How far the
    gradient strays from its tangent along that direction gives the distance along every axis.
    """
    sizes = np.abs(centre.theta) * objective.criterion.parameters.is_global
    step = PROBE * sizes * np.linalg.eigh(hessian * np.outer(sizes, sizes))[1][:, 0]
    if not (bend := abs(step @ hessian @ step)):
        return np.zeros(len(step))
    for way in (step, -step):
        if near := objective.attempt(centre.theta + way):
            return np.abs(near.gradient - centre.gradient - hessian @ way) / bend
    return 1.0 / (PROBE * objective.criterion.units)


def _forward(objective: Objective, centre: Position, guide: Guide) -> Derivatives | None:
    """One-sided differences, or None as soon as they prove inaccurate.

    Over a standard error, the log-likelihood of much data is all but quadratic. Along the guide's
    directions the Hessian is near a multiple of I, so inverting it does not magnify its errors.
    Each entry off its diagonal is measured twice, and the two must agree.
    """
    theta = centre.theta
    steps = (theta + SHORT_STEP * guide.directions) - theta  # what the sums will really hold
    by_gradient, by_row = np.empty(steps.shape), np.empty((len(steps), len(centre.per_row)))
    for j, step in enumerate(steps):
        if (result := objective(theta + step, per_row=True)) is None:
            return None
        by_gradient[j] = result.gradient - centre.gradient
        by_row[j] = result.per_row - centre.per_row
        bends = by_gradient[: j + 1] @ steps[: j + 1].T
        sizes = np.sqrt(np.abs(bends.diagonal()))
        if not (np.abs(bends - bends.T) <= MOST_ASYMMETRY * np.outer(sizes, sizes)).all():
            return None
    back = np.linalg.inv(steps)
    scores = np.einsum("ij,jn->ni", back, by_row, order="C")
    hessian = back @ ((bends + bends.T) / 2) @ back.T
    return Derivatives(hessian, scores, centre.per_row, guide.steepening)


def _central(objective: Objective, centre: Position) -> Derivatives | None:
    """None just beside an infeasible point."""
    theta, n = centre.theta, len(centre.theta)
    units = objective.criterion.units_at(theta)
    noise = 1e-11 * objective.n_steps * (1.0 + np.abs(theta / units).max(initial=0.0))
    slopes, steepening = np.empty((n, n + len(centre.per_row))), np.empty(n)
    for j in range(n):
        if (slope := _slope(objective, centre, j, units, noise)) is None:
            return None
        slopes[j], steepening[j] = slope
    hessian = (slopes[:, :n] + slopes[:, :n].T) / 2
    return Derivatives(hessian, slopes[:, n:].T.copy(), centre.per_row, steepening)


def _slope(
    objective: Objective, centre: Position, j: int, units: Floats, noise: float
) -> tuple[Floats, float] | None:
    """(the derivative by theta[j] of the gradient and then the per-row values, steepening)."""
    theta = centre.theta

    def change(step: float) -> Floats | None:
        moved = theta.copy()
        moved[j] += step
        if (result := objective(moved, per_row=True)) is None:
            return None
        return np.concatenate([result.gradient - centre.gradient, result.per_row - centre.per_row])

    def size(difference: Floats) -> float:
        return float(np.abs(difference[: len(theta)] * units).max())

    step, result = STEP * units[j], None
    for _ in range(4):
        step = (theta[j] + step) - theta[j]  # what the sum will really hold
        up, down, shrink = change(step), change(-step), 1e-2
        if up is not None and down is not None:
            slope, first, second = (up - down) / (2 * step), up - down, up + down
        else:  # at an edge, such as gamma = 1
            near, sign = (down, -1) if up is None else (up, 1)
            far = change(2 * sign * step)
            if near is None or far is None:
                step *= shrink
                continue
            slope, first, second = sign * (4 * near - far) / (2 * step), far, far - 2 * near
        result = slope, float(abs(second[j]) / (abs(first[j]) * step + 1e-300))
        if size(second) <= max(MOST_BEND * size(first), noise):
            break
        step *= max(shrink, MOST_BEND / 2 * size(first) / size(second))
    return result
