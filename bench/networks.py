"""The networks and demands of the benchmark workloads.

Each network has `cost`, with a mean of about 1, and a generated `green` for the local term.
"""

import os

import numpy as np
import pandas as pd

import glrl_fast as gl
from glrl_fast.generated import random_demand, two_way_network

REMOVED_SHARE = 0.15
TRIP_REACH = 40.0  # in units of cost


def grid(side: int, seed: int = 0) -> gl.Network:
    """A generated two-way grid of side × side nodes, 100 m apart, with some streets removed."""
    rng = np.random.default_rng(seed)
    node = np.arange(side * side).reshape(side, side)
    source = np.concatenate([node[:, :-1].ravel(), node[:-1].ravel()])
    target = np.concatenate([node[:, 1:].ravel(), node[1:].ravel()])
    kept = rng.random(len(source)) >= REMOVED_SHARE
    cost = rng.uniform(0.5, 1.5, kept.sum())
    streets = pd.DataFrame({"source": source[kept], "target": target[kept], "cost": cost})
    row, column = np.divmod(node.ravel(), side)
    # The offset keeps a small grid from looking like longitudes and latitudes.
    nodes = pd.DataFrame({"x": 1000 + 100.0 * column, "y": 1000 + 100.0 * row})
    return _with_green(two_way_network(streets, nodes), rng)


def tntp(path: str | os.PathLike[str], seed: int = 0) -> gl.Network:
    """A road network in TNTP format, with `cost` as length over mean length."""
    network = gl.read_network(path)
    length = network._column("length")[1]
    return _with_green(network.assign(cost=length / length.mean()), np.random.default_rng(seed))


def demand(
    network: gl.Network, n_destinations: int, trips_each: int = 10, seed: int = 0
) -> pd.DataFrame:
    """Trips to random nodes, each from a random node that can get there within TRIP_REACH."""
    counts = np.full(n_destinations, trips_each)
    return random_demand(network, network._column("cost")[1], (0.0, TRIP_REACH), counts, seed)


def _with_green(network: gl.Network, rng: np.random.Generator) -> gl.Network:
    return network.assign(green=rng.random(len(network.links)))
