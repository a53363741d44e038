"""The fastest log-likelihood and gradient that a capable user can write with SciPy.

There is one `splu(I − M)` per parameter vector. Destinations go in blocks of 16 through one solve
and one transposed solve. All indexing is prepared beforehand. The model has mu = mu_g = 1, and
paths are conditional on their first link.
"""

from collections.abc import Iterable
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from glrl_fast import InputError, Network, Paths
from glrl_fast.support.arrays import Floats, Ints, expand, group_by, owners, take_runs


class Block:
    """Some destinations and their paths. A step is one link of one path."""

    def __init__(self, paths: Paths, members: Ints, column: Ints, stop_sets: tuple[Ints, Ints]):
        stop_start, stop_links = stop_sets
        self.members, self.width = members, len(stop_start) - 1
        self.stops = stop_links, owners(stop_start)
        start, self.link = take_runs(paths._start, paths._link_index, members)
        self.turn = take_runs(paths._start, paths._turn_index, members)[1]
        path = owners(start)
        self.position = np.arange(len(path)) - start[path]
        self.column, self.weight = column[path], paths.weights[members][path]


class Telescoped:
    """The log-likelihood of plain RL: each path's utility, less log z at its first link.

    It reads z at the flat indices `cells`: link × link_stride + offset[step].
    """

    def __init__(self, block: Block, design: Floats, link_stride: int, offset: Ints) -> None:
        first = block.position == 0
        cells = block.link[first].astype(np.int64) * link_stride + offset[first]
        self.cells, cell_of_path = np.unique(cells, return_inverse=True)
        self.weight = np.bincount(cell_of_path, block.weight[first])
        self.observed = block.weight[~first] @ design[block.turn[~first]]

    def evaluate(self, beta: Floats, z: Floats) -> tuple[float, Floats, Floats]:
        """The value, its gradient at fixed z, and its derivative in z, given z at `cells`."""
        return self.observed @ beta - self.weight @ np.log(z), self.observed, -self.weight / z


class Stepwise:
    """The log-likelihood as one logit for each distinct visit. It is used like Telescoped."""

    def __init__(
        self, block: Block, designs: list[Floats], link_stride: int, offset: Ints, topology: Any
    ) -> None:
        keys = block.link.astype(np.int64) * link_stride + offset
        _, step, visit_of_step = np.unique(keys, return_index=True, return_inverse=True)
        link = block.link[step]
        self.weight = np.bincount(visit_of_step, block.weight)
        self.may_stop = np.isin(
            link.astype(np.int64) * block.width + block.column[step],
            block.stops[0].astype(np.int64) * block.width + block.stops[1],
        )

        first_turn = topology.turn_start[link]
        counts = topology.turn_start[link + 1] - first_turn
        turn, self.visit = expand(first_turn, counts), np.repeat(np.arange(len(link)), counts)
        self.design = np.hstack([design[turn] for design in designs])
        cells = topology.turn_to[turn].astype(np.int64) * link_stride + offset[step][self.visit]
        self.cells, self.cell_of_option = np.unique(cells, return_inverse=True)

        moves = np.flatnonzero(block.position > 0)
        option = (counts.cumsum() - counts - first_turn)[visit_of_step[moves - 1]]
        self.times_chosen = np.bincount(option + block.turn[moves], block.weight[moves], len(turn))
        self.chosen = np.flatnonzero(self.times_chosen)

    def evaluate(self, beta: Floats, z: Floats) -> tuple[float, Floats, Floats]:
        odds = np.exp(self.design @ beta) * z[self.cell_of_option]
        total = self.may_stop + np.bincount(self.visit, odds, len(self.weight))
        value = self.times_chosen[self.chosen] @ np.log(odds[self.chosen])
        surprise = self.times_chosen - odds * (self.weight / total)[self.visit]
        by_log_z = np.bincount(self.cell_of_option, surprise, len(z))
        by_z = by_log_z / np.where(z > 0, z, 1.0)
        return float(value - self.weight @ np.log(total)), surprise @ self.design, by_z


