"""The scores and the Hessian of the states in `choices`, given the tangents of x.

With s(a) = μ·(vG + vL) + r·log z(a) for each option, and E for the mean over the options,

    tangent of term(k) = that of r·log z(k) − E ṡ

Its second derivative is −(E ṡ ṡᵀ − E ṡ E ṡᵀ), plus those of r·log z, each times its adjoint.
"""

import math
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.likelihood.choices import ADJOINT, POWER, Z_BOUND, Z, row_of
from glrl_fast.engine.likelihood.direct import Job, Scratch, read_entries
from glrl_fast.engine.runtime.compiling import inlined, kernel
from glrl_fast.engine.runtime.simd import (
    FLUSH_TO_ZERO,
    HALF,
    LANES,
    Pointer,
    Value,
    at,
    fma,
    load_half,
    prefetch,
    splat,
    store_half,
    swap_underflow_mode,
)
from glrl_fast.engine.sparse import tours
from glrl_fast.engine.sparse.tangents import Tangents, TangentStacks, add, clear, sweep_tangents
from glrl_fast.engine.sparse.tours import WORD
from glrl_fast.support.arrays import Flags, Floats, Ints

AHEAD = 12  # entries; their cells are scattered over more than the cache holds


class Given(NamedTuple):
    """The tangents that a group starts from."""

    tangents: Tangents
    readout: Floats  # (arcs, 2, width), or empty
    slots: Floats  # (the group's slots, width) of μ·(vG + vL)
    power: Floats  # (width,) ṙ


class PathSteps(NamedTuple):
    block_start: Ints  # (blocks + 1,) into paths
    paths: Ints
    step_start: Ints  # (paths + 1,) into state_of_step
    state_of_step: Ints


class Room(NamedTuple):
    """One thread's own arrays."""

    stacks: TangentStacks
    by_entry: Floats  # (a block's entries, width) the tangents of log z
    by_state: Floats  # (a block's states + 1, width) those of the terms, and scratch


class _Block(NamedTuple):
    """What scoring a block works with, as pointers."""

    n: int
    width: int
    power: float
    by_power: Pointer  # ṙ
    z: Pointer
    log_z: Pointer  # 0 where z is, or where ṙ is
    powered: Pointer
    adjoint: Pointer  # ∂LL/∂(r·log z)
    cells: Pointer  # ẋ
    by_entry: Pointer
    by_state: Pointer
    half: Pointer


@inlined
def _add_outer(block: _Block, weight: float, left: Pointer, right: Pointer) -> None:
    """C += weight·left rightᵀ"""
    for lane in range(0, block.width, HALF):
        scaled, place = splat(weight) * load_half(right, lane), lane
        for i in range(block.n):
            store_half(block.half, place, fma(splat(left[i]), scaled, load_half(block.half, place)))
            place += block.width


@inlined
def _over_nodes(job: Job, entry: int) -> tuple[int, int, int]:
    """(the cell of the head, that of the tail, the arc's place in the readout)."""
    plan = job.plan
    return plan.head_cell[entry], plan.tail_cell[entry], 2 * plan.reading_arc[plan.reading[entry]]


@inlined
def _read_tangents(
    job: Job, span: tuple[int, int], given: Given, x: Pointer, block: _Block
) -> None:
    """The block's z is known. This finds its logarithm, its power and ż/z."""
    (begin, end), width, cells, heads = span, block.width, block.cells, job.plan.head_cell
    readout, by_readout = at(job.assembly.readout, 0), at(given.readout, 0)
    for i in range(end - begin):
        z, slope = block.z[i], at(block.by_entry, i * width)
        block.log_z[i], block.powered[i], block.adjoint[i] = 0.0, z, 0.0
        if z > 0.0 and (block.power != 1.0 or job.tally.wants_power_gradient):
            block.log_z[i] = math.log(z)
            block.powered[i] = math.exp(block.power * block.log_z[i])
        inverse, coming = splat(1.0 / z if z > 0.0 else 0.0), heads[min(begin + i + AHEAD, end - 1)]
        for lane in range(0, width, HALF):
            prefetch(cells, coming * width + lane)
            if len(given.readout):
                head, tail, arc = _over_nodes(job, begin + i)
                ahead = splat(readout[arc]) * load_half(cells, head * width + lane)
                ahead = fma(splat(x[head]), load_half(by_readout, arc * width + lane), ahead)
                back = splat(readout[arc + 1]) * load_half(cells, tail * width + lane)
                back = fma(splat(x[tail]), load_half(by_readout, (arc + 1) * width + lane), back)
                store_half(slope, lane, inverse * (ahead - back))
            else:
                store_half(slope, lane, inverse * load_half(cells, heads[begin + i] * width + lane))


@inlined
def _powered_tangent(block: _Block, entry: int, lane: int) -> Value:
    """That of r·log z."""
    through_z = splat(block.power) * load_half(block.by_entry, entry * block.width + lane)
    return fma(splat(block.log_z[entry]), load_half(block.by_power, lane), through_z)


