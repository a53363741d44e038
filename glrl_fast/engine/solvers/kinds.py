"""A few kinds of trip, whose global attributes differ: one shared factor for each kind."""

from functools import partial
from typing import Any

import numpy as np

from glrl_fast.engine.added import Added
from glrl_fast.engine.corridors.values import OwnValues
from glrl_fast.engine.loading.values import BlockValues, ValueSource
from glrl_fast.engine.problem import (
    TRIP_COLUMNS,
    Analytic,
    Evaluation,
    MoveAttribute,
    Point,
    Problem,
    Trips,
)
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.solver import Solver
from glrl_fast.engine.solvers.lu_links import FactoredValues, LinkLU
from glrl_fast.engine.solvers.lu_nodes import shared_factor
from glrl_fast.support.arrays import Flags, Floats, Ints, group_by, take_runs

FEW, MOST = 4, 64  # kinds that always have factors, and that never do
# A block of 16 corridors costs about as much as factoring this many turns…
CORRIDOR_TURNS = 400_000
CASES_PER_FACTOR = 4  # …and on a smaller network, this many corridors as much as its factor


def factors_cost_less(n_kinds: int, n_cases: int, n_turns: int) -> bool:
    """A case is a kind and a destination."""
    cases_per_factor = max(CASES_PER_FACTOR, 16 * n_turns / CORRIDOR_TURNS)
    return n_kinds <= FEW or n_kinds <= min(MOST, n_cases / cases_per_factor)


def _select(trips: Trips, paths: Ints) -> Trips:
    start, steps = take_runs(trips.start, np.arange(len(trips.link)), paths)
    used, destination = np.unique(trips.destination[paths], return_inverse=True)
    stop_start, stop_link = take_runs(trips.stop_start, trips.stop_link, used)
    return trips._replace(
        start=start,
        link=trips.link[steps],
        turn=trips.turn[steps],
        destination=destination,
        stop_start=stop_start,
        stop_link=stop_link,
        kind=trips.kind[paths],
        attributes=[partial(_among, attribute, paths) for attribute in trips.attributes],
    )


def _among(attribute: MoveAttribute, paths: Ints, link: Ints, turn: Ints, path: Ints) -> Floats:
    return attribute(link, turn, paths[path])


class Kinds(Solver):
    name = "kinds"
    handles = (TRIP_COLUMNS,)
    analytic_cost = LinkLU.analytic_cost

    def __init__(self, problem: Problem, trips: Trips, threads: int) -> None:
        super().__init__(problem, trips, threads)
        assert problem.travellers is not None
        start, paths = group_by(problem.travellers.kind, 0)
        self.members, self.solvers = np.split(paths, start[1:-1]), []
        for members in self.members:
            own = problem._replace(design=problem.travellers.design(members[0]), travellers=None)
            self.solvers.append(shared_factor(own, _select(trips, members), threads))

    @classmethod
    def obstacle(cls, problem: Problem, trips: Trips) -> str | None:
        assert problem.travellers is not None
        kind = problem.travellers.kind
        n_cases = len(np.unique(kind * len(trips.stop_start) + trips.destination))
        if factors_cost_less(int(kind.max()) + 1, n_cases, problem.topology.n_turns):
            return None
        return "would need a factor for each of too many kinds of trip."

    @classmethod
    def value_functions(cls, problem: Problem, point: Point, usable: Flags) -> ValueSource:
        assert problem.travellers is not None
        kind = problem.travellers.kind
        if factors_cost_less(int(kind.max()) + 1, len(kind), 0):
            return KindValues(problem, point, usable)
        return OwnValues(problem, point, usable)

    def weigh(self, path_weights: Floats) -> list[Any]:
        pairs = zip(self.solvers, self.members, strict=True)
        return [solver.weigh(path_weights[members]) for solver, members in pairs]

    def evaluate(
        self, point: Point, weights: list[Any], workspace: Workspace, gradient: bool, per_path: bool
    ) -> Evaluation:
        results = [
            solver.evaluate(point, own, workspace, gradient, per_path)
            for solver, own in zip(self.solvers, weights, strict=True)
        ]
        by_path = np.empty(len(self.trips.destination) * per_path)
        if per_path:
            by_path[np.concatenate(self.members)] = np.concatenate([r.per_path for r in results])
        return Evaluation(
            sum(result.value for result in results),
            np.sum([result.gradient for result in results], axis=0),
            by_path,
            tuple(dict.fromkeys(name for result in results for name in result.solvers)),
            Added.total(result.by_added for result in results),
        )

    def differentiate(
        self, point: Point, free: Ints, weights: list[Any], workspace: Workspace
    ) -> Analytic:
        parts = [
            solver.differentiate(point, free, own, workspace)
            for solver, own in zip(self.solvers, weights, strict=True)
        ]
        return Analytic.joined(parts, self.members)


class KindValues(ValueSource):
    def __init__(self, problem: Problem, point: Point, usable: Flags) -> None:
        assert problem.travellers is not None
        self.problem, self.travellers = problem, problem.travellers
        self.point, self.usable = point, usable
        self._latest: dict[int, FactoredValues] = {}  # blocks come kind by kind

    def cases(self, origins: Ints) -> tuple[Ints, Ints]:
        return self.travellers.kind, np.zeros_like(origins)

    def for_lanes(self, travellers: Ints, origins: Ints) -> BlockValues:
        kind = int(self.travellers.kind[travellers[0]])
        if (functions := self._latest.get(kind)) is None:
            utility = self.point.utility(self.travellers.design(travellers[0]), self.usable)
            functions = FactoredValues(self.problem.topology, utility, 1.0)
            self._latest = dict([*self._latest.items(), (kind, functions)][-FEW:])
        return functions
