"""Observed or simulated paths on a network."""

import os
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast import columns
from glrl_fast.engine.arrays import Floats, Ints, expand, owners, starts_of, take_runs
from glrl_fast.errors import InputError, first_few
from glrl_fast.ids import as_index, clean_ids
from glrl_fast.network import Network

# (set_of_path, set_start, set_links)
StopSets = tuple[Ints, Ints, Ints]


def _nothing_dropped() -> pd.DataFrame:
    return pd.DataFrame({"trip_id": [], "reason": [], "detail": []}, dtype=object)


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """Build them with `from_sequences` or `read_paths`.

    Path i is link_index[start[i]:start[i + 1]], as rows of `network.links`. `turn_index` holds the
    row of `network.turns` by which each of those links was entered, and −1 at a first link.
    """

    network: Network
    start: Ints
    link_index: Ints
    turn_index: Ints
    trips: pd.DataFrame
    weights: Floats
    origin: str = "link"
    destination: str = "node"
    dropped: pd.DataFrame = field(default_factory=_nothing_dropped)
    # Destinations that are neither a node nor a link, as triplet files can have.
    _stops: StopSets | None = None

    def __post_init__(self) -> None:
        for keyword in ("origin", "destination"):
            if (value := getattr(self, keyword)) not in ("link", "node"):
                raise InputError(f'{keyword} must be "link" or "node", not {value!r}.')
        if not len(self):
            raise InputError("There are no paths. Give at least one.")
        if not self.weights.any():
            raise InputError("All weights are zero. Give at least one path a positive weight.")
        for array in (self.start, self.link_index, self.turn_index, self.weights):
            array.flags.writeable = False

    @classmethod
    def from_sequences(
        cls,
        network: Network,
        sequences: Any,
        *,
        origin: str = "link",
        destination: str = "node",
        trips: Any = None,
        weights: Any = None,
    ) -> "Paths":
        """Paths from lists of link ids."""
        sequences = list(sequences)
        start = starts_of(np.array([len(sequence) for sequence in sequences], np.int64))
        links = network.link_indices(as_index(chain.from_iterable(sequences)))
        return cls.from_indices(
            network, start, links, trips, origin=origin, destination=destination, weights=weights
        )

    @classmethod
    def from_indices(
        cls,
        network: Network,
        start: Ints,
        link_index: Ints,
        trips: Any = None,
        *,
        origin: str = "link",
        destination: str = "node",
        weights: Any = None,
    ) -> "Paths":
        """Paths from rows of `network.links`: path i is link_index[start[i]:start[i + 1]]."""
        start, links = np.array(start, np.int64), np.array(link_index, np.int32)
        table = _trips_table(trips, len(start) - 1)
        if (links < 0).any() or (np.diff(start) < 1).any():
            raise InputError("A path is empty or has unknown links.")
        turns = np.append(-1, network.topology.find_turns(links[:-1], links[1:]))
        turns[start[:-1]] = 0
        if (turns < 0).any():
            raise InputError(f"Trip {table.index[owners(start)[turns.argmin()]]} has a gap.")
        turns[start[:-1]] = -1
        return cls(
            network, start, links, turns, table, _weights(weights, table), origin, destination
        )

    def __len__(self) -> int:
        return len(self.start) - 1

    def __repr__(self) -> str:
        dropped = f", {len(self.dropped):,} dropped" if len(self.dropped) else ""
        return f"<Paths: {len(self):,} paths, {len(self.link_index):,} links in all{dropped}>"

    def sequences(self) -> list[list[Any]]:
        """Each path as a list of link ids."""
        ids = self.network.link_ids[self.link_index].tolist()
        return [ids[first:end] for first, end in pairwise(self.start.tolist())]

    def to_frame(self) -> pd.DataFrame:
        """A row per link of each path: `trip_id`, `link_id`, and the columns of `trips`."""
        frame = self.trips.iloc[owners(self.start)]
        if taken := {"trip_id", "link_id"}.intersection(frame):
            raise InputError(f"The trips table has a column {taken.pop()!r}. Rename it.")
        frame.insert(0, "link_id", self.network.link_ids[self.link_index])
        return frame.reset_index()

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save `to_frame()` as a CSV file that `read_paths` reads."""
        from glrl_fast.io.writing import write_table

        write_table(self.to_frame(), path)

    def select(self, which: Any) -> "Paths":
        """The paths at these positions, which may repeat, or where this mask is true."""
        if isinstance(which, pd.Series) and which.dtype == bool:
            which = which.reindex(self.trips.index) if _reordered(which, self.trips) else which
        try:
            rows = np.arange(len(self))[which if isinstance(which, slice) else _indexer(which)]
        except IndexError as error:
            raise InputError(
                f"Select paths by a mask of {len(self):,} booleans or by positions: {error}."
            ) from error
        counts = np.diff(self.start)[rows]
        steps = expand(self.start[rows], counts)
        return replace(
            self,
            start=starts_of(counts),
            link_index=self.link_index[steps],
            turn_index=self.turn_index[steps],
            trips=self.trips.iloc[rows],
            weights=self.weights[rows],
            _stops=self._stops and (self._stops[0][rows], *self._stops[1:]),
        )

    def stop_sets(self) -> StopSets:
        """The distinct destinations, as (set_of_path, set_start, set_links).

        Path i may stop on the links set_links[set_start[s]:set_start[s + 1]], s = set_of_path[i].
        """
        topology, last = self.network.topology, self.link_index[self.start[1:] - 1]
        if self._stops is not None:
            keys, start, links = self._stops
        elif self.destination == "node":
            keys, start, links = topology.head[last], topology.in_start, topology.in_links
        else:
            links = np.arange(topology.n_links, dtype=np.int32)
            keys, start = last, np.arange(topology.n_links + 1)
        used, set_of_path = np.unique(keys, return_inverse=True)
        return set_of_path, *take_runs(start, links, used)

    @property
    def stops_at_nodes(self) -> bool:
        """Whether every stop set is all the links that enter one node."""
        topology = self.network.topology
        _, start, links = self.stop_sets()
        node = topology.head[links[start[:-1]]]
        complete = np.diff(start) == np.diff(topology.in_start)[node]
        return bool(complete.all() and (topology.head[links] == node[owners(start)]).all())


def _indexer(which: Any) -> Ints:
    array = np.ravel(which)
    return array if len(array) else array.astype(int)


def _reordered(values: pd.Series, trips: pd.DataFrame) -> bool:
    """Whether a Series is indexed by these trips' ids, in some order."""
    index = values.index
    return index.is_unique and len(index) == len(trips) and bool(trips.index.isin(index).all())


