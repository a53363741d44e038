"""Plain recursive logit for records with gaps, summed over every way across each gap.

A link a goes unseen with probability h_s(a), where s is 1 if the link before it did. With
D = diag(h₁) and x_v = (I − M D)⁻¹ e_v, the unseen ways from link u to link v weigh

    G(u, v) = Σ_a M[u, a]·h₀(a)·x_v(a) / h₁(v)

That sum is the denominator of a choice at u by someone bound for v, in a model whose utility is
greater by log h₁. So the gaps' ends are scored as destinations are, on a second factor.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.added import Added, AddedGradient
from glrl_fast.engine.assembly import LinkSystem, turn_weights, utility_gradient
from glrl_fast.engine.design import Utility, combined, projected
from glrl_fast.engine.likelihood import blocks
from glrl_fast.engine.likelihood.choices import collect_slots
from glrl_fast.engine.likelihood.direct import DirectScorer
from glrl_fast.engine.likelihood.observations import Observations
from glrl_fast.engine.likelihood.second_order import Directions, SecondOrder
from glrl_fast.engine.loading.values import ValueFunctions
from glrl_fast.engine.problem import Analytic, Evaluation, Point, Problem, Trips
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.solver import Solver
from glrl_fast.engine.solvers.lu_links import LinkLU
from glrl_fast.engine.solvers.lu_nodes import shared_factor
from glrl_fast.engine.topology import GAP, Topology
from glrl_fast.support.arrays import Flags, Floats, Ints, owners


class Gaps:
    """log(G·h₁) for each pair of links (before, after)."""

    def __init__(self, topology: Topology, before: Ints, after: Ints, threads: int) -> None:
        ends, end_of_gap = np.unique(after, return_inverse=True)
        as_trips = Trips(
            start=np.arange(len(before) + 1),
            link=before,
            turn=np.full(len(before), GAP),
            destination=end_of_gap,
            stop_start=np.arange(len(ends) + 1),
            stop_link=ends,
            stops_at_nodes=False,
            chooses_first_link=False,
            kind=np.zeros(len(before), np.int64),
            max_links=None,
            attributes=[],
        )
        self.topology, system = topology, topology.derived(LinkSystem)
        self.observations = Observations(
            topology, as_trips, system, telescopes=True, blocks_per_group=LinkLU.blocks_per_group
        )
        self.observations.states.may_stop[:] = False  # even a gap from a link to itself hides some
        common = topology, self.observations, threads
        self.scorers = blocks.plain_then_logs(DirectScorer, "gaps", *common)
        _ = self.scorers[0].layout  # refuse a problem that is too large now, not during a fit

    def weigh(self, gap_weights: Floats) -> Floats:
        return -self.observations.state_weights(gap_weights)  # a state's term is −log(its sum)

    def evaluate(
        self,
        utility: Utility,
        log_h: Floats,
        weights: Floats,
        workspace: Workspace,
        gradient: bool,
        chain: Sequence[blocks.Scorer] = (),
    ) -> Evaluation:
        """The gradient (2, turns) is by the utilities of entering a gap, log(M·h₀), and of going on
        in it, log(M·h₁). `per_path` is by gap.
        """
        topology, observations = self.topology, self.observations
        entering, going_on = _hidden(utility, log_h)

        def evaluate_with(scorers: list[DirectScorer]) -> Evaluation:
            on_turns = workspace.buffer("entering gaps", topology.n_turns)
            tally = blocks.blank_tally(observations, np.empty(0), weights, gradient, workspace)
            tally = tally._replace(added_by_turn=turn_weights(topology, entering, True, on_turns))
            by_turn, used = np.zeros((2, topology.n_turns * gradient)), []
            for name, by_utility in blocks.score_all(scorers, going_on, 1.0, tally, workspace):
                used.append(name)
                if by_utility is not None:
                    collect_slots(tally.slot_adjoint, observations.states.slot_turn, by_turn[0])
                    by_turn[1] += by_utility.turn
            by_gap = -tally.state_term.take(observations.state_of_step)
            return Evaluation(float(tally.block_value.sum()), by_turn, by_gap, tuple(used))

        return blocks.first_finite(chain or self.scorers, evaluate_with)

    def second_order(self, utilities: list[Utility], log_h: Floats) -> SecondOrder:
        """From the tangents of the utility and of log h."""
        topology, slot_turn = self.topology, self.observations.states.slot_turn
        entering, going_on = zip(*map(_hidden, utilities, log_h), strict=True)
        on_turns = np.empty((len(utilities), topology.n_turns))
        for utility, out in zip(entering, on_turns, strict=True):
            turn_weights(topology, utility, True, out)
        directions = Directions(
            list(going_on), lambda slots: on_turns[:, slot_turn[slots]], np.zeros(len(utilities))
        )
        return SecondOrder(self.observations, directions)


def _hidden(utility: Utility, log_h: Floats) -> list[Utility]:
    """That of entering a gap, and that of going on in it."""
    return [utility._replace(link=utility.link + row) for row in log_h]


class Totals(NamedTuple):
    """Path weights, carried to where an evaluation needs them."""

    of_origins: blocks.Weights
    attribute_totals: Floats  # (K,) over the turns that were seen
    seen: Floats  # (2, links) how often each was seen though it might not have been, by s
    ends_gap: Floats  # (links,)
    of_gaps: Floats
    turns: blocks.Taken  # that were seen


def _logit(columns: Floats, coefficients: Floats) -> Floats:
    """Of h, (2, links). The first two coefficients are the constants."""
    return coefficients[:2, None] + combined(columns[2:], coefficients[2:])


def _log_hiding(columns: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
    """log h and log(1 − h)."""
    logit = _logit(columns, coefficients)
    shared = np.log1p(np.exp(-np.abs(logit)))
    return np.minimum(logit, 0.0) - shared, np.minimum(-logit, 0.0) - shared


class Unseen(Solver):
    """A record's log-probability is that of its origin, scored as a path of one link, plus the
    utility of its turns, log(1 − h) of its inner links, and log G of its gaps.

    The origins may be scored over nodes. A gap ends on a link, so its system stays over links.
    """

    name = "unseen"
    handles = ("unseen",)
    analytic_cost = LinkLU.analytic_cost

    def __init__(self, problem: Problem, trips: Trips, threads: int) -> None:
        assert problem.follows_global
        super().__init__(problem, trips, threads)
        first, path = trips.start[:-1], owners(trips.start)
        first_links = trips._replace(
            start=np.arange(len(first) + 1), link=trips.link[first], turn=trips.turn[first]
        )
        self.origins = shared_factor(problem, first_links, threads)
        self.turn_attributes = self.path_attributes - self.origins.path_attributes

        is_inner = np.ones(len(path), bool)
        is_inner[first] = is_inner[trips.start[1:] - 1] = False
        follows_gap, n_links = trips.turn == GAP, problem.topology.n_links
        self.inner_path = path[is_inner]
        self.inner_place = (follows_gap * n_links + trips.link)[is_inner]  # into (2, links)
        self.gap_path, self.gap_end = path[follows_gap], trips.link[follows_gap]
        self.gap_start = trips.link[np.flatnonzero(follows_gap) - 1]
        self.gaps = None
        if follows_gap.any():
            self.gaps = Gaps(problem.topology, self.gap_start, self.gap_end, threads)

    def weigh(self, path_weights: Floats) -> Totals:
        weights, topology = np.array(path_weights, float), self.problem.topology
        by_gap, n_links = weights[self.gap_path], topology.n_links
        seen = np.bincount(self.inner_place, weights[self.inner_path], 2 * n_links)
        return Totals(
            self.origins.weigh(weights),
            projected(self.turn_attributes, weights),
            seen.astype(float).reshape(2, -1),
            np.bincount(self.gap_end, by_gap, n_links).astype(float),
            self.gaps.weigh(by_gap) if self.gaps else by_gap,
            blocks.Taken(topology, self.trips._replace(chooses_first_link=False), weights),
        )

    def _by_record(self, log_hidden: Floats, log_seen: Floats, by_gap: Floats) -> Floats:
        """Each record's Σ log(1 − h) + Σ log G."""
        n_paths = len(self.trips.destination)
        return np.add(
            np.bincount(self.inner_path, log_seen.take(self.inner_place), n_paths),
            np.bincount(self.gap_path, by_gap - log_hidden[1, self.gap_end], n_paths),
        )

    def evaluate(
        self, point: Point, weights: Totals, workspace: Workspace, gradient: bool, per_path: bool
    ) -> Evaluation:
        problem, coefficients = self.problem, point.mu * point.coefficients
        origins = self.origins.evaluate(point, weights.of_origins, workspace, gradient, per_path)
        log_hidden, log_seen = _log_hiding(problem.auxiliary_columns, point.auxiliary)
        utility = point.utility(problem.design, self.usable)
        gaps = Evaluation(0.0, np.zeros((2, problem.topology.n_turns)), np.empty(0), ())
        if self.gaps:
            gaps = self.gaps.evaluate(utility, log_hidden, weights.of_gaps, workspace, gradient)

        value = origins.value + gaps.value + (coefficients * weights.attribute_totals).sum()
        value += (weights.seen * log_seen).sum() - (weights.ends_gap * log_hidden[1]).sum()
        by_path = origins.per_path
        if per_path:
            by_path += combined(self.turn_attributes, coefficients)
            by_path += self._by_record(log_hidden, log_seen, gaps.per_path)

        if added := point.added:
            value += point.mu * weights.turns.total(added)
            by_path += point.mu * weights.turns.by_path(added) if per_path else 0.0

        n_terms, by_added = len(coefficients), None
        slopes = np.zeros(n_terms + len(point.auxiliary) + 2)
        if gradient:
            entering, going_on = (utility_gradient(problem.topology, row) for row in gaps.gradient)
            through_gaps = problem.design.gradient(entering) + problem.design.gradient(going_on)
            slopes[:n_terms] = point.mu * (weights.attribute_totals + through_gaps)
            slopes[:n_terms] += origins.gradient[:n_terms]
            by_log_hidden = np.array([entering.link, going_on.link - weights.ends_gap])
            by_logit = by_log_hidden * np.exp(log_seen) - weights.seen * np.exp(log_hidden)
            slopes[n_terms : n_terms + 2] = by_logit.sum(axis=1)
            slopes[n_terms + 2 : -2] = projected(
                problem.auxiliary_columns[2:], by_logit.sum(axis=0)
            )
            if added:
                onward = AddedGradient(added)
                for by_utility in (weights.turns.counts, entering, going_on):
                    onward.add(onward.in_choices, by_utility)
                by_added = Added.total([origins.by_added, onward.result(point.mu, point.mu)])
        return Evaluation(float(value), slopes, by_path, origins.solvers + gaps.solvers, by_added)

    def differentiate(
        self, point: Point, free: Ints, weights: Totals, workspace: Workspace
    ) -> Analytic:
        problem, (by_term, by_auxiliary, _) = self.problem, point.axes(free)
        hessian, scores = self.origins.differentiate(point, free, weights.of_origins, workspace)
        log_hidden, log_seen = _log_hiding(problem.auxiliary_columns, point.auxiliary)
        logits = np.array([_logit(problem.auxiliary_columns, axis) for axis in by_auxiliary])
        d_log_hidden, d_log_seen = logits * np.exp(log_seen), -logits * np.exp(log_hidden)
        by_logs, gap_scores = weights.seen.copy(), np.empty((len(free), 0))
        by_logs[1] -= weights.ends_gap
        if self.gaps:
            sums = self.gaps.second_order(
                point.utility_tangents(problem.design, free), d_log_hidden
            )
            utility, chain = (
                point.utility(problem.design, self.usable),
                sums.chain(self.gaps.scorers),
            )
            gaps = self.gaps.evaluate(utility, log_hidden, weights.of_gaps, workspace, True, chain)
            by_logs += [utility_gradient(problem.topology, row).link for row in gaps.gradient]
            hessian, gap_scores = hessian + sums.hessian, -sums.scores.T
        # The second derivative of log h by the logit is −h·(1 − h), and so is that of log(1 − h).
        hessian += np.einsum("isl,jsl->ij", by_logs * d_log_hidden, d_log_seen)
        for j, axis in enumerate(point.mu * by_term):
            scores[:, j] += combined(self.turn_attributes, axis)
            scores[:, j] += self._by_record(d_log_hidden[j], d_log_seen[j], gap_scores[j])
        return Analytic(hessian, scores)

    def null_log_likelihoods(self) -> Floats:
        """Every option is equally likely, and each inner link is as likely seen as not.

        An unseen link offers no stop, since a trip's last link is seen.
        """
        topology, trips = self.problem.topology, self.trips
        n_turns = np.diff(topology.turn_start)
        uniform = Utility(np.zeros(topology.n_links), 0.0, -np.log(n_turns[topology.turn_from]))
        half = np.full((2, topology.n_links), math.log(0.5))
        by_gap = np.empty(0)
        if self.gaps:
            weights = self.gaps.weigh(np.ones(len(self.gap_path)))
            by_gap = self.gaps.evaluate(uniform, half, weights, Workspace(1), False).per_path
        may_stop = trips.may_stop(
            trips.destination[self.gap_path], self.gap_start, topology.n_links
        )
        by_gap -= np.log1p(may_stop / n_turns[self.gap_start])
        return super().null_log_likelihoods() + self._by_record(half, half, by_gap)

    @classmethod
    def value_functions(cls, problem: Problem, point: Point, usable: Flags) -> ValueFunctions:
        return LinkLU.value_functions(problem, point, usable)
