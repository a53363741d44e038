"""The model's equations on dense arrays, for small networks. It shares no code with the package.

Links and nodes are positions 0, 1, …; [k, a] is the turn from link k to link a. Everything is done
in logarithms, so nothing underflows and tiny probabilities keep their relative accuracy.
"""

from functools import cached_property

import numpy as np
from scipy.special import entr

log_sum = np.logaddexp.reduce


def log_walk_sums(log_weights):
    """[k, a]: the log of the summed weights of all walks from k to a, which is log (I − M)⁻¹.

    It is −inf where there is no walk and +inf where the sum diverges, so a divergent cycle shows
    only in the pairs that can use it. Links are let into the walks one by one (Kleene).
    """
    sums = log_weights.copy()
    for via in range(len(sums)):
        loop = sums[via, via]
        repeats = -np.log(-np.expm1(loop)) if loop < 0 else np.inf
        pairs = np.ix_(sums[:, via] > -np.inf, sums[via] > -np.inf)
        sums[pairs] = np.logaddexp(sums[pairs], sums[pairs[0], via] + repeats + sums[via, pairs[1]])
    np.fill_diagonal(sums, np.logaddexp(np.diag(sums), 0.0))
    return sums


def log_logit(utilities):
    """Log-probabilities along the last axis; all −inf where no option is available."""
    total = log_sum(utilities, axis=-1, keepdims=True)
    return utilities - np.where(total > -np.inf, total, 0.0)


