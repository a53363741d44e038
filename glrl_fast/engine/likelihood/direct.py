"""The undiscounted model: one factor for all destinations, and pruned sweeps for each group."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.assembly import Assembly, LinkSystem, System
from glrl_fast.engine.design import Utility
from glrl_fast.engine.likelihood.choices import (
    ADJOINT,
    Z_BOUND,
    Tally,
    Z,
    close_group,
    entry_table,
    open_group,
    row_of,
    score_block,
)
from glrl_fast.engine.likelihood.layout import Layout, Plan
from glrl_fast.engine.likelihood.observations import Observations, States
from glrl_fast.engine.likelihood.repeating import Repeating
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
from glrl_fast.engine.sparse import tours
from glrl_fast.engine.sparse.dense import SMALLEST_PIVOT, fill
from glrl_fast.engine.sparse.factorization import (
    Factor,
    Products,
    Team,
    assess,
    blank_factor,
    factor_together,
    reverse_together,
)
from glrl_fast.engine.sparse.symbolic import Structure, Tree
from glrl_fast.engine.sparse.tours import WORD, Stacks
from glrl_fast.engine.topology import Topology
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Flags, Floats, Ints

LONG_WORK = 1e8  # numbers swept; above this the caller stays free to answer Ctrl-C


class SharedArrays(NamedTuple):
    """Arrays that all threads write to, each in its own part."""

    work: Floats  # the fronts
    products: Floats  # (signs, products)
    by_reading: Floats  # (readings, 2) ∂LL/∂readout; over links, empty
    by_entry: Floats  # (signs, entries of N) ∂LL/∂N


class Scratch(NamedTuple):
    """One thread's own arrays."""

    stacks: Stacks
    cells: Floats  # (1 + signs, cells): x on a group's cells, and ∂LL/∂x
    buffer: Floats  # two panels
    table: Floats


class Job(NamedTuple):
    """One evaluation, the same for all threads."""

    tree: Tree
    states: States
    plan: Plan
    tally: Tally
    assembly: Assembly
    factor: Factor
    shared: SharedArrays
    is_factored: bool
    reverses: bool


@inlined
def read_entries(
    plan: Plan, span: tuple[int, int], assembly: Assembly, underflow: float, scratch: Scratch
) -> None:
    """z and its bound, from x. Over nodes the bound allows for the digits lost in subtracting."""
    (begin, end), (_, readout, cancellation) = span, assembly
    z, bound, y = row_of(scratch.table, Z), row_of(scratch.table, Z_BOUND), at(scratch.cells, 0)
    heads, factors = at(plan.head_cell, begin), at(readout, 0)
    if len(readout):
        tails, readings = at(plan.tail_cell, begin), at(plan.reading, begin)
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
def _seed_in_logs(plan: Plan, span: tuple[int, int], scratch: Scratch) -> None:
    """log ∂LL/∂x, from the table's adjoints: the positive ones, and the negative ones."""
    (begin, end), cells = span, scratch.cells
    z, by_log_z = row_of(scratch.table, Z), row_of(scratch.table, ADJOINT)
    for i, head in enumerate(plan.head_cell[begin:end]):
        seed = math.log(abs(by_log_z[i])) - z[i]
        cells[1, head] = seed if by_log_z[i] > 0.0 else -math.inf
        cells[2, head] = seed if by_log_z[i] < 0.0 else -math.inf


@inlined
def _seed_adjoint(
    plan: Plan, span: tuple[int, int], readout: Floats, scratch: Scratch, by_reading: Floats
) -> None:
    """∂LL/∂x from the table's adjoints. Over nodes it also adds to ∂LL/∂readout."""
    (begin, end), y, seeds = span, row_of(scratch.cells, 0), row_of(scratch.cells, 1)
    z, by_z = row_of(scratch.table, Z), row_of(scratch.table, ADJOINT)
    heads = at(plan.head_cell, begin)
    for i in range(0, end - begin, LANES):
        values, count = load(z, i), end - begin - i
        store_first(
            by_z, i, count, if_greater(values, splat(0.0), load(by_z, i) / values, splat(0.0))
        )
    if len(readout):
        tails, readings = at(plan.tail_cell, begin), at(plan.reading, begin)
        for i in range(end - begin):
            factors = at(readout, 2 * at(plan.reading_arc, 0)[readings[i]])
            by_factors = at(by_reading, 2 * readings[i])
            by_factors[0] += by_z[i] * y[heads[i]]
            by_factors[1] -= by_z[i] * y[tails[i]]
            seeds[heads[i]] += by_z[i] * factors[0]
            seeds[tails[i]] -= by_z[i] * factors[1]
    else:
        for i in range(end - begin):
            seeds[heads[i]] = by_z[i]


