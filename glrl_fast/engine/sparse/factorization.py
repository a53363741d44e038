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
    Rows,
    Shape,
    Strided,
    fetch_ahead,
    fill,
    multiply_add,
    multiply_add_wide,
    nothing,
    plus,
    sum_powers,
    transpose,
    underflow_error,
)
from glrl_fast.engine.sparse.symbolic import LOWER, UPPER, Fronts, Panels, Structure, Tree
from glrl_fast.support.arrays import Flags, Floats, Ints


class Factor(NamedTuple):
    """With 1 for a panel's pivots, 2 for the rest of a side and G = (I − N₁₁)⁻¹, `data` holds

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


class Team(NamedTuple):
    """What a thread needs to join a pass over the fronts. All but `scratch` is shared."""

    queue: Ints  # (2,) see `teamwork`
    abandon: Flags
    work: Floats  # the fronts' matrices
    scratch: Floats  # room for two (LANES, LANES) blocks; to reverse, for two panels


class Products(NamedTuple):
    """What the sweeps in `tours` leave for the reversed factorisation."""

    sums: Floats
    start: Ints  # (panels, 2, groups) into sums, or −1 where a group of destinations has none
    in_logs: bool


@inlined
def assess(health: Floats, n_tasks: int) -> tuple[float, float]:
    """Over the first tasks: (the smallest pivot, or 0 for NaN; the error that underflow allows)."""
    pivot, largest = 1.0, 1.0
    for task in range(n_tasks):
        pivot = min(pivot, health[task, 0]) if health[task, 0] > 0.0 else 0.0
        largest = max(largest, health[task, 1])
    return pivot, underflow_error(largest)


@inlined
def shape_of(panels: Panels, panel: int) -> Shape:
    """The rest of each side, and the pivots."""
    p = panels.pivots[panel]
    return panels.size[panel, LOWER] - p, panels.size[panel, UPPER] - p, p


@inlined
def _clear(fronts: Fronts, work: Floats, front: int, in_logs: bool) -> None:
    area = fronts.size[front, LOWER] * fronts.size[front, UPPER]
    fill(at(work, fronts.work_start[front]), area, nothing(in_logs))


@inlined
def _link_to_parent(fronts: Fronts, work: Floats, child: int) -> tuple:
    """The child's boundary block and row step, its rows in the parent, and its columns there."""
    step, pivots, parent = fronts.size[child, UPPER], fronts.pivots[child], fronts.parent[child]
    block = at(work, fronts.work_start[child] + pivots * (step + 1))
    rows = at(fronts.row_in_parent, fronts.row_start[child, LOWER] + pivots)
    columns = at(fronts.row_in_parent, fronts.row_start[child, UPPER] + pivots)
    above = Rows(at(work, fronts.work_start[parent]), rows, fronts.size[parent, UPPER])
    return block, step, above, columns


@inlined
def _add_to_parent(fronts: Fronts, work: Floats, child: int, in_logs: bool) -> None:
    block, step, above, places = _link_to_parent(fronts, work, child)
    for i in range(fronts.size[child, LOWER] - fronts.pivots[child]):
        source, target = at(block, i * step), at(above.data, above.index[i] * above.step)
        for j in range(step - fronts.pivots[child]):
            if in_logs:
                target[places[j]] = np.logaddexp(target[places[j]], source[j])
            else:
                target[places[j]] += source[j]


@inlined
def _eliminate(matrix: Rows, shape: Shape, lower: Pointer, block: Pointer, in_logs: bool) -> float:
    """Store a panel at `lower`, and do N₂₂ += N₂₁ G N₁₂ on `matrix`.

    The `shape` is that of this product: the rest of each side, and the pivots.
    """
    (corner, counting, step), (n_rows, n_columns, p) = matrix, shape
    for i in range(p):
        store(block, i * LANES, load_first(corner, i * step, p))
    pivot = sum_powers(block, p, in_logs)
    upper = at(lower, (p + n_rows) * p)
    for i in range(p):
        store_first(lower, i * p, p, load(block, i * LANES))
    transpose(block, LANES, p, p, at(block, LANES * LANES))
    for i in range(0, p * p, LANES):
        store_first(upper, i, p * p - i, load(block, LANES * LANES + i))
    lower_2, upper_2, n12 = at(lower, p * p), at(upper, p * p), at(corner, p)
    fill(lower_2, n_rows * p, nothing(in_logs))
    fill(upper_2, n_columns * p, nothing(in_logs))
    n21, g = Strided(at(corner, p * step), counting, step, 1), Rows(block, counting, LANES)
    multiply_add_wide(Rows(lower_2, counting, p), n21, g, (n_rows, p, p), in_logs)
    n12_t, g_t = Strided(n12, counting, 1, step), Rows(upper, counting, p)
    multiply_add_wide(Rows(upper_2, counting, p), n12_t, g_t, (n_columns, p, p), in_logs)
    n22, n21_g = Rows(at(n12, p * step), counting, step), Strided(lower_2, counting, p, 1)
    multiply_add_wide(n22, n21_g, Rows(n12, counting, step), shape, in_logs)
    return pivot


