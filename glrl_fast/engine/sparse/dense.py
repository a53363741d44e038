"""Small dense products on raw pointers: the arithmetic of the factorisation and the sweeps.

The blocks are too small and scattered for BLAS, whose threads would also multiply with ours.

Nothing here subtracts, so every routine also runs `in_logs`: each number is then held as its
logarithm, which is slower and cannot underflow or overflow.
"""

import math
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from glrl_fast.engine.runtime import simd
from glrl_fast.engine.runtime.compiling import inlined, subroutine
from glrl_fast.engine.runtime.lanes import LOWEST
from glrl_fast.engine.runtime.simd import (
    HALF,
    LANES,
    Pointer,
    Value,
    at,
    exp,
    fma,
    load,
    load_column,
    load_first,
    log,
    maximum,
    prefetch,
    splat,
    store,
    store_first,
    store_half,
    with_lane,
)

SMALLEST_PIVOT = 1e-13  # below this, a cycle is free to within rounding
CHUNK = 48  # rows of a wide product that stay in the first-level cache together

TALL = 8 if simd.has_avx512() else 2  # rows whose sums fill half of the vector registers
SHORT = TALL // 2


class Rows(NamedTuple):
    """A matrix with contiguous rows: M[i, j] = data[index[i]·step + j]."""

    data: Pointer
    index: Pointer  # of int32; `Panels.counting` where the rows are evenly spaced
    step: int


class Strided(NamedTuple):
    """A matrix that may be a transpose: M[i, j] = data[index[i]·step + j·skip]."""

    data: Pointer
    index: Pointer
    step: int
    skip: int


class Picked(NamedTuple):
    """A matrix picked out by rows and by columns: M[i, j] = data[index[i] + columns[j]]."""

    data: Pointer
    index: Pointer
    columns: Pointer


Shape = tuple[int, int, int]  # (m, n, depth), of the product (m, depth) · (depth, n)


def _tile(n_rows: int, width: int, masked: bool, picks: bool = False) -> Any:
    """An operation that does `multiply_add` on n_rows rows from i, with the sums in registers.

    Past the end it repeats the last row, which is cheaper than a branch and does no harm.
    If it `picks`, it does `multiply`, and a_skip is the list of columns.
    """
    matrix, long = (simd.address, types.CPointer(types.int32), simd.integer), ir.IntType(64)
    skip, zeros = matrix[1 if picks else 2], ir.VectorType(ir.DoubleType(), width)(None)

    @simd.operation(types.void(*matrix, *matrix, skip, *matrix, *[simd.integer] * 4))
    def tile(
        builder: Any,
        c: Value, c_rows: Value, c_step: Value,
        a: Value, a_rows: Value, a_step: Value, a_skip: Value,
        b: Value, b_rows: Value, b_step: Value,
        m: Value, n: Value, depth: Value, i: Value,
    ) -> None:  # fmt: skip
        def offset(rows: Value, position: Value, step: Value) -> Value:
            return builder.mul(
                builder.sext(builder.load(builder.gep(rows, [position])), long), step
            )

        count, last = n if masked else None, builder.sub(m, long(1))
        positions = [builder.add(i, long(row)) for row in range(n_rows)]
        positions = [simd.call(builder, "llvm.smin.i64", long, row, last) for row in positions]
        c_offsets = [offset(c_rows, position, c_step) for position in positions]
        a_starts = [builder.gep(a, [offset(a_rows, position, a_step)]) for position in positions]
        sums = [
            simd.variable(
                builder, zeros if picks else simd.emit_load(builder, c, place, count, width)
            )
            for place in c_offsets
        ]
        with simd.counting(builder, depth) as k:
            b_row = simd.emit_load(builder, b, offset(b_rows, k, b_step), count, width)
            column = offset(a_skip, k, long(1)) if picks else builder.mul(k, a_skip)
            for a_start, running in zip(a_starts, sums, strict=True):
                factor = simd.emit_splat(
                    builder, builder.load(builder.gep(a_start, [column])), width
                )
                builder.store(fma.emit(builder, factor, b_row, builder.load(running)), running)
        for place, running in zip(c_offsets, sums, strict=True):
            simd.emit_store(builder, c, place, count, builder.load(running))

    return tile


_tall_full, _short_full = (_tile(n_rows, LANES, False) for n_rows in (TALL, SHORT))
_tall_part, _short_part = (_tile(n_rows, LANES, True) for n_rows in (TALL, SHORT))
_tall_half, _short_half = (_tile(n_rows, HALF, False) for n_rows in (TALL, SHORT))
_tall_narrow, _short_narrow = (_tile(n_rows, HALF, True) for n_rows in (TALL, SHORT))
_tall_picked, _short_picked = (_tile(n_rows, LANES, False, True) for n_rows in (TALL, SHORT))
_tall_picked_half, _short_picked_half = (_tile(n, HALF, False, True) for n in (TALL, SHORT))


@inlined
def nothing(in_logs: bool) -> float:
    return -math.inf if in_logs else 0.0


@inlined
def underflow_error(largest: float) -> float:
    """What underflow may cost a result, with a wide margin for the numbers that magnify it."""
    return 1e-295 * largest**4 if largest < 1e70 else math.inf


@inlined
def plus(left: Value, right: Value, in_logs: bool) -> Value:
    return _log_plus(left, right) if in_logs else left + right


@subroutine
def _log_plus(left: Value, right: Value) -> Value:
    largest = maximum(maximum(left, right), splat(LOWEST))
    return largest + log(exp(left - largest) + exp(right - largest))


@inlined
def fetch_ahead(start: Pointer) -> None:
    """Start loading a panel. The next one visited is rarely the next in memory."""
    for i in range(0, 128, 8):
        prefetch(start, i)


