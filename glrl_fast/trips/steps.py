"""From users' sequences of link or node ids to sequences of our link indices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glrl_fast.errors import InputError, first_few, warn
from glrl_fast.network.network import Network
from glrl_fast.support import arguments, columns
from glrl_fast.support.arrays import Flags, Floats, Ints, owners, starts_of
from glrl_fast.support.ids import as_index, negated, spelling
from glrl_fast.support.limits import check_limit
from glrl_fast.trips import directions

_LENGTHS = ("length", "len lengthm lengthkm distance dist", "shapelength shapeleng")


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


@dataclass(frozen=True)
class Rules:
    """The user's keywords for what would otherwise be faults."""

    gaps: str = "error"
    unknown_nodes: str = "error"
    parallel: str = "error"
    from_rows: bool = False  # each id had a row of its own, which may stand for a GPS point

    def __post_init__(self) -> None:
        arguments.one_of(self.gaps, "gaps", ("error", "keep"))
        arguments.one_of(self.unknown_nodes, "unknown_nodes", ("error", "skip"))
        arguments.one_of(self.parallel, "parallel", ("error", "shortest"))

    @property
    def keep_gaps(self) -> bool:
        return self.gaps == "keep"


def check_size(n_ids: int) -> None:
    check_limit("links in all paths", n_ids, "The set of paths", "Use a sample of the trips.")


def steps_from_links(
    network: Network, start: Ints, ids: pd.Index, rules: Rules, ends: directions.Ends | None = None
) -> Steps:
    """`ends` are nodes beside each id, which may say in which direction the link was taken."""
    links, topology = network._link_indices(ids), network._topology
    if (links < 0).all() and (pairs := node_pairs(network, ids)) is not None:
        return _steps_from_pairs(network, start, ids, pairs, rules)
    wrong_way, astray = np.zeros((2, len(ids)), bool)
    unsigned = False
    if network._opposite is not None:
        codes, distinct = pd.factorize(ids)
        negative = [str(value).lstrip().startswith("-") for value in distinct.tolist()]
        unsigned = not any(negative)
        other = np.append(network._link_indices(negated(distinct)), -1)[codes]
        wrong_way = (links < 0) & (other >= 0)
        if unsigned:
            links = np.where(wrong_way, other, links)
    is_signed = network._opposite is not None and not unsigned
    if ends and not is_signed and (turned := directions.by_ends(network, links, ends)):
        wrong_way = (links >= 0) & (turned[0] < 0)
        (links, astray), unsigned = turned, False
    is_loop = topology.tail[links] == topology.head[links]
    kept_start, kept = collapse(start, links, is_loop, "link", rules)
    links = links[kept]
    if unsigned:
        directions.by_connection(network, kept_start, links, rules.keep_gaps)

    def explain(step: int) -> tuple[str, str]:
        given = ids[kept[step]]
        if astray[kept[step]]:
            return "unknown link", f"link {given} does not join the nodes in its row"
        if wrong_way[kept[step]]:
            return "one-way", f"link {given} exists only in the other direction"
        return "unknown link", not_found("link", given)

    def hint() -> str:
        nodes, follows = network._node_indices(ids), _follows(start)
        _, count = network._links_between(nodes[follows - 1], nodes[follows])
        if len(follows) and (count > 0).mean() > 0.8:
            return "The ids look like node ids. If they are, pass node=True."
        if len(links) and (links < 0).mean() > 0.5:
            known = first_few(network.link_ids, topology.n_links, 3)
            return f"The network's link ids are {known}: check which column it took them from."
        return ""

    return Steps(kept_start, links, explain, hint, rules.keep_gaps)


def node_pairs(network: Network, ids: pd.Index) -> tuple[Ints, Ints] | None:
    """The first two parts of ids such as (u, v), as nodes. None if no id names two nodes."""
    if ids.dtype.kind != "O":
        return None
    codes, distinct = pd.factorize(ids.to_numpy(object))
    texts = (spelling(value) for value in distinct.tolist())
    parts = [text[1:-1].split(", ") if text.startswith("(") else [] for text in texts]
    pairs = [part if len(part) > 1 else ["", ""] for part in [*parts, []]]
    tail, head = (network._node_indices([pair[i] for pair in pairs])[codes] for i in (0, 1))
    return (tail, head) if ((tail >= 0) & (head >= 0)).any() else None


def _steps_from_pairs(
    network: Network, start: Ints, ids: pd.Index, pairs: tuple[Ints, Ints], rules: Rules
) -> Steps:
    tail, head = pairs
    keys = np.where((tail < 0) | (head < 0), -1, tail * np.int64(len(network.nodes)) + head)
    start, kept = collapse(start, keys, tail == head, "link", rules)
    links, explain_pair = _links_between(network, tail[kept], head[kept], rules)

    def explain(step: int) -> tuple[str, str]:
        reason, detail = explain_pair(step) if keys[kept[step]] >= 0 else ("gap", "")
        if reason == "gap":
            return "unknown link", not_found("link", ids[kept[step]])
        return reason, detail

    return Steps(start, links, explain, str, rules.keep_gaps)


