"""From a matcher's output to the links that were really seen."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.engine.topology import Topology
from glrl_fast.errors import first_few, warn
from glrl_fast.network.geometry import Shapes
from glrl_fast.network.network import Network
from glrl_fast.support.arrays import Flags, Floats, Ints, owners, starts_of
from glrl_fast.support.progress import progress_bar
from glrl_fast.trips import detours
from glrl_fast.trips.detours import Walks
from glrl_fast.trips.matcher import Matcher, Piece, far_apart
from glrl_fast.trips.paths import Paths, build_paths
from glrl_fast.trips.steps import Steps, start_of_kept
from glrl_fast.trips.traces import Traces

COUNTS = ("points", "unmatched_points")
# In units of the noise.
_OVERHANG = 3.0  # onto a link beyond a trace's end
_SMALL_LOOP = 12.0
_CROWDED = 4.0  # with shorter links, estimates in central Helsinki moved by 3 to 11 standard errors


def match(
    network: Network,
    shapes: Shapes,
    traces: Traces,
    trips: pd.DataFrame,
    noise: float,
    max_bridge: float,
    progress: bool | None,
) -> tuple[Steps, pd.DataFrame]:
    """(each trip's seen links, the trips with their COUNTS). All distances are in metres."""
    topology, bar = network._topology, progress_bar(progress, "Matching", "trips", len(trips))
    links: list[int] = []
    filled: list[int] = []  # the place after which each link was filled in, or −1
    sizes, trip_of_piece, is_used = [], [], np.zeros(len(traces.xy), bool)
    try:
        matcher = Matcher(topology, shapes, traces.xy, noise, _reach(traces, max_bridge))
        lengths = matcher.lengths.tolist()
        for trip, (first, end) in enumerate(pairwise(traces.start.tolist())):
            pieces, used = _pieces(matcher, traces.xy[first:end])
            is_used[first + used] = True
            places = (first + used).tolist()
            for piece in pieces:
                own, after = _links_of(piece, lengths, noise)
                links += own
                filled += [places[i] if i >= 0 else -1 for i in after]
                places = places[len(piece.offsets) :]
                sizes.append(len(own))
                trip_of_piece.append(trip)
            bar.update()
    finally:
        bar.close()
    if not links:
        raise far_apart(shapes[1], traces.xy)

    start, link = starts_of(np.array(sizes)), np.array(links, np.int32)
    kept = np.flatnonzero(_outside_detours(topology, start, link, matcher.lengths, noise))
    bridges = _bridges(traces.xy, is_used, np.array(filled)[kept], matcher.lengths[link[kept]])
    kept = kept[bridges <= max_bridge]
    trip_of, link = np.array(trip_of_piece)[owners(start)[kept]], link[kept]
    opens, closes = np.diff(trip_of, prepend=-1) != 0, np.diff(trip_of, append=-1) != 0
    # Where a trace was lost, it may have been found again on the same link, or on a connector.
    stays = opens | (np.diff(link, prepend=-1) != 0)
    stays &= opens | ~topology.closed[topology.tail[link]]
    stays &= closes | ~topology.closed[topology.head[link]]
    start = starts_of(np.bincount(trip_of[stays], minlength=len(trips)))

    # A trip with no link is given a −1, for which there is an explanation.
    lost = np.flatnonzero(np.diff(start) == 0)
    link = np.insert(link[stays], start[lost], -1)
    start = starts_of(np.maximum(np.diff(start), 1))
    trip_of, n_matched = owners(start), np.diff(starts_of(traces.merged * is_used)[traces.start])

    def explain(step: int) -> tuple[str, str]:
        trip = trip_of[step]
        if n_matched[trip]:
            return "unmatched", "it only goes out and back"
        if traces.start[trip + 1] - traces.start[trip] < 2:
            return "unmatched", f"its {traces.n_points[trip]:,} points give fewer than two places"
        return "unmatched", "no two points in a row are near links that join"

    if (typical := np.median(matcher.lengths[link[link >= 0]])) < _CROWDED * noise:
        warn(
            f"Half of the matched links are shorter than {typical:.0f} m, so with {noise:g} m of "
            "noise the matcher often cannot tell streets apart, which biases estimates. To see by "
            "how much, match simulated points (`glrl simulate --gps-every`), and fit those."
        )
    counts = dict(zip(COUNTS, (traces.n_points, traces.n_points - n_matched), strict=True))
    return Steps(start, link, explain, str, keep_gaps=True), trips.assign(**counts)


def conclude(
    network: Network, steps: Steps, trips: pd.DataFrame, origin: str, destination: str, weights: Any
) -> Paths:
    """The paths, with a warning about all that they lack."""
    paths = build_paths(network, steps, trips, origin, destination, weights, "drop")
    points, unmatched = (paths.trips[name] for name in COUNTS)
    notes = []
    if unmatched.any():
        worst = (unmatched / points)[unmatched > 0].sort_values(ascending=False, kind="stable")
        notes.append(
            f"Skipped {unmatched.sum():,} of {points.sum():,} points, which are outliers, far from "
            f"any link, or without a time or place. The trips that lost the largest share are "
            f"{first_few(worst.index, len(worst))}; the column 'unmatched_points' has the counts."
        )
    if paths._n_gaps:
        notes.append(
            f"Left {paths._n_gaps:,} gaps where links were not seen, in "
            f"{(paths.inspect()['gaps'] > 0).sum():,} of {len(paths):,} trips. A model then needs "
            "the setting `unseen`."
        )
    if notes:
        warn(" ".join(notes))
    return paths


def _reach(traces: Traces, max_bridge: float) -> float:
    """Enough to join nearly all consecutive places, on roads that wind."""
    strides = np.hypot(*np.diff(traces.xy, axis=0).T)[np.diff(owners(traces.start)) == 0]
    return float(3 * max(max_bridge, np.quantile(strides, 0.95) if len(strides) else 0))


def _pieces(matcher: Matcher, places: Floats) -> tuple[list[Piece], Ints]:
    """(the pieces, the places on them). A stray place breaks a trace, so it is matched again."""
    used = np.arange(len(places))
    for _ in range(2):
        pieces, n_given = matcher.pieces(places[used]), len(used)
        used = used[[i for piece in pieces for i in range(piece.first, piece.last + 1)]]
        if len(pieces) < 2 or len(used) == n_given:
            break
    return pieces, used


def _links_of(piece: Piece, lengths: list[float], noise: float) -> tuple[list[int], list[int]]:
    """(links, the place after which each was filled in, or −1 if a place lies on it)."""
    links, filled = piece.links[0][:1], [-1]
    for place, (_, *onward) in enumerate(piece.links):
        if onward:
            links += onward
            filled += [place] * (len(onward) - 1) + [-1]
    # Noise puts the first and last points just beyond a junction as often as before it.
    for end, metres in ((0, lengths[links[0]] - piece.offsets[0]), (-1, piece.offsets[-1])):
        if len(links) > 1 and metres < min(lengths[links[end]] / 2, _OVERHANG * noise):
            del links[end], filled[end]
            filled[end] = -1  # the place is as near to this one
    return links, filled


def _bridges(places: Floats, is_used: Flags, after: Ints, lengths: Floats) -> Floats:
    """For each link, how long a stretch the matcher filled in there; 0 if a place lies on it."""
    used, apart = np.flatnonzero(is_used), np.zeros(len(places) + 1)
    apart[used[:-1] + 1] = np.hypot(*np.diff(places[used], axis=0).T)
    along = np.bincount(after + 1, lengths * (after >= 0), len(apart))
    return np.maximum(apart, along)[after + 1]


def _outside_detours(
    topology: Topology, start: Ints, link: Ints, lengths: Floats, noise: float
) -> Flags:
    """False on spurs, and on the loops that noise alone could have drawn."""

    def walks(start: Ints, link: Ints) -> Walks:
        turn = -np.diff(owners(start), prepend=-1).clip(max=1)  # only first links matter here
        return Walks(start, link, turn, topology.tail, topology.head)

    stays = detours.outside_spurs(topology, walks(start, link))
    if stays.any():
        start, link = start_of_kept(start, stays), link[stays]
        direct = detours.outside_loops(topology, walks(start, link))
        loop = np.cumsum(direct) + owners(start)
        metres = np.bincount(loop, lengths[link] * ~direct)[loop]
        stays[stays] = direct | (metres > _SMALL_LOOP * noise)
    return stays
