"""Maps of a value on each link. A link lies on the right of its direction of travel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.errors import InputError, first_few, warn
from glrl_fast.network import geometry
from glrl_fast.network.network import Network
from glrl_fast.plots.axes import LITERAL, Axes, add_legend, axes_or_new
from glrl_fast.plots.categories import categorise, is_text
from glrl_fast.specification.attributes import Attribute
from glrl_fast.support import arguments, columns
from glrl_fast.support.arrays import Flags, Floats, Ints
from glrl_fast.support.ids import as_index

_SIZE = (7, 6)
# Neither scale reaches white, so that links without flow still show the streets.
_FLOW_COLOURS = ("#d4d7db", "#6fb7c9", "#2a7ab9", "#253494", "#0b0f3b")
_DIFFERENCE_COLOURS = ("#08306b", "#3f8fc5", "#d4d4d4", "#e0603f", "#7f0a14")


def attribute_map(
    network: Network,
    attribute: str | pd.Series,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    cmap: Any = None,
) -> Axes:
    """Colour links by a column, an expression, or a Series by link id. Missing values are grey.

    Text gets a legend, in which the twelve commonest values have a colour each.
    """
    _require_coordinates(network)
    what = "attribute"
    if isinstance(attribute, str) and attribute in network.links:  # unlike an expression, with gaps
        what, attribute = repr(attribute), network.links[attribute]
    elif isinstance(attribute, str):
        on_links = Attribute(attribute, attribute, network, {}, False).on_links()
        attribute = pd.Series(on_links, network.link_ids, name=attribute)
    given, links = _aligned(network, attribute, what)
    label = ("" if given.name is None else str(given.name)) if label is None else label
    if is_text(given):
        by_link = given.set_axis(links).reindex(range(len(network.links)))
        return _draw_categories(network, by_link, cmap, label, ax)
    values = _by_link(network, given, what)
    widths, ends = np.where(np.isnan(values), 0.2, 0.5), (np.nanmin(values), np.nanmax(values))
    return _draw(network, values, widths, ends, "viridis" if cmap is None else cmap, label, ax)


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


def _aligned(network: Network, given: Any, what: str) -> tuple[pd.Series, Ints]:
    """(the values, the link of each)."""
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
    return given, links


def _by_link(network: Network, given: Any, what: str) -> Floats:
    """Numbers in the order of the links, with NaN where there is none."""
    given, links = _aligned(network, given, what)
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
    ax = axes_or_new(ax, _SIZE)
    from matplotlib import colormaps, colors

    if isinstance(colours, tuple):
        colours = colors.LinearSegmentedColormap.from_list("glrl", colours, 255)
    cmap = colormaps.get_cmap(colours).with_extremes(bad="0.6")
    lanes = _add_lanes(ax, network, values, widths, widths, cmap, colors.Normalize(*ends))
    beyond = int((values < ends[0]).any()) + 2 * int((values > ends[1]).any())
    extend = ("neither", "min", "max", "both")[beyond]
    bar = ax.figure.colorbar(lanes, ax=ax, shrink=0.7, aspect=28, pad=0.02, extend=extend)
    bar.set_label(label, **LITERAL)
    bar.outline.set_visible(False)
    return ax


def _draw_categories(
    network: Network, values: pd.Series, cmap: Any, label: str, ax: Axes | None
) -> Axes:
    ax = axes_or_new(ax, _SIZE)
    from matplotlib import colormaps, colors, lines

    code, labels, colours, is_missing = categorise(
        values, None if cmap is None else colormaps.get_cmap(cmap)
    )
    widths = np.where(is_missing, 0.2, 0.5)
    rarity = np.where(is_missing, 0, 1 / np.bincount(code)[code])
    scale = colors.ListedColormap(colours), colors.Normalize(-0.5, len(labels) - 0.5)
    _add_lanes(ax, network, code.astype(float), widths, rarity, *scale)
    keys = [lines.Line2D([], [], color=colour, linewidth=3) for colour in colours]
    add_legend(ax, keys, labels, loc="center left", bbox_to_anchor=(1, 0.5), title=label)
    ax.get_legend().get_title().set(**LITERAL)
    return ax


def _add_lanes(
    ax: Axes, network: Network, values: Floats, widths: Floats, height: Floats, cmap: Any, norm: Any
) -> Any:
    """Draw the links, those of greatest `height` on top, and fit the view to them."""
    from glrl_fast.plots.lanes import Lanes

    shapes = network.link_shapes()
    assert shapes is not None
    located = located_links(shapes)
    if len(lost := network.link_ids[~located]):
        warn(f"Links {first_few(lost, len(lost))} have no coordinates, and are not on the map.")
    drawn = np.flatnonzero(located)
    drawn = drawn[np.argsort(height[drawn], kind="stable")]
    start, xy = geometry.take_lines(shapes, drawn, np.zeros(len(drawn), bool))
    aspect = 1.0
    if network._is_geographic:
        aspect = 1 / np.cos(np.radians(np.clip(xy[:, 1].mean(), -85, 85)))
        if np.ptp(xy[:, 0] % 360) < np.ptp(xy[:, 0]) - 180:  # across the date line
            xy[:, 0] %= 360

    lanes = Lanes((start, xy), aspect, widths[drawn], cmap=cmap, norm=norm)
    lanes.set_array(np.ma.masked_invalid(values[drawn]))
    ax.add_collection(lanes, autolim=False)
    margin = 0.03 * (np.ptp(xy, axis=0).max() or 1)
    ax.update_datalim([xy.min(axis=0) - margin, xy.max(axis=0) + margin])
    ax.margins(0)
    ax.set_aspect(aspect, adjustable="box")
    ax.set_axis_off()
    return lanes
