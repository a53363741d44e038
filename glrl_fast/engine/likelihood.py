"""The log-likelihood and its gradient, from whichever solvers suit the model."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from glrl_fast.engine.arrays import Floats, Ints, take_runs
from glrl_fast.engine.assembly import LinkSystem, NodeSystem
from glrl_fast.engine.choices import Tally
from glrl_fast.engine.cholesky import Cholesky
from glrl_fast.engine.design import Design, Utility, combined, projected
from glrl_fast.engine.direct import DirectSolver
from glrl_fast.engine.discounted import DiscountedSolver
from glrl_fast.engine.memory import Workspace
from glrl_fast.engine.observations import MoveAttribute, Observations, Trips
from glrl_fast.engine.prism import PrismSolver
from glrl_fast.engine.reachability import Journeys
from glrl_fast.engine.topology import Topology
from glrl_fast.errors import InfeasibleError


class Solver(Protocol):
    """A way of getting V. Solvers are tried in turn, from the fastest to the most careful."""

    name: str

    def score(
        self, utility: Utility, gamma: float, tally: Tally, workspace: Workspace
    ) -> Utility | None:
        """Call `choices.score_block` on the pending blocks, and return ∂LL/∂utility for those that
        it accepts (None for nothing). Raise InfeasibleError if there is no value function.
        """


class Point(NamedTuple):
    coefficients: Floats  # (K,) every term: global and local, free and fixed
    mu: float
    mu_g: float
    gamma: float


class Weights(NamedTuple):
    """Path weights, carried to where an evaluation needs them."""

    by_state: Floats
    attribute_totals: Floats


class Evaluation(NamedTuple):
    value: float
    gradient: Floats  # (K + 2,): by the coefficients, μG and γ
    per_path: Floats
    solvers: tuple[str, ...]  # those that scored something


class Engine:
    """A likelihood prepared for one set of trips.

    `method` is "lu-nodes", "cholesky", "lu-links", "discounted", "prism" or "discounted prism".
    If `scales_vary`, the gradient by μG and γ is computed too.
    """

    def __init__(
        self,
        topology: Topology,
        trips: Trips,
        design: Design,
        attributes: Sequence[MoveAttribute],
        method: str,
        telescopes: bool,
        scales_vary: bool,
        max_links: Ints | None,
    ) -> None:
        self.design, self.scales_vary = design, scales_vary
        last_links = take_runs(trips.stop_start, trips.stop_link, trips.destination)
        usable = Journeys(topology, trips.first_links(topology), last_links).usable_links()
        self.usable = None if usable.all() else usable

        is_direct = method in ("lu-nodes", "cholesky", "lu-links")
        system = (
            topology.derived(LinkSystem) if method == "lu-links" else topology.derived(NodeSystem)
        )
        self.observations = observations = Observations(
            topology, trips, attributes, system.head_row[system.arc_of_link], telescopes, max_links,
            blocks_per_group=12 if is_direct else 1,
        )  # fmt: skip
        self.solvers: list[Solver]
        if is_direct:
            direct = [
                DirectSolver("lu-links", topology, observations, LinkSystem),
                DirectSolver("lu-links in logs", topology, observations, LinkSystem, in_logs=True),
            ]
            if method == "lu-nodes":
                direct.insert(0, DirectSolver(method, topology, observations, NodeSystem))
            elif method == "cholesky":
                cholesky = Cholesky(topology.derived(NodeSystem))
                direct.insert(
                    0, DirectSolver(method, topology, observations, NodeSystem, False, cholesky)
                )
            _ = direct[0].layout  # refuse a problem that is too large now, not during a fit
            self.solvers = list(direct)
        else:
            solver = DiscountedSolver if method == "discounted" else PrismSolver
            self.solvers = [solver(f"{method} in logs", topology, observations, in_logs=True)]
            if method != "discounted prism":
                self.solvers.insert(0, solver(method, topology, observations, in_logs=False))

    def weigh(self, path_weights: Floats) -> Weights:
        weights = np.array(path_weights, float)
        return Weights(
            self.observations.state_weights(weights),
            projected(self.observations.path_attributes, weights),
        )

    def evaluate(
        self, point: Point, weights: Weights, workspace: Workspace, gradient: bool, per_path: bool
    ) -> Evaluation:
        """Raises InfeasibleError where there is no value function."""
        with np.errstate(all="ignore"):  # overflow is found by its results
            for solvers in (self.solvers, self.solvers[-1:]):
                result = self._evaluate(solvers, point, weights, workspace, gradient, per_path)
                if np.isfinite(result.value) and np.isfinite(result.gradient).all():
                    return result
        raise InfeasibleError

    def _evaluate(
        self,
        solvers: list[Solver],
        point: Point,
        weights: Weights,
        workspace: Workspace,
        wants_gradient: bool,
        wants_per_path: bool,
    ) -> Evaluation:
        beta, mu, mu_g, gamma = point
        observations, n_terms = self.observations, len(beta)
        n_slots, power = observations.states.slot_attributes.shape[1], gamma * mu / mu_g
        tally = Tally(
            mu * beta, power, wants_gradient, self.scales_vary, weights.by_state,
            np.ones(observations.n_blocks, bool), np.zeros(observations.n_blocks),
            workspace.buffer("terms", len(weights.by_state)),
            workspace.buffer("slot weights", n_slots), workspace.buffer("slot pulls", n_slots),
            np.zeros((observations.n_groups, n_terms + 2)),
        )  # fmt: skip
        utility = self.design.utility(mu_g * beta, self.usable)
        through_values, used, n_pending = np.zeros(n_terms), [], observations.n_blocks
        for solver in solvers:
            by_utility = solver.score(utility, gamma, tally, workspace)
            if by_utility is not None:
                through_values += self.design.gradient(by_utility)
            if tally.pending.sum() < n_pending:
                used.append(solver.name)
            if not (n_pending := tally.pending.sum()):
                break
        else:
            raise InfeasibleError  # even the logarithms overflowed

        sums = tally.gradient.sum(axis=0)
        by_power, by_gamma = sums[n_terms:]
        gradient = np.empty(n_terms + 2)
        gradient[:n_terms] = (
            mu * (weights.attribute_totals + sums[:n_terms]) + mu_g * through_values
        )
        gradient[-2] = (beta * through_values).sum() - by_power * power / mu_g
        gradient[-1] = by_gamma + by_power * power / gamma
        value = (tally.coefficients * weights.attribute_totals).sum() + tally.block_value.sum()
        per_path = np.empty(0)
        if wants_per_path:
            per_path = combined(observations.path_attributes, tally.coefficients)
            per_path += observations.sum_over_paths(tally.state_term)
        return Evaluation(float(value), gradient, per_path, tuple(used))
