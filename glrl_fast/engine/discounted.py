"""The discounted model, z = b + M z^γ, by Gauss-Seidel sweeps outward from the destinations."""

import math

import numpy as np

from glrl_fast.engine import threads
from glrl_fast.engine.arrays import Flags, Floats, Ints
from glrl_fast.engine.assembly import LinkSystem
from glrl_fast.engine.bellman import (
    BellmanSolver,
    Graph,
    finite_log,
    reciprocal,
    search_scratch,
    set_stops,
    share,
    update,
)
from glrl_fast.engine.choices import (
    PULL,
    Z_BOUND,
    Tally,
    Z,
    close_group,
    open_group,
    score_block,
    sheet_for,
)
from glrl_fast.engine.compiling import kernel, subroutine
from glrl_fast.engine.dense import fill, nothing
from glrl_fast.engine.design import Utility
from glrl_fast.engine.factorization import factorize
from glrl_fast.engine.memory import Workspace
from glrl_fast.engine.observations import Entries, States, Stops
from glrl_fast.engine.simd import (
    FLUSH_TO_ZERO,
    LANES,
    at,
    exp,
    fma,
    if_greater,
    load,
    log,
    magnitude,
    maximum,
    splat,
    store,
    swap_underflow_mode,
    total,
)
from glrl_fast.errors import ConvergenceError, InfeasibleError

TOLERANCE = 1e-11  # on μG·V, and relative on the adjoint
MOST_SWEEPS = 20_000
WARM_START_FLOATS = 2**24  # blocks beyond this start cold, which bounds the memory
ROUNDING = 8 * np.finfo(float).eps
LOG_RANGE = (-460.0, 200.0)  # within it, no term that matters has underflowed
SOLVED, OUT_OF_RANGE, NOT_CONVERGED = 0, 1, 2


@subroutine
def _iterate(
    graph: Graph, order: Ints, b: Floats, most_sweeps: int, abandon: Flags,
    log_z: Floats, ahead_out: Floats,
) -> int:  # fmt: skip
    """Improve log z (links, LANES) until change·γ/(1 − γ), which bounds its error, is small."""
    values, ahead, gamma = at(log_z, 0), at(ahead_out, 0), splat(graph.gamma)
    fill(ahead, len(ahead_out), nothing(graph.in_logs))
    for link in order:
        discounted = gamma * load(values, link * LANES)
        store(ahead, link * LANES, discounted if graph.in_logs else exp(discounted))
    limit, zero, one = splat(TOLERANCE * (1.0 - graph.gamma) / graph.gamma), splat(0.0), splat(1.0)
    status = NOT_CONVERGED
    for _ in range(most_sweeps):
        change = zero
        for link in order:
            z = update(graph, np.int64(link), at(b, 0), ahead)
            new = z if graph.in_logs else log(z)
            noise = splat(ROUNDING) * (one + magnitude(new))
            change = maximum(magnitude(new - load(values, link * LANES)) - noise, change)
            store(values, link * LANES, new)
            store(ahead, link * LANES, gamma * new if graph.in_logs else exp(gamma * new))
        if total(if_greater(change, limit, one, zero)) == 0.0 or abandon[0]:
            status = SOLVED
            break
    if graph.in_logs:
        return status

    faults = zero
    for link in order:
        new, onward = load(values, link * LANES), zero
        for turn in range(graph.turn_start[link], graph.turn_start[link + 1]):
            onward = maximum(load(values, graph.turn_to[turn] * LANES) - splat(-1e300), onward)
        faults = faults + if_greater(splat(LOG_RANGE[1]), new, zero, one)
        faults = faults + if_greater(new, splat(LOG_RANGE[0]), zero, onward)
    return status if total(faults) == 0.0 else OUT_OF_RANGE


@subroutine
def _carry_back(
    graph: Graph, order: Ints, log_z: Floats, ahead: Floats, most_sweeps: int, abandon: Flags,
    residual: Floats, flow: Floats, shares: Floats, by_turn_out: Floats,
) -> float:  # fmt: skip
    """Solve f = pull + γ Pᵀ f by passing the `residual` on, from the farthest link inward.

    Adds f(k)·P(a|k) to by_turn_out, and returns ∂LL/∂γ; NaN if it does not converge.
    """
    values, waiting, passed, probability = at(log_z, 0), at(residual, 0), at(flow, 0), at(shares, 0)
    turn_start, turn_to, size = at(graph.turn_start, 0), at(graph.turn_to, 0), splat(0.0)
    fill(passed, len(flow), 0.0)
    for link in order:
        z = load(values, link * LANES)
        over_z = reciprocal(z if graph.in_logs else exp(z), graph.in_logs)
        size = size + magnitude(load(waiting, link * LANES))
        for turn in range(turn_start[link], turn_start[link + 1]):
            onward = load(at(ahead, 0), turn_to[turn] * LANES)
            store(
                probability, turn * LANES, share(graph.weight[turn], onward, over_z, graph.in_logs)
            )

    limit, converged = TOLERANCE * max(1.0 - graph.gamma, 1e-4) * total(size), False
    for _ in range(most_sweeps):
        size = splat(0.0)
        for index in range(len(order) - 1, -1, -1):
            link = order[index]
            amount = load(waiting, link * LANES)
            store(waiting, link * LANES, splat(0.0))
            store(passed, link * LANES, load(passed, link * LANES) + amount)
            size, amount = size + magnitude(amount), amount * splat(graph.gamma)
            for turn in range(turn_start[link], turn_start[link + 1]):
                place = turn_to[turn] * LANES
                store(
                    waiting,
                    place,
                    fma(amount, load(probability, turn * LANES), load(waiting, place)),
                )
        if total(size) <= limit or abandon[0]:
            converged = True
            break

    by_gamma = splat(0.0)
    for link in order:
        for turn in range(turn_start[link], turn_start[link + 1]):
            amount = load(passed, link * LANES) * load(probability, turn * LANES)
            by_turn_out[turn] += total(amount)
            by_gamma = fma(amount, finite_log(load(values, turn_to[turn] * LANES)), by_gamma)
    return total(by_gamma) if converged else math.nan


