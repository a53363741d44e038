"""Attributes of the link entered, where a network holds them by turn, as triplet files do."""

import numpy as np

from glrl_fast.engine.topology import Topology
from glrl_fast.specification.attributes import Attribute
from glrl_fast.support.arrays import Floats


def on_links_entered(attribute: Attribute, topology: Topology) -> Floats:
    """(links,). An attribute of turns will do if all the turns into a link agree on it."""
    if attribute.level == "turn":
        by_turn, by_link = attribute.on_turns(), np.zeros(topology.n_links)
        by_link[topology.turn_to] = by_turn
        if np.array_equal(by_link[topology.turn_to], by_turn):
            return by_link
    return attribute.on_links()
