"""Another criterion, whose rows are shared out among the workers of an executor.

Rows are independent, so any criterion without a penalty is the sum of its parts. Each worker
prepares and keeps one part. Then only θ goes out, and only a value and a gradient come back.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any
from weakref import WeakSet

import numpy as np

from glrl_fast.engine.added import Added
from glrl_fast.engine.assembly import NodeSystem, order_destinations
from glrl_fast.engine.problem import Analytic
from glrl_fast.engine.runtime import threads as engine_threads
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.engine.solver import NotAnalytic
from glrl_fast.engine.solvers import deferred
from glrl_fast.errors import ConvergenceError, InfeasibleError, InputError, unwarned
from glrl_fast.estimation import executors
from glrl_fast.estimation.criteria.criterion import Criterion, Position
from glrl_fast.specification.model import Specification
from glrl_fast.support.arrays import Floats, Ints

Prepare = Callable[[Specification], Criterion]
# Of several, the first counts.
FAILURES = InputError, InfeasibleError, ConvergenceError, NotAnalytic


class Workers:
    """The user's executor=, which may be None, and the criteria that use it."""

    def __init__(self, executor: Any = None) -> None:
        if executor is not None:
            executors.check(executor)
        self.executor, self.users = executor, WeakSet[Distributed]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, ()

    def share(self, criterion: Criterion) -> Criterion:
        return criterion if self.executor is None else Distributed(criterion, self)

    def sharing(self, prepare: Prepare) -> Prepare:
        """`prepare`, with the dear part of it left to the workers."""

        def prepare_there(model: Specification) -> Criterion:
            with deferred():
                return self.share(prepare(model))

        return prepare if self.executor is None else prepare_there

    @contextmanager
    def for_now(self) -> Iterator["Workers"]:
        """A fit outlives its cluster, so afterwards its criteria work in this process."""
        try:
            yield self
        finally:
            self.executor = None
            for criterion in list(self.users):
                criterion._dealt = None


class _Weights:
    def __init__(self, whole: Criterion, by_row: Floats) -> None:
        self.whole, self.by_row = whole, by_row

    @cached_property
    def for_whole(self) -> Any:
        return self.whole.weigh(self.by_row)


class Distributed(Criterion):
    """Whatever this class does not define is that of `whole`."""

    def __init__(self, whole: Criterion, workers: Workers) -> None:
        vars(self).update(whole=whole, workers=workers, _idle=[])
        self._dealt: tuple[list[Ints], executors.Kept] | None = engine_threads.aside(self._deal)
        workers.users.add(self)

    def __getattribute__(self, name: str) -> Any:
        state = object.__getattribute__(self, "__dict__")
        is_own = name in state or name in vars(Distributed) or name in ("objective", "own_weights")
        if is_own or name.startswith("__"):
            return object.__getattribute__(self, name)
        return getattr(state["whole"], name)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_dealt": None}

    def weigh(self, row_weights: Floats) -> _Weights:
        return _Weights(self.whole, row_weights)

    def evaluate(
        self,
        theta: Floats,
        weights: _Weights,
        workspace: Workspace,
        gradient: bool,
        per_row: bool,
        added: Added | None = None,
    ) -> Position:
        wanted = gradient, per_row, added
        if self._dealt is None:
            return self.whole.evaluate(theta, weights.for_whole, workspace, *wanted)
        shares, parts = self._on_shares(_evaluate, theta, weights, *wanted)
        by_row = np.empty(len(weights.by_row) * per_row)
        if per_row:
            by_row[np.concatenate(shares)] = np.concatenate([part.per_row for part in parts])
        return Position(
            theta,
            sum(part.value for part in parts),
            np.sum([part.gradient for part in parts], axis=0),
            by_row,
            tuple(dict.fromkeys(name for part in parts for name in part.solvers)),
            Added.total(part.by_added for part in parts),
        )

    def differentiate(self, theta: Floats, weights: _Weights, workspace: Workspace) -> Analytic:
        if self._dealt is None:
            return self.whole.differentiate(theta, weights.for_whole, workspace)
        shares, parts = self._on_shares(_differentiate, theta, weights)
        return Analytic.joined(parts, shares)

    def _on_shares(
        self, work: Callable[..., Any], theta: Floats, weights: _Weights, *wanted: Any
    ) -> tuple[list[Ints], list[Any]]:
        """(each worker's rows, its result)."""
        assert self._dealt
        (shares, kept), are_own = self._dealt, weights.by_row is self.rows.weights
        tasks = [(theta, None if are_own else weights.by_row[rows], *wanted) for rows in shares]
        return shares, engine_threads.aside(lambda: _on_all(kept, work, tasks))

    def _deal(self) -> tuple[list[Ints], executors.Kept]:
        executor, most = self.workers.executor, self.threads.requested
        threads = [min(each, most or each) for each in executors.worker_threads(executor)]
        shares = share_out(self.whole, threads)
        kept = executors.Kept(executor, list(map(self.whole.part, shares, threads)))
        _on_all(kept, _prepare, [()] * len(shares))
        return shares, kept

    def variant(self, model: Specification, threads: int | None = None) -> Criterion:
        return self.workers.sharing(lambda other: self.whole.variant(other, threads))(model)

    def refine(self, theta: Floats) -> bool:
        if (has_changed := self.whole.refine(theta)) and self._dealt:
            self._dealt = engine_threads.aside(self._deal)
        return has_changed

    def pilot(self) -> Criterion | None:
        with deferred():
            return (pilot := self.whole.pilot()) and self.workers.share(pilot)

    def null_log_likelihood(self) -> float:
        return self.whole.null_log_likelihood()

    @property
    def units(self) -> Floats:
        return self.whole.units

    def release_memory(self) -> None:
        self._idle.clear()
        self.whole.release_memory()


