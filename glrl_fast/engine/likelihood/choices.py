"""The log-likelihood of a block's states, given z on its entries. Every solver calls this.

With r = γμ/μG and w = exp(μ·(vG + vL)), a path's log-probability is μ·Σ(vG + vL) plus, for each
of its states k,

    term(k) = r·log z(k) − log(b_k + Σ_a w(a|k)·z(a)^r)

where an origin has no z(k).
"""

import math
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.design import combine, project
from glrl_fast.engine.likelihood.observations import Observations, States
from glrl_fast.engine.runtime.compiling import inlined, kernel, subroutine
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.simd import (
    LANES,
    Pointer,
    at,
    exp,
    load_first,
    log,
    splat,
    store_first,
)
from glrl_fast.engine.sparse.dense import fill
from glrl_fast.support.arrays import Flags, Floats, Ints

# A block is left to a more careful solver if its errors may add up to more than this…
ERROR_LIMIT = 1e-9
NEGLIGIBLE = 2e-13  # …not counting those of the size that rounding gives any solver
UNDERFLOW = 1e-300

# The rows of a thread's `entry_table`, each as long as the block with the most entries or states.
Z = 0  # from the solver: z, or log z
Z_BOUND = 1  # from the solver: z plus its greatest error (not in logs)
ADJOINT = 2  # to the solver: ∂LL/∂log z
POWER, _DENOMINATOR = 3, 4


class Tally(NamedTuple):
    """One evaluation's inputs and results, shared by all threads."""

    coefficients: Floats  # (K,) μ·β
    slot_attributes: Floats  # (K, slots)
    power: float  # r
    wants_gradient: bool
    wants_power_gradient: bool
    state_weight: Floats  # (states,)
    pending: Flags  # (blocks,) no solver has scored it yet
    block_value: Floats  # (blocks,)
    state_term: Floats  # (states,)
    slot_weight: Floats  # (slots,)
    slot_adjoint: Floats  # (slots,)
    gradient: Floats  # (groups, K + 2): by the coefficients, by r, and by γ at fixed r
    added_by_link: Floats = np.empty(0)  # (links,) μ·the added utilities, or empty
    added_by_turn: Floats = np.empty(0)  # (turns,) likewise


def entry_table(observations: Observations, workspace: Workspace, worker: int) -> Floats:
    return workspace.table(("table", worker), 5, observations.widest_block)


@inlined
def row_of(table: Floats, row: int) -> Pointer:
    return at(table, row * table.shape[1])


@subroutine
def _add_to_slots(values: Floats, index: Ints, begin: int, end: int, slots_out: Floats) -> None:
    for slot in range(begin, end if len(values) else begin):
        slots_out[slot] += values[index[slot]] if index[slot] >= 0 else 0.0


@kernel
def collect_slots(by_slot: Floats, index: Ints, out: Floats) -> None:
    """out[index[slot]] += by_slot[slot], unless `out` is empty or the index is −1."""
    for slot in range(len(index) if len(out) else 0):
        if index[slot] >= 0:
            out[index[slot]] += by_slot[slot]


@subroutine
def open_group(states: States, tally: Tally, group: int, in_logs: bool) -> None:
    begin, end = states.slot_start[group], states.slot_start[group + 1]
    combine(tally.slot_attributes, begin, end, tally.coefficients, tally.slot_weight)
    _add_to_slots(tally.added_by_link, states.slot_link, begin, end, tally.slot_weight)
    _add_to_slots(tally.added_by_turn, states.slot_turn, begin, end, tally.slot_weight)
    fill(at(tally.slot_adjoint, begin), end - begin, 0.0)
    if not in_logs:
        weight = at(tally.slot_weight, 0)
        for i in range(begin, end, LANES):
            store_first(weight, i, end - i, exp(load_first(weight, i, end - i)))


@subroutine
def close_group(states: States, tally: Tally, group: int) -> None:
    if tally.wants_gradient:
        begin, end = states.slot_start[group], states.slot_start[group + 1]
        project(tally.slot_attributes, begin, end, tally.slot_adjoint, tally.gradient[group])


@subroutine
def _raise_to(source: Pointer, power: float, count: int, in_logs: bool, target: Pointer) -> None:
    for i in range(0, count, LANES):
        values = load_first(source, i, count - i)
        values = splat(power) * values if in_logs else exp(splat(power) * log(values))
        store_first(target, i, count - i, values)


