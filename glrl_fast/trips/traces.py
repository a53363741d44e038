"""GPS points made ready for a matcher: in metres, in order, without outliers and stops."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from glrl_fast.errors import InputError
from glrl_fast.network.geometry import Shapes
from glrl_fast.network.network import Network
from glrl_fast.network.projection import LON_LAT, transform
from glrl_fast.support.arrays import Flags, Floats, Ints, starts_of

# Distances in units of the noise.
_OUTLIER = 6  # from the median of the points around, beyond what the speed there explains
_SAME_PLACE = 1.5  # from the mean of the points before, within which a point joins them


class Traces(NamedTuple):
    """Trip i is at the places xy[start[i]:start[i + 1]], each the mean of `merged` points."""

    start: Ints
    xy: Floats
    merged: Ints
    n_points: Ints  # by trip, as they were given


def shapes_in_metres(network: Network) -> tuple[Shapes, str | None]:
    """(the links' shapes on a plane that keeps distances, its system).

    Planar coordinates of an unknown system are taken to be metres, and the system is None.
    """
    if (shapes := network.link_shapes()) is None or np.isnan(shapes[1]).all():
        raise InputError(
            "GPS points need a network with coordinates, and this has none. "
            "Give a node table with x and y (nodes=), or links with a geometry."
        )
    if network.crs is None and not network._is_geographic:
        return shapes, None
    own, known = network.crs or LON_LAT, shapes[1][np.isfinite(shapes[1]).all(axis=1)]
    sample = transform(known[:: len(known) // 1000 + 1], own, LON_LAT)
    lon, lat = np.quantile(sample, 0.5, axis=0, method="nearest")
    plane = f"+proj=aeqd +lon_0={lon:.4f} +lat_0={lat:.4f} +datum=WGS84"
    return (shapes[0], transform(shapes[1], own, plane)), plane


def in_metres(network: Network, xy: Floats, crs: Any) -> tuple[Shapes, Floats]:
    """The links' shapes and the points on one plane. `crs` is None for the network's own."""
    shapes, plane = shapes_in_metres(network)
    if plane is not None:
        return shapes, transform(xy, crs or network.crs or LON_LAT, plane)
    if crs is not None:
        raise InputError(
            f"The points are in {crs}, but the network's coordinate system is not known. Read "
            "the network with crs=, or give the points in its own coordinates, as x and y."
        )
    return shapes, xy


def tidy(trip: Ints, times: Floats, xy: Floats, noise: float) -> Traces:
    """From points in any order. Those without a time or a place are left out."""
    n_points = np.bincount(trip)
    rows = np.flatnonzero(np.isfinite(times) & (np.abs(xy) < 1e9).all(axis=1))
    rows = rows[np.argsort(trip[rows], kind="stable")]
    places, counts = [np.empty((0, 2))], [np.empty(0, np.int64)]
    for first, end in pairwise(np.searchsorted(trip[rows], np.arange(len(n_points) + 1)).tolist()):
        own, count = _in_time_order(times[rows[first:end]], xy[rows[first:end]])
        sound = ~_is_outlier(own, noise)
        own, count = _merged(own[sound], count[sound], noise)
        places.append(own)
        counts.append(count)
    start = starts_of(np.array([len(count) for count in counts[1:]], np.int64))
    return Traces(start, np.concatenate(places), np.concatenate(counts), n_points)


def _in_time_order(times: Floats, xy: Floats) -> tuple[Floats, Ints]:
    """Points with one time keep their order if all are in order, and else become their median."""
    if (np.diff(times) >= 0).all():
        return xy, np.ones(len(xy), np.int64)
    _, first, count = np.unique(times, return_index=True, return_counts=True)
    if len(first) == len(times):
        return xy[first], count
    return pd.DataFrame(xy).groupby(times).median().to_numpy(), count


def _is_outlier(xy: Floats, noise: float) -> Flags:
    """A running median follows a path, and is not drawn away by two points in five."""
    if len(xy) < 5:
        return np.zeros(len(xy), bool)
    offset = np.hypot(*(xy - _running_median(xy, 5)).T)
    strides = np.hypot(*np.diff(xy, axis=0).T)
    stride = _running_median(np.append(strides, strides[-1]), 9)
    return offset > _OUTLIER * noise + 1.5 * stride


def _running_median(values: Floats, width: int) -> Floats:
    padding = [(width // 2,) * 2, *[(0, 0)] * (values.ndim - 1)]
    windows = sliding_window_view(np.pad(values, padding, "reflect"), width, axis=0)
    return np.sort(windows)[..., width // 2]


def _merged(xy: Floats, count: Ints, noise: float) -> tuple[Floats, Ints]:
    """Points that noise alone could have set apart become their mean, so a stop has few places."""
    places: list[complex] = []
    weights: list[int] = []
    for point, weight in zip((xy @ [1, 1j]).tolist(), count.tolist(), strict=True):
        if places and abs(point - places[-1]) < _SAME_PLACE * noise:
            weights[-1] += weight
            places[-1] += (point - places[-1]) * weight / weights[-1]
        else:
            places.append(point)
            weights.append(weight)
    return np.array(places, complex).view(float).reshape(-1, 2), np.array(weights, np.int64)