@inlined
def _factor_fronts(
    tree: Tree, task: int, values: Floats, team: Team, factor_out: Factor
) -> tuple[float, float]:
    """Eliminate a task's fronts of N, whose entries are `values`. Returns the task's `health`."""
    fronts, panels, tasks = tree
    work, in_logs, counting = team.work, factor_out.in_logs, at(panels.counting, 0)
    smallest, largest = 1.0, 1.0
    for front in range(tasks.fronts[task, 0], tasks.fronts[task, 1]):
        width, matrix = fronts.size[front, UPPER], at(work, fronts.work_start[front])
        first_child, end_child = fronts.child_start[front], fronts.child_start[front + 1]
        if fronts.is_top[front] or first_child == end_child:
            _clear(fronts, work, front, in_logs)
            for child in range(first_child, end_child):
                _add_to_parent(fronts, work, np.int64(fronts.children[child]), in_logs)
        for entry in range(fronts.entry_start[front], fronts.entry_start[front + 1]):
            place, value = fronts.entry_place[entry], values[fronts.entries[entry]]
            matrix[place] = np.logaddexp(matrix[place], value) if in_logs else matrix[place] + value

        for panel in range(fronts.panel_start[front], fronts.panel_start[front + 1]):
            n_rows, n_columns, p = shape = shape_of(panels, panel)
            corner = Rows(at(matrix, (width - p - n_columns) * (width + 1)), counting, width)
            data = at(factor_out.data, panels.data_start[panel])
            pivot = _eliminate(corner, shape, data, at(team.scratch, 0), in_logs)
            if not pivot > SMALLEST_PIVOT:
                return pivot, largest
            smallest, sums = min(smallest, pivot), splat(0.0)
            length = (2 * p + n_rows + n_columns) * p
            for i in range(0, length, LANES):
                sums = sums + load_first(data, i, length - i)
            largest = max(largest, total(sums)) if total(sums) < math.inf else math.inf

        parent = fronts.parent[front]
        if parent >= 0 and not fronts.is_top[parent]:
            if fronts.children[fronts.child_start[parent]] == front:
                _clear(fronts, work, parent, in_logs)
            _add_to_parent(fronts, work, front, in_logs)
    return smallest, largest


@inlined
def _sum_groups(target: Pointer, count: int, products: Products, starts: Pointer) -> bool:
    """False if no group has any. It overruns the target and the products by up to a vector."""
    in_logs, has_any = products.in_logs, False
    for i in range(0, count, LANES):
        store(target, i, splat(nothing(in_logs)))
    for group in range(products.start.shape[2]):
        if starts[group] >= 0:
            part, has_any = at(products.sums, starts[group]), True
            for i in range(0, count, LANES):
                store(target, i, plus(load(target, i), load(part, i), in_logs))
    return has_any


