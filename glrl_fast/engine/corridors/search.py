"""Finding a corridor for each block that is wide enough, anew at every evaluation.

A *survey* solves a task's cases roughly, without link size, on a ball around their destinations.
With `Setting.excess` that bounds x from above on every link. A block's *corridor* is where the
survey's travellers go from its observed links. Its fringe keeps the survey's bound, so its own x is
an upper bound too, whose error is at most σ̄ times the share of travellers who reach the fringe.
Where that *leak* is too large, the corridor or the ball is widened.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.corridors import regions, sheets, sweeps
from glrl_fast.engine.corridors.equations import FINEST, Desk, Equations
from glrl_fast.engine.corridors.journeys import Block, Task, cells
from glrl_fast.engine.corridors.regions import Room
from glrl_fast.engine.corridors.setting import Setting
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Floats

SURVEY_SLACK = 0.03  # on x/σ, for each link that travellers may be expected to pass
RUN = 128  # rows whose order hardly matters to a sweep
MARGIN = 40.0  # of a first ball beyond the observed links, in units of σ̄
# As shares of the error that is allowed: the flow for which a link is in a first corridor, the
# flow × change that a link may leave unmade, and the flow that it may leave unpassed.
LEAST_FLOW, LEAST_ERROR, LEAST_CARRIED = 5e-4, 0.05, 2e-4
WIDEST_SLACK = 1e-3
NOTHING = 1e-100  # an error for which a corridor is the whole ball


# For a solved corridor, how much the error in each x (rows, LANES) counts.
Weigh = Callable[[Block, Equations], Floats]


class Survey(NamedTuple):
    equations: Equations
    floor: Floats  # (LANES,) the most that the rest of the network is worth


class Searcher:
    """One thread's memory for the search."""

    def __init__(self, n_links: int, workspace: Workspace, worker: int) -> None:
        self.warm_start = (
            workspace.warm_start
        )  # (blocks, inner, LANES) x on a small network, or NaN
        self.survey_desk, self.corridor_desk = (
            Desk(Room.of(n_links), workspace, (name, worker)) for name in ("survey", "corridor")
        )

    def solve(
        self,
        setting: Setting,
        task: Task,
        limit: float,
        weigh: Weigh,
        use: Callable[[Block, Equations], None],
    ) -> None:
        """Call `weigh` and then `use` on each block's solved corridor.

        In each lane, the weighted errors of x add up to no more than `limit`.
        """
        if setting.ground.small or (setting.excess == math.inf and setting.point.gamma == 1.0):
            for block in task.blocks:  # without a bound, only the whole network can tell V
                whole = setting.everywhere(
                    block.lanes, task.first_links, self.corridor_desk, block.sizes
                )
                self._solve_whole(whole, block)
                weigh(block, whole)
                use(block, whole)
            return

        margin = MARGIN * setting.widest + 0.75 * setting.excess
        margin += 2.0 * max(_drag(setting, block) for block in task.blocks)
        survey = self._survey(setting, task, margin)
        for block in task.blocks:
            wanted = limit
            while True:
                corridor, lift = self._corridor(setting, survey, block, wanted)
                corridor.carry(weigh(block, corridor), LEAST_CARRIED * wanted / lift)
                floor = survey.floor[block.case_lane] + 2.0 * setting.widest
                unmade, leaked, fallen = sweeps.sum_errors(corridor.region, corridor.sheet, floor)
                leaked, fallen = (setting.widest * lift * flow for flow in (leaked, fallen))
                if not unmade + leaked + fallen > limit:
                    break
                if fallen > limit / 3:
                    margin = 2.0 * margin + 1.0 if margin < 1e6 else math.inf
                    survey = self._survey(setting, task, margin)
                elif wanted > NOTHING:
                    wanted *= min(0.1 * limit / (unmade + leaked), wanted / limit)
                    wanted = max(wanted, NOTHING)
                else:  # it is the whole ball, and only rounding is left
                    break
            use(block, corridor)

    def _solve_whole(self, whole: Equations, block: Block) -> None:
        value = whole.sheet.value[whole.inner]
        last = None if whole.is_linear or self.warm_start is None else self.warm_start[block.number]
        has_start = last is not None and not np.isnan(last[0, 0])
        if last is not None:
            value[:] = last
        whole.solve(FINEST, has_start)
        if last is not None:
            last[:] = value

    def _survey(self, setting: Setting, task: Task, margin: float) -> Survey:
        room = self.survey_desk.room
        inner = setting.ball(task.cases, task.observed, margin, task.first_links, room)
        equations = setting.equations(inner, task.cases, self.survey_desk)
        sheet, is_entrance = equations.sheet, np.empty(len(inner), bool)
        equations.solve(SURVEY_SLACK * min(sheet.spread.min(), 1.0) / setting.most_steps, False)
        if not sheet.value.max() < math.inf:
            raise InfeasibleError  # even the logarithms overflowed
        regions.mark_entrances(setting.streets, equations.region, is_entrance)
        floor = sheet.value[np.flatnonzero(is_entrance)].max(axis=0, initial=-math.inf)
        floor[floor > -math.inf] += setting.excess
        return Survey(equations, floor)

    def _corridor(
        self, setting: Setting, survey: Survey, block: Block, wanted: float
    ) -> tuple[Equations, float]:
        """Solved to about the error `wanted`; and how far link size may magnify its leak."""
        ball, surveyed = survey.equations.region, survey.equations.sheet
        seeds, found = block.seeds, sweeps.Trace.blank(ball)
        if setting.size_range[1] > 0.0:  # the survey does not know where size attracts
            link, lane, amount = block.sizes
            large = amount > 1e-6
            more = cells(link[large], block.case_lane[lane[large]], amount[large])
            seeds = sheets.Cells._make(map(np.concatenate, zip(seeds, more, strict=True)))
        # Link size pushes travellers off the survey's routes.
        wanted /= math.exp(_drag(setting, block))
        sweeps.trace(ball, surveyed, seeds, LEAST_FLOW * wanted, found)
        rows = np.flatnonzero(found.flow)
        rows = rows[np.argsort(found.depth.take(rows))]
        # Runs of rows with equally many options spare the processor its mispredicted branches.
        n_options = np.minimum(ball.start[1:].take(rows) - ball.start.take(rows), 7)
        rows = rows[np.argsort((np.arange(len(rows)) // RUN * 8 + n_options).astype(np.int32))]
        slack = np.clip(LEAST_ERROR * wanted / found.flow.take(rows), FINEST, WIDEST_SLACK)
        if wanted <= NOTHING:
            rows, slack = np.arange(ball.n_inner), np.full(ball.n_inner, FINEST)

        equations = setting.equations(
            ball.link.take(rows), block.lanes, self.corridor_desk, block.sizes
        )
        equations.pattern = survey.equations.pattern and setting.ground.analyse(equations.region)
        value, sheet, widest = (
            equations.sheet.value[: len(equations.region.link)],
            equations.sheet,
            setting.widest,
        )
        sheets.copy_values(ball, surveyed.value, block.case_lane, equations.region, value)
        floor, fringe = survey.floor[block.case_lane], value[len(rows) :]
        if floor.max() > -math.inf:  # no less than σ̄·log(exp(x/σ̄) + exp(floor/σ̄)), but faster
            np.maximum(fringe, floor, out=fringe)
            fringe += widest * math.log(2.0) * (fringe < floor + 5.0 * widest)
        bound = np.maximum(value, floor) if setting.size_range[1] > 0.0 else None
        equations.solve(slack, has_start=True)
        lift = 0.0 if bound is None else np.fmax.reduce(value - bound, axis=None, initial=0.0)
        return equations, math.exp(min(lift / sheet.spread.min(), 200.0))


def _drag(setting: Setting, block: Block) -> float:
    """About how far link size lowers x at the block's origins."""
    return min(-min(setting.size_range[0], 0.0) * block.path_size, 20.0)
