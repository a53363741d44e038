"""The discounted model, z = b + M z^γ.

Gauss-Seidel sweeps go outward from the destinations. Near the solution they alternate with Newton
steps, whose own sweeps are linear and so need no exp or log.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from glrl_fast.engine.bellman import (
    BellmanScorer,
    Graph,
    Group,
    finite_log,
    reciprocal,
    set_stops,
    share,
    update,
)
from glrl_fast.engine.blocks import BlockSolver, Scorer
from glrl_fast.engine.choices import PULL, Z_BOUND, Z, close_group, open_group, score_block
from glrl_fast.engine.direct.assembly import LinkSystem
from glrl_fast.engine.observations import Stops
from glrl_fast.engine.problem import Point, Problem
from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.compiling import inlined, kernel, subroutine
from glrl_fast.engine.runtime.memory import Workspace, require_memory
from glrl_fast.engine.runtime.simd import (
    FLUSH_TO_ZERO,
    LANES,
    Value,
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
from glrl_fast.engine.solvers.lu_links import LinkLU
from glrl_fast.engine.sparse.dense import LOWEST, fill, nothing
from glrl_fast.engine.sparse.factorization import factorize
from glrl_fast.engine.values import ValueFunctions, Values, recent
from glrl_fast.errors import ConvergenceError, InfeasibleError
from glrl_fast.support.arrays import Flags, Floats, Ints

TOLERANCE = 1e-11  # on μG·V, and relative on the adjoint
MOST_SWEEPS = 20_000
WARM_START_FLOATS = 2**24  # blocks beyond this start cold, which bounds the memory
ROUNDING = 8 * np.finfo(float).eps
NEWTON_RANGE = 0.5  # the largest change in log z at which Newton steps begin
WARM_RANGE = 2.0  # a start that changes by more is dropped: from far above, V falls very slowly
LOG_RANGE = (-460.0, 200.0)  # within it, no term that matters has underflowed
SOLVED, OUT_OF_RANGE, NOT_CONVERGED = 0, 1, 2


class Scratch(NamedTuple):
    """One thread's arrays, each (links·LANES,) unless stated."""

    b: Floats
    log_z: Floats
    ahead: Floats  # z^γ, or in logs log z
    source: Floats  # the right-hand side of a linear system…
    solution: Floats  # …and its solution
    shares: Floats  # (turns·LANES,) P
    depth: Ints  # (links,)
    links: Ints  # (links,)

    @staticmethod
    def of(graph: Graph, workspace: Workspace, worker: int) -> "Scratch":
        counts = [len(graph.usable)] * 5 + [len(graph.weight)]
        buffers = [workspace.buffer((i, worker), count * LANES) for i, count in enumerate(counts)]
        return Scratch._make([*buffers, *np.empty((2, len(graph.usable)), np.int32)])


class Patience(NamedTuple):
    most_sweeps: int
    abandon: Flags


@inlined
def _exceeds(values: Value, limit: float) -> bool:
    return total(if_greater(values, splat(limit), splat(1.0), splat(0.0))) > 0.0


@inlined
def _set_value(graph: Graph, scratch: Scratch, link: int, log_z: Value) -> None:
    store(at(scratch.log_z, 0), link * LANES, log_z)
    store(
        at(scratch.ahead, 0),
        link * LANES,
        log_z if graph.in_logs else exp(splat(graph.gamma) * log_z),
    )


@subroutine
def _linearise(graph: Graph, order: Ints, scratch: Scratch) -> None:
    """Fill the shares P, and put the Bellman equation's residual (in log z) into `source`."""
    ahead, turn_to = at(scratch.ahead, 0), at(graph.turn_to, 0)
    for link in order:
        z = update(graph, np.int64(link), load(at(scratch.b, 0), link * LANES), ahead)
        over_z, old = reciprocal(z, graph.in_logs), load(at(scratch.log_z, 0), link * LANES)
        residual = finite_log(z if graph.in_logs else log(z)) - old
        store(
            at(scratch.source, 0),
            link * LANES,
            if_greater(old, splat(LOWEST), residual, splat(0.0)),
        )
        for turn in range(graph.turn_start[link], graph.turn_start[link + 1]):
            onward = load(ahead, turn_to[turn] * LANES)
            probability = share(graph.weight[turn], graph.gamma, onward, over_z, graph.in_logs)
            store(at(scratch.shares, 0), turn * LANES, probability)


