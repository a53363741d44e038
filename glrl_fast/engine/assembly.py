"""The linear system for z = exp(μG·V): over links, or reduced to nodes.

A system has a `structure`, turns a `Utility` into the entries of N (it solves (I − N) x = b), says
how z is read from x, and carries a gradient on those entries back to the utility.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.design import Utility
from glrl_fast.engine.runtime.compiling import kernel
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.simd import at
from glrl_fast.engine.sparse.symbolic import Structure
from glrl_fast.engine.topology import Topology
from glrl_fast.support.arrays import Flags, Floats, Ints

SMALLEST_DENOMINATOR = 1e-3  # nearer to 0, a street is so nearly free that H loses digits
ROUNDING = 32 * np.finfo(float).eps  # allowance for the relative error of neighbouring y


class Assembly(NamedTuple):
    values: Floats  # the entries of N
    # Over nodes, z = readout[0]·y[head] − readout[1]·y[tail] for each arc. Over links, empty.
    readout: Floats
    cancellation: float  # the error of z, as a share of the term that is subtracted


class SystemTangents(NamedTuple):
    """The derivatives of an `Assembly` along n directions."""

    entries: Floats  # (n, entries)
    readout: Floats  # (n, arcs, 2)
    # From what `gradient` takes and gives, the assembly's half of the Hessian; see `tangents`
    half: Callable[[Floats, Floats, Utility], Floats]


def _outer_sums(left: Floats, right: Floats) -> Floats:
    """left @ right.T, without the threads of BLAS."""
    return np.einsum("ie,je->ij", left, right)


class Edges(NamedTuple):
    """Weights on turns, by the row that they leave or by the row that they enter."""

    start: Ints  # (rows + 1,)
    other: Ints  # (edges,) the row at the other end
    weight: Floats  # (edges,)


@kernel
def _turn_utilities(
    turn_to: Ints, is_uturn: Flags, link: Floats, uturn: float, turn: Floats, out: Floats
) -> None:
    for t in range(len(out)):
        out[t] = at(link, 0)[turn_to[t]] + uturn * is_uturn[t] + (turn[t] if len(turn) else 0.0)


@kernel
def _sum_onto_links(turn_to: Ints, is_uturn: Flags, turn: Floats, link_out: Floats) -> float:
    uturn = 0.0
    for t in range(len(turn)):
        at(link_out, 0)[turn_to[t]] += turn[t]
        uturn += turn[t] * is_uturn[t]
    return uturn


def turn_weights(topology: Topology, utility: Utility, in_logs: bool, out: Floats) -> Floats:
    """M (turns,), or its logarithm."""
    _turn_utilities(topology.turn_to, topology.is_uturn, *utility, out)
    return out if in_logs else np.exp(out, out=out)


def utility_gradient(topology: Topology, by_turn: Floats) -> Utility:
    by_link = np.zeros(topology.n_links)
    by_uturn = _sum_onto_links(topology.turn_to, topology.is_uturn, by_turn, by_link)
    return Utility(by_link, by_uturn, by_turn)


class LinkSystem:
    """(I − M) z = b. It suits every specification."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.structure = Structure(topology.n_links, topology.turn_from, topology.turn_to)
        self.arc_of_link = np.arange(topology.n_links)
        self.row_of_link = self.structure.position
        self.end_rows = [self.row_of_link]  # the rows that z is read from

    def assemble(self, utility: Utility, in_logs: bool, workspace: Workspace) -> Assembly | None:
        out = workspace.buffer("entries", self.topology.n_turns)
        return Assembly(turn_weights(self.topology, utility, in_logs, out), np.empty((0, 2)), 0.0)

    def gradient(
        self, utility: Utility, by_log_entry: Floats, by_readout: Floats, workspace: Workspace
    ) -> Utility:
        return utility_gradient(self.topology, by_log_entry)

    def tangents(
        self, utility: Utility, directions: list[Utility], workspace: Workspace
    ) -> SystemTangents:
        """Of what was last assembled in `workspace`."""
        slopes = np.empty((len(directions), self.topology.n_turns))
        for direction, out in zip(directions, slopes, strict=True):
            turn_weights(self.topology, direction, True, out)
        return SystemTangents(
            slopes * workspace.buffer("entries", self.topology.n_turns),
            np.empty((len(directions), 0, 2)),
            lambda by_log_entry, *_: _outer_sums(slopes * by_log_entry, slopes) / 2,
        )


