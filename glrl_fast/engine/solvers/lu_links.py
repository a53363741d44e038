"""(I − M) z = b over links, with one LU factor for all destinations."""

from typing import ClassVar

import numpy as np

from glrl_fast.engine import travel
from glrl_fast.engine.blocks import BlockSolver, Scorer
from glrl_fast.engine.design import Utility
from glrl_fast.engine.direct.assembly import LinkSystem, System, turn_weights
from glrl_fast.engine.direct.scoring import DirectScorer
from glrl_fast.engine.observations import Stops
from glrl_fast.engine.problem import Point, Problem
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.engine.sparse import sweeps
from glrl_fast.engine.sparse.factorization import Factor, factorize
from glrl_fast.engine.topology import Topology
from glrl_fast.engine.values import ValueFunctions, Values, plain_values, recent
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Flags, Floats, Ints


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
        z = np.full((1, self.structure.n * LANES), -np.inf if in_logs else 0.0)
        z[0, row[stops.link] * LANES + stops.lane] = 0.0 if in_logs else 1.0
        sweeps.solve(self.structure, factor, z[0])
        return plain_values(z, row, in_logs, factor.underflow_error)

    def global_flows(self, cells: Ints, departing: Floats, values: Values) -> Floats:
        """f = z·(I − M)⁻ᵀ (departures / z)"""
        factor, z = self.factor(values.in_logs), values.z[0]
        cells, departing = cells[departing > 0], departing[departing > 0]
        with np.errstate(all="ignore"):
            if factor.in_logs:
                x = np.full(len(z), -np.inf)
                np.logaddexp.at(x, cells, np.log(departing) - z[cells])
            else:
                x = np.bincount(cells, departing / z[cells], len(z)).astype(float, copy=False)
            sweeps.solve(self.structure, factor, x, transposed=True)
            flows = np.exp(x + z) if factor.in_logs else np.multiply(x, z, out=x)
        if not flows.max() < np.inf:
            raise travel.Uncertain
        return flows.reshape(-1, LANES)


class LinkLU(BlockSolver):
    name = "lu-links"
    system: ClassVar[type[System]] = LinkSystem
    blocks_per_group = 12

    def chain(self, threads: int) -> list[Scorer]:
        scorers = self.direct_chain(threads)
        _ = scorers[0].layout  # refuse a problem that is too large now, not during a fit
        return list(scorers)

    def direct_chain(self, threads: int) -> list[DirectScorer]:
        common = self.problem.topology, self.observations, LinkSystem, threads
        return [
            DirectScorer("lu-links", *common),
            DirectScorer("lu-links in logs", *common, in_logs=True),
        ]

    @classmethod
    def value_functions(cls, problem: Problem, point: Point, usable: Flags) -> ValueFunctions:
        return recent(FactoredValues, problem, point, usable)