class Reference:
    """A model at given parameters.

    `global_utility` and `local_utility` broadcast to (n_links, n_links), so a vector is a utility
    of the link entered. `global_first` and `local_first` (n_links,) are those of choosing a first
    link. `closed` lists nodes without through traffic and `banned` lists turns (k, a). `spread`
    (n_links,) is σ in the nested model.

    A destination is given as `stops`, the links that may stop: see `entering`.
    """

    def __init__(
        self,
        tail,
        head,
        global_utility,
        local_utility=0.0,
        *,
        global_first=0.0,
        local_first=0.0,
        closed=(),
        banned=(),
        mu=1.0,
        mu_g=1.0,
        gamma=1.0,
        max_links=None,
        spread=None,
    ):
        self.tail, self.head, self.n_links = np.array(tail), np.array(head), len(tail)
        self.is_turn = (self.head[:, None] == self.tail) & ~np.isin(self.head, closed)[:, None]
        for left, entered in banned:
            self.is_turn[left, entered] = False
        self.global_utility = np.where(self.is_turn, global_utility, -np.inf)
        self.local_utility, self.local_first = local_utility, local_first
        self.global_first = global_first
        self.mu, self.mu_g, self.gamma, self.max_links = mu, mu_g, gamma, max_links
        self.is_nested = spread is not None
        self.spread = np.ones(self.n_links) if spread is None else np.array(spread)
        self._solved = {}

    def entering(self, node):
        return tuple(np.flatnonzero(self.head == node))

    def values(self, stops, links_left=None):
        """V by link: −inf where no stop is in reach, +inf where there is no value function.

        In a prism, `links_left` counts the link itself and those that may still follow.
        """
        key = (tuple(stops), links_left)
        if key not in self._solved:
            if links_left is not None:
                values = np.full(self.n_links, -np.inf)
                self._solved[key[0], 0] = values
                for count in range(1, links_left + 1):
                    values = log_sum(self._planned(stops, values), axis=1) / self.mu_g
                    self._solved[key[0], count] = values
            elif self.is_nested:
                self._solved[key] = self._nested_values(stops)
            elif self.gamma < 1:
                self._solved[key] = self._discounted_values(stops)
            else:
                self._solved[key] = log_sum(self._walk_sums[:, list(stops)], axis=1) / self.mu_g
        return self._solved[key]

    def turn_probabilities(self, stops, links_left=None):
        """(p[k, a], p_stop[k]). Rows with no value function are all 0."""
        probabilities = np.exp(self._log_choices(stops, links_left, self.local_utility))
        return probabilities[:, :-1], probabilities[:, -1]

    def path_log_probabilities(self, paths, origin="link", destination="node", local_by_trip=None):
        """One for each path; −inf where the trip can use a link that has no value function.

        local_by_trip[i], if given, is the pair (local_utility, local_first) of path i.
        """
        all_stops = [self.entering(self.head[path[-1]]) for path in paths]
        if destination == "link":
            all_stops = [(path[-1],) for path in paths]
        if local_by_trip is None:
            local_by_trip = [(self.local_utility, self.local_first)] * len(paths)

        result = np.zeros(len(paths))
        for i, (path, stops) in enumerate(zip(paths, all_stops, strict=True)):
            local, local_first = local_by_trip[i]
            limit = self.max_links
            if limit == "observed":
                limit = max(len(p) for p, s in zip(paths, all_stops, strict=True) if s == stops)
            if limit is not None and len(path) > limit:
                result[i] = -np.inf
                continue
            if origin == "node":
                result[i] = self._log_first(self.tail[path[0]], stops, limit, local_first)[path[0]]
            for passed, (link, choice) in enumerate(zip(path, [*path[1:], -1], strict=True)):
                links_left = None if limit is None else limit - passed
                result[i] += self._log_choices(stops, links_left, local, link)[choice]
        return result

    def link_flows(self, origins, destinations, flows):
        """Expected traversals of each link, for flows between nodes."""
        total = np.zeros(self.n_links)
        for origin, destination, flow in zip(origins, destinations, flows, strict=True):
            stops = self.entering(destination)
            log_first = self._log_first(origin, stops, self.max_links, self.local_first)
            if self.max_links is None:
                log_turns = self._log_choices(stops, None, self.local_utility)[:, :-1]
                starts = log_first > -np.inf
                total += flow * np.exp(log_first[starts]) @ np.exp(log_walk_sums(log_turns)[starts])
            else:
                on_links = flow * np.exp(log_first)
                for links_left in range(self.max_links, 0, -1):
                    total += on_links
                    on_links = on_links @ self.turn_probabilities(stops, links_left)[0]
        return total

    def appraise(self, origin, stops, on_turns=0.0, on_first=0.0, select=()):
        """For one traveller from a node: (logsum, welfare, the attribute's total, the flows of
        those who pass a selected link). It follows the traveller step by step.
        """
        limit, links = self.max_links, np.arange(self.n_links)
        ahead = np.where(self.tail == origin, self.values(stops, limit), -np.inf)
        logsum = log_sum(self.mu_g * (self.global_first + self.gamma * ahead)) / self.mu_g
        first = np.exp(self._log_first(origin, stops, limit, self.local_first))
        welfare = (first * (self.global_first + self.local_first) + entr(first) / self.mu).sum()
        total = (first * on_first).sum()
        utility = np.where(self.is_turn, self.global_utility + self.local_utility, 0.0)
        # Everyone, and those who have avoided the selection; [k, a] counts their visits to a.
        allowed = np.array([np.ones(self.n_links), ~np.isin(links, select)])
        here, flows = first * allowed, np.zeros((2, self.n_links))
        visits = here[:, :, None] * np.eye(self.n_links)
        for passed in range(limit or 100_000):
            if limit or not passed:
                turn, stop = self.turn_probabilities(stops, limit and limit - passed)
                entropy = entr(turn).sum(axis=1) + entr(stop)
            welfare += here[0] @ ((turn * utility).sum(axis=1) + self.spread / self.mu * entropy)
            total += here[0] @ (turn * on_turns).sum(axis=1)
            flows += stop @ visits
            here = here @ turn * allowed
            visits = turn.T @ visits * allowed[:, :, None] + here[:, :, None] * np.eye(self.n_links)
            if here.sum() < 1e-16:
                return logsum, welfare, total, flows[0] - flows[1]
        raise AssertionError("the traveller does not arrive")

    @cached_property
    def _walk_sums(self):
        return log_walk_sums(self.mu_g * self.global_utility)

    def _with_stop(self, utilities, stops, links=slice(None)):
        """Stopping is the last option."""
        stop = np.where(np.isin(np.arange(self.n_links), stops), 0.0, -np.inf)
        return np.concatenate([utilities[links], stop[links, None]], axis=-1)

    def _planned(self, stops, values):
        return self._with_stop(self.mu_g * (self.global_utility + self.gamma * values), stops)

    def _nested_values(self, stops):
        """By plain iteration from −inf, which rises to V if there is one."""
        values = np.full(self.n_links, -np.inf)
        for _ in range(20_000):
            planned = self._planned(stops, values) / self.spread[:, None]
            values, old = self.spread * log_sum(planned, axis=1) / self.mu_g, values
            if np.allclose(values, old, rtol=1e-15, atol=1e-14):
                return values
        raise AssertionError("the nested values did not converge")

    def link_sizes(self, stops, first_link=None, origin=None):
        """The expected flows of one traveller from a first link, or from an origin node."""
        if origin is None:
            first = 1.0 * (np.arange(self.n_links) == first_link)
        else:
            first = np.exp(self._log_first(origin, stops, None, self.local_first))
        return np.linalg.solve(np.eye(self.n_links) - self.turn_probabilities(stops)[0].T, first)

    def _discounted_values(self, stops):
        reaching = np.isin(np.arange(self.n_links), stops)
        for _ in range(self.n_links):
            reaching |= self.is_turn[:, reaching].any(axis=1)
        values = np.where(reaching, 0.0, -np.inf)
        # Newton's method converges quadratically, so a small step leaves only rounding.
        for _ in range(200):
            planned = self._planned(stops, values)[reaching]
            residual = log_sum(planned, axis=1) / self.mu_g - values[reaching]
            turns = np.exp(log_logit(planned))[:, :-1][:, reaching]
            step = np.linalg.solve(np.eye(len(turns)) - self.gamma * turns, residual)
            values[reaching] += step
            if np.all(np.abs(step) < 1e-10 * (1 + np.abs(values[reaching]))):
                return values
        raise AssertionError("the discounted values did not converge")

    def _log_choices(self, stops, links_left, local, links=slice(None)):
        ahead = self.values(stops, None if links_left is None else links_left - 1)
        diverges = ahead == np.inf
        ahead = np.where(diverges, -np.inf, ahead)
        utilities = self.mu * (self.global_utility + local + self.gamma * ahead)
        choices = log_logit(self._with_stop(utilities, stops, links) / self.spread[links, None])
        return np.where(diverges[links, None], -np.inf, choices)

    def _log_first(self, origin, stops, limit, local_first):
        ahead = np.where(self.tail == origin, self.values(stops, limit), -np.inf)
        if ahead.max() == np.inf:
            return np.full(self.n_links, -np.inf)
        return log_logit(self.mu * (self.global_first + local_first + self.gamma * ahead))
