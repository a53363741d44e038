"""Link size, nesting and global terms that differ by trip: each journey on a corridor of its own.

`engine/corridors/search.py` has the method, and the bound on its error.
"""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from glrl_fast.engine.added import AddedGradient
from glrl_fast.engine.assembly import LinkSystem, NodeSystem, utility_gradient
from glrl_fast.engine.corridors import curvature, journeys, link_size, scoring
from glrl_fast.engine.corridors.curvature import SecondSums, Tangents
from glrl_fast.engine.corridors.equations import Equations
from glrl_fast.engine.corridors.journeys import Block, Task
from glrl_fast.engine.corridors.model import ModelAtPoint, StaticData
from glrl_fast.engine.corridors.regions import STOP, RegionBuffers
from glrl_fast.engine.corridors.scoring import Logit, Scores, Sums
from glrl_fast.engine.corridors.search import Goal, Search, SearchContext
from glrl_fast.engine.corridors.sizing import Sizing
from glrl_fast.engine.corridors.values import OwnValues
from glrl_fast.engine.loading.values import ValueSource
from glrl_fast.engine.problem import TRIP_COLUMNS, Analytic, Evaluation, Point, Problem, Trips
from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.engine.solver import NotAnalytic, Solver
from glrl_fast.engine.solvers.lu_nodes import NodeLU
from glrl_fast.engine.topology import GAP
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Flags, Floats, Ints, expand

ERROR_LIMIT = 5e-9  # for a path; twice this allows for the coarse solution's error
TURNS_PER_COARSE = 100_000  # a shared factor of this many turns costs as much as a coarse solution
FEW_STEPS = 10_000
LEAST_ADJOINT = 1e-12  # for a traveller; less is not propagated


