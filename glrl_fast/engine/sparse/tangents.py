"""Derivatives of the factor and of the sweeps along several directions, one to a vector lane.

A dot marks a *tangent*: the derivative of a number along each direction. It takes `width` floats,
and stands at `width` times the number's own place.

The Hessian needs no second derivatives of the factor. Every product a·b adds its adjoint times
ȧ ḃᵀ to a *half* C, and the Hessian is C + Cᵀ. Tangents have signs, so nothing here runs in logs.
"""

from typing import NamedTuple

import numpy as np

from glrl_fast.engine.runtime.compiling import inlined, kernel, subroutine
from glrl_fast.engine.runtime.simd import (
    FLUSH_TO_ZERO,
    HALF,
    LANES,
    Pointer,
    at,
    fma,
    load_first,
    load_half,
    splat,
    store_first,
    store_half,
    swap_underflow_mode,
)
from glrl_fast.engine.runtime.teamwork import claim, finish
from glrl_fast.engine.sparse import tours
from glrl_fast.engine.sparse.dense import Picked, Rows, Shape, Strided, multiply, multiply_add_wide
from glrl_fast.engine.sparse.factorization import Team, shape_of
from glrl_fast.engine.sparse.symbolic import LOWER, UPPER, Fronts, Tree
from glrl_fast.engine.sparse.tours import (
    CELLS,
    CELLS_END,
    DATA,
    END_UPPER,
    FIRST_LOWER,
    KEPT,
    LEVEL,
    PIVOTS,
    PLACES,
    SIZE,
    Sweep,
)
from glrl_fast.support.arrays import Floats, Ints


class Tangents(NamedTuple):
    """In the place of a panel's lower side, `factor` has [Ṅ₁₁; Ṅ₂₁] (f, p) as they stand when the
    panel is eliminated. In that of (G N₁₂)ᵀ it has the tangent of G N₁₂ (p, rest).
    """

    n: int  # directions
    width: int  # n, rounded up to whole halves of a vector
    factor: Floats
    counting: Ints  # 0, 1, 2, …, past n and past the entries of any panel's side


class TangentStacks(NamedTuple):
    """One thread's own arrays, laid out as `tours.Stacks`."""

    x: Floats
    y: Floats
    t: Floats
    cells: Floats  # ẋ on the group's UPPER cells


@inlined
def clear(target: Pointer, count: int) -> None:
    for i in range(0, count, LANES):
        store_first(target, i, count - i, splat(0.0))


@inlined
def _copy(target: Pointer, source: Pointer, count: int) -> None:
    for i in range(0, count, LANES):
        store_first(target, i, count - i, load_first(source, i, count - i))


@inlined
def add(target: Pointer, weight: float, source: Pointer, count: int) -> None:
    for i in range(0, count, HALF):
        store_half(target, i, fma(splat(weight), load_half(source, i), load_half(target, i)))


@subroutine
def _product(target: Rows, left: Strided, right: Rows, shape: Shape) -> None:
    multiply_add_wide(target, left, right, shape, np.bool_(False))


@inlined
def _add_outer(
    half: Pointer, left: Pointer, right: Pointer, count: int, tangents: Tangents
) -> None:
    """C += Σ left rightᵀ, over two runs of tangents."""
    n, width, counting = tangents.n, tangents.width, at(tangents.counting, 0)
    transposed, shape = Strided(left, counting, 1, width), (n, width, count)
    _product(Rows(half, counting, width), transposed, Rows(right, counting, width), shape)


@inlined
def _matrix(fronts: Fronts, work: Floats, front: int, width: int) -> tuple[Pointer, int]:
    """(a front's tangents, their number of floats)."""
    area = fronts.size[front, LOWER] * fronts.size[front, UPPER]
    return at(work, fronts.work_start[front] * width), area * width


