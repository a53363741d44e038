"""Nested dissection: a separator is eliminated after the parts that it leaves, and so on down.

It is ours because METIS has no wheels for some platforms, traps signals and holds the GIL. On
street networks its factors also take less arithmetic than METIS's.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from glrl_fast.engine.runtime import simd, threads
from glrl_fast.engine.runtime.compiling import inlined, kernel, subroutine
from glrl_fast.engine.runtime.simd import Pointer, Value, at
from glrl_fast.engine.sparse.separators import SCRATCH_PER_VERTEX, SEPARATOR, Subgraph, separate
from glrl_fast.support.arrays import Flags, Ints

LEAF = 96  # pieces of at most this many vertices are ordered by minimum degree
WORDS = 6  # of 64 bits, for a leaf's vertices and as many of their neighbours as fit
THOROUGH_SHARE = 1 / 16  # larger pieces get a better search: most sweeps visit their separators
LONG_EDGES = 200_000  # above this the caller stays free to answer Ctrl-C
_WAITING, _ORDERED = -1, -2
_ELIMINATED = 64 * WORDS + 1  # above any degree


class Graph(NamedTuple):
    """Undirected, without loops or repeated edges."""

    start: Ints  # (n + 1,) into adjacent
    adjacent: Ints


class _OrderingArrays(NamedTuple):
    number: Ints  # (n,) each vertex's number in the current piece, _WAITING or _ORDERED
    members: Ints  # (n,) the inverse of `number`
    piece: Graph
    seeds: Ints  # (2n,) a stack of vertices whose pieces come next
    scratch: Ints
    bits: Ints  # (LEAF·WORDS,)


@simd.operation(types.int64(types.int64))
def _count_bits(builder: Any, word: Value) -> Value:
    return builder.ctpop(word)


@inlined
def _unite(row: Pointer, other: Pointer) -> int:
    """Add the other set of bits to the row, and count the row's."""
    count = 0
    for word in range(WORDS):
        row[word] |= other[word]
        count += _count_bits(row[word])
    return count


@subroutine
def _order_leaf(graph: Graph, work: _OrderingArrays, n: int, order_out: Pointer) -> None:
    """Minimum degree on rows of bits. Neighbours in the separators around the leaf count too."""
    start, adjacent, number = at(graph.start, 0), at(graph.adjacent, 0), at(work.number, 0)
    members, bits = at(work.members, 0), at(work.bits, 0)
    degree, outside, n_columns = at(work.scratch, 0), at(work.scratch, LEAF), n
    for i in range(n):
        row = at(bits, i * WORDS)
        for word in range(WORDS):
            row[word] = 0
        row[i >> 6] = 1 << (i & 63)
        for edge in range(start[members[i]], start[members[i] + 1]):
            other = adjacent[edge]
            if number[other] == _ORDERED and n_columns < 64 * WORDS:
                number[other], outside[n_columns] = n_columns, other
                n_columns += 1
            if number[other] >= 0:
                row[number[other] >> 6] |= 1 << (number[other] & 63)
        degree[i] = _unite(row, row)
    for column in range(n, n_columns):
        number[outside[column]] = _ORDERED

    for step in range(n):
        least = _ELIMINATED * LEAF
        for i in range(n):
            least = min(least, degree[i] * LEAF + i)
        pivot = least % LEAF
        order_out[step], number[members[pivot]] = members[pivot], _ORDERED
        clique, degree[pivot] = at(bits, pivot * WORDS), _ELIMINATED
        clique[pivot >> 6] ^= 1 << (pivot & 63)
        size = _unite(clique, clique)
        for word in range((n + 63) >> 6):
            left = clique[word]
            while left:
                i = 64 * word + _count_bits((left & -left) - 1)
                left &= left - 1
                if i < n:
                    row = at(bits, i * WORDS)
                    row[pivot >> 6] ^= 1 << (pivot & 63)
                    count = _unite(row, clique)
                    degree[i] = 0 if count == size else count  # it adds no fill: take it next


@subroutine
def _gather(graph: Graph, work: _OrderingArrays, seed: int) -> Subgraph:
    """Number and copy all that the seed is joined to, among the vertices not yet ordered."""
    start, adjacent, number = at(graph.start, 0), at(graph.adjacent, 0), at(work.number, 0)
    members, own_start = at(work.members, 0), at(work.piece.start, 0)
    own_adjacent = at(work.piece.adjacent, 0)
    members[0], number[seed], own_start[0] = seed, 0, 0
    i, n, n_edges = 0, 1, 0
    while i < n:
        own_adjacent[n_edges] = i
        n_edges += 1
        for edge in range(start[members[i]], start[members[i] + 1]):
            other = adjacent[edge]
            if number[other] == _WAITING:
                number[other], members[n] = n, other
                n += 1
            if number[other] >= 0:
                own_adjacent[n_edges] = number[other]
                n_edges += 1
        i += 1
        own_start[i] = n_edges
    return Subgraph(n, own_start, own_adjacent)


@kernel
def _dissect(graph: Graph, work: _OrderingArrays, abandon: Flags, order_out: Ints) -> None:
    """Fill the order from its end, depth first.

    The seeds start as all vertices and stay until ordered, so a full stack loses no piece.
    """
    number, members, seeds = at(work.number, 0), at(work.members, 0), at(work.seeds, 0)
    n_seeds = n_waiting = len(order_out)
    while n_waiting and not abandon[0]:
        seed = np.int64(seeds[n_seeds - 1])
        if number[seed] == _ORDERED:
            n_seeds -= 1
            continue
        piece = _gather(graph, work, seed)
        if piece.n <= LEAF:
            n_waiting -= piece.n
            _order_leaf(graph, work, piece.n, at(order_out, n_waiting))
            continue
        is_thorough = piece.n > THOROUGH_SHARE * len(order_out)
        part = separate(piece, is_thorough, at(work.scratch, 0), abandon)
        for i in range(piece.n):
            number[members[i]] = _ORDERED if part[i] == SEPARATOR else _WAITING
            if part[i] == SEPARATOR:
                n_waiting -= 1
                order_out[n_waiting] = members[i]
                for edge in range(piece.start[i], piece.start[i + 1]):
                    if n_seeds < len(work.seeds):
                        seeds[n_seeds] = members[piece.adjacent[edge]]
                        n_seeds += 1


def nested_dissection(graph: Graph) -> Ints:
    """order[i] is the vertex to eliminate i-th. It depends on the graph alone."""
    n, n_edges = len(graph.start) - 1, len(graph.adjacent)
    if n <= 2:  # any order is as good
        return np.arange(n)
    work = _OrderingArrays(
        number=np.full(n, _WAITING, np.int32),
        members=np.empty(n, np.int32),
        piece=Graph(np.empty(n + 1, np.int64), np.empty(n + n_edges, np.int32)),
        seeds=np.tile(np.arange(n, dtype=np.int32), 2),
        scratch=np.zeros(SCRATCH_PER_VERTEX * n + LEAF + 64 * WORDS, np.int32),
        bits=np.empty(LEAF * WORDS, np.int64),
    )
    order = np.empty(n, np.int64)
    threads.run(
        lambda *_: _dissect(graph, work, threads.abandon_flag(), order),
        n_tasks=1,
        threads=1,
        long=n_edges > LONG_EDGES,
    )
    return order
