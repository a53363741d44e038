"""In which direction a two-way link was taken, where its id does not say."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from glrl_fast.errors import warn
from glrl_fast.network.network import Network
from glrl_fast.support.arrays import Flags, Ints, owners


class Ends(NamedTuple):
    """The nodes from which, and to which, each link is said to be taken; −1 if unknown."""

    tail: Ints
    head: Ints


def by_ends(network: Network, links: Ints, ends: Ends) -> tuple[Ints, Flags] | None:
    """(the links as their nodes direct them, or −1; where the nodes are another link's).

    None if the nodes do not tell: they are not these links' ends, such as a trip's origin and
    destination, or they never go against a link, as when they were copied from the link table.
    """
    tail, head = network._topology.tail[links], network._topology.head[links]
    told = (links >= 0) & (ends.tail >= 0)
    along = (ends.tail == tail) & ((ends.head == head) | (ends.head < 0))
    against = told & ~along & (ends.tail == head) & ((ends.head == tail) | (ends.head < 0))
    astray = told & ~along & ~against
    if not against.any() or 4 * astray.sum() > told.sum():
        return None
    opposite = -1 if network._opposite is None else network._opposite[links]
    return np.select([against, astray], [opposite, -1], links), astray


def by_connection(network: Network, start: Ints, links: Ints, keep_gaps: bool) -> None:
    """Take each two-way link in the direction that continues its path, in place."""
    assert network._opposite is not None
    topology, follows = network._topology, np.flatnonzero(np.diff(owners(start), prepend=-1) == 0)
    broken = follows[topology.head[links[follows - 1]] != topology.tail[links[follows]]]
    lone = links[start[:-1][np.diff(start) == 1]]
    if n_lone := (network._opposite[lone[lone >= 0]] >= 0).sum():
        warn(
            f"{n_lone:,} trips are a single two-way link, and are taken from its source to its "
            "target. Negate the id for the other direction."
        )
    if not len(broken):
        return
    tail, head = topology.tail.tolist(), topology.head.tolist()
    opposite = network._opposite.tolist()

    def walk(first: int, rest: Iterable[int]) -> list[int]:
        """As much of the path as connects. Its first direction decides all the others."""
        path = [first]
        for link in rest:
            if link >= 0 and tail[link] != head[path[-1]]:
                link = opposite[link]
            if link < 0 or tail[link] != head[path[-1]]:
                break
            path.append(link)
        return path

    n_alone = 0
    for i in np.unique(owners(start)[broken]):
        step, end = start[i], start[i + 1]
        while step < end and (first := int(links[step])) >= 0:
            ways = [k for k in (first, opposite[first]) if k >= 0]
            best = max((walk(k, links[step + 1 : end]) for k in ways), key=len)
            links[step : step + len(best)] = best
            n_alone += len(best) == 1 and len(ways) == 2
            step = step + len(best) if keep_gaps else end
    if keep_gaps and n_alone:
        warn(
            f"{n_alone:,} two-way links join no other link of their trip, and are taken from "
            "source to target. Negate the id for the other direction."
        )