def _trips_table(trips: Any, n_paths: int) -> pd.DataFrame:
    if trips is None:
        return pd.DataFrame(index=pd.RangeIndex(n_paths, name="trip_id"))
    table = columns.as_table(trips, "trips")
    if len(table) != n_paths:
        raise InputError(
            f"trips has {len(table):,} rows for {n_paths:,} paths. Give one row for each path."
        )
    ids = clean_ids(table.pop("trip_id") if "trip_id" in table else table.index, "The trip id")
    if ids.has_duplicates:
        twice = ids[ids.duplicated()].unique()
        raise InputError(
            f"Duplicate trip ids: {first_few(twice, len(twice))}. Give each trip its own id."
        )
    return table.set_axis(ids.rename("trip_id"))


def _weights(weights: Any, trips: pd.DataFrame) -> Floats:
    if weights is None:
        return np.ones(len(trips))
    if isinstance(weights, str):
        weights = trips[columns.named(trips, weights, "weights")]
    elif isinstance(weights, pd.Series) and _reordered(weights, trips):
        weights = weights.reindex(trips.index)
    if np.shape(weights) != (len(trips),):
        raise InputError(
            f"weights must name a column of the trips, or have a number for each of the "
            f"{len(trips):,} paths."
        )
    values = columns.as_numbers(pd.Series(weights), "weights").copy()
    if len(bad := trips.index[~(np.isfinite(values) & (values >= 0))]):
        raise InputError(
            f"The weight is missing, infinite or negative for trips {first_few(bad, len(bad))}. "
            "Give each trip a weight of zero or more."
        )
    return values