class _Arcs(NamedTuple):
    of_link: Ints  # (links,)
    tail: Ints  # (arcs,)
    reverse: Ints  # (arcs,) or the number of arcs where there is none


class _ArcWeights(NamedTuple):
    """What assembling over nodes leaves for the gradient."""

    link: Floats  # (links,)
    arc: Floats  # (arcs + 1,) w
    readout: Floats  # (arcs, 2)
    s: float  # 1 − the weight of a U-turn


@kernel
def _assemble_nodes(arcs: _Arcs, weights: _ArcWeights, values_out: Floats) -> float:
    """N = I − H: arcs first, then the diagonal. With w (arcs + 1,) and den = 1 − s²·w·w_reverse,

    N[i, j] = w/den      N[i, i] = −Σ s·w·w_reverse/den      z = (y_j − s·w_reverse·y_i)/den

    Fills in w and the readout, and returns the smallest den.
    """
    (arc_of_link, tail, reverse), (link_weight, weight_out, readout_out, s) = arcs, weights
    n_arcs, smallest = len(tail), 1.0
    for arc in range(n_arcs + 1):
        weight_out[arc] = 0.0
    for entry in range(n_arcs, len(values_out)):
        values_out[entry] = 0.0
    for link in range(len(link_weight)):
        weight_out[arc_of_link[link]] += link_weight[link]
    for arc in range(n_arcs):
        weight, back = weight_out[arc], s * weight_out[reverse[arc]]
        denominator = 1.0 - s * weight * back
        if not denominator > SMALLEST_DENOMINATOR:
            return 0.0
        smallest, inverse = min(smallest, denominator), 1.0 / denominator
        readout_out[arc, 0], readout_out[arc, 1] = inverse, back * inverse
        values_out[arc] = weight * inverse
        values_out[n_arcs + tail[arc]] -= weight * back * inverse
    return smallest


@kernel
def _reverse_nodes(
    arcs: _Arcs, weights: _ArcWeights, by_entry: Floats, by_readout: Floats, by_weight_out: Floats
) -> float:
    """`_assemble_nodes` backwards: adds to ∂LL/∂w (arcs + 1,) and returns ∂LL/∂s."""
    (_, tail, reverse), (_, weight, readout, s) = arcs, weights
    n_arcs, by_s = len(tail), 0.0
    for arc in range(n_arcs):
        ahead, behind, inverse = weight[arc], weight[reverse[arc]], readout[arc, 0]
        by_diagonal = by_entry[n_arcs + tail[arc]]
        by_back = by_readout[arc, 1] - by_diagonal * ahead
        by_inverse = by_readout[arc, 0] + by_entry[arc] * ahead + by_back * s * behind
        by_product = by_inverse * inverse * inverse * s  # of s·w·w_reverse
        by_weight_out[arc] += (
            by_entry[arc] * inverse - by_diagonal * readout[arc, 1] + by_product * s * behind
        )
        by_weight_out[reverse[arc]] += s * (by_back * inverse + by_product * ahead)
        by_s += behind * (by_back * inverse + 2.0 * by_product * ahead)
    return by_s