def steps_from_nodes(network: Network, start: Ints, ids: pd.Index, rules: Rules) -> Steps:
    nodes, topology = network._node_indices(ids), network._topology
    if (nodes < 0).all() and node_pairs(network, ids) is not None:
        start, ids = _join_legs(start, ids)
        nodes = network._node_indices(ids)
    if rules.unknown_nodes == "skip" and (unknown := nodes < 0).any():
        warn(
            f"Skipped {unknown.sum():,} of {len(nodes):,} nodes, which the network does not have, "
            f"such as {ids[unknown.argmax()]}."
        )
        start, ids, nodes = start_of_kept(start, ~unknown), ids[~unknown], nodes[~unknown]
    has_loop = np.isin(nodes, topology.tail[topology.tail == topology.head])
    start, kept = collapse(start, nodes, has_loop, "node", rules)
    follows = _follows(start)
    before, after, path = kept[follows - 1], kept[follows], owners(start)[follows]
    if rules.keep_gaps:
        seen = network._links_between(nodes[before], nodes[after])[1] > 0
        seen |= (nodes[before] < 0) | (nodes[after] < 0)
        before, after, path = before[seen], after[seen], path[seen]
        if len(lone := np.setdiff1d(kept, np.append(before, after))):
            n_ends = np.isin(lone, kept[np.append(start[:-1], start[1:] - 1) % len(kept)]).sum()
            warn(
                f"Skipped {len(lone):,} nodes that no link joins to the node before or after, "
                f"such as {ids[lone[0]]}. {n_ends:,} of them were a trip's first or last."
            )
    links, explain_pair = _links_between(network, nodes[before], nodes[after], rules)

    def explain(step: int) -> tuple[str, str]:
        for position in (before[step], after[step]):
            if nodes[position] < 0:
                return "unknown node", not_found("node", ids[position])
        return explain_pair(step)

    n_links = np.bincount(path, minlength=len(start) - 1)
    return Steps(starts_of(n_links), links, explain, str, rules.keep_gaps)


def _join_legs(start: Ints, legs: pd.Index) -> tuple[Ints, pd.Index]:
    """Nodes from lists of nodes, each of which may begin with the last one or two before it."""
    paths: list[list[str]] = [[] for _ in range(len(start) - 1)]
    for path, leg in zip(owners(start).tolist(), legs.tolist(), strict=True):
        nodes, so_far = spelling(leg).strip("()").split(", "), paths[path]
        shared = next((n for n in (2, 1) if so_far[-n:] == nodes[:n]), 0)
        so_far += nodes[shared:]
    counts = np.array([len(nodes) for nodes in paths], np.int64)
    return starts_of(counts), as_index(node for nodes in paths for node in nodes)


def _links_between(
    network: Network, tail: Ints, head: Ints, rules: Rules
) -> tuple[Ints, Callable[[int], tuple[str, str]]]:
    """The link for each pair of nodes or −1, and a function that says why there is none."""
    links, count = network._links_between(tail, head)
    _, count_back = network._links_between(head, tail)
    if rules.parallel == "shortest" and (count > 1).any():
        links = np.where(count > 0, _shortest_parallel(network)[links], -1)
    else:
        links = np.where(count == 1, links, -1)

    def explain(step: int) -> tuple[str, str]:
        first, second = network.node_ids[[tail[step], head[step]]]
        between = f"from node {first} to node {second}"
        if count[step]:
            return "parallel links", f"{count[step]} links run {between}"
        return "one-way" if count_back[step] else "gap", f"no link runs {between}"

    return links, explain


def _shortest_parallel(network: Network) -> Ints:
    """For each link, the shortest of those that have its ends."""
    topology = network._topology
    first, _ = network._links_between(topology.tail, topology.head)
    by_length = np.argsort(link_lengths(network), kind="stable")
    _, place, group = np.unique(first[by_length], return_index=True, return_inverse=True)
    return by_length[place][group][np.argsort(by_length)]


def link_lengths(network: Network) -> Floats:
    if (name := columns.find_column(network.links, _LENGTHS)) is None:
        raise InputError(
            "To take the shortest of parallel links, the network needs a column 'length'. Add one."
        )
    return columns.as_numbers(network.links[name], f"Column {name!r}")


def not_found(kind: str, given: object) -> str:
    blank = pd.isna(given) or given == ""
    return f"a {kind} id is blank" if blank else f"there is no {kind} {str(given)[:60]}"


def _follows(start: Ints) -> Ints:
    """The positions that are not the first of a path."""
    return np.flatnonzero(np.diff(owners(start), prepend=-1) == 0)


def start_of_kept(start: Ints, kept: Flags) -> Ints:
    """The offsets of a ragged array once only these items are left."""
    return starts_of(kept)[start]


def collapse(
    start: Ints, items: Ints, is_loop: Flags, kind: str, rules: Rules
) -> tuple[Ints, Ints]:
    """(start, positions kept), without the repeats that map matchers write for each GPS point."""
    path = owners(start)
    again = (np.diff(path, prepend=-1) == 0) & (np.diff(items, prepend=-1) == 0) & (items >= 0)
    repeat, laps = again & ~is_loop, again & is_loop
    if repeat.any():
        repeat, note = again if rules.from_rows else repeat, ""
        if laps.any() and rules.from_rows:
            note = f" {laps.sum():,} of them are on self-loops, and count as points, not as laps."
        elif laps.any():
            note = (
                f" {laps.sum():,} repeats on self-loops were kept, and count as further laps. "
                "If they are GPS points, remove them with paths.clean(loops=True)."
            )
        warn(
            f"Collapsed {repeat.sum():,} consecutive repeats of a {kind}, in "
            f"{len(np.unique(path[repeat])):,} of {len(start) - 1:,} trips.{note}"
        )
    return start_of_kept(start, ~repeat), np.flatnonzero(~repeat)
