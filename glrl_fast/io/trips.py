"""Reading paths, from a row for each link or a row for each trip."""

import re
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.errors import InputError, warn
from glrl_fast.io.delimited import Expected, find_header, parse_table
from glrl_fast.io.id_lists import split_ids
from glrl_fast.io.tables import read_table
from glrl_fast.io.text import as_path, read_text
from glrl_fast.network.network import Network
from glrl_fast.support import columns
from glrl_fast.support.arrays import Flags, Ints, starts_of
from glrl_fast.support.cells import NARROW
from glrl_fast.support.columns import find_column, vocabulary
from glrl_fast.support.files import NOT_TEXT, FileName, suffix_of
from glrl_fast.support.ids import as_index, clean_ids
from glrl_fast.support.naming import naming
from glrl_fast.trips.paths import Paths, build_paths, keeps_gaps
from glrl_fast.trips.steps import steps_from_links, steps_from_nodes

_TRIP = (
    "tripid",
    "journeyid pathid routeid trajid trajectoryid trackid traceid obsid observationid",
    "trip journey tripno",
    "id",
)
_LINKS = (
    "linkid",
    "edgeid linkids edgeids links edges cpath linksequence edgesequence",
    "link edge linkno arcid segmentid",
)
_NODES = ("nodeid nodeids nodes nodesequence", "node")
_EITHER = ("path route", "opath", "fid")
_ORDER = ("seq sequence order step position linkorder linkseq seqno sequenceno pathseq",)


def read_paths(
    path: FileName,
    network: Network,
    *,
    trip: str | None = None,
    link: str | None = None,
    node: str | bool = False,
    order: str | None = None,
    origin: str = "link",
    destination: str = "node",
    weights: Any = None,
    on_error: str = "raise",
    layer: str | None = None,
    encoding: str | None = None,
    gaps: str = "error",
) -> Paths:
    """Read paths from a file or a DataFrame. Other columns become `paths.trips`.

    trip, link, order: the columns of trip ids, link ids and positions, if their names are unusual.
    node: the column of node ids, or True if the usual column holds node ids.
    origin, destination, weights, on_error, gaps: as in `Paths.from_sequences`.
    layer, encoding: as in `read_network`.
    """
    if not isinstance(network, Network):
        raise InputError("read_paths takes the file first, and then a Network from read_network.")

    def is_known(ids: pd.Index) -> Flags:
        return (network._link_indices(ids) >= 0) | (network._node_indices(ids) >= 0)

    lists = vocabulary([*_LINKS, *_NODES, *_EITHER], link, node)
    ids = lists | vocabulary(_TRIP, trip)
    expected = Expected(
        ids, vocabulary(_ORDER, order), ("paths", "trips"), frozenset(lists), ("u:v",)
    )
    with naming(path):
        if isinstance(path, pd.DataFrame) or layer or suffix_of(as_path(path)) in NOT_TEXT:
            table = read_table(path, expected, encoding, layer).reset_index(drop=True)
        else:
            table = _read_text_table(path, network, expected, encoding)
        if not len(table):
            raise InputError("There are no paths in it.")
        cells, are_nodes = _take_ids(table, link, node)
        trip_column = find_column(table, _TRIP, "trip", trip)
        if trip_column is None:
            trip_ids = pd.RangeIndex(1, len(table) + 1)
        else:
            trip_ids = clean_ids(table.pop(trip_column), f"Column {trip_column!r}")
        split = split_ids(cells, is_known, trip_ids.is_unique)
        if split is None and trip_column is None and len(table) > 1 and cells.name is not None:
            raise InputError(
                "Found no column that says which trip each row belongs to. "
                f"Name it with trip=. {columns.listing([cells.name, *table])}"
            )
        if split is None:
            start, flat, trips = _gather_rows(table, trip_ids, cells, order)
        else:
            start, flat, trips = starts_of(split[0]), split[1], table.set_axis(trip_ids)
        steps = (steps_from_nodes if are_nodes else steps_from_links)(
            network, start, flat, keeps_gaps(gaps)
        )
        trips = columns.make_room(trips, ["trip_id"], "other_")
        return build_paths(network, steps, trips, origin, destination, weights, on_error)


def _read_text_table(
    path: FileName, network: Network, expected: Expected, encoding: str | None
) -> pd.DataFrame:
    """A table, or one column named None where the file has no header and each line is a path."""
    text = read_text(path, encoding)
    header = find_header(text, expected)
    if header.n_known > 1 or not _starts_with_ids(text, network):
        return parse_table(text, header, expected, path)
    lines = [line.rstrip(' \t,;|"').lstrip(' \t"') for line in text.split("\n")]
    lines = [line if line.isascii() else line.translate(NARROW) for line in lines if line]
    if network._link_indices([-1])[0] < 0:
        lines = [_without_end_marks(line) for line in lines]
    return pd.DataFrame({None: pd.Series(lines, dtype=object)})