@subroutine
def _newton_step(
    graph: Graph, order: Ints, scratch: Scratch, limit: float, patience: Patience
) -> int:
    """Solve δ = residual + γ P δ until it changes by less than `limit`, and add it to log z."""
    _linearise(graph, order, scratch)
    residual, delta, shares = at(scratch.source, 0), at(scratch.solution, 0), at(scratch.shares, 0)
    turn_start, turn_to, gamma = at(graph.turn_start, 0), at(graph.turn_to, 0), splat(graph.gamma)
    fill(delta, len(scratch.solution), 0.0)
    sweeps, is_moving = 0, True
    while is_moving and sweeps < patience.most_sweeps and not patience.abandon[0]:
        change = splat(0.0)
        for link in order:
            expected = splat(0.0)
            for turn in range(turn_start[link], turn_start[link + 1]):
                expected = fma(
                    load(shares, turn * LANES), load(delta, turn_to[turn] * LANES), expected
                )
            new = fma(gamma, expected, load(residual, link * LANES))
            change = maximum(magnitude(new - load(delta, link * LANES)), change)
            store(delta, link * LANES, new)
        sweeps, is_moving = sweeps + 1, _exceeds(change, limit)
    for link in order:
        new = load(at(scratch.log_z, 0), link * LANES) + load(delta, link * LANES)
        _set_value(graph, scratch, np.int64(link), new)
    return sweeps


@subroutine
def _iterate(graph: Graph, order: Ints, scratch: Scratch, patience: Patience) -> int:
    """Improve log z until a sweep's change × γ/(1 − γ), which bounds its error, is small."""
    values, ahead, zero, one = at(scratch.log_z, 0), at(scratch.ahead, 0), splat(0.0), splat(1.0)
    fill(ahead, len(scratch.ahead), nothing(graph.in_logs))
    for link in order:
        _set_value(graph, scratch, np.int64(link), load(values, link * LANES))
    limit, status, sweeps = TOLERANCE * (1.0 - graph.gamma) / graph.gamma, NOT_CONVERGED, 0
    while status == NOT_CONVERGED and sweeps < patience.most_sweeps and not patience.abandon[0]:
        change, sweeps = zero, sweeps + 1
        for link in order:
            z = update(graph, np.int64(link), load(at(scratch.b, 0), link * LANES), ahead)
            new = z if graph.in_logs else log(z)
            noise = splat(ROUNDING) * (one + magnitude(new))
            change = maximum(magnitude(new - load(values, link * LANES)) - noise, change)
            _set_value(graph, scratch, np.int64(link), new)
        if not _exceeds(change, limit):
            status = SOLVED
        elif sweeps == 1 and _exceeds(change, WARM_RANGE):
            fill(values, len(scratch.log_z), -math.inf)
            fill(ahead, len(scratch.ahead), nothing(graph.in_logs))
        elif not _exceeds(change, NEWTON_RANGE):
            size = total(change) / LANES  # a step leaves an error of about its square
            accuracy = max(0.5 * limit, 1e-3 * ROUNDING, min(0.01, 0.1 * size) * size)
            left = Patience(patience.most_sweeps - sweeps, patience.abandon)
            sweeps += _newton_step(graph, order, scratch, accuracy, left)
    if graph.in_logs:
        return status

    faults = zero
    for link in order:
        new, onward = load(values, link * LANES), zero
        for turn in range(graph.turn_start[link], graph.turn_start[link + 1]):
            onward = maximum(load(values, graph.turn_to[turn] * LANES) - splat(LOWEST), onward)
        faults = faults + if_greater(splat(LOG_RANGE[1]), new, zero, one)
        faults = faults + if_greater(new, splat(LOG_RANGE[0]), zero, onward)
    return status if total(faults) == 0.0 else OUT_OF_RANGE


@subroutine
def _carry_back(
    graph: Graph, order: Ints, scratch: Scratch, patience: Patience, by_turn_out: Floats
) -> float:
    """Solve f = source + γ Pᵀ f by passing the source on, from the farthest link inward.

    Adds f(k)·P(a|k) to by_turn_out, and returns ∂LL/∂γ; NaN if it does not converge.
    """
    waiting, passed = at(scratch.source, 0), at(scratch.solution, 0)
    values, probability = at(scratch.log_z, 0), at(scratch.shares, 0)
    turn_start, turn_to, size = at(graph.turn_start, 0), at(graph.turn_to, 0), splat(0.0)
    fill(passed, len(scratch.solution), 0.0)
    for link in order:
        size = size + magnitude(load(waiting, link * LANES))

    limit, converged = TOLERANCE * max(1.0 - graph.gamma, 1e-4) * total(size), False
    for _ in range(patience.most_sweeps):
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
        if total(size) <= limit or patience.abandon[0]:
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
    graph: Graph, task: Group, scratch: Scratch, patience: Patience, warm_start: Floats
) -> bool:
    """Score the group's pending blocks. warm_start (first blocks, links·LANES) holds log z."""
    mode = swap_underflow_mode(FLUSH_TO_ZERO)
    group, states, entries, stops, tally, sheet, by_turn_out = task
    log_z, source, links = scratch.log_z, scratch.source, scratch.links
    open_group(states, tally, group, graph.in_logs)
    converged = True
    for block in range(states.group_start[group], states.group_start[group + 1]):
        if not (tally.pending[block] and converged):
            continue
        order = links[: set_stops(graph, stops, block, scratch.depth, links, scratch.b)]
        is_warm = block < len(warm_start)
        for i in range(len(log_z)):
            log_z[i] = warm_start[block, i] if is_warm else -math.inf
        status = _iterate(graph, order, scratch, patience)
        converged = status != NOT_CONVERGED and not patience.abandon[0]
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
            _linearise(graph, order, scratch)
            fill(at(source, 0), len(source), 0.0)
            for entry in range(begin, end):
                place = entries.link[entry] * LANES + entries.lane[entry]
                source[place] = sheet[PULL, entry - begin]
            by_gamma = _carry_back(graph, order, scratch, patience, by_turn_out)
            tally.gradient[group, -1] += by_gamma
            converged = not math.isnan(by_gamma)
    close_group(states, tally, group)
    swap_underflow_mode(mode)
    return converged


