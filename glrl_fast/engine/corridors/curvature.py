"""Exact scores and second derivatives on a solved corridor, from the *tangents* ẋ = ∂x/∂θ.

With w = u + γ·x(a) an option's worth and s = ∂ log σ/∂θ, a parameter *pushes* it by
b = u̇ + s·(x(k) − w). Bellman's equations then give, for two parameters i and j,

    ẋ(k) = Σ P·(b + γ·ẋ(a))                              e = b + γ·ẋ(a) − ẋ(k)
    ẍ(k) = Σ P·(eᵢ·eⱼ/σ + sᵢ·sⱼ·(x(k) − w) + γ·ẍ(a))

Each tangent takes a linear solve. No ẍ does, since the gradient's flows f weigh its other terms.
"""

import math
from typing import NamedTuple

from glrl_fast.engine.corridors.journeys import ObservedChoices
from glrl_fast.engine.corridors.regions import STOP, Region, find
from glrl_fast.engine.corridors.scoring import Logit, log_denominator
from glrl_fast.engine.corridors.update import AHEAD, WorkArrays, fetch, option_value, options
from glrl_fast.engine.runtime.compiling import inlined, kernel
from glrl_fast.engine.runtime.lanes import add_product, any_greater, read, write
from glrl_fast.engine.runtime.simd import (
    FLUSH_TO_ZERO,
    Value,
    fma,
    if_greater,
    magnitude,
    splat,
    swap_underflow_mode,
    total,
)
from glrl_fast.support.arrays import Floats, Ints


class Tangents(NamedTuple):
    """By K parameters, each in a unit of its own."""

    table: Floats  # (K·rows, LANES) ẋ, one parameter after the other
    parameter: Ints  # (parts + A,) that each part and each attribute of nesting has, or −1
    unit: Floats  # (parts + A,) of that parameter
    in_choices: float  # μ
    in_values: Floats  # (global parts, LANES) μG·unit·the traveller's value
    pushes: Floats  # (K, LANES) scratch


class SecondSums(NamedTuple):
    scores: Floats  # (paths, K)
    hessian: Floats  # (K, K)
    by_lane: Floats  # (K·K, LANES) more of it, on and below its diagonal
    scratch: Floats  # (4, K)


@inlined
def _push(
    region: Region, work: WorkArrays, logit: Logit, tangents: Tangents, row: int, option: int
) -> Value:
    """Add b to `pushes`, and return x(k) − w."""
    parts, parameter, onward = logit.parts, tangents.parameter, region.target[option]
    turn, shortfall = region.turn[option], splat(0.0)
    for part in range(parts.n_global if turn != STOP else 0):
        if parameter[part] >= 0:
            factor = read(tangents.in_values, part)
            factor = factor * read(work.size, onward) if parts.times_size[part] else factor
            add_product(tangents.pushes, parameter[part], splat(parts.by_move[turn, part]), factor)
    if len(logit.nesting):
        shortfall = read(work.value, row) - option_value(work, option, onward)
        shortfall = if_greater(read(work.share, option), splat(0.0), shortfall, splat(0.0))
    for i in range(len(logit.nesting)):
        j = parameter[len(parts.term) + i]
        if j >= 0:
            rate = tangents.unit[len(parts.term) + i] * logit.nesting[i, region.link[row]]
            add_product(tangents.pushes, j, splat(rate), shortfall)
    return shortfall


