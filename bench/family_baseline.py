"""Link size and nesting in SciPy, with the engine's numbers.

Link size takes one `splu` for each origin and destination. Nesting takes Newton's method from the
last call's solution, with one `splu` a step, for each destination, or with link size for each pair.
The last factor also serves the gradient. All indexing, and the link sizes, are prepared beforehand.
The model has mu = mu_g = 1, and paths are conditional on their first link.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from glrl_fast import Paths
from glrl_fast.support.arrays import Floats, Ints, group_by, take_runs

LAST_STEP = 1e-8  # of Newton's method; the gradient is about as accurate


class Problem:
    """Paths that share a value function."""

    def __init__(self, paths: Paths, members: Ints, stops: Ints) -> None:
        self.members, self.stops = members, stops
        self.links = take_runs(paths._start, paths._link_index, members)[1]
        turns = take_runs(paths._start, paths._turn_index, members)[1]
        self.turns, self.first = turns[turns >= 0], self.links[0]
        self.size: Floats | None = None  # by link
        self.value: Floats | None = None  # the warm start


class FamilyBaseline:
    """`design` is (turns, K) and `nesting` (links, A); `reference` (K,) asks for link size.

    Only the problems in `sample`, given as a count, are prepared and solved.
    """

    def __init__(
        self, paths: Paths, design: Floats, nesting: Floats, reference: Any, sample: int
    ) -> None:
        self.topology = topology = paths.network._topology
        self.design, self.nesting = design, nesting
        n = topology.n_links
        self.left, self.entered = (
            topology.turn_from.astype(np.intp),
            topology.turn_to.astype(np.intp),
        )
        rows, columns = np.append(self.left, np.arange(n)), np.append(self.entered, np.arange(n))
        keys, self._slot = np.unique(columns * n + rows, return_inverse=True)
        self._rows, self._start = keys % n, np.searchsorted(keys, np.arange(n + 1) * n)

        destination, stop_start, stop_link = paths._stop_sets()
        origin = paths._link_index[paths._start[:-1]] * (reference is not None)
        start, members = group_by(np.unique(destination * np.int64(n) + origin, False, True)[1], 0)
        self.n_problems = len(start) - 1
        self.problems = []
        for i in np.unique(np.linspace(0, self.n_problems - 1, sample).astype(int)):
            own = members[start[i] : start[i + 1]]
            stops = take_runs(stop_start, stop_link, destination[own[:1]])[1]
            self.problems.append(Problem(paths, own, stops))
        if reference is not None:
            factor = self._factor(np.exp(design @ reference))
            for problem in self.problems:
                z, ahead = self._both_ways(factor, problem)
                problem.size = ahead * z / z[problem.first]

    def sampled_paths(self) -> Ints:
        return np.concatenate([problem.members for problem in self.problems])

    def value_and_gradient(
        self, beta: Floats, by_size: float, omega: Floats
    ) -> tuple[float, Floats]:
        """The gradient is by beta, link size's coefficient (0 without it), and omega."""
        shared, spread = self.design @ beta, np.exp(self.nesting @ omega)
        value, by_turn, by_link, size_slope = 0.0, np.zeros(len(shared)), np.zeros(len(spread)), 0.0
        for problem in self.problems:
            size = None if problem.size is None else problem.size[self.entered]
            utility = shared if size is None else shared + by_size * size
            if len(omega):
                part, slopes = self._nested(problem, utility, spread, by_link)
            else:
                part, slopes = self._linear(problem, utility)
            value, by_turn = value + part, by_turn + slopes
            size_slope += 0.0 if size is None else slopes @ size
        return value, np.concatenate([by_turn @ self.design, [size_slope], by_link @ self.nesting])

    def _factor(self, weights: Floats) -> Any:
        n = self.topology.n_links
        entries = np.bincount(self._slot, np.append(-weights, np.ones(n)))
        return splu(sparse.csc_matrix((entries, self._rows, self._start), (n, n)))

    def _both_ways(self, factor: Any, problem: Problem) -> tuple[Floats, Floats]:
        stops, first = np.zeros((2, self.topology.n_links))
        stops[problem.stops] = first[problem.first] = 1.0
        return factor.solve(stops), factor.solve(first, trans="T")

    def _linear(self, problem: Problem, utility: Floats) -> tuple[float, Floats]:
        weights, count = np.exp(utility), len(problem.members)
        z, ahead = self._both_ways(self._factor(weights), problem)
        slopes = ahead[self.left] * weights * z[self.entered] * (-count / z[problem.first])
        np.add.at(slopes, problem.turns, 1.0)
        return utility[problem.turns].sum() - count * np.log(z[problem.first]), slopes

    def _nested(
        self, problem: Problem, utility: Floats, spread: Floats, by_link: Floats
    ) -> tuple[float, Floats]:
        """Adds ∂LL/∂log σ to `by_link`."""
        left, entered, n = self.left, self.entered, len(spread)
        x = self._best_paths(problem, utility) if problem.value is None else problem.value
        reaches, sharpness = np.isfinite(x), 1.0 / spread
        is_open, x, step = reaches[entered], np.where(reaches, x, 0.0), np.ones(1)
        turn_sharpness = sharpness[left]
        while np.abs(step).max() > LAST_STEP:
            logits = (utility + x[entered] - x[left]) * turn_sharpness
            odds = np.exp(logits, where=is_open, out=np.zeros(len(logits)))
            total = np.bincount(left, odds, n) + ~reaches
            total[problem.stops] += np.exp(-x[problem.stops] * sharpness[problem.stops])
            shares = odds / total[left]
            factor = self._factor(shares)
            x = x + (step := factor.solve(spread * np.log(total)))
        problem.value = np.where(reaches, x, -np.inf)

        turns, links = problem.turns, problem.links
        worth = utility + x[entered]
        by_choice = np.bincount(left[turns], worth[turns] * turn_sharpness[turns], n)
        by_choice -= np.bincount(links, x[links] * sharpness[links], n)
        pull = np.bincount(entered[turns], turn_sharpness[turns], n)
        flows = factor.solve(pull - np.bincount(links, sharpness[links], n), trans="T")
        by_link += flows * (x - np.bincount(left, shares * worth, n)) - by_choice
        slopes = flows[left] * shares
        np.add.at(slopes, turns, turn_sharpness[turns])
        return by_choice.sum(), slopes

    def _best_paths(self, problem: Problem, utility: Floats) -> Floats:
        n = self.topology.n_links
        costs = sparse.csr_matrix((np.maximum(-utility, 1e-9), (self.entered, self.left)), (n, n))
        return -dijkstra(costs, indices=problem.stops, min_only=True)
