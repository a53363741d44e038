"""BFGS with bounds.

SciPy's optimisers take neither a value of −∞ nor a known Hessian to start from. The first keeps a
fit alive beside infeasible parameters, and the second makes a bootstrap replicate a few steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glrl_fast.errors import ConvergenceError
from glrl_fast.estimation.objective import Objective
from glrl_fast.support.arrays import Flags, Floats

MOST_UNFINISHED = 6  # trials whose value function did not converge; each is very slow


class Box(NamedTuple):
    lower: Floats
    upper: Floats

    def clip(self, theta: Floats) -> Floats:
        return np.clip(theta, self.lower, self.upper)

    def blocks(self, theta: Floats, direction: Floats) -> Flags:
        return ((theta <= self.lower) & (direction <= 0)) | (
            (theta >= self.upper) & (direction >= 0)
        )


class Position(NamedTuple):
    theta: Floats
    value: float
    gradient: Floats
    solvers: tuple[str, ...]


class Climb(NamedTuple):
    end: Position
    curvature: Floats  # the estimate of −Hessian, in the parameters' units
    iterations: int
    outcome: str  # "converged", "iteration limit", "stalled" or "inner iteration"


def position_at(objective: Objective, theta: Floats) -> Position | None:
    result = objective(theta)
    return (
        None if result is None else Position(theta, result.value, result.gradient, result.solvers)
    )


def positive_definite(curvature: Floats, least: float) -> Floats:
    eigenvalues, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    sizes = np.maximum(np.abs(eigenvalues), max(least, 1e-12 * np.abs(eigenvalues).max(initial=0)))
    return (vectors * sizes) @ vectors.T


def rough_curvature(objective: Objective, start: Position) -> Floats:
    """−Hessian from one-sided differences of the gradient, made positive definite."""
    units = objective.likelihood.units
    curvature = objective.n_steps * np.eye(len(units))
    for j, unit in enumerate(units):
        for step in (-1e-4, 1e-4):
            moved = start.theta.copy()
            moved[j] += step * unit
            if (near := position_at(objective, moved)) is not None:
                curvature[j] = (start.gradient - near.gradient) * units / step
                break
    return positive_definite(curvature, 1e-6 * objective.n_steps)


def _direction(here: Position, slope: Floats, curvature: Floats, box: Box) -> Floats:
    """The quasi-Newton step of the parameters that no bound holds."""
    held = box.blocks(here.theta, slope)
    while True:
        step = np.zeros(len(slope))
        step[~held] = np.linalg.solve(curvature[np.ix_(~held, ~held)], slope[~held])
        if not (box.blocks(here.theta, step) & ~held).any():
            return step
        held |= box.blocks(here.theta, step)


def _search_line(
    objective: Objective, here: Position, step: Floats, box: Box, unfinished: list[Floats]
) -> Position | None:
    """A higher point along `step`, stepping back from any that is infeasible."""
    units = objective.likelihood.units
    # A wild trial costs time (it underflows) and teaches little, so no utility may much more
    # than double in one step.
    reach = max(1.0, np.abs(here.theta / units).max()) / np.abs(step / units).max()
    with np.errstate(divide="ignore", invalid="ignore"):
        wall = np.where(step > 0, box.upper, box.lower)
        to_wall = np.where(step == 0, np.inf, (wall - here.theta) / step)
    longest = min(reach, to_wall.min())
    length, rise = min(1.0, longest), float(here.gradient @ step)
    noise = 1e-13 * (abs(here.value) + objective.n_steps * (1 + np.abs(here.theta / units).max()))
    best = None
    for _ in range(40):
        try:
            theta = np.where(length >= to_wall, wall, box.clip(here.theta + length * step))
            trial = position_at(objective, theta)
        except ConvergenceError:
            trial = None
            unfinished.append(theta)
            if len(unfinished) >= MOST_UNFINISHED:
                break
        gain = -np.inf if trial is None else trial.value - here.value
        if trial is None or gain < 1e-4 * length * rise - noise:
            if best is not None:
                break
            parabola_top = 0.5 * length * rise / (length * rise - gain)
            length *= 0.5 if trial is None else min(0.5, max(0.1, parabola_top))
            longest = length
        elif best is not None and trial.value < best.value:
            break
        else:
            best = trial
            if length >= longest or trial.gradient @ step < 0.8 * rise:
                break
            length = min(4 * length, longest)
    return best


def maximize(
    objective: Objective,
    start: Position,
    curvature: Floats,
    box: Box,
    tolerance: float,
    max_iterations: int,
    report: Callable[[Position], object] = lambda position: None,
) -> Climb:
    """`tolerance` bounds gᵀ B⁻¹ g, the squared distance to the top in standard errors."""
    units, here, unfinished, idle = objective.likelihood.units, start, list[Floats](), 0
    for iteration in range(max_iterations + 1):
        slope = here.gradient * units
        step = _direction(here, slope, curvature, box)
        if slope @ step <= tolerance * objective.mean_weight:
            return Climb(here, curvature, iteration, "converged")
        if iteration == max_iterations:
            break
        may_go_on = idle < 8 and len(unfinished) < MOST_UNFINISHED
        there = _search_line(objective, here, step * units, box, unfinished) if may_go_on else None
        if there is None:
            return Climb(here, curvature, iteration, "inner iteration" if unfinished else "stalled")
        idle = idle + 1 if there.value - here.value <= 1e-12 * objective.mean_weight else 0

        moved, flattened = (there.theta - here.theta) / units, slope - there.gradient * units
        expected = curvature @ moved
        bend, expected_bend = moved @ flattened, moved @ expected
        if bend < 0.1 * expected_bend:  # Powell's damping keeps B positive definite
            mix = 0.9 * expected_bend / (expected_bend - bend)
            flattened = mix * flattened + (1 - mix) * expected
        if expected_bend > 0:
            curvature = curvature - np.outer(expected, expected / expected_bend)
            curvature += np.outer(flattened, flattened / (moved @ flattened))
            curvature = positive_definite(curvature, 1e-13 * objective.mean_weight)
        here = there
        report(here)
    return Climb(here, curvature, max_iterations, "iteration limit")
