"""Analytic scores and Hessians where destinations share a factor; see `sparse/tangents`."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.design import Utility
from glrl_fast.engine.likelihood.blocks import Scorer
from glrl_fast.engine.likelihood.choices import Tally
from glrl_fast.engine.likelihood.curvature import Given, PathSteps, Room, differentiate_group
from glrl_fast.engine.likelihood.direct import LONG_WORK, DirectScorer, Job
from glrl_fast.engine.likelihood.observations import Observations
from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.memory import Workspace, require_memory
from glrl_fast.engine.runtime.simd import HALF, LANES
from glrl_fast.engine.solver import NotAnalytic
from glrl_fast.engine.sparse.factorization import Team
from glrl_fast.engine.sparse.tangents import (
    Tangents,
    TangentStacks,
    factor_tangents,
    half_through_factor,
)
from glrl_fast.support.arrays import Floats, group_by, starts_of


class Directions(NamedTuple):
    """How the scorers' inputs change along each of n directions."""

    utilities: list[Utility]
    of_slots: Callable[[slice], Floats]  # (n, slots) of μ·(vG + vL)
    power: Floats  # (n,) of r


def _in_lanes(by_direction: Floats, width: int) -> Floats:
    """(n, …) as (…, width)."""
    table = np.zeros((*by_direction.shape[1:], width))
    table[..., : len(by_direction)] = np.moveaxis(by_direction, 0, -1)
    return table


