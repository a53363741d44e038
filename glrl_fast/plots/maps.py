"""Maps of a value on each link. A link lies on the right of its direction of travel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.errors import InputError, first_few, warn
from glrl_fast.network import geometry
from glrl_fast.network.network import Network
from glrl_fast.plots.axes import LITERAL, Axes, axes_or_new
from glrl_fast.specification.attributes import Attribute
from glrl_fast.support import arguments, columns
from glrl_fast.support.arrays import Flags, Floats
from glrl_fast.support.ids import as_index

# Neither scale reaches white, so that links without flow still show the streets.
_FLOW_COLOURS = ("#d4d7db", "#6fb7c9", "#2a7ab9", "#253494", "#0b0f3b")
_DIFFERENCE_COLOURS = ("#08306b", "#3f8fc5", "#d4d4d4", "#e0603f", "#7f0a14")


def attribute_map(
    network: Network,
    attribute: str | pd.Series,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    cmap: Any = "viridis",
) -> Axes:
    """Colour links by a column, an expression, or a Series by link id. Missing values are grey."""
    _require_coordinates(network)
    if not isinstance(attribute, str):
        name, values = getattr(attribute, "name", None), _by_link(network, attribute, "attribute")
    elif attribute in network.links:  # unlike an expression, a column may have gaps
        name, values = attribute, _by_link(network, network.links[attribute], repr(attribute))
    else:
        name, values = attribute, Attribute(attribute, attribute, network, {}, False).on_links()
    label = ("" if name is None else str(name)) if label is None else label
    widths = np.where(np.isnan(values), 0.2, 0.5)
    return _draw(network, values, widths, (np.nanmin(values), np.nanmax(values)), cmap, label, ax)


def flow_map(
    network: Network,
    flows: pd.Series,
    ax: Axes | None = None,
    *,
    limit: float | None = None,
    label: str = "Flow",
) -> Axes:
    """Show flows by colour and width. `limit` ends the scale, so that maps can share one."""
    _require_coordinates(network)
    values = _by_link(network, flows, "flows")
    if np.nanmin(values) < -1e-9 * np.nanmax(values):
        raise InputError("Some flows are negative. For changes, use flow_difference_map.")
    values = values.clip(0)
    limit, widths = _scale(values, limit)
    return _draw(network, values, widths, (0, limit), _FLOW_COLOURS, label, ax)


def flow_difference_map(
    network: Network,
    before: pd.Series,
    after: pd.Series,
    ax: Axes | None = None,
    *,
    limit: float | None = None,
    label: str = "Change in flow",
) -> Axes:
    """Show after − before: gains in red, losses in blue, on a scale from −limit to limit."""
    _require_coordinates(network)
    values = _by_link(network, after, "after") - _by_link(network, before, "before")
    limit, widths = _scale(values, limit)
    return _draw(network, values, widths, (-limit, limit), _DIFFERENCE_COLOURS, label, ax)


def located_links(shapes: geometry.Shapes) -> Flags:
    return np.logical_and.reduceat(np.isfinite(shapes[1]).all(axis=1), shapes[0][:-1])


def _require_coordinates(network: Network) -> None:
    arguments.instance(network, "network", Network, "It comes first, before the values.")
    shapes = network.link_shapes()
    if shapes is None or not located_links(shapes).any():
        raise InputError(
            "A map needs coordinates, and the network has none. "
            "Give a node table with x and y (nodes=), or links with a geometry."
        )


def _by_link(network: Network, given: Any, what: str) -> Floats:
    """Numbers in the order of the links, with NaN where there is none."""
    if isinstance(given, Mapping):
        given = pd.Series(list(given.values()), as_index(given))
    arguments.instance(given, what, pd.Series, "Index it by link id.")
    links = network._link_indices(given.index)
    for fault, ids in (
        ("ids that are not links", given.index[links < 0]),
        ("several values for links", given.index[pd.Index(links).duplicated()]),
    ):
        if len(ids):
            raise InputError(f"{what} has {fault}: {first_few(ids, len(ids))}. Index by link id.")
    values = np.full(len(network.links), np.nan)
    values[links] = columns.as_numbers(given, what)
    values[np.isinf(values)] = np.nan
    if len(blank := network.link_ids[np.isnan(values)]) == len(values):
        raise InputError(f"{what} has no finite value to map. Give a number for some link.")
    if len(blank):
        warn(f"{what} has no finite value for links {first_few(blank, len(blank))}, drawn grey.")
    return values


def _scale(values: Floats, limit: float | None) -> tuple[float, Floats]:
    """(the end of the scale, each link's share of the full width)."""
    sizes = np.nan_to_num(np.abs(values))
    # Differences that are only rounding must not fill the scale.
    largest = float(sizes.max()) if sizes.max() > 1e-9 else 1.0
    limit = largest if limit is None else arguments.number(limit, "limit", above=0)
    return limit, 0.12 + 0.88 * np.minimum(sizes / limit, 1) ** 0.75


def _draw(
    network: Network,
    values: Floats,
    widths: Floats,
    ends: tuple[float, float],
    colours: Any,
    label: str,
    ax: Axes | None,
) -> Axes:
    shapes = network.link_shapes()
    assert shapes is not None
    located = located_links(shapes)
    if len(lost := network.link_ids[~located]):
        warn(f"Links {first_few(lost, len(lost))} have no coordinates, and are not on the map.")
    drawn = np.flatnonzero(located)
    drawn = drawn[np.argsort(widths[drawn], kind="stable")]  # the widest on top
    start, xy = geometry.take_lines(shapes, drawn, np.zeros(len(drawn), bool))
    aspect = 1.0
    if network._is_geographic:
        aspect = 1 / np.cos(np.radians(np.clip(xy[:, 1].mean(), -85, 85)))
        if np.ptp(xy[:, 0] % 360) < np.ptp(xy[:, 0]) - 180:  # across the date line
            xy[:, 0] %= 360

    ax = axes_or_new(ax, (7, 6))
    from matplotlib import colormaps, colors

    from glrl_fast.plots.lanes import Lanes

    if isinstance(colours, tuple):
        colours = colors.LinearSegmentedColormap.from_list("glrl", colours, 255)
    cmap = colormaps.get_cmap(colours).with_extremes(bad="0.6")
    lanes = Lanes((start, xy), aspect, widths[drawn], cmap=cmap, norm=colors.Normalize(*ends))
    lanes.set_array(np.ma.masked_invalid(values[drawn]))
    ax.add_collection(lanes, autolim=False)
    margin = 0.03 * (np.ptp(xy, axis=0).max() or 1)
    ax.update_datalim([xy.min(axis=0) - margin, xy.max(axis=0) + margin])
    ax.margins(0)
    ax.set_aspect(aspect, adjustable="box")
    ax.set_axis_off()
    beyond = int((values < ends[0]).any()) + 2 * int((values > ends[1]).any())
    extend = ("neither", "min", "max", "both")[beyond]
    bar = ax.figure.colorbar(lanes, ax=ax, shrink=0.7, aspect=28, pad=0.02, extend=extend)
    bar.set_label(label, **LITERAL)
    bar.outline.set_visible(False)
    return ax