@subroutine
def _take_logs(values: Pointer, count: int, target: Pointer) -> None:
    for i in range(0, count, LANES):
        store_first(target, i, count - i, log(load_first(values, i, count - i)))


@subroutine
def score_block(
    states: States, tally: Tally, group: int, block: int, table: Floats, in_logs: bool
) -> bool:
    """Add the block to the tally and fill the table's ADJOINT, unless z is too inaccurate."""
    first, n_states = states.block_start[block], states.block_start[block + 1]
    n_states -= first
    n_entries = states.entry_start[block + 1] - states.entry_start[block]
    option_start, option_entry = at(states.option_start, first), at(states.option_entry, 0)
    own_entry, first_slot = at(states.own_entry, first), at(states.first_slot, first)
    term, state_weight = at(tally.state_term, first), at(tally.state_weight, first)
    z, bound, denominator = row_of(table, Z), row_of(table, Z_BOUND), row_of(table, _DENOMINATOR)
    powered, weight = z, at(tally.slot_weight, 0)
    if tally.power != 1.0:
        powered = row_of(table, POWER)
        _raise_to(z, tally.power, n_entries, in_logs, powered)
        if not in_logs:
            _raise_to(bound, tally.power, n_entries, in_logs, bound)

    error = 0.0
    for state in range(n_states):
        begin, end, own = option_start[state], option_start[state + 1], own_entry[state]
        shift, stop = first_slot[state] - begin, 1.0 * states.may_stop[first + state]
        if in_logs:
            largest = 0.0 if stop else -math.inf
            for option in range(begin, end):
                largest = max(largest, weight[option + shift] + powered[option_entry[option]])
            scaled = math.exp(-largest) if stop else 0.0
            for option in range(begin, end):
                scaled += math.exp(weight[option + shift] + powered[option_entry[option]] - largest)
            denominator[state] = largest + math.log(scaled)
            term[state] = (powered[own] if own >= 0 else 0.0) - denominator[state]
        else:
            low = high = stop
            for option in range(begin, end):
                entry, option_weight = option_entry[option], weight[option + shift]
                low += option_weight * powered[entry]
                high += (option_weight + UNDERFLOW) * (bound[entry] + UNDERFLOW)
            own_low, own_high = (powered[own], bound[own]) if own >= 0 else (1.0, 1.0)
            denominator[state] = inverse = 1.0 / low
            term[state] = own_low * inverse
            excess = (high + UNDERFLOW) * inverse * ((own_high + UNDERFLOW) / own_low) - 1.0
            error += 0.0 if excess <= NEGLIGIBLE else excess
    if not in_logs:
        _take_logs(term, n_states, term)
    value = 0.0
    for state in range(n_states):
        value += state_weight[state] * term[state]
    if not (error <= ERROR_LIMIT and abs(value) < math.inf):
        return False
    tally.block_value[block], tally.pending[block] = value, False
    if not tally.wants_gradient:
        return True

    adjoint, slot_adjoint = row_of(table, ADJOINT), at(tally.slot_adjoint, 0)
    fill(adjoint, n_entries, 0.0)
    for state in range(n_states):
        shift, travellers = first_slot[state] - option_start[state], state_weight[state]
        for option in range(option_start[state], option_start[state + 1]):
            entry, slot = option_entry[option], option + shift
            if in_logs:
                expected = travellers * math.exp(weight[slot] + powered[entry] - denominator[state])
            else:
                expected = travellers * (weight[slot] * powered[entry] * denominator[state])
            adjoint[entry] -= expected
            slot_adjoint[slot] -= expected
        if own_entry[state] >= 0:
            adjoint[own_entry[state]] += travellers
    if tally.wants_power_gradient:
        logs, by_power = z if in_logs else bound, 0.0
        if not in_logs:
            _take_logs(z, n_entries, logs)
        for entry in range(n_entries):
            by_power += adjoint[entry] * logs[entry] if logs[entry] > -math.inf else 0.0
        tally.gradient[group, len(tally.coefficients)] += by_power
    for entry in range(n_entries):
        adjoint[entry] *= tally.power
    return True