@inlined
def _reverse_fronts(
    tree: Tree, task: int, data: Floats, products: Products, team: Team, gradient_out: Floats
) -> None:
    """W = Σ λ zᵀ = ∂LL/∂N on the pattern of each front, from the root down:

    W₁₂ = Gᵀ Σ y₁ z₂ᵀ + (N₂₁ G)ᵀ W₂₂        [W₁₁; W₂₁] = Σ λ tᵀ + [W₁₂; W₂₂] (G N₁₂)ᵀ

    The sums are the sweeps' `products`, and `data` is the factor's.
    """
    fronts, panels, tasks = tree
    work, in_logs, n_groups = team.work, products.in_logs, products.start.shape[2]
    counting, sums = at(panels.counting, 0), at(team.scratch, 0)
    upper_sums = at(sums, LANES * len(panels.counting))
    for front in range(tasks.fronts[task, 1] - 1, tasks.fronts[task, 0] - 1, -1):
        width, matrix = fronts.size[front, UPPER], at(work, fronts.work_start[front])
        if fronts.parent[front] >= 0:
            block, _, above, places = _link_to_parent(fronts, work, front)
            for i in range(fronts.size[front, LOWER] - fronts.pivots[front]):
                source, target = at(above.data, above.index[i] * above.step), at(block, i * width)
                for j in range(width - fronts.pivots[front]):
                    target[j] = source[places[j]]

        for panel in range(fronts.panel_start[front + 1] - 1, fronts.panel_start[front] - 1, -1):
            n_rows, n_columns, p = shape_of(panels, panel)
            corner, f = at(matrix, (width - p - n_columns) * (width + 1)), p + n_rows
            w12, w22 = at(corner, p), Rows(at(corner, p * width + p), counting, width)
            lower = at(data, panels.data_start[panel] + p * p)
            starts = at(products.start, 2 * panel * n_groups)
            if panel > 0:
                fetch_ahead(at(data, panels.data_start[panel - 1]))
                fetch_ahead(at(data, panels.data_start[panel] - 128))
                for group in range(-2 * n_groups, 0):
                    if starts[group] >= 0:
                        fetch_ahead(at(products.sums, starts[group]))

            fill(sums, n_columns * p, nothing(in_logs))
            if _sum_groups(upper_sums, n_columns * p, products, at(starts, n_groups)):
                left, g = Strided(upper_sums, counting, p, 1), Rows(at(lower, -p * p), counting, p)
                multiply_add(Rows(sums, counting, p), left, g, (n_columns, p, p), in_logs)
            for j in range(p):
                for i in range(0, n_columns, HALF):
                    column = load_column(sums, i * p + j, p)
                    store_first(w12, j * width + i, min(HALF, n_columns - i), column)
            n21_g_t, shape = Strided(lower, counting, 1, p), (p, n_columns, n_rows)
            multiply_add_wide(Rows(w12, counting, width), n21_g_t, w22, shape, in_logs)

            _sum_groups(sums, f * p, products, starts)
            w2, g_n12_t = Strided(w12, counting, width, 1), Rows(at(lower, f * p), counting, p)
            multiply_add_wide(Rows(sums, counting, p), w2, g_n12_t, (f, p, n_columns), in_logs)
            for i in range(f):
                store_first(corner, i * width, p, load(sums, i * p))

        for entry in range(fronts.entry_start[front], fronts.entry_start[front + 1]):
            gradient_out[fronts.entries[entry]] = matrix[fronts.entry_place[entry]]


@subroutine
def factor_together(tree: Tree, values: Floats, team: Team, factor_out: Factor) -> None:
    """Factor I − N, given N's entries. The factor's `health` starts as ones; see `assess`."""
    queue, needs_finished, health = at(team.queue, 0), tree.tasks.needs_finished, factor_out.health
    while True:
        task = claim(queue, needs_finished, team.abandon)
        if task < 0:
            break
        if assess(health, needs_finished[task])[0] > SMALLEST_PIVOT:
            health[task, 0], health[task, 1] = _factor_fronts(tree, task, values, team, factor_out)
        finish(queue)


@subroutine
def reverse_together(
    tree: Tree, data: Floats, products: Products, team: Team, gradient_out: Floats
) -> None:
    """∂LL/∂N on each entry of N (or its logarithm), at about twice the cost of the factor."""
    queue, needs_finished = at(team.queue, 0), tree.tasks.needs_finished_backwards
    while True:
        task = claim(queue, needs_finished, team.abandon)
        if task < 0:
            break
        _reverse_fronts(tree, len(needs_finished) - 1 - task, data, products, team, gradient_out)
        finish(queue)


@kernel
def _factorize(tree: Tree, values: Floats, team: Team, factor_out: Factor) -> None:
    mode = swap_underflow_mode(FLUSH_TO_ZERO)
    factor_together(tree, values, team, factor_out)
    swap_underflow_mode(mode)


def blank_factor(structure: Structure, in_logs: bool, workspace: Workspace) -> Factor:
    health = np.ones((len(structure.tasks.fronts), 2))
    return Factor(workspace.buffer("factor", structure.factor_length), in_logs, health)


def factorize(
    structure: Structure, values: Floats, in_logs: bool, workspace: Workspace, n_threads: int = 1
) -> Factor:
    """Factor I − N, given N's entries. The result lives in `workspace`."""
    factor, queue = blank_factor(structure, in_logs, workspace), np.zeros(2, np.int64)
    work = workspace.buffer("fronts", structure.work_length)

    def join(task: int, worker: int) -> None:
        scratch = workspace.buffer(("block", task), 2 * LANES * LANES)
        _factorize(
            structure.tree, values, Team(queue, threads.abandon_flag(), work, scratch), factor
        )

    threads.run(join, n_threads, n_threads)
    return factor
