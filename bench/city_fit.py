"""The city's fit and its likelihoods, against another commit on the same inputs."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bench import against
from bench.city import city
from bench.studies import Rows, row
from bench.timing import ratio, take_turns
from bench.workloads import Workload

GAMMA, CONSTANT = 0.99, -1.4
N_DESTINATIONS, TRIPS_EACH = 32, 10
WARM_UP_TRIPS = 300  # an evaluation on these loads the engine's kernels


def _for_discounting(data: Path) -> Workload:
    """The city's own trips, to fewer destinations. Only the likelihood is discounted."""
    whole = city(data, 10 * N_DESTINATIONS * TRIPS_EACH)
    assert whole.demand is not None
    ends = whole.demand["destination"].unique()[:N_DESTINATIONS]
    demand = whole.demand[~whole.demand["origin"].isin(ends)].head(N_DESTINATIONS * TRIPS_EACH)
    return replace(
        whole,
        observed=replace(whole, demand=demand.assign(destination=ends.repeat(TRIPS_EACH))).paths,
        coefficients=whole.coefficients | {"constant": CONSTANT},
        keywords={"gamma": GAMMA},
    )


def _inputs(name: str, build: Callable[[], Workload], kept: Path) -> Path:
    return against.kept_file(kept / f"{name}.pickle", lambda: against.describe({"local": build()}))


def discounted_inputs(data: Path, kept: Path) -> Path:
    return _inputs("city-discounted", lambda: _for_discounting(data), kept)


def fit_inputs(data: Path, kept: Path) -> Path:
    return _inputs("city-fit", lambda: city(data, for_fit=True), kept)


def discounted(data: Path, threads: int, commit: str, kept: Path) -> Rows:
    """Each evaluation is at new parameters, and starts from the one before."""
    with against.both_sides(commit, kept) as sides:
        for side in sides:
            side.ask("load", str(discounted_inputs(data, kept)), threads)
        name = f"City, value and gradient at gamma = {GAMMA}: {commit} / this"
        gap = against.evaluations_agree(sides, "local", name)
        times = take_turns([lambda side=side: side.ask("evaluate") for side in sides], budget=25)
    ours, theirs = np.median(times, axis=0).tolist()
    details = {"our_seconds": ours, "their_seconds": theirs, "relative_difference": gap}
    yield row(name, ratio(times, 1, 0), least=10, **details)


def local(data: Path, threads: int, commit: str, kept: Path) -> Rows:
    """The city's own model, with left turns and a local term."""
    with against.both_sides(commit, kept) as sides:
        for side in sides:
            side.ask("load", str(_inputs("city-local", lambda: city(data), kept)), threads)
        yield against.race_evaluations(sides, "local", f"City, local: this / {commit}")


def whole_fit(data: Path, threads: int, commit: str, kept: Path) -> Rows:
    """With preparing and standard errors. Ours is fitted twice, as its checks have kernels too.

    Then each side writes its fit's report.
    """
    with against.both_sides(commit, kept) as (our_side, their_side):
        for side in (our_side, their_side):
            side.ask("load", str(fit_inputs(data, kept)), threads)
            side.ask("prepare", "local", WARM_UP_TRIPS)
        our_side.ask("fit", "local")
        theirs, ours = their_side.ask("fit", "local"), our_side.ask("fit", "local")
        our_side.ask("report", WARM_UP_TRIPS)
        our_report, their_report = (side.ask("report") for side in (our_side, their_side))
    seconds = ours["seconds"]
    details: dict[str, Any] = {"our_seconds": seconds, "their_seconds": theirs["seconds"]}
    name = f"City, fit with errors: {commit} / this"
    details["difference_in_std_errors"] = against.fits_agree(ours, theirs, name)
    yield row(name, theirs["seconds"] / seconds, least=2.5, **details)
    for kind in ("errors", "robust_errors"):
        gap = float(np.abs(np.divide(ours[kind], theirs[kind]) - 1).max())
        yield row(f"City, {kind.replace('_', ' ')}: difference in millionths", 1e6 * gap, most=1)
    details = {"our_seconds": our_report, "their_seconds": their_report}
    name = f"City, the fit's report: {commit} / this"
    yield row(name, their_report / our_report, least=10, **details)
