"""Sending a demand over the network, a block of destinations at a time."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glrl_fast.engine import travel
from glrl_fast.engine.observations import Stops
from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.memory import Workspace, require_memory
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.engine.travel import Party
from glrl_fast.engine.values import BlockValues, Values
from glrl_fast.errors import InfeasibleError, InputError, first_few, warn
from glrl_fast.prediction.demand import Demand, name_pairs, stop_links
from glrl_fast.prediction.population import Population
from glrl_fast.prediction.predictor import Predictor
from glrl_fast.support import arguments
from glrl_fast.support.arrays import Floats, Ints, expand, owners, starts_of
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
        from_nodes = demand.origin_kind == "node"
        self.population = Population(predictor, demand.table, from_nodes, demand.usable)
        self.places = self.topology.n_links + demand.origin
        group, case = self.population.source.cases(self.places)
        self.rows = np.lexsort([case, demand.destination, group])  # lane by lane
        changes = [
            np.diff(key[self.rows], prepend=-1) != 0 for key in (group, demand.destination, case)
        ]
        first_rows = np.flatnonzero(np.any(changes, axis=0))
        self.row_start, self.leaders = np.append(first_rows, len(self.rows)), self.rows[first_rows]
        group_start = np.append(np.flatnonzero(changes[0][first_rows]), len(first_rows))
        self.blocks = [
            np.arange(first, min(first + LANES, end))
            for begin, end in pairwise(group_start)
            for first in range(begin, end, LANES)
        ]
        destinations = demand.destination[self.leaders]
        self.limits = predictor.max_links(destinations, demand.destination_kind)
        self.population.source.require_memory(int(self.limits.max()), predictor.threads)
        self.stop_start, self.stop_link = stop_links(
            self.network, destinations, demand.destination_kind
        )
        self.remedy = (
            "Add a link constant ('1') or a U-turn term, make the global utilities more negative, "
            "or set max_links."
            if predictor.follows_global
            else "Weaken the local attractions, raise gamma, or set max_links."
        )

    def _loads(self, members: Ints) -> Any:
        for lane, index in enumerate(members):
            stops = self.stop_link[self.stop_start[index] : self.stop_start[index + 1]]
            rows = self.rows[self.row_start[index] : self.row_start[index + 1]]
            for kind in np.unique(self.population.kind[rows]).tolist():
                own = rows[self.population.kind[rows] == kind]
                origins = self.places[own]
                limit = int(self.limits[index]) or travel.UNLIMITED
                yield Load(
                    Party(
                        self.population.behaviour(kind),
                        lane,
                        stops,
                        limit,
                        origins,
                        self.counts[own],
                    ),
                    own,
                )

    def on_block(self, block: int, use: Callable[[Any, BlockValues, Values], Any]) -> Any:
        """use(loads, functions, values), again in logs if it meets an underflow."""
        members = self.blocks[block]
        leaders = self.leaders[members]
        functions = self.population.source.for_lanes(leaders, self.places[leaders])
        stops = Stops.of(self.stop_start, self.stop_link, members)
        for in_logs in (False, True):
            values = functions.block(stops, int(self.limits[members].max()), in_logs)
            try:
                if values is not None:
                    return use(self._loads(members), functions, values)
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


def expected_flows(predictor: Predictor, demand: Demand) -> pd.Series:
    topology, ids = predictor.model.network._topology, predictor.model.network.link_ids
    if not len(demand.flow):
        return pd.Series(0.0, ids, name="flow")
    loader, circling = Loader(predictor, demand, demand.flow), list[str]()
    cut_short: set[str] = set()

    def load_block(loads: Any, functions: BlockValues, values: Values) -> Floats:
        if predictor.follows_global:
            loads = list(loads)
            by_lane = functions.global_flows((load.party for load in loads), values)
            lanes, counts = zip(
                *((party.lane, party.counts.sum()) for party, _ in loads), strict=True
            )
            most = MANY_PASSES * np.bincount(lanes, counts, LANES)
            # Where they circle, the slow way below says who does.
            if by_lane is not None and not (by_lane > most).any():
                return by_lane.sum(axis=1)[values.row]
        total, workspace = np.zeros(topology.n_links), Workspace(1)
        for party, rows in loads:
            flows, is_cut = loader.or_circling(rows, travel.party_flows, party, values, workspace)
            if is_cut:
                cut_short.add(str(demand.table["destination"].iloc[rows[0]]))
            if flows.max() > MANY_PASSES * party.counts.sum():
                length = flows.sum() / party.counts.sum()
                where = loader.describe_circling(rows, travel.busiest(flows))
                circling.append(f"{where}: their trips average {length:,.0f} links.")
            total += flows
        return total

    shares = np.zeros((min(MOST_SHARES, len(loader.blocks)), topology.n_links))

    def load_share(share: int, worker: int) -> None:
        for block in range(share, len(loader.blocks), len(shares)):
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
    walked: list[Any] = [None] * len(loader.blocks)

    def walk_block(loads: Any, functions: BlockValues, values: Values) -> list[tuple[Ints, ...]]:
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
        threads.run(run_block, len(loader.blocks), predictor.threads, long=True)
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