class Corridors(Solver):
    name = "corridors"
    handles = ("gamma", "nesting", "link_size", TRIP_COLUMNS)

    def __init__(self, problem: Problem, trips: Trips, threads: int) -> None:
        super().__init__(problem, trips, threads)
        assert problem.travellers is not None
        self.static = StaticData(problem.topology, self.usable, problem.travellers.parts)
        has_sizes, has_gaps = len(problem.size_reference) > 0, (trips.turn == GAP).any()
        self.telescopes = bool(
            has_sizes
            and problem.follows_global
            and not (has_gaps or len(problem.auxiliary_columns))
        )
        self.choices, self.tasks = journeys.arrange(
            problem.topology, trips, problem.travellers.kind, has_sizes, self.telescopes
        )
        self.may_factor = problem.topology.n_turns <= TURNS_PER_COARSE * len(self.tasks)
        self.most_options = int(np.diff(self.choices.move_start).max())
        if has_sizes:
            self._find_sizes(Workspace(threads))

    @classmethod
    def value_functions(cls, problem: Problem, point: Point, usable: Flags) -> ValueSource:
        return OwnValues(problem, point, usable)

    def _solve_all(
        self,
        model: ModelAtPoint,
        tasks: list[Task],
        goals: list[Goal],
        workspace: Workspace,
        kept: Any,
        done: Callable[[int], None] = lambda task: None,
    ) -> None:
        """There is a goal for each task."""
        buffers: dict[int, list[RegionBuffers]] = {}
        shared: list[SearchContext] = []

        def prepare(task: int, worker: int) -> None:
            with np.errstate(all="ignore"):
                shared.append(SearchContext(model, kept, workspace if self.may_factor else None))

        def solve(task: int, worker: int) -> None:
            if worker not in buffers:
                names = ("coarse", worker), ("corridor", worker)
                buffers[worker] = [RegionBuffers(len(self.usable), workspace, n) for n in names]
            with np.errstate(all="ignore"):  # overflow is found by its results
                Search(shared[0], tasks[task], goals[task], buffers[worker]).run()
                done(task)

        threads.run(prepare, 1, 1, long=True)
        threads.run(solve, len(tasks), workspace.threads, long=True)

    def _find_sizes(self, workspace: Workspace) -> None:
        problem, sizing = self.problem, Sizing(self.problem, self.static, self.choices, self.tasks)
        if problem.request in NodeLU.chosen_by and not NodeLU.obstacle(problem, self.trips):
            sizing.by_factor(NodeSystem, workspace.threads)
        if problem.topology.n_turns < TURNS_PER_COARSE * len(sizing.pending()):
            sizing.by_factor(LinkSystem, workspace.threads)
        try:
            if tasks := sizing.pending():
                goals = [sizing.on_corridors()] * len(tasks)
                self._solve_all(sizing.model, tasks, goals, workspace, kept=None)
        except InfeasibleError:
            raise link_size.no_reference(problem) from None

    def weigh(self, path_weights: Floats) -> Floats:
        return np.array(path_weights, float)

    def _at(
        self, point: Point, weights: Floats, workspace: Workspace
    ) -> tuple[ModelAtPoint, Logit]:
        beta, mu, mu_g, gamma, _, added = point
        assert not (added and added.has_local and self.problem.follows_global)
        parts, nesting = self.static.parts, self.problem.auxiliary_columns
        if workspace.warm_start is None:
            workspace.warm_start = {}
        model, on_moves = ModelAtPoint(self.static, nesting, point), np.empty(0)
        if added:
            turn = np.arange(len(self.choices.move_link))
            turn[self.problem.topology.n_turns :] = -1
            on_moves = mu * added.on_moves(self.choices.move_link, turn)
        return model, Logit(
            parts,
            mu * beta[parts.term],
            gamma * mu / mu_g,
            model.nest_scale,
            nesting,
            weights,
            self.problem.scales_vary,
            self.telescopes,
            on_moves,
        )

    def evaluate(
        self, point: Point, weights: Floats, workspace: Workspace, gradient: bool, per_path: bool
    ) -> Evaluation:
        beta, mu, mu_g, gamma, _, added = point
        with np.errstate(all="ignore"):
            model, logit = self._at(point, weights, workspace)
            parts, power = logit.parts, logit.power
            log_probability = np.empty(len(weights))
            tallies = [_TaskGradient(self, logit, log_probability, gradient) for _ in self.tasks]
            goals = [Goal(ERROR_LIMIT, tally.score, tally.add) for tally in tallies]
            by_move = _MoveGradient(tallies, len(logit.added))
            self._solve_all(model, self.tasks, goals, workspace, workspace.warm_start, by_move.take)

            direct = np.sum([tally.direct for tally in tallies], axis=0)
            through = np.sum([tally.through for tally in tallies], axis=0)
            n_parts, n_global = len(parts.term), parts.n_global
            by_direct = np.bincount(parts.term, direct[:n_parts], len(beta))
            by_values = np.bincount(parts.term[:n_global], through[:n_global], len(beta))
            slopes = np.concatenate([
                mu * by_direct + mu_g * by_values,
                direct[n_parts:-1] + through[n_global:-1],
                [(beta * by_values).sum() - direct[-1] * power / mu_g],
                [through[-1] + direct[-1] * power / gamma],
            ])  # fmt: skip
            value, by_added = float((weights * log_probability).sum()), None
            if added and gradient:
                sums = self._by_link_and_turn(AddedGradient(added), by_move)
                by_added = sums.result(mu, mu_g)
                slopes[-2] += sums.by_mu_g()
        if not (math.isfinite(value) and np.isfinite(slopes).all()):
            raise InfeasibleError
        return Evaluation(value, slopes, log_probability, (self.name,), by_added)

    @classmethod
    def analytic_cost(cls, problem: Problem, trips: Trips, n_free: int) -> float:
        """On very few trips, differences end long before its kernels could be compiled."""
        return 1.5 + n_free / 8 + FEW_STEPS / len(trips.link)

    def differentiate(
        self, point: Point, free: Ints, weights: Floats, workspace: Workspace
    ) -> Analytic:
        if free.max() >= len(self.typical_sizes):  # μG and γ have no formulas
            raise NotAnalytic
        sizes = self.typical_sizes[free]
        units = 1.0 / np.where(sizes > 0.0, sizes, 1.0)  # so that the tolerances of x suit them
        scores = np.zeros((len(weights), len(free)))
        with np.errstate(all="ignore"):
            model, logit = self._at(point, weights, workspace)
            tallies = [_TaskCurvature(self, logit, point, free, units, scores) for _ in self.tasks]
            goals = [Goal(ERROR_LIMIT, tally.score, tally.add) for tally in tallies]
            self._solve_all(model, self.tasks, goals, workspace, workspace.warm_start)
            hessian = np.sum([tally.hessian for tally in tallies], axis=0)
            return Analytic((hessian + hessian.T) / (2 * np.outer(units, units)), scores / units)

    def _by_link_and_turn(self, sums: AddedGradient, by_move: "_MoveGradient") -> AddedGradient:
        topology = self.problem.topology
        (direct, first), (through, _) = (np.split(row, [topology.n_turns]) for row in by_move.sums)
        in_choices = utility_gradient(topology, direct)
        in_choices.link[self.choices.move_link[topology.n_turns :]] += first
        sums.add(sums.in_choices, in_choices)
        sums.add(sums.in_values, utility_gradient(topology, through))
        return sums


