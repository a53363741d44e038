"""The whole fit of Borlänge with link size and nesting, against another commit."""

from pathlib import Path
from typing import Any

from bench import against, family
from bench.studies import Rows

WARM_UP_TRIPS = 100


def _describe(data: Path) -> dict[str, Any]:
    workload = family.borlange(data, "both")
    columns = workload.network.links[list(family.SCALES)]
    return against.describe_borlange(data, {"both": workload}) | {"columns": columns}


def whole_fit(data: Path, threads: int, commit: str, kept: Path) -> Rows:
    """With preparing link size and with standard errors, once on each side."""
    file = kept / "borlange-both.pickle"
    with against.both_sides(commit, kept) as sides:
        file.unlink(missing_ok=True)  # it only names the data's files
        against.kept_file(file, lambda: _describe(data))
        for side in sides:
            side.ask("load", str(file), threads)
            side.ask("warm_up", "both", WARM_UP_TRIPS)
        ours, theirs = (side.ask("fit", "both") for side in sides)
    label, seconds = (
        "Borlänge with link size and nesting, fit",
        [ours["seconds"], theirs["seconds"]],
    )
    gap = against.fits_agree(ours, theirs, label)
    yield against.speedup(label, commit, seconds, 2.5, difference_in_std_errors=gap)
    # A commit that takes its Hessian from differences is itself off by some 10 millionths here.
    yield from against.error_gaps(ours, theirs, most=20)
