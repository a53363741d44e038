"""The flags that stand for the readers' keywords.

One table per reader serves the parser, the call, and the wording of the reader's messages.
"""

from argparse import Namespace
from typing import Any, NamedTuple


class Option(NamedTuple):
    """A flag that takes a value, or else a switch that sets its keyword to `const`."""

    flag: str
    keyword: str
    metavar: str
    help: str
    const: Any = None


def _end(role: str, text: str) -> Option:
    return Option(f"--{role}", role, "link|node", text)


NETWORK = (
    Option("--link-column", "link", "NAME", "column of link ids"),
    Option("--source-column", "source", "NAME", "column of the nodes where links start"),
    Option("--target-column", "target", "NAME", "column of the nodes where links end"),
    Option("--nodes", "nodes", "FILE", "node table (default: the one beside the links)"),
    Option("--no-nodes", "nodes", "", "read no node table", False),
    Option("--turns", "turns", "FILE", "turn table with attributes and bans"),
    Option("--no-turns", "turns", "", "read no turn table, such as GMNS's movement.csv", False),
    Option("--one-way", "directed", "", "every row is one link, from source to target", True),
    Option("--two-way", "directed", "", "every row goes both ways", False),
    Option("--directed-column", "directed", "NAME", "column that is true for one-way rows"),
    Option("--mode", "mode", "MODE,...", "keep the links open to any of these modes"),
    Option("--centroids", "centroids", "ID,...", "nodes not to pass through; '' for none"),
    Option("--crs", "crs", "CRS", "coordinate system, such as EPSG:4326, or planar"),
    Option("--network-layer", "layer", "NAME", "sheet or layer of the links"),
)
PATHS = (
    Option("--trip-column", "trip", "NAME", "column of trip ids"),
    Option("--path-link-column", "link", "NAME", "column of link ids"),
    Option("--path-node-column", "node", "NAME", "column of node ids"),
    Option("--node-paths", "node", "", "the usual column holds node ids", True),
    Option("--order-column", "order", "NAME", "column of positions within a trip"),
    Option("--weights", "weights", "COLUMN", "column of the trips' weights"),
    _end("origin", "node also counts the choice of the first link (default: link)"),
    _end("destination", "link lets travellers stop on the last link only (default: node)"),
    Option("--drop-faulty", "on_error", "", "go on without the faulty trips", "drop"),
    Option("--paths-layer", "layer", "NAME", "sheet or layer of the paths"),
)
DEMAND = (
    Option("--origin-column", "origin", "NAME", "column of origins"),
    Option("--destination-column", "destination", "NAME", "column of destinations"),
    Option("--flow-column", "flow", "NAME", "column of the numbers of trips"),
    Option("--demand-layer", "layer", "NAME", "sheet or layer of the demand"),
)
DEMAND_ENDS = (
    _end("origin", "what the origins are ids of (default: node)"),
    _end("destination", "what the destinations are ids of (default: node)"),
)
# Keywords that can come up in a message at any stage.
GENERAL_FLAGS = (
    *(option for option in NETWORK if option.keyword in ("nodes", "centroids", "crs")),
    Option("--encoding", "encoding", "", ""),
    Option("--solver", "solver", "", ""),
    Option("--test-size", "test_size", "", ""),
)
_LISTS = ("mode", "centroids")


def value_of(args: Namespace, option: Option) -> Any:
    return getattr(args, option.flag.removeprefix("--").replace("-", "_"), None)


def keywords(args: Namespace, options: tuple[Option, ...]) -> dict[str, Any]:
    """The reader's keywords for the flags that were given."""
    given = {o.keyword: value for o in options if (value := value_of(args, o)) is not None}
    for name in given.keys() & _LISTS:
        given[name] = [item.strip() for item in given[name].split(",") if item.strip()]
    return given
