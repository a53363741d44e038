"""All that the search, inference and resampling know about what they maximise."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from glrl_fast.engine.added import Added
from glrl_fast.engine.problem import Analytic
from glrl_fast.engine.runtime.memory import TooLargeError, Workspace
from glrl_fast.engine.runtime.threads import ThreadCount
from glrl_fast.engine.solver import NotAnalytic, Solver
from glrl_fast.errors import ConvergenceError, InfeasibleError
from glrl_fast.specification.mixing import People, people_in
from glrl_fast.specification.model import Specification
from glrl_fast.support import arguments
from glrl_fast.support.arrays import Flags, Floats, Ints
from glrl_fast.trips.paths import Paths


class Rows(NamedTuple):
    """The independent observations: paths, or whatever holds several, such as people."""

    table: pd.DataFrame  # by the user's ids, with the columns that may name clusters
    weights: Floats
    n_steps: Ints  # the choices in each
    people: People | None = None  # if those are the rows

    @staticmethod
    def of(paths: Paths) -> "Rows":
        arguments.instance(paths, "paths", Paths, "See read_paths and Paths.from_sequences.")
        return Rows(paths.trips, paths.weights, np.diff(paths._start))

    def of_people(self, panel: str | None) -> "Rows":
        """These trips' makers, with the columns that stay the same for each."""
        if panel is None:
            return self
        people, table = people_in(self.table, panel), self.table
        remedy = "A person has one weight. Leave trips out with paths.select()."
        weights = people.own(self.weights, "The weight", remedy)
        kinds = table.astype(str).groupby(people.of_row).nunique().max()
        own = table.iloc[people.first_row, (kinds <= 1).to_numpy()].set_axis(people.ids)
        return Rows(own, weights, np.bincount(people.of_row, self.n_steps).astype(int), people)

    @property
    def of_trip(self) -> Ints:
        return self.people.of_row if self.people else np.arange(len(self.weights))


class Position(NamedTuple):
    """A criterion at one point."""

    theta: Floats
    value: float
    gradient: Floats  # by theta; meaningless unless it was asked for
    per_row: Floats  # each row's log-likelihood, not weighted; empty unless it was asked for
    solvers: tuple[str, ...]
    by_added: Added | None = None  # the gradient by added utilities, if there were any