@subroutine
def _add_to_parent(fronts: Fronts, work: Floats, child: int, width: int) -> None:
    step, pivots, parent = fronts.size[child, UPPER], fronts.pivots[child], fronts.parent[child]
    rows = at(fronts.row_in_parent, fronts.row_start[child, LOWER])
    columns = at(fronts.row_in_parent, fronts.row_start[child, UPPER])
    for i in range(pivots, fronts.size[child, LOWER]):
        source = fronts.work_start[child] + i * step
        target = fronts.work_start[parent] + rows[i] * fronts.size[parent, UPPER]
        for j in range(pivots, step):
            add(at(work, (target + columns[j]) * width), 1.0, at(work, (source + j) * width), width)


@inlined
def _eliminate(matrix: Rows, shape: Shape, lower: Pointer, width: int, out: Pointer) -> None:
    """With U = G N₁₂:   Ṅ₁₂ += Ṅ₁₁ U     U̇ = G Ṅ₁₂     Ṅ₂₂ += Ṅ₂₁ U + N₂₁ G Ṅ₁₂"""
    (corner, counting, step), (n_rows, n_columns, p) = matrix, shape
    f, length = p + n_rows, n_columns * width
    u_t = Strided(at(lower, (f + p) * p), counting, p, 1)
    for i in range(f):
        first, rest = at(corner, i * step), at(corner, i * step + p * width)
        _copy(at(out, i * p * width), first, p * width)
        target, source = Rows(rest, counting, width), Rows(first, counting, width)
        _product(target, u_t, source, (n_columns, width, p))
    n12, upper = Rows(at(corner, p * width), counting, step), at(out, (f + p) * p * width)
    clear(upper, p * length)
    _product(Rows(upper, counting, length), Strided(lower, counting, p, 1), n12, (p, length, p))
    n22 = Rows(at(n12.data, p * step), counting, step)
    _product(n22, Strided(at(lower, p * p), counting, p, 1), n12, (n_rows, length, p))


@kernel
def factor_tangents(tree: Tree, data: Floats, entries: Floats, team: Team, out: Tangents) -> None:
    """From the factor's `data` and Ṅ (entries, width). Every thread runs this."""
    mode, (fronts, panels, tasks) = swap_underflow_mode(FLUSH_TO_ZERO), tree
    queue, work, width = at(team.queue, 0), team.work, out.width
    while True:
        task = claim(queue, tasks.needs_finished, team.abandon)
        if task < 0:
            break
        for front in range(tasks.fronts[task, 0], tasks.fronts[task, 1]):
            (matrix, length), n_all = _matrix(fronts, work, front, width), fronts.size[front, UPPER]
            first_child, end_child = fronts.child_start[front], fronts.child_start[front + 1]
            if fronts.is_top[front] or first_child == end_child:
                clear(matrix, length)
                for child in range(first_child, end_child):
                    _add_to_parent(fronts, work, np.int64(fronts.children[child]), width)
            for entry in range(fronts.entry_start[front], fronts.entry_start[front + 1]):
                own = at(entries, fronts.entries[entry] * width)
                add(at(matrix, fronts.entry_place[entry] * width), 1.0, own, width)
            for panel in range(fronts.panel_start[front], fronts.panel_start[front + 1]):
                corner = at(matrix, (n_all - panels.size[panel, UPPER]) * (n_all + 1) * width)
                rows = Rows(corner, at(panels.counting, 0), n_all * width)
                shape, start = shape_of(panels, panel), panels.data_start[panel]
                _eliminate(rows, shape, at(data, start), width, at(out.factor, start * width))
            parent = fronts.parent[front]
            if parent >= 0 and not fronts.is_top[parent]:
                if fronts.children[fronts.child_start[parent]] == front:
                    clear(*_matrix(fronts, work, parent, width))
                _add_to_parent(fronts, work, front, width)
        finish(queue)
    swap_underflow_mode(mode)


