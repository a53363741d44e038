"""A model at given parameters."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast import arguments
from glrl_fast.engine import travel
from glrl_fast.engine.arrays import Flags, Floats, Ints
from glrl_fast.engine.observations import Stops
from glrl_fast.engine.prism import require_stages
from glrl_fast.engine.reachability import Journeys
from glrl_fast.engine.simd import LANES
from glrl_fast.engine.threads import run
from glrl_fast.engine.values import RecentValueFunctions, ValueFunctions, Values
from glrl_fast.errors import InfeasibleError, InputError, first_few
from glrl_fast.likelihood import Likelihood
from glrl_fast.model import Model
from glrl_fast.paths import Paths
from glrl_fast.prediction import loading
from glrl_fast.prediction.demand import ENDS, Demand, locate, stop_links


class Choice:
    """From `Model.at` or `Fit.choice`. Destinations and origins are node ids unless stated."""

    def __init__(
        self,
        model: Model,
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
        self.threads = arguments.thread_count(threads)
        self._point = model.point(np.array(theta))
        self._fitted_limits, self._limits_kind = dict(fitted_limits or {}), limits_kind

    def __repr__(self) -> str:
        return f"<Choice at {self.params.to_dict()}>"

    def values(self, destination: Any, kind: str = "node") -> pd.Series:
        """V by link id; −inf on links that cannot reach the destination, a node or a link.

        In a prism, this is V at the start of a path.
        """
        _, _, values = self._solve_for(destination, kind)
        log_z = values.z[-1, values.row * LANES]
        return pd.Series(log_z / self._point.mu_g, self.model.network.link_ids, name="value")

    def probabilities(
        self, destination: Any, kind: str = "node", trip: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """A row per turn, then per stop: from_link, to_link (None for a stop), stop, probability.

        `trip` gives the trip columns that local terms use. Turns from links that cannot reach the
        destination have probability 0. In a prism, these hold on the first link of a path.
        """
        network, topology = self.model.network, self.model.network.topology
        trips = pd.DataFrame([arguments.by_name(trip, "trip")])
        model = self.model.variant() if self.model.trip_columns else self.model
        behaviour = self.behaviour(model, False, trips, 0)
        stops, limit, values = self._solve_for(destination, kind)
        party = travel.Party(behaviour, 0, stops, limit, np.empty(0, np.int64), np.empty(0))
        move, stop = travel.turn_probabilities(topology, party, values, limit - 1)
        entered = network.link_ids[topology.turn_to].tolist() + [None] * len(stops)
        return pd.DataFrame(
            {
                "from_link": network.link_ids[np.append(topology.turn_from, stops)].to_flat_index(),
                "to_link": pd.Series(entered, dtype=object),
                "stop": np.arange(len(entered)) >= topology.n_turns,
                "probability": np.append(move, stop[stops]),
            }
        )

    def path_probabilities(self, paths: Paths) -> Floats:
        """In the order of the paths. For long paths, `likelihood.per_path` gives logarithms."""
        same_kind = getattr(paths, "destination", None) == self._limits_kind
        limits = self._fitted_limits if same_kind else {}
        logs = Likelihood(self.model, paths, self.threads, "auto", limits).per_path(self.params)
        with self._explained():
            if not np.isfinite(logs).all():
                raise InfeasibleError
        return np.exp(logs)

    def flows(
        self, demand: pd.DataFrame, origin: str = "node", destination: str = "node"
    ) -> pd.Series:
        """Exact expected flows by link id, for a table of origin, destination and flow.

        origin="link" and destination="link" take those columns as first and last links. Other
        columns serve as trip attributes.
        """
        checked = Demand.of(self.model.network, demand, origin, destination)
        with self._explained():
            flows = loading.expected_flows(self, checked)
        return pd.Series(flows, self.model.network.link_ids, name="flow")

    def simulate(
        self, demand: pd.DataFrame, seed: int = 0, origin: str = "node", destination: str = "node"
    ) -> Paths:
        """One random path for each unit of flow, in the order of the demand; see `flows`."""
        checked = Demand.of(self.model.network, demand, origin, destination)
        with self._explained():
            return loading.simulate(self, checked, arguments.random_seed(seed))

    @property
    def follows_global(self) -> bool:
        point, local = self._point, self._point.coefficients[len(self.model.global_utility) :]
        return point.mu == point.mu_g and point.gamma == 1.0 and not local.any()

    def behaviour(
        self, model: Model, from_nodes: bool, trips: pd.DataFrame, row: int
    ) -> travel.Behaviour:
        """The step utilities of the traveller in one row of `trips`."""
        topology, point = model.network.topology, self._point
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
        """The prism's limit for each destination; 0 if there is no prism."""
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
        """The network's last value functions serve again if the global utility is the same."""
        point, topology = self._point, self.model.network.topology
        utility = self.model.design.utility(point.mu_g * point.coefficients, usable)
        return topology.derived(RecentValueFunctions).get(utility, point.gamma)

    def _solve_for(self, destination: Any, kind: str) -> tuple[Ints, int, Values]:
        """(stop links, the prism's limit, log z on every link in lane 0)."""
        network, topology = self.model.network, self.model.network.topology
        index = locate(network, [destination], arguments.one_of(kind, "kind", ENDS), "destination")
        start, links = stop_links(network, index, kind)
        anywhere = np.array([0, topology.n_links]), np.arange(topology.n_links)
        functions = self.value_functions(
            Journeys(topology, anywhere, (start, links)).usable_links()
        )
        limit = int(self.max_links(index, kind)[0])
        require_stages(limit, topology.n_links, 1)
        stops, solved = Stops.of(start, links, np.zeros(1, int)), list[Values | None]()
        with self._explained():
            # Every link is wanted here, so the far ones must not underflow.
            run(lambda *_: solved.append(functions.block(stops, limit, True)), 1, 1, long=True)
            if (values := solved[0]) is None or not (values.z < np.inf).all():
                raise InfeasibleError
        return links, limit or travel.UNLIMITED, values

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except InfeasibleError as error:
            if error.args:
                raise
            raise InfeasibleError(
                f"There is no value function at {self.params.to_dict()}: circling is worth more "
                "than arriving. Make the global utilities more negative, or set max_links or gamma."
            ) from None
