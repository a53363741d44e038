"""Solving each block on a corridor that is wide enough, as checked at every evaluation.

A *bound* is x from above on every link, for a task's cases, without link size. A block's *corridor*
is where travellers go from its observed links. Its boundary keeps the bound, so its own x is an
upper bound too, whose error is at most σ̄ times the share of travellers who reach the boundary.
Where that *leak* is too large, the corridor is traced again, or more widely.

It is traced on a *coarse solution*: one with a loose tolerance, on the links nearest to the
destinations. With `bounds.excess` for what lies outside, that is also a bound.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from glrl_fast.engine.corridors import bounds, regions, sweeps, update
from glrl_fast.engine.corridors.bounds import Bound, SharedFactor
from glrl_fast.engine.corridors.equations import FINEST, Equations
from glrl_fast.engine.corridors.factor import Pattern
from glrl_fast.engine.corridors.journeys import Block, Task, triplets
from glrl_fast.engine.corridors.model import ModelAtPoint
from glrl_fast.engine.corridors.regions import RegionBuffers
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Floats, Ints

COARSE_TOLERANCE = 0.3  # on x/σ, over all the times that a traveller may pass a link
MARGIN = 40.0  # of a first coarse solution beyond the observed links, in units of σ̄
# As shares of the error that is allowed: the flow for which a link is in a first corridor, the
# flow × change that a link may leave unmade, and the flow that it may leave unpassed.
LEAST_FLOW, LEAST_ERROR, LEAST_PROPAGATED = 2e-4, 0.3, 1e-4
TOO_WIDE = 1e-6  # a corridor whose leak is below this share is not kept
LOOSEST = 1e-3  # tolerance, on a link that hardly anyone passes
NOTHING = 1e-100  # an error for which a corridor has all the links of the coarse solution
RUN = 128  # rows whose order hardly matters to a sweep
MOST_KEPT = 2**25  # floats, of the last solutions on a small network
MOST_COARSE = 2**27  # floats in single precision, of the last coarse solutions


class Corridor(NamedTuple):
    links: Ints  # the inner ones; and once it has been solved, its boundary
    tolerance: Floats
    pattern: Pattern | None  # if it is to be factored


class Errors(NamedTuple):
    """In the worst lane, as shares of the limit."""

    unmade: float  # from the iterations
    leaked: float  # through the boundary…
    fallen: float  # …where only the bound's floor holds


class Goal(NamedTuple):
    """In each lane, the errors of x, weighted as `weigh` says, must add up to at most `limit`.

    `weigh` is called on each solved corridor, and `use` once one is good enough.
    """

    limit: float
    weigh: Callable[[Block, Equations], Floats]
    use: Callable[[Block, Equations], None]


class SearchContext:
    """What all the tasks of an evaluation share. Threads that race each find the same."""

    def __init__(
        self, model: ModelAtPoint, kept: dict[Any, Any] | None, workspace: Workspace | None
    ) -> None:
        """`kept` holds by block what the last evaluation found, or is None if there is no next.
        `workspace` is for the shared factor, if that is to be the bound.
        """
        self.model, self.kept = model, {} if kept is None else kept
        self.by_factor = workspace is not None and kept is not None and model.is_plain
        is_due = self.by_factor and kept  # it serves only corridors that are known
        self.factor = SharedFactor(model, workspace) if workspace and is_due else None
        self._excess: float | None = None

    @property
    def excess(self) -> float:
        if self._excess is None:
            self._excess = bounds.excess(self.model)
        return self._excess

    @property
    def is_bounded(self) -> bool:
        """Whether a coarse solution can bound x. With discounting it covers the whole network."""
        return self.model.point.gamma < 1.0 or self.excess < math.inf

    @property
    def most_passes(self) -> float:
        """About how often circling may make a traveller pass one place, and at least 10."""
        if (gamma := self.model.point.gamma) < 1.0:
            return max(1.0 / (1.0 - gamma), 10.0)
        return max(math.exp(self.excess / self.model.top_scale / 2), 10.0)


class Search:
    """For one task."""

    def __init__(
        self, shared: SearchContext, task: Task, goal: Goal, buffers: list[RegionBuffers]
    ) -> None:
        self.shared, self.task, self.goal = shared, task, goal
        self.model, self.kept = shared.model, shared.kept
        self.coarse_buffers, self.corridor_buffers = buffers
        self.margin = MARGIN * self.model.top_scale + 2.0 * max(map(self._drag, task.blocks))
        self._may_recall = True  # the last coarse solution's links, until they prove too few
        self._coarse: tuple[Equations, Bound] | None = None

    def run(self) -> None:
        shared, blocks = self.shared, self.task.blocks
        if self.model.static.small and not shared.by_factor:
            for block in blocks:
                self._solve_everywhere(block)
            return
        if known := [self.kept[each.number].links for each in blocks if each.number in self.kept]:
            stops, links = self.task.cases.stops, np.concatenate(known)
            bound = shared.factor and shared.factor.bound(stops, links, self.coarse_buffers)
            if bound or shared.is_bounded:
                if not bound:
                    _, bound = self._coarse = self._solve_coarsely()
                blocks = [block for block in blocks if not self._reuse(block, bound)]
        for block in blocks:
            if shared.is_bounded:
                self._widen(block)
            else:  # only the whole network can tell whether V exists
                self._solve_everywhere(block)

    def _solve_everywhere(self, block: Block) -> None:
        model, buffers = self.model, self.corridor_buffers
        whole = model.everywhere(block.cases, self.task.first_links, buffers, block.sizes)
        value = whole.work.value[whole.inner]
        needs_start = len(model.point.auxiliary) or not whole.is_linear  # now, or at the next point
        is_kept = model.static.small and needs_start and not self.shared.by_factor
        last = self.kept.get((block.number, "x")) if is_kept else None
        if last is not None:
            value[:] = last
        whole.solve(FINEST, has_start=last is not None)
        if is_kept and (block.number + 1) * value.size <= MOST_KEPT:
            self.kept[block.number, "x"] = value.copy()
        self.goal.weigh(block, whole)
        self.goal.use(block, whole)

    def _reuse(self, block: Block, bound: Bound) -> bool:
        if (corridor := self.kept.pop(block.number, None)) is None:
            return False
        solved, errors = self._try(block, corridor, bound, self.goal.limit)
        if not sum(errors) <= 1.0:
            return False
        if errors.leaked > TOO_WIDE:
            self.kept[block.number] = corridor
        self.goal.use(block, solved)
        return True

    def _widen(self, block: Block) -> None:
        wanted = limit = self.goal.limit
        while True:
            coarse, bound = self._coarse = self._coarse or self._solve_coarsely()
            corridor = self._trace(block, coarse, wanted)
            solved, errors = self._try(block, corridor, bound, wanted)
            if errors.fallen > 1 / 3 and self.margin < math.inf:
                self.margin = 2.0 * self.margin + 1.0 if self.margin < 1e6 else math.inf
                self._coarse, self._may_recall = None, False
            elif sum(errors) > 1.0 and wanted > NOTHING:
                wanted = max(wanted * min(0.1 / sum(errors), wanted / limit), NOTHING)
            else:  # also where it is the whole network, and only rounding is left
                break
        links = solved.region.link.copy()
        self.kept[block.number] = corridor._replace(links=links, pattern=solved.pattern)
        self.goal.use(block, solved)

    def _solve_coarsely(self) -> tuple[Equations, Bound]:
        model, task, buffers = self.model, self.task, self.coarse_buffers
        key = task.blocks[0].number, "coarse", self.shared.excess < math.inf
        inner, start = self.kept.pop(key, (None, None)) if self._may_recall else (None, None)
        if inner is None:
            margin, first_links = self.margin + 0.75 * self.shared.excess, task.first_links
            inner = model.nearest_links(task.cases, task.observed, margin, first_links, buffers)
        coarse = model.equations(inner, task.cases, buffers)
        region, value = coarse.region, coarse.work.value
        coarse.pattern = model.static.small and model.static.pattern_of(region)
        tolerance = COARSE_TOLERANCE * min(coarse.work.nest_scale.min(), 1.0)
        if start is not None:
            value[coarse.inner] = start
        coarse.solve(tolerance / self.shared.most_passes, has_start=start is not None)
        if not coarse.is_separable and (key[0] + 1) * value.size <= MOST_COARSE:
            self.kept[key] = inner, value[coarse.inner].astype(np.float32)
        if not value.max() < math.inf:
            raise InfeasibleError  # even the logarithms overflowed
        is_entrance = np.empty(len(inner), bool)
        regions.mark_entrances(model.adjacency, region, is_entrance)
        floor = value[np.flatnonzero(is_entrance)].max(axis=0, initial=-math.inf)
        floor[floor > -math.inf] += self.shared.excess
        return coarse, Bound(region, value, floor, in_logs=True)

    def _drag(self, block: Block) -> float:
        """About how far link size lowers x at the block's origins."""
        return min(-min(self.model.size_range[0], 0.0) * block.path_size, 20.0)

    def _trace(self, block: Block, coarse: Equations, wanted: float) -> Corridor:
        """A corridor whose error should be about `wanted`."""
        region, seeds = coarse.region, block.seeds
        if wanted <= NOTHING:
            links = region.link[coarse.inner].copy()
            return Corridor(links, np.full(len(links), FINEST), coarse.pattern)
        if self.model.size_range[1] > 0.0:  # the coarse solution does not know where size attracts
            link, lane, amount = block.sizes
            large = amount > 1e-6
            more = triplets(link[large], block.case_lane[lane[large]], amount[large])
            seeds = update.Triplets._make(map(np.concatenate, zip(seeds, more, strict=True)))
        # Where it repels, more leave the usual routes.
        wanted /= math.exp(min(self._drag(block), 4.5))
        flow, depth, is_due = *np.zeros((2, region.n_rows)), np.zeros(region.n_rows, bool)
        sweeps.trace(region, coarse.work, seeds, LEAST_FLOW * wanted, (flow, depth, is_due))
        rows = np.flatnonzero(flow)
        if coarse.pattern:  # then the corridor is factored too
            rows = rows[np.argsort(coarse.pattern.step_of.take(rows))]
        else:
            rows = rows[np.argsort(depth.take(rows))]
            # Runs of rows with equally many options spare the processor its mispredicted branches.
            n_options = np.minimum(region.start[1:].take(rows) - region.start.take(rows), 7)
            rows = rows[np.argsort((np.arange(len(rows)) // RUN * 8 + n_options).astype(np.int32))]
        tolerance = np.clip(LEAST_ERROR * wanted / flow.take(rows), FINEST, LOOSEST)
        return Corridor(region.link.take(rows), tolerance.astype(np.float32), None)

    def _try(
        self, block: Block, corridor: Corridor, bound: Bound, wanted: float
    ) -> tuple[Equations, Errors]:
        model, top_scale = self.model, self.model.top_scale
        inner = corridor.links[: len(corridor.tolerance)]
        solved = model.equations(inner, block.cases, self.corridor_buffers, block.sizes)
        region, solved.pattern = solved.region, corridor.pattern
        if not solved.pattern and self._coarse and self._coarse[0].pattern:  # sweeps crawled there
            solved.pattern = model.static.pattern_of(region)
        value, floor = solved.work.value[: len(region.link)], bound.floor[block.case_lane]
        is_start_used = model.size_range[1] > 0.0 or not solved.is_separable
        first = 0 if is_start_used else region.n_inner
        update.copy_values(
            bound.region, bound.value, block.case_lane, region.link[first:], value[first:]
        )
        if not bound.in_logs:
            np.log(value[first:], out=value[first:])
        if floor.max() > -math.inf:  # no less than σ̄·log(exp(x/σ̄) + exp(floor/σ̄)), but faster
            boundary = value[region.n_inner :]
            np.maximum(boundary, floor, out=boundary)
            boundary += top_scale * math.log(2.0) * (boundary < floor + 5.0 * top_scale)
        before = np.maximum(value, floor) if model.size_range[1] > 0.0 else None
        solved.solve(corridor.tolerance, has_start=True)

        # Where link size attracts, the boundary is worth more by as much as any inner link is.
        lift = 0.0 if before is None else np.fmax.reduce(value - before, axis=None, initial=0.0)
        magnified = top_scale * math.exp(min(lift / solved.work.nest_scale.min(), 200.0))
        solved.propagate(self.goal.weigh(block, solved), LEAST_PROPAGATED * wanted / magnified)
        unmade, leaked, fallen = sweeps.sum_errors(region, solved.work, floor + 2.0 * top_scale)
        errors = unmade, magnified * leaked, magnified * fallen
        return solved, Errors(*(error / self.goal.limit for error in errors))
