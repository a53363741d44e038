"""The network as lines on a plane in metres, and what lies near a point."""

import math
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.runtime.compiling import subroutine
from glrl_fast.engine.topology import Topology, entering_turns
from glrl_fast.support.arrays import Floats, Ints, expand, owners

_SHORTEST = 0.01  # metres, so that every link has room for a cell
_SQUARE, _MOST_SQUARES = 40.0, 2e6  # the side in metres, unless the links would cross more
_COLUMN = 2**32  # a square's key is column·_COLUMN + row

# A piece of a link, at one point. (east, north) leads from its middle to the point: the error.
# Its two weights are for a traveller who came by moving, and one who stood still. They include
# `paid`, which is exp(−the cost of the link so far).
CELL = np.dtype(
    [("link", "i4")]
    + [(name, "f4") for name in ("offset", "metres", "east", "north", "paid", "moving", "still")]
)


class Neighbours(NamedTuple):
    """Link k meets link[i] by turn[i], for i in start[k]:start[k + 1]."""

    start: Ints
    link: Ints
    turn: Ints


class Streets(NamedTuple):
    onward: Neighbours
    backward: Neighbours
    turn_from: Ints  # (turns,)
    head: Ints  # (links,)
    length: Floats  # (links,) NaN without coordinates
    way_back: Ints  # (links,) the turn onto the same street's other direction, or −1
    vertex_start: Ints  # (links + 1,)
    vertices: Floats  # (vertices, 3) x, y and the metres from the link's start
    side: float  # of a square
    square: Ints  # ascending keys…
    square_link: Ints  # …and a link that crosses each


def lay_out(topology: Topology, vertex_start: Ints, xy: Floats) -> Streets:
    link, last = owners(vertex_start), vertex_start[1:] - 1
    xy = np.where(np.abs(xy) < 1e9, xy, np.nan)
    vectors = np.diff(xy, axis=0, append=xy[-1:])
    sizes = np.maximum(np.hypot(*vectors.T), _SHORTEST)
    sizes[last] = 0
    is_located = np.isfinite(np.add.reduceat(sizes, vertex_start[:-1]))
    sizes[~is_located[link]] = 0
    along = sizes.cumsum() - sizes
    along -= along[vertex_start[link]]
    length = np.where(is_located, along[last], np.nan)

    side = max(_SQUARE, sizes.sum() / _MOST_SQUARES)
    counts = np.ceil(2 * sizes / side).astype(np.int64)  # no place is side/4 from all the probes
    segment = np.repeat(np.arange(len(xy)), counts)
    share = (expand(np.zeros_like(counts), counts) + 0.5) / counts[segment]
    probes = xy[segment] + share[:, None] * vectors[segment]
    square, crossing = np.floor(probes / side).astype(np.int64) @ [_COLUMN, 1], link[segment]
    order = np.argsort(square, kind="stable")
    square, crossing = square[order], crossing[order]
    is_new = (np.diff(square, prepend=0) != 0) | (np.diff(crossing, prepend=-1) != 0)

    left, entered = topology.turn_from.astype(np.int32), topology.turn_to.astype(np.int32)
    is_twin = topology.is_uturn & np.isclose(length[left], length[entered], 0.01)
    way_back = np.full(topology.n_links, -1, np.int32)
    way_back[left[is_twin]] = np.flatnonzero(is_twin)
    into_start, into, _ = entering_turns(topology)
    return Streets(
        Neighbours(topology.turn_start, entered, np.arange(len(left), dtype=np.int32)),
        Neighbours(into_start, left[into], into),
        left,
        topology.head,
        length,
        way_back,
        vertex_start.astype(np.int64),
        np.column_stack([xy, along]),
        float(side),
        square[is_new],
        crossing[is_new],
    )


@subroutine
def add_near(
    streets: Streets, x: float, y: float, radius: float, found: Ints, count: int, place: Ints
) -> int:
    """Add to found[:count] the links within this radius, and some more. Returns the new count.

    `place` (links,) says where each link is in `found`. It need not be cleared.
    """
    side, square = streets.side, streets.square
    radius += side / 4
    low, high = math.floor((y - radius) / side), math.floor((y + radius) / side)
    for column in range(math.floor((x - radius) / side), math.floor((x + radius) / side) + 1):
        entry = np.searchsorted(square, column * _COLUMN + low)
        while entry < len(square) and square[entry] <= column * _COLUMN + high:
            link = streets.square_link[entry]
            if place[link] >= count or found[place[link]] != link:
                found[count], place[link] = link, count
                count += 1
            entry += 1
    return count


@subroutine
def cut(
    streets: Streets,
    cost: Floats,
    links: Ints,
    x: float,
    y: float,
    radius: float,
    longest: float,
    cells_out: np.ndarray,
) -> int:
    """Cut links into equal cells, and write those within the radius. Returns how many, or −1."""
    vertices, count = streets.vertices, 0
    for link in links:
        size = streets.length[link] / math.ceil(streets.length[link] / longest)
        for v in range(streets.vertex_start[link], streets.vertex_start[link + 1] - 1):
            east, north, begin = x - vertices[v, 0], y - vertices[v, 1], vertices[v, 2]
            span = vertices[v + 1, 2] - begin
            dx = (vertices[v + 1, 0] - vertices[v, 0]) / span
            dy = (vertices[v + 1, 1] - vertices[v, 1]) / span
            foot = east * dx + north * dy
            chord = radius**2 + foot**2 - east**2 - north**2
            if not chord > 0:
                continue
            low, high = max(foot - math.sqrt(chord), 0.0), min(foot + math.sqrt(chord), span)
            first, end = (begin + low) / size - 0.5, (begin + high) / size - 0.5
            for index in range(math.ceil(first), math.ceil(end)):
                if count == len(cells_out):
                    return -1
                cell, offset = cells_out[count], (index + 0.5) * size
                cell.link, cell.offset, cell.metres = link, offset, size
                cell.east, cell.north = east - (offset - begin) * dx, north - (offset - begin) * dy
                cell.paid = math.exp(-cost[link] * offset / streets.length[link])
                count += 1
    return count
