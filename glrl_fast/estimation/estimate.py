"""Maximum likelihood by the nested fixed point: from a prepared likelihood to its estimates."""

import time
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import pandas as pd

from glrl_fast.errors import ConvergenceError, InfeasibleError, InputError, warn
from glrl_fast.estimation.diagnosis import Diagnosis, diagnose
from glrl_fast.estimation.estimates import Estimates, Sample
from glrl_fast.estimation.inference import sandwich
from glrl_fast.estimation.objective import Objective, Prepared
from glrl_fast.estimation.optimizer import (
    Box,
    Position,
    maximize,
    positive_definite,
    rough_curvature,
)
from glrl_fast.estimation.record import Diagnostics, digest_paths
from glrl_fast.estimation.starting import default_start, given_start, read_bounds, try_start
from glrl_fast.specification import preparation
from glrl_fast.support import arguments
from glrl_fast.support.arrays import Floats
from glrl_fast.support.progress import progress_bar

TOLERANCE = 1e-10

_MESSAGES = {
    "iteration limit": "the iteration limit was reached; raise max_iterations",
    "stalled": "no step improves the likelihood, yet this is not a maximum; the best fit may lie "
    "at the edge of feasibility, so try max_links or gamma",
    "inner iteration": "the discounted value function did not converge near the best point; "
    "bound gamma further below 1",
}


class Solution(NamedTuple):
    end: Position
    iterations: int
    failure: str  # empty at a maximum
    diagnosis: Diagnosis | None  # None if there are no derivatives at the end
    diagnosis_seconds: float

    @property
    def is_sound(self) -> bool:
        return (
            not self.failure and self.diagnosis is not None and not self.diagnosis.diverging.any()
        )


def solve(
    objective: Objective,
    start: Position,
    box: Box,
    max_iterations: int,
    report: Callable[[Position], object] = lambda position: None,
) -> Solution:
    """Climb until the true Hessian, not only BFGS's estimate of it, says that this is the top."""
    here, curvature, iterations, seconds = start, rough_curvature(objective, start), 0, 0.0
    for _ in range(4):
        left = max_iterations - iterations
        climb = maximize(objective, here, curvature, box, TOLERANCE, left, report)
        here, iterations, began = climb.end, iterations + climb.iterations, time.perf_counter()
        failure = _MESSAGES.get(climb.outcome, _MESSAGES["stalled"])
        try:
            diagnosis = diagnose(objective, here, box)
        except (InfeasibleError, ConvergenceError):
            return Solution(here, iterations, failure, None, seconds)
        seconds += time.perf_counter() - began
        if diagnosis.is_maximum:
            return Solution(here, iterations, "", diagnosis, seconds)
        if iterations >= max_iterations or climb.outcome == "inner iteration":
            break
        curvature = positive_definite(diagnosis.curvature, 1e-9 * objective.n_steps)
    return Solution(here, iterations, failure, diagnosis, seconds)


def _prism_start(likelihood: Prepared, box: Box, max_iterations: int) -> dict[str, float]:
    """The estimates of a prism model with the global terms only, and zero for the local ones."""
    model = likelihood.model
    if not model.global_utility:
        return {}
    fixed = {name: value for name, value in model.fixed.items() if name in model.global_utility}
    prism = model.variant(
        local_utility={},
        fixed=fixed,
        mu_g=model.mu,
        gamma=1.0,
        max_links=model.max_links or "observed",
    )
    own_box = Box(*(side[: len(prism.names)] for side in box))
    with Prepared(prism, likelihood.paths, likelihood.threads).objective() as objective:
        theta = solve(
            objective, default_start(objective, own_box), own_box, max_iterations
        ).end.theta
    return dict(zip(prism.names, theta, strict=True))


