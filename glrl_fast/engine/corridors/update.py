"""Bellman's update on a region, whose rows and options each hold a number for every lane.

With x = μG·V, u = μG·vG, and stopping as an option that leads to a value of 0:

    x(k) = σ_k·log Σ_a exp((u(a|k) + γ·x(a))/σ_k)         P(a|k) = exp((u(a|k) + γ·x(a) − x(k))/σ_k)
"""

import math
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.corridors.regions import Region, find
from glrl_fast.engine.runtime.compiling import inlined, kernel
from glrl_fast.engine.runtime.lanes import LOWEST, add_product, any_greater, highest, read, write
from glrl_fast.engine.runtime.simd import (
    FLUSH_TO_ZERO,
    HALF,
    LANES,
    Pointer,
    Value,
    at,
    exp,
    fma,
    if_greater,
    log,
    magnitude,
    maximum,
    prefetch,
    splat,
    swap_underflow_mode,
)
from glrl_fast.support.arrays import Flags, Floats, Ints

ROUNDING = 4 * np.finfo(float).eps
AHEAD = 32  # rows of a table, by which `fetch` should lead a pass over it
STRIP = 32  # rows whose options stay in the first-level cache together
RATIO_RANGE = (1e-140, 1e140)  # within it, no term that matters has underflowed


class Utilities(NamedTuple):
    """u = shared + Σ attribute × coefficient over the parts that differ between the lanes."""

    shared: Floats  # (options,)
    attribute: Floats  # (options, such parts)
    coefficient: Floats  # (such parts, LANES)
    times_size: Flags  # (such parts,)
    by_link: Floats  # (region's links, such parts) if each belongs to the link entered; else empty


class WorkArrays(NamedTuple):
    """Where the equations are *separable*, P = gain(k)·weight·ratio(a), and `share` is not used.

    That is a sixteenth of the memory for each option, and sweeps are bound by memory.
    """

    share: Floats  # (options, LANES) P
    gain: Floats  # (rows, LANES)
    ratio: Floats  # (rows, LANES)
    value: Floats  # (rows, LANES) x
    size: Floats  # (rows, LANES) link size, or empty
    change: Floats  # (rows, LANES) in x, that one more update would make
    source: Floats  # (rows, LANES) the right-hand side of a linear system…
    solution: Floats  # …and its solution
    nest_scale: Floats  # (inner,) σ
    tolerance: Floats  # (inner,) the change in x that may be left unmade
    gamma: float
    utilities: Utilities
    weight: Floats = np.empty(0)  # (options,) only where it is separable


class Triplets(NamedTuple):
    """A sparse table (links, LANES)."""

    link: Ints
    lane: Ints
    amount: Floats


@inlined
def options(region: Region, row: int) -> range:
    start = at(region.start, row)
    return range(start[0], start[1])


@inlined
def fetch(table: Floats, row: int) -> None:
    """Start loading a row, which need not exist. Passes over short rows of uneven length are too
    irregular for the processor to do so itself.
    """
    prefetch(at(table, 0), np.int64(row) * LANES)
    prefetch(at(table, 0), np.int64(row) * LANES + HALF)


@kernel
def scatter(region: Region, sparse: Triplets, table_out: Floats) -> None:
    """Write the entries that the region holds into a table (rows, LANES)."""
    for i in range(len(sparse.link)):
        row = find(region, sparse.link[i])
        if row >= 0:
            table_out[row, sparse.lane[i]] = sparse.amount[i]


@kernel
def copy_values(origin: Region, values: Floats, lanes: Ints, links: Ints, out: Floats) -> None:
    """out[i, lane] = values[the row of links[i] in `origin`, lanes[lane]]; −∞ if it has none."""
    for row, link in enumerate(links):
        found = np.int64(find(origin, link))
        for lane in range(LANES):
            out[row, lane] = at(values, found * LANES)[lanes[lane]] if found >= 0 else -math.inf


@inlined
def leaving(work: WorkArrays, row: int, amount: Value) -> Value:
    """With `entering`, amount·P: this is the part that is the same for all of a row's options."""
    return amount * read(work.gain, row) if len(work.weight) else amount


@inlined
def entering(work: WorkArrays, option: int, onward: int) -> Value:
    if len(work.weight):
        return splat(at(work.weight, 0)[option]) * read(work.ratio, onward)
    return read(work.share, option)


@inlined
def before_solving(work: WorkArrays, option: int) -> Value:
    """`entering` while the ratios are still to be found."""
    return splat(at(work.weight, 0)[option]) if len(work.weight) else read(work.share, option)


@inlined
def plus_own(work: WorkArrays, utility: Value, attributes: Pointer, row: int) -> Value:
    """Add the parts that differ between the lanes, for a move with these attributes to `row`."""
    _, _, coefficient, times_size, _ = work.utilities
    for part in range(len(times_size)):
        factor = read(coefficient, part)
        if times_size[part]:
            factor = factor * read(work.size, row)
        utility = fma(splat(attributes[part]), factor, utility)
    return utility


