"""The log-probabilities of a block's paths, given x on its corridor.

With r = γμ/μG, an option of a choice at link k has q = (μ·(vG + vL) + r·x(a))/σ_k. Stopping has
q = 0, and an origin has σ = 1. The choice's log-probability is q(chosen) − log Σ exp q.
"""

import math
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.corridors.journeys import ObservedChoices
from glrl_fast.engine.corridors.regions import STOP, Region, find
from glrl_fast.engine.corridors.update import (
    AHEAD,
    WorkArrays,
    entering,
    fetch,
    leaving,
    option_value,
    options,
)
from glrl_fast.engine.problem import Parts
from glrl_fast.engine.runtime.compiling import inlined, kernel
from glrl_fast.engine.runtime.lanes import LOWEST, add_product, read
from glrl_fast.engine.runtime.simd import (
    FLUSH_TO_ZERO,
    LANES,
    at,
    fma,
    if_greater,
    load_first,
    maximum,
    splat,
    store_first,
    swap_underflow_mode,
    total,
)
from glrl_fast.support.arrays import Floats


class Logit(NamedTuple):
    """The model of the observed choices, given x."""

    parts: Parts
    coefficients: Floats  # (parts,) μ·β
    power: float  # r
    nest_scale: Floats  # (links,) σ
    nesting: Floats  # (A, links)
    path_weights: Floats
    scales_vary: bool
    # Then a path's log-probability is μ·Σ v − x(origin), and each lane has one origin.
    telescopes: bool
    added: Floats  # (moves,) μ·the added utilities, or empty


class Scores(NamedTuple):
    per_path: Floats  # (paths,)
    gradient: Floats  # (parts + A + 1,) at fixed x: by the coefficients, by nesting's, and by r
    adjoint: Floats  # (rows, LANES) ∂LL/∂x, unless it telescopes
    sensitivity: Floats  # (rows, LANES) no less than any path's |∂ log-probability/∂x|
    q: Floats  # scratch for one choice's options
    by_added: Floats  # at fixed x, for each option of each choice in turn; empty if `added` is


@inlined
def log_denominator(
    choices: ObservedChoices,
    choice: int,
    index: int,
    logit: Logit,
    region: Region,
    work: WorkArrays,
    q: Floats,
) -> float:
    """Write q·σ for each move, and return σ·log Σ exp q."""
    place, path, parts = choices.place[choice], choices.path[index], logit.parts
    first, end = choices.move_start[place], choices.move_start[place + 1]
    nest_scale = logit.nest_scale[place] if place < len(logit.nest_scale) else 1.0
    largest = 0.0 if choices.may_stop[choice] else -math.inf
    for move in range(first, end):
        row, utility = find(region, choices.move_link[move]), -math.inf
        if row >= 0:
            utility = logit.power * work.value[row, choices.lane[index]]
            utility += logit.added[move] if len(logit.added) else 0.0
            for part in range(len(logit.coefficients)):
                size = work.size[row, choices.lane[index]] if parts.times_size[part] else 1.0
                attribute = parts.by_move[move, part] * parts.by_traveller[path, part] * size
                utility += logit.coefficients[part] * attribute
        q[move - first], largest = utility, max(largest, utility)
    if logit.telescopes and place < len(logit.nest_scale):
        # It cancels exactly, so x need not be accurate on an unlikely path.
        return work.value[find(region, place), choices.lane[index]]
    weights = math.exp(-largest / nest_scale) if choices.may_stop[choice] else 0.0
    for move in range(first, end):
        weights += math.exp((q[move - first] - largest) / nest_scale)
    return largest + nest_scale * math.log(weights)


