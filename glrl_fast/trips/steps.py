"""From users' sequences of link or node ids to sequences of our link indices."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glrl_fast.errors import first_few, warn
from glrl_fast.network.network import Network
from glrl_fast.support.arrays import Flags, Ints, owners, starts_of
from glrl_fast.support.ids import negated
from glrl_fast.support.limits import check_limit

GAP = -2  # stands for the turn into a link that follows a gap


@dataclass(frozen=True)
class Steps:
    """Unchecked paths: links[start[i]:start[i + 1]], with −1 where no link was found."""

    start: Ints
    links: Ints
    # The (reason, detail) for a position that holds −1.
    explain: Callable[[int], tuple[str, str]]
    # A likely cause of faults in the data as a whole, or "".
    hint: Callable[[], str] = str
    keep_gaps: bool = False


def steps_from_links(network: Network, start: Ints, ids: pd.Index, keep_gaps: bool) -> Steps:
    check_limit("links in all paths", len(ids), "The set of paths", "Use a sample of the trips.")
    links, topology = network._link_indices(ids), network._topology
    wrong_way = np.zeros(len(ids), bool)
    unsigned = False
    if network._opposite is not None:
        codes, distinct = pd.factorize(ids)
        negative = [str(value).lstrip().startswith("-") for value in distinct.tolist()]
        unsigned = not any(negative)
        other = np.append(network._link_indices(negated(distinct)), -1)[codes]
        wrong_way = (links < 0) & (other >= 0)
        if unsigned:
            links = np.where(wrong_way, other, links)
    is_loop = topology.tail[links] == topology.head[links]
    kept_start, kept = _collapse(start, links, is_loop, "link")
    links = links[kept]
    if unsigned:
        _orient(network, kept_start, links, keep_gaps)

    def explain(step: int) -> tuple[str, str]:
        given = ids[kept[step]]
        if wrong_way[kept[step]]:
            return "one-way", f"link {given} exists only in the other direction"
        return "unknown link", _not_found("link", given)

    def hint() -> str:
        nodes, follows = network._node_indices(ids), _follows(start)
        _, count = network._links_between(nodes[follows - 1], nodes[follows])
        if len(follows) and (count > 0).mean() > 0.8:
            return "The ids look like node ids. If they are, pass node=True."
        if len(links) and (links < 0).mean() > 0.5:
            known = first_few(network.link_ids, topology.n_links, 3)
            return f"The network's link ids are {known}: check which column it took them from."
        return ""

    return Steps(kept_start, links, explain, hint, keep_gaps)


def steps_from_nodes(network: Network, start: Ints, ids: pd.Index, keep_gaps: bool) -> Steps:
    check_limit("links in all paths", len(ids), "The set of paths", "Use a sample of the trips.")
    nodes, topology = network._node_indices(ids), network._topology
    has_loop = np.isin(nodes, topology.tail[topology.tail == topology.head])
    start, kept = _collapse(start, nodes, has_loop, "node")
    follows = _follows(start)
    before, after = kept[follows - 1], kept[follows]
    links, count = network._links_between(nodes[before], nodes[after])
    path = owners(start)[follows]
    if keep_gaps:
        seen = (count > 0) | (nodes[before] < 0) | (nodes[after] < 0)
        before, after, links, count, path = (a[seen] for a in (before, after, links, count, path))
        if len(lone := np.setdiff1d(kept, np.append(before, after))):
            n_ends = np.isin(lone, kept[np.append(start[:-1], start[1:] - 1) % len(kept)]).sum()
            warn(
                f"Skipped {len(lone):,} nodes that no link joins to the node before or after, "
                f"such as {ids[lone[0]]}. {n_ends:,} of them were a trip's first or last."
            )
    _, count_back = network._links_between(nodes[after], nodes[before])

    def explain(step: int) -> tuple[str, str]:
        for position in (before[step], after[step]):
            if nodes[position] < 0:
                return "unknown node", _not_found("node", ids[position])
        between = f"from node {ids[before[step]]} to node {ids[after[step]]}"
        if count[step]:
            return "parallel links", f"{count[step]} links run {between}"
        return "one-way" if count_back[step] else "gap", f"no link runs {between}"

    n_links = np.bincount(path, minlength=len(start) - 1)
    return Steps(starts_of(n_links), np.where(count == 1, links, -1), explain, str, keep_gaps)


def _not_found(kind: str, given: object) -> str:
    blank = pd.isna(given) or given == ""
    return f"a {kind} id is blank" if blank else f"there is no {kind} {str(given)[:60]}"


def _follows(start: Ints) -> Ints:
    """The positions that are not the first of a path."""
    return np.flatnonzero(np.diff(owners(start), prepend=-1) == 0)


def _collapse(start: Ints, items: Ints, may_repeat: Flags, kind: str) -> tuple[Ints, Ints]:
    """(start, positions kept), without the repeats that map matchers write for each GPS point."""
    path = owners(start)
    repeat = (np.diff(path, prepend=-1) == 0) & (np.diff(items, prepend=-1) == 0)
    repeat &= (items >= 0) & ~may_repeat
    if repeat.any():
        warn(
            f"Collapsed {repeat.sum():,} consecutive repeats of a {kind}, in "
            f"{len(np.unique(path[repeat])):,} of {len(start) - 1:,} trips."
        )
    return starts_of(np.bincount(path[~repeat], minlength=len(start) - 1)), np.flatnonzero(~repeat)


def _orient(network: Network, start: Ints, links: Ints, keep_gaps: bool) -> None:
    """Take each two-way link in the direction that continues its path, in place."""
    assert network._opposite is not None
    topology, follows = network._topology, _follows(start)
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