@kernel
def half_through_factor(
    tree: Tree, task: int, by_front: Floats, tangents: Tangents, buffer: Floats, half_out: Floats
) -> None:
    """C += Σ W[a, c]·Ṅ[a, k] U̇[k, c]ᵀ over each panel's rows a, pivots k and other columns c.

    `by_front` has W = ∂LL/∂N on every front, as the reversed factorisation leaves it.
    """
    mode, (fronts, panels, tasks) = swap_underflow_mode(FLUSH_TO_ZERO), tree
    width, counting, sums = tangents.width, at(panels.counting, 0), at(buffer, 0)
    for front in range(tasks.fronts[task, 0], tasks.fronts[task, 1]):
        n_all = fronts.size[front, UPPER]
        for panel in range(fronts.panel_start[front], fronts.panel_start[front + 1]):
            n_rows, n_columns, p = shape_of(panels, panel)
            corner = fronts.work_start[front] + (n_all - p - n_columns) * (n_all + 1)
            w, f = Strided(at(by_front, corner + p), counting, n_all, 1), p + n_rows
            lower = at(tangents.factor, panels.data_start[panel] * width)
            clear(sums, f * p * width)
            for k in range(p):
                upper = Rows(at(lower, ((f + p) * p + k * n_columns) * width), counting, width)
                target = Rows(at(sums, k * width), counting, p * width)
                _product(target, w, upper, (f, width, n_columns))
            _add_outer(at(half_out, 0), lower, sums, f * p, tangents)
    swap_underflow_mode(mode)


@subroutine
def _pick(target: Rows, left: Picked, right: Rows, shape: Shape) -> None:
    """`multiply` for any width."""
    m, width, depth = shape
    for lane in range(0, width, LANES):
        own = Rows(at(target.data, lane), target.index, target.step)
        part = Rows(at(right.data, lane), right.index, right.step)
        multiply(own, left, part, (m, min(LANES, width - lane), depth), np.bool_(False))


@subroutine
def _from_stops(sweep: Sweep, tangents: Tangents, stacks: TangentStacks) -> None:
    """ẏ += [Ṅ₁₁; Ṅ₂₁] t,   and then   ṫ = G ẏ₁   and   ẏ₂ += N₂₁ G ẏ₁"""
    width, counting, y = tangents.width, sweep.counting, at(stacks.y, 0)
    for step in range(2 * sweep.n_visits):
        row, cuts = tours.visit_of(sweep, max(sweep.steps[step], ~sweep.steps[step]))
        members, count = tours.members_of(sweep, cuts, LOWER)
        p, f = row[PIVOTS], row[SIZE + LOWER]
        if not count or sweep.abandon[0]:
            continue
        if sweep.steps[step] >= 0:
            for i in range(count):
                clear(at(y, (row[LEVEL] + members[i]) * width), p * width)
            continue
        places, lower = at(sweep.places, row[PLACES + LOWER]), at(sweep.data, row[DATA + LOWER])
        t = Strided(at(sweep.t, cuts[KEPT]), counting, LANES, 1)
        for i in range(f):
            block = Rows(at(tangents.factor, (row[DATA + LOWER] + i * p) * width), counting, width)
            _product(Rows(at(y, places[i] * width), members, width), t, block, (count, width, p))
        for i in range(count):
            own, kept = at(y, members[i] * width), at(stacks.t, (cuts[KEPT] + i * LANES) * width)
            y_1, y_2 = Rows(own, places, width), Rows(own, at(places, p), width)
            clear(kept, p * width)
            g = Strided(lower, counting, p, 1)
            _product(Rows(kept, counting, width), g, y_1, (p, width, p))
            _product(y_2, Strided(at(lower, p * p), counting, p, 1), y_1, (f - p, width, p))


