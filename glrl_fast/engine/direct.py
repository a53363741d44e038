"""The undiscounted model: one factor for all destinations, and pruned sweeps for each block."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glrl_fast.engine import threads
from glrl_fast.engine.arrays import Flags, Floats, Ints, owners, starts_of
from glrl_fast.engine.assembly import LinkSystem, NodeSystem, System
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
from glrl_fast.engine.compiling import inlined, kernel
from glrl_fast.engine.dense import fill, nothing
from glrl_fast.engine.design import Utility
from glrl_fast.engine.factorization import Factor, entry_gradient, factorize
from glrl_fast.engine.memory import Workspace, require_memory
from glrl_fast.engine.observations import Observations, States
from glrl_fast.engine.simd import FLUSH_TO_ZERO, LANES, at, swap_underflow_mode
from glrl_fast.engine.sweeps import (
    LOWER,
    UPPER,
    Route,
    add_products,
    clear,
    keep_pivots,
    plan_route,
    sweep_down,
    sweep_up,
)
from glrl_fast.engine.symbolic import Panels, Structure
from glrl_fast.engine.topology import Topology
from glrl_fast.errors import InfeasibleError

Factorize = Callable[[Structure, Floats, bool, Workspace], Factor]


class Plan(NamedTuple):
    """Where the observations meet a system. A *reading* is an arc whose z a group needs."""

    source_start: Ints  # (blocks + 1,) into source_place
    source_place: Ints  # the ones of b, as row·LANES + lane
    entry_reading: Ints  # (entries,)
    entry_lane: Ints  # (entries,)
    readings: Ints  # (readings, 3): the arc, its head's row and its tail's row
    product_start: Ints  # (panels, 2, groups) into the products, or −1
    group_product_start: Ints  # (groups + 1,)


@inlined
def _read_entries(
    plan: Plan, begin: int, end: int, x: Floats, readout: Floats,
    cancellation: float, underflow: float, sheet: Floats,
) -> None:  # fmt: skip
    z, bound, y = row_of(sheet, Z), row_of(sheet, Z_BOUND), at(x, 0)
    for i in range(end - begin):
        reading = at(plan.readings, 3 * np.int64(at(plan.entry_reading, begin)[i]))
        lane = at(plan.entry_lane, begin)[i]
        value, error = y[reading[1] * LANES + lane], underflow
        if len(readout):
            factors = at(readout, 2 * reading[0])
            back = factors[1] * y[reading[2] * LANES + lane]
            value = factors[0] * value - back
            value, error = 0.0 if value < 0.0 else value, underflow + cancellation * abs(back)
        z[i], bound[i] = value, value + error


@inlined
def _seed_adjoint(
    plan: Plan, begin: int, end: int, sheet: Floats, x: Floats, readout: Floats,
    in_logs: bool, sign: float, adjoint: Floats, by_reading: Floats,
) -> None:  # fmt: skip
    """∂LL/∂x from the sheet's pulls; in logs, only those of this sign."""
    z, pull, y, seeds = row_of(sheet, Z), row_of(sheet, PULL), at(x, 0), at(adjoint, 0)
    for i in range(end - begin):
        index, lane = np.int64(at(plan.entry_reading, begin)[i]), at(plan.entry_lane, begin)[i]
        reading = at(plan.readings, 3 * index)
        head, tail = reading[1] * LANES + lane, reading[2] * LANES + lane
        if in_logs:
            if sign * pull[i] > 0.0:
                seeds[head] = math.log(sign * pull[i]) - z[i]
            continue
        by_z = pull[i] / z[i] if z[i] > 0.0 else 0.0
        if len(readout):
            factors, by_factors = at(readout, 2 * reading[0]), at(by_reading, 2 * index)
            seeds[head] += by_z * factors[0]
            seeds[tail] -= by_z * factors[1]
            by_factors[0] += by_z * y[head]
            by_factors[1] -= by_z * y[tail]
        else:
            seeds[head] = by_z


@kernel
def _score_group(
    states: States, tally: Tally, group: int, plan: Plan, from_stops: Route, from_entries: Route,
    panels: Panels, data: Floats, in_logs: bool, readout: Floats, cancellation: float,
    underflow: float, scratch: tuple, abandon: Flags, products_out: Floats, by_reading_out: Floats,
) -> None:  # fmt: skip
    """For each pending block: solve for z, score it, and solve the transposed system for λ.

    products_out (signs, products) gets the sums that `entry_gradient` needs. Logarithms have no
    sign, so in logs the positive and the negative pulls are carried apart.
    """
    mode = swap_underflow_mode(FLUSH_TO_ZERO)
    x, adjoint, kept_t, kept_u, held, sheet = scratch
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
    swap_underflow_mode(mode)


@kernel
def _sum_readings(readings: Ints, by_reading: Floats, by_readout_out: Floats) -> None:
    for index in range(len(by_reading)):
        by_readout_out[readings[index, 0], 0] += by_reading[index, 0]
        by_readout_out[readings[index, 0], 1] += by_reading[index, 1]