class _MoveGradient:
    """By each move's utility: in the observed choices, and through V. Tasks are added in their own
    order, whichever ends first, and as early as that allows, since their parts are large.
    """

    def __init__(self, tallies: list["_TaskGradient"], n_moves: int) -> None:
        self.tallies, self.sums = tallies, np.zeros((2, n_moves))
        self._ended, self._next, self._lock = set[int](), 0, threading.Lock()

    def take(self, task: int) -> None:
        with self._lock:
            self._ended.add(task)
            while self._next in self._ended:
                parts = self.tallies[self._next].by_moves
                for side, moves, slopes in parts:
                    np.add.at(self.sums[side], moves, slopes)
                parts.clear()
                self._next += 1


class _TaskGradient:
    """One task's part of an evaluation."""

    def __init__(self, solver: Corridors, logit: Logit, per_path: Floats, gradient: bool) -> None:
        self.solver, self.logit = solver, logit
        self.per_path, self.wants_gradient = per_path, gradient
        parts, n_others = logit.parts, len(logit.nesting) + 1
        self.direct = np.zeros(len(parts.term) + n_others)  # as `Scores.gradient`
        self.through = np.zeros(parts.n_global + n_others)  # by global parts, nesting's, and γ
        self.by_moves: list[tuple[int, Ints, Floats]] = []  # (0 if direct, moves, the gradient)

    def score(self, block: Block, corridor: Equations) -> Floats:
        choices, logit, region = self.solver.choices, self.logit, corridor.region
        lengths = region.n_rows * (not logit.telescopes), region.n_rows
        adjoint, sensitivity = corridor.buffers.tables("adjoints", *lengths)
        adjoint[:], sensitivity[:] = 0.0, 0.0
        gradient, scratch = np.zeros_like(self.direct), np.empty(self.solver.most_options)
        self.moves = np.empty(0, np.int64)
        if len(logit.added) and self.wants_gradient:
            place = choices.place[choices.start[block.begin] : choices.start[block.end]]
            first = choices.move_start[place]
            self.moves = expand(first, choices.move_start[place + 1] - first)
        by_added = np.zeros(len(self.moves))
        self.scores = out = Scores(self.per_path, gradient, adjoint, sensitivity, scratch, by_added)
        scoring.score(choices, block.begin, block.end, logit, region, corridor.work, out)
        return sensitivity

    def _propagate(self, block: Block, corridor: Equations) -> Floats:
        """Leave the flows of the last scores' adjoints, and return the weight of each lane's."""
        logit, choices, paths = self.logit, self.solver.choices, slice(block.begin, block.end)
        weight = np.bincount(choices.lane[paths], logit.path_weights[choices.path[paths]], LANES)
        if logit.telescopes:  # the origins' flows, which have also measured the leak
            corridor.propagate(self.scores.sensitivity, LEAST_ADJOINT)
            weight = -weight
        else:
            per_traveller = self.scores.adjoint / np.where(weight > 0, weight, 1.0)
            corridor.propagate(per_traveller, LEAST_ADJOINT * logit.power)
        return weight.astype(float)

    def add(self, block: Block, corridor: Equations) -> None:
        """Take the last scores, and propagate their adjoints back to the parameters."""
        if not self.wants_gradient:
            return
        logit, weight = self.logit, self._propagate(block, corridor)
        assert corridor.propagated is not None
        parts, own = logit.parts, self.solver.static.own
        n_global, n_others = parts.n_global, len(logit.nesting) + 1
        by_shared = np.zeros(n_global)
        sums = Sums(
            weight,
            corridor.propagated,
            np.empty(len(corridor.region.turn)),
            by_shared,
            np.zeros((len(own), LANES)),
            np.zeros(n_others),
        )
        scoring.sum_derivatives(corridor.region, corridor.work, logit, sums)
        by_traveller = parts.by_traveller[block.cases.traveller, :n_global]
        by_shared *= by_traveller[0]
        by_shared[own] = (sums.by_own * by_traveller[:, own].T).sum(axis=1)
        self.through += np.append(by_shared, sums.by_others)
        self.direct += self.scores.gradient
        if len(logit.added):
            turn = corridor.region.turn
            self.by_moves.append((0, self.moves, self.scores.by_added))
            self.by_moves.append((1, turn[turn != STOP], sums.by_option[turn != STOP]))


