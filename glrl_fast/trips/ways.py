"""From sequences of OpenStreetMap way ids to links.

A way covers any number of links in both directions, and a simplified link covers several ways.
"""

import heapq
import re
from collections import defaultdict
from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from glrl_fast.errors import warn
from glrl_fast.network.network import Network
from glrl_fast.support.arrays import Ints, starts_of
from glrl_fast.support.columns import plain
from glrl_fast.support.ids import find_ids, spelling
from glrl_fast.trips.steps import Rules, Steps, not_found

NAMES = "wayid wayids way ways osmwayid osmwayids osmid osmids"
_UTURN = 10**6  # in links: a path turns back only where nothing else fits the ways

State = tuple[int, int]  # (place in a trip's ways, link)


class Ways:
    """The links of each way, from the network's column of way ids. There may be none."""

    def __init__(self, network: Network) -> None:
        self.network = network
        names = [name for name in network.links if plain(name) in NAMES.split()]
        self.column = names[0] if names else None
        links_of = defaultdict(set)
        if self.column is not None:
            for link, cell in enumerate(network.links[self.column].tolist()):
                for way in re.findall(r"(?<![\w.])\d+", str(cell)):
                    links_of[spelling(way)].add(link)
        self.ids, self._links = pd.Index(list(links_of), dtype=object), list(links_of.values())

    def find(self, ids: pd.Index) -> Ints:
        return find_ids(self.ids, ids)

    def steps(self, start: Ints, ids: pd.Index, rules: Rules) -> Steps:
        topology, ways = self.network._topology, self.find(ids).tolist()
        turns = topology.turn_start.tolist(), topology.turn_to.tolist(), topology.is_uturn.tolist()
        links: list[int] = []
        counts, faults = [], {}
        for first, end in pairwise(start.tolist()):
            if -1 in (own := ways[first:end]):
                path, fault = [-1], ("unknown link", not_found("way", ids[first + own.index(-1)]))
            else:
                path, fault = self._path([way for way, _ in groupby(own)], turns, rules.keep_gaps)
            if -1 in path:
                faults[len(links) + path.index(-1)] = fault
            links += path
            counts.append(len(path))
        warn(
            f"Took the ids as ways, by the network's column {self.column!r}. They do not say how "
            "far a trip runs on its first and last way, so it has at most one link of each."
        )
        offsets, flat = starts_of(np.array(counts, np.int64)), np.array(links, np.int64)
        return Steps(offsets, flat, faults.__getitem__, str, rules.keep_gaps)

    def _path(
        self, ways: list[int], turns: tuple[list[int], ...], keep_gaps: bool
    ) -> tuple[list[int], tuple[str, str]]:
        """(links, the fault that a final −1 stands for). Ways that do not meet leave a gap."""
        path: list[int] = []
        while ways:
            n_joined, links = _follow([self._links[way] for way in ways], turns)
            first, last = self.ids[ways[0]], self.ids[ways[n_joined - 1]]
            ways = ways[n_joined:]
            if ways and not keep_gaps:
                return [-1], ("gap", f"way {last} does not lead into way {self.ids[ways[0]]}")
            if links is None or not (links or (path and ways)):
                return [-1], ("ambiguous ways", f"several paths fit from way {first} to {last}")
            path += links
        return path, ("", "")


def _follow(layers: list[set[int]], turns: tuple[list[int], ...]) -> tuple[int, list[int] | None]:
    """(how many of the ways join, the fewest links along them, or None if several paths tie).

    A first or last link that could lie on either side of a junction is left out.
    """
    turn_start, turn_to, is_uturn = turns
    cost: dict[State, int] = {(0, link): 0 for link in layers[0]}
    before: dict[State, list[State]] = defaultdict(list)
    waiting = sorted((0, state) for state in cost)
    while waiting:
        so_far, state = heapq.heappop(waiting)
        if so_far > cost[state]:
            continue
        place, link = state
        moves = [((place + 1, link), 0)]
        for turn in range(turn_start[link], turn_start[link + 1]):
            price = _UTURN if is_uturn[turn] else 1
            moves += [((place, turn_to[turn]), price), ((place + 1, turn_to[turn]), price)]
        for target, price in moves:
            if target[0] < len(layers) and target[1] in layers[target[0]]:
                if so_far + price < cost.get(target, so_far + price + 1):
                    cost[target], before[target] = so_far + price, []
                    heapq.heappush(waiting, (so_far + price, target))
                if so_far + price == cost[target]:
                    before[target].append(state)
    last = max(place for place, _ in cost)
    least = min(price for (place, _), price in cost.items() if place == last)
    # All the best paths are walked back together, so each entry holds their links at one step.
    states = {state for state, price in cost.items() if state[0] == last and price == least}
    options = []
    while states:
        options.append({link for _, link in states})
        for _ in layers:  # a link that covers several ways is one step
            same = {b for state in states for b in before[state] if b[1] == state[1]} - states
            if not same:
                break
            states |= same
        states = {b for state in states for b in before[state] if b[1] != state[1]}
    if any(len(links) > 1 for links in options[1:-1]):
        return last + 1, None
    return last + 1, [min(links) for links in reversed(options) if len(links) == 1]
