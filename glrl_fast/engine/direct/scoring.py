"""The undiscounted model: one factor for all destinations, and pruned sweeps for each block."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.choices import (
    PULL,
    Z_BOUND,
    Tally,
    Z,
    close_group,
    open_group,
    row_of,
    score_block,
    sheet_for,
)
from glrl_fast.engine.design import Utility
from glrl_fast.engine.direct.assembly import Assembly, LinkSystem, System
from glrl_fast.engine.direct.layout import Layout, Plan
from glrl_fast.engine.observations import Observations, States
from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.compiling import inlined, kernel
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.simd import (
    FLUSH_TO_ZERO,
    LANES,
    at,
    if_greater,
    load,
    splat,
    store_first,
    swap_underflow_mode,
)
from glrl_fast.engine.runtime.teamwork import claim, finish
from glrl_fast.engine.sparse.dense import SMALLEST_PIVOT, fill, nothing
from glrl_fast.engine.sparse.factorization import (
    Factor,
    assess,
    blank_factor,
    factor_together,
    reverse_together,
)
from glrl_fast.engine.sparse.sweeps import (
    LOWER,
    UPPER,
    Route,
    add_products,
    clear,
    keep_pivots,
    sweep_down,
    sweep_up,
)
from glrl_fast.engine.sparse.symbolic import Fronts, Panels, Structure, Tasks
from glrl_fast.engine.topology import Topology
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Flags, Floats, Ints

LONG_WORK = 1e8  # numbers swept; above this the caller stays free to answer Ctrl-C


class Shared(NamedTuple):
    """Arrays that all threads write to, each in its own part."""

    queues: Ints  # four of them: the factor, the groups, and the reversal for each sign
    group_needs: Ints  # (groups,) zeros: no group waits for another
    work: Floats  # the fronts
    products: Floats  # (signs, products)
    by_reading: Floats  # (readings, 2) ∂LL/∂readout; over links, empty
    by_entry: Floats  # (signs, entries of N) ∂LL/∂N


class Scratch(NamedTuple):
    """One thread's own arrays."""

    x: Floats  # (n·LANES,)
    adjoint: Floats  # (n·LANES,)
    kept_t: Floats
    kept_u: Floats
    held: Floats  # one panel
    sheet: Floats


@inlined
def _read_entries(
    plan: Plan, begin: int, end: int, x: Floats, readout: Floats,
    cancellation: float, underflow: float, sheet: Floats,
) -> None:  # fmt: skip
    """z and its bound, from x. Over nodes the bound allows for the digits lost in subtracting."""
    z, bound, y = row_of(sheet, Z), row_of(sheet, Z_BOUND), at(x, 0)
    heads, factors = at(plan.head_place, begin), at(readout, 0)
    if len(readout):
        tails, readings = at(plan.tail_place, begin), at(plan.reading, begin)
        for i in range(end - begin):
            arc = at(plan.reading_arc, 0)[readings[i]]
            back = factors[2 * arc + 1] * y[tails[i]]
            value = factors[2 * arc] * y[heads[i]] - back
            z[i] = 0.0 if value < 0.0 else value
            bound[i] = z[i] + underflow + cancellation * abs(back)
    else:
        for i in range(end - begin):
            z[i] = y[heads[i]]
            bound[i] = z[i] + underflow


@inlined
def _seed_adjoint(
    plan: Plan, begin: int, end: int, sheet: Floats, x: Floats, readout: Floats,
    in_logs: bool, sign: float, adjoint: Floats, by_reading: Floats,
) -> None:  # fmt: skip
    """∂LL/∂x from the sheet's pulls; in logs, only those of this sign."""
    z, pull, y, seeds = row_of(sheet, Z), row_of(sheet, PULL), at(x, 0), at(adjoint, 0)
    heads = at(plan.head_place, begin)
    if in_logs:
        for i in range(end - begin):
            if sign * pull[i] > 0.0:
                seeds[heads[i]] = math.log(sign * pull[i]) - z[i]
        return
    for i in range(0, end - begin, LANES):
        values, count = load(z, i), end - begin - i
        store_first(
            pull, i, count, if_greater(values, splat(0.0), load(pull, i) / values, splat(0.0))
        )
    if len(readout):
        tails, readings = at(plan.tail_place, begin), at(plan.reading, begin)
        for i in range(end - begin):
            factors = at(readout, 2 * at(plan.reading_arc, 0)[readings[i]])
            by_factors = at(by_reading, 2 * readings[i])
            seeds[heads[i]] += pull[i] * factors[0]
            seeds[tails[i]] -= pull[i] * factors[1]
            by_factors[0] += pull[i] * y[heads[i]]
            by_factors[1] -= pull[i] * y[tails[i]]
    else:
        for i in range(end - begin):
            seeds[heads[i]] = pull[i]


