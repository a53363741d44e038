"""The prism-constrained model: z₀ = 0 and z_t = b + M z_{t−1}^γ, for t links at most."""

import math

import numpy as np

from glrl_fast.engine import threads
from glrl_fast.engine.arrays import Flags, Floats, Ints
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
from glrl_fast.engine.dense import fill, nothing, underflow_error
from glrl_fast.engine.memory import Workspace, require_memory
from glrl_fast.engine.observations import Entries, States, Stops
from glrl_fast.engine.simd import (
    FLUSH_TO_ZERO,
    LANES,
    at,
    fma,
    load,
    magnitude,
    splat,
    store,
    swap_underflow_mode,
    total,
)


@subroutine
def _advance(
    graph: Graph,
    order: Ints,
    b: Floats,
    last_stage: int,
    abandon: Flags,
    ahead: Floats,
    z_out: Floats,
) -> float:
    """Fill z_out (stages, links·LANES) up to last_stage. Returns what underflow may have cost.

    In plain numbers γ must be 1.
    """
    width, largest = len(b), 1.0
    for stage in range(last_stage + 1):
        z, previous, size = at(z_out, stage * width), at(z_out, (stage - 1) * width), splat(0.0)
        if stage == 0 or len(order) * LANES < width:
            fill(z, width, nothing(graph.in_logs))
        if stage == 0 or abandon[0]:
            continue
        if graph.gamma != 1.0:
            for i in range(0, width, LANES):
                store(at(ahead, 0), i, splat(graph.gamma) * load(previous, i))
            previous = at(ahead, 0)
        for link in order:
            new = update(graph, np.int64(link), at(b, 0), previous)
            store(z, link * LANES, new)
            size = size + new
        largest = max(largest, total(size)) if total(size) < math.inf else math.inf
    return underflow_error(largest)


@subroutine
def _retreat(
    graph: Graph, order: Ints, later: Floats, earlier: Floats,
    flow: Floats, earlier_flow_out: Floats, by_turn_out: Floats,
) -> float:  # fmt: skip
    """Carry ∂LL/∂log z one stage back, leaving `flow` zero. In logs, returns its ∂LL/∂γ."""
    turn_start, turn_to, weight = at(graph.turn_start, 0), at(graph.turn_to, 0), at(graph.weight, 0)
    onward_flow, by_turn = at(earlier_flow_out, 0), at(by_turn_out, 0)
    gamma, by_gamma = splat(graph.gamma), splat(0.0)
    for link in order:
        travellers = load(at(flow, 0), link * LANES)
        if total(magnitude(travellers)) == 0.0:  # no origin is this few links away
            continue
        store(at(flow, 0), link * LANES, splat(0.0))
        over_z = reciprocal(load(at(later, 0), link * LANES), graph.in_logs)
        for turn in range(turn_start[link], turn_start[link + 1]):
            place = turn_to[turn] * LANES
            onward = load(at(earlier, 0), place)
            amount = travellers * share(weight[turn], gamma * onward, over_z, graph.in_logs)
            store(onward_flow, place, fma(gamma, amount, load(onward_flow, place)))
            by_turn[turn] += total(amount)
            if graph.in_logs:
                by_gamma = fma(amount, finite_log(onward), by_gamma)
    return total(by_gamma)


@kernel
def _score_group(
    states: States, entries: Entries, stops: Stops, tally: Tally, group: int, graph: Graph,
    scratch: tuple, abandon: Flags, by_turn_out: Floats,
) -> None:  # fmt: skip
    mode = swap_underflow_mode(FLUSH_TO_ZERO)
    z, b, ahead, flows, sheet, unseen, links = scratch
    open_group(states, tally, group, graph.in_logs)
    for block in range(states.group_start[group], states.group_start[group + 1]):
        if abandon[0] or not tally.pending[block]:
            continue
        begin, end = states.entry_start[block], states.entry_start[block + 1]
        order = links[: set_stops(graph, stops, block, unseen, links, b)]
        last_stage = np.int64(entries.stage[end - 1])
        underflow = _advance(graph, order, b, last_stage, abandon, ahead, z)
        for entry in range(begin, end):
            value = z[entries.stage[entry], entries.link[entry] * LANES + entries.lane[entry]]
            sheet[Z, entry - begin], sheet[Z_BOUND, entry - begin] = value, value + underflow
        if score_block(states, tally, group, block, sheet, graph.in_logs) and tally.wants_gradient:
            fill(at(flows, 0), flows.size, 0.0)
            entry = end - 1
            for stage in range(last_stage, 1, -1):
                flow, earlier_flow = flows[stage % 2], flows[1 - stage % 2]
                while entry >= begin and entries.stage[entry] == stage:
                    flow[entries.link[entry] * LANES + entries.lane[entry]] += sheet[
                        PULL, entry - begin
                    ]
                    entry -= 1
                tally.gradient[group, -1] += _retreat(
                    graph, order, z[stage], z[stage - 1], flow, earlier_flow, by_turn_out
                )
    close_group(states, tally, group)
    swap_underflow_mode(mode)


@kernel
def _solve(
    graph: Graph, stops: Stops, block: int, scratch: tuple, abandon: Flags, z_out: Floats
) -> float:
    b, ahead, unseen, links = scratch
    order = links[: set_stops(graph, stops, block, unseen, links, b)]
    return _advance(graph, order, b, len(z_out) - 1, abandon, ahead, z_out)


def require_stages(max_links: int, n_links: int, n_threads: int) -> None:
    require_memory(
        (max_links + 1.0) * n_links * LANES * n_threads,
        f"A prism of {max_links:,} links on {n_threads} thread(s)",
        "Lower max_links, or use fewer threads.",
    )


def solve(graph: Graph, stops: Stops, block: int, max_links: int) -> tuple[Floats, float]:
    """z (max_links + 1, links·LANES) for one block, and what underflow may have cost it."""
    n_links = len(graph.usable)
    z = np.empty((max_links + 1, n_links * LANES))
    scratch = (np.empty_like(z[0]), np.empty_like(z[0]), *search_scratch(n_links))
    return z, _solve(graph, stops, block, scratch, threads.abandon_flag(), z)


class PrismSolver(BellmanSolver):
    """A discounted prism needs the solver that works in logs."""

    def score_group(
        self, graph: Graph, tally: Tally, group: int, workspace: Workspace, worker: int, out: Floats
    ) -> None:
        observations, width = self.observations, self.topology.n_links * LANES
        n_stages = int(observations.entries.stage.max()) + 1
        scratch = (
            workspace.table(("stages", worker), n_stages, width),
            workspace.buffer((0, worker), width),
            workspace.buffer((1, worker), width),
            workspace.table((2, worker), 2, width),
            sheet_for(observations, workspace, worker),
            *search_scratch(self.topology.n_links),
        )
        _score_group(
            observations.states, observations.entries, observations.stops, tally, group, graph,
            scratch, threads.abandon_flag(), out,
        )  # fmt: skip
