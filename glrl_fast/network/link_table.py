"""From a user's link table to one with a row for each direction of travel."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.errors import InputError, first_few
from glrl_fast.network import geometry
from glrl_fast.network.modes import mode_names, usable_by
from glrl_fast.support import columns
from glrl_fast.support.arrays import Flags, Ints
from glrl_fast.support.columns import find_column, plain
from glrl_fast.support.ids import as_index, clean_ids, find_ids, negated, unique_ids
from glrl_fast.support.limits import check_limit


@dataclass(frozen=True)
class Links:
    table: pd.DataFrame  # indexed by link id, with `source` and `target`
    lines: geometry.Shapes | None
    opposite: Ints | None  # where ids are signed: the other direction of a two-way link, or −1
    modes: set[str]
    excluded: pd.Index  # ids that the modes may not use


def prepare_links(
    given: Any, link: Any, source: Any, target: Any, directed: Any, mode: str | Iterable[str] | None
) -> Links:
    table = columns.as_table(given, "The link table")
    if not len(table):
        raise InputError("The link table has no rows. Give at least one link.")
    check_limit("links", len(table), "The network", "Cut it to the study area.")
    table = columns.with_index_columns(table)
    source, target = _end_columns(table, source, target)
    forward, backward = _directions(table, source, directed)
    tails, heads = (clean_ids(table[name], f"Column {name!r}") for name in (source, target))
    table = _index_by_id(table, link, source, target)
    table = columns.make_room(table, ["source", "target"], "link_")
    table.insert(0, "source", tails)
    table.insert(1, "target", heads)

    modes = mode_names(mode)
    usable = usable_by(table, modes)
    lines = _take_geometry(table)
    links = Links(table, lines, None, modes, table.index[~usable])
    links = _split_directions(links, forward & usable, backward & usable)
    if backward.any() or _direction_column(table, source) is not None:
        is_back = np.arange(len(links.table)) >= (forward & usable).sum()
        return replace(links, table=_merge_sides(links.table, is_back))
    return links


def _end_columns(table: pd.DataFrame, source: Any, target: Any) -> tuple[str, str]:
    source = source if source is None else columns.named(table, source, "source")
    target = target if target is None else columns.named(table, target, "target")
    if source is not None and source == target:
        raise InputError(f"source= and target= both name {source!r}. Give two columns.")
    if source is not None and target is not None:
        return source, target
    pairs = columns.find_pairs(table, columns.ENDS)
    pairs = [(a, b) for a, b in pairs if source in (None, a) and target in (None, b)]
    if len(pairs) == 1:
        return pairs[0]
    found = " or ".join(f"{a!r} and {b!r}" for a, b in pairs)
    raise InputError(
        (f"The end nodes could be {found}. " if pairs else "Found no columns of end nodes. ")
        + f"Name them with source= and target=. {columns.listing(table)}"
    )


def _index_by_id(table: pd.DataFrame, link: Any, source: str, target: str) -> pd.DataFrame:
    column = find_column(table.columns.drop([source, target]), columns.LINK, "link", link)
    is_osmnx = (source, target) == ("u", "v") and "key" in table and link is None
    if is_osmnx and (column is None or not table[column].is_unique):
        parts = (clean_ids(table[name], f"Column {name!r}").tolist() for name in ("u", "v", "key"))
        ids, column = as_index(zip(*parts, strict=True)), "key"
    else:
        ids = table.index if column is None else table[column]
    remedy = "Give each link its own id, or name another column of ids with link=."
    index = unique_ids(ids, "link", remedy)
    return table.drop(columns=[source, target, column], errors="ignore").set_axis(index)


def _direction_column(table: pd.DataFrame, source: str) -> str | None:
    """AequilibraE's. In other tables, `direction` is as likely to be a compass point."""
    return find_column(table, ["direction"]) if plain(source) == "anode" else None


def _directions(table: pd.DataFrame, source: str, directed: Any) -> tuple[Flags, Flags]:
    """Whether each row can be travelled from source to target, and back."""
    every = np.ones(len(table), bool)
    if isinstance(directed, bool | np.bool_):
        return every, every & (not directed)
    column = find_column(table, ["directed"], "directed", directed)
    if column is not None:
        # OpenStreetMap leaves `oneway` blank on two-way streets.
        return every, ~columns.as_flags(table[column], blank=plain(column) != "oneway")
    column = _direction_column(table, source)
    if column is None:
        return every, ~every
    code = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    if len(rows := np.flatnonzero(~np.isin(code, (-1, 0, 1))) + 1):
        raise InputError(
            f"Column {column!r} must be 0 (both ways), 1 (a to b) or -1 (b to a), but is not in "
            f"data rows {first_few(rows, len(rows))}. Correct it, or pass directed=True."
        )
    return code >= 0, code <= 0


def _take_geometry(table: pd.DataFrame) -> geometry.Shapes | None:
    """Move the geometry out of the table."""
    shapely_columns = [name for name in table if str(table[name].dtype) == "geometry"]
    column = shapely_columns[0] if shapely_columns else find_column(table, columns.GEOMETRY)
    if column is None or (table[column].dtype.kind in "biuf" and table[column].notna().any()):
        return None
    lines = geometry.parse_lines(table.pop(column))
    if not len(lines[1]):
        return None
    flag = find_column(table, ["dirflag"])
    if flag is None:
        return lines
    backwards = pd.to_numeric(table[flag], errors="coerce").isin([-1]).to_numpy()
    return geometry.take_lines(lines, np.arange(len(table)), backwards)


def _split_directions(links: Links, forward: Flags, backward: Flags) -> Links:
    """Forward links keep their ids. Backward links follow them, with the ids negated."""
    ahead, back = links.table[forward].copy(), links.table[backward]
    rows = np.append(np.flatnonzero(forward), np.flatnonzero(backward))
    is_back = np.arange(len(rows)) >= len(ahead)
    lines = links.lines and geometry.take_lines(links.lines, rows, is_back)
    if not len(back):
        return replace(links, table=ahead, lines=lines)
    back_ids = negated(back.index)
    if len(taken := back_ids[find_ids(links.table.index, back_ids) >= 0]):
        raise InputError(
            "The other direction of a two-way link gets the negated id, but "
            f"{first_few(taken, len(taken))} is in use. Renumber the links, or pass directed=True."
        )
    back = back.rename(columns={"source": "target", "target": "source"})
    table = pd.concat([ahead, back] if len(ahead) else [back[ahead.columns]], ignore_index=True)
    table.index = as_index([*ahead.index.tolist(), *back_ids.tolist()]).rename("link_id")
    opposite = np.full(len(rows), -1)
    there, here = np.flatnonzero(backward[forward]), len(ahead) + np.flatnonzero(forward[backward])
    opposite[there], opposite[here] = here, there
    return replace(links, table=table, lines=lines, opposite=opposite)


def _merge_sides(table: pd.DataFrame, is_back: Flags) -> pd.DataFrame:
    """Turn each pair such as `speed_ab` and `speed_ba` into `speed`, in the direction of travel."""
    by_lower = {name.lower(): name for name in table}
    for lower, ab in by_lower.items():
        if lower.endswith("_ab") and (ba := by_lower.get(lower[:-3] + "_ba")):
            merged = table[ab].where(~is_back, table[ba])
            table = columns.make_room(table.drop(columns=[ab, ba]), [ab[:-3]], "link_")
            table[ab[:-3]] = merged
    return table