@inlined
def _score_group(
    states: States, tally: Tally, group: int, plan: Plan, from_stops: Route, from_entries: Route,
    panels: Panels, data: Floats, in_logs: bool, assembly: Assembly, underflow: float,
    scratch: Scratch, abandon: Flags, products_out: Floats, by_reading_out: Floats,
) -> None:  # fmt: skip
    """For each pending block: solve for z, score it, and solve the transposed system for λ.

    products_out (signs, products) gets the sums that the reversed factorisation needs. Logarithms
    have no sign, so in logs the positive and the negative pulls are carried apart.
    """
    x, adjoint, kept_t, kept_u, held, sheet = scratch
    _, readout, cancellation = assembly
    open_group(states, tally, group, in_logs)
    for sign in range(len(products_out)):
        first, last = plan.group_product_start[group], plan.group_product_start[group + 1]
        fill(at(products_out[sign], first), last - first, nothing(in_logs))
    for block in range(states.group_start[group], states.group_start[group + 1]):
        if abandon[0] or not tally.pending[block]:
            continue
        sources = from_stops.visits[
            from_stops.block_start[block] : from_stops.block_start[block + 1]
        ]
        wanted = from_entries.visits[
            from_entries.block_start[block] : from_entries.block_start[block + 1]
        ]
        begin, end = states.entry_start[block], states.entry_start[block + 1]
        clear(panels, sources, x, in_logs)
        clear(panels, wanted, x, in_logs)
        for source in range(plan.source_start[block], plan.source_start[block + 1]):
            x[plan.source_place[source]] = 0.0 if in_logs else 1.0
        sweep_up(panels, sources, data, LOWER, x, held, in_logs)
        keep_pivots(panels, sources, x, kept_t)
        sweep_down(panels, wanted, data, UPPER, x, in_logs)
        _read_entries(plan, begin, end, x, readout, cancellation, underflow, sheet)
        if not score_block(states, tally, group, block, sheet, in_logs):
            continue

        for sign in range(len(products_out)):
            products, starts = products_out[sign], plan.product_start
            clear(panels, sources, adjoint, in_logs)
            clear(panels, wanted, adjoint, in_logs)
            _seed_adjoint(
                plan,
                begin,
                end,
                sheet,
                x,
                readout,
                in_logs,
                1.0 - 2.0 * sign,
                adjoint,
                by_reading_out,
            )
            sweep_up(panels, wanted, data, UPPER, adjoint, held, in_logs)
            keep_pivots(panels, wanted, adjoint, kept_u)
            add_products(panels, wanted, UPPER, x, kept_u, starts, group, products, in_logs)
            sweep_down(panels, sources, data, LOWER, adjoint, in_logs)
            add_products(panels, sources, LOWER, adjoint, kept_t, starts, group, products, in_logs)
    close_group(states, tally, group)


