"""The model of unseen links against the fastest that a capable user can write with SciPy."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

import glrl_fast as gl
from bench import timing, workloads
from bench.baseline import Baseline
from bench.studies import row
from bench.workloads import Workload
from glrl_fast.engine.topology import GAP
from glrl_fast.support.arrays import Floats, Ints, expand, owners

TERMS = {"log_duration": "log(duration + 0.01)", "duration": "duration"}
COEFFICIENTS = {"after_seen": -1.5, "after_unseen": -2.0, "log_duration": -1.0, "duration": -1.0}


class GapBlock:
    """The gaps that end on some links, one to a column, and the turns by which they can begin."""

    def __init__(self, topology: Any, before: Ints, after: Ints, weight: Floats) -> None:
        self.ends, column = np.unique(after, return_inverse=True)
        counts = np.diff(topology.turn_start)[before]
        self.turn = expand(topology.turn_start[before], counts)
        self.gap, self.weight = np.repeat(np.arange(len(before)), counts), weight
        cells = column[self.gap] * topology.n_links + topology.turn_to[self.turn]  # Fortran order
        self.cells, self.cell_of_turn = np.unique(cells, return_inverse=True)


class UnseenBaseline(Baseline):
    """One more `splu`, of I − M D. Gaps are grouped by the link on which they end, and these links
    go in blocks of 16 through one solve and one transposed solve, as the destinations do.

    `hiding_design` is (links, terms), without the two constants.
    """

    def __init__(self, paths: gl.Paths, design: Floats, hiding_design: Floats) -> None:
        link, turn, n_links = paths._link_index, paths._turn_index, len(hiding_design)
        first, weight = paths._start[:-1], paths.weights[owners(paths._start)]
        origins = replace(
            paths,
            _start=np.arange(len(paths) + 1),
            _link_index=link[first],
            _turn_index=turn[first],
            _stops=paths._stop_sets(),
        )
        super().__init__(paths.network, origins, design, design[:, :0])
        self.hiding_design = hiding_design
        self.observed = weight[turn >= 0] @ design[turn[turn >= 0]]
        inner = weight.copy()
        inner[first] = inner[paths._start[1:] - 1] = 0.0
        self.seen = np.bincount((turn == GAP) * n_links + link, inner, 2 * n_links).reshape(2, -1)

        gaps = np.flatnonzero(turn == GAP)
        self.ends_gap = np.bincount(link[gaps], weight[gaps], n_links)
        keys = link[gaps].astype(np.int64) * n_links + link[gaps - 1]
        pairs, pair_of_gap = np.unique(keys, return_inverse=True)
        (after, before), times = np.divmod(pairs, n_links), np.bincount(pair_of_gap, weight[gaps])
        cuts = np.unique(after, return_index=True)[1][self.block_size :: self.block_size]
        parts = zip(*(np.split(array, cuts) for array in (before, after, times)), strict=True)
        self._gap_blocks = [GapBlock(self.topology, *part) for part in parts]

    def __call__(self, beta: Floats, hiding: Floats) -> tuple[float, Floats]:
        topology = self.topology
        value, by_beta = self.value_and_gradient(beta)
        logit = hiding[:2, None] + self.hiding_design @ hiding[2:]
        hidden = special.expit(logit)
        value += self.observed @ beta + (self.seen * special.log_expit(-logit)).sum()
        value -= self.ends_gap @ np.log(hidden[1])

        weights = np.exp(self.global_design @ beta) * hidden[:, self._entered]
        going_on = (weights[1], topology.turn_to, topology.turn_start)
        going_on = sparse.csr_matrix(going_on, (topology.n_links, topology.n_links))
        factor = splu((sparse.identity(topology.n_links, format="csr") - going_on).tocsc())
        by_weight = np.zeros_like(weights)
        for block in self._gap_blocks:
            right_side = np.zeros((topology.n_links, len(block.ends)), order="F")
            ends = block.ends, np.arange(len(block.ends))
            right_side[ends] = 1.0
            x = factor.solve(right_side)
            entering, onward = weights[0, block.turn], x.ravel("F")[block.cells][block.cell_of_turn]
            across = np.bincount(block.gap, entering * onward)
            value += block.weight @ np.log(across)
            pull = (block.weight / across)[block.gap]
            np.add.at(by_weight[0], block.turn, pull * onward)
            right_side[ends] = 0.0
            right_side.ravel("F")[block.cells] = np.bincount(block.cell_of_turn, pull * entering)
            self._add_turn_products(factor.solve(right_side, trans="T"), x, by_weight[1])

        by_turn = by_weight * weights
        by_beta += self.observed + by_turn.sum(axis=0) @ self.global_design
        by_log_hidden = np.array([np.bincount(self._entered, r, topology.n_links) for r in by_turn])
        by_log_hidden[1] -= self.ends_gap
        by_logit = by_log_hidden * (1 - hidden) - self.seen * hidden
        by_hiding = by_logit.sum(axis=1), by_logit.sum(axis=0) @ self.hiding_design
        return float(value), np.concatenate([by_beta, *by_hiding])


class UnseenWorkload(Workload):
    def model(self, **settings: Any) -> gl.Model:
        return super().model(unseen=TERMS, **settings)


class UnseenRival(timing.Rival):
    def __init__(self, workload: UnseenWorkload) -> None:
        self.workload, self.model, self.blocks = workload, workload.model()._specification, None
        design = np.column_stack([attribute.on_turns() for attribute in self.model.attributes])
        hiding_design = self.model.auxiliary_columns[2:].T
        self.baseline = UnseenBaseline(workload.paths, design, hiding_design)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        point = self.model.point(theta)
        value, gradient = self.baseline(point.coefficients, point.auxiliary)
        return value, gradient[self.model.free]


def half_hidden(plain: Workload, durations: Any) -> UnseenWorkload:
    """The workload's paths with half of their links left out at random, but never their ends."""
    network, paths = plain.network.assign(duration=durations), plain.paths
    n_steps, ends = len(paths._link_index), np.append(paths._start[:-1], paths._start[1:] - 1)
    inner, seen = np.setdiff1d(np.arange(n_steps), ends), np.ones(n_steps, bool)
    seen[np.random.default_rng(0).permutation(inner)[: n_steps // 2]] = False
    start = np.append(0, seen.cumsum())[paths._start]
    records = gl.Paths._from_indices(network, start, paths._link_index[seen], gaps="keep")
    coefficients = plain.coefficients | COEFFICIENTS
    return UnseenWorkload(
        network, plain.global_utility, {}, coefficients, plain.fixed, observed=records
    )


def borlange(data: Path) -> UnseenWorkload:
    plain = workloads.borlange(data).plain()
    return half_hidden(plain, plain.network.turns.groupby("to_link")["time"].first())


def study(data: Path, threads: int) -> Iterator[dict[str, Any]]:
    workload = borlange(data)
    result = timing.race(workload, threads, UnseenRival(workload))
    name = "Borlänge, half of the links unseen: baseline / engine"
    yield row(name, result["ratio"], 30, gaps=workload.paths._n_gaps, **result)