class NodeSystem:
    """H y = e_d, where y is z for a traveller who may turn back at no cost.

    It suits link attributes and a U-turn term, on a network without banned turns. Parallel links
    share their z, so they form one *arc* whose weight is their sum. A self-loop is its own reverse.
    While every den is positive, H is an M-matrix exactly when I − M is.
    """

    def __init__(self, topology: Topology) -> None:
        n = topology.n_nodes
        keys, self.arc_of_link = np.unique(
            topology.tail.astype(np.int64) * n + topology.head, return_inverse=True
        )
        self.tail, self.head = np.divmod(keys, n)
        reverse_keys = self.head * n + self.tail
        found = np.minimum(np.searchsorted(keys, reverse_keys), len(keys) - 1)
        self.reverse = np.where(keys[found] == reverse_keys, found, len(keys))  # weight 0 if none
        self._arcs = _Arcs(self.arc_of_link, self.tail, self.reverse)
        self.never_entered = np.flatnonzero(topology.closed[topology.tail])
        self.rows = np.concatenate([self.tail, np.arange(n)])
        self.columns = np.concatenate([self.head, np.arange(n)])
        self.structure = Structure(n, self.rows, self.columns)
        self.end_rows = [self.structure.position[end] for end in (self.head, self.tail)]
        self.row_of_link = self.end_rows[0][self.arc_of_link]  # of its head

    def _weights(self, utility: Utility, workspace: Workspace) -> _ArcWeights:
        return _ArcWeights(
            workspace.buffer("link weights", len(self.arc_of_link)),
            workspace.buffer("arc weights", len(self.tail) + 1),
            workspace.table("readout", len(self.tail), 2),
            float(-np.expm1(utility.uturn)),
        )

    def assemble(self, utility: Utility, in_logs: bool, workspace: Workspace) -> Assembly | None:
        """None if turns have utilities of their own, or where the reduction would be inaccurate."""
        if len(utility.turn):
            return None
        weights = self._weights(utility, workspace)
        np.exp(utility.link, out=weights.link)
        weights.link[self.never_entered] = 0.0
        values = workspace.buffer("entries", len(self.rows))
        denominator = _assemble_nodes(self._arcs, weights, values)
        return Assembly(values, weights.readout, ROUNDING / denominator) if denominator else None

    def gradient(
        self, utility: Utility, by_entry: Floats, by_readout: Floats, workspace: Workspace
    ) -> Utility:
        weights = self._weights(utility, workspace)
        by_weight = workspace.buffer("by weight", len(weights.arc))
        by_weight.fill(0.0)
        by_s = _reverse_nodes(self._arcs, weights, by_entry, by_readout, by_weight)
        by_link = np.multiply(by_weight.take(self.arc_of_link), weights.link, out=weights.link)
        return Utility(by_link, -by_s * math.exp(utility.uturn), utility.turn)

    def tangents(
        self, utility: Utility, directions: list[Utility], workspace: Workspace
    ) -> SystemTangents:
        """Of what was last assembled in `workspace`. With back = s·w_reverse and loop = s·w·back,
        the entries and the readout are each 1/(1 − loop) times 1, back, w or −w·back.
        """
        link, arc, readout, s = self._weights(utility, workspace)
        n_arcs, n_nodes = len(self.tail), self.structure.n
        d_link = np.array([direction.link for direction in directions])
        d_uturn = np.array([direction.uturn for direction in directions])[:, None]
        d_arc = np.array(
            [np.bincount(self.arc_of_link, link * row, len(arc)) for row in d_link], float
        )
        w, behind, inverse = arc[:-1], arc[self.reverse], readout[:, 0]
        d_w, d_behind, d_s = (
            d_arc[:, :-1],
            d_arc[:, self.reverse],
            -math.exp(utility.uturn) * d_uturn,
        )
        back, d_back = s * behind, d_s * behind + s * d_behind
        d_both = d_w * back + w * d_back
        d_loop = d_s * (w * back) + s * d_both
        d_inverse = d_loop * inverse**2
        d_diagonal = [
            -np.bincount(self.tail, row, n_nodes)
            for row in d_both * inverse + d_inverse * (w * back)
        ]

        def half(by_entry: Floats, by_readout: Floats, by_utility: Utility) -> Floats:
            by_arc, by_diagonal = by_entry[:n_arcs], by_entry[n_arcs + self.tail]
            by_back, by_w = by_readout[:, 1] - by_diagonal * w, by_arc - by_diagonal * back
            by_inverse = by_readout[:, 0] + by_arc * w + by_back * back
            by_loop = by_inverse * inverse**2
            after_loop = by_inverse * inverse * d_inverse + inverse**2 * (
                by_back * d_back + by_w * d_w
            )
            after_s = by_loop * d_both + (by_loop * s * w + by_back * inverse) * d_behind
            return (
                _outer_sums(d_loop, after_loop)
                + _outer_sums(d_w, (by_loop * s - by_diagonal * inverse) * d_back)
                + _outer_sums(d_link, d_link * by_utility.link) / 2
                + d_s * after_s.sum(axis=1)
                + by_utility.uturn / 2 * d_uturn * d_uturn.T
            )

        return SystemTangents(
            np.hstack([d_w * inverse + w * d_inverse, d_diagonal]),
            np.stack([d_inverse, d_back * inverse + back * d_inverse], axis=-1),
            half,
        )


System = LinkSystem | NodeSystem


def order_destinations(system: System, stop_start: Ints, stop_link: Ints) -> Ints:
    """Neighbours come together, as they do in the order of elimination."""
    first_row = np.minimum.reduceat(system.row_of_link[stop_link], stop_start[:-1])
    return np.argsort(first_row, kind="stable")
