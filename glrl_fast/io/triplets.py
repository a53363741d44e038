"""Sparse matrices as `row column value` lines, the format of the Borlänge data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from glrl_fast.engine.arrays import group_by, starts_of
from glrl_fast.engine.topology import Topology
from glrl_fast.network import Network
from glrl_fast.paths import Paths


def _read(path: Any) -> Any:
    table = np.loadtxt(path)
    return table[:, 0].astype(int) - 1, table[:, 1].astype(int) - 1, table[:, 2]


def read_triplets(
    incidence: Any, observations: Any, attributes: Any = None
) -> tuple[Network, Paths]:
    row, column, _ = _read(incidence)
    n = row.max() + 1
    turn = column < n
    left, entered = row[turn], column[turn]
    graph = coo_array((np.ones(len(left)), (n + left, entered)), shape=(2 * n, 2 * n))
    n_nodes, node = connected_components(graph, directed=False)
    full = Topology(node[:n], node[n:], n_nodes)
    banned = np.ones(full.n_turns, bool)
    banned[full.find_turns(left, entered)] = False
    topology = Topology(
        node[:n], node[n:], n_nodes, None, (full.turn_from[banned], full.turn_to[banned])
    )
    turn_columns = {}
    for name, path in (attributes or {}).items():
        k, a, value = _read(path)
        found = topology.find_turns(k, a)
        turn_columns[name] = np.zeros(topology.n_turns)
        turn_columns[name][found[found >= 0]] = value[found >= 0]
    links = pd.DataFrame(
        {"source": node[:n] + 1, "target": node[n:] + 1}, pd.RangeIndex(1, n + 1, name="link_id")
    )
    nodes = pd.DataFrame(index=pd.RangeIndex(1, n_nodes + 1, name="node_id"))
    network = Network(topology, links, nodes, None, turn_columns)
    trip, place, value = _read(observations)
    order = np.lexsort((place, trip))
    trip, value = trip[order], value[order].astype(int) - 1
    goal = value[starts_of(np.bincount(trip))[:-1]] - n
    start = starts_of(np.bincount(trip[value < n]))
    paths = Paths.from_indices(
        network, start, value[value < n], pd.DataFrame(index=np.unique(trip) + 1)
    )
    set_start, items = group_by(column[~turn] - n, column.max() + 1 - n)
    return network, replace(paths, _stops=(goal, set_start, row[~turn][items].astype(np.int32)))
