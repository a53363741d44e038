"""Links as polylines, and the angles between them."""

import numpy as np

from glrl_fast.engine.arrays import Floats, Ints, owners

# (start, xy): link k's points are xy[start[k]:start[k + 1]], at least two of them.
Shapes = tuple[Ints, Floats]


def straight_shapes(node_xy: Floats, tail: Ints, head: Ints) -> Shapes:
    return 2 * np.arange(len(tail) + 1), node_xy[np.column_stack([tail, head]).ravel()]


def looks_geographic(shapes: Shapes) -> bool:
    """Whether coordinates are degrees, and not a small drawing on a plane."""
    start, xy = shapes
    known = np.abs(xy[np.isfinite(xy).all(axis=1)])
    if not len(known) or (known.max(axis=0) > (180, 90)).any():
        return False
    spans = np.hypot(*(xy[start[1:] - 1] - xy[start[:-1]]).T)
    spans = spans[np.isfinite(spans)]
    # Drawings start near (0, 0), which on the globe is open sea.
    return bool(len(spans) and np.median(spans) < 0.2 and known.max(axis=1).min() > 3)


def end_headings(shapes: Shapes, geographic: bool) -> tuple[Floats, Floats]:
    """Degrees anticlockwise from east of each link's first and last segment of any length."""
    start, xy = shapes
    link = owners(start)
    dx, dy = np.diff(xy, axis=0).T
    if geographic:
        dx = ((dx + 180) % 360 - 180) * np.cos(np.radians((xy[1:, 1] + xy[:-1, 1]) / 2))
    segments = np.flatnonzero((link[1:] == link[:-1]) & (np.hypot(dx, dy) > 0))
    heading, link = np.degrees(np.arctan2(dy[segments], dx[segments])), link[segments]
    first, last = np.full((2, len(start) - 1), np.nan)
    opens, closes = np.diff(link, prepend=-1) != 0, np.diff(link, append=-1) != 0
    first[link[opens]], last[link[closes]] = heading[opens], heading[closes]
    return first, last


def angle_between(before: Floats, after: Floats) -> Floats:
    """The change of heading in (−180, 180], positive to the left."""
    return 180 - np.round(180 - (after - before), 9) % 360