def _solve_from(
    objective: Objective, start: Any, box: Box, max_iterations: int, report: Any, notes: list[str]
) -> Solution:
    """Solve from the user's start, and from the default one if that does not work."""
    if start is None:
        return solve(objective, default_start(objective, box), box, max_iterations, report)
    source = "The start"
    if isinstance(start, str):
        arguments.one_of(start, "start, unless a dict or None,", ["prism"])
        source, start = (
            "The prism estimate",
            _prism_start(objective.likelihood, box, max_iterations),
        )
    theta = given_start(objective, box, start)
    if (theta != box.clip(theta)).any():
        notes.append(f"{source} was outside the bounds, and was moved onto them.")
    position = try_start(objective, box.clip(theta))
    if position is None:
        notes.append(f"{source} was infeasible (no value function), so the default start was used.")
        return _solve_from(objective, None, box, max_iterations, report, notes)
    given = solve(objective, position, box, max_iterations, report)
    is_settled = given.is_sound and given.diagnosis and not given.diagnosis.unidentified.any()
    if is_settled or given.iterations >= max_iterations:
        return given
    try:
        default = _solve_from(objective, None, box, max_iterations, report, notes)
    except InfeasibleError:
        return given
    if default.end.value <= given.end.value + 1e-6 * objective.mean_weight:
        return given
    notes.append(f"{source} did not lead to a maximum, so the default start was used.")
    return default


def estimate(
    likelihood: Prepared,
    start: Any = None,
    bounds: Any = None,
    max_iterations: int = 500,
    progress: bool | None = None,
) -> Estimates:
    model, paths, names = likelihood.model, likelihood.paths, likelihood.names
    if not names:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use model.at({}).")
    box, notes = read_bounds(model, bounds), list[str]()
    max_iterations = arguments.whole_number(max_iterations, "max_iterations", 0)
    began = time.perf_counter()
    with closing(progress_bar(progress, "Fitting", "iterations")) as bar:

        def report(position: Position) -> None:
            bar.set_postfix_str(f"log-likelihood {position.value:.3f}", refresh=False)
            bar.update()

        with likelihood.objective() as objective:
            solution = _solve_from(objective, start, box, max_iterations, report, notes)
    seconds = time.perf_counter() - began
    likelihood.release_memory()

    end, diagnosis = solution.end, solution.diagnosis
    flagged = {
        kind: [name for j, name in enumerate(names) if diagnosis and getattr(diagnosis, kind)[j]]
        for kind in ("at_bound", "unidentified", "diverging")
    }
    if solution.failure:  # away from a maximum, flat directions mean nothing
        flagged["unidentified"] = []
    diagnostics = Diagnostics(
        failure=solution.failure,
        iterations=solution.iterations,
        evaluations=objective.evaluations,
        solvers=list(end.solvers),
        optimising_seconds=seconds - solution.diagnosis_seconds,
        std_error_seconds=solution.diagnosis_seconds,
        notes=notes,
        **flagged,
    )
    covariances: dict[str, Floats] = {}
    sample = None
    if diagnosis is not None and not solution.failure:
        scores = diagnosis.scores * paths.weights[:, None]
        sample = Sample(likelihood, box, diagnosis.curvature, diagnosis.inverse, scores)
        covariances = {"hessian": diagnosis.inverse, "robust": sandwich(diagnosis.inverse, scores)}
    limits = {}
    if model.max_links == "observed" and likelihood.limits is not None:
        limits = dict(
            zip(
                preparation.destination_ids(paths).tolist(), likelihood.limits.tolist(), strict=True
            )
        )
    null = preparation.null_log_likelihoods(model.network._topology, likelihood.solver.trips)
    fit = Estimates(
        model=model,
        params=pd.Series(end.theta, names, name="estimate"),
        loglik=end.value,
        null_loglik=float((null * paths.weights).sum()),
        data=digest_paths(paths, len(likelihood.solver.trips.stop_start) - 1),
        diagnostics=diagnostics,
        covariances=covariances,
        limits=limits,
        sample=sample,
    )
    for message in fit.warnings:
        warn(message)
    return fit
