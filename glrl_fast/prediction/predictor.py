"""A model at given parameters, as plain data."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.engine import travel
from glrl_fast.engine.observations import Stops
from glrl_fast.engine.reachability import Journeys
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.threads import ThreadCount, run
from glrl_fast.engine.values import ValueFunctions, Values
from glrl_fast.errors import InfeasibleError, InputError, first_few
from glrl_fast.prediction import cycles
from glrl_fast.prediction.demand import ENDS, locate, stop_links
from glrl_fast.specification import preparation
from glrl_fast.specification.model import Specification
from glrl_fast.support import arguments
from glrl_fast.support.arrays import Flags, Floats, Ints
from glrl_fast.trips.paths import Paths


class Predictor:
    """What is behind a `Choice`. `fitted_limits` holds a fit's max_links="observed"."""

    def __init__(
        self,
        model: Specification,
        params: Any,
        threads: int | None,
        fitted_limits: Mapping[Any, int] | None = None,
        limits_kind: str = "node",
    ) -> None:
        given = arguments.by_name(params, "params")
        for name, value in model.fixed.items():  # repeating a fixed value does no harm
            if name in given and given[name] == value:
                del given[name]
        given = arguments.by_name(given, "params", model.names)
        if missing := [name for name in model.names if name not in given]:
            raise InputError(
                f"params has no value for {first_few(map(repr, missing), len(missing))}. "
                "Give every free parameter."
            )
        ranges = {"mu_g": (0.0, np.inf), "gamma": (0.0, 1.0)}
        theta = [
            arguments.number(given[name], repr(name), *ranges.get(name, ())) for name in model.names
        ]
        self.model, self.params = model, pd.Series(theta, model.names, float)
        self.threads = ThreadCount(threads)
        self.point = model.point(np.array(theta))
        self._fitted_limits, self._limits_kind = dict(fitted_limits or {}), limits_kind

    @property
    def follows_global(self) -> bool:
        point, local = self.point, self.point.coefficients[len(self.model.global_utility) :]
        return point.mu == point.mu_g and point.gamma == 1.0 and not local.any()

    def behaviour(
        self, model: Specification, from_nodes: bool, trips: pd.DataFrame, row: int
    ) -> travel.Behaviour:
        """The step utilities of the traveller in one row of `trips`."""
        topology, point = model.network._topology, self.point
        move_start, move_link = topology.moves(from_nodes)
        link = move_link if from_nodes else move_link[: topology.n_turns]
        turn, step = np.arange(len(link)), np.zeros(len(move_link))
        turn[topology.n_turns :] = -1
        for attribute, beta in zip(model.attributes, point.coefficients, strict=True):
            step[: len(link)] += (
                point.mu * beta * attribute.on_moves(link, turn, trips, np.full(len(link), row))
            )
        return travel.Behaviour(move_start, move_link, step, point.gamma * point.mu / point.mu_g)

    def max_links(self, destinations: Ints, kind: str) -> Ints:
        """The most links in a path to each destination; 0 for no limit."""
        if not isinstance(self.model.max_links, str):
            return np.full(len(destinations), self.model.max_links or 0)
        network = self.model.network
        ids = (network.node_ids if kind == "node" else network.link_ids)[destinations].tolist()
        known = self._fitted_limits if kind == self._limits_kind else {}
        if missing := [id_ for id_ in ids if id_ not in known]:
            raise InputError(
                'max_links="observed" has a limit only for the destinations of a fit\'s paths, and '
                f"none for {first_few(missing, len(missing))}. Give max_links a number."
            )
        return np.array([known[id_] for id_ in ids])

    def value_functions(self, usable: Flags) -> ValueFunctions:
        return self.model.solver.value_functions(self.model.problem, self.point, usable)

    def solve_for(self, destination: Any, kind: str) -> tuple[Ints, int, Values]:
        """(stop links, the most links, log z on every link in lane 0)."""
        network, topology = self.model.network, self.model.network._topology
        index = locate(network, [destination], arguments.one_of(kind, "kind", ENDS), "destination")
        start, links = stop_links(network, index, kind)
        anywhere = np.array([0, topology.n_links]), np.arange(topology.n_links)
        usable = Journeys(topology, anywhere, (start, links)).usable_links()
        functions = self.value_functions(usable)
        limit = int(self.max_links(index, kind)[0])
        functions.require_memory(limit, 1)
        stops, solved = Stops.of(start, links, np.zeros(1, int)), list[Values | None]()
        with self.explained(usable):
            # Every link is wanted here, so the far ones must not underflow.
            run(lambda *_: solved.append(functions.block(stops, limit, True)), 1, 1, long=True)
            if (values := solved[0]) is None or not (values.z < np.inf).all():
                raise InfeasibleError
        return links, limit or travel.UNLIMITED, values

    def log_probabilities(self, paths: Paths) -> Floats:
        preparation.check_paths(self.model, paths)
        fitted = self._fitted_limits if paths.destination == self._limits_kind else {}
        limits = preparation.length_limits(self.model, paths, fitted)
        solver = preparation.prepare(self.model.for_trips(), paths, "auto", limits, self.threads)
        weights, workspace = solver.weigh(paths.weights), Workspace(self.threads)
        with self.explained(solver.usable):
            return solver.evaluate(self.point, weights, workspace, False, True).per_path

    @contextmanager
    def explained(self, usable: Flags) -> Iterator[None]:
        """Give a bare InfeasibleError its message, which names a cycle of `usable` links."""
        try:
            yield
        except InfeasibleError as error:
            if error.args:
                raise
            raise cycles.no_value_function(self.model, self.params.to_numpy(), usable) from None
