"""Triangular sweeps for LANES destinations at once, over only the panels that matter.

Solving (I − N) x = b goes *up* through the ancestors of b's nonzeros, t = G y₁ and y₂ += N₂₁ t,
then *down* through the ancestors of the wanted entries, x₁ = t + G N₁₂ x₂. The transposed system,
with u and λ for t and x, swaps the two lists and the two sides of the factor.
"""

from typing import NamedTuple

import numpy as np

from glrl_fast.engine.runtime.compiling import inlined, kernel, subroutine
from glrl_fast.engine.runtime.simd import (
    FLUSH_TO_ZERO,
    HALF,
    LANES,
    at,
    load,
    load_half,
    splat,
    store,
    store_half,
    swap_underflow_mode,
)
from glrl_fast.engine.sparse.dense import (
    Rows,
    Strided,
    fetch_ahead,
    multiply_add,
    nothing,
)
from glrl_fast.engine.sparse.factorization import Factor
from glrl_fast.engine.sparse.symbolic import LOWER, Panels, Structure
from glrl_fast.support.arrays import Floats, Ints, starts_of


class Schedule(NamedTuple):
    """For each block, panels in the order of elimination."""

    block_start: Ints  # (blocks + 1,) into visits
    visits: Ints  # (visits, 3): the panel, and the range of lanes that need it


class _Seeds(NamedTuple):
    block_start: Ints  # (blocks + 1,) into the others
    panel: Ints
    lane: Ints


@kernel
def _climb(parent: Ints, seeds: _Seeds, visit_of: Ints, counts_out: Ints, visits_out: Ints) -> bool:
    """List each block's seeds and their ancestors. False if visits_out is too short."""
    count = 0
    for block in range(len(counts_out)):
        first = count
        for seed in range(seeds.block_start[block], seeds.block_start[block + 1]):
            panel, lane = seeds.panel[seed], seeds.lane[seed]
            while panel >= 0:
                visit = visit_of[panel]
                if visit < first:
                    if count == len(visits_out):
                        return False
                    visit = visit_of[panel] = count
                    visits_out[visit, 0] = panel
                    visits_out[visit, 1], visits_out[visit, 2] = LANES, 0
                    count += 1
                elif visits_out[visit, 1] <= lane < visits_out[visit, 2]:
                    break
                visits_out[visit, 1] = min(visits_out[visit, 1], lane)
                visits_out[visit, 2] = max(visits_out[visit, 2], lane + 1)
                panel = parent[panel]
        counts_out[block] = count - first
    return True


def schedule(structure: Structure, block_start: Ints, row: Ints, lane: Ints) -> Schedule:
    """The panels that join these rows to the root."""
    parent, counts = structure.panels.parent, np.empty(len(block_start) - 1, np.int64)
    seeds = _Seeds(block_start, structure.panel_of[row], lane)
    visits = np.empty((512 * len(counts), 3), np.int32)
    while not _climb(parent, seeds, np.full(len(parent), -1), counts, visits):
        visits = np.empty((4 * len(visits), 3), np.int32)
    block = np.repeat(np.arange(len(counts)), counts)
    return Schedule(
        starts_of(counts), visits[np.argsort(block * len(parent) + visits[: len(block), 0])]
    )


@inlined
def _lanes(visits: Ints, visit: int) -> tuple[int, int]:
    """(first, count). Low in the tree few lanes are in use, and half of each vector will do."""
    first = 0 if visits[visit, 1] < HALF else HALF
    return first, (HALF if visits[visit, 2] <= HALF else LANES) - first


@inlined
def _first_pivot(panels: Panels, panel: int) -> int:
    return np.int64(panels.rows[panels.row_start[panel, LOWER]])  # type: ignore[return-value]


@inlined
def _side_start(panels: Panels, panel: int, side: int) -> int:
    return panels.data_start[panel] + side * panels.size[panel, LOWER] * panels.pivots[panel]


