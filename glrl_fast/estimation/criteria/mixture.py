"""A row's likelihood as a weighted sum of products of path probabilities.

    L(row) = Σ_c Σ_{g in row} exp(log_weight[c, g]) · Π_{path in g} P(path | θ_c)

For a GPS trace there is one θ, and a *group* g is one path that the points allow. For a person in
a latent class there is a θ for each class c, and one group: all the person's paths. The gradient is
that of the paths' own likelihood, under the posterior weights.
"""

from typing import Any, NamedTuple

import numpy as np

from glrl_fast.engine.added import Added
from glrl_fast.engine.likelihood.repeating import Repeating
from glrl_fast.engine.problem import Analytic
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.errors import InfeasibleError
from glrl_fast.estimation.criteria.criterion import Criterion, Position
from glrl_fast.support.arrays import Floats, Ints


class Mixed(NamedTuple):
    per_row: Floats  # (rows,) log L
    posterior: Floats  # (components, groups) each term's share of its row
    gradients: Floats  # (components, K) of the rows' weighted sum by each θ, if asked for
    solvers: tuple[str, ...]
    by_added: Added | None  # the gradient by added utilities, which all components share


class Mixture(NamedTuple):
    """Every row has a group."""

    each: Criterion  # whose rows are the paths
    group: Ints  # (paths,)
    row: Ints  # (groups,)

    def part(self, rows: Ints, threads: int) -> tuple["Mixture", Ints]:
        """(the mixture of these rows alone, the groups that it keeps)."""
        groups = np.flatnonzero(np.isin(self.row, rows))
        paths = np.flatnonzero(np.isin(self.group, groups))
        renumbered = groups.searchsorted(self.group[paths]), rows.searchsorted(self.row[groups])
        return Mixture(self.each.part(paths, threads), *renumbered), groups

    def evaluate(
        self,
        thetas: Floats,
        log_weight: Floats,
        workspace: Workspace,
        row_weights: Floats | None,
        added: Added | None = None,
    ) -> Mixed:
        """thetas is (components, K). Without `row_weights`, there are no gradients."""
        each, group, row = self

        def at(c: int, weights: Any, gradient: bool) -> Position:
            own = Repeating.at(workspace, c, len(thetas))
            return each.evaluate(thetas[c], weights, own, gradient, not gradient, added)

        logs = [at(c, each.own_weights, False) for c in range(len(thetas))]
        joint = log_weight + np.array([np.bincount(group, one.per_row, len(row)) for one in logs])
        largest = np.full(row.max() + 1, -np.inf)
        np.maximum.at(largest, row, joint.max(axis=0))
        if not np.isfinite(largest).all():
            raise InfeasibleError
        posterior = np.exp(joint - largest[row])
        totals = np.bincount(row, posterior.sum(axis=0))
        posterior /= totals[row]
        gradients, by_added = np.zeros(np.shape(thetas)), None
        if row_weights is not None:
            shares = posterior * row_weights[row]
            for c in reversed(range(len(thetas))):  # the last is still in the cache
                one = at(c, each.weigh(shares[c, group]), True)
                gradients[c], by_added = one.gradient, Added.total([by_added, one.by_added])
        solvers = tuple(dict.fromkeys(name for one in logs for name in one.solvers))
        return Mixed(largest + np.log(totals), posterior, gradients, solvers, by_added)

    def differentiate(
        self, theta: Floats, log_weight: Floats, workspace: Workspace, row_weights: Floats
    ) -> Analytic:
        """With one θ. A row's score is its groups' mean under the posterior, and its Hessian is
        their mean Hessian plus the covariance of their scores.
        """
        each, group, row = self
        posterior = self.evaluate(theta[None], log_weight, workspace, None).posterior[0]
        shares, own = posterior * row_weights[row], Repeating.at(workspace, 0, 1)
        hessian, by_path = each.differentiate(theta, each.weigh(shares[group]), own)
        by_group = np.array([np.bincount(group, score, len(row)) for score in by_path.T])
        by_row = np.array([np.bincount(row, posterior * score) for score in by_group], float)
        apart = by_group - by_row[:, row]
        return Analytic(hessian + np.einsum("ig,jg->ij", shares * apart, apart), by_row.T)
