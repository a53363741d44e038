"""Solving each block on a corridor that is wide enough, as checked at every evaluation.

A *bound* is x from above on every link, for a task's cases, without link size. A block's *corridor*
is where travellers go from its observed links. Its fringe keeps the bound, so its own x is an upper
bound too, whose error is at most σ̄ times the share of travellers who reach the fringe. Where that
*leak* is too large, the corridor is traced again, or more widely.

It is traced on a *survey*: a rough solution on a ball around the destinations. With
`bounds.excess` for what lies outside, a survey is also a bound.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from glrl_fast.engine.corridors import bounds, regions, sheets, sweeps
from glrl_fast.engine.corridors.bounds import Bound, SharedFactor
from glrl_fast.engine.corridors.equations import FINEST, Desk, Equations
from glrl_fast.engine.corridors.factor import Pattern, find_pattern
from glrl_fast.engine.corridors.journeys import Block, Task, cells
from glrl_fast.engine.corridors.setting import Setting
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Floats, Ints

SURVEY_SLACK = 0.3  # on x/σ, over all the times that a traveller may pass a link
MARGIN = 40.0  # of a first ball beyond the observed links, in units of σ̄
# As shares of the error that is allowed: the flow for which a link is in a first corridor, the
# flow × change that a link may leave unmade, and the flow that it may leave unpassed.
LEAST_FLOW, LEAST_ERROR, LEAST_CARRIED = 2e-4, 0.3, 1e-4
TOO_WIDE = 1e-6  # a corridor whose leak is below this share is not kept
WIDEST_SLACK = 1e-3
NOTHING = 1e-100  # an error for which a corridor is the whole ball
RUN = 128  # rows whose order hardly matters to a sweep
MOST_KEPT = 2**25  # floats, of the last solutions on a small network
MOST_SURVEYED = 2**27  # floats in single precision, of the last surveys


class Corridor(NamedTuple):
    links: Ints  # the inner ones; and once it has been solved, its fringe
    slack: Floats
    pattern: Pattern | None  # if it is to be factored


class Errors(NamedTuple):
    """In the worst lane, as shares of the limit."""

    unmade: float  # from the iterations
    leaked: float  # through the fringe…
    fallen: float  # …where only the bound's floor holds


class Goal(NamedTuple):
    """In each lane, the errors of x, weighted as `weigh` says, must add up to at most `limit`.

    `weigh` is called on each solved corridor, and `use` once one is good enough.
    """

    limit: float
    weigh: Callable[[Block, Equations], Floats]
    use: Callable[[Block, Equations], None]


class Shared:
    """What all the tasks of an evaluation share. Threads that race each find the same."""

    def __init__(
        self, setting: Setting, kept: dict[Any, Any] | None, workspace: Workspace | None
    ) -> None:
        """`kept` holds by block what the last evaluation found, or is None if there is no next.
        `workspace` is for the shared factor, if that is to be the bound.
        """
        self.setting, self.kept = setting, {} if kept is None else kept
        self.by_factor = workspace is not None and kept is not None and setting.is_plain
        self.factor = (
            SharedFactor(setting, workspace) if workspace and self.by_factor and kept else None
        )
        self._excess: float | None = None

    @property
    def excess(self) -> float:
        if self._excess is None:
            self._excess = bounds.excess(self.setting)
        return self._excess

    @property
    def is_bounded(self) -> bool:
        """Whether a survey can bound x. With discounting it covers the whole network."""
        return self.setting.point.gamma < 1.0 or self.excess < math.inf

    @property
    def most_passes(self) -> float:
        """About how often circling may make a traveller pass one place, and at least 10."""
        if (gamma := self.setting.point.gamma) < 1.0:
            return max(1.0 / (1.0 - gamma), 10.0)
        return max(math.exp(self.excess / self.setting.widest / 2), 10.0)


class Search:
    """For one task."""

    def __init__(self, shared: Shared, task: Task, goal: Goal, desks: list[Desk]) -> None:
        self.shared, self.task, self.goal = shared, task, goal
        self.setting, self.kept = shared.setting, shared.kept
        self.survey_desk, self.corridor_desk = desks
        self.margin = MARGIN * self.setting.widest + 2.0 * max(map(self._drag, task.blocks))
        self._may_recall = True  # the last evaluation's ball and values, until it proves too small
        self._survey: tuple[Equations, Bound] | None = None

    def run(self) -> None:
        shared, blocks = self.shared, self.task.blocks
        if self.setting.ground.small and not shared.by_factor:
            for block in blocks:
                self._solve_everywhere(block)
            return
        if known := [self.kept[each.number].links for each in blocks if each.number in self.kept]:
            stops, links = self.task.cases.stops, np.concatenate(known)
            bound = shared.factor and shared.factor.bound(stops, links, self.survey_desk)
            if bound or shared.is_bounded:
                bound = bound or self.survey()[1]
                blocks = [block for block in blocks if not self._reuse(block, bound)]
        for block in blocks:
            if shared.is_bounded:
                self._widen(block)
            else:  # only the whole network can tell whether V exists
                self._solve_everywhere(block)

    def _solve_everywhere(self, block: Block) -> None:
        setting, desk = self.setting, self.corridor_desk
        whole = setting.everywhere(block.lanes, self.task.first_links, desk, block.sizes)
        value = whole.sheet.value[whole.inner]
        is_kept = setting.ground.small and not (self.shared.by_factor or whole.is_linear)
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
            survey, bound = self.survey()
            corridor = self._trace(block, survey, wanted)
            solved, errors = self._try(block, corridor, bound, wanted)
            if errors.fallen > 1 / 3 and self.margin < math.inf:
                self.margin = 2.0 * self.margin + 1.0 if self.margin < 1e6 else math.inf
                self._survey, self._may_recall = None, False
            elif sum(errors) > 1.0 and wanted > NOTHING:
                wanted = max(wanted * min(0.1 / sum(errors), wanted / limit), NOTHING)
            else:  # also where it is the whole network, and only rounding is left
                break
        self.kept[block.number] = Corridor(
            solved.region.link.copy(), corridor.slack, solved.pattern
        )
        self.goal.use(block, solved)

    def survey(self) -> tuple[Equations, Bound]:
        if self._survey is None:
            setting, task, desk = self.setting, self.task, self.survey_desk
            key = task.blocks[0].number, "survey", self.shared.excess < math.inf
            inner, start = self.kept.pop(key, (None, None)) if self._may_recall else (None, None)
            if inner is None:
                margin = self.margin + 0.75 * self.shared.excess
                inner = setting.ball(task.cases, task.observed, margin, task.first_links, desk.room)
            survey = setting.equations(inner, task.cases, desk)
            region, value, is_entrance = (
                survey.region,
                survey.sheet.value,
                np.empty(len(inner), bool),
            )
            survey.pattern = setting.ground.small and find_pattern(region)
            slack = SURVEY_SLACK * min(survey.sheet.spread.min(), 1.0) / self.shared.most_passes
            if start is not None:
                value[survey.inner] = start
            survey.solve(slack, has_start=start is not None)
            if not survey.is_separable and (key[0] + 1) * value.size <= MOST_SURVEYED:
                self.kept[key] = inner, value[survey.inner].astype(np.float32)
            if not value.max() < math.inf:
                raise InfeasibleError  # even the logarithms overflowed
            regions.mark_entrances(setting.streets, region, is_entrance)
            floor = value[np.flatnonzero(is_entrance)].max(axis=0, initial=-math.inf)
            floor[floor > -math.inf] += self.shared.excess
            self._survey = survey, Bound(region, value, floor, in_logs=True)
        return self._survey

    def _drag(self, block: Block) -> float:
        """About how far link size lowers x at the block's origins."""
        return min(-min(self.setting.size_range[0], 0.0) * block.path_size, 20.0)

    def _trace(self, block: Block, survey: Equations, wanted: float) -> Corridor:
        """A corridor whose error should be about `wanted`."""
        ball, seeds, found = survey.region, block.seeds, sweeps.Trace.blank(survey.region)
        if wanted <= NOTHING:
            return Corridor(
                ball.link[survey.inner].copy(), np.full(ball.n_inner, FINEST), survey.pattern
            )
        if self.setting.size_range[1] > 0.0:  # the survey does not know where size attracts
            link, lane, amount = block.sizes
            large = amount > 1e-6
            more = cells(link[large], block.case_lane[lane[large]], amount[large])
            seeds = sheets.Cells._make(map(np.concatenate, zip(seeds, more, strict=True)))
        # Where it repels, more leave the usual routes.
        wanted /= math.exp(min(self._drag(block), 4.5))
        sweeps.trace(ball, survey.sheet, seeds, LEAST_FLOW * wanted, found)
        rows = np.flatnonzero(found.flow)
        rows = rows[np.argsort(found.depth.take(rows))]
        # Runs of rows with equally many options spare the processor its mispredicted branches.
        n_options = np.minimum(ball.start[1:].take(rows) - ball.start.take(rows), 7)
        rows = rows[np.argsort((np.arange(len(rows)) // RUN * 8 + n_options).astype(np.int32))]
        slack = np.clip(LEAST_ERROR * wanted / found.flow.take(rows), FINEST, WIDEST_SLACK)
        return Corridor(ball.link.take(rows), slack.astype(np.float32), None)

    def _try(
        self, block: Block, corridor: Corridor, bound: Bound, wanted: float
    ) -> tuple[Equations, Errors]:
        setting, widest = self.setting, self.setting.widest
        solved = setting.equations(
            corridor.links[: len(corridor.slack)], block.lanes, self.corridor_desk, block.sizes
        )
        region, solved.pattern = solved.region, corridor.pattern
        if not solved.pattern and self._survey and self._survey[0].pattern:  # sweeps crawled there
            solved.pattern = find_pattern(region)
        value, floor = solved.sheet.value[: len(region.link)], bound.floor[block.case_lane]
        is_start_used = setting.size_range[1] > 0.0 or not solved.is_separable
        first = 0 if is_start_used else region.n_inner
        sheets.copy_values(
            bound.region, bound.value, block.case_lane, region.link[first:], value[first:]
        )
        if not bound.in_logs:
            np.log(value[first:], out=value[first:])
        if floor.max() > -math.inf:  # no less than σ̄·log(exp(x/σ̄) + exp(floor/σ̄)), but faster
            fringe = value[region.n_inner :]
            np.maximum(fringe, floor, out=fringe)
            fringe += widest * math.log(2.0) * (fringe < floor + 5.0 * widest)
        before = np.maximum(value, floor) if setting.size_range[1] > 0.0 else None
        solved.solve(corridor.slack, has_start=True)

        # Where link size attracts, the fringe is worth more by as much as any inner link is.
        lift = 0.0 if before is None else np.fmax.reduce(value - before, axis=None, initial=0.0)
        magnified = widest * math.exp(min(lift / solved.sheet.spread.min(), 200.0))
        solved.carry(self.goal.weigh(block, solved), LEAST_CARRIED * wanted / magnified)
        unmade, leaked, fallen = sweeps.sum_errors(region, solved.sheet, floor + 2.0 * widest)
        errors = unmade, magnified * leaked, magnified * fallen
        return solved, Errors(*(error / self.goal.limit for error in errors))
