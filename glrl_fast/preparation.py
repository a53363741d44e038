"""From a model and paths to the engine's arrays, and the choice of solver."""

import importlib.util
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast import arguments
from glrl_fast.engine.arrays import Ints
from glrl_fast.engine.assembly import NodeSystem
from glrl_fast.engine.likelihood import Engine
from glrl_fast.engine.observations import Trips
from glrl_fast.engine.prism import require_stages
from glrl_fast.engine.topology import Topology
from glrl_fast.errors import InputError, first_few, warn
from glrl_fast.model import Model
from glrl_fast.network import Network
from glrl_fast.paths import Paths

SOLVERS = ("auto", "lu", "cholesky", "lu-links")


def same_streets(one: Network, other: Network) -> bool:
    """Whether link and turn numbers mean the same in both."""
    if one.topology is other.topology:
        return True
    parts = ("tail", "head", "turn_start", "turn_to")
    return one.link_ids.equals(other.link_ids) and all(
        np.array_equal(getattr(one.topology, part), getattr(other.topology, part)) for part in parts
    )


def check_paths(model: Model, paths: Paths) -> None:
    arguments.instance(paths, "paths", Paths, "See read_paths and Paths.from_sequences.")
    if not same_streets(model.network, paths.network):
        raise InputError(
            "The paths belong to a network with other links or turns than the model's. "
            "Read or build them with the model's network."
        )
    for attribute in model.attributes[len(model.global_utility) :]:
        for column in set(attribute.columns).difference(attribute.trip_columns) & set(paths.trips):
            warn(
                f"Term {attribute.name!r} uses the network's column {column!r}, not the trips' "
                "column of that name. Rename the trips' column if you meant that one."
            )


def trip_kinds(model: Model, trips: pd.DataFrame) -> Ints:
    """Equal for trips whose own attributes are equal."""
    present = [column for column in model.trip_columns if column in trips]
    if not present:  # the attributes name a missing column when they are evaluated
        return np.zeros(len(trips), np.int64)
    as_text = trips[present].astype(str).reset_index(drop=True)
    return (
        as_text.groupby(list(as_text.loc[:, ~as_text.columns.duplicated()]), dropna=False)
        .ngroup()
        .to_numpy()
    )


def destination_ids(paths: Paths) -> pd.Index:
    """Each path's last node or, with destination="link", its last link."""
    network, last = paths.network, paths.link_index[paths.start[1:] - 1]
    if paths.destination == "link":
        return network.link_ids[last]
    return network.node_ids[network.topology.head[last]]


def prism_limits(model: Model, paths: Paths, fitted: Mapping[Any, int]) -> Ints | None:
    """The most links allowed, for each path. `fitted` holds an earlier fit's observed limits."""
    if model.max_links is None:
        return None
    lengths = np.diff(paths.start)
    if model.max_links == "observed":
        longest = pd.Series(lengths).groupby(paths.stop_sets()[0]).transform("max")
        limits = np.array(
            [fitted.get(*pair) for pair in zip(destination_ids(paths), longest, strict=True)]
        )
    else:
        limits = np.full(len(paths), model.max_links)
    if len(over := np.flatnonzero(lengths > limits)):
        named = (f"{paths.trips.index[i]} ({lengths[i]} links, limit {limits[i]})" for i in over)
        raise InputError(
            f"Trips longer than max_links: {first_few(named, len(over))}. Raise max_links to "
            f'{lengths.max()}, fit with max_links="observed", or leave those trips out.'
        )
    return limits


def _why_not_nodes(model: Model, paths: Paths) -> str | None:
    if model.gamma != 1.0 or model.max_links is not None:
        return "discounted and prism models are not linear systems"
    if len(model.design.turn_terms):
        name = model.terms[model.design.turn_terms[0]]
        return f"the global term {name!r} depends on the turn, and is not a U-turn term"
    if model.network.topology.has_bans:
        return "the network has banned turns"
    if not paths.stops_at_nodes:
        return "the destinations are links, not nodes"
    return None


def _why_not_symmetric(model: Model) -> str | None:
    network, design = model.network, model.design
    if network.topology.closed.any():
        return "zone centroids make the network one-way"
    system = network.topology.derived(NodeSystem)
    arc, back = system.arc_of_link, system.reverse[system.arc_of_link]
    n_parallel = np.bincount(arc, minlength=len(system.reverse) + 1)
    if (unpaired := n_parallel[arc] != n_parallel[back]).any():
        return f"link {network.link_ids[unpaired.argmax()]} has no link in the other direction"
    ahead, behind = (np.lexsort([*design.link_columns, key]) for key in (arc, back))
    differs = design.link_columns[:, ahead] != design.link_columns[:, behind]
    if differs.any():
        term, link = np.argwhere(differs)[0]
        one, other = network.link_ids[[ahead[link], behind[link]]]
        name = model.terms[design.link_terms[term]]
        return f"the term {name!r} differs between link {one} and its opposite, link {other}"
    return None


def choose_method(model: Model, paths: Paths, solver: str) -> str:
    """The engine's name for the first solver to try.

    "auto" never takes Cholesky: in the benchmark our LU over nodes is the faster of the two.
    """
    obstacle = _why_not_nodes(model, paths)
    if arguments.one_of(solver, "solver", SOLVERS) == "cholesky":
        if obstacle := obstacle or _why_not_symmetric(model):
            raise InputError(
                f'solver="cholesky" needs a symmetric system over nodes, but {obstacle}. '
                'Use solver="auto".'
            )
        if importlib.util.find_spec("sksparse") is None:
            raise InputError(
                'solver="cholesky" needs scikit-sparse. Install SuiteSparse and the extra '
                '[cholmod] (setup_helpers/install_cholmod.sh does both), or use solver="auto".'
            )
        return solver
    iterative = ["discounted"] * (model.gamma != 1.0) + ["prism"] * (model.max_links is not None)
    return " ".join(iterative) or ("lu-links" if obstacle or solver == "lu-links" else "lu-nodes")


def prepare(
    model: Model, paths: Paths, method: str, limits: Ints | None, threads: int
) -> tuple[Engine, Trips]:
    destination, stop_start, stop_link = paths.stop_sets()
    trips = Trips(
        paths.start, paths.link_index, paths.turn_index, destination, stop_start, stop_link,
        paths.origin == "node", trip_kinds(model, paths.trips),
    )  # fmt: skip
    max_links = None
    if limits is not None:
        require_stages(int(limits.max()), model.network.topology.n_links, threads)
        max_links = np.zeros(len(stop_start) - 1, np.int64)
        max_links[destination] = limits

    def on_moves(attribute: Any, link: Ints, turn: Ints, path: Ints) -> Any:
        return attribute.on_moves(link, turn, paths.trips, path)

    engine = Engine(
        model.network.topology, trips, model.design,
        [partial(on_moves, attribute) for attribute in model.attributes],
        method, model.is_plain, "estimate" in (model.mu_g, model.gamma), max_links,
    )  # fmt: skip
    return engine, trips


def null_log_likelihoods(topology: Topology, trips: Trips) -> Any:
    """For each path, with equal probability for every turn and for stopping where one may."""
    destination = np.repeat(trips.destination, np.diff(trips.start))
    options = np.diff(topology.turn_start)[trips.link]
    options += trips.may_stop(destination, trips.link, topology.n_links)
    first_options = np.diff(trips.first_links(topology)[0])
    return -np.add.reduceat(np.log(options), trips.start[:-1]) - np.log(first_options)