@kernel
def score(
    choices: ObservedChoices,
    begin: int,
    end: int,
    logit: Logit,
    region: Region,
    work: WorkArrays,
    out: Scores,
) -> None:
    """Score the paths begin … end − 1 of `choices`. All but `per_path` must start as zeros."""
    parts, n_parts, option = logit.parts, len(logit.coefficients), -1
    for index in range(begin, end):
        path, lane, log_probability = choices.path[index], choices.lane[index], 0.0
        for choice in range(choices.start[index], choices.start[index + 1]):
            place, chosen = choices.place[choice], choices.chosen[choice]
            first, is_origin = choices.move_start[place], place >= len(logit.nest_scale)
            sharpness = 1.0 if is_origin else 1.0 / logit.nest_scale[place]
            denominator = log_denominator(choices, choice, index, logit, region, work, out.q)
            taken = out.q[chosen - first] if chosen >= 0 else 0.0
            log_probability += (taken - denominator) * sharpness
            for move in range(first, choices.move_start[place + 1]):
                q, option = out.q[move - first], option + 1
                if q == -math.inf:
                    continue
                row = find(region, choices.move_link[move])
                probability = math.exp((q - denominator) * sharpness)
                if not logit.telescopes:
                    most = (move == chosen) + probability
                    out.sensitivity[row, lane] += most * logit.power * sharpness
                elif is_origin:
                    out.sensitivity[row, lane] = probability
                else:
                    probability = 0.0  # the flows from the origin will count it
                surprise = logit.path_weights[path] * ((move == chosen) - probability) * sharpness
                if not logit.telescopes:
                    out.adjoint[row, lane] += surprise * logit.power
                if len(out.by_added):
                    out.by_added[option] = surprise
                out.gradient[-1] += surprise * work.value[row, lane]
                for part in range(n_parts):
                    size = work.size[row, lane] if parts.times_size[part] else 1.0
                    attribute = parts.by_move[move, part] * parts.by_traveller[path, part] * size
                    out.gradient[part] += surprise * attribute
                for i in range(0 if is_origin else len(logit.nesting)):
                    out.gradient[n_parts + i] -= surprise * q * logit.nesting[i, place]
        out.per_path[path] = log_probability


class Sums(NamedTuple):
    """Derivatives of Σ weight·source·x, given f for that source."""

    weight: Floats  # (LANES,)
    source: Floats  # (rows, LANES)
    by_option: Floats  # (options,) Σ f·P over all lanes
    by_shared: Floats  # (global parts,) Σ f·P·the move's value, over all lanes
    by_own: Floats  # (parts that differ between the lanes, LANES) likewise, with link size
    by_others: Floats  # (A + 1,) by nesting's, Σ f·attribute·σ·entropy; and by γ, Σ f·P·x(a)


@kernel
def sum_derivatives(region: Region, work: WorkArrays, logit: Logit, out: Sums) -> None:
    """With f in `solution`. The sums must start as zeros."""
    mode = swap_underflow_mode(FLUSH_TO_ZERO)
    by_move, nesting = logit.parts.by_move, logit.nesting
    _, attribute, _, times_size, by_link = work.utilities
    zero, by_gamma, n_own = splat(0.0), splat(0.0), len(times_size)
    passing_by_turn, turn_of = at(out.by_option, 0), at(region.turn, 0)
    for row in range(len(work.nest_scale)):
        flow, entropy = read(work.solution, row) * read(out.weight, 0), zero  # times σ
        amount = leaving(work, row, flow)
        if not len(work.weight):
            fetch(work.solution, row + AHEAD)
            fetch(work.value, row + 2 * AHEAD)
            fetch(work.size, row + 2 * AHEAD)
            fetch(out.source, row + AHEAD)
        for option in options(region, row):
            if not len(work.weight):
                fetch(work.share, option + AHEAD)
            onward = at(region.target, 0)[option]
            share = entering(work, option, onward)
            passing = amount * share
            passing_by_turn[option] = total(passing)
            if len(nesting) or logit.scales_vary:
                ahead = maximum(read(work.value, onward), splat(LOWEST))
                by_gamma = fma(passing, ahead, by_gamma)
                shortfall = read(work.value, row) - option_value(work, option, onward)
                entropy = entropy + if_greater(share, zero, passing * shortfall, zero)
            for part in range(0 if len(by_link) else n_own):
                count = passing * read(work.size, onward) if times_size[part] else passing
                own = splat(at(attribute, 0)[option * n_own + part])
                add_product(out.by_own, part, own, count)
        all_entropy = total(entropy) if len(nesting) else 0.0
        for i in range(len(nesting)):
            out.by_others[i] += nesting[i, region.link[row]] * all_entropy
        # All that passes a link has entered it by a turn, but for the source.
        for part in range(n_own if len(by_link) else 0):
            count = flow - read(out.source, row) * read(out.weight, 0)
            count = count * read(work.size, row) if times_size[part] else count
            add_product(out.by_own, part, splat(by_link[row, part] / work.gamma), count)
    out.by_others[-1] = total(by_gamma)
    for first in range(0, len(out.by_shared), LANES):
        sums, left = zero, len(out.by_shared) - first
        for option in range(len(region.turn)):
            if turn_of[option] != STOP:
                on_turn = at(by_move, np.int64(turn_of[option]) * by_move.shape[1])
                sums = fma(load_first(on_turn, first, left), splat(passing_by_turn[option]), sums)
        store_first(at(out.by_shared, 0), first, left, sums)
    swap_underflow_mode(mode)
