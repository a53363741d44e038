"""The order of elimination, and the tree of dense fronts that it gives."""

import numpy as np
from scipy import sparse

from glrl_fast.engine.runtime.compiling import allocating_kernel
from glrl_fast.engine.sparse.dissection import Graph, nested_dissection
from glrl_fast.support.arrays import Ints

# A front joins its parent if that stores at most this many more zeros (a count, plus a share of
# the joint front): each front has a fixed cost that a few zeros in vector registers do not.
FREE_ZEROS, FREE_SHARE = 32, 0.1


def successors(n: int, rows: Ints, columns: Ints, and_back: bool = False) -> Graph:
    """The pattern of N without its diagonal."""
    apart = rows != columns
    pattern = sparse.csr_array((np.ones(apart.sum(), bool), (rows[apart], columns[apart])), (n, n))
    pattern = pattern + pattern.T if and_back else pattern
    return Graph(pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32))


def neighbours(n: int, rows: Ints, columns: Ints) -> Graph:
    """The pattern of N + Nᵀ without its diagonal."""
    return successors(n, rows, columns, and_back=True)


def invert(order: Ints) -> Ints:
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position


@allocating_kernel
def elimination_tree(graph: Graph, order: Ints, position: Ints) -> Ints:
    """parent (n,) by position: the first later unknown that each is joined to, or −1."""
    (start, adjacent), n = graph, len(order)
    parent, shortcut = np.full(n, -1), np.full(n, -1)
    for i in range(n):
        for edge in range(start[order[i]], start[order[i] + 1]):
            j = position[adjacent[edge]]
            while 0 <= j < i:
                following, shortcut[j] = shortcut[j], i
                if following < 0:
                    parent[j] = i
                j = following
    return parent


@allocating_kernel
def postorder(parent: Ints) -> tuple[Ints, Ints]:
    """(rank, size) of each subtree's root, where parent[i] > i: it spans rank − size + 1 … rank."""
    n = len(parent)
    size, rank, free_end = np.full(n, 1), np.full(n, 0), np.full(n + 1, n)
    for i in range(n):
        if parent[i] >= 0:
            size[parent[i]] += size[i]
    for i in range(n - 1, -1, -1):  # roots share the last entry of free_end
        rank[i] = free_end[i] = free_end[parent[i]] - 1
        free_end[parent[i]] -= size[i]
    return rank, size


@allocating_kernel
def count_boundaries(
    graph: Graph, order: Ints, position: Ints, parent: Ints, by_rank: Ints
) -> Ints:
    """Entries (n,) below the diagonal in each column of the factor, in near-linear time.

    Row i covers the tree paths from its neighbours up to i. Visiting the neighbours in postorder,
    add one at each, and take one off where its path meets the last one's (Gilbert, Ng and Peyton).
    """
    (start, adjacent), n = graph, len(order)
    count, last_seen, merged_into = np.full(n, 0), np.full(n, -1), np.full(n, -1)
    for j in by_rank:
        for edge in range(start[order[j]], start[order[j] + 1]):
            i = position[adjacent[edge]]
            if i < j:
                continue
            walker = meeting = i if last_seen[i] < 0 else last_seen[i]
            while merged_into[meeting] >= 0:
                meeting = merged_into[meeting]
            while walker != meeting:
                following = merged_into[walker]
                merged_into[walker] = meeting
                walker = following
            count[j] += 1
            count[meeting] -= 1
            last_seen[i] = j
        merged_into[j] = parent[j]
    for j in range(n):
        if parent[j] >= 0:
            count[parent[j]] += count[j]
    return count


@allocating_kernel
def merge_fronts(parent: Ints, boundary: Ints) -> Ints:
    """For each unknown (n,), the last pivot of the front that it joins."""
    n = len(parent)
    pivots, zeros, last_pivot = np.full(n, 1), np.full(n, 0), np.full(n, -1)
    for child in range(n):
        up = parent[child]
        if up < 0:
            continue
        joint = pivots[child] + pivots[up]
        added = pivots[child] * (pivots[up] + boundary[up] - boundary[child])
        all_zeros = added + zeros[child] + zeros[up]
        if added == 0 or all_zeros <= FREE_ZEROS + FREE_SHARE * joint * (joint / 2 + boundary[up]):
            pivots[up], zeros[up], last_pivot[child] = joint, all_zeros, up
    for i in range(n - 1, -1, -1):
        last_pivot[i] = i if last_pivot[i] < 0 else last_pivot[last_pivot[i]]
    return last_pivot


def find_fronts(graph: Graph) -> tuple[Ints, Ints, Ints, Ints]:
    """(order, pivots, boundary, parent): the last three by front, with children before parents.

    A front eliminates its `pivots` unknowns, consecutive in `order`, as one dense block that is
    joined to `boundary` later unknowns.
    """
    order = nested_dissection(graph)
    position = invert(order)
    parent = elimination_tree(graph, order, position)
    by_rank = invert(postorder(parent)[0])
    boundary = count_boundaries(graph, order, position, parent, by_rank)
    last_pivot = merge_fronts(parent, boundary)

    is_last = last_pivot == np.arange(len(order))
    front_of = (np.cumsum(is_last) - 1)[last_pivot]
    front_parent = np.where(parent[is_last] < 0, -1, front_of[parent[is_last]])
    rank = postorder(front_parent)[0]
    by_rank = invert(rank)
    return (
        order[np.argsort(rank[front_of], kind="stable")],
        np.bincount(rank[front_of]),
        boundary[is_last][by_rank],
        np.where(front_parent < 0, -1, rank[front_parent])[by_rank],
    )
