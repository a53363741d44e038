"""The sweeps of a likelihood: hundreds of destinations at once, each on only the panels it needs.

Low in the tree a panel serves few destinations, and seldom neighbouring ones. So here a vector
holds a panel's pivots for one destination, and a panel is fetched once for a whole group of them.

A group's *tour* goes through its panels depth first: it *enters* a panel before those below it, and
*leaves* it after them. A panel's boundary lies in the panels above it, so only those are held, in a
*stack* (levels, destinations, LANES). A *cell* is a place in a level: destination·LANES + pivot.

The equations are those of `sweeps`. The ones of b are the LOWER cells, and the wanted entries of x
the UPPER cells, since those are the sides of the factor that they are reached by.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from glrl_fast.engine.runtime import simd
from glrl_fast.engine.runtime.compiling import inlined, kernel, subroutine
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.simd import (
    HALF,
    LANES,
    Pointer,
    Value,
    at,
    load,
    prefetch,
    splat,
    store,
    store_half,
)
from glrl_fast.engine.sparse.dense import (
    Picked,
    Rows,
    Strided,
    fetch_ahead,
    multiply,
    multiply_add,
    nothing,
    plus,
)
from glrl_fast.engine.sparse.factorization import Factor
from glrl_fast.engine.sparse.ordering import postorder
from glrl_fast.engine.sparse.symbolic import LOWER, UPPER, Structure
from glrl_fast.support.arrays import Flags, Floats, Ints, owners, starts_of

WORD = 64  # bits

WIDE = 32  # with this long a boundary, x₁ costs more to find again than to fetch from memory

# The columns of `Tours.visits`. From SIZE on there is one for each side.
PIVOTS, LEVEL, SIZE, PLACES, DATA, CELLS, CELLS_END, PRODUCTS = 0, 1, 2, 4, 6, 8, 10, 12
_COLUMNS = 14
# The columns of `Stacks.cuts`. Members need the UPPER side alone, both, or the LOWER alone.
FIRST_UPPER, FIRST_LOWER, END_UPPER, END_LOWER, KEPT, SAVED = range(6)
_CUTS = 6


class Tours(NamedTuple):
    """A *visit* is a panel on a group's tour. They are listed as they are entered."""

    group_start: Ints  # (groups + 1,) into visits
    visits: Ints  # (visits, _COLUMNS) all that a sweep needs to know, in one place
    needs: Ints  # (visits, sides, words) a bit for each destination that needs that side
    steps: Ints  # (2·visits,) within the group: a visit to enter it, and ~visit to leave it
    lower_cells: Ints  # by visit
    upper_cells: Ints
    places: Ints  # in the stack, of each of `Panels.rows`
    counting: Ints  # 0, 1, 2, …


class Seeds(NamedTuple):
    group_start: Ints  # (groups + 1,) into the others
    row: Ints
    destination: Ints  # within the group


class Stacks(NamedTuple):
    """One thread's own arrays."""

    x: Floats
    y: Floats
    t: Floats  # (LOWER members of all visits, LANES)
    u: Floats  # likewise
    saved: Floats  # (UPPER members of the WIDE visits, LANES) x₁
    buffer: Floats
    chosen: Ints  # (words,) a bit for each destination that takes part
    members: Ints  # destination·LANES for each visit's chosen destinations
    cuts: Ints  # (visits, _CUTS) into members, into t and u, and into saved


class Sweep(NamedTuple):
    """One group's part of `Tours`, the factor's data and `Stacks`, as pointers."""

    n_visits: int
    visits: Pointer
    steps: Pointer
    places: Pointer
    counting: Pointer
    data: Pointer
    in_logs: bool
    x: Pointer
    y: Pointer
    t: Pointer
    u: Pointer
    saved: Pointer
    buffer: Pointer
    members: Pointer
    cuts: Pointer
    abandon: Flags


class _Marks(NamedTuple):
    """What one side of a group needs. The first two start as zeros."""

    needs: Ints  # (panels, words)
    counts: Ints  # (3, panels): destinations, cells, and scratch
    cells: Ints  # (seeds,) the distinct ones come first
    cell_of_seed: Ints  # (seeds,)


