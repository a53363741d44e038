"""The multifrontal block LU of I − N, and the same computation run backwards for gradients.

It needs no pivoting, and it is ours because the sweeps must be able to visit part of the factor.
"""

import math
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.compiling import inlined, kernel, subroutine
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.simd import (
    FLUSH_TO_ZERO,
    HALF,
    LANES,
    Pointer,
    at,
    load,
    load_column,
    load_first,
    splat,
    store,
    store_first,
    swap_underflow_mode,
    total,
)
from glrl_fast.engine.runtime.teamwork import claim, finish
from glrl_fast.engine.sparse.dense import (
    SMALLEST_PIVOT,
    fetch_ahead,
    fill,
    nothing,
    plus,
    product_add,
    sum_powers,
    transpose,
    underflow_error,
)
from glrl_fast.engine.sparse.symbolic import Fronts, Panels, Structure, Tasks
from glrl_fast.support.arrays import Flags, Floats, Ints


class Factor(NamedTuple):
    """With 1 for a panel's pivots, 2 for its other rows and G = (I − N₁₁)⁻¹, `data` holds

    lower = [G; N₂₁ G]   and then   upper = [Gᵀ; (G N₁₂)ᵀ],   each (f, p).
    """

    data: Floats
    in_logs: bool
    health: Floats  # (tasks, 2): the smallest pivot, and the largest sum of a panel's entries

    @property
    def exists(self) -> bool:
        return bool(self.health[:, 0].min() > SMALLEST_PIVOT)

    @property
    def diverges(self) -> bool:
        """Some cycles certainly weigh one or more. After an overflow, that is not known."""
        return not self.exists and (self.in_logs or math.isfinite(self.health[:, 0].min()))

    @property
    def underflow_error(self) -> float:
        return underflow_error(float(self.health[:, 1].max()))


@inlined
def assess(health: Floats, n_tasks: int) -> tuple[float, float]:
    """Over the first tasks: (the smallest pivot, or 0 for NaN; the error that underflow allows)."""
    pivot, largest = 1.0, 1.0
    for task in range(n_tasks):
        pivot = min(pivot, health[task, 0]) if health[task, 0] > 0.0 else 0.0
        largest = max(largest, health[task, 1])
    return pivot, underflow_error(largest)


@inlined
def _link_to_parent(fronts: Fronts, work: Floats, child: int) -> tuple:
    """The child's boundary block and row step, the parent's matrix and step, and the row map."""
    size, pivots, parent = fronts.size[child], fronts.pivots[child], fronts.parent[child]
    block = at(work, fronts.work_start[child] + pivots * (size + 1))
    places = at(fronts.row_in_parent, fronts.row_start[child] + pivots)
    return block, size, at(work, fronts.work_start[parent]), fronts.size[parent], places


@inlined
def _add_to_parent(fronts: Fronts, work: Floats, child: int, in_logs: bool) -> None:
    block, step, matrix, matrix_step, places = _link_to_parent(fronts, work, child)
    count = step - fronts.pivots[child]
    for i in range(count):
        source, target = at(block, i * step), at(matrix, places[i] * matrix_step)
        for j in range(count):
            if in_logs:
                target[places[j]] = np.logaddexp(target[places[j]], source[j])
            else:
                target[places[j]] += source[j]


@inlined
def _eliminate(
    corner: Pointer, step: int, p: int, f: int,
    lower: Pointer, block: Pointer, counting: Pointer, in_logs: bool,
) -> float:  # fmt: skip
    """Store a panel, and do N₂₂ += N₂₁ G N₁₂ on the (f, f) matrix at `corner`."""
    for i in range(p):
        store(block, i * LANES, load_first(corner, i * step, p))
    pivot = sum_powers(block, p, in_logs)
    upper, rest = at(lower, f * p), f - p
    for i in range(p):
        store_first(lower, i * p, p, load(block, i * LANES))
    transpose(block, LANES, p, p, at(block, LANES * LANES))
    for i in range(0, p * p, LANES):
        store_first(upper, i, p * p - i, load(block, LANES * LANES + i))
    fill(at(lower, p * p), rest * p, nothing(in_logs))
    fill(at(upper, p * p), rest * p, nothing(in_logs))
    n21, n12, n22 = at(corner, p * step), at(corner, p), at(corner, p * step + p)
    product_add(at(lower, p * p), p, n21, step, 1, block, LANES, rest, p, p, counting, in_logs)
    product_add(at(upper, p * p), p, n12, 1, step, upper, p, rest, p, p, counting, in_logs)
    product_add(n22, step, at(lower, p * p), p, 1, n12, step, rest, rest, p, counting, in_logs)
    return pivot


