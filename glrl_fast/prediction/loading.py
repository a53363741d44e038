"""Sending a demand over the network, a block of destinations at a time."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glrl_fast.engine import travel
from glrl_fast.engine.observations import Stops
from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.memory import Workspace, require_memory
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.engine.travel import Party
from glrl_fast.engine.values import Values
from glrl_fast.errors import InfeasibleError, InputError, first_few, warn
from glrl_fast.prediction.demand import Demand, name_pairs, stop_links
from glrl_fast.prediction.predictor import Predictor
from glrl_fast.specification.preparation import trip_kinds
from glrl_fast.support import arguments
from glrl_fast.support.arrays import Floats, Ints, expand, group_by, owners, starts_of
from glrl_fast.trips.paths import Paths

MOST_SHARES = 16  # flows are summed in this many fixed parts, whatever the number of threads
MANY_PASSES = 2.0  # per traveller over one link; more is circling


class Load(NamedTuple):
    party: Party
    rows: Ints  # of the demand


class Loader:
    def __init__(self, predictor: Predictor, demand: Demand, counts: Floats) -> None:
        self.predictor, self.demand, self.counts = predictor, demand, counts
        self.network, self.topology = predictor.model.network, predictor.model.network._topology
        self.functions = predictor.value_functions(demand.usable)
        self.destinations, destination = np.unique(demand.destination, return_inverse=True)
        self.limits = predictor.max_links(self.destinations, demand.destination_kind)
        self.functions.require_memory(int(self.limits.max()), predictor.threads)
        self.stop_start, self.stop_link = stop_links(
            self.network, self.destinations, demand.destination_kind
        )
        self.row_start, self.rows = group_by(destination, len(self.destinations))
        self.n_blocks = -(-len(self.destinations) // LANES)
        self.kind = trip_kinds(predictor.model, demand.table)
        self._first_of_kind = np.unique(self.kind, return_index=True)[1]
        self._model = predictor.model.for_trips()
        self.remedy = (
            "Add a link constant ('1') or a U-turn term, make the global utilities more negative, "
            "or set max_links."
            if predictor.follows_global
            else "Weaken the local attractions, raise gamma, or set max_links."
        )
        self._behaviour = lru_cache(maxsize=8)(self._build_behaviour)
        self._behaviour(0)  # bad attributes are refused before any thread starts

    def _build_behaviour(self, kind: int) -> travel.Behaviour:
        from_nodes = self.demand.origin_kind == "node"
        return self.predictor.behaviour(
            self._model, from_nodes, self.demand.table, self._first_of_kind[kind]
        )

    def _loads(self, members: Ints) -> Any:
        for lane, index in enumerate(members):
            stops = self.stop_link[self.stop_start[index] : self.stop_start[index + 1]]
            rows = self.rows[self.row_start[index] : self.row_start[index + 1]]
            for kind in np.unique(self.kind[rows]).tolist():
                own = rows[self.kind[rows] == kind]
                origins = self.topology.n_links + self.demand.origin[own]
                limit = int(self.limits[index]) or travel.UNLIMITED
                yield Load(
                    Party(self._behaviour(kind), lane, stops, limit, origins, self.counts[own]), own
                )

    def on_block(self, block: int, use: Callable[[Any, Values], Any]) -> Any:
        """use(loads, values), again in logs if it meets an underflow."""
        members = np.arange(block * LANES, min((block + 1) * LANES, len(self.destinations)))
        stops = Stops.of(self.stop_start, self.stop_link, members)
        for in_logs in (False, True):
            values = self.functions.block(stops, int(self.limits[members].max()), in_logs)
            try:
                if values is not None:
                    return use(self._loads(members), values)
            except travel.Uncertain:
                continue
        for party, rows in self._loads(members):
            try:
                if values is not None and party.max_links < travel.UNLIMITED:
                    travel.departures(party, values)
            except travel.Uncertain as uncertain:
                pairs = name_pairs(self.demand.table.iloc[rows[uncertain.args[0]]])
                raise InputError(
                    f"Unreachable within max_links = {party.max_links}: {pairs}. "
                    "Raise max_links, or leave those pairs out."
                ) from None
        raise InfeasibleError

    def describe_circling(self, rows: Ints, links: Ints) -> str:
        destination = self.demand.table["destination"].iloc[rows[0]]
        named = first_few(self.network.link_ids[links], len(links))
        return f"Travellers to {destination} keep circling, most of all on links {named}"

    def or_circling(self, rows: Ints, move: Callable[..., Any], *operands: Any) -> Any:
        try:
            return move(self.topology, *operands)
        except travel.Circling as circling:
            where = self.describe_circling(rows, circling.args[0])
            raise InfeasibleError(f"{where}, and all but never arrive. {self.remedy}") from None

    def circles(self, flows: Floats, travellers: float) -> bool:
        """Whether these flows (links,) are too many for travellers who head for somewhere."""
        return bool(flows.max() > MANY_PASSES * travellers)


def expected_flows(predictor: Predictor, demand: Demand) -> pd.Series:
    topology, ids = predictor.model.network._topology, predictor.model.network.link_ids
    if not len(demand.flow):
        return pd.Series(0.0, ids, name="flow")
    loader, circling = Loader(predictor, demand, demand.flow), list[str]()
    cut_short: set[str] = set()

    def load_block(loads: Any, values: Values) -> Floats:
        if predictor.follows_global:
            loads = list(loads)
            flows = loader.functions.global_flows((load.party for load in loads), values)
            travellers = sum(load.party.counts.sum() for load in loads)
            # Where they circle, the slow way below says who does.
            if flows is not None and not loader.circles(flows, travellers):
                return flows
        total, workspace = np.zeros(topology.n_links), Workspace(1)
        for party, rows in loads:
            flows, is_cut = loader.or_circling(rows, travel.party_flows, party, values, workspace)
            if is_cut:
                cut_short.add(str(demand.table["destination"].iloc[rows[0]]))
            if loader.circles(flows, party.counts.sum()):
                length = flows.sum() / party.counts.sum()
                where = loader.describe_circling(rows, travel.busiest(flows))
                circling.append(f"{where}: their trips average {length:,.0f} links.")
            total += flows
        return total

    shares = np.zeros((min(MOST_SHARES, loader.n_blocks), topology.n_links))

    def load_share(share: int, worker: int) -> None:
        for block in range(share, loader.n_blocks, len(shares)):
            if not threads.abandon_flag()[0]:
                shares[share] += loader.on_block(block, load_block)

    with predictor.explained(demand.usable):
        threads.run(load_share, len(shares), predictor.threads, long=True)
    if circling:
        others = f" So do those to {len(circling) - 1:,} more destinations." * (len(circling) > 1)
        warn(f"{min(circling)}{others} {loader.remedy}")
    if cut_short:
        warn(
            f"Travellers to {first_few(sorted(cut_short), len(cut_short))} would circle endlessly "
            f"in a part of the network that under {travel.NOBODY:g} of them reach. The flows leave "
            "that out."
        )
    return pd.Series(shares.sum(axis=0), ids, name="flow")


def simulate(predictor: Predictor, demand: Demand, seed: int) -> Paths:
    network, counts, seed = (
        predictor.model.network,
        np.round(demand.flow),
        arguments.random_seed(seed),
    )
    if (np.abs(counts - demand.flow) > 1e-9).any():
        counts = np.floor(demand.flow + np.random.default_rng([seed]).random(len(counts)))
        warn(
            f"Flows that are not whole numbers were rounded up or down at random: "
            f"{demand.flow.sum():,.6g} became {counts.sum():,.0f} trips."
        )
    if not counts.any():
        raise InputError("The demand has no trips to simulate. Give some pair a flow of 1 or more.")
    require_memory(
        64.0 * counts.sum(), f"Simulating {counts.sum():,.0f} trips", "Scale the demand down."
    )
    loader, n_trips = Loader(predictor, demand, counts), counts.astype(np.int64)
    first_trip = starts_of(n_trips)
    walked: list[Any] = [None] * loader.n_blocks

    def walk_block(loads: Any, values: Values) -> list[tuple[Ints, ...]]:
        return [
            (
                expand(first_trip[rows], n_trips[rows]),
                *loader.or_circling(rows, travel.walk, party, values, [seed, 1 + int(rows[0])]),
            )
            for party, rows in loads
        ]

    def run_block(block: int, worker: int) -> None:
        walked[block] = loader.on_block(block, walk_block)

    with predictor.explained(demand.usable):
        threads.run(run_block, loader.n_blocks, predictor.threads, long=True)
    parts = (part for block in walked for part in block)
    trip, lengths, links = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(trip)  # back to the order of the demand
    start, links = (
        starts_of(lengths[order]),
        links[expand(starts_of(lengths)[order], lengths[order])],
    )
    steps = pd.Index(owners(start).astype(np.int64) * network._topology.n_links + links)
    repeats = links[steps.duplicated()]
    if len(links) > MANY_PASSES * (len(links) - len(repeats)):
        busiest = travel.busiest(np.bincount(repeats))
        warn(
            f"Travellers keep circling, most of all on links "
            f"{first_few(network.link_ids[busiest], len(busiest))}: most of their steps repeat a "
            f"link. {loader.remedy}"
        )
    trips = demand.table.drop(columns=["flow", "trip_id"], errors="ignore").iloc[owners(first_trip)]
    return Paths._from_indices(
        network, start, links, trips.reset_index(drop=True),
        origin=demand.origin_kind, destination=demand.destination_kind,
    )  # fmt: skip
