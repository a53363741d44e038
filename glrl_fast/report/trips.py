"""The report's sections on the trips themselves: their detours, and those that were left out."""

import numpy as np

from glrl_fast.errors import first_few
from glrl_fast.report import markup
from glrl_fast.report.markup import element
from glrl_fast.trips.paths import Paths

_MOST_DROPPED = 50
# The columns of Paths.inspect: (name, meaning).
_DETOURS = {
    "uturns": ("U-turns", "turns straight back to the node before"),
    "spurs": ("Spurs", "links followed at once by their reverse"),
    "revisits": ("Loops", "returns to a node, by spurs and round trips too"),
    "round_trip": ("Round trips", "trips that end where they start"),
    "gaps": ("Gaps", "places where links went unseen"),
}


def detours(paths: Paths) -> list[str]:
    counts, rows = paths.inspect(), []
    for column, (name, _) in _DETOURS.items():
        values = counts[column].to_numpy(np.int64)
        n_trips = np.count_nonzero(values)
        worst = counts.index[np.argsort(-values, kind="stable")[: min(n_trips, 3)]]
        share = f"{n_trips / len(paths):.1%}"
        rows.append(
            [name, f"{values.sum():,}", f"{n_trips:,}", share, first_few(worst, len(worst))]
        )
    note = " ".join(f"{name} are {meaning}." for name, meaning in _DETOURS.values())
    if counts["revisits"].any():
        note += (
            " If map matching invented them, they bias the estimates: "
            "paths.clean() or --clean removes spurs and round trips; paths.clean(loops=True) or "
            "--clean-loops removes loops too."
        )
    headings = ["", "in all", "trips", "share of trips", "trips with the most"]
    return [markup.table(headings, {"": rows}, numeric=True), element("p", note, "note")]


def dropped(paths: Paths) -> list[str]:
    if not (count := len(paths.dropped)):
        return []
    reasons = ", ".join(
        f"{why}: {n:,}" for why, n in paths.dropped["reason"].value_counts().items()
    )
    listed = f" The first {_MOST_DROPPED} follow." * (count > _MOST_DROPPED)
    rows = paths.dropped.head(_MOST_DROPPED).itertuples(index=False)
    return [
        *markup.warnings([f"Trips left out: {count:,} ({reasons}).{listed}"]),
        markup.table(["trip", "reason", "detail"], {"": rows}),
    ]
