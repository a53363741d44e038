"""Spurs, loops and round trips: counting them, and finding the links that stay without them."""

from typing import NamedTuple

import numpy as np

from glrl_fast.engine.runtime.compiling import kernel
from glrl_fast.engine.topology import GAP, Topology
from glrl_fast.support.arrays import Flags, Ints, expand, owners, starts_of


class Walks(NamedTuple):
    """Path i is link[start[i]:start[i + 1]]. Link k runs from node tail[k] to node head[k]."""

    start: Ints
    link: Ints
    turn: Ints  # by which each was entered: −1 at a first link, GAP after a gap
    tail: Ints
    head: Ints


def count(topology: Topology, walks: Walks) -> dict[str, np.ndarray]:
    """The columns of `Paths.inspect`."""

    def per_path(flags: Flags) -> Ints:
        return np.diff(np.searchsorted(np.flatnonzero(flags), walks.start))

    # The two entries that are appended answer for GAP and −1.
    uturns = per_path(np.append(topology.is_uturn, [False, False])[walks.turn])
    revisits = np.zeros(len(uturns), np.int64)
    _count_revisits(walks, np.full(topology.n_nodes, -1), revisits)
    return {
        "links": np.diff(walks.start),
        "uturns": uturns,
        "revisits": revisits,
        "round_trip": is_round_trip(walks),
        "gaps": per_path(walks.turn == GAP),
        "spurs": per_path(~outside_spurs(topology, walks)) // 2,
    }


def is_round_trip(walks: Walks) -> Flags:
    return walks.tail[walks.link[walks.start[:-1]]] == walks.head[walks.link[walks.start[1:] - 1]]


@kernel
def _count_revisits(walks: Walks, last_visitor: Ints, revisits_out: Ints) -> None:
    for path in range(len(revisits_out)):
        here = -1
        for step in range(walks.start[path], walks.start[path + 1]):
            tail, head = walks.tail[walks.link[step]], walks.head[walks.link[step]]
            if tail != here:
                revisits_out[path] += last_visitor[tail] == path
                last_visitor[tail] = path
            revisits_out[path] += last_visitor[head] == path
            last_visitor[head], here = path, head


def outside_spurs(topology: Topology, walks: Walks) -> Flags:
    """The links that stay when each link that is followed at once by one back is taken out."""
    stays = np.ones(len(walks.link), bool)
    _mark_spurs(walks, np.empty(np.diff(walks.start).max(), np.int64), stays)
    return stays


@kernel
def _mark_spurs(walks: Walks, stack: Ints, stays_out: Flags) -> None:
    depth = 0
    for step in range(len(walks.link)):
        link = walks.link[step]
        if walks.turn[step] < 0:
            depth = 0
        before = walks.link[stack[depth - 1]] if depth else link
        if before != link and walks.tail[before] == walks.head[link]:
            depth -= 1
            stays_out[stack[depth]] = stays_out[step] = False
        else:
            stack[depth], depth = step, depth + 1


def outside_loops(topology: Topology, walks: Walks) -> Flags:
    """The links that stay when all between two visits to a node is taken out, in travel order."""
    stays, longest = np.zeros(len(walks.link), bool), np.diff(walks.start).max()
    visits = np.empty((2 * longest, 2), np.int64)
    stack, visit_of = np.empty(longest, np.int64), np.zeros(topology.n_nodes, np.int64)
    _erase_loops(walks, stack, visits, visit_of, stays)
    return stays


@kernel
def _erase_loops(walks: Walks, stack: Ints, visits: Ints, visit_of: Ints, stays_out: Flags) -> None:
    """A row of `visits` is a node of the path so far, and how many links lead up to it."""
    for path in range(len(walks.start) - 1):
        depth = n_visits = 0
        for step in range(walks.start[path], walks.start[path + 1]):
            for at_head in range(2):
                node = walks.head[walks.link[step]] if at_head else walks.tail[walks.link[step]]
                if at_head:
                    stack[depth], depth = step, depth + 1
                visit = visit_of[node]
                if visit < n_visits and visits[visit, 0] == node:
                    n_visits, depth = visit + 1, visits[visit, 1]
                else:
                    visits[n_visits, 0], visits[n_visits, 1] = node, depth
                    visit_of[node], n_visits = n_visits, n_visits + 1
        for kept in range(depth):
            stays_out[stack[kept]] = True


def shorten(topology: Topology, walks: Walks, stays: Flags, keep_last: bool) -> tuple[Walks, Ints]:
    """(the walks of the links that stay, the path of each detour that had to stay too).

    A detour stays if it gets round a banned turn, or if the path would start or end elsewhere
    without it. A path may be left with no link.
    """
    gone = np.flatnonzero(~stays)
    path = np.searchsorted(walks.start, gone, "right") - 1
    opens = (np.diff(gone, prepend=-2) != 1) | (np.diff(path, prepend=-1) != 0)
    # Detour j is the steps first[j]:end[j].
    first, path = gone[opens], path[opens]
    end = first + np.diff(np.flatnonzero(opens), append=len(gone))
    at_start, at_end = first == walks.start[path], end == walks.start[path + 1]
    following = np.minimum(end, len(stays) - 1)
    before, after = walks.link[first - 1], walks.link[following]
    gaps = np.flatnonzero(walks.turn == GAP)
    has_gap = np.searchsorted(gaps, end, "right") > np.searchsorted(gaps, first)
    joint = topology.find_turns(before, after)
    joint[(joint < 0) & has_gap & (before != after)] = GAP
    moves_start = walks.tail[walks.link[first]] != walks.tail[after]
    moves_end = keep_last | (walks.head[walks.link[end - 1]] != walks.head[before])
    needed = np.select(
        [at_start & at_end, at_start, at_end],
        [~is_round_trip(walks)[path], moves_start, moves_end],
        joint == -1,
    )
    stays, turn = stays.copy(), walks.turn.copy()
    stays[expand(first[needed], (end - first)[needed])] = True
    rejoined = ~needed & ~at_end
    turn[end[rejoined]] = np.where(at_start, -1, joint)[rejoined]
    start = starts_of(np.bincount(owners(walks.start)[stays], minlength=len(walks.start) - 1))
    return walks._replace(start=start, link=walks.link[stays], turn=turn[stays]), path[needed]