@inlined
def _flip(chosen: Ints, block: int) -> None:
    """Take a block's destinations into the sweeps, or out of them."""
    chosen[block * LANES // WORD] ^= (2**LANES - 1) << block * LANES % WORD


@inlined
def _score_group(job: Job, group: int, underflow: float, scratch: Scratch, abandon: Flags) -> None:
    """Solve for z, score each pending block, and solve the transposed system for those accepted.

    The shared `products` get the sums that the reversed factorisation needs. Logarithms have no
    sign, so in logs the positive and the negative adjoints are carried apart.
    """
    _, states, plan, tally, assembly, factor, shared, _, _ = job
    sweep = tours.begin_sweep(plan.tours, group, factor, scratch.stacks, abandon)
    in_logs, chosen, cells = factor.in_logs, scratch.stacks.chosen, at(plan.tours.upper_cells, 0)
    first, end = states.group_start[group], states.group_start[group + 1]
    for word in range(len(chosen)):
        chosen[word] = 0
    for block in range(first, end):
        if tally.pending[block]:
            _flip(chosen, block - first)
    tours.sweep_from_stops(sweep, plan.tours, group, chosen, tally.wants_gradient)
    tours.sweep_to_entries(sweep, cells, at(scratch.cells, -plan.cell_start[group]))

    open_group(states, tally, group, in_logs)
    if tally.wants_gradient and len(assembly.readout):  # over nodes, entries share their cells
        fill(row_of(scratch.cells, 1), plan.cell_start[group + 1] - plan.cell_start[group], 0.0)
    has_refused = False
    for block in range(first, end):
        if abandon[0] or not tally.pending[block]:
            continue
        span = states.entry_start[block], states.entry_start[block + 1]
        read_entries(plan, span, assembly, underflow, scratch)
        if not score_block(states, tally, group, block, scratch.table, in_logs):
            _flip(chosen, block - first)
            has_refused = True
        elif tally.wants_gradient and in_logs:
            _seed_in_logs(plan, span, scratch)
        elif tally.wants_gradient:
            _seed_adjoint(plan, span, assembly.readout, scratch, shared.by_reading)
    close_group(states, tally, group)

    if has_refused and tally.wants_gradient:
        tours.sweep_from_stops(sweep, plan.tours, group, chosen, np.bool_(False))
    for sign in range(len(shared.products)):
        seeds = at(scratch.cells[1 + sign], -plan.cell_start[group])
        tours.sweep_from_entries(sweep, cells, seeds, at(shared.products[sign], 0))
        tours.sweep_to_stops(sweep, at(shared.products[sign], 0))


@kernel
def _evaluate(job: Job, queues: Ints, no_waits: Ints, scratch: Scratch, abandon: Flags) -> None:
    """Every thread runs this: factor, score the groups, and reverse the factorisation.

    `queues` (4, 2) are for the factor, the groups, and the reversal for each sign. They start as
    zeros, and `no_waits` has a zero for each group.
    """
    mode = swap_underflow_mode(FLUSH_TO_ZERO)
    factor, shared = job.factor, job.shared
    if not job.is_factored:
        team = Team(queues[0], abandon, shared.work, scratch.buffer)
        factor_together(job.tree, job.assembly.values, team, factor)
    pivot, underflow = assess(factor.health, len(factor.health))
    if pivot > SMALLEST_PIVOT:
        while True:
            task = claim(at(queues[1], 0), no_waits, abandon)
            if task < 0:
                break
            _score_group(job, job.plan.groups[task], underflow, scratch, abandon)
            finish(at(queues[1], 0))
        for sign in range(len(shared.products) * job.reverses):
            products = Products(shared.products[sign], job.plan.product_start, factor.in_logs)
            team = Team(queues[2 + sign], abandon, shared.work, scratch.buffer)
            reverse_together(job.tree, factor.data, products, team, shared.by_entry[sign])
    swap_underflow_mode(mode)


@kernel
def _sum_readings(arcs: Ints, by_reading: Floats, by_readout_out: Floats) -> None:
    for index in range(len(by_reading)):
        by_readout_out[arcs[index], 0] += by_reading[index, 0]
        by_readout_out[arcs[index], 1] += by_reading[index, 1]


@dataclass(eq=False)
class DirectScorer:
    """Solves over links or nodes, in plain numbers or in logs. It is analysed on first use."""

    name: str
    topology: Topology
    observations: Observations
    threads: int
    kind: Callable[[Topology], System] = LinkSystem
    in_logs: bool = False
    factorize: Callable[[Structure, Floats, Workspace], Factor] | None = None  # in place of our LU

    @property
    def system(self) -> System:
        return self.topology.derived(self.kind)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.system, self.observations, self.threads)

    def score(
        self, utility: Utility, gamma: float, tally: Tally, workspace: Workspace
    ) -> Utility | None:
        if (job := self.job(utility, tally, workspace)) is None:
            return None
        scratch, n_pending = self.scratch(job, workspace), np.count_nonzero(tally.pending)
        self.run(job, scratch)
        by_entry = self.by_entry(job)
        for plan in self.layout.plans[1:]:
            by_entry = by_entry.copy()  # the next round writes over it
            self.run(job._replace(plan=plan, is_factored=True), scratch)
            by_entry += self.by_entry(job)
        if isinstance(workspace, Repeating):
            workspace.keep(self, job.assembly.values, job.factor)
        scored_none = np.count_nonzero(tally.pending) == n_pending
        if scored_none and job.factor.diverges:
            raise InfeasibleError
        if scored_none or not tally.wants_gradient:
            return None
        return self.system.gradient(utility, by_entry, self.by_readout(job, workspace), workspace)

    def job(self, utility: Utility, tally: Tally, workspace: Workspace) -> Job | None:
        """That of the first round. None if the system does not suit this utility."""
        structure, layout, in_logs = self.system.structure, self.layout, self.in_logs
        assembly = self.system.assemble(utility, in_logs, workspace)
        if assembly is None:
            return None
        if self.factorize is not None:
            factor, is_factored = self.factorize(structure, assembly.values, workspace), True
        elif isinstance(workspace, Repeating):
            factor, is_factored = workspace.factor(self, structure, assembly.values, in_logs)
        else:
            factor, is_factored = blank_factor(structure, in_logs, workspace), False
        n_signs = (1 + in_logs) * tally.wants_gradient
        shared = SharedArrays(
            workspace.buffer("fronts", structure.work_length),
            workspace.table("products", n_signs, layout.n_products),
            np.zeros((len(layout.reading_arc), 2)),
            workspace.table("by entry", n_signs, len(assembly.values)),
        )
        states, plan = self.observations.states, layout.plans[0]
        return Job(structure.tree, states, plan, tally, assembly, factor, shared, is_factored, True)

    def scratch(self, job: Job, workspace: Workspace) -> list[Scratch]:
        """For each thread that will have work."""
        layout, longest, n_rows = (
            self.layout,
            len(job.tree.panels.counting),
            1 + len(job.shared.products),
        )
        n_workers = min(workspace.threads, max(len(job.plan.groups), len(job.factor.health) // 2))

        def of(worker: int) -> Scratch:
            return Scratch(
                layout.itinerary.stacks(workspace, worker),
                workspace.table(("cells", worker), n_rows, layout.most_cells),
                workspace.buffer(("panels", worker), LANES * (2 * longest + LANES)),
                entry_table(self.observations, workspace, worker),
            )

        return workspace.views((layout, n_rows, n_workers), lambda: list(map(of, range(n_workers))))

    def run(self, job: Job, scratch: list[Scratch]) -> None:
        queues = np.zeros((4, 2), np.int64), np.zeros(len(job.plan.groups), np.int64)
        threads.together(
            lambda worker: _evaluate(job, *queues, scratch[worker], threads.abandon_flag()),
            len(scratch),
            long=self.layout.work * (30 if self.in_logs else 1) > LONG_WORK,
        )

    def by_entry(self, job: Job) -> Floats:
        """The round's ∂LL/∂N, if it was wanted; over links, by log N."""
        if not job.tally.wants_gradient:
            return np.empty(0)
        if self.in_logs:
            return np.subtract(*np.exp(job.shared.by_entry + job.assembly.values))
        if self.kind is LinkSystem:
            job.shared.by_entry[0] *= job.assembly.values
        return job.shared.by_entry[0]

    def by_readout(self, job: Job, workspace: Workspace) -> Floats:
        by_readout = workspace.table("by readout", len(job.assembly.readout), 2)
        if len(by_readout):
            by_readout.fill(0.0)
            _sum_readings(self.layout.reading_arc, job.shared.by_reading, by_readout)
        return by_readout
