"""A demand table, checked against a network."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.engine.reachability import Journeys
from glrl_fast.errors import InputError, first_few, suggest, warn
from glrl_fast.network.network import Network
from glrl_fast.support import arguments
from glrl_fast.support.arrays import Flags, Floats, Ints, take_runs

ENDS = ("node", "link")


def locate(network: Network, ids: Any, kind: str, role: str) -> Ints:
    """The numbers of these nodes or links."""
    found = (network._node_indices if kind == "node" else network._link_indices)(ids)
    if (found < 0).any():
        absent = [id_ for id_, index in zip(ids, found, strict=True) if index < 0]
        for id_ in absent:
            if pd.api.types.is_list_like(id_) and not isinstance(id_, tuple):
                raise InputError(
                    f"The {role} must be given one {kind} id at a time, not as {str(id_)[:80]}. "
                    "Make a call, or a row of the demand, for each."
                )
        unknown = list(dict.fromkeys(map(str, absent)))
        raise InputError(
            f"Unknown {role}: the network has no {kind} {first_few(unknown, len(unknown))}. "
            "Give its own ids; it holds only the links of the chosen mode, and their nodes."
        )
    return np.asarray(found, np.int64)


def stop_links(network: Network, destinations: Ints, kind: str) -> tuple[Ints, Ints]:
    """The links on which one may stop for each destination, as a ragged array."""
    if kind == "link":
        return np.arange(len(destinations) + 1), destinations
    return take_runs(network._topology.in_start, network._topology.in_links, destinations)


@dataclass(frozen=True)
class Demand:
    """The rows that put travellers on the network."""

    table: pd.DataFrame
    origin: Ints
    destination: Ints
    flow: Floats
    origin_kind: str
    destination_kind: str
    usable: Flags

    @staticmethod
    def of(network: Network, table: Any, origin_kind: str, destination_kind: str) -> "Demand":
        arguments.one_of(origin_kind, "origin", ENDS)
        arguments.one_of(destination_kind, "destination", ENDS)
        table = _checked_table(table)
        flow = pd.to_numeric(table["flow"], errors="coerce").to_numpy(float, na_value=np.nan)
        if (bad := ~(np.isfinite(flow) & (flow >= 0))).any():
            raise InputError(
                f"The flow is missing, negative or not a number for {name_pairs(table[bad])}. "
                "Give each pair a flow of zero or more."
            )
        origin = locate(network, table["origin"], origin_kind, "origins")
        destination = locate(network, table["destination"], destination_kind, "destinations")
        stays = (origin == destination) & (origin_kind == destination_kind == "node") & (flow > 0)
        if stays.any():
            warn(
                f"A flow of {flow[stays].sum():,.6g} ends at the node where it starts, and so uses "
                f"no link: {name_pairs(table[stays])}."
            )
        rows = np.flatnonzero((flow > 0) & ~stays)
        table, origin, destination = table.iloc[rows], origin[rows], destination[rows]

        topology = network._topology
        first = np.arange(len(origin) + 1), origin
        if origin_kind == "node":
            first = take_runs(topology.out_start, topology.out_links, origin)
        journeys = Journeys(topology, first, stop_links(network, destination, destination_kind))
        if not (possible := journeys.possible()).all():
            raise InputError(
                f"Unreachable: the network has no path for {name_pairs(table[~possible])}. "
                "Leave those pairs out of the demand, or mend the network."
            )
        usable = journeys.usable_links()
        return Demand(table, origin, destination, flow[rows], origin_kind, destination_kind, usable)


def name_pairs(rows: pd.DataFrame) -> str:
    pairs = (f"{o} → {d}" for o, d in zip(rows["origin"], rows["destination"], strict=True))
    return first_few(pairs, len(rows))


def _checked_table(table: Any) -> pd.DataFrame:
    if isinstance(table, dict):
        table = pd.DataFrame(table)
    remedy = "It has the columns origin, destination and flow; see read_demand."
    arguments.instance(table, "demand", pd.DataFrame, remedy)
    for column in ("origin", "destination", "flow"):
        if list(table.columns).count(column) != 1:
            raise InputError(
                f"The demand table needs one column {column!r}. {suggest(column, table.columns)}"
            )
    return table
