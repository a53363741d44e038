"""Random small networks and paths that hold every awkward shape, with their reference results."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glrl_fast import Network, Paths
from glrl_fast.engine.topology import Topology
from tests.reference import Reference

# Coefficient name: attribute. `Case.attributes` computes the same values on its own.
TERMS = {
    "cost": "cost",
    "constant": "1",
    "green": "green",
    "uturn": "uturn",
    "left": "left_turn",
    "green_local": "green",
    "left_local": "left_turn",
    "rain_local": "green * rain",
}


def terms(coefficients):
    """The `global_utility` or `local_utility` of a Model with these coefficient names."""
    return {name: TERMS[name] for name in coefficients}


@dataclass
class Case:
    """`tail`, `head`, `closed`, `banned` and `walks` hold positions; the network has other ids."""

    table: pd.DataFrame
    tail: np.ndarray
    head: np.ndarray
    xy: np.ndarray
    closed: list
    banned: np.ndarray
    walks: list
    network: Network
    paths: Paths

    def attributes(self, rain=0.0):
        """For each attribute of TERMS: (its values on turns [k, a], its values on first links)."""
        cost, green = self.table["cost"].to_numpy(), self.table["green"].to_numpy()
        uturn = self.tail[:, None] == self.head
        course = (self.xy[self.head] - self.xy[self.tail]) @ [1, 1j]
        degrees = np.angle(course / np.where(course == 0, 1, course)[:, None], deg=True)
        has_course = (course != 0) & (course != 0)[:, None]
        left = (degrees > 30) & (degrees < 177) & has_course & ~uturn
        on_links = {"cost": cost, "1": 1.0, "green": green, "green * rain": green * rain}
        on_turns = {"uturn": (uturn, 0.0), "left_turn": (left, 0.0)}
        return {text: (values, values) for text, values in on_links.items()} | on_turns

    def utility(self, coefficients, rain=0.0):
        """(on turns, on first links), for coefficients named as in TERMS."""
        attributes = self.attributes(rain)
        return tuple(
            sum(value * attributes[TERMS[name]][side] for name, value in coefficients.items())
            for side in (0, 1)
        )

    def reference(self, global_coefficients, local_coefficients=None, rain=0.0, **settings):
        """The reference model. `settings` are mu, mu_g, gamma and max_links."""
        global_utility, global_first = self.utility(global_coefficients)
        local_utility, local_first = self.utility(local_coefficients or {}, rain)
        return Reference(
            self.tail,
            self.head,
            global_utility,
            local_utility,
            global_first=global_first,
            local_first=local_first,
            closed=self.closed,
            banned=self.banned,
            **settings,
        )

    def log_probabilities(self, global_coefficients, local_coefficients=None, **settings):
        """The reference's log-probability of each of `paths`; −inf where it is infeasible."""
        local = [self.utility(local_coefficients or {}, rain) for rain in self.paths.trips["rain"]]
        return self.reference(global_coefficients, **settings).path_log_probabilities(
            self.walks, self.paths.origin, self.paths.destination, local
        )


def random_case(
    seed,
    symmetric=False,
    turn_term=False,
    *,
    simple=False,
    centroids=False,
    bans=False,
    origin="link",
    destination="node",
    n_nodes=8,
    n_paths=16,
):
    """A network on `n_nodes` main nodes, with two dead ends and an island, and random walks on it.

    symmetric: every street is two-way, with equal attributes.
    turn_term: nodes have coordinates, so that `left_turn` exists.
    simple: no parallel links and no self-loops.
    centroids: two main nodes allow no through traffic.
    bans: about one turn in eight is banned.

    Costs are 1 to 2 and `green` is 0 to 1. No path is on the island.
    """
    rng = np.random.default_rng(seed)
    ring = [(node, (node + 1) % n_nodes) for node in range(n_nodes)]
    chords = [(i, j) for i in range(n_nodes) for j in range(i + 2, n_nodes - (i == 0))]
    streets = ring + [chords[i] for i in rng.permutation(len(chords))[: n_nodes // 2]]
    if not simple:
        streets += [ring[rng.integers(n_nodes)], (int(rng.integers(n_nodes)),) * 2]
    two_way = [symmetric or rng.random() < 0.6 for _ in streets]
    dead_end, trap, *island = range(n_nodes, n_nodes + 5)
    streets += [(rng.integers(n_nodes), dead_end), (rng.integers(n_nodes), trap)]
    streets += zip(island, np.roll(island, 1), strict=True)
    two_way += [True, symmetric, True, True, True]

    rows = []
    for (i, j), both_ways in zip(streets, two_way, strict=True):
        there, back = rng.random((2, 2)) + np.array([1, 0])
        rows.append((i, j, *there))
        if both_ways and i != j:
            rows.append((j, i, *(there if symmetric else back)))
    table = pd.DataFrame(rows, columns=["source", "target", "cost", "green"])
    table = table.iloc[rng.permutation(len(table))].reset_index(drop=True)
    tail, head = table["source"].to_numpy(), table["target"].to_numpy()
    xy = 1000 + 1000 * rng.random((n_nodes + 5, 2))

    # Ids differ from positions, so that a mix-up of the two shows.
    node_ids = 100 + 10 * np.arange(len(xy))
    link_ids = 1000 + rng.permutation(len(table))
    table = table.assign(link_id=link_ids, source=node_ids[tail], target=node_ids[head])
    nodes = pd.DataFrame({"node_id": node_ids, "x": xy[:, 0], "y": xy[:, 1]})
    network = Network.from_links(
        table, link="link_id", source="source", target="target", nodes=nodes if turn_term else None
    )
    closed = rng.choice(n_nodes, 2, replace=False).tolist() if centroids else []
    meeting = np.argwhere(head[:, None] == tail)
    banned = meeting[rng.random(len(meeting)) < 1 / 8] if bans else meeting[:0]
    if centroids or bans:
        ends = network._topology.tail, network._topology.head
        is_closed = network.node_ids.isin(node_ids[closed])
        topology = Topology(*ends, len(is_closed), is_closed, tuple(banned.T))
        network = replace(network, _topology=topology)

    is_turn = Reference(tail, head, 0.0, closed=closed, banned=banned).is_turn
    walks = [np.flatnonzero(head == dead_end).tolist()]
    walks += [[k] for k in rng.choice(np.flatnonzero(tail < n_nodes), n_paths - 1).tolist()]
    for walk, length in zip(walks, [4, 1, *rng.integers(2, 12, n_paths)], strict=False):
        while len(walk) < length and is_turn[walk[-1]].any():
            walk.append(int(rng.choice(np.flatnonzero(is_turn[walk[-1]]))))
    paths = Paths.from_sequences(
        network,
        [link_ids[walk].tolist() for walk in walks],
        origin=origin,
        destination=destination,
        trips=pd.DataFrame({"rain": rng.choice([0.0, 0.5, 1.0], n_paths)}),
    )
    return Case(table, tail, head, xy, closed, banned, walks, network, paths)