@inlined
def option_value(work: WorkArrays, option: int, onward: int) -> Value:
    """u(a|k) + γ·x(a)"""
    shared, attribute, _, times_size, _ = work.utilities
    own = at(attribute, option * len(times_size))
    utility = plus_own(work, splat(at(shared, 0)[option]), own, onward)
    return fma(splat(work.gamma), read(work.value, onward), utility)


@kernel
def follow_best_paths(region: Region, work: WorkArrays, abandon: Flags) -> None:
    """Raise x towards the best path's utility, until each row that can have a value has one."""
    target, n_inner = at(region.target, 0), len(work.nest_scale)
    is_outward, gain = True, splat(math.inf)
    while highest(gain) == math.inf and not abandon[0]:
        gain = splat(0.0)
        for index in range(n_inner):
            row = index if is_outward else n_inner - 1 - index
            best = old = read(work.value, row)
            for option in options(region, row):
                best = maximum(option_value(work, option, target[option]), best)
            write(work.value, row, best)
            gain = maximum(best - old, gain)
        is_outward = not is_outward


@inlined
def beyond_rounding(work: WorkArrays, row: int) -> Value:
    """The size of a row's change."""
    size = magnitude(maximum(read(work.value, row), splat(LOWEST)))
    return maximum(magnitude(read(work.change, row)) - splat(ROUNDING) * size, splat(0.0))


@kernel
def linearise(region: Region, work: WorkArrays, scale: float) -> float:
    """Write `change`, and the shares P·exp(change/scale), which at the solution are P.

    Returns the largest change that is well beyond its tolerance, or 0. Each loop is kept short,
    so that the processor overlaps the long chains of exp and log.
    """
    mode, n_inner = swap_underflow_mode(FLUSH_TO_ZERO), len(work.nest_scale)
    target, zero = at(region.target, 0), splat(0.0)
    changes, weights = zero, work.solution  # by row within a strip
    for first in range(0, n_inner, STRIP):
        end = min(first + STRIP, n_inner)
        for row in range(first, end):
            largest, sharpness = splat(LOWEST), splat(1.0 / work.nest_scale[row])
            for option in options(region, row):
                worth = option_value(work, option, target[option])
                write(work.share, option, worth)
                largest = maximum(worth, largest)
            weight = zero
            fetch(work.value, row + 2 * AHEAD)
            fetch(work.size, row + 2 * AHEAD)
            fetch(work.change, row + AHEAD)
            for option in options(region, row):
                fetch(work.share, option + AHEAD)
                share = exp((read(work.share, option) - largest) * sharpness)
                write(work.share, option, share)
                weight = weight + share
            write(work.change, row, largest)
            write(weights, row - first, weight)
        for row in range(first, end):
            weight = read(weights, row - first)
            new = fma(splat(work.nest_scale[row]), log(weight), read(work.change, row))
            change = if_greater(new, splat(LOWEST), new - read(work.value, row), zero)
            write(work.change, row, change)
            size, allowed = beyond_rounding(work, row), splat(2.0 * work.tolerance[row])
            changes = maximum(if_greater(size, allowed, size, zero), changes)
        for row in range(first, end):
            growth = exp(read(work.change, row) * splat(1.0 / scale))
            write(weights, row - first, growth / maximum(read(weights, row - first), splat(1.0)))
        for row in range(first, end):
            for option in options(region, row):
                write(work.share, option, read(work.share, option) * read(weights, row - first))
    swap_underflow_mode(mode)
    return highest(changes)


@kernel
def start_ratios(work: WorkArrays, start: float) -> None:
    """Ready a step in y = exp(δ/scale): y is `start` on inner rows and 1 on the others, but 0
    wherever x is −∞.
    """
    for row in range(len(work.value)):
        ratio = splat(start if row < len(work.nest_scale) else 1.0)
        ratio = if_greater(read(work.value, row), splat(LOWEST), ratio, splat(0.0))
        write(work.solution, row, ratio)


@kernel
def apply_ratios(region: Region, work: WorkArrays, scale: float) -> bool:
    """x += scale·log y, with y in `solution`; unless some y has left the range of floats."""
    target, zero, one = at(region.target, 0), splat(0.0), splat(1.0)
    for row in range(len(work.nest_scale)):
        ratio = read(work.solution, row)
        if any_greater(if_greater(splat(RATIO_RANGE[1]), ratio, zero, one), zero):
            return False
        if any_greater(splat(RATIO_RANGE[0]), ratio):  # right only where nothing can be reached
            for option in options(region, row):
                ahead = read(work.solution, target[option])
                if any_greater(if_greater(splat(RATIO_RANGE[0]), ratio, ahead, zero), zero):
                    return False
    for row in range(len(work.nest_scale)):
        add_product(work.value, row, splat(scale), log(read(work.solution, row)))
    return True