class Criterion(ABC):
    """A weighted sum of the rows' log-likelihoods, perhaps less a penalty, prepared once.

    It pickles, and several threads may use it at once. A subclass replaces `parameters` and
    `rows` unless they are the model's own and the paths.
    """

    is_concave = False
    can_clean = True  # whether the user has paths, which `clean` can mend
    # That of `paths`, if they are the rows and the parameters are the model's own. With it, a fit
    # also looks for faults in the routes.
    solver: Solver | None = None

    def __init__(self, model: Specification, paths: Paths, threads: int | None) -> None:
        self.model, self.paths, self.threads = model, paths, ThreadCount(threads)
        self.parameters, self.rows = model.parameters, Rows.of(paths)
        self.notes: list[str] = []  # what a fit must tell its user
        self._idle: list[Workspace] = []

    @abstractmethod
    def evaluate(
        self,
        theta: Floats,
        weights: Any,
        workspace: Workspace,
        gradient: bool,
        per_row: bool,
        added: Added | None = None,
    ) -> Position:
        """`weights` is from `weigh`. Raises InfeasibleError where there is no value function."""

    @abstractmethod
    def variant(self, model: Specification, threads: int | None = None) -> "Criterion":
        """The same criterion, on the same rows, for another model."""

    @abstractmethod
    def null_log_likelihood(self) -> float:
        """If every option at every step were equally likely."""

    @property
    @abstractmethod
    def units(self) -> Floats:
        """For each parameter, a change that alters an observed step's utility by about one."""

    # What follows has defaults that are always right, if not always the fastest.

    def weigh(self, row_weights: Floats) -> Any:
        """The rows' weights in the form that `evaluate` takes."""
        return row_weights

    def differentiate(self, theta: Floats, weights: Any, workspace: Workspace) -> Analytic:
        """The Hessian and the rows' scores. Without formulas for them, differences serve."""
        raise NotAnalytic

    @property
    def analytic_cost(self) -> float:
        """That of `differentiate`, in evaluations."""
        return np.inf

    def costly_directions(self, is_free: Flags) -> Iterator[Floats]:
        """Ways, in `units`, that may lead from the neutral point to a feasible one."""
        yield -1.0 * (is_free & self.parameters.is_global)

    def rival_starts(self, anchor: Floats) -> Iterator[Floats]:
        """Points, like `anchor` but for a few parameters, near which other maxima may lie."""
        for j, parameter in enumerate(self.parameters):
            if parameter.scale:
                yield np.where(np.arange(len(anchor)) == j, parameter.scale.rival_start, anchor)

    def boundary(self, inside: Floats, outside: Floats) -> tuple[Floats, float] | None:
        """(normal, constant) such that μG·(normal·θ + constant) rises toward infeasibility."""
        return None

    def why_infeasible(self, theta: Floats) -> str:
        """A clause for a message."""
        return "circling is worth more than arriving"

    @property
    def innermost(self) -> "Criterion":
        """That of the paths or traces themselves, under any mixture or penalty."""
        return self

    def pilot(self) -> "Criterion | None":
        """A small part of the rows, always the same, if it pays to search that first."""
        return None

    def part(self, rows: Ints, threads: int) -> "Criterion":
        """Some rows, in rising order, to send to a worker. It need only weigh and evaluate."""
        raise NotImplementedError

    def prepare(self) -> None:
        """Do now what a part has left for its worker."""
        _ = self.own_weights

    def fitted(self, theta: Floats) -> Specification:
        """The model, with whatever is estimated besides the parameters."""
        return self.model

    def penalty(self, theta: Floats) -> float:
        """What the value has less than the rows' log-likelihood."""
        return 0.0

    def penalty_variance(self) -> Floats:
        """(K, K): what the penalty, as a prior, adds to the variance of the gradient."""
        return np.zeros((len(self.names), len(self.names)))

    def refine(self, theta: Floats) -> bool:
        """Make an approximate criterion accurate near `theta`. Returns whether that changed it."""
        return False

    def facts(self, theta: Floats) -> dict[str, str]:
        """For a summary, by label: what the estimates alone do not tell."""
        return {}

    def membership(self, theta: Floats) -> pd.DataFrame:
        """For a mixture, what each row's trips say of its type."""
        raise NotImplementedError

    # The rest is the same for all.

    def _part(self, rows: Ints, threads: int, **state: Any) -> Self:
        """With this state, and none that belongs to the other rows."""
        part, own = object.__new__(type(self)), self.rows
        part.model, part.parameters, part.threads = (
            self.model,
            self.parameters,
            ThreadCount(threads),
        )
        part.rows = Rows(own.table.iloc[rows, :0], own.weights[rows], own.n_steps[rows])
        vars(part).update(state, _idle=[])
        return part

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle": []}

    @property
    def names(self) -> list[str]:
        return self.parameters.names

    @cached_property
    def n_destinations(self) -> int:
        return len(self.paths._stop_sets()[1]) - 1

    @cached_property
    def own_weights(self) -> Any:
        return self.weigh(self.rows.weights)

    def units_at(self, theta: Floats) -> Floats:
        """`units`, but μG is its own: from 60 to 61 is a far smaller change than from 1 to 2."""
        return np.where(self.parameters.multiplies_global, np.abs(theta), self.units)

    @contextmanager
    def objective(
        self, weights: Floats | None = None, threads: int | None = None
    ) -> Iterator["Objective"]:
        """This criterion for one caller, with the rows' weights or with others."""
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = Workspace(self.threads)
        workspace.threads = threads or self.threads
        yield Objective(self, weights, workspace)
        self._idle.append(workspace)  # not after an interrupt, when a thread may still be using it

    def release_memory(self) -> None:
        self._idle.clear()


class Objective:
    """What the optimiser calls. It counts its evaluations."""

    def __init__(self, criterion: Criterion, weights: Floats | None, workspace: Workspace) -> None:
        self.criterion, self.workspace = criterion, workspace
        self.row_weights = criterion.rows.weights if weights is None else weights
        self.weights = criterion.own_weights if weights is None else criterion.weigh(weights)
        self.evaluations = 0

    @cached_property
    def mean_weight(self) -> float:
        return float(self.row_weights[self.row_weights > 0].mean())

    @cached_property
    def n_steps(self) -> float:
        """The weighted number of choices, to which rounding errors are proportional."""
        return float((self.row_weights * self.criterion.rows.n_steps).sum())

    def count(self, other: "Objective") -> None:
        """Add the evaluations that another objective made on this one's behalf."""
        self.evaluations += other.evaluations

    def __call__(
        self,
        theta: Floats,
        gradient: bool = True,
        per_row: bool = False,
        added: Added | None = None,
    ) -> Position | None:
        """None where there is no value function."""
        self.evaluations += 1
        if not self.criterion.parameters.are_valid(theta):
            return None
        wanted = (gradient, per_row, added) if added else (gradient, per_row)
        try:
            return self.criterion.evaluate(theta, self.weights, self.workspace, *wanted)
        except InfeasibleError:
            return None

    def analytic(self, theta: Floats, instead_of: float = np.inf) -> Analytic | None:
        """At a feasible point. None if there are no formulas, or if they cost more evaluations than
        the differences that they would replace.
        """
        if not (len(theta) and self.criterion.analytic_cost < instead_of):
            return None
        try:
            with np.errstate(all="ignore"):  # overflow is found by its results
                found = self.criterion.differentiate(theta, self.weights, self.workspace)
        except (NotAnalytic, InfeasibleError, ConvergenceError, TooLargeError):
            return None
        self.evaluations += 1
        return found if all(np.isfinite(part).all() for part in found) else None

    def attempt(self, theta: Floats) -> Position | None:
        """None also where the value function does not converge."""
        try:
            return self(theta)
        except ConvergenceError:
            return None
