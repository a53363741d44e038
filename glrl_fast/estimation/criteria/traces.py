"""The log-likelihood of GPS traces, one to a row, as a sum over paths that were drawn for each."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from glrl_fast.engine.problem import Added, Analytic
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.errors import unwarned
from glrl_fast.estimation.criteria.criterion import Criterion, Position
from glrl_fast.estimation.criteria.derivatives import differentiate
from glrl_fast.estimation.criteria.mixture import Mixture
from glrl_fast.estimation.criteria.paths import PathLikelihood
from glrl_fast.specification.model import Specification
from glrl_fast.support.arrays import Flags, Floats, Ints
from glrl_fast.trips.lattice import Draws
from glrl_fast.trips.paths import Paths
from glrl_fast.trips.traces import Traces


class TraceLikelihood(Criterion):
    """Every trace has draws. `paths` holds the likeliest path of each."""

    can_clean = False
    # From the rounds that drew the paths; see `rounds`.
    data: Any  # a `DataDigest` that is the same for all models
    drawn_near: dict[str, float]
    gps: dict[str, float]

    def __init__(
        self,
        model: Specification,
        traces: Traces,
        draws: Draws,
        threads: int | None,
        solver: str = "auto",
    ) -> None:
        best, rows = draws.likeliest, np.arange(len(traces))
        # This also takes any mean() of a trip column over the traces, and not over the draws.
        matched = PathLikelihood(model, paths_of(traces, rows, *best[:2]), threads, solver)
        super().__init__(matched.model, matched.paths, threads)
        self.traces, self.draws, self.solver = traces, draws, matched.solver
        if isinstance(model.max_links, int):  # longer paths have no probability
            fits = np.diff(draws.start) <= model.max_links
            self.draws = draws = draws.select(fits | ~np.isin(draws.track, draws.track[fits]))
        with unwarned():
            drawn = paths_of(traces, draws.track, draws.start, draws.links)
            self.drawn = PathLikelihood(self.model, drawn, threads, solver)
        self._mixture = Mixture(self.drawn, np.arange(len(drawn)), draws.track)
        self._log_weight = draws.log_weight

    def part(self, rows: Ints, threads: int) -> "TraceLikelihood":
        mixture, kept = self._mixture.part(rows, threads)
        return self._part(rows, threads, _mixture=mixture, _log_weight=self._log_weight[kept])

    def prepare(self) -> None:
        self._mixture.each.prepare()

    def evaluate(
        self,
        theta: Floats,
        weights: Floats,
        workspace: Workspace,
        gradient: bool,
        per_row: bool,
        added: Added | None = None,
    ) -> Position:
        wanted = weights if gradient else None
        mixed = self._mixture.evaluate(theta[None], self._log_weight, workspace, wanted, added)
        value = float((weights * mixed.per_row).sum())
        return Position(
            theta, value, mixed.gradients[0], mixed.per_row, mixed.solvers, mixed.by_added
        )

    def differentiate(self, theta: Floats, weights: Floats, workspace: Workspace) -> Analytic:
        return self._mixture.differentiate(theta, self._log_weight, workspace, weights)

    @property
    def analytic_cost(self) -> float:
        return self.drawn.analytic_cost

    def posterior(self, theta: Floats) -> Floats:
        """Each drawn path's share of its trace."""
        log_weight, workspace = self.draws.log_weight, Workspace(self.threads)
        return self._mixture.evaluate(theta[None], log_weight, workspace, None).posterior[0]

    def sampling_variances(self, theta: Floats) -> tuple[Floats, float]:
        """From one seed to another: (of the gradient (K, K), of the value), by the delta method."""
        track, count, posterior = self.draws.track, self.draws.count, self.posterior(theta)
        with self.drawn.objective() as objective:
            scores = (
                differentiate(objective, theta).scores if len(theta) else np.empty((len(track), 0))
            )
        first = np.searchsorted(track, np.arange(len(self.traces)))
        scores -= np.add.reduceat(posterior[:, None] * scores, first)[track]
        weights = self.rows.weights[track] ** 2 / count
        excess = posterior - count / np.bincount(track, count)[track]
        of_gradient = np.einsum("n,ni,nj->ij", weights * posterior**2, scores, scores)
        return of_gradient, float((weights * excess**2).sum())

    def variant(self, model: Specification, threads: int | None = None) -> "TraceLikelihood":
        return TraceLikelihood(model, self.traces, self.draws, threads or self.threads)

    def null_log_likelihood(self) -> float:
        joint = self.draws.log_weight + self.drawn.solver.null_log_likelihoods()
        first = np.searchsorted(self.draws.track, np.arange(len(self.traces)))
        return float((np.logaddexp.reduceat(joint, first) * self.rows.weights).sum())

    @property
    def units(self) -> Floats:
        return self.drawn.units

    def costly_directions(self, is_free: Flags) -> Iterator[Floats]:
        return self.drawn.costly_directions(is_free)

    def boundary(self, inside: Floats, outside: Floats) -> tuple[Floats, float] | None:
        return self.drawn.boundary(inside, outside)

    def why_infeasible(self, theta: Floats) -> str:
        return self.drawn.why_infeasible(theta)

    def release_memory(self) -> None:
        super().release_memory()
        self.drawn.release_memory()


def paths_of(traces: Traces, rows: Ints, start: Ints, links: Ints) -> Paths:
    """Paths from the lattice, which need no checks. Each has the columns of its row."""
    turns = traces.network._topology.find_turns(np.roll(links, 1), links)
    turns[start[:-1]] = -1
    ends = traces.origin, traces.destination
    trips, weights = traces.trips.iloc[rows], traces.weights[rows]
    return Paths(traces.network, start, links, turns, trips, weights, *ends, traces.dropped)