@kernel
def _mark(parent: Ints, home: Ints, row: Ints, destination: Ints, latest: Ints, out: _Marks) -> int:
    """Set each seed's bit in its panel and those above, and list the cells from the last panel.

    `home` is each row's panel·LANES + pivot. `latest` (cells in a level,) starts as −1.
    Returns the number of cells.
    """
    needs, counts, cells, cell_of_seed = out
    for seed in range(len(row)):
        panel, word = home[row[seed]] // LANES, destination[seed] // WORD
        bit = 1 << destination[seed] % WORD
        counts[2, panel] += 1
        while panel >= 0 and not needs[panel, word] & bit:
            needs[panel, word] |= bit
            counts[0, panel] += 1
            panel = parent[panel]
    for panel in range(len(parent) - 2, -1, -1):
        counts[2, panel] += counts[2, panel + 1]
    for seed in range(len(row) - 1, -1, -1):  # for now, `cells` gets the seeds in order
        panel = home[row[seed]] // LANES
        counts[2, panel] -= 1
        cells[counts[2, panel]] = seed
    n_cells = 0
    for i in range(len(row)):
        seed = cells[i]
        panel, cell = home[row[seed]] // LANES, destination[seed] * LANES + home[row[seed]] % LANES
        if latest[cell] < n_cells - counts[1, panel]:  # it is from another panel
            latest[cell], cells[n_cells] = n_cells, cell
            counts[1, panel] += 1
            n_cells += 1
        cell_of_seed[seed] = latest[cell]
    return n_cells


def _whole_tour(structure: Structure) -> tuple[Ints, Ints]:
    """(the steps of a tour of every panel, each panel's level in the stack)."""
    fronts, own = structure.fronts, np.arange(len(structure.panels.size))
    first_front = np.arange(len(fronts.parent)) + 1 - postorder(fronts.parent)[1]
    lowest = fronts.panel_start[first_front][owners(fronts.panel_start)]  # of the panels below
    order = np.lexsort([np.append(0 * own, own + 1), -np.append(own, lowest)])
    return np.append(own, ~own)[order], np.cumsum(np.bincount(lowest, minlength=len(own)) - 1)


def _side_parents(structure: Structure) -> Ints:
    """(sides, panels): the panel that holds the first of that side's boundary, or −1."""
    panels, p = structure.panels, structure.panels.pivots[:, None]
    first = structure.panel_of[panels.rows.take(panels.row_start + p, mode="clip")]
    return np.ascontiguousarray(np.where(panels.size > p, first, -1).T)


