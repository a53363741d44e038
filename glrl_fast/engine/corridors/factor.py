"""The same systems by an LU factor of I − γP, with one matrix in each lane.

The shared solvers' factor holds one matrix, and spends its vectors on dense blocks, which a
corridor hardly has. As there, all that is off the diagonal is positive, so nothing is pivoted.
"""

from typing import NamedTuple

import numpy as np

from glrl_fast.engine.corridors.regions import Region, heap_pop, heap_push
from glrl_fast.engine.corridors.update import (
    AHEAD,
    RATIO_RANGE,
    WorkArrays,
    before_solving,
    fetch,
    leaving,
    options,
)
from glrl_fast.engine.runtime.compiling import allocating_kernel, kernel
from glrl_fast.engine.runtime.lanes import add_product, any_greater, read, write
from glrl_fast.engine.runtime.simd import (
    FLUSH_TO_ZERO,
    at,
    fma,
    if_greater,
    maximum,
    splat,
    swap_underflow_mode,
)
from glrl_fast.engine.runtime.threads import abandon_flag
from glrl_fast.engine.sparse.dense import SMALLEST_PIVOT
from glrl_fast.engine.sparse.dissection import nested_dissection
from glrl_fast.engine.sparse.ordering import neighbours
from glrl_fast.support.arrays import Flags, Floats, Ints, expand, owners, starts_of

MOST_WORK = 2e9


class Pattern(NamedTuple):
    """Step i eliminates a row. It has entries of L in the columns of earlier steps, in their order,
    and entries of U in those of later ones. All of L comes first, so that each pass reads a stream.
    """

    row: Ints  # (inner,)
    lower: Ints  # (inner + 1,) into the entries
    upper: Ints  # (inner + 1,)
    column: Ints  # (entries,) as rows of the region
    step_of: Ints  # (inner,)


class LaneFactor(NamedTuple):
    entry: Floats  # (entries, LANES): L off its diagonal, then U over its pivot; both without sign
    inverse: Floats  # (inner, LANES) of each step's pivot


@allocating_kernel
def _eliminate(region: Region, row: Ints, most_work: float, abandon: Flags) -> tuple:
    """(whether it is within `most_work`, start, middle, column, step_of), where a step's entries
    are those from `start`, and of them U's from `middle`.
    """
    n = len(row)
    step_of, seen_in = np.empty(n, np.int32), np.full(n, -1, np.int32)
    start, middle = np.zeros(n + 1, np.int64), np.zeros(n, np.int64)
    keys, items, later = np.empty(n + 1), np.empty(n + 1, np.int32), np.empty(n, np.int32)
    column, count, work = np.empty(4 * n, np.int32), 0, 0.0
    for step in range(n):
        step_of[row[step]] = step
    for step in range(n):
        if work > most_work or abandon[0]:
            return False, start, middle, column[:0], step_of
        if count + n > len(column):
            larger = np.empty(2 * len(column), np.int32)
            for entry in range(count):
                larger[entry] = column[entry]
            column = larger
        seen_in[row[step]], n_waiting, n_later = step, 0, 0
        joined = region.target[region.start[row[step]] : region.start[row[step] + 1]]
        while True:
            work += len(joined)
            for other in joined:
                if other < n and seen_in[other] != step:
                    seen_in[other] = step
                    if step_of[other] > step:
                        later[n_later], n_later = other, n_later + 1
                    else:
                        heap_push(keys, items, n_waiting, 1.0 * step_of[other], other)
                        n_waiting += 1
            if n_waiting == 0:
                break
            column[count], count, n_waiting = items[0], count + 1, n_waiting - 1
            joined = column[middle[step_of[items[0]]] : start[step_of[items[0]] + 1]]
            heap_pop(keys, items, n_waiting)
        middle[step] = count
        for i in range(n_later):
            column[count], count = later[i], count + 1
        start[step + 1] = count
    return True, start, middle, column[:count], step_of


def elimination_order(region: Region) -> Ints:
    inside = region.target < region.n_inner
    joined = neighbours(region.n_inner, owners(region.start)[inside], region.target[inside])
    return nested_dissection(joined)


def find_pattern(
    region: Region, order: Ints | None = None, most_work: float = MOST_WORK
) -> Pattern | None:
    """`order` has the inner rows. None if the factor would take more than `most_work` products."""
    rows = (elimination_order(region) if order is None else order).astype(np.int32)
    fits, start, middle, column, step_of = _eliminate(region, rows, most_work, abandon_flag())
    if not fits:
        return None
    n_lower, n_upper = middle - start[:-1], start[1:] - middle
    entries = np.append(expand(start[:-1], n_lower), expand(middle, n_upper))
    lower = starts_of(n_lower)
    return Pattern(rows, lower, lower[-1] + starts_of(n_upper), column[entries], step_of)


