"""A model at one point, as every corridor needs it, with a bound on what lies outside them."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.corridors import regions, sheets
from glrl_fast.engine.corridors.equations import Desk, Equations, new_sheet
from glrl_fast.engine.corridors.factor import Pattern, find_pattern
from glrl_fast.engine.corridors.journeys import NO_CELLS, Lanes
from glrl_fast.engine.corridors.regions import Region, Room, Streets
from glrl_fast.engine.corridors.sheets import Cells, Utilities
from glrl_fast.engine.direct.assembly import LinkSystem
from glrl_fast.engine.problem import Parts, Point
from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.compiling import kernel
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.engine.sparse import factorization, sweeps
from glrl_fast.engine.topology import Topology
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Flags, Floats, Ints

MOST_SWEEPS = 1000
# In products of two vectors: the most for a small network, with those that stand for the rest of
# the work on each turn.
SMALL_WORK, WORK_PER_TURN = 4e6, 60
MOST_FACTORED_TURNS = 200_000  # beyond it, a ball costs less than a solve on the whole network
WIDEST_SPREAD = 200.0  # of log σ, either way


@kernel
def _highest_utilities(by_move: Floats, low: Floats, high: Floats, out: Floats) -> None:
    """out (turns,) = Σ the most that each part gives, for a coefficient from `low` to `high`."""
    for turn in range(len(out)):
        utility = 0.0
        for part in range(len(low)):
            utility += max(by_move[turn, part] * low[part], by_move[turn, part] * high[part])
        out[turn] = utility


@kernel
def _raise_bound(
    streets: Streets, utility: Floats, spread: Floats, widest: float, forward: bool, h: Floats
) -> float:
    """A sweep of y = 1 + exp(T(h)/σ̄), where h = σ̄·log y and T is Bellman's update without a stop.

    h (links,) must start at 0. Returns its largest rise.
    """
    rise = 0.0
    for index in range(len(h)):
        link = index if forward else len(h) - 1 - index
        begin, end, largest = streets.turn_start[link], streets.turn_start[link + 1], -math.inf
        for turn in range(begin, end if streets.usable[link] else begin):
            largest = max(largest, utility[turn] + h[streets.turn_to[turn]])
        if largest > -math.inf:
            weights = 0.0
            for turn in range(begin, end):
                weights += math.exp(
                    (utility[turn] + h[streets.turn_to[turn]] - largest) / spread[link]
                )
            new = widest * math.log1p(
                math.exp((largest + spread[link] * math.log(weights)) / widest)
            )
            rise, h[link] = max(rise, new - h[link]), new
    return rise


class Ground:
    """What stays the same from point to point."""

    def __init__(self, topology: Topology, usable: Flags, parts: Parts) -> None:
        self.topology, self.streets, self.parts = topology, Streets.of(topology, usable), parts
        least, most = parts.traveller_range[:, : parts.n_global]
        self.own = np.flatnonzero((least < most) | parts.times_size[: parts.n_global])
        # The last row serves STOP.
        self.own_by_turn = np.zeros((topology.n_turns + 1, len(self.own)))
        self.own_by_turn[:-1] = parts.by_move[: topology.n_turns, self.own]
        by_link = np.zeros((topology.n_links, len(self.own)))
        by_link[topology.turn_to] = self.own_by_turn[:-1]
        is_by_link = np.array_equal(by_link[topology.turn_to], self.own_by_turn[:-1])
        self.own_by_link = by_link if is_by_link else None
        self.may_factor = topology.n_turns <= MOST_FACTORED_TURNS
        # All links and their pattern, if that factor costs less than finding a corridor.
        self.small: tuple[Ints, Pattern] | None = None
        if topology.n_turns * WORK_PER_TURN < SMALL_WORK:
            links = self.by_position.link[usable[self.by_position.link]]
            region = regions.cut(self.streets, links, NO_CELLS.link, Room.of(topology.n_links))
            pattern = find_pattern(region, SMALL_WORK - topology.n_turns * WORK_PER_TURN)
            self.small = pattern and (links, pattern)

    @cached_property
    def by_position(self) -> Region:
        """Every link, in the order of the shared factor, and without its options."""
        position = self.topology.derived(LinkSystem).structure.position.astype(np.int32)
        links, nothing = np.argsort(position).astype(np.int32), position[:0]
        return Region(links, position, np.zeros(1, np.int64), nothing, nothing, len(links))


class Bound(NamedTuple):
    """In each lane, x is at most σ̄·log(exp(value/σ̄) + exp(floor/σ̄))."""

    region: Region  # of which only the rows count
    value: Floats  # (rows, LANES)
    floor: Floats  # (LANES,)
    in_logs: bool  # or else `value` holds its exponential


class Setting:
    def __init__(self, ground: Ground, nesting: Floats, point: Point) -> None:
        self.ground, self.point, self.streets, parts = ground, point, ground.streets, ground.parts
        log_spread = np.zeros(len(self.streets.usable))
        for coefficient, attribute in zip(point.auxiliary, nesting, strict=True):
            log_spread += coefficient * attribute
        if not np.abs(log_spread).max() < WIDEST_SPREAD:
            raise InfeasibleError
        self.spread = np.exp(log_spread)
        self.widest = float(self.spread.max(where=self.streets.usable, initial=0.0))  # σ̄
        self.coefficients = point.mu_g * point.coefficients[parts.term[: parts.n_global]]

        ends = self.coefficients * parts.traveller_range[:, : parts.n_global]
        is_sized = parts.times_size[: parts.n_global]
        by_size = (ends[:, None] * parts.move_range[:, : parts.n_global])[..., is_sized]
        # The least and the most that a link size of 1 adds to u.
        self.size_range = by_size.min(axis=(0, 1)).sum(), by_size.max(axis=(0, 1)).sum()
        is_plain = not len(nesting) and point.gamma == 1.0 and is_sized[ground.own].all()
        self.shares_factor = bool(is_plain and ground.may_factor)
        ends[:, is_sized] = 0.0
        self.highest_utility = self.shared_utility = self._highest(ends)  # for any traveller
        if not max(self.highest_utility.max(), self.size_range[1]) < 1e100:
            raise InfeasibleError  # even the logarithms would overflow
        if ends[:, ground.own].any():
            ends[:, ground.own] = 0.0
            self.shared_utility = self._highest(ends)

    def _highest(self, ends: Floats) -> Floats:
        utility = np.zeros(len(self.streets.turn_to) + 1)  # the last serves STOP
        _highest_utilities(self.ground.parts.by_move, ends[0], ends[1], utility[:-1])
        return utility

    @cached_property
    def excess(self) -> float:
        """Paths that leave a region add at most exp(excess/σ̄) times the y of its best entrance to
        any y = exp(x/σ̄), link size aside. ∞ if there is no such bound, or even no value function.

        In y, Bellman's update is a norm of the options. So if Y ≥ y_h ≥ 1 is at least ½ more than
        its own update, then the region's y plus 2·Y·y_h times that of its best entrance is no less
        than its own update either, and so no less than the true y.
        """
        h, abandon = np.zeros(len(self.spread)), threads.abandon_flag()
        for sweep in range(MOST_SWEEPS if self.point.gamma == 1.0 else 0):
            rise = _raise_bound(
                self.streets, self.highest_utility, self.spread, self.widest, sweep % 2 == 0, h
            )
            log_most = h.max() / self.widest
            if not log_most < 20.0 or abandon[0]:
                break
            if math.expm1(rise / self.widest) * math.exp(log_most) <= 0.5:
                return self.widest * (math.log(2.0) + 2.0 * log_most)
        return math.inf

    @property
    def is_bounded(self) -> bool:
        """Whether a survey can bound x. With discounting it covers the whole network."""
        return self.point.gamma < 1.0 or self.excess < math.inf

    @cached_property
    def _factor(self) -> tuple[factorization.Factor, float]:
        """And the least z above which nothing, and no link before it, can have underflowed."""
        utility = self.shared_utility[:-1]
        weights = np.exp(utility) * self.streets.usable[self.streets.turn_to]
        structure = self.ground.topology.derived(LinkSystem).structure
        factor = factorization.factorize(structure, weights, False, Workspace(1))
        return factor, 1e20 * factor.underflow_error / np.exp(utility.min(initial=0.0))

    def bound_by_factor(self, lanes: Lanes, desk: Desk) -> Bound | None:
        """Plain recursive logit's x, where that is what the model is without link size."""
        if not (self.shares_factor and self._factor[0].exists):
            return None
        structure, (factor, least) = (
            self.ground.topology.derived(LinkSystem).structure,
            self._factor,
        )
        (z,) = desk.tables("bound", structure.n)
        z[:] = 0.0
        z[structure.position[lanes.stops.link], lanes.stops.lane] = 1.0
        sweeps.solve(structure, factor, z.ravel())
        if not z.max() < math.inf or ((z < least) & (z > 0.0)).any():
            return None
        return Bound(self.ground.by_position, z, np.full(LANES, -math.inf), in_logs=False)

    @property
    def most_passes(self) -> float:
        """About how often circling may make a traveller pass one place, and at least 10."""
        if self.point.gamma < 1.0:
            return max(1.0 / (1.0 - self.point.gamma), 10.0)
        return max(math.exp(self.excess / self.widest / 2), 10.0)

    def ball(
        self, lanes: Lanes, wanted: Ints, margin: float, first_links: Ints, room: Room
    ) -> Ints:
        """See `regions.ball`. An origin's options are added even if they lead nowhere."""
        inner = regions.ball(
            self.streets, self.highest_utility, lanes.stops.link, wanted, margin, room
        )
        is_held = inner[np.minimum(room.row_of[first_links], len(inner) - 1)] == first_links
        return np.append(inner, np.unique(first_links[self.streets.usable[first_links] & ~is_held]))

    def equations(
        self, inner: Ints, lanes: Lanes, desk: Desk, sizes: Cells = NO_CELLS
    ) -> Equations:
        """On the region with these inner links, whose fringe has no value yet."""
        if threads.abandon_flag()[0]:
            raise threads.Abandoned
        ground, region = self.ground, regions.cut(self.streets, inner, lanes.stops.link, desk.room)
        parts, by_link = ground.parts, ground.own_by_link
        own = ground.own
        coefficients = parts.by_traveller[lanes.traveller][:, own] * self.coefficients[own]
        utilities = Utilities(
            self.shared_utility.take(region.turn),
            ground.own_by_turn.take(region.turn, axis=0),
            np.ascontiguousarray(coefficients.T),
            parts.times_size[own],
            np.empty((0, 0)) if by_link is None else by_link.take(region.link, axis=0),
        )
        sheet = new_sheet(region, self.spread, self.point.gamma, utilities, desk)
        sheets.scatter(region, sizes, sheet.size)
        row = region.rows_of(lanes.stops.link)
        is_inner = (row >= 0) & (row < region.n_inner)
        sheet.value[region.target[region.start[row[is_inner]]], lanes.stops.lane[is_inner]] = 0.0
        return Equations(region, sheet, desk)

    def everywhere(
        self, lanes: Lanes, first_links: Ints, desk: Desk, sizes: Cells = NO_CELLS
    ) -> Equations:
        """On all the links that can reach a stop, and perhaps on others."""
        if self.ground.small is None:
            inner = self.ball(lanes, NO_CELLS.link, math.inf, first_links, desk.room)
            return self.equations(inner, lanes, desk, sizes)
        equations = self.equations(self.ground.small[0], lanes, desk, sizes)
        equations.pattern = self.ground.small[1]
        return equations
