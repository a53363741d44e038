"""Link and node tables from a NetworkX graph, such as OSMnx makes."""

from typing import Any

import pandas as pd

from glrl_fast.errors import InputError
from glrl_fast.network.producers import osmnx
from glrl_fast.support import columns
from glrl_fast.support.ids import as_index
from glrl_fast.support.limits import check_links


def graph_tables(graph: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """(links, nodes). An undirected edge gives the links (u, v, key) and (v, u, key)."""
    if not hasattr(graph, "is_multigraph"):
        raise InputError(f"Expected a NetworkX graph, not {type(graph).__name__}.")
    check_links(graph.number_of_edges())
    if graph.is_multigraph():
        edges = list(graph.edges(keys=True, data=True))
    else:
        edges = [(u, v, 0, data) for u, v, data in graph.edges(data=True)]
    if not graph.is_directed():
        edges += [(v, u, key, data) for u, v, key, data in edges if u != v]
    links = pd.DataFrame([edge[3] for edge in edges], index=range(len(edges)))
    links = columns.make_room(osmnx.typed(links, "link"), ["link_id", "source", "target"], "edge_")
    links["link_id"] = as_index(edge[:3] for edge in edges)
    links["source"] = as_index(edge[0] for edge in edges)
    links["target"] = as_index(edge[1] for edge in edges)
    nodes = pd.DataFrame([data for _, data in graph.nodes(data=True)], index=range(len(graph)))
    nodes = osmnx.typed(nodes.drop(columns=["geometry", "node_id"], errors="ignore"), "node")
    nodes["node_id"] = as_index(graph.nodes)
    return links, nodes