class Layout:
    """The panels that each block visits in one system, and the room that this takes."""

    def __init__(self, system: System, observations: Observations) -> None:
        structure, stops, entries = system.structure, observations.stops, observations.entries
        panels, entry_start = structure.panels, observations.states.entry_start
        n_arcs, n_groups = len(system.head_row), observations.n_groups

        source_row = system.head_row[system.arc_of_link[stops.link]]
        group = observations.group_of_block[owners(entry_start)].astype(np.int64)
        keys, entry_reading = np.unique(
            group * n_arcs + system.arc_of_link[entries.link], return_inverse=True
        )
        arc = keys % n_arcs
        readings = np.column_stack([arc, system.head_row[arc], system.tail_row[arc]])
        rows = readings[entry_reading, 1:].ravel()
        self.from_stops = plan_route(structure, stops.block_start, source_row, stops.lane)
        self.from_entries = plan_route(structure, 2 * entry_start, rows, np.repeat(entries.lane, 2))

        length = np.zeros((n_groups, 2, len(panels.size)), np.int64)
        self.kept_lengths = []
        for half, route in ((LOWER, self.from_stops), (UPPER, self.from_entries)):
            panel, block = route.visits[:, 0], owners(route.block_start)
            p = panels.pivots[panel]
            length[observations.group_of_block[block], half, panel] = p * (
                panels.size[panel] - half * p
            )
            self.kept_lengths.append(LANES * int(np.bincount(block, p).max()))
        start = starts_of(length.ravel())
        product_start = np.where(length > 0, start[:-1].reshape(length.shape), -1)
        self.n_products = int(start[-1])
        self.plan = Plan(
            stops.block_start, source_row * LANES + stops.lane, entry_reading.astype(np.int32),
            entries.lane, readings.astype(np.int32), np.ascontiguousarray(product_start.T),
            start[:: length[0].size].copy(),
        )  # fmt: skip
        n_threads = min(n_groups, threads.default_threads())
        require_memory(
            structure.factor_length + structure.work_length + self.n_products
            + 2.0 * LANES * structure.n * n_threads,
            f"The factor and the sweeps for {structure.n:,} unknowns",
            "Cut the network down to the area of the trips, or use a larger machine.",
        )  # fmt: skip


class DirectSolver:
    """Solves over links or nodes, in plain numbers or in logarithms. It is analysed on first use."""

    def __init__(
        self,
        name: str,
        topology: Topology,
        observations: Observations,
        kind: Callable[[Topology], System],
        in_logs: bool = False,
        factorize: Factorize = factorize,
    ) -> None:
        self.name, self.topology, self.observations = name, topology, observations
        self.kind, self.in_logs, self.factorize = kind, in_logs, factorize

    @property
    def system(self) -> System:
        return self.topology.derived(self.kind)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.system, self.observations)

    def score(
        self, utility: Utility, gamma: float, tally: Tally, workspace: Workspace
    ) -> Utility | None:
        system, in_logs = self.system, self.in_logs
        structure, layout = system.structure, self.layout
        assembly = system.assemble(utility, in_logs, workspace)
        if assembly is None:
            return None
        factor = self.factorize(structure, assembly.values, in_logs, workspace)
        if factor.diverges:
            raise InfeasibleError
        if not factor.exists:
            return None

        n_signs = (1 + in_logs) * tally.wants_gradient
        products = workspace.buffer("products", n_signs * layout.n_products)
        products = products.reshape(n_signs, layout.n_products)
        by_reading = np.zeros((len(layout.plan.readings) if len(assembly.readout) else 0, 2))
        lengths = (structure.n * LANES, structure.n * LANES, *layout.kept_lengths, LANES * LANES)

        def score_group(group: int, worker: int) -> None:
            scratch = [workspace.buffer((i, worker), length) for i, length in enumerate(lengths)]
            _score_group(
                self.observations.states, tally, group, layout.plan, layout.from_stops,
                layout.from_entries, structure.panels, factor.data, in_logs, assembly.readout,
                assembly.cancellation, factor.underflow_error,
                (*scratch, sheet_for(self.observations, workspace, worker)),
                threads.abandon_flag(), products, by_reading,
            )  # fmt: skip

        n_pending = tally.pending.sum()
        is_long = layout.n_products * (30 if in_logs else 1) > 3e7
        threads.run(score_group, self.observations.n_groups, workspace.threads, is_long)
        if not tally.wants_gradient or tally.pending.sum() == n_pending:
            return None

        def reverse(sign: int) -> Floats:
            starts = layout.plan.product_start
            return entry_gradient(structure, factor, products[sign], starts, workspace)

        if in_logs:
            gradient = np.exp(reverse(0) + assembly.values)
            gradient -= np.exp(reverse(1) + assembly.values)
        else:
            gradient = reverse(0) * assembly.values if self.kind is LinkSystem else reverse(0)
        by_readout = np.zeros_like(assembly.readout)
        _sum_readings(layout.plan.readings, by_reading, by_readout)
        return system.gradient(utility, gradient, by_readout, workspace)
