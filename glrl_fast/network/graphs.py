"""Link and node tables from a NetworkX graph, such as OSMnx makes."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.errors import InputError, warn
from glrl_fast.support import columns
from glrl_fast.support.ids import as_index

_BOOLEANS = {"True": True, "False": False}
_LONGEST_LIST = 100_000  # characters


def graph_tables(graph: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """(links, nodes). An undirected edge gives the links (u, v, key) and (v, u, key)."""
    if not hasattr(graph, "is_multigraph"):
        raise InputError(f"Expected a NetworkX graph, not {type(graph).__name__}.")
    if graph.is_multigraph():
        edges = list(graph.edges(keys=True, data=True))
    else:
        edges = [(u, v, 0, data) for u, v, data in graph.edges(data=True)]
    if not graph.is_directed():
        edges += [(v, u, key, data) for u, v, key, data in edges if u != v]
    links = pd.DataFrame([edge[3] for edge in edges], index=range(len(edges)))
    links = columns.make_room(_typed(links, "link"), ["link_id", "source", "target"], "edge_")
    links["link_id"] = as_index(edge[:3] for edge in edges)
    links["source"] = as_index(edge[0] for edge in edges)
    links["target"] = as_index(edge[1] for edge in edges)
    nodes = pd.DataFrame([data for _, data in graph.nodes(data=True)], index=range(len(graph)))
    nodes = _typed(nodes.drop(columns=["geometry", "node_id"], errors="ignore"), "node")
    nodes["node_id"] = as_index(graph.nodes)
    return links, nodes


def _typed(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Numbers and booleans in place of their text, and one value in place of each list."""
    merged = []
    for name in table:
        if name == "geometry" or table[name].dtype.kind in "biuf":
            continue
        cells = [_unpack(cell) for cell in table[name].to_numpy(object, na_value=None)]
        items = [item for cell in cells for item in cell]
        has_lists = any(len(cell) > 1 for cell in cells)
        if has_lists and name != "osmid":
            merged.append(repr(name))
        numbers = _as_numbers(items)
        if numbers is None or (has_lists and name == "osmid"):
            table[name] = [";".join(sorted(set(map(str, cell)))) or None for cell in cells]
        else:
            by_row = numbers.groupby(np.repeat(table.index, [len(cell) for cell in cells]))
            table[name] = by_row.mean() if has_lists else by_row.first()
    if merged:
        warn(
            f"Some {kind}s have a list of values for {', '.join(merged)}. "
            "Numbers were averaged, and texts joined with ';' in alphabetical order."
        )
    return table


def _unpack(cell: Any) -> list[Any]:
    """The values in a cell. GraphML stores a list as its Python text."""
    if isinstance(cell, str) and cell[:1] + cell[-1:] == "[]" and len(cell) < _LONGEST_LIST:
        try:
            cell = ast.literal_eval(cell)
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            return [cell]
    items = cell if isinstance(cell, list | tuple | set | np.ndarray) else [cell]
    return [item for item in items if item is not None and str(item) not in ("", "nan")]


def _as_numbers(items: list[Any]) -> pd.Series | None:
    texts = pd.Series([str(item) for item in items], dtype=object)
    if texts.isin(_BOOLEANS).all():
        return texts.map(_BOOLEANS)
    try:
        pd.to_numeric(texts)
    except ValueError:
        return None
    # to_numeric can be off in a float's last digit.
    try:
        return texts.astype(np.int64)
    except (ValueError, OverflowError):
        return texts.astype(float)