@kernel
def _solve(graph: Graph, stops: Stops, scratch: Scratch, patience: Patience) -> int:
    count = set_stops(graph, stops, 0, scratch.depth, scratch.links, scratch.b)
    return _iterate(graph, scratch.links[:count], scratch, patience)


def _not_converged(gamma: float) -> ConvergenceError:
    return ConvergenceError(
        f"The discounted value function (gamma = {gamma:.6g}) did not reach its tolerance of "
        f"{TOLERANCE:g} in {MOST_SWEEPS:,} sweeps, because travellers would circle for a very long "
        "time. Use a smaller gamma, or more negative global utilities."
    )


class DiscountedValues(ValueFunctions):
    def solve(self, stops: Stops, max_links: int, in_logs: bool) -> Values | None:
        graph = Graph.of(self.topology, self.utility, self.gamma, in_logs)
        scratch, abandon = Scratch.of(graph, Workspace(1), 0), threads.abandon_flag()
        scratch.log_z.fill(-np.inf)
        status = _solve(graph, stops, scratch, Patience(MOST_SWEEPS, abandon))
        if abandon[0]:
            raise threads.Abandoned
        if status == NOT_CONVERGED:
            raise _not_converged(graph.gamma)
        rows = np.arange(self.topology.n_links)
        return Values(scratch.log_z[None], rows, True, -math.inf) if status == SOLVED else None


class DiscountedScorer(BellmanScorer):
    def begin(self, graph: Graph, workspace: Workspace) -> None:
        if graph.gamma == 1.0:  # an estimate at its bound: the sweeps would not notice divergence
            structure = self.topology.derived(LinkSystem).structure
            if factorize(structure, graph.weight, self.in_logs, workspace).diverges:
                raise InfeasibleError
        if workspace.warm_start is None:
            length = self.topology.n_links * LANES
            n_warm = min(self.observations.n_blocks, WARM_START_FLOATS // length)
            workspace.warm_start = np.full((n_warm, length), -np.inf)

    def score_group(self, graph: Graph, group: Group, workspace: Workspace, worker: int) -> None:
        scratch, warm_start = Scratch.of(graph, workspace, worker), workspace.warm_start
        patience = Patience(MOST_SWEEPS, threads.abandon_flag())
        if not (_score_group(graph, group, scratch, patience, warm_start) or patience.abandon[0]):
            if warm_start is not None:
                begin, end = group.states.group_start[group.number : group.number + 2]
                warm_start[begin:end] = -np.inf
            raise _not_converged(graph.gamma)


class Discounted(BlockSolver):
    name = "discounted"
    handles: ClassVar[dict[str, str]] = {"gamma": "discounted"}

    def chain(self, threads: int) -> list[Scorer]:
        topology, n_groups = self.problem.topology, self.observations.n_groups
        per_thread = LANES * (5 * topology.n_links + topology.n_turns)
        require_memory(
            per_thread * min(threads, n_groups) + n_groups * topology.n_turns,
            f"Discounting on {threads} thread(s)",
            "Use fewer threads, or cut the network down to the area of the trips.",
        )
        return [
            DiscountedScorer(self.name, topology, self.observations, in_logs=False),
            DiscountedScorer(f"{self.name} in logs", topology, self.observations, in_logs=True),
        ]

    @classmethod
    def value_functions(cls, problem: Problem, point: Point, usable: Flags) -> ValueFunctions:
        if point.gamma == 1.0:
            return LinkLU.value_functions(problem, point, usable)
        return recent(DiscountedValues, problem, point, usable)
