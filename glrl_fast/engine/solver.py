"""What every solver answers for. The solvers are in `solvers/`, one to a file."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from glrl_fast.engine.loading.values import ValueSource
from glrl_fast.engine.problem import Analytic, Evaluation, Point, Problem, Trips
from glrl_fast.engine.reachability import Journeys
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.threads import run
from glrl_fast.engine.topology import GAP
from glrl_fast.support.arrays import Flags, Floats, Ints, owners, take_runs


class NotAnalytic(Exception):
    """The solver has no formulas for its second derivatives, or none at this point."""


class Solver(ABC):
    """A way of getting V. An instance is a likelihood, prepared for one set of trips.

    Preparing refuses a problem that would not fit in memory on `threads` threads.
    """

    name: ClassVar[str]
    handles: ClassVar[tuple[str, ...]] = ()  # of the keywords that need a solver of their own
    chosen_by: ClassVar[tuple[str, ...]] = ("auto", "lu", "lu-links")  # values of solver=

    def __init__(self, problem: Problem, trips: Trips, threads: int) -> None:
        self.problem, self.trips = problem, trips
        topology = problem.topology
        last_links = take_runs(trips.stop_start, trips.stop_link, trips.destination)
        self.usable = Journeys(topology, trips.first_links(topology), last_links).usable_links()
        self.path_attributes = np.empty((len(trips.attributes), len(trips.destination)))
        # (K + A,) of each attribute on the observed steps; 0 for a term that is zero on all of them
        auxiliary = [typical_size(row[trips.link]) or 1.0 for row in problem.auxiliary_columns]
        self.typical_sizes = np.append(np.empty(len(trips.attributes)), auxiliary)
        steps = trips.link, trips.turn, owners(trips.start)

        def add_up(j: int, _: int) -> None:  # few at a time, as there are many steps
            along = trips.tabulate(trips.attributes[j], *steps)
            self.path_attributes[j] = np.add.reduceat(along, trips.start[:-1])
            self.typical_sizes[j] = typical_size(along)

        run(add_up, len(trips.attributes), min(threads, 4) if len(trips.link) > 10**6 else 1)

    @classmethod
    def obstacle(cls, problem: Problem, trips: Trips) -> str | None:
        """Why it does not apply, although it handles the model's keywords."""
        return None

    @abstractmethod
    def weigh(self, path_weights: Floats) -> Any:
        """The paths' weights in the form that `evaluate` takes."""

    @abstractmethod
    def evaluate(
        self, point: Point, weights: Any, workspace: Workspace, gradient: bool, per_path: bool
    ) -> Evaluation:
        """Raises InfeasibleError where there is no value function."""

    def differentiate(
        self, point: Point, free: Ints, weights: Any, workspace: Workspace
    ) -> Analytic:
        """By the `free` parameters. A solver need not define it, since differences serve too."""
        raise NotAnalytic

    @classmethod
    def analytic_cost(cls, problem: Problem, trips: Trips, n_free: int) -> float:
        """About how many evaluations `differentiate` is worth, to weigh it against differences."""
        return np.inf

    def null_log_likelihoods(self) -> Floats:
        """For each path, with equal probability for every turn and for stopping where one may."""
        topology, trips = self.problem.topology, self.trips
        destination = np.repeat(trips.destination, np.diff(trips.start))
        options = np.diff(topology.turn_start)[trips.link]
        options += trips.may_stop(destination, trips.link, topology.n_links)
        options[np.flatnonzero(trips.turn == GAP) - 1] = 1  # that choice was not seen
        first_options = np.diff(trips.first_links(topology)[0])
        return -np.add.reduceat(np.log(options), trips.start[:-1]) - np.log(first_options)

    @classmethod
    @abstractmethod
    def value_functions(cls, problem: Problem, point: Point, usable: Flags) -> ValueSource:
        """V for prediction, on the `usable` links."""


class Deferred(Solver):
    """What all solvers know of the trips. The rest is prepared only if it is needed."""

    def __init__(self, kind: type[Solver], problem: Problem, trips: Trips, threads: int) -> None:
        super().__init__(problem, trips, threads)
        vars(self).update(name=kind.name, analytic_cost=kind.analytic_cost)
        self.kind, self.threads = kind, threads

    @cached_property
    def prepared(self) -> Solver:
        return self.kind(self.problem, self.trips, self.threads)

    def weigh(self, path_weights: Floats) -> Any:
        return self.prepared.weigh(path_weights)

    def evaluate(self, *arguments: Any) -> Evaluation:  # type: ignore[override]
        return self.prepared.evaluate(*arguments)

    def differentiate(self, *arguments: Any) -> Analytic:  # type: ignore[override]
        return self.prepared.differentiate(*arguments)

    def null_log_likelihoods(self) -> Floats:
        is_usual = self.kind.null_log_likelihoods is Solver.null_log_likelihoods
        return super().null_log_likelihoods() if is_usual else self.prepared.null_log_likelihoods()

    @classmethod
    def value_functions(cls, problem: Problem, point: Point, usable: Flags) -> ValueSource:
        raise NotImplementedError  # prediction asks the model's own solver


def typical_size(values: Floats) -> float:
    """Unmoved by rare huge values, and by any number of all but zero ones. 0 if all are zero."""
    sizes = np.abs(values)
    sizes = sizes[sizes > 1e-6 * sizes.max(initial=0.0)]
    return float(np.partition(sizes, rank := len(sizes) * 3 // 4)[rank]) if len(sizes) else 0.0