@subroutine
def clear(panels: Panels, visits: Ints, x: Floats, in_logs: bool) -> None:
    for visit in range(len(visits)):
        panel, (lane, n_lanes) = visits[visit, 0], _lanes(visits, visit)
        pivots = at(x, _first_pivot(panels, panel) * LANES + lane)
        for i in range(0, panels.pivots[panel] * LANES, LANES):
            if n_lanes == LANES:
                store(pivots, i, splat(nothing(in_logs)))
            else:
                store_half(pivots, i, splat(nothing(in_logs)))


@subroutine
def sweep_up(
    panels: Panels, visits: Ints, factor: Factor, side: int, x: Floats, buffer: Floats
) -> None:
    """On x (n, LANES), for each panel: x₂ += side₂·x₁, and x₁ ← side₁·x₁.

    `buffer` is scratch.
    """
    counting, copy, (data, in_logs, _) = at(panels.counting, 0), at(buffer, 0), factor
    for visit in range(len(visits)):
        panel, (lane, n_lanes) = visits[visit, 0], _lanes(visits, visit)
        p, f = panels.pivots[panel], panels.size[panel, side]
        rows, values = at(panels.rows, panels.row_start[panel, side]), at(x, lane)
        pivots = at(values, np.int64(rows[0]) * LANES)
        for i in range(0, p * LANES, LANES):
            if n_lanes == LANES:
                store(copy, i, load(pivots, i))
                store(pivots, i, splat(nothing(in_logs)))
            else:
                store_half(copy, i, load_half(pivots, i))
                store_half(pivots, i, splat(nothing(in_logs)))
        block = Strided(at(data, _side_start(panels, panel, side)), counting, p, 1)
        fetch_ahead(at(data, _side_start(panels, visits[min(visit + 1, len(visits) - 1), 0], side)))
        target, x_1 = Rows(values, rows, LANES), Rows(copy, counting, LANES)
        multiply_add(target, block, x_1, (f, n_lanes, p), in_logs)


@subroutine
def sweep_down(
    panels: Panels, visits: Ints, data: Floats, side: int, x: Floats, in_logs: bool
) -> None:
    """On x (n, LANES): x₁ += side₂ᵀ·x₂, for each panel from the last."""
    counting = at(panels.counting, 0)
    for visit in range(len(visits) - 1, -1, -1):
        panel, (lane, n_lanes) = visits[visit, 0], _lanes(visits, visit)
        p, f = panels.pivots[panel], panels.size[panel, side]
        rows, values = at(panels.rows, panels.row_start[panel, side]), at(x, lane)
        block = Strided(at(data, _side_start(panels, panel, side) + p * p), counting, 1, p)
        following = visits[max(visit - 1, 0), 0]
        fetch_ahead(at(data, _side_start(panels, following, side) + panels.pivots[following] ** 2))
        x_1, x_2 = Rows(values, rows, LANES), Rows(values, at(rows, p), LANES)
        multiply_add(x_1, block, x_2, (p, n_lanes, f - p), in_logs)


@kernel
def _solve(
    panels: Panels, visits: tuple, factor: Factor, side: int, ones: Ints, x: Floats, buffer: Floats
) -> None:
    mode, (up, down) = swap_underflow_mode(FLUSH_TO_ZERO), visits
    if len(ones):
        clear(panels, down, x, factor.in_logs)
    for cell in ones:
        x[cell] = 0.0 if factor.in_logs else 1.0
    sweep_up(panels, up, factor, side, x, buffer)
    sweep_down(panels, down, factor.data, 1 - side, x, factor.in_logs)
    swap_underflow_mode(mode)


def solve(
    structure: Structure,
    factor: Factor,
    x: Floats,
    transposed: bool = False,
    ones: Ints | tuple[()] = (),
    visits: tuple[Ints, Ints] | None = None,
) -> None:
    """Replace x (n·LANES,), whose rows are positions, by (I − N)⁻¹ x or by (I − N)⁻ᵀ x.

    If cells are given as `ones`, x is taken to be 1 there and 0 elsewhere. `visits` confines the
    sweep up and the sweep down, and the second must include the first.
    """
    visits, buffer = visits or (structure.everywhere,) * 2, np.empty(LANES * LANES)
    _solve(structure.panels, visits, factor, int(transposed), np.array(ones, np.int64), x, buffer)