@kernel
def _score_group(
    states: States, entries: Entries, stops: Stops, tally: Tally, group: int, graph: Graph,
    warm_start: Floats, most_sweeps: int, scratch: tuple, abandon: Flags, by_turn_out: Floats,
) -> bool:  # fmt: skip
    """Score the group's pending blocks. warm_start (first blocks, links·LANES) holds log z."""
    mode = swap_underflow_mode(FLUSH_TO_ZERO)
    b, log_z, ahead, residual, flow, shares, sheet, unseen, links = scratch
    open_group(states, tally, group, graph.in_logs)
    converged = True
    for block in range(states.group_start[group], states.group_start[group + 1]):
        if not (tally.pending[block] and converged):
            continue
        order = links[: set_stops(graph, stops, block, unseen, links, b)]
        is_warm = block < len(warm_start)
        for i in range(len(log_z)):
            log_z[i] = warm_start[block, i] if is_warm else -math.inf
        status = _iterate(graph, order, b, most_sweeps, abandon, log_z, ahead)
        converged = status != NOT_CONVERGED and not abandon[0]
        if status != SOLVED or not converged:
            continue
        for i in range(len(log_z) if is_warm else 0):
            warm_start[block, i] = log_z[i]

        begin, end = states.entry_start[block], states.entry_start[block + 1]
        for entry in range(begin, end):
            value = log_z[entries.link[entry] * LANES + entries.lane[entry]]
            value = value if graph.in_logs else math.exp(value)
            sheet[Z, entry - begin] = sheet[Z_BOUND, entry - begin] = value
        if score_block(states, tally, group, block, sheet, graph.in_logs) and tally.wants_gradient:
            fill(at(residual, 0), len(residual), 0.0)
            for entry in range(begin, end):
                residual[entries.link[entry] * LANES + entries.lane[entry]] = sheet[
                    PULL, entry - begin
                ]
            by_gamma = _carry_back(
                graph,
                order,
                log_z,
                ahead,
                most_sweeps,
                abandon,
                residual,
                flow,
                shares,
                by_turn_out,
            )
            tally.gradient[group, -1] += by_gamma
            converged = not math.isnan(by_gamma)
    close_group(states, tally, group)
    swap_underflow_mode(mode)
    return converged


@kernel
def _solve(
    graph: Graph, stops: Stops, block: int, most_sweeps: int, scratch: tuple, abandon: Flags,
    log_z: Floats,
) -> int:  # fmt: skip
    b, ahead, unseen, links = scratch
    order = links[: set_stops(graph, stops, block, unseen, links, b)]
    return _iterate(graph, order, b, most_sweeps, abandon, log_z, ahead)


def _not_converged(gamma: float) -> ConvergenceError:
    return ConvergenceError(
        f"The discounted value function (gamma = {gamma:.6g}) did not reach its tolerance of "
        f"{TOLERANCE:g} in {MOST_SWEEPS:,} sweeps, because travellers would circle for a very long "
        "time. Use a smaller gamma, or more negative global utilities."
    )


def solve(graph: Graph, stops: Stops, block: int) -> Floats | None:
    """log z (links·LANES,) for one block; None if the graph must be given in logs."""
    n_links = len(graph.usable)
    log_z = np.full(n_links * LANES, -np.inf)
    scratch = (np.empty_like(log_z), np.empty_like(log_z), *search_scratch(n_links))
    status = _solve(graph, stops, block, MOST_SWEEPS, scratch, threads.abandon_flag(), log_z)
    if status == NOT_CONVERGED:
        raise _not_converged(graph.gamma)
    return log_z if status == SOLVED else None


class DiscountedSolver(BellmanSolver):
    def score(
        self, utility: Utility, gamma: float, tally: Tally, workspace: Workspace
    ) -> Utility | None:
        if gamma == 1.0:  # an estimate at its bound: the sweeps would not notice divergence
            weight = Graph.of(self.topology, utility, gamma, self.in_logs).weight
            structure = self.topology.derived(LinkSystem).structure
            if factorize(structure, weight, self.in_logs, workspace).diverges:
                raise InfeasibleError
        if workspace.warm_start is None:
            length = self.topology.n_links * LANES
            n_warm = min(self.observations.n_blocks, WARM_START_FLOATS // length)
            workspace.warm_start = np.full((n_warm, length), -np.inf)
        return super().score(utility, gamma, tally, workspace)

    def score_group(
        self, graph: Graph, tally: Tally, group: int, workspace: Workspace, worker: int, out: Floats
    ) -> None:
        observations, n_links = self.observations, self.topology.n_links
        lengths = [n_links * LANES] * 5 + [len(graph.weight) * LANES]
        scratch = (
            *(workspace.buffer((i, worker), length) for i, length in enumerate(lengths)),
            sheet_for(observations, workspace, worker),
            *search_scratch(n_links),
        )
        abandon = threads.abandon_flag()
        converged = _score_group(
            observations.states, observations.entries, observations.stops, tally, group, graph,
            workspace.warm_start, MOST_SWEEPS, scratch, abandon, out,
        )  # fmt: skip
        if not (converged or abandon[0]):
            raise _not_converged(graph.gamma)