@inlined
def fill(target: Pointer, count: int, value: float) -> None:
    whole = count - count % LANES
    for i in range(0, whole, LANES):
        store(target, i, splat(value))
    store_first(target, whole, count - whole, splat(value))


@inlined
def transpose(source: Pointer, step: int, m: int, n: int, target: Pointer) -> None:
    """target (n, m) ← source (m, n) with rows `step` apart. It overruns both by up to HALF rows.

    A loop of fixed length costs less than a mispredicted exit from a short one.
    """
    for j in range(n):
        for i in range(0, m, HALF):
            store_half(target, j * m + i, load_column(source, i * step + j, step))


@subroutine
def multiply_add(target: Rows, left: Strided, right: Rows, shape: Shape, in_logs: bool) -> None:
    """target (m, n) += left (m, depth) · right (depth, n), for n ≤ LANES."""
    (c, c_rows, c_step), (a, a_rows, a_step, a_skip), (b, b_rows, b_step) = target, left, right
    m, n, depth = shape
    if in_logs:
        for i in range(m):
            a_row = at(a, a_rows[i] * a_step)
            old = load_first(c, c_rows[i] * c_step, n)
            largest = maximum(old, splat(LOWEST))
            for k in range(depth):
                term = splat(a_row[k * a_skip]) + load_first(b, b_rows[k] * b_step, n)
                largest = maximum(term, largest)
            scaled = exp(old - largest)
            for k in range(depth):
                if a_row[k * a_skip] > -math.inf:
                    term = splat(a_row[k * a_skip]) + load_first(b, b_rows[k] * b_step, n)
                    scaled = scaled + exp(term - largest)
            store_first(c, c_rows[i] * c_step, n, largest + log(scaled))
        return
    operands = (c, c_rows, c_step, a, a_rows, a_step, a_skip, b, b_rows, b_step, m, n, depth)
    for i in range(0, m, TALL):
        is_tall = m - i > SHORT
        if n == LANES:
            _tall_full(*operands, i) if is_tall else _short_full(*operands, i)
        elif n == HALF:
            _tall_half(*operands, i) if is_tall else _short_half(*operands, i)
        elif n > HALF:
            _tall_part(*operands, i) if is_tall else _short_part(*operands, i)
        else:
            _tall_narrow(*operands, i) if is_tall else _short_narrow(*operands, i)


@subroutine
def multiply(target: Rows, left: Picked, right: Rows, shape: Shape, in_logs: bool) -> None:
    """target (m, n) ← left (m, depth) · right (depth, n), for n ≤ LANES.

    It reads and writes rows in whole halves of a vector, from the first row to the last.
    """
    (c, c_rows, c_step), (a, a_rows, columns), (b, b_rows, b_step) = target, left, right
    m, n, depth = shape
    if in_logs:
        for i in range(m):
            a_row, largest, scaled = at(a, a_rows[i]), splat(LOWEST), splat(0.0)
            for k in range(depth):
                term = splat(a_row[columns[k]]) + load_first(b, b_rows[k] * b_step, n)
                largest = maximum(term, largest)
            for k in range(depth):
                if a_row[columns[k]] > -math.inf:
                    term = splat(a_row[columns[k]]) + load_first(b, b_rows[k] * b_step, n)
                    scaled = scaled + exp(term - largest)
            store_first(c, c_rows[i] * c_step, n, largest + log(scaled))
        return
    operands = (c, c_rows, c_step, a, a_rows, 1, columns, b, b_rows, b_step, m, n, depth)
    for i in range(0, m, TALL):
        if n > HALF:
            _tall_picked(*operands, i) if m - i > SHORT else _short_picked(*operands, i)
        else:
            _tall_picked_half(*operands, i) if m - i > SHORT else _short_picked_half(*operands, i)


@inlined
def multiply_add_wide(
    target: Rows, left: Strided, right: Rows, shape: Shape, in_logs: bool
) -> None:
    """`multiply_add` for any n."""
    m, n, depth = shape
    for i in range(0, m, CHUNK):
        for k in range(0, depth, CHUNK):
            for j in range(0, n, LANES):
                multiply_add(
                    Rows(at(target.data, j), at(target.index, i), target.step),
                    Strided(at(left.data, k * left.skip), at(left.index, i), left.step, left.skip),
                    Rows(at(right.data, j), at(right.index, k), right.step),
                    (min(CHUNK, m - i), min(LANES, n - j), min(CHUNK, depth - k)),
                    in_logs,
                )


@inlined
def sum_powers(block: Pointer, size: int, in_logs: bool) -> float:
    """Replace N (size ≤ LANES, rows LANES apart) by I + N + N² + … = (I − N)⁻¹.

    Gauss-Jordan without pivoting. Returns the smallest pivot, and stops at one that is too small:
    the series converges exactly when all are positive.
    """
    smallest = 1.0
    for k in range(size):
        loop = block[k * LANES + k]
        pivot = -math.expm1(loop) if in_logs else 1.0 - loop
        if not pivot > SMALLEST_PIVOT:
            return pivot
        smallest = min(smallest, pivot)
        if in_logs:
            row = with_lane(load(block, k * LANES), k, 0.0) - splat(math.log(pivot))
        else:
            row = with_lane(load(block, k * LANES), k, 1.0) * splat(1.0 / pivot)
        for i in range(size):
            weight = splat(block[i * LANES + k])
            rest = with_lane(load(block, i * LANES), k, nothing(in_logs))
            new = _log_plus(rest, weight + row) if in_logs else fma(weight, row, rest)
            store(block, i * LANES, new)
        store(block, k * LANES, row)
    return smallest