@kernel
def _evaluate(
    fronts: Fronts, panels: Panels, tasks: Tasks, states: States, plan: Plan,
    from_stops: Route, from_entries: Route, tally: Tally, assembly: Assembly,
    factor: Factor, is_factored: bool, shared: Shared, abandon: Flags, scratch: Scratch,
) -> None:  # fmt: skip
    """Every thread runs this: factor, score the groups, and reverse the factorisation."""
    mode = swap_underflow_mode(FLUSH_TO_ZERO)
    (data, in_logs, health), queues = factor, at(shared.queues, 0)
    if not is_factored:
        factor_together(
            fronts, panels, tasks, assembly.values, in_logs,
            queues, abandon, shared.work, scratch.held, data, health,
        )  # fmt: skip
    pivot, underflow = assess(health, len(health))
    if pivot > SMALLEST_PIVOT:
        while True:
            task = claim(at(queues, 2), shared.group_needs, abandon)
            if task < 0:
                break
            group = plan.group_order[task]
            _score_group(
                states, tally, group, plan, from_stops, from_entries, panels, data, in_logs,
                assembly, underflow, scratch, abandon, shared.products, shared.by_reading,
            )  # fmt: skip
            finish(at(queues, 2))
        for sign in range(len(shared.products)):
            reverse_together(
                fronts, panels, tasks, data, in_logs, shared.products[sign], plan.product_start,
                at(queues, 4 + 2 * sign), abandon, shared.work, scratch.held, shared.by_entry[sign],
            )  # fmt: skip
    swap_underflow_mode(mode)


@kernel
def _sum_readings(arcs: Ints, by_reading: Floats, by_readout_out: Floats) -> None:
    for index in range(len(by_reading)):
        by_readout_out[arcs[index], 0] += by_reading[index, 0]
        by_readout_out[arcs[index], 1] += by_reading[index, 1]


class DirectScorer:
    """Solves over links or nodes, in plain numbers or in logs. It is analysed on first use.

    `factorize`, if given, replaces our own LU.
    """

    def __init__(
        self,
        name: str,
        topology: Topology,
        observations: Observations,
        kind: Callable[[Topology], System],
        threads: int,
        in_logs: bool = False,
        factorize: Callable[[Structure, Floats, Workspace], Factor] | None = None,
    ) -> None:
        self.name, self.topology, self.observations = name, topology, observations
        self.kind, self.threads, self.in_logs, self.factorize = kind, threads, in_logs, factorize

    @property
    def system(self) -> System:
        return self.topology.derived(self.kind)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.system, self.observations, self.threads)

    def score(
        self, utility: Utility, gamma: float, tally: Tally, workspace: Workspace
    ) -> Utility | None:
        system, in_logs = self.system, self.in_logs
        structure, layout = system.structure, self.layout
        assembly = system.assemble(utility, in_logs, workspace)
        if assembly is None:
            return None
        if self.factorize is None:
            factor = blank_factor(structure, in_logs, workspace)
        else:
            factor = self.factorize(structure, assembly.values, workspace)

        n_signs, n_entries = (1 + in_logs) * tally.wants_gradient, len(assembly.values)
        n_groups, n_pending = self.observations.n_groups, np.count_nonzero(tally.pending)
        shared = Shared(
            np.zeros(8, np.int64),
            np.zeros(n_groups, np.int64),
            workspace.buffer("fronts", structure.work_length),
            workspace.table("products", n_signs, layout.n_products),
            np.zeros((len(layout.plan.reading_arc), 2)),
            workspace.table("by entry", n_signs, n_entries),
        )
        scratch = [
            Scratch._make(
                [workspace.buffer((i, worker), n) for i, n in enumerate(layout.scratch_lengths)]
                + [sheet_for(self.observations, workspace, worker)]
            )
            for worker in range(min(workspace.threads, max(n_groups, len(factor.health) // 2)))
        ]
        arguments = (
            structure.fronts, structure.panels, structure.tasks, self.observations.states,
            layout.plan, layout.from_stops, layout.from_entries, tally, assembly,
            factor, self.factorize is not None, shared,
        )  # fmt: skip
        threads.together(
            lambda worker: _evaluate(*arguments, threads.abandon_flag(), scratch[worker]),
            len(scratch),
            long=layout.work * (30 if in_logs else 1) > LONG_WORK,
        )
        if factor.diverges:
            raise InfeasibleError
        if not tally.wants_gradient or np.count_nonzero(tally.pending) == n_pending:
            return None

        gradient = shared.by_entry[0]
        if in_logs:
            gradient = np.subtract(*np.exp(shared.by_entry + assembly.values))
        elif self.kind is LinkSystem:
            gradient *= assembly.values
        by_readout = workspace.table("by readout", len(assembly.readout), 2)
        by_readout.fill(0.0)
        _sum_readings(layout.plan.reading_arc, shared.by_reading, by_readout)
        return system.gradient(utility, gradient, by_readout, workspace)