class _TaskCurvature(_TaskGradient):
    """One task's part of the Hessian and the scores, in the parameters' `units`."""

    def __init__(
        self,
        solver: Corridors,
        logit: Logit,
        point: Point,
        free: Ints,
        units: Floats,
        scores: Floats,
    ) -> None:
        super().__init__(solver, logit, np.empty(len(scores)), gradient=False)
        place = np.full(len(solver.typical_sizes), -1)
        place[free] = np.arange(len(free))
        self.parameter = np.append(place[logit.parts.term], place[len(point.coefficients) :])
        self.point, self.unit, self.by_path = point, units[self.parameter], scores
        self.hessian = np.zeros((len(free), len(free)))

    def add(self, block: Block, corridor: Equations) -> None:
        corridor.spell_out()
        logit, region, work, n = self.logit, corridor.region, corridor.work, len(self.hessian)
        table, pushes, by_lane = corridor.buffers.tables("tangents", n * region.n_rows, n, n * n)
        by_lane[:] = 0.0
        by_traveller = logit.parts.by_traveller[block.cases.traveller, : logit.parts.n_global]
        in_values = self.point.mu_g * self.unit[: logit.parts.n_global] * by_traveller
        tangents = Tangents(
            table, self.parameter, self.unit, float(self.point.mu), in_values.T.copy(), pushes
        )
        curvature.mean_pushes(region, work, logit, tangents)
        for tangent in np.split(table, n):
            corridor.accumulate(tangent)
        out = SecondSums(self.by_path, self.hessian, by_lane, np.empty((4, n)))
        paths = self.solver.choices, block.begin, block.end
        curvature.in_choices(*paths, logit, region, work, tangents, self.scores.q, out)
        weight, least = self._propagate(block, corridor), LEAST_ADJOINT * logit.power
        curvature.through_values(region, work, logit, tangents, weight, least, out)
        lower = by_lane.sum(axis=1).reshape(n, n)
        self.hessian += lower + np.tril(lower, -1).T