def _starts_with_ids(text: str, network: Network) -> bool:
    line = text[:10_000].lstrip(' \t\n,;|"').partition("\n")[0]
    if re.fullmatch(r'[-−－.\d\s,;|_"()\[\]]+', line):
        return True
    words = re.findall(r"[^\s,;|\"'\[\]]+", line)[:2]
    return bool(words) and bool(
        ((network._link_indices(words) >= 0) | (network._node_indices(words) >= 0)).all()
    )


def _without_end_marks(line: str) -> str:
    """Some programs end each path with −1, or pad it with several."""
    # Matched on the reversed line, which takes linear time.
    marks = re.match(r'(?:(?:0+\.)?1-"?(?:[\s,;|_"]+|$))*', line[::-1])
    return line[: len(line) - marks.end()] if marks else line


def _take_ids(table: pd.DataFrame, link: str | None, node: str | bool) -> tuple[pd.Series, bool]:
    """Move the column of ids out of the table, and tell whether they are nodes."""
    if link is not None and isinstance(node, str):
        raise InputError("Give link= or node=, not both.")
    if list(table) == [None]:
        return table.pop(table.columns[0]), bool(node)
    if node:
        given = node if isinstance(node, str) else link
        searches = [([*_NODES, *_EITHER, *_LINKS], "node", given)]
    else:
        searches = [
            (list(_LINKS), "link", link),
            (list(_NODES), "node", None),
            (list(_EITHER), "link", None),
        ]
    edge = [find_column(table, [name]) for name in ("u", "v", "key")]
    for tiers, keyword, given in searches:
        if (column := find_column(table, tiers, keyword, given)) is not None:
            return table.pop(column), keyword == "node"
        if not node and None not in edge:
            parts = (table.pop(name).tolist() for name in edge)
            return pd.Series(as_index(zip(*parts, strict=True)), name="u, v, key"), False
    raise InputError(
        f"Found no column of ids. Name it with link= or node=. {columns.listing(table)}"
    )


def _gather_rows(
    table: pd.DataFrame, trip_ids: pd.Index, cells: pd.Series, order: str | None
) -> tuple[Ints, pd.Index, pd.DataFrame]:
    """(start, ids, trips) from a row for each link. Trips come in order of first appearance."""
    trip, distinct = pd.factorize(trip_ids)
    varying = [name for name in table if _varies(table[name], trip)]
    order = find_column(table if order is not None else varying, _ORDER, "order", order)
    if order is not None:
        rows = np.lexsort((_positions(table[order], trip_ids), trip))
    else:
        rows = np.argsort(trip, kind="stable")
        if len(resumed := np.flatnonzero(np.diff(trip) < 0)):
            warn(
                f"The rows of trip {trip_ids[resumed[0] + 1]} are not together. Each trip's rows "
                "were taken in the file's order; name a column of positions with order=."
            )
    if unused := [repr(name) for name in varying if name != order]:
        warn(
            f"Columns that vary within a trip are not kept as trip attributes: {', '.join(unused)}."
        )
    trips = table.drop(columns=varying).groupby(trip).first().set_axis(distinct)
    # A trip whose only row has no id is an empty match.
    counts = np.bincount(trip)
    rows = rows[~(cells.isna().to_numpy() & (counts[trip] == 1))[rows]]
    start = starts_of(np.bincount(trip[rows], minlength=len(counts)))
    return start, as_index(cells.iloc[rows]), trips


def _varies(column: pd.Series, trip: Ints) -> bool:
    """Whether a trip has two values. Blank cells do not count."""
    try:
        codes, _ = pd.factorize(column)
    except TypeError:
        codes, _ = pd.factorize(column.astype(str))
    trip, codes = trip[codes >= 0], codes[codes >= 0]
    one_value = np.empty(trip.max(initial=0) + 1, codes.dtype)
    one_value[trip] = codes
    return bool((one_value[trip] != codes).any())


def _positions(column: pd.Series, trip_ids: pd.Index) -> np.ndarray:
    positions = pd.to_numeric(column, errors="coerce")
    if positions.isna().all():
        positions = pd.to_datetime(column, errors="coerce", format="ISO8601", utc=True)
    if (unknown := (positions.isna() | column.isna()).to_numpy()).any():
        row = unknown.argmax()
        raise InputError(
            f"Column {column.name!r} has {str(column.iloc[row])!r} in trip {trip_ids[row]}. "
            "Give each row a number, or a time such as 2024-05-31 08:30:00."
        )
    return pd.to_numeric(positions).to_numpy()
