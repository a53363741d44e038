"""A model at one point, as every corridor needs it."""

import math

import numpy as np

from glrl_fast.engine.corridors import regions
from glrl_fast.engine.corridors.equations import Equations
from glrl_fast.engine.corridors.factor import Pattern, elimination_order, find_pattern
from glrl_fast.engine.corridors.journeys import NO_TRIPLETS, Cases
from glrl_fast.engine.corridors.regions import Adjacency, Region, RegionBuffers
from glrl_fast.engine.corridors.update import Triplets, Utilities, WorkArrays, scatter
from glrl_fast.engine.problem import Parts, Point
from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.compiling import kernel
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.topology import Topology
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Flags, Floats, Ints

# In products of two vectors: the most for a small network, with those that stand for the rest of
# the work on each turn.
SMALL_WORK, WORK_PER_TURN = 4e6, 60
LOG_SCALE_LIMIT = 200.0  # of log σ, either way


@kernel
def _highest_utilities(by_move: Floats, low: Floats, high: Floats, out: Floats) -> None:
    """out (turns,) = Σ the most that each part gives, for a coefficient from `low` to `high`."""
    for turn in range(len(out)):
        utility = 0.0
        for part in range(len(low)):
            utility += max(by_move[turn, part] * low[part], by_move[turn, part] * high[part])
        out[turn] = utility


class StaticData:
    """What stays the same from point to point."""

    def __init__(self, topology: Topology, usable: Flags, parts: Parts) -> None:
        self.topology, self.adjacency, self.parts = topology, Adjacency.of(topology, usable), parts
        least, most = parts.traveller_range[:, : parts.n_global]
        self.own = np.flatnonzero((least < most) | parts.times_size[: parts.n_global])
        # The last row serves STOP.
        self.own_by_turn = np.zeros((topology.n_turns + 1, len(self.own)))
        self.own_by_turn[:-1] = parts.by_move[: topology.n_turns, self.own]
        by_link = np.zeros((topology.n_links, len(self.own)))
        by_link[topology.turn_to] = self.own_by_turn[:-1]
        is_by_link = np.array_equal(by_link[topology.turn_to], self.own_by_turn[:-1])
        self.own_by_link = by_link if is_by_link else None
        # All links, in the order of their pattern, if that costs less than finding a corridor.
        self.small: tuple[Ints, Pattern] | None = None
        if topology.n_turns * WORK_PER_TURN < SMALL_WORK:
            links = np.flatnonzero(usable).astype(np.int32)
            buffers = RegionBuffers(topology.n_links, Workspace(1), "whole")
            region = regions.cut(self.adjacency, links, NO_TRIPLETS.link, buffers.by_link)
            links = links[elimination_order(region)]  # so that a factor's passes stay in the cache
            region = regions.cut(self.adjacency, links, NO_TRIPLETS.link, buffers.by_link)
            most_work = SMALL_WORK - topology.n_turns * WORK_PER_TURN
            pattern = find_pattern(region, np.arange(len(links)), most_work)
            self.small = pattern and (links, pattern)
            self.rank = region.row_of  # (links,) a good order for any part of them too

    def pattern_of(self, region: Region) -> Pattern | None:
        order = self.small and np.argsort(self.rank.take(region.link[: region.n_inner]))
        return find_pattern(region, order)