@kernel
def mean_pushes(region: Region, work: WorkArrays, logit: Logit, tangents: Tangents) -> None:
    """Write Σ P·b into the tangents' table, whose other rows than the inner ones get 0."""
    mode, zero = swap_underflow_mode(FLUSH_TO_ZERO), splat(0.0)
    table, pushes, n_rows = tangents.table, tangents.pushes, region.n_rows
    for row in range(n_rows):
        fetch(work.value, row + AHEAD)
        fetch(work.size, row + AHEAD)
        for j in range(len(pushes)):
            fetch(table, j * n_rows + row + AHEAD // 4)
            write(table, j * n_rows + row, zero)
            write(pushes, j, zero)
        if row < len(work.nest_scale):
            for option in options(region, row):
                fetch(work.share, option + AHEAD)
                _push(region, work, logit, tangents, row, option)
                for j in range(len(pushes)):
                    add_product(table, j * n_rows + row, read(work.share, option), read(pushes, j))
                    write(pushes, j, zero)
    swap_underflow_mode(mode)


@kernel
def through_values(
    region: Region,
    work: WorkArrays,
    logit: Logit,
    tangents: Tangents,
    weight: Floats,
    least: float,
    out: SecondSums,
) -> None:
    """Add Σ weight·source·ẍ, with that source's f in `solution`. `weight` is (LANES,).

    A row where f is below `least` is left out, as it is by `sweeps.propagate`.
    """
    mode, gamma = swap_underflow_mode(FLUSH_TO_ZERO), splat(work.gamma)
    table, e, n_rows, rates = tangents.table, tangents.pushes, region.n_rows, out.scratch[0]
    for row in range(len(work.nest_scale)):
        fetch(work.solution, row + AHEAD)
        if not any_greater(magnitude(read(work.solution, row)), splat(least)):
            continue
        flow, entropy = read(work.solution, row) * read(weight, 0), splat(0.0)  # times σ
        fetch(work.value, row + AHEAD)
        fetch(work.size, row + AHEAD)
        for j in range(len(e)):
            fetch(table, j * n_rows + row + AHEAD // 2)
        for option in options(region, row):
            fetch(work.share, option + AHEAD)
            for j in range(len(e)):
                ahead = gamma * read(table, j * n_rows + region.target[option])
                write(e, j, ahead - read(table, j * n_rows + row))
            passing = flow * read(work.share, option)
            entropy = fma(passing, _push(region, work, logit, tangents, row, option), entropy)
            passing = passing * splat(1.0 / work.nest_scale[row])
            for i in range(len(e)):
                amount = passing * read(e, i)
                for j in range(i + 1):
                    add_product(out.by_lane, i * len(e) + j, amount, read(e, j))
        if len(logit.nesting):
            _nest_rates(logit, tangents, region.link[row], rates)
            _add_outer(out.hessian, total(entropy), rates, rates)
    swap_underflow_mode(mode)


@inlined
def _nest_rates(logit: Logit, tangents: Tangents, place: int, rates_out: Floats) -> None:
    """s, which is 0 at an origin."""
    first = len(logit.coefficients)
    for j in range(len(rates_out)):
        rates_out[j] = 0.0
    for i in range(len(logit.nesting) if place < len(logit.nest_scale) else 0):
        j = tangents.parameter[first + i]
        if j >= 0:
            rates_out[j] = tangents.unit[first + i] * logit.nesting[i, place]


@inlined
def _add_outer(sums: Floats, factor: float, left: Floats, right: Floats) -> None:
    for i in range(len(left)):
        if left[i] != 0.0:
            for j in range(len(right)):
                sums[i, j] += factor * left[i] * right[j]


@kernel
def in_choices(
    choices: ObservedChoices,
    begin: int,
    end: int,
    logit: Logit,
    region: Region,
    work: WorkArrays,
    tangents: Tangents,
    q: Floats,
    out: SecondSums,
) -> None:
    """Add the scores of the paths begin … end − 1, and their second derivatives but for ẍ.

    With q as in `scoring`, a choice's score is g = q̇(chosen) − Σ P·q̇, and its second derivative is
    −Cov(q̇ᵢ, q̇ⱼ) − sᵢ·gⱼ − sⱼ·gᵢ − sᵢ·sⱼ·(q(chosen) − Σ P·q).
    """
    parts, table, n_rows = logit.parts, tangents.table, region.n_rows
    rates, slope, mean, score = out.scratch[0], out.scratch[1], out.scratch[2], out.scratch[3]
    for index in range(begin, end):
        path, lane = choices.path[index], choices.lane[index]
        weight = logit.path_weights[path]
        for choice in range(choices.start[index], choices.start[index + 1]):
            place, chosen = choices.place[choice], choices.chosen[choice]
            first, is_origin = choices.move_start[place], place >= len(logit.nest_scale)
            sharpness = 1.0 if is_origin else 1.0 / logit.nest_scale[place]
            denominator = log_denominator(choices, choice, index, logit, region, work, q)
            cancels, lead = logit.telescopes and not is_origin, 0.0
            _nest_rates(logit, tangents, place, rates)
            for j in range(len(mean)):
                mean[j] = table[j * n_rows + find(region, place), lane] if cancels else 0.0
                score[j] = 0.0
            for move in range(first, choices.move_start[place + 1]):
                worth = q[move - first]
                if worth == -math.inf:
                    continue
                row = find(region, choices.move_link[move])
                for j in range(len(slope)):  # σ·q̇
                    slope[j] = logit.power * table[j * n_rows + row, lane] - rates[j] * worth
                for part in range(len(logit.coefficients)):
                    j = tangents.parameter[part]
                    if j >= 0:
                        size = work.size[row, lane] if parts.times_size[part] else 1.0
                        attribute = parts.by_move[move, part] * parts.by_traveller[path, part]
                        slope[j] += tangents.in_choices * tangents.unit[part] * attribute * size
                probability = 0.0 if cancels else math.exp((worth - denominator) * sharpness)
                lead += ((move == chosen) - probability) * worth * sharpness
                for j in range(len(slope)):
                    mean[j] += probability * slope[j] * sharpness
                    score[j] += (move == chosen) * slope[j] * sharpness
                _add_outer(out.hessian, -weight * probability * sharpness**2, slope, slope)
            for j in range(len(score)):
                score[j] -= mean[j]
                out.scores[path, j] += score[j]
            if not cancels:
                _add_outer(out.hessian, weight, mean, mean)
                _add_outer(out.hessian, -weight, rates, score)
                _add_outer(out.hessian, -weight, score, rates)
                _add_outer(out.hessian, -weight * lead, rates, rates)
