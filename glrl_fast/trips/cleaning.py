"""Taking detours out of paths, and saying what changed."""

import numpy as np
import pandas as pd

from glrl_fast.engine.topology import Topology
from glrl_fast.errors import InputError, first_few, warn
from glrl_fast.support.arrays import Ints, take_runs
from glrl_fast.trips import detours
from glrl_fast.trips.detours import Walks

ROUND_TRIP = "round trip"
_FINDERS = {"spurs": detours.outside_spurs, "loops": detours.outside_loops}


def clean(
    topology: Topology,
    walks: Walks,
    trip_ids: pd.Index,
    kinds: list[str],
    round_trips: bool,
    keep_last: bool,
) -> tuple[Walks, Ints]:
    """(the cleaned walks, the positions of the paths that remain). `kinds` are keys of _FINDERS."""

    def trips(rows: Ints) -> str:
        named = first_few(trip_ids[rows], len(rows))
        return f"{len(rows):,} of {len(trip_ids):,} trips ({named})"

    rows, changes = np.arange(len(trip_ids)), []
    if round_trips and (is_round := detours.is_round_trip(walks)).any():
        changes.append(f"Dropped as round trips: {trips(rows[is_round])}.")
        walks, rows = _only(walks, rows, np.flatnonzero(~is_round))
    for kind in kinds:
        stays, before = _FINDERS[kind](topology, walks), np.diff(walks.start)
        if stays.all():
            continue
        walks, needed = detours.shorten(topology, walks, stays, keep_last)
        after = np.diff(walks.start)
        if (shorter := (after > 0) & (after < before)).any():
            removed = (before - after)[shorter].sum()
            changes.append(f"Removed {removed:,} links on {kind} from {trips(rows[shorter])}.")
        if len(needed):
            changes.append(
                f"Kept the {kind} that get round a banned turn, or hold a trip's end, in "
                f"{trips(rows[np.unique(needed)])}."
            )
        if not after.all():
            changes.append(f"Dropped as nothing but {kind}: {trips(rows[after == 0])}.")
            walks, rows = _only(walks, rows, np.flatnonzero(after))
    if changes:
        warn("Cleaned the paths. " + " ".join(changes))
    return walks, rows


def _only(walks: Walks, rows: Ints, which: Ints) -> tuple[Walks, Ints]:
    if not len(which):
        raise InputError(
            "Every trip ends where it starts, so cleaning leaves no paths. "
            "Split each trip at the place that it went to."
        )
    start, link = take_runs(walks.start, walks.link, which)
    turn = take_runs(walks.start, walks.turn, which)[1]
    return walks._replace(start=start, link=link, turn=turn), rows[which]