def share_out(criterion: Criterion, strengths: list[int]) -> list[Ints]:
    """Rows for the first few workers, or for all, in proportion to their strengths.

    Neighbouring destinations are solved together, so they stay together. Some districts cost more
    than others, so the blocks are dealt out like cards, the largest first. A person goes by the
    destination of their first trip.
    """
    destination, *stops = criterion.paths._stop_sets()
    nodes = criterion.model.network._topology.derived(NodeSystem)
    first_trip = np.unique(criterion.rows.of_trip, return_index=True)[1]
    rank = np.argsort(order_destinations(nodes, *stops))[destination[first_trip]]
    rank = np.unique(rank, return_inverse=True)[1]
    block = rank // np.clip((rank.max() + 1) // len(strengths), 1, LANES)
    costs = np.bincount(block, criterion.rows.n_steps)
    loads, worker_of = np.zeros(len(strengths)), np.empty(len(costs), np.int64)
    for each in np.argsort(-costs, kind="stable"):
        worker_of[each] = np.argmin(loads)
        loads[worker_of[each]] += (costs[each] + costs.mean()) / strengths[worker_of[each]]
    return [np.flatnonzero(worker_of[block] == worker) for worker in np.flatnonzero(loads)]


def _on_all(kept: executors.Kept, work: Callable[..., Any], tasks: Sequence[Any]) -> list[Any]:
    results = kept.map(partial(_attempt, work), tasks)
    for failure in (each for kind in FAILURES for each in results if isinstance(each, kind)):
        raise failure
    return results


def _attempt(work: Callable[..., Any], part: Criterion, task: tuple[Any, ...]) -> Any:
    """On a worker. A search expects failures, which an executor would log if they were raised."""
    try:
        with unwarned():  # `whole` has given the warnings
            return work(part, *task)
    except FAILURES as failure:
        return failure


def _prepare(part: Criterion) -> bool:
    part.prepare()
    return True


def _evaluate(
    part: Criterion,
    theta: Floats,
    weights: Floats | None,
    gradient: bool,
    per_row: bool,
    added: Any,
) -> Position | Exception:
    with part.objective(weights) as own:
        try:
            position = part.evaluate(theta, own.weights, own.workspace, gradient, per_row, added)
        except (InfeasibleError, ConvergenceError) as failure:  # the workspace is worth keeping
            return failure
    return position if per_row else position._replace(per_row=np.empty(0))


def _differentiate(part: Criterion, theta: Floats, weights: Floats | None) -> Analytic | Exception:
    with part.objective(weights) as own:
        try:
            return part.differentiate(theta, own.weights, own.workspace)
        except FAILURES as failure:
            return failure
