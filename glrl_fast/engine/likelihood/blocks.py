"""Solvers that score 16 destinations at a time, and pass what they cannot score down a chain."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from glrl_fast.engine.added import Added, AddedGradient
from glrl_fast.engine.assembly import NodeSystem, System
from glrl_fast.engine.design import Utility, combined, projected
from glrl_fast.engine.likelihood.choices import Tally, collect_slots
from glrl_fast.engine.likelihood.observations import Observations
from glrl_fast.engine.problem import Evaluation, Point, Problem, Trips
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.solver import Solver
from glrl_fast.engine.topology import GAP, Topology
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Floats, owners


class Scorer(Protocol):
    """One step of the chain, which runs from the fastest to the most careful."""

    name: str

    def score(
        self, utility: Utility, gamma: float, tally: Tally, workspace: Workspace
    ) -> Utility | None:
        """Call `choices.score_block` on the pending blocks, and return ∂LL/∂utility for those that
        it accepts (None for nothing). Raise InfeasibleError if there is no value function.
        """


Kind = TypeVar("Kind", bound=Scorer)


def plain_then_logs(kind: Callable[..., Kind], name: str, *arguments: Any) -> list[Kind]:
    """The usual chain, or its end."""
    return [kind(name + " in logs" * logs, *arguments, in_logs=logs) for logs in (False, True)]


def blank_tally(
    observations: Observations,
    coefficients: Floats,
    state_weight: Floats,
    wants_gradient: bool,
    workspace: Workspace,
) -> Tally:
    """With every block pending, and r = 1."""
    attributes = observations.states.slot_attributes
    n_slots = attributes.shape[1]
    return Tally(
        coefficients, attributes, 1.0, wants_gradient, False, state_weight,
        np.ones(observations.n_blocks, bool), np.zeros(observations.n_blocks),
        workspace.buffer("terms", len(state_weight)),
        workspace.buffer("slot weights", n_slots), workspace.buffer("slot adjoints", n_slots),
        np.zeros((observations.n_groups, len(coefficients) + 2)),
    )  # fmt: skip


def score_all(
    scorers: Sequence[Scorer], utility: Utility, gamma: float, tally: Tally, workspace: Workspace
) -> Iterator[tuple[str, Utility | None]]:
    """Go down the chain, and yield the name and result of each scorer that accepts some block."""
    n_pending = len(tally.pending)
    for scorer in scorers:
        by_utility = scorer.score(utility, gamma, tally, workspace)
        n_pending, n_before = int(np.count_nonzero(tally.pending)), n_pending
        if n_pending < n_before:
            yield scorer.name, by_utility
        if not n_pending:
            return
    raise InfeasibleError  # even the logarithms overflowed


def first_finite(scorers: Sequence[Scorer], evaluate: Callable[..., Evaluation]) -> Evaluation:
    """Evaluate with the whole chain and, if that overflows, with its last scorer alone."""
    with np.errstate(all="ignore"):  # overflow is found by its results
        for chain in (scorers, scorers[-1:]):
            result = evaluate(chain)
            if np.isfinite(result.value) and np.isfinite(result.gradient).all():
                return result
    raise InfeasibleError


class Taken:
    """The moves that weighted paths were seen to choose, whose utility counts in full."""

    def __init__(self, topology: Topology, trips: Trips, path_weights: Floats) -> None:
        self.topology, self.trips, self.path_weights = topology, trips, path_weights

    @cached_property
    def counts(self) -> Utility:
        """How often each link and each turn was chosen."""
        topology, trips = self.topology, self.trips
        weights = trips.tabulate(
            lambda link, turn, path: self.path_weights[path],
            *(trips.link, trips.turn, owners(trips.start)),
        )
        by_turn = np.bincount(trips.turn - GAP, weights, topology.n_turns - GAP)[-GAP:]
        by_link = np.bincount(trips.link, weights, topology.n_links)
        return Utility(np.asarray(by_link, float), 0.0, np.asarray(by_turn, float))

    def total(self, added: Added) -> float:
        pairs = zip(added.experienced(), (self.counts.link, self.counts.turn), strict=True)
        return sum(float(np.einsum("i,i", *pair)) for pair in pairs if len(pair[0]))

    def by_path(self, added: Added) -> Floats:
        trips = self.trips
        along = trips.tabulate(added.on_moves, trips.link, trips.turn, owners(trips.start))
        return np.add.reduceat(along, trips.start[:-1])


class Weights(NamedTuple):
    """Path weights, carried to where an evaluation needs them."""

    by_state: Floats
    attribute_totals: Floats
    taken: Taken


class BlockSolver(Solver):
    """Scores `Observations` by a chain of scorers."""

    system: ClassVar[type[System]] = NodeSystem  # whose order makes the blocks
    blocks_per_group: ClassVar[int] = 1

    def __init__(self, problem: Problem, trips: Trips, threads: int) -> None:
        super().__init__(problem, trips, threads)
        self._usable = None if self.usable.all() else self.usable
        system: System = problem.topology.derived(self.system)  # type: ignore[assignment]
        self.observations = Observations(
            problem.topology, trips, system, problem.follows_global, self.blocks_per_group, threads
        )
        self.scorers = self.chain(threads)

    @abstractmethod
    def chain(self, threads: int) -> Sequence[Scorer]:
        """The scorers of `observations`. The last must work in logs."""

    def weigh(self, path_weights: Floats) -> Weights:
        weights = np.array(path_weights, float)
        return Weights(
            self.observations.state_weights(weights),
            projected(self.path_attributes, weights),
            Taken(self.problem.topology, self.trips, weights),
        )

    def scorers_at(self, point: Point) -> Sequence[Scorer]:
        return self.scorers

    def evaluate(
        self,
        point: Point,
        weights: Weights,
        workspace: Workspace,
        gradient: bool,
        per_path: bool,
        chain: Sequence[Scorer] = (),
    ) -> Evaluation:
        beta, mu, mu_g, gamma, _, added = point
        assert not (added and added.has_local and self.problem.follows_global)
        observations, design, n_terms = self.observations, self.problem.design, len(beta)
        power, states = gamma * mu / mu_g, observations.states

        def evaluate_with(scorers: Sequence[Scorer]) -> Evaluation:
            tally = blank_tally(observations, mu * beta, weights.by_state, gradient, workspace)
            tally = tally._replace(power=power, wants_power_gradient=self.problem.scales_vary)
            if added:
                by_link, by_turn = added.experienced()
                tally = tally._replace(added_by_link=mu * by_link, added_by_turn=mu * by_turn)
            utility = point.utility(design, self._usable)
            through_values, used = np.zeros(n_terms), []
            by_added = AddedGradient(added) if added and gradient else None
            for name, by_utility in score_all(scorers, utility, gamma, tally, workspace):
                used.append(name)
                if by_utility is not None:
                    through_values += design.gradient(by_utility)
                    if by_added:
                        by_added.add(by_added.in_values, by_utility)
                        collect_slots(tally.slot_adjoint, states.slot_link, by_added.in_choices[0])
                        collect_slots(tally.slot_adjoint, states.slot_turn, by_added.in_choices[1])

            sums, totals = tally.gradient.sum(axis=0), weights.attribute_totals
            by_power, by_gamma = sums[n_terms:]
            slopes = np.empty(n_terms + 2)
            slopes[:n_terms] = mu * (totals + sums[:n_terms]) + mu_g * through_values
            slopes[-2] = (beta * through_values).sum() - by_power * power / mu_g
            slopes[-1] = by_gamma + by_power * power / gamma
            value = (tally.coefficients * totals).sum() + tally.block_value.sum()
            by_path = np.empty(0)
            if per_path:
                by_path = combined(self.path_attributes, tally.coefficients)
                by_path += observations.sum_over_paths(tally.state_term)
            if added:
                value += mu * weights.taken.total(added)
                by_path += mu * weights.taken.by_path(added) if per_path else 0.0
            if by_added:
                by_added.add(by_added.in_choices, weights.taken.counts)
                slopes[-2] += by_added.by_mu_g()
            result = by_added.result(mu, mu_g) if by_added else None
            return Evaluation(float(value), slopes, by_path, tuple(used), result)

        return first_finite(chain or self.scorers_at(point), evaluate_with)