class SecondOrder:
    """Stands in for a chain of scorers during one evaluation, and adds up the derivatives of the
    states' terms. It takes the utilities to be linear in the directions.
    """

    def __init__(self, observations: Observations, directions: Directions) -> None:
        self.directions, self.n = directions, len(directions.power)
        self.width = -(-self.n // HALF) * HALF
        start, state = observations.step_start, observations.state_of_step
        block = observations.states.block_start.searchsorted(state[start[:-1]], "right") - 1
        self.steps = PathSteps(*group_by(block, observations.n_blocks), start, state)
        self.half = np.zeros((self.n, self.n))
        self.padded_scores = np.zeros((len(block), self.width))
        self.by_utilities: list[Utility] = []  # what the scorers returned

    def chain(self, scorers: Sequence[DirectScorer]) -> list[Scorer]:
        return [_TangentScorer(scorer, self) for scorer in scorers]

    @property
    def hessian(self) -> Floats:
        return self.half + self.half.T

    @property
    def scores(self) -> Floats:
        """(paths, n)"""
        return self.padded_scores[:, : self.n]


class _TangentScorer:
    """It takes a `DirectScorer` through its stages, and follows each with that of the tangents."""

    def __init__(self, scorer: DirectScorer, sums: SecondOrder) -> None:
        self.name, self.scorer, self.sums = scorer.name, scorer, sums
        self.memory = Workspace(1)  # the tangents are large, so they are not kept

    def score(
        self, utility: Utility, gamma: float, tally: Tally, workspace: Workspace
    ) -> Utility | None:
        scorer, sums, n_pending = self.scorer, self.sums, np.count_nonzero(tally.pending)
        if scorer.in_logs:
            raise NotAnalytic
        if (job := scorer.job(utility, tally, workspace)) is None:
            return None
        self.scratch = scorer.scratch(job, workspace)
        self.is_long = scorer.layout.work * sums.width > LONG_WORK
        scorer.run(_only(job, [], reverses=False), self.scratch)
        if not job.factor.exists:
            return None
        job, rooms = self._keeping_fronts(job._replace(is_factored=True)), self._rooms(job)
        system = scorer.system.tangents(utility, sums.directions.utilities, workspace)
        given = Given(
            self._factor(job, _in_lanes(system.entries, sums.width)),
            _in_lanes(system.readout, sums.width),
            np.empty((0, 0)),
            _in_lanes(sums.directions.power, sums.width),
        )
        by_entry = np.zeros(len(job.assembly.values))
        for plan in scorer.layout.plans:
            sums.half += self._round(job._replace(plan=plan), given, rooms)[: sums.n, : sums.n]
            by_entry += scorer.by_entry(job)
        if np.count_nonzero(tally.pending) == n_pending:
            return None
        by_readout = scorer.by_readout(job, workspace)
        by_utility = scorer.system.gradient(utility, by_entry, by_readout, workspace)
        sums.half += system.half(by_entry, by_readout, by_utility)
        sums.by_utilities.append(by_utility._replace(link=by_utility.link.copy()))
        return by_utility

    def _buffer(self, name: Hashable, n_tangents: int) -> Floats:
        return self.memory.buffer(name, n_tangents * self.sums.width)

    def _keeping_fronts(self, job: Job) -> Job:
        """With room for every front, so that the reversal leaves ∂LL/∂N on all of them."""
        start = starts_of(job.tree.fronts.size.prod(axis=1))
        tree = job.tree._replace(fronts=job.tree.fronts._replace(work_start=start[:-1]))
        shared = job.shared._replace(work=self.memory.buffer("every front", start[-1]))
        return job._replace(tree=tree, shared=shared)

    def _rooms(self, job: Job) -> list[Room]:
        layout, widest = self.scorer.layout, self.scorer.observations.widest_block
        lengths = [layout.itinerary.lengths[name] for name in "xyt"]
        lengths += [layout.most_cells, widest, widest + 1]
        shared = len(job.factor.data) + len(job.shared.work) + 6 * len(job.assembly.values)
        n_floats = (shared + sum(lengths) * len(self.scratch)) * self.sums.width
        require_memory(n_floats, "The tangents", "Differences need less.")
        rooms = []
        for worker in range(len(self.scratch)):
            *stacks, by_entry, by_state = (
                self._buffer((part, worker), length) for part, length in enumerate(lengths)
            )
            rooms.append(Room(TangentStacks._make(stacks), by_entry, by_state))
        return rooms

    def _factor(self, job: Job, entries: Floats) -> Tangents:
        structure, queue = self.scorer.system.structure, np.zeros(2, np.int64)
        data = self._buffer("factor", structure.factor_length)
        counting = np.arange(max(self.sums.n, LANES * len(structure.panels.counting)), dtype="i4")
        tangents = Tangents(self.sums.n, self.sums.width, data, counting)
        work = self._buffer("fronts", structure.work_length)

        def join(worker: int) -> None:
            team = Team(queue, threads.abandon_flag(), work, work[:0])
            factor_tangents(structure.tree, job.factor.data, entries, team, tangents)

        threads.together(join, len(self.scratch), self.is_long)
        return tangents

    def _round(self, job: Job, given: Given, rooms: list[Room]) -> Floats:
        """Its part of the half. Each task has its own, so that the threads change no sum."""
        groups, n_tasks, sums = job.plan.groups.tolist(), len(job.factor.health), self.sums
        halves = np.zeros((len(groups) + n_tasks, sums.width, sums.width))

        def sweep(task: int, worker: int) -> None:
            group, scratch = groups[task], self.scratch[worker]
            self.scorer.run(_only(job, [group], reverses=False), [scratch])
            slots = sums.directions.of_slots(slice(*job.states.slot_start[group : group + 2]))
            own = given._replace(slots=_in_lanes(slots, sums.width))
            out = halves[task], sums.padded_scores
            room, abandon = (scratch, rooms[worker]), threads.abandon_flag()
            differentiate_group(job, group, own, sums.steps, room, out, abandon)

        def bend(task: int, worker: int) -> None:
            panel = self._buffer(("panel", worker), LANES * len(job.tree.panels.counting))
            half_through_factor(
                job.tree, task, job.shared.work, given.tangents, panel, halves[~task]
            )

        threads.run(sweep, len(groups), len(rooms), self.is_long)
        self.scorer.run(_only(job, [], reverses=True), self.scratch)
        threads.run(bend, n_tasks, len(rooms), self.is_long)
        return halves.sum(axis=0)


def _only(job: Job, groups: list[int], reverses: bool) -> Job:
    plan = job.plan._replace(groups=np.array(groups, np.int64))
    return job._replace(plan=plan, reverses=reverses)
