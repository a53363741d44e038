"""Preparing link size on the large grid, against another commit on the same inputs."""

from pathlib import Path

from bench import against
from bench.city_fit import WARM_UP_TRIPS
from bench.family import sized_grid
from bench.studies import Rows

SIDE = 543


def preparation(data: Path, threads: int, commit: str, kept: Path) -> Rows:
    """Once on each side, on a network that is built afresh, so that its ordering counts."""
    file = kept / "million-link-size.pickle"
    with against.both_sides(commit, kept) as sides:
        against.kept_file(file, lambda: against.describe({"size": sized_grid(SIDE)}))
        results = []
        for side in sides:
            side.ask("load", str(file), threads)
            side.ask("prepare", "size", WARM_UP_TRIPS)
            results.append(side.ask("time_preparing", "size"))
    label, (ours, theirs) = "Preparing link size, 1M links", results
    gap, seconds = (
        against.values_agree(ours["values"], theirs["values"], label),
        [ours["seconds"], theirs["seconds"]],
    )
    yield against.speedup(label, commit, seconds, 4, relative_difference=gap)
