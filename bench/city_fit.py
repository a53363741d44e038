"""The city's fit and its likelihoods, against another commit on the same inputs."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from bench import against
from bench.city import city
from bench.studies import Rows
from bench.workloads import Workload

GAMMA, CONSTANT = 0.99, -1.4
N_DESTINATIONS, TRIPS_EACH = 32, 10
WARM_UP_TRIPS = 300  # a job on these loads the engine's kernels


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
        yield against.race_evaluations(sides, "local", f"City, gamma = {GAMMA}", commit)


def local(data: Path, threads: int, commit: str, kept: Path) -> Rows:
    """The city's own model, with left turns and a local term."""
    with against.both_sides(commit, kept) as sides:
        for side in sides:
            side.ask("load", str(_inputs("city-local", lambda: city(data), kept)), threads)
        yield against.race_evaluations(sides, "local", "City, local", commit, 2)


def whole_fit(data: Path, threads: int, commit: str, kept: Path) -> Rows:
    """With preparing and errors. Ours is fitted twice, as some kernels serve only large fits.

    Then each side writes its fit's report.
    """
    with against.both_sides(commit, kept) as (our_side, their_side):
        for side in (our_side, their_side):
            side.ask("load", str(fit_inputs(data, kept)), threads)
            side.ask("warm_up", "local", WARM_UP_TRIPS)
            side.ask("report")
        our_side.ask("fit", "local")
        theirs, ours = their_side.ask("fit", "local"), our_side.ask("fit", "local")
        reports = [side.ask("report") for side in (our_side, their_side)]
    label, seconds = "City, fit with errors", [ours["seconds"], theirs["seconds"]]
    gap = against.fits_agree(ours, theirs, label)
    yield against.speedup(label, commit, seconds, 2, difference_in_std_errors=gap)
    yield from against.error_gaps(ours, theirs, most=1)
    yield against.speedup("City, the fit's report", commit, reports)
