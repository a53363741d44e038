"""The log-likelihood of observed paths as a function of the free parameters."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from glrl_fast import arguments, preparation
from glrl_fast.derivatives import differentiate
from glrl_fast.engine.arrays import Floats, owners
from glrl_fast.engine.likelihood import Evaluation
from glrl_fast.engine.memory import Workspace
from glrl_fast.errors import InfeasibleError, InputError
from glrl_fast.model import Model
from glrl_fast.paths import Paths


class Likelihood:
    """From `Model.likelihood`. `theta` is a float array in the order of `names`.

    The value, gradient and Hessian are weighted by the paths' weights; `per_path` and `scores` are
    not. It pickles, and several threads may call it at once.
    """

    def __init__(
        self,
        model: Model,
        paths: Paths,
        threads: int | None,
        solver: str,
        fitted_limits: Mapping[Any, int] | None = None,
    ) -> None:
        preparation.check_paths(model, paths)
        # max() of a trip column is taken over these paths, and must not stick to the user's model.
        self.model = model.variant() if model.trip_columns else model
        self.paths, self.names = paths, list(model.names)
        self.threads, self.solver = arguments.thread_count(threads), solver
        self.method = preparation.choose_method(model, paths, solver)
        self.limits = preparation.prism_limits(model, paths, fitted_limits or {})
        self.engine, self.trips = preparation.prepare(
            self.model, paths, self.method, self.limits, self.threads
        )
        self._weights = self.engine.weigh(paths.weights)
        self._idle: list[Workspace] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle": []}

    def __repr__(self) -> str:
        return f"<Likelihood of {len(self.paths):,} paths in {', '.join(self.names)}>"

    def value(self, theta: Any) -> float:
        """The log-likelihood; −inf where there is no value function."""
        result = self._evaluate(theta, gradient=False, per_path=False)
        return -np.inf if result is None else result.value

    def value_and_gradient(self, theta: Any) -> tuple[float, Floats]:
        """The log-likelihood and its analytic gradient; −inf and NaNs where there is none."""
        result = self._evaluate(theta, gradient=True, per_path=False)
        if result is None:
            return -np.inf, np.full(len(self.names), np.nan)
        return result.value, result.gradient

    def per_path(self, theta: Any) -> Floats:
        """Each path's log-probability; all −inf where there is no value function."""
        result = self._evaluate(theta, gradient=False, per_path=True)
        return np.full(len(self.paths), -np.inf) if result is None else result.per_path

    def scores(self, theta: Any) -> Floats:
        """(paths, parameters): the gradient of each path's log-probability."""
        with self.objective() as objective:
            return objective.derivatives(self._checked(theta))[1]

    def hessian(self, theta: Any) -> Floats:
        """(parameters, parameters): the second derivatives of the log-likelihood."""
        with self.objective() as objective:
            return objective.derivatives(self._checked(theta))[0]

    def _evaluate(self, theta: Any, gradient: bool, per_path: bool) -> Evaluation | None:
        with self.objective() as objective:
            return objective(self._checked(theta), gradient, per_path)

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
        return values

    @cached_property
    def units(self) -> Floats:
        """For each parameter, a change that alters an observed step's utility by about one."""
        model, paths, units = self.model, self.paths, []
        is_choice = (paths.turn_index >= 0) | (paths.origin == "node")
        steps = (paths.link_index, paths.turn_index, owners(paths.start))
        link, turn, path = (column[is_choice] for column in steps)
        for index, attribute in enumerate(model.attributes):
            values = attribute.on_moves(link, turn, paths.trips, path)
            if not values.any():  # never chosen, so look at what was on offer
                offered = self.engine.observations.states.slot_attributes[index]
                values = offered if attribute.level == "trip" else attribute.on_turns()
            units.append(1.0 / (model.mu * _typical_size(values)))
        return np.array([*units, model.mu, 0.1])[model.free]

    @contextmanager
    def objective(
        self, weights: Floats | None = None, threads: int | None = None
    ) -> Iterator["Objective"]:
        """This likelihood for one caller, with the paths' weights or with others."""
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = Workspace(self.threads)
        workspace.threads = threads or self.threads
        yield Objective(self, weights, workspace)
        self._idle.append(workspace)  # not after an interrupt, when a thread may still be using it

    def release_memory(self) -> None:
        self._idle.clear()


def _typical_size(values: Floats) -> float:
    """Unmoved by rare huge values, and by any number of all but zero ones."""
    sizes = np.abs(values)
    sizes = sizes[sizes > 1e-6 * sizes.max(initial=0.0)]
    return float(np.partition(sizes, rank := len(sizes) * 3 // 4)[rank]) if len(sizes) else 1.0


class Objective:
    """What the optimiser calls. It counts its evaluations and notes which solvers ran."""

    def __init__(
        self, likelihood: Likelihood, weights: Floats | None, workspace: Workspace
    ) -> None:
        self.likelihood, self.workspace = likelihood, workspace
        self.path_weights = likelihood.paths.weights if weights is None else weights
        self._weights = likelihood._weights if weights is None else likelihood.engine.weigh(weights)
        self.evaluations = 0

    @cached_property
    def mean_weight(self) -> float:
        return float(self.path_weights[self.path_weights > 0].mean())

    @cached_property
    def n_steps(self) -> float:
        """The weighted number of choices, to which rounding errors are proportional."""
        return float((self.path_weights * np.diff(self.likelihood.paths.start)).sum())

    def __call__(
        self, theta: Floats, gradient: bool = True, per_path: bool = False
    ) -> Evaluation | None:
        """None where there is no value function."""
        model, self.evaluations = self.likelihood.model, self.evaluations + 1
        point = model.point(theta)
        if not (point.mu_g > 0 and 0 < point.gamma <= 1):
            return None
        try:
            result = self.likelihood.engine.evaluate(
                point, self._weights, self.workspace, gradient, per_path
            )
        except InfeasibleError:
            return None
        return result._replace(gradient=result.gradient[model.free])

    def derivatives(self, theta: Floats) -> tuple[Floats, Floats]:
        """(Hessian, scores)."""
        return differentiate(
            lambda at: self(at, per_path=True), theta, self.likelihood.units, self.n_steps
        )