class ModelAtPoint:
    def __init__(self, static: StaticData, nesting: Floats, point: Point) -> None:
        self.static, self.point, self.adjacency = static, point, static.adjacency
        parts = static.parts
        log_scale = np.zeros(len(self.adjacency.usable))
        for coefficient, attribute in zip(point.auxiliary, nesting, strict=True):
            log_scale += coefficient * attribute
        if not np.abs(log_scale).max() < LOG_SCALE_LIMIT:
            raise InfeasibleError
        self.nest_scale = np.exp(log_scale)
        self.top_scale = float(self.nest_scale.max(where=self.adjacency.usable, initial=0.0))  # σ̄
        self.coefficients = point.mu_g * point.coefficients[parts.term[: parts.n_global]]

        ends = self.coefficients * parts.traveller_range[:, : parts.n_global]
        is_sized = parts.times_size[: parts.n_global]
        by_size = (ends[:, None] * parts.move_range[:, : parts.n_global])[..., is_sized]
        # The least and the most that a link size of 1 adds to u.
        self.size_range = by_size.min(axis=(0, 1)).sum(), by_size.max(axis=(0, 1)).sum()
        # Whether, without link size, all travellers have the same linear system.
        self.is_plain = not len(nesting) and point.gamma == 1.0 and bool(is_sized[static.own].all())
        ends[:, is_sized] = 0.0
        self.added_utility: Floats | float = 0.0
        if point.added:
            turns = static.topology.turn_to, np.arange(static.topology.n_turns)
            self.added_utility = point.mu_g * point.added.known.on_moves(*turns)
        self.highest_utility = self.shared_utility = self._highest(ends)  # for any traveller
        if not max(self.highest_utility.max(), self.size_range[1]) < 1e100:
            raise InfeasibleError  # even the logarithms would overflow
        if ends[:, static.own].any():
            ends[:, static.own] = 0.0
            self.shared_utility = self._highest(ends)

    def _highest(self, ends: Floats) -> Floats:
        utility = np.zeros(len(self.adjacency.turn_to) + 1)  # the last serves STOP
        _highest_utilities(self.static.parts.by_move, ends[0], ends[1], utility[:-1])
        utility[:-1] += self.added_utility
        return utility

    def nearest_links(
        self, cases: Cases, wanted: Ints, margin: float, first_links: Ints, buffers: RegionBuffers
    ) -> Ints:
        """As in `regions`. An origin's options are added even if they lead nowhere."""
        adjacency, utility, by_link = self.adjacency, self.highest_utility, buffers.by_link
        inner = regions.nearest_links(adjacency, utility, cases.stops.link, wanted, margin, by_link)
        is_held = inner[np.minimum(by_link[1][first_links], len(inner) - 1)] == first_links
        return np.append(inner, np.unique(first_links[adjacency.usable[first_links] & ~is_held]))

    def equations(
        self, inner: Ints, cases: Cases, buffers: RegionBuffers, sizes: Triplets = NO_TRIPLETS
    ) -> Equations:
        """On the region with these inner links, whose boundary has no value yet."""
        if threads.abandon_flag()[0]:
            raise threads.Abandoned
        region = regions.cut(self.adjacency, inner, cases.stops.link, buffers.by_link)
        static, n_rows = self.static, region.n_rows
        parts, own, by_link = static.parts, static.own, static.own_by_link
        coefficients = parts.by_traveller[cases.traveller][:, own] * self.coefficients[own]
        utilities = Utilities(
            self.shared_utility.take(region.turn),
            static.own_by_turn.take(region.turn, axis=0),
            np.ascontiguousarray(coefficients.T),
            parts.times_size[own],
            np.empty((0, 0)) if by_link is None else by_link.take(region.link, axis=0),
        )
        # Local terms alone may need the sizes.
        n_sized = n_rows * bool(len(sizes.link) or utilities.times_size.any())
        tables = buffers.tables("tables", len(region.turn), *[n_rows] * 3, n_sized, *[n_rows] * 3)
        by_row = self.nest_scale.take(region.link[: region.n_inner]), np.empty(region.n_inner)
        work = WorkArrays._make([*tables, *by_row, self.point.gamma, utilities, np.empty(0)])
        work.value[region.n_inner :], work.size[:] = -np.inf, 0.0
        scatter(region, sizes, work.size)
        row = region.rows_of(cases.stops.link)
        is_inner = (row >= 0) & (row < region.n_inner)
        work.value[region.target[region.start[row[is_inner]]], cases.stops.lane[is_inner]] = 0.0
        return Equations(region, work, buffers)

    def everywhere(
        self, cases: Cases, first_links: Ints, buffers: RegionBuffers, sizes: Triplets = NO_TRIPLETS
    ) -> Equations:
        """On all the links that can reach a stop, and perhaps on others."""
        if self.static.small is None:
            inner = self.nearest_links(cases, NO_TRIPLETS.link, math.inf, first_links, buffers)
            return self.equations(inner, cases, buffers, sizes)
        equations = self.equations(self.static.small[0], cases, buffers, sizes)
        equations.pattern = self.static.small[1]
        return equations
