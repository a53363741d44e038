"""A network: links with attributes, the nodes that they join, and the turns between them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from glrl_fast import columns, geometry
from glrl_fast.engine.arrays import Floats, Ints
from glrl_fast.engine.topology import Topology
from glrl_fast.errors import InputError, first_few, suggest
from glrl_fast.ids import clean_ids, find_ids

ANGLE_COLUMNS = ("turn_angle", "left_turn", "right_turn")
# A left or right turn changes heading by more than the first and less than the second.
TURN_DEGREES = (30, 177)


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Build one with `from_links`, `from_networkx` or `read_network`; change it with `assign`."""

    topology: Topology
    links: pd.DataFrame
    nodes: pd.DataFrame
    crs: Any = None
    _turn_columns: dict[str, np.ndarray] = field(default_factory=dict)
    _shapes: geometry.Shapes | None = None

    @classmethod
    def from_links(
        cls, table: Any, link: Any = None, source: Any = None, target: Any = None, nodes: Any = None
    ) -> "Network":
        links = columns.as_table(table, "The link table")
        if source is None:
            source, target = columns.find_pairs(links, columns.ENDS)[0]
        link = columns.find_column(links, columns.LINK, "link", link)
        ends = [clean_ids(links.pop(end), f"Column {end!r}") for end in (source, target)]
        ids = clean_ids(links.index if link is None else links.pop(link), "The link id")
        if ids.has_duplicates:
            twice = ids[ids.duplicated()].unique()
            raise InputError(f"Duplicate link ids: {first_few(twice, len(twice))}.")
        links.index = ids.rename("link_id")
        links.insert(0, "source", ends[0])
        links.insert(1, "target", ends[1])
        codes, node_ids = ends[0].append(ends[1]).factorize(sort=True)
        node_table = pd.DataFrame(index=node_ids.rename("node_id"))
        if nodes is not None:
            key = columns.find_column(nodes, columns.NODE)
            node_table = (nodes if key is None else nodes.set_index(key)).reindex(node_table.index)
        return cls(Topology(codes[: len(ids)], codes[len(ids) :], len(node_ids)), links, node_table)

    def __repr__(self) -> str:
        sizes = self.topology
        return (
            f"<Network: {sizes.n_links:,} links, {sizes.n_nodes:,} nodes, {sizes.n_turns:,} turns>"
        )

    @property
    def link_ids(self) -> pd.Index:
        return self.links.index

    @property
    def node_ids(self) -> pd.Index:
        return self.nodes.index

    def link_indices(self, ids: Any) -> Ints:
        """The row of `links` for each id, or −1. 7, "7" and 7.0 are the same id."""
        return find_ids(self.link_ids, ids)

    def node_indices(self, ids: Any) -> Ints:
        """The row of `nodes` for each id, or −1."""
        return find_ids(self.node_ids, ids)

    @cached_property
    def turns(self) -> pd.DataFrame:
        """A row per turn. `turn_angle` is in degrees, from −180 to 180, positive to the left."""
        entered = self.topology.turn_to
        table = {"from_link": self.link_ids[self.topology.turn_from]}
        table["to_link"] = self.link_ids[entered]
        for name in dict.fromkeys([*self._built_ins, *self._turn_columns]):
            kind, values = self.column(name)
            table[name] = values[entered] if kind == "link" else values
        return pd.DataFrame(table)

    @property
    def column_names(self) -> list[str]:
        """Every name that `column` accepts."""
        return list(dict.fromkeys([*self.links, *self._turn_columns, *self._built_ins]))

    def has_own_column(self, name: str) -> bool:
        """Whether the user gave this column, as opposed to its being built in or unknown."""
        return name in self.links or name in self._turn_columns

    def column(self, name: str) -> tuple[Literal["link", "turn"], np.ndarray]:
        """Whether a column has a value per link or per turn, and those values."""
        if name in self.links:
            return "link", columns.as_array(self.links[name])
        if name in self._turn_columns:
            return "turn", self._turn_columns[name]
        if name == "uturn":
            return "turn", self.topology.is_uturn
        if name not in ANGLE_COLUMNS:
            raise InputError(
                f"The network has no column {name!r}. {suggest(name, self.column_names)}"
            )
        if name not in self._built_ins:
            raise InputError(
                f"{name!r} needs coordinates, and the network has none. "
                "Give a node table with x and y (nodes=), or links with a geometry."
            )
        angle = self._turn_angles
        if name == "turn_angle":
            return "turn", angle
        side = angle if name == "left_turn" else -angle
        turning = (side > TURN_DEGREES[0]) & (side < TURN_DEGREES[1]) & ~self.topology.is_uturn
        unknown = np.isnan(angle)
        return "turn", np.where(unknown, np.nan, turning) if unknown.any() else turning

    @property
    def _built_ins(self) -> tuple[str, ...]:
        located = self._shapes is not None or {"x", "y"} <= set(self.nodes)
        return ("uturn", *ANGLE_COLUMNS) if located else ("uturn",)

    @cached_property
    def _turn_angles(self) -> Floats:
        shapes = self.link_shapes()
        assert shapes is not None
        first, last = geometry.end_headings(shapes, self.is_geographic)
        topology = self.topology
        return np.nan_to_num(
            geometry.angle_between(last[topology.turn_from], first[topology.turn_to])
        )

    def link_shapes(self) -> geometry.Shapes | None:
        """(start, xy): link k runs through xy[start[k]:start[k + 1]], with NaN where unknown."""
        if self._shapes is not None or not {"x", "y"} <= set(self.nodes):
            return self._shapes
        node_xy = self.nodes[["x", "y"]].to_numpy(float)
        return geometry.straight_shapes(node_xy, self.topology.tail, self.topology.head)

    @cached_property
    def is_geographic(self) -> bool:
        """Whether x and y are longitude and latitude."""
        shapes = self.link_shapes()
        return shapes is not None and geometry.looks_geographic(shapes)

    def assign(self, /, **new_columns: Any) -> "Network":
        """A network with new or replaced columns, which shares this one's topology.

        A value is a scalar, an array, a Series or dict by link id, or a function of `links` that
        returns one of these. An existing turn column takes a value per row of `turns`.
        """
        links, turn_columns = self.links.copy(), dict(self._turn_columns)
        for name, given in new_columns.items():
            if name in ("source", "target", "from_link", "to_link"):
                raise InputError(f"{name!r} defines the network. To change it, build a new one.")
            values = given(links.copy()) if callable(given) else given
            if isinstance(values, dict):
                values = pd.Series(values)
            if name not in links and self._is_per_turn(name, values):
                values = _sized(name, values, self.topology.n_turns, "turn")
                turn_columns[name] = columns.as_array(values)
            elif isinstance(values, pd.Series):
                links[name] = values.array.take(self._align(name, values.index))
            else:
                links[name] = _sized(name, values, len(links), "link").array
        return replace(self, links=links, _turn_columns=turn_columns)

    def _is_per_turn(self, name: str, values: Any) -> bool:
        size = len(values) if pd.api.types.is_list_like(values) else None
        if name in self._turn_columns:
            return True
        if name in ("uturn", *ANGLE_COLUMNS):
            return size in (None, self.topology.n_turns)
        return size == self.topology.n_turns != self.topology.n_links

    def _align(self, name: str, ids: pd.Index) -> Ints:
        """For each link, its position in `ids`."""
        found = self.link_indices(ids)
        counts = np.bincount(found[found >= 0], minlength=len(self.links))
        for fault, culprits in (
            ("has ids that are not links", ids[found < 0]),
            ("has no value for links", self.link_ids[counts == 0]),
            ("has several values for links", self.link_ids[counts > 1]),
        ):
            if len(culprits):
                raise InputError(
                    f"The new column {name!r} {fault}: {first_few(culprits, len(culprits))}. Give "
                    "one value for each link id, or an array in the order of network.links."
                )
        return np.argsort(found)


def _sized(name: str, values: Any, size: int, kind: str) -> pd.Series:
    if not pd.api.types.is_list_like(values):
        return pd.Series(values, index=range(size))
    if len(values) != size or getattr(values, "ndim", 1) != 1 or isinstance(values, set):
        raise InputError(
            f"The new column {name!r} has {len(values):,} entries, but needs one value for each "
            f"of the {size:,} {kind}s, in the order of network.{kind}s."
        )
    return pd.Series(values, copy=True)