@kernel
def factorize(
    region: Region,
    work: WorkArrays,
    pattern: Pattern,
    out: LaneFactor,
    in_ratios: bool,
    keeps_lower: bool,
    abandon: Flags,
) -> bool:
    """Also leave L⁻¹ of a step's right-hand side in `solution`, so that L need be kept only for
    other systems. False if a pivot is not positive: then the sum of the shares' powers diverges.
    """
    mode, dense, n = swap_underflow_mode(FLUSH_TO_ZERO), work.source, len(pattern.row)
    column, target, zero, exists = at(pattern.column, 0), at(region.target, 0), splat(0.0), True
    lower, upper, step_of = at(pattern.lower, 0), at(pattern.upper, 0), at(pattern.step_of, 0)
    x = work.solution
    for row in range(len(dense)):
        write(dense, row, zero)
    for step in range(n):
        row = pattern.row[step]
        gain = leaving(work, row, splat(work.gamma))
        known = zero if in_ratios else read(work.change, row)
        for option in options(region, row):
            if not len(work.weight):
                fetch(work.share, option + AHEAD)
            share = gain * before_solving(work, option)
            if target[option] < n:
                write(dense, target[option], share)
            else:
                known = fma(share, read(x, target[option]), known)
        for entry in range(lower[step], lower[step + 1]):
            factor, earlier = read(dense, column[entry]), step_of[column[entry]]
            write(dense, column[entry], zero)
            known = fma(factor, read(x, column[entry]), known)
            if keeps_lower:
                fetch(out.entry, entry + AHEAD)
                write(out.entry, entry, factor)
            for other in range(upper[earlier], upper[earlier + 1]):
                add_product(dense, column[other], factor, read(out.entry, other))
        pivot = splat(1.0) - read(dense, row)
        exists = not any_greater(if_greater(pivot, splat(SMALLEST_PIVOT), zero, splat(1.0)), zero)
        if not exists or abandon[0]:
            break
        inverse = splat(1.0) / pivot
        write(dense, row, zero)
        write(x, row, known * inverse)
        if keeps_lower:
            write(out.inverse, step, inverse)
        for entry in range(upper[step], upper[step + 1]):
            fetch(out.entry, entry + AHEAD)
            write(out.entry, entry, read(dense, column[entry]) * inverse)
            write(dense, column[entry], zero)
    swap_underflow_mode(mode)
    return exists


@kernel
def solve(pattern: Pattern, factor: LaneFactor, x: Floats, is_half_done: bool) -> None:
    """x (rows, LANES) = U⁻¹·L⁻¹ x, as `sweeps.relax` would. `factorize` does the first half."""
    mode, n = swap_underflow_mode(FLUSH_TO_ZERO), len(pattern.row)
    column, lower, upper = at(pattern.column, 0), at(pattern.lower, 0), at(pattern.upper, 0)
    for step in range(0 if is_half_done else n):
        known = read(x, pattern.row[step])
        fetch(x, pattern.row[step] + AHEAD)
        for entry in range(lower[step], lower[step + 1]):
            fetch(factor.entry, entry + AHEAD)
            known = fma(read(factor.entry, entry), read(x, column[entry]), known)
        write(x, pattern.row[step], known * read(factor.inverse, step))
    for step in range(n - 1, -1, -1):
        known = read(x, pattern.row[step])
        for entry in range(upper[step + 1] - 1, upper[step] - 1, -1):
            fetch(factor.entry, entry - AHEAD)
            known = fma(read(factor.entry, entry), read(x, column[entry]), known)
        write(x, pattern.row[step], known)
    swap_underflow_mode(mode)


@kernel
def solve_transposed(
    work: WorkArrays, pattern: Pattern, factor: LaneFactor, source: Floats
) -> None:
    """solution = (I − γPᵀ)⁻¹ source. A separable factor is of P without its ratios."""
    f, tiny = work.solution, splat(RATIO_RANGE[0])
    for row in range(len(pattern.row)):
        amount = read(source, row)
        write(f, row, amount / maximum(read(work.ratio, row), tiny) if len(work.weight) else amount)
    mode, n = swap_underflow_mode(FLUSH_TO_ZERO), len(pattern.row)
    column, lower, upper = at(pattern.column, 0), at(pattern.lower, 0), at(pattern.upper, 0)
    for step in range(n):
        amount = read(f, pattern.row[step])
        for entry in range(upper[step], upper[step + 1]):
            fetch(factor.entry, entry + AHEAD)
            add_product(f, column[entry], read(factor.entry, entry), amount)
    for step in range(n - 1, -1, -1):
        amount = read(f, pattern.row[step]) * read(factor.inverse, step)
        write(f, pattern.row[step], amount)
        for entry in range(lower[step + 1] - 1, lower[step] - 1, -1):
            fetch(factor.entry, entry - AHEAD)
            add_product(f, column[entry], read(factor.entry, entry), amount)
    for row in range(n if len(work.weight) else 0):
        write(f, row, read(f, row) * read(work.ratio, row))
    swap_underflow_mode(mode)
