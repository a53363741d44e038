"""The city: Chicago regional with long generated trips, turn costs and many destinations."""

from pathlib import Path

import numpy as np
import pandas as pd

import glrl_fast as gl
from bench import networks
from bench.workloads import Workload
from glrl_fast.engine.reachability import Components

GLOBAL_UTILITY = {"cost": "cost", "constant": "1", "left": "left_turn", "uturn": "uturn"}
TRUTH = {"cost": -1.0, "constant": -1.0, "left": -0.8, "green": 0.5}
EXTRAS = [f"extra_{number}" for number in range(8)]


def city(data: Path, n_trips: int = 100_000, for_fit: bool = False) -> Workload:
    """Trips between random through nodes. The fit has 13 parameters: it adds eight uniform global
    attributes, whose true coefficients are 0, and estimates mu_g.
    """
    network = networks.tntp(data / "tntp" / "ChicagoRegional_net.tntp")
    rng = np.random.default_rng(1)
    origin, destination = rng.choice(_through_nodes(network), (2, 2 * n_trips))
    demand = pd.DataFrame({"origin": origin, "destination": destination, "flow": 1})
    demand = demand[origin != destination].head(n_trips).reset_index(drop=True)
    terms, truth, keywords = GLOBAL_UTILITY, TRUTH, {}
    if for_fit:
        network = network.assign(**{name: rng.random(len(network.links)) for name in EXTRAS})
        terms = terms | {name: name for name in EXTRAS}
        truth, keywords = truth | dict.fromkeys(EXTRAS, 0.0) | {"mu_g": 1.0}, {"mu_g": "estimate"}
    return Workload(
        network, terms, {"green": "green"}, truth, {"uturn": -20.0}, demand, keywords=keywords
    )


def _through_nodes(network: gl.Network) -> pd.Index:
    """Those that can all reach each other."""
    component = network._topology.derived(Components).of_link
    largest = component == np.bincount(component).argmax()
    return network.node_ids[np.unique(network._topology.head[largest])]
