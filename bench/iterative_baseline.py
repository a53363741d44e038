"""Baselines for the discounted and prism models, which iterate over all destinations at once.

Arrays are (links, destinations), so that each iteration is one sparse matrix product.
"""

from typing import Any

import numpy as np

from bench.baseline import Block, BlockedLikelihood, Stepwise, Telescoped
from glrl_fast import ConvergenceError, InputError, Network, Paths
from glrl_fast.support.arrays import Floats

MAX_ITERATIONS = 100_000


class DiscountedBaseline(BlockedLikelihood):
    """Value iteration, then the same for the adjoint. Both start from the previous call's result.

    Each stops when its last change × gamma / (1 − gamma), which bounds its error, is within
    `tolerance`: in V itself, and relative to each destination's 1-norm in the adjoint.
    `iterations` holds the two counts of the last call.
    """

    def __init__(
        self,
        network: Network,
        paths: Paths,
        global_design: Floats,
        local_design: Floats,
        gamma: float,
        tolerance: float = 1e-11,
    ) -> None:
        if not 0 < gamma < 1:
            raise InputError(f"gamma must be between 0 and 1, not {gamma}. For 1, use Baseline.")
        super().__init__(network, paths, global_design, local_design)
        self.gamma, self._last_change = gamma, tolerance * (1 - gamma) / gamma
        shape = (self.topology.n_links, self._blocks[0].width)
        self._values, self._adjoint = np.full(shape, -np.inf), np.zeros(shape)
        self.iterations = [0, 0]

    def _prepare(self, block: Block) -> Stepwise:
        return self._stepwise(block, block.width, block.column)

    def _solve(
        self, system: Any, block: Block, terms: Any, beta: Floats, by_weight: Floats
    ) -> tuple[float, Floats]:
        self._iterate_values(system, block)
        ahead = np.exp(self.gamma * self._values)
        inverse_z = np.where(self._values > -np.inf, np.exp(-self._values), 0.0)
        value, gradient, by_ahead = terms.evaluate(beta, ahead.ravel()[terms.cells])
        self._iterate_adjoint(
            system.T.tocsr(), self.gamma * ahead, inverse_z, terms.cells, by_ahead
        )
        self._add_turn_products(self._adjoint * inverse_z, ahead, by_weight)
        return value, gradient

    def _iterate_values(self, weights: Any, block: Block) -> None:
        """V ← log(b + M exp(γV))."""
        work = np.empty_like(self._values)
        for self.iterations[0] in range(1, MAX_ITERATIONS):
            np.multiply(self._values, self.gamma, out=work)
            values = weights @ np.exp(work, out=work)
            values[block.stops] += 1.0
            with np.errstate(divide="ignore", invalid="ignore"):
                np.subtract(np.log(values, out=values), self._values, out=work)
            self._values = values
            # fmax passes over the NaN of links that stay at −inf.
            if np.fmax.reduce(np.abs(work, out=work), axis=None) <= self._last_change:
                return
        raise ConvergenceError("The values did not converge. Loosen the tolerance.")

    def _iterate_adjoint(
        self, transposed: Any, slope: Floats, inverse_z: Floats, cells: Any, by_ahead: Floats
    ) -> None:
        """λ ← ∂LL/∂V + γPᵀλ, where P[k, a] = M[k, a]·exp(γV(a)) / z(k)."""
        work, ones = np.empty_like(slope), np.ones(len(slope))
        for self.iterations[1] in range(1, MAX_ITERATIONS):
            adjoint = transposed @ np.multiply(self._adjoint, inverse_z, out=work)
            adjoint.ravel()[cells] += by_ahead
            adjoint *= slope
            change = ones @ np.abs(np.subtract(adjoint, self._adjoint, out=work), out=work)
            self._adjoint = adjoint
            if (change <= self._last_change * (ones @ np.abs(adjoint, out=work))).all():
                return
        raise ConvergenceError("The adjoint did not converge. Loosen the tolerance.")


class PrismBaseline(BlockedLikelihood):
    """z[t] = M z[t − 1] + b up to t = `max_links`, keeping every stage, and then the reverse."""

    def __init__(
        self,
        network: Network,
        paths: Paths,
        global_design: Floats,
        local_design: Floats,
        max_links: int,
    ) -> None:
        if (longest := np.diff(paths._start).max()) > max_links:
            raise InputError(f"A path has {longest} links. Raise max_links to at least that.")
        self.max_links = max_links
        super().__init__(network, paths, global_design, local_design)
        self._z = np.zeros((max_links + 1, self.topology.n_links, self._blocks[0].width))

    def _prepare(self, block: Block) -> Telescoped | Stepwise:
        stage_size = self.topology.n_links * block.width
        offset = (self.max_links - block.position) * stage_size + block.column
        if self.local_design.shape[1]:
            return self._stepwise(block, block.width, offset - stage_size)
        return Telescoped(block, self.global_design, block.width, offset)

    def _solve(
        self, system: Any, block: Block, terms: Any, beta: Floats, by_weight: Floats
    ) -> tuple[float, Floats]:
        z, transposed = self._z, system.T.tocsr()
        for stage in range(1, len(z)):
            z[stage] = system @ z[stage - 1]
            z[stage][block.stops] += 1.0
        value, gradient, by_z = terms.evaluate(beta, z.ravel()[terms.cells])

        bounds = np.searchsorted(terms.cells, np.arange(len(z) + 1) * z[0].size)
        adjoint = np.zeros_like(z[0])
        for stage in range(self.max_links, 1, -1):
            own = slice(bounds[stage], bounds[stage + 1])
            adjoint.ravel()[terms.cells[own] - stage * adjoint.size] += by_z[own]
            self._add_turn_products(adjoint, z[stage - 1], by_weight)
            adjoint = transposed @ adjoint
        return value, gradient