@subroutine
def _to_entries(
    sweep: Sweep,
    cells: Pointer,
    seeds: Pointer,
    tangents: Tangents,
    stacks: TangentStacks,
    half_out: Pointer,
) -> None:
    """On entering a panel, ẋ₁ = ṫ + U̇ x₂ + U ẋ₂. On leaving it, C += Σ y₁[k]·U̇[k, c] ẋ₂[c]ᵀ.

    y is the adjoint of x, as in `tours.sweep_from_entries`. The stack of ẏ serves as scratch.
    """
    width, counting, steps = tangents.width, sweep.counting, sweep.steps
    x, sums, first_cell = at(stacks.x, 0), at(stacks.y, 0), sweep.visits[CELLS + UPPER]
    for step in range(2 * sweep.n_visits):
        row, cuts = tours.visit_of(sweep, max(steps[step], ~steps[step]))
        (members, count), p, level = tours.members_of(sweep, cuts, UPPER), row[PIVOTS], row[LEVEL]
        if not count or sweep.abandon[0]:
            continue
        places, u_t, rest = tours.boundary_of(sweep, row, UPPER)
        u_dot, length = at(tangents.factor, (row[DATA + UPPER] + p * p) * width), rest * width
        if steps[step] < 0:
            y_1 = Picked(at(sweep.y, level), counting, members)
            for c in range(rest):
                x_2 = Rows(at(x, places[c] * width), members, width)
                _pick(Rows(at(sums, c * width), counting, length), y_1, x_2, (p, width, count))
            _add_outer(half_out, u_dot, sums, p * rest, tangents)
            tours.pass_up(sweep, row, np.int64(UPPER), members, count)
            continue
        tours.plant_seeds(sweep, row, cuts, cells, seeds)
        for k in range(p):
            pivot = Rows(at(x, (level + k) * width), members, width)
            block = Rows(at(u_dot, k * length), counting, width)
            _pick(pivot, Picked(sweep.x, members, places), block, (count, width, rest))
        for i in range(count):
            x_1 = Rows(at(x, (level + members[i]) * width), counting, width)
            x_2 = Rows(at(x, members[i] * width), places, width)
            _product(x_1, Strided(u_t, counting, 1, p), x_2, (p, width, rest))
        for i in range(cuts[END_UPPER] - cuts[FIRST_LOWER]):
            own = (level + sweep.members[cuts[FIRST_LOWER] + i]) * width
            add(at(x, own), 1.0, at(stacks.t, (cuts[KEPT] + i * LANES) * width), p * width)
        for cell in range(row[CELLS + UPPER], row[CELLS_END + UPPER]):
            own = (level + cells[cell]) * width
            _copy(at(stacks.cells, (cell - first_cell) * width), at(x, own), width)
        if steps[step + 1] >= 0:  # only the panels below read x₁
            tours.solve_pivots(sweep, row, cuts)


@subroutine
def _to_stops(sweep: Sweep, tangents: Tangents, stacks: TangentStacks, half_out: Pointer) -> None:
    """C += ([Ṅ₁₁; Ṅ₂₁]ᵀ λ) ṫᵀ"""
    width, counting = tangents.width, sweep.counting
    for visit in range(sweep.n_visits):
        row, cuts = tours.visit_of(sweep, visit)
        (members, count), p = tours.members_of(sweep, cuts, LOWER), row[PIVOTS]
        if not count or sweep.abandon[0]:
            continue
        tours.solve_transposed(sweep, row, cuts)
        adjoint = Picked(sweep.x, members, at(sweep.places, row[PLACES + LOWER]))
        for k in range(p):
            block = Rows(at(tangents.factor, (row[DATA + LOWER] + k) * width), counting, p * width)
            sums = Rows(at(stacks.y, k * width), counting, LANES * width)
            _pick(sums, adjoint, block, (count, width, row[SIZE + LOWER]))
        for i in range(0, count * LANES, LANES):
            kept = at(stacks.t, (cuts[KEPT] + i) * width)
            _add_outer(half_out, at(stacks.y, i * width), kept, p, tangents)


@inlined
def sweep_tangents(
    sweep: Sweep,
    cells: Pointer,
    seeds: Pointer,
    tangents: Tangents,
    stacks: TangentStacks,
    half_out: Pointer,
) -> None:
    """ẋ on the UPPER cells, and the sweeps' part of C. The group's own sweeps must come just
    before, since this goes on from their members, t and u.
    """
    _from_stops(sweep, tangents, stacks)
    _to_entries(sweep, cells, seeds, tangents, stacks, half_out)
    _to_stops(sweep, tangents, stacks, half_out)
