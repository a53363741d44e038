"""(I − M) z = b over links, with one LU factor for all destinations."""

from typing import ClassVar

import numpy as np

from glrl_fast.engine.assembly import Edges, LinkSystem, System, turn_weights
from glrl_fast.engine.design import Utility
from glrl_fast.engine.likelihood.blocks import BlockSolver, Weights, plain_then_logs
from glrl_fast.engine.likelihood.direct import DirectScorer
from glrl_fast.engine.likelihood.second_order import Directions, SecondOrder
from glrl_fast.engine.loading import probabilities
from glrl_fast.engine.loading.values import ValueFunctions, Values, plain_values, recent
from glrl_fast.engine.problem import Analytic, Point, Problem, Stops, Trips
from glrl_fast.engine.runtime.compiling import kernel
from glrl_fast.engine.runtime.lanes import read, write
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.simd import HALF, LANES, fma, splat
from glrl_fast.engine.sparse import sweeps
from glrl_fast.engine.sparse.factorization import Factor, factorize
from glrl_fast.engine.topology import Topology
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Flags, Floats, Ints

FEW_STEPS = 1e6


@kernel
def _multiply(turns: Edges, row: Ints, z: Floats, out: Floats) -> None:
    """out = W z, on tables (n, LANES) in which link k has the row row[k]."""
    for link in range(len(row)):
        sums = splat(0.0)
        for turn in range(turns.start[link], turns.start[link + 1]):
            sums = fma(splat(turns.weight[turn]), read(z, row[turns.other[turn]]), sums)
        write(out, row[link], sums)


class FactoredValues(ValueFunctions):
    def __init__(self, topology: Topology, utility: Utility, gamma: float) -> None:
        super().__init__(topology, utility, gamma)
        self.structure = topology.derived(LinkSystem).structure
        self._factors: dict[bool, Factor] = {}  # threads that race each compute the same one

    def factor(self, in_logs: bool) -> Factor:
        if in_logs not in self._factors:
            out = np.empty(self.topology.n_turns)
            weights = turn_weights(self.topology, self.utility, in_logs, out)
            self._factors[in_logs] = factorize(self.structure, weights, in_logs, Workspace(1))
        if self._factors[in_logs].diverges:
            raise InfeasibleError
        return self._factors[in_logs]

    def solve(self, stops: Stops, max_links: int, in_logs: bool) -> Values | None:
        factor, row = self.factor(in_logs), self.structure.position
        if not factor.exists:
            return None
        z = Workspace(1).table("z", 1, self.structure.n * LANES)  # rows on whole cache lines
        upward = sweeps.schedule(self.structure, stops.block_start, row[stops.link], stops.lane)
        ones = row[stops.link] * LANES + stops.lane
        visits = upward.visits, self.structure.everywhere
        sweeps.solve(self.structure, factor, z[0], ones=ones, visits=visits)
        return plain_values(z, row, in_logs, factor.underflow_error)

    def global_flows(
        self, cells: Ints, departing: Floats, values: Values, workspace: Workspace
    ) -> Floats:
        """f = z·(I − M)⁻ᵀ (departures / z)"""
        factor, z = self.factor(values.in_logs), values.z[0]
        cells, departing = cells[departing > 0], departing[departing > 0]
        x = workspace.buffer("source", len(z))
        x.fill(-np.inf if factor.in_logs else 0.0)
        with np.errstate(all="ignore"):
            if factor.in_logs:
                np.logaddexp.at(x, cells, np.log(departing) - z[cells])
            else:
                np.add.at(x, cells, departing / z[cells])
            sweeps.solve(self.structure, factor, x, transposed=True)
            flows = np.exp(x + z) if factor.in_logs else np.multiply(x, z, out=x)
        if not flows.max() < np.inf:
            raise probabilities.OutOfRange
        return flows.reshape(-1, LANES)

    def global_totals(
        self, by_turn: Floats, cells: Ints, values: Values, workspace: Workspace
    ) -> Floats | None:
        """x = (I − M)⁻¹ ((M ∘ by_turn) z) / z"""
        if values.in_logs:
            return None
        topology, z, x = self.topology, values.z[0], workspace.buffer("source", values.z.size)
        weights = turn_weights(topology, self.utility, False, np.empty(topology.n_turns))
        turns = Edges(topology.turn_start, topology.turn_to, weights * by_turn)
        _multiply(turns, values.row, z, x)
        sweeps.solve(self.structure, self.factor(False), x)
        totals = x[cells] / np.where(z[cells] > 0, z[cells], 1.0)
        return totals if np.isfinite(totals).all() else None


class LinkLU(BlockSolver):
    name = "lu-links"
    system: ClassVar[type[System]] = LinkSystem
    blocks_per_group = 12

    def chain(self, threads: int) -> list[DirectScorer]:
        common = self.problem.topology, self.observations, threads
        scorers = plain_then_logs(DirectScorer, LinkLU.name, *common)
        if self.system is not LinkSystem:
            scorers.insert(0, DirectScorer(self.name, *common, self.system))
        _ = scorers[0].layout  # refuse a problem that is too large now, not during a fit
        return scorers

    @classmethod
    def analytic_cost(cls, problem: Problem, trips: Trips, n_free: int) -> float:
        """Each half of a vector costs the same, however full, and more where the factor is large
        beside the trips. On few trips, differences end long before the kernels could be compiled.
        """
        halves, n_steps = -(-n_free // HALF), len(trips.link)
        return 5 + halves * (3 + 20 * problem.topology.n_links / n_steps) + FEW_STEPS / n_steps

    def differentiate(
        self, point: Point, free: Ints, weights: Weights, workspace: Workspace
    ) -> Analytic:
        design, attributes = self.problem.design, self.observations.states.slot_attributes
        by_term, _, by_mu_g = point.axes(free)
        term, scale = by_term.argmax(axis=1), point.mu * by_term.sum(axis=1, keepdims=True)
        directions = Directions(
            point.utility_tangents(design, free),
            lambda slots: scale * attributes[term, slots],
            -point.mu / point.mu_g**2 * by_mu_g,
        )
        sums = SecondOrder(self.observations, directions)
        chain = sums.chain(self.scorers_at(point))  # type: ignore[arg-type]
        self.evaluate(point, weights, workspace, True, False, chain)
        # The utility μG·β·x is not linear in μG and β together.
        crossed = np.outer(by_term @ sum(map(design.gradient, sums.by_utilities)), by_mu_g)
        scores = sums.scores + (scale * self.path_attributes[term]).T
        return Analytic(sums.hessian + crossed + crossed.T, scores)

    @classmethod
    def value_functions(cls, problem: Problem, point: Point, usable: Flags) -> ValueFunctions:
        return recent(FactoredValues, problem, point, usable)