class Itinerary:
    """The tours that join each side's seeds to the root, and the room that they take."""

    def __init__(
        self, structure: Structure, seeds: tuple[Seeds, Seeds], width: int, n_rounds: int
    ) -> None:
        """A group has at most `width` destinations. Each round has an equal run of the groups, and
        uses the same room for their products.
        """
        panels, n_panels, n_words = structure.panels, len(structure.panels.size), -(-width // WORD)
        steps, level = _whole_tour(structure)
        # Half a vector more to a level spreads the narrow panels over every set of the cache.
        level_length, stepped = width * LANES + HALF, np.maximum(steps, ~steps)
        pivot = np.arange(structure.n) - starts_of(panels.pivots)[structure.panel_of]

        needs, number = np.zeros((2, n_panels, n_words), np.int64), np.empty(n_panels, np.int32)
        home = (structure.panel_of * LANES + pivot).astype(np.int32)
        cells: tuple[list[Ints], list[Ints]] = [], []
        self.cell_of_seed = [np.empty(len(side.row), np.int32) for side in seeds]  # in its group
        groups, parents = [], _side_parents(structure)
        for spans in zip(*(pairwise(side.group_start) for side in seeds), strict=True):
            counts = np.zeros((2, 3, n_panels), np.int32)
            for side, (begin, end) in enumerate(spans):
                row, destination = (column[begin:end] for column in seeds[side][1:])
                index, latest = self.cell_of_seed[side][begin:end], np.full(level_length, -1)
                marks = _Marks(needs[side], counts[side], np.empty_like(index), index)
                n_found = _mark(parents[side], home, row, destination, latest, marks)
                cells[side].append(marks.cells[:n_found])
            is_used = counts[LOWER, 0] + counts[UPPER, 0] > 0
            used, taken = np.flatnonzero(is_used)[::-1], np.flatnonzero(is_used[stepped])
            number[used] = np.arange(len(used))
            own_steps = np.where(steps[taken] < 0, ~number[stepped[taken]], number[stepped[taken]])
            groups.append((used, own_steps, needs[:, used].swapaxes(0, 1), counts[:, :, used].T))
            needs[:, used] = 0
        group_start = starts_of(np.array([len(used) for used, *_ in groups]))
        panel, steps, needs, counts = map(np.concatenate, zip(*groups, strict=True))
        n_members, n_cells, group = counts[:, 0], counts[:, 1], owners(group_start)

        p, size, cell_end = panels.pivots[panel, None], panels.size[panel], n_cells.cumsum(axis=0)
        length = p * (size - [LOWER, UPPER] * p)  # the UPPER products leave out the pivots
        start = starts_of(((length + HALF) * (n_members > 0)).ravel())  # `multiply` overruns them
        per_round = len(groups) // n_rounds
        round_start, (round_, place) = start[2 * group_start[::per_round]], divmod(group, per_round)
        products = np.where(
            n_members > 0, start[:-1].reshape(-1, 2) - round_start[round_, None], -1
        )
        self.n_products = int(np.diff(round_start).max())
        self.product_start = np.full((n_rounds, n_panels, 2, per_round), -1)
        self.product_start[round_, panel, :, place] = products
        self.group_work = np.bincount(group, (n_members * length).sum(axis=1))  # in one product

        data = panels.data_start[panel, None] + [LOWER, UPPER] * p * size[:, :1]
        columns = p, level[panel] * level_length, size, panels.row_start[panel], data
        self.tours = Tours(
            group_start,
            np.ascontiguousarray(
                np.column_stack([*columns, cell_end - n_cells, cell_end, products])
            ),
            np.ascontiguousarray(needs),
            steps,
            np.concatenate(cells[LOWER]),
            np.concatenate(cells[UPPER]),
            (level[structure.panel_of] * level_length + pivot).astype(np.int32)[panels.rows],
            np.arange(max(width, len(panels.counting)), dtype=np.int32),
        )
        self.cell_start = starts_of(np.array([len(own) for own in cells[UPPER]]))
        most = np.add.reduceat(n_members, group_start[:-1], dtype=np.int64).max(axis=0)
        stack, kept = (level.max() + 1) * level_length, LANES * most[LOWER]
        saved = np.bincount(group, n_members[:, UPPER] * (size[:, UPPER] - p[:, 0] >= WIDE)).max()
        buffer, n_cuts = LANES * LANES, _CUTS * np.diff(group_start).max()
        floats = stack, stack, kept, kept, LANES * int(saved), buffer
        self.lengths = dict(
            zip(Stacks._fields, [*floats, n_words, most.sum(), n_cuts], strict=True)
        )

    def stacks(self, workspace: Workspace, worker: int) -> Stacks:
        *floats, chosen, members, cuts = (
            workspace.buffer((name, worker), length) for name, length in self.lengths.items()
        )
        whole = chosen.view(np.int64), members.view(np.int32), cuts.view(np.int64)
        return Stacks._make([*floats, *whole])


@simd.operation(types.int64(types.int64))
def _lowest_bit(builder: Any, word: Value) -> Value:
    return builder.cttz(word, ir.IntType(1)(0))


@inlined
def begin_sweep(tours: Tours, group: int, factor: Factor, stacks: Stacks, abandon: Flags) -> Sweep:
    first, (x, y, t, u, saved, buffer, _, members, cuts) = tours.group_start[group], stacks
    return Sweep(
        tours.group_start[group + 1] - first,
        at(tours.visits, first * _COLUMNS), at(tours.steps, 2 * first),
        at(tours.places, 0), at(tours.counting, 0), at(factor.data, 0), factor.in_logs,
        at(x, 0), at(y, 0), at(t, 0), at(u, 0), at(saved, 0),
        at(buffer, 0), at(members, 0), at(cuts, 0), abandon,
    )  # fmt: skip


@inlined
def visit_of(sweep: Sweep, visit: int) -> tuple[Pointer, Pointer]:
    return at(sweep.visits, visit * _COLUMNS), at(sweep.cuts, visit * _CUTS)


@inlined
def boundary_of(sweep: Sweep, row: Pointer, side: int) -> tuple[Pointer, Pointer, int]:
    """(its places in the stack, its block of the factor, its size)."""
    p = row[PIVOTS]
    places = at(sweep.places, row[PLACES + side] + p)
    return places, at(sweep.data, row[DATA + side] + p * p), row[SIZE + side] - p


@inlined
def members_of(sweep: Sweep, cuts: Pointer, side: int) -> tuple[Pointer, int]:
    """(those that need this side, their number)."""
    first = cuts[FIRST_LOWER - side]
    return at(sweep.members, first), cuts[END_LOWER - side] - first


@inlined
def _fetch_coming(sweep: Sweep, visit: int) -> None:
    row, cuts = visit_of(sweep, min(visit + 2, sweep.n_visits - 1))
    if cuts[END_UPPER] > cuts[FIRST_UPPER]:
        places, block, _ = boundary_of(sweep, row, UPPER)
        fetch_ahead(block)
        prefetch(places, 0)
        prefetch(places, LANES)


@subroutine
def _list_members(sweep: Sweep, needs: Pointer, chosen: Ints, saves: bool) -> None:
    n_words, count, kept, saved = len(chosen), 0, 0, 0
    for visit in range(sweep.n_visits):
        own, (row, cuts) = at(needs, 2 * n_words * visit), visit_of(sweep, visit)
        for part in range(END_LOWER):
            cuts[part] = count
            for word in range(n_words):
                lower, upper = own[word], own[n_words + word]
                bits = (lower if part else ~lower) & (upper if part < 2 else ~upper) & chosen[word]
                while bits:
                    sweep.members[count] = (word * WORD + _lowest_bit(bits)) * LANES
                    bits, count = bits & (bits - 1), count + 1
        cuts[END_LOWER], cuts[KEPT] = count, kept
        kept += (count - cuts[FIRST_LOWER]) * LANES
        cuts[SAVED] = -1
        if saves and row[SIZE + UPPER] - row[PIVOTS] >= WIDE:
            cuts[SAVED], saved = saved, saved + (cuts[END_UPPER] - cuts[FIRST_UPPER]) * LANES


@inlined
def _clear(level: Pointer, members: Pointer, count: int, p: int, in_logs: bool) -> None:
    for half in range(0, p, HALF):
        for i in range(count):
            store_half(level, members[i] + half, splat(nothing(in_logs)))


@inlined
def _keep(level: Pointer, members: Pointer, count: int, kept_out: Pointer) -> None:
    for i in range(count):
        store(kept_out, i * LANES, load(level, members[i]))


@inlined
def _restore(kept: Pointer, members: Pointer, count: int, level_out: Pointer) -> None:
    for i in range(count):
        store(level_out, members[i], load(kept, i * LANES))


@subroutine
def pass_up(sweep: Sweep, row: Pointer, side: int, members: Pointer, n_members: int) -> None:
    """y₂ += side₂·y₁, for one of the panels above at a time.

    That panel's rows of side₂ are spread out over its pivots, so that no sum need be scattered.
    """
    (places, block, rest), p = boundary_of(sweep, row, side), row[PIVOTS]
    strip, y_1, j = sweep.buffer, Strided(at(sweep.y, row[LEVEL]), members, 1, 1), 0
    while j < rest and n_members:
        start, width = places[j] & -HALF, HALF
        for k in range(p):
            store(strip, k * LANES, splat(nothing(sweep.in_logs)))
        while j < rest and 0 <= places[j] - start < LANES:
            lane = places[j] - start
            for k in range(p):
                strip[k * LANES + lane] = block[j * p + k]
            j, width = j + 1, (lane | HALF - 1) + 1
        target, spread = Rows(at(sweep.y, start), members, 1), Rows(strip, sweep.counting, LANES)
        multiply_add(target, y_1, spread, (n_members, width, p), sweep.in_logs)


@subroutine
def sweep_from_stops(sweep: Sweep, tours: Tours, group: int, chosen: Ints, saves: bool) -> None:
    """t = G y₁ and y₂ += N₂₁ t, from y = b. This and the later sweeps take only the `chosen`.

    If it `saves`, `sweep_to_entries` must follow, and leaves some of x for `sweep_from_entries`.
    """
    _list_members(sweep, at(tours.needs, 2 * len(chosen) * tours.group_start[group]), chosen, saves)
    counting, cells, in_logs = sweep.counting, at(tours.lower_cells, 0), sweep.in_logs
    for step in range(2 * sweep.n_visits):
        row, cuts = visit_of(sweep, max(sweep.steps[step], ~sweep.steps[step]))
        members, count = members_of(sweep, cuts, LOWER)
        if not count or sweep.abandon[0]:
            continue
        y_1, p = at(sweep.y, row[LEVEL]), row[PIVOTS]
        if sweep.steps[step] >= 0:
            _clear(y_1, members, count, p, in_logs)
            for cell in range(row[CELLS + LOWER], row[CELLS_END + LOWER]):
                y_1[cells[cell]] = 0.0 if in_logs else 1.0
            fetch_ahead(at(sweep.data, row[DATA + LOWER] + p * p))
        else:
            t = Rows(at(sweep.t, cuts[KEPT]), counting, LANES)
            g_t = Rows(at(sweep.data, row[DATA + UPPER]), counting, p)
            multiply(t, Picked(y_1, members, counting), g_t, (count, p, p), in_logs)
            pass_up(sweep, row, np.int64(LOWER), members, count)


@subroutine
def solve_pivots(sweep: Sweep, row: Pointer, cuts: Pointer) -> None:
    """x₁ = t + G N₁₂ x₂"""
    (places, block, rest), p, in_logs = boundary_of(sweep, row, UPPER), row[PIVOTS], sweep.in_logs
    (members, count), x_1 = members_of(sweep, cuts, UPPER), at(sweep.x, row[LEVEL])
    x_2, shape = Picked(sweep.x, members, places), (count, p, rest)
    multiply(Rows(x_1, members, 1), x_2, Rows(block, sweep.counting, p), shape, in_logs)
    members, t = at(sweep.members, cuts[FIRST_LOWER]), at(sweep.t, cuts[KEPT])
    for i in range(cuts[END_UPPER] - cuts[FIRST_LOWER]):
        store(x_1, members[i], plus(load(x_1, members[i]), load(t, i * LANES), in_logs))


@subroutine
def sweep_to_entries(sweep: Sweep, cells: Pointer, x_out: Pointer) -> None:
    """x on the UPPER cells, given t."""
    for visit in range(sweep.n_visits):
        if sweep.abandon[0]:
            return
        row, cuts = visit_of(sweep, visit)
        _fetch_coming(sweep, visit)
        solve_pivots(sweep, row, cuts)
        x_1 = at(sweep.x, row[LEVEL])
        for cell in range(row[CELLS + UPPER], row[CELLS_END + UPPER]):
            x_out[cell] = x_1[cells[cell]]
        if cuts[SAVED] >= 0:
            members, count = members_of(sweep, cuts, UPPER)
            _keep(x_1, members, count, at(sweep.saved, cuts[SAVED]))


@inlined
def plant_seeds(sweep: Sweep, row: Pointer, cuts: Pointer, cells: Pointer, seeds: Pointer) -> None:
    """y₁ ← ∂LL/∂x₁"""
    y_1, members = at(sweep.y, row[LEVEL]), at(sweep.members, cuts[FIRST_UPPER])
    _clear(y_1, members, cuts[END_LOWER] - cuts[FIRST_UPPER], row[PIVOTS], sweep.in_logs)
    for cell in range(row[CELLS + UPPER], row[CELLS_END + UPPER]):
        y_1[cells[cell]] = seeds[cell]


@subroutine
def sweep_from_entries(sweep: Sweep, cells: Pointer, seeds: Pointer, products_out: Pointer) -> None:
    """y₂ += (G N₁₂)ᵀ y₁, from ∂LL/∂x on the UPPER cells. The UPPER products are Σ x₂ y₁ᵀ.

    It keeps y₁ in u. Where x₁ was not saved, it is found again on the way.
    """
    steps, in_logs = sweep.steps, sweep.in_logs
    for step in range(2 * sweep.n_visits):
        if sweep.abandon[0]:
            return
        row, cuts = visit_of(sweep, max(steps[step], ~steps[step]))
        (members, count), (lower, n_lower) = (
            members_of(sweep, cuts, UPPER),
            members_of(sweep, cuts, LOWER),
        )
        y_1, p = at(sweep.y, row[LEVEL]), row[PIVOTS]
        if steps[step] >= 0:
            _fetch_coming(sweep, np.int64(steps[step]))
            if cuts[SAVED] >= 0:
                _restore(at(sweep.saved, cuts[SAVED]), members, count, at(sweep.x, row[LEVEL]))
            elif steps[step + 1] >= 0:  # only the panels below read x₁
                solve_pivots(sweep, row, cuts)
            plant_seeds(sweep, row, cuts, cells, seeds)
            continue
        _keep(y_1, lower, n_lower, at(sweep.u, cuts[KEPT]))
        if row[PRODUCTS + UPPER] >= 0:
            places, _, rest = boundary_of(sweep, row, UPPER)
            sums = Rows(at(products_out, row[PRODUCTS + UPPER]), sweep.counting, p)
            x_2 = Picked(sweep.x, places, members)
            multiply(sums, x_2, Rows(y_1, members, 1), (rest, p, count), in_logs)
            pass_up(sweep, row, np.int64(UPPER), members, count)


@inlined
def solve_transposed(sweep: Sweep, row: Pointer, cuts: Pointer) -> None:
    """λ₁ = Gᵀ u + (N₂₁ G)ᵀ λ₂, in the stack of x."""
    (members, count), f, p = members_of(sweep, cuts, LOWER), row[SIZE + LOWER], row[PIVOTS]
    pivots = Rows(at(sweep.x, row[LEVEL]), members, 1)
    _restore(at(sweep.u, cuts[KEPT]), members, count, pivots.data)
    both = Picked(sweep.x, members, at(sweep.places, row[PLACES + LOWER]))
    lower = Rows(at(sweep.data, row[DATA + LOWER]), sweep.counting, p)
    multiply(pivots, both, lower, (count, p, f), sweep.in_logs)


@subroutine
def sweep_to_stops(sweep: Sweep, products_out: Pointer) -> None:
    """λ, given u. The LOWER products are Σ λ tᵀ."""
    counting = sweep.counting
    for visit in range(sweep.n_visits):
        row, cuts = visit_of(sweep, visit)
        if row[PRODUCTS + LOWER] < 0 or sweep.abandon[0]:
            continue
        solve_transposed(sweep, row, cuts)
        members, count = members_of(sweep, cuts, LOWER)
        places, f, p = at(sweep.places, row[PLACES + LOWER]), row[SIZE + LOWER], row[PIVOTS]
        sums = Rows(at(products_out, row[PRODUCTS + LOWER]), counting, p)
        t = Rows(at(sweep.t, cuts[KEPT]), counting, LANES)
        multiply(sums, Picked(sweep.x, places, members), t, (f, p, count), sweep.in_logs)