@inlined
def _score_states(job: Job, span: tuple[int, int], slots: Pointer, block: _Block) -> None:
    """The terms' tangents, the covariances' part of C, and the adjoints.

    The mean and the covariance of ṡ take in one option at a time, so that no large sums cancel.
    """
    states, tally, (first, end), width = job.states, job.tally, span, block.width
    apart, weight = at(block.by_state, (end - first) * width), at(tally.slot_weight, 0)
    for state in range(first, end):
        begin, stop = states.option_start[state], states.option_start[state + 1]
        shift, travellers = states.first_slot[state] - begin, tally.state_weight[state]
        mean, total = at(block.by_state, (state - first) * width), 1.0 * states.may_stop[state]
        so_far, own = total, states.own_entry[state]
        for option in range(begin, stop):
            total += weight[option + shift] * block.powered[states.option_entry[option]]
        so_far /= total
        for lane in range(0, width, HALF):
            store_half(mean, lane, splat(0.0))
        for option in range(begin, stop):
            entry = states.option_entry[option]
            probability = weight[option + shift] * block.powered[entry] / total
            if not probability > 0.0:
                continue
            share = probability / (so_far + probability)
            for lane in range(0, width, HALF):
                slope = load_half(slots, (option + shift) * width + lane)
                away = (
                    slope + _powered_tangent(block, np.int64(entry), lane) - load_half(mean, lane)
                )
                store_half(apart, lane, away)
                store_half(mean, lane, fma(splat(share), away, load_half(mean, lane)))
            if so_far > 0.0:
                _add_outer(block, -0.5 * travellers * so_far * share, apart, apart)
            block.adjoint[entry] -= travellers * probability
            so_far += probability
        for lane in range(0, width, HALF):
            chosen = _powered_tangent(block, np.int64(own), lane) if own >= 0 else splat(0.0)
            store_half(mean, lane, chosen - load_half(mean, lane))
        if own >= 0:
            block.adjoint[own] += travellers


@inlined
def _bend_entries(job: Job, span: tuple[int, int], given: Given, block: _Block) -> None:
    """The second derivatives of r·log z, but for those of x. Since r = μ/μG, r̈ = 2 ṙ ṙᵀ/r."""
    (begin, end), width, sums, by_r = span, block.width, block.by_state, 0.0
    clear(sums, width)
    for i in range(end - begin):
        adjoint, slope = block.adjoint[i], at(block.by_entry, i * width)
        if adjoint == 0.0:
            continue
        add(sums, adjoint, slope, width)
        by_r += adjoint * block.log_z[i]
        _add_outer(block, -0.5 * block.power * adjoint, slope, slope)
        if len(given.readout):
            (head, tail, arc), by_z = (
                _over_nodes(job, begin + i),
                block.power * adjoint / block.z[i],
            )
            by_readout = at(given.readout, arc * width)
            _add_outer(block, by_z, by_readout, at(block.cells, head * width))
            _add_outer(block, -by_z, at(by_readout, width), at(block.cells, tail * width))
    add(sums, by_r / block.power, block.by_power, width)
    _add_outer(block, 1.0, block.by_power, sums)


@kernel
def differentiate_group(
    job: Job,
    group: int,
    given: Given,
    steps: PathSteps,
    rooms: tuple[Scratch, Room],
    out: tuple[Floats, Floats],
    abandon: Flags,
) -> None:
    """Add to the half of the Hessian (width, width) and to the scores (paths, width), for the
    blocks that were accepted. `scratch` is as the group's evaluation left it.
    """
    mode, states, plan = swap_underflow_mode(FLUSH_TO_ZERO), job.states, job.plan
    (scratch, room), (n, width, _, _), half = rooms, given.tangents, at(out[0], 0)
    sweep = tours.begin_sweep(plan.tours, group, job.factor, scratch.stacks, abandon)
    seeds, table = at(row_of(scratch.cells, 1), -plan.cell_start[group]), scratch.table
    sweep_tangents(sweep, at(plan.tours.upper_cells, 0), seeds, given.tangents, room.stacks, half)
    own = _Block(
        n, width, job.tally.power, at(given.power, 0),
        row_of(table, Z), row_of(table, Z_BOUND), row_of(table, POWER), row_of(table, ADJOINT),
        at(room.stacks.cells, 0), at(room.by_entry, 0), at(room.by_state, 0), half,
    )  # fmt: skip
    slots, first = at(given.slots, -states.slot_start[group] * width), states.group_start[group]
    for block in range(first, states.group_start[group + 1]):
        word, bit = divmod((block - first) * LANES, WORD)
        if abandon[0] or not scratch.stacks.chosen[word] >> bit & 1:
            continue
        entries = states.entry_start[block], states.entry_start[block + 1]
        read_entries(plan, entries, job.assembly, 0.0, scratch)
        _read_tangents(job, entries, given, at(scratch.cells, 0), own)
        _score_states(job, (states.block_start[block], states.block_start[block + 1]), slots, own)
        by_state = at(own.by_state, -states.block_start[block] * width)
        for place in range(steps.block_start[block], steps.block_start[block + 1]):
            path = steps.paths[place]
            for step in range(steps.step_start[path], steps.step_start[path + 1]):
                term = at(by_state, steps.state_of_step[step] * width)
                add(at(out[1], path * width), 1.0, term, width)
        _bend_entries(job, entries, given, own)
    swap_underflow_mode(mode)