@inlined
def _factor_fronts(
    fronts: Fronts, panels: Panels, begin: int, end: int, values: Floats, in_logs: bool,
    work: Floats, block: Floats, data_out: Floats,
) -> tuple[float, float]:  # fmt: skip
    """Eliminate fronts begin … end − 1 of N, whose entries are `values`; see `Factor`."""
    smallest, largest = 1.0, 1.0
    for front in range(begin, end):
        size, matrix = fronts.size[front], at(work, fronts.work_start[front])
        first_child, end_child = fronts.child_start[front], fronts.child_start[front + 1]
        if fronts.is_top[front] or first_child == end_child:
            fill(matrix, size * size, nothing(in_logs))
            for child in range(first_child, end_child):
                _add_to_parent(fronts, work, np.int64(fronts.children[child]), in_logs)
        for entry in range(fronts.entry_start[front], fronts.entry_start[front + 1]):
            place, value = fronts.entry_place[entry], values[fronts.entries[entry]]
            matrix[place] = np.logaddexp(matrix[place], value) if in_logs else matrix[place] + value

        for panel in range(fronts.panel_start[front], fronts.panel_start[front + 1]):
            p, f = panels.pivots[panel], panels.size[panel]
            corner, data = (
                at(matrix, (size - f) * (size + 1)),
                at(data_out, panels.data_start[panel]),
            )
            pivot = _eliminate(
                corner, size, p, f, data, at(block, 0), at(panels.counting, 0), in_logs
            )
            if not pivot > SMALLEST_PIVOT:
                return pivot, largest
            smallest, sums = min(smallest, pivot), splat(0.0)
            for i in range(0, 2 * f * p, LANES):
                sums = sums + load_first(data, i, 2 * f * p - i)
            largest = max(largest, total(sums)) if total(sums) < math.inf else math.inf

        parent = fronts.parent[front]
        if parent >= 0 and not fronts.is_top[parent]:
            if fronts.children[fronts.child_start[parent]] == front:
                fill(
                    at(work, fronts.work_start[parent]), fronts.size[parent] ** 2, nothing(in_logs)
                )
            _add_to_parent(fronts, work, front, in_logs)
    return smallest, largest


@inlined
def _sum_groups(
    target: Pointer, count: int, products: Floats, starts: Pointer, n_groups: int, in_logs: bool
) -> None:
    """It overruns the target and the products by up to a vector."""
    for i in range(0, count, LANES):
        store(target, i, splat(nothing(in_logs)))
    for group in range(n_groups):
        if starts[group] >= 0:
            part = at(products, starts[group])
            for i in range(0, count, LANES):
                store(target, i, plus(load(target, i), load(part, i), in_logs))


@inlined
def _reverse_fronts(
    fronts: Fronts, panels: Panels, begin: int, end: int, data: Floats, in_logs: bool,
    products: Floats, product_start: Ints, work: Floats, scratch: Floats, gradient_out: Floats,
) -> None:  # fmt: skip
    """W = Σ λ zᵀ = ∂LL/∂N on the pattern of each front, from the root down:

    W₁₂ = Σ u z₂ᵀ + (N₂₁ G)ᵀ W₂₂        [W₁₁; W₂₁] = Σ λ tᵀ + [W₁₂; W₂₂] (G N₁₂)ᵀ

    The sums are the sweeps' `products`; product_start (panels, 2, groups) is −1 where a group of
    destinations has none.
    """
    n_groups, counting, sums = product_start.shape[2], at(panels.counting, 0), at(scratch, 0)
    for front in range(end - 1, begin - 1, -1):
        size, matrix = fronts.size[front], at(work, fronts.work_start[front])
        if fronts.parent[front] >= 0:
            block, _, above, above_step, places = _link_to_parent(fronts, work, front)
            for i in range(size - fronts.pivots[front]):
                source, target = at(above, places[i] * above_step), at(block, i * size)
                for j in range(size - fronts.pivots[front]):
                    target[j] = source[places[j]]

        for panel in range(fronts.panel_start[front + 1] - 1, fronts.panel_start[front] - 1, -1):
            p, f = panels.pivots[panel], panels.size[panel]
            corner, rest = at(matrix, (size - f) * (size + 1)), f - p
            w12, w22 = at(corner, p), at(corner, p * size + p)
            lower = at(data, panels.data_start[panel] + p * p)
            starts = at(product_start, 2 * panel * n_groups)
            if panel > 0:
                fetch_ahead(at(data, panels.data_start[panel - 1]))
                fetch_ahead(at(data, panels.data_start[panel] - 128))
                for group in range(-2 * n_groups, 0):
                    if starts[group] >= 0:
                        fetch_ahead(at(products, starts[group]))

            _sum_groups(sums, rest * p, products, at(starts, n_groups), n_groups, in_logs)
            for j in range(p):
                for i in range(0, rest, HALF):
                    column = load_column(sums, i * p + j, p)
                    store_first(w12, j * size + i, min(HALF, rest - i), column)
            product_add(w12, size, lower, 1, p, w22, size, p, rest, rest, counting, in_logs)

            _sum_groups(sums, f * p, products, starts, n_groups, in_logs)
            product_add(sums, p, w12, size, 1, at(lower, f * p), p, f, p, rest, counting, in_logs)
            for i in range(f):
                store_first(corner, i * size, p, load(sums, i * p))

        for entry in range(fronts.entry_start[front], fronts.entry_start[front + 1]):
            gradient_out[fronts.entries[entry]] = matrix[fronts.entry_place[entry]]


