"""The log-likelihood of observed paths as a function of the free parameters."""

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from glrl_fast.engine.added import Added
from glrl_fast.errors import InfeasibleError, InputError, first_few
from glrl_fast.estimation.criteria.criterion import Criterion, Position
from glrl_fast.estimation.criteria.derivatives import most_accurate
from glrl_fast.support.arrays import Floats
from glrl_fast.trips.paths import Paths

NEAR = 0.2  # of each parameter


class Gradients(NamedTuple):
    """The log-likelihood, and its gradient by each argument of `Likelihood.with_utilities`.

    An array that was not given has None. Where there is no value function, `value` is −inf and the
    gradients are NaN.
    """

    value: float
    theta: Floats
    links: Floats | None
    turns: Floats | None
    local_links: Floats | None
    local_turns: Floats | None


class Likelihood:
    """The log-likelihood as a function of the free parameters, from `Model.likelihood`.

    `theta` is an array in the order of `names`, or a dict or Series by name. The value, gradient
    and Hessian are weighted by the paths' weights; `per_path` and `scores` are not. Where there is
    no value function, `scores` and `hessian` raise `InfeasibleError`.

    With a `panel`, `per_path` and `scores` have a row per person, in order of first trip.
    The integral over `random` coefficients is refined as `theta` moves, to stay within 0.01.

    It pickles, and several threads may call it at once.
    """

    def __init__(self, criterion: Criterion, model: Any) -> None:
        self._criterion, self._model = criterion, model._as(criterion.model)
        self._refined_at = np.full(len(criterion.names), np.nan)

    def __repr__(self) -> str:
        return f"<Likelihood of {len(self._criterion.paths):,} paths in {', '.join(self.names)}>"

    @property
    def model(self) -> Any:
        """The `Model`, with whatever it takes from the paths, such as max() of a trip column."""
        return self._model

    @property
    def paths(self) -> Paths:
        """The observed paths."""
        return self._criterion.paths

    @property
    def names(self) -> list[str]:
        """The free parameters, in the order of `theta`."""
        return list(self._criterion.names)

    @property
    def threads(self) -> int:
        """The most threads that one call uses."""
        return int(self._criterion.threads)

    def value(self, theta: Any) -> float:
        """The log-likelihood; −inf where there is no value function."""
        result = self._evaluate(theta, gradient=False, per_row=False)
        return -np.inf if result is None else result.value

    def value_and_gradient(self, theta: Any) -> tuple[float, Floats]:
        """The log-likelihood and its analytic gradient; −inf and NaNs where there is none."""
        result = self._evaluate(theta, gradient=True, per_row=False)
        if result is None:
            return -np.inf, np.full(len(self.names), np.nan)
        return result.value, result.gradient

    def with_utilities(
        self,
        theta: Any,
        links: Any = None,
        turns: Any = None,
        local_links: Any = None,
        local_turns: Any = None,
    ) -> Gradients:
        """The log-likelihood with utilities of your own added to the terms', and its gradients.

        Gives `(value, theta, links, turns, local_links, local_turns)`. The first call with turns,
        or with local utilities, may prepare once more. Later calls prepare nothing.

        Args:
            theta: The free parameters.
            links: A global utility of entering each link, in the order of `network.links`.
            turns: A global utility of each turn, in the order of `network.turns`.
            local_links, local_turns: The same, but seen only on arriving.
        """
        given = links, turns, local_links, local_turns
        added = Added._make(map(self._checked_utilities, Added._fields, given))
        criterion = self._with_local if added.has_local else self._criterion
        with criterion.objective() as objective:
            result = objective(self._checked(theta), added=added)
        if result is None or result.by_added is None:
            unknown = (None if each is None else np.full(len(each), np.nan) for each in added)
            return Gradients(-np.inf, np.full(len(self.names), np.nan), *unknown)
        pairs = zip(added, result.by_added, strict=True)  # fitted effects have a gradient too
        slopes = (None if each is None else slope for each, slope in pairs)
        return Gradients(result.value, result.gradient, *slopes)

    @cached_property
    def _with_local(self) -> Criterion:
        """If travellers choose just as V assumes, only the ends of their paths were prepared."""
        model = self._criterion.model
        if not model.follows_global():
            return self._criterion
        if model.records["unseen"].is_used:
            raise InputError(
                "unseen={…} needs plain recursive logit, so it takes no local utilities. Add them "
                'as links= or turns=, or use unseen="skip", which suits every model.'
            )
        name = "_" + max(model.expressions, key=len)
        idle = model.variant(local_utility={name: "1"}, fixed=model.fixed | {name: 0.0})
        return self._criterion.variant(idle)

    def _checked_utilities(self, name: str, given: Any) -> Floats | None:
        if given is None:
            return None
        network, kind = self._criterion.model.network, name.removeprefix("local_")
        topology, ids = network._topology, network.link_ids
        size = topology.n_links if kind == "links" else topology.n_turns
        try:
            values = np.asarray(given)
        except (TypeError, ValueError):
            values = np.array(None)
        if values.shape != (size,) or values.dtype.kind not in "biuf":
            raise InputError(
                f"{name} must hold a number for each of the {size:,} rows of network.{kind}, not "
                f"{values.dtype.name} of shape {values.shape}."
            )
        if not np.isfinite(values).all():
            bad = np.flatnonzero(~np.isfinite(values))
            turns = (f"{ids[topology.turn_from[i]]} → {ids[topology.turn_to[i]]}" for i in bad)
            raise InputError(
                f"{name} is not finite for {kind} "
                f"{first_few(ids[bad] if kind == 'links' else turns, len(bad))}. "
                "To all but forbid one, give it a large negative number."
            )
        return values.astype(float, copy=False)

    def per_path(self, theta: Any) -> Floats:
        """Each path's log-probability; all −inf where there is no value function."""
        result = self._evaluate(theta, gradient=False, per_row=True)
        nothing = np.full(len(self._criterion.rows.weights), -np.inf)
        return nothing if result is None else result.per_row

    def scores(self, theta: Any) -> Floats:
        """(paths, parameters): the gradient of each path's log-probability."""
        with self._criterion.objective() as objective:
            return most_accurate(objective, self._checked(theta)).scores

    def hessian(self, theta: Any) -> Floats:
        """(parameters, parameters): the second derivatives of the log-likelihood."""
        with self._criterion.objective() as objective:
            return most_accurate(objective, self._checked(theta)).hessian

    def _evaluate(self, theta: Any, gradient: bool, per_row: bool) -> Position | None:
        with self._criterion.objective() as objective:
            return objective(self._checked(theta), gradient, per_row)

    def _checked(self, theta: Any) -> Floats:
        if hasattr(theta, "keys") and set(theta.keys()) == set(self.names):
            theta = [theta[name] for name in self.names]
        try:
            values = np.array(theta, float, ndmin=1)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.shape != (len(self.names),) or not np.isfinite(values).all():
            raise InputError(
                f"theta must hold a finite number for each of {self.names}, not {theta!r}."
            )
        self._refine(values)
        return values

    def _refine(self, theta: Floats) -> None:
        """Check the integral over random coefficients, wherever θ is far from the last check."""
        criterion, last = self._criterion, self._refined_at
        if not (criterion.model.random and criterion.parameters.are_valid(theta)):
            return
        if not (np.abs(theta - last) < NEAR * np.maximum(np.abs(last), criterion.units)).all():
            with suppress(InfeasibleError):
                criterion.refine(theta)
                self._refined_at = theta
