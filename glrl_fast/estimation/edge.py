"""The edge of feasibility, as far as the optimiser has run into it.

V exists while the spectral radius ρ of M is below 1. log ρ is convex in μG·βG, and its gradient is
the mean of each attribute along the longest walks. So each infeasible point gives a plane that has
the feasible points on one side.
"""

import numpy as np

from glrl_fast.estimation.chart import Chart
from glrl_fast.estimation.objective import Prepared
from glrl_fast.prediction import cycles
from glrl_fast.support.arrays import Floats

PATIENCE = 4  # infeasible trials before the edge is worth mapping


class Edge:
    def __init__(self, likelihood: Prepared, chart: Chart, n_free: int) -> None:
        self.likelihood, self.chart = likelihood, chart
        self.meetings, self.has_directions = 0, n_free > 1
        # (μG·βG at an infeasible point, the normal there), over all the global terms
        self.planes: list[tuple[Floats, Floats]] = []

    @property
    def is_familiar(self) -> bool:
        return self.meetings >= PATIENCE

    def _utility(self, theta: Floats) -> Floats:
        point = self.likelihood.model.point(theta)
        return point.mu_g * point.coefficients[: len(self.likelihood.model.global_utility)]

    def learn(self, here: Floats, beyond: Floats) -> bool:
        """Take note of an infeasible point. Returns whether it gave a plane."""
        model, self.meetings = self.likelihood.model, self.meetings + 1
        if not self.is_familiar or model.point(here).gamma < 1 or not self.has_directions:
            return False
        outside = self._utility(beyond)
        if self.planes and np.allclose(self.planes[-1][0], outside, rtol=1e-3, atol=0):
            normal = self.planes.pop()[1]
        else:
            usable = self.likelihood.solver.usable
            normal = cycles.attributes_on_long_walks(model, model.point(beyond), usable)
        if separates := bool(normal @ (outside - self._utility(here)) > 0):
            self.planes = [*self.planes[-len(outside) :], (outside, normal)]
        return separates

    def constraints(self, theta: Floats) -> tuple[Floats, Floats]:
        """(rows, room): a step in the chart reaches plane i where rows[i] @ step = room[i]."""
        model, chart, utility = self.likelihood.model, self.chart, self._utility(theta)
        rows, room = np.zeros((len(self.planes), len(theta))), np.empty(len(self.planes))
        for i, (outside, normal) in enumerate(self.planes):
            rows[i, chart.is_global] = (
                model.point(theta).mu_g
                * normal[model.free[chart.is_global]]
                * chart.units[chart.is_global]
            )
            rows[i, chart.is_mu_g] = normal @ utility
            room[i] = normal @ (outside - utility)
        return rows[room > 0], room[room > 0]