@subroutine
def factor_together(
    fronts: Fronts, panels: Panels, tasks: Tasks, values: Floats, in_logs: bool,
    queue: Pointer, abandon: Flags, work: Floats, scratch: Floats, data_out: Floats, health: Floats,
) -> None:  # fmt: skip
    """Factor I − N, given N's entries. `health` (tasks, 2) starts as ones; see `assess`."""
    while True:
        task = claim(queue, tasks.needs_finished, abandon)
        if task < 0:
            break
        if assess(health, tasks.needs_finished[task])[0] > SMALLEST_PIVOT:
            begin, end = tasks.fronts[task, 0], tasks.fronts[task, 1]
            health[task, 0], health[task, 1] = _factor_fronts(
                fronts, panels, begin, end, values, in_logs, work, scratch, data_out
            )
        finish(queue)


@subroutine
def reverse_together(
    fronts: Fronts, panels: Panels, tasks: Tasks, data: Floats, in_logs: bool,
    products: Floats, product_start: Ints,
    queue: Pointer, abandon: Flags, work: Floats, scratch: Floats, gradient_out: Floats,
) -> None:  # fmt: skip
    """∂LL/∂N on each entry of N (or its logarithm), at about twice the cost of the factor."""
    while True:
        task = claim(queue, tasks.needs_finished_backwards, abandon)
        if task < 0:
            break
        begin, end = tasks.fronts[-1 - task, 0], tasks.fronts[-1 - task, 1]
        _reverse_fronts(
            fronts, panels, begin, end, data, in_logs, products, product_start,
            work, scratch, gradient_out,
        )  # fmt: skip
        finish(queue)


@kernel
def _factorize(
    fronts: Fronts, panels: Panels, tasks: Tasks, values: Floats, in_logs: bool,
    queue: Ints, abandon: Flags, work: Floats, scratch: Floats, data_out: Floats, health: Floats,
) -> None:  # fmt: skip
    mode = swap_underflow_mode(FLUSH_TO_ZERO)
    factor_together(
        fronts,
        panels,
        tasks,
        values,
        in_logs,
        at(queue, 0),
        abandon,
        work,
        scratch,
        data_out,
        health,
    )
    swap_underflow_mode(mode)


def blank_factor(structure: Structure, in_logs: bool, workspace: Workspace) -> Factor:
    health = np.ones((len(structure.tasks.fronts), 2))
    return Factor(workspace.buffer("factor", structure.factor_length), in_logs, health)


def factorize(structure: Structure, values: Floats, in_logs: bool, workspace: Workspace) -> Factor:
    """Factor I − N on this thread, given N's entries. The result lives in `workspace`."""
    factor, abandon = blank_factor(structure, in_logs, workspace), threads.abandon_flag()
    _factorize(
        structure.fronts, structure.panels, structure.tasks, values, in_logs,
        np.zeros(2, np.int64), abandon, workspace.buffer("fronts", structure.work_length),
        workspace.buffer("block", 2 * LANES * LANES), factor.data, factor.health,
    )  # fmt: skip
    if abandon[0]:
        raise threads.Abandoned
    return factor
