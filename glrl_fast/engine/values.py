"""Value functions on every link, for prediction."""

import math
import threading
from typing import NamedTuple

import numpy as np

from glrl_fast.engine import discounted, prism
from glrl_fast.engine.arrays import Floats, Ints
from glrl_fast.engine.assembly import LinkSystem, turn_weights
from glrl_fast.engine.bellman import Graph
from glrl_fast.engine.design import Utility
from glrl_fast.engine.factorization import Factor, factorize
from glrl_fast.engine.memory import Workspace
from glrl_fast.engine.observations import Stops
from glrl_fast.engine.simd import LANES
from glrl_fast.engine.sweeps import solve
from glrl_fast.engine.topology import Topology
from glrl_fast.errors import InfeasibleError

KEPT_FLOATS = 2**24  # solved blocks are kept for later calls, up to this size


class Values(NamedTuple):
    """z of link k in a lane is z[stage, row[k]·LANES + lane]. Only a prism has many stages."""

    z: Floats
    row: Ints
    in_logs: bool
    log_error: float  # the logarithm of what underflow may have cost z


class ValueFunctions:
    """Solves blocks of destinations for one global utility. Safe to share between threads."""

    def __init__(self, topology: Topology, utility: Utility, gamma: float) -> None:
        self.topology, self.utility, self.gamma = topology, utility, gamma
        self._factors: dict[bool, Factor] = {}
        self._kept: dict[tuple, Values | None] = {}
        self._lock = threading.Lock()

    def factor(self, in_logs: bool) -> Factor:
        with self._lock:
            if in_logs not in self._factors:
                out = np.empty(self.topology.n_turns)
                weights = turn_weights(self.topology, self.utility, in_logs, out)
                structure = self.topology.derived(LinkSystem).structure
                self._factors[in_logs] = factorize(structure, weights, in_logs, Workspace(1))
        if self._factors[in_logs].diverges:
            raise InfeasibleError
        return self._factors[in_logs]

    def block(self, stops: Stops, max_links: int, in_logs: bool) -> Values | None:
        """For a single block; max_links is 0 outside a prism. None if it must be done in logs."""
        key = (stops.link.tobytes(), stops.lane.tobytes(), max_links, in_logs)
        if key in self._kept:
            return self._kept[key]
        with np.errstate(all="ignore"):
            values = self._solve(stops, max_links, in_logs)
        with self._lock:
            kept = [each.z.size for each in (values, *self._kept.values()) if each is not None]
            if sum(kept) <= KEPT_FLOATS:
                self._kept[key] = values
        return values

    def _solve(self, stops: Stops, max_links: int, in_logs: bool) -> Values | None:
        topology, row = self.topology, np.arange(self.topology.n_links)
        if max_links:
            if self.gamma != 1.0 and not in_logs:
                return None
            graph = Graph.of(topology, self.utility, self.gamma, in_logs)
            z, error = prism.solve(graph, stops, max_links)
        elif self.gamma != 1.0:
            log_z = discounted.solve(Graph.of(topology, self.utility, self.gamma, in_logs), stops)
            return None if log_z is None else Values(log_z[None], row, True, -math.inf)
        else:
            factor, structure = self.factor(in_logs), topology.derived(LinkSystem).structure
            if not factor.exists:
                return None
            row, error = structure.position, factor.underflow_error
            z = np.full((1, structure.n * LANES), -np.inf if in_logs else 0.0)
            z[0, row[stops.link] * LANES + stops.lane] = 0.0 if in_logs else 1.0
            solve(structure, factor, z[0])
        if in_logs:
            return Values(z, row, True, -math.inf)
        return Values(z, row, False, math.log(error)) if error + z.max() < math.inf else None


class RecentValueFunctions:
    """A network's latest value functions, which scenarios with the same global utility share."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self._recent: list[ValueFunctions] = []

    def get(self, utility: Utility, gamma: float) -> ValueFunctions:
        for known in self._recent:
            if known.gamma == gamma and known.utility.equals(utility):
                return known
        functions = ValueFunctions(self.topology, utility, gamma)
        self._recent = [functions, *self._recent[:1]]
        return functions

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_recent": []}
