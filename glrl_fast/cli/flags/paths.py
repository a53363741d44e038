"""The flags of `read_paths` and `match`."""

from glrl_fast.cli.flags.option import Option, end

PATHS = (
    Option(
        "--trip-column", "trip", "NAME[,NAME]", "column of trip ids, or several that name a trip"
    ),
    Option("--path-link-column", "link", "NAME", "column of link ids"),
    Option("--path-node-column", "node", "NAME", "column of node ids"),
    Option("--node-paths", "node", "", "the usual column holds node ids", True),
    Option("--order-column", "order", "NAME", "column of positions within a trip"),
    Option("--weights", "weights", "COLUMN", "column of the trips' weights"),
    end("origin", "node also counts the choice of the first link (default: link)"),
    end("destination", "link lets travellers stop on the last link only (default: node)"),
    Option("--drop-faulty", "on_error", "", "go on without the faulty trips", "drop"),
    Option("--keep-gaps", "gaps", "", "accept links that do not join, as from sparse GPS", "keep"),
    Option("--skip-unknown-nodes", "unknown_nodes", "", "as on a simplified network", "skip"),
    Option("--shortest-parallel", "parallel", "", "of links between two nodes", "shortest"),
    Option("--paths-layer", "layer", "NAME", "sheet or layer of the paths"),
    Option("--paths-decimal", "decimal", ".|,", "decimal mark, where 1.200 is ambiguous"),
)

POINTS = (
    PATHS[0],
    Option("--time-column", "time", "NAME", "column of times"),
    Option("--x-column", "x", "NAME", "column of longitudes, or of the network's x"),
    Option("--y-column", "y", "NAME", "column of latitudes, or of the network's y"),
    Option("--points-layer", "layer", "NAME", "sheet or layer of the points"),
    Option("--points-decimal", "decimal", ".|,", "decimal mark, where 1.200 is ambiguous"),
)
MATCHING = (
    Option("--noise", "noise", "METRES", "standard deviation of a coordinate (default: 10)"),
    Option("--max-bridge", "max_bridge", "METRES", "longer stretches become gaps (default: 100)"),
)
