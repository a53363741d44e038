"""Small dense products on raw pointers: the arithmetic of the factorisation and the sweeps.

The blocks are too small and scattered for BLAS, whose threads would also multiply with ours.

Nothing here subtracts, so every routine also runs `in_logs`: each number is then held as its
logarithm, which is slower and cannot underflow or overflow.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config

from glrl_fast.engine import simd
from glrl_fast.engine.compiling import inlined, subroutine
from glrl_fast.engine.simd import (
    LANES,
    Pointer,
    Value,
    at,
    exp,
    fma,
    load,
    load_first,
    log,
    maximum,
    splat,
    store,
    store_first,
    with_lane,
)

LOWEST = -1e300  # stands in for a largest term of −∞, from which nothing can be subtracted
SMALLEST_PIVOT = 1e-13  # below this, a cycle is free to within rounding
CHUNK = 48  # rows of a wide product that stay in the first-level cache together

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
TILE_ROWS = 8 if "+avx512f" in _FEATURES else 2  # their sums fill half of the vector registers


def _tile(n_rows: int, masked: bool) -> Any:
    """An operation that does `multiply_add` for n_rows rows, with the sums held in registers."""
    matrix = (simd.address, types.CPointer(types.int32), simd.integer)

    @simd.operation(types.void(*matrix, *matrix, simd.integer, *matrix, *[simd.integer] * 3))
    def tile(builder, c, c_rows, c_step, a, a_rows, a_step, a_skip, b, b_rows, b_step, i, n, depth):  # type: ignore[no-untyped-def]
        long = ir.IntType(64)
        count = (n,) if masked else ()
        read, write = (load_first, store_first) if masked else (load, store)

        def offset(rows: Value, position: Value, step: Value) -> Value:
            return builder.mul(
                builder.sext(builder.load(builder.gep(rows, [position])), long), step
            )

        positions = [builder.add(i, long(row)) for row in range(n_rows)]
        c_offsets = [offset(c_rows, position, c_step) for position in positions]
        a_starts = [builder.gep(a, [offset(a_rows, position, a_step)]) for position in positions]
        sums = [
            cgutils.alloca_once_value(builder, read.emit(builder, c, place, *count))
            for place in c_offsets
        ]
        with cgutils.for_range(builder, depth) as loop:
            b_row = read.emit(builder, b, offset(b_rows, loop.index, b_step), *count)
            column = builder.mul(loop.index, a_skip)
            for a_start, running in zip(a_starts, sums, strict=True):
                factor = splat.emit(builder, builder.load(builder.gep(a_start, [column])))
                builder.store(fma.emit(builder, factor, b_row, builder.load(running)), running)
        for place, running in zip(c_offsets, sums, strict=True):
            write.emit(builder, c, place, *count, builder.load(running))

    return tile


_tall, _pair, _single = (_tile(n_rows, False) for n_rows in (TILE_ROWS, 2, 1))
_tall_masked, _pair_masked, _single_masked = (_tile(rows, True) for rows in (TILE_ROWS, 2, 1))


@inlined
def nothing(in_logs: bool) -> float:
    return -math.inf if in_logs else 0.0


@inlined
def plus(left: Value, right: Value, in_logs: bool) -> Value:
    return _log_plus(left, right) if in_logs else left + right


@subroutine
def _log_plus(left: Value, right: Value) -> Value:
    largest = maximum(maximum(left, right), splat(LOWEST))
    return largest + log(exp(left - largest) + exp(right - largest))


@inlined
def fill(target: Pointer, count: int, value: float) -> None:
    whole = count - count % LANES
    for i in range(0, whole, LANES):
        store(target, i, splat(value))
    store_first(target, whole, count - whole, splat(value))


@subroutine
def multiply_add(
    c: Pointer, c_rows: Pointer, c_step: int,
    a: Pointer, a_rows: Pointer, a_step: int, a_skip: int,
    b: Pointer, b_rows: Pointer, b_step: int,
    m: int, n: int, depth: int, in_logs: bool,
) -> None:  # fmt: skip
    """C (m, n) += A (m, depth) · B (depth, n), for n ≤ LANES, where

    C[i, j] = c[c_rows[i]·c_step + j]
    A[i, k] = a[a_rows[i]·a_step + k·a_skip]
    B[k, j] = b[b_rows[k]·b_step + j]
    """
    operands = (c, c_rows, c_step, a, a_rows, a_step, a_skip, b, b_rows, b_step)
    tall_end, pairs_end = m - m % TILE_ROWS, m - m % 2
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
    elif n == LANES:
        for i in range(0, tall_end, TILE_ROWS):
            _tall(*operands, i, n, depth)
        for i in range(tall_end, pairs_end, 2):
            _pair(*operands, i, n, depth)
        if pairs_end < m:
            _single(*operands, pairs_end, n, depth)
    else:
        for i in range(0, tall_end, TILE_ROWS):
            _tall_masked(*operands, i, n, depth)
        for i in range(tall_end, pairs_end, 2):
            _pair_masked(*operands, i, n, depth)
        if pairs_end < m:
            _single_masked(*operands, pairs_end, n, depth)


@inlined
def product_add(
    c: Pointer, c_step: int,
    a: Pointer, a_step: int, a_skip: int,
    b: Pointer, b_step: int,
    m: int, n: int, depth: int, counting: Pointer, in_logs: bool,
) -> None:  # fmt: skip
    """`multiply_add` for evenly spaced rows and any n. counting[i] = i."""
    for i in range(0, m, CHUNK):
        for k in range(0, depth, CHUNK):
            for j in range(0, n, LANES):
                multiply_add(
                    at(c, i * c_step + j), counting, c_step,
                    at(a, i * a_step + k * a_skip), counting, a_step, a_skip,
                    at(b, k * b_step + j), counting, b_step,
                    min(CHUNK, m - i), min(LANES, n - j), min(CHUNK, depth - k), in_logs,
                )  # fmt: skip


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