class BlockedLikelihood:
    """What the baselines share. The designs have a row per turn and a column per coefficient.

    After a call, `seconds_once` is the time that does not depend on the number of blocks
    (assembly and factorisation), and `seconds_in_blocks` is the rest.
    """

    block_size: int | None = None  # all destinations at once

    def __init__(
        self, network: Network, paths: Paths, global_design: Floats, local_design: Floats
    ) -> None:
        if paths.origin != "link":
            raise InputError('The baselines need paths with origin="link".')
        self.topology = network._topology
        self.global_design, self.local_design = global_design, local_design
        # NumPy would convert narrower indices on every use.
        self._left = self.topology.turn_from.astype(np.intp)
        self._entered = self.topology.turn_to.astype(np.intp)

        set_of_path, set_start, set_links = paths._stop_sets()
        sets = np.arange(len(set_start) - 1)
        size = self.block_size or len(sets)
        self.n_blocks = -(-len(sets) // size)
        start, members = group_by(set_of_path // size, self.n_blocks)
        self._blocks = []
        for i, own in enumerate(np.split(members, start[1:-1])):
            stop_sets = take_runs(set_start, set_links, sets[i * size : (i + 1) * size])
            self._blocks.append(Block(paths, own, set_of_path[own] % size, stop_sets))
        self._terms = [self._prepare(block) for block in self._blocks]
        self.seconds_once = self.seconds_in_blocks = 0.0

    def paths_in(self, blocks: Iterable[int]) -> Ints:
        """The positions of the paths that these blocks hold, in order."""
        return np.sort(np.concatenate([self._blocks[i].members for i in blocks]))

    def value_and_gradient(
        self, beta_global: Any, beta_local: Any = (), blocks: Iterable[int] | None = None
    ) -> tuple[float, Floats]:
        """Of the paths in `blocks` (by default all), with the global coefficients first."""
        started = perf_counter()
        topology, beta = self.topology, np.concatenate([beta_global, beta_local])
        weights = np.exp(self.global_design @ beta_global)
        shape = (topology.n_links, topology.n_links)
        system = self._system(
            sparse.csr_matrix((weights, topology.turn_to, topology.turn_start), shape)
        )
        value, gradient, by_weight = 0.0, np.zeros(len(beta)), np.zeros(topology.n_turns)

        blocks_started = perf_counter()
        for i in range(self.n_blocks) if blocks is None else blocks:
            part, direct = self._solve(system, self._blocks[i], self._terms[i], beta, by_weight)
            value += part
            gradient += direct
        self.seconds_in_blocks = perf_counter() - blocks_started

        gradient[: len(beta_global)] += (by_weight * weights) @ self.global_design
        self.seconds_once = perf_counter() - started - self.seconds_in_blocks
        return float(value), gradient

    def _prepare(self, block: Block) -> Telescoped | Stepwise:
        raise NotImplementedError

    def _system(self, weights: Any) -> Any:
        """Whatever all blocks need of M."""
        return weights

    def _solve(
        self, system: Any, block: Block, terms: Any, beta: Floats, by_weight: Floats
    ) -> tuple[float, Floats]:
        """A block's value and gradient at fixed z. It adds ∂value/∂M through z to `by_weight`."""
        raise NotImplementedError

    def _stepwise(self, block: Block, link_stride: int, offset: Ints) -> Stepwise:
        designs = [self.global_design, self.local_design]
        return Stepwise(block, designs, link_stride, offset, self.topology)

    def _add_turn_products(self, adjoint: Floats, z: Floats, out: Floats) -> None:
        """out[k → a] += Σ_d adjoint[k, d]·z[a, d], in pieces that stay in the cache."""
        adjoint, z = np.ascontiguousarray(adjoint), np.ascontiguousarray(z)
        size = max(1, 2**15 // z.shape[1])
        for first in range(0, len(out), size):
            turns = slice(first, first + size)
            rows = adjoint.take(self._left[turns], axis=0), z.take(self._entered[turns], axis=0)
            out[turns] += np.einsum("td,td->t", *rows)


class Baseline(BlockedLikelihood):
    """Plain RL, or the global-local model if `local_design` has columns."""

    block_size = 16

    def _prepare(self, block: Block) -> Telescoped | Stepwise:
        offset = block.column.astype(np.int64) * self.topology.n_links  # Fortran order
        if self.local_design.shape[1]:
            return self._stepwise(block, 1, offset)
        return Telescoped(block, self.global_design, 1, offset)

    def _system(self, weights: Any) -> Any:
        return splu((sparse.identity(weights.shape[0], format="csr") - weights).tocsc())

    def _solve(
        self, system: Any, block: Block, terms: Any, beta: Floats, by_weight: Floats
    ) -> tuple[float, Floats]:
        right_side = np.zeros((self.topology.n_links, block.width), order="F")
        right_side[block.stops] = 1.0
        z = system.solve(right_side)
        value, gradient, by_z = terms.evaluate(beta, z.ravel("F")[terms.cells])
        right_side[block.stops] = 0.0
        right_side.ravel("F")[terms.cells] = by_z
        self._add_turn_products(system.solve(right_side, trans="T"), z, by_weight)
        return value, gradient
