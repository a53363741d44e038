"""The benchmark's problems. Except on Borlänge, the paths are simulated from the model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import glrl_fast as gl
from bench import networks
from glrl_fast import generated
from glrl_fast.support.csv_writing import write_table

LEFT = "(angle < -0.5236) & (angle > -3.1)"
BORLANGE_TERMS = {"time": "time", "left": LEFT, "link": "time > 0", "uturn": "abs(angle) > 3.1"}


@dataclass(frozen=True)
class Workload:
    """A network with its terms and their true (or published) coefficients."""

    network: gl.Network
    global_utility: dict[str, str]
    local_utility: dict[str, str]
    coefficients: dict[str, float]
    fixed: dict[str, float] = field(default_factory=dict)
    demand: pd.DataFrame | None = None
    observed: gl.Paths | None = None
    keywords: dict[str, Any] = field(default_factory=dict)  # of the model

    def plain(self) -> "Workload":
        return replace(self, local_utility={})

    def model(self, **settings: Any) -> gl.Model:
        return gl.Model(
            self.network,
            self.global_utility,
            self.local_utility,
            self.fixed,
            **(self.keywords | settings),
        )

    @cached_property
    def theta(self) -> np.ndarray:
        return np.array([self.coefficients[name] for name in self.model().names])

    @cached_property
    def paths(self) -> gl.Paths:
        """Conditional on their first links."""
        if self.observed is not None:
            return self.observed
        model = self.model()
        simulated = model.at(dict(zip(model.names, self.theta, strict=True))).simulate(self.demand)
        return replace(simulated, origin="link")

    def export(self, folder: Path) -> None:
        """links.csv, paths.csv, and turns.csv (every allowed turn) where links do not tell all."""
        folder.mkdir(parents=True, exist_ok=True)
        write_table(self.network.links.reset_index(), folder / "links.csv")
        write_table(self.paths.to_frame()[["trip_id", "link_id"]], folder / "paths.csv")
        if (
            len(self.model()._specification.problem.design.turn_terms)
            or self.network._topology.closed.any()
        ):
            write_table(self.network.turns, folder / "turns.csv")


def borlange_files(data: Path) -> list[str]:
    names = (
        "linkIncidence",
        "observationsForEstimBAI",
        "ATTRIBUTEestimatedtime",
        "ATTRIBUTEturnangles",
    )
    return [str(data / "borlange" / f"{name}.txt") for name in names]


def borlange(data: Path) -> Workload:
    incidence, observations, time, angle = borlange_files(data)
    network, paths = gl.read_triplets(incidence, observations, {"time": time, "angle": angle})
    published = {"time": -2.494, "left": -0.933, "link": -0.411, "uturn": -4.459}
    coefficients = published | {"left_local": -0.3}
    return Workload(network, BORLANGE_TERMS, {"left_local": LEFT}, coefficients, observed=paths)


def on_network(
    network: gl.Network, n_destinations: int, trips_each: int = 10, left: bool = False
) -> Workload:
    terms = {"cost": "cost", "constant": "1", "uturn": "uturn"} | (
        {"left": "left_turn"} if left else {}
    )
    truth = {"cost": -1.0, "constant": -1.0, "left": -0.5, "green": 0.5}
    demand = networks.demand(network, n_destinations, trips_each)
    return Workload(network, terms, {"green": "green"}, truth, {"uturn": -20.0}, demand)


def district(n_trips: int = 2000, n_destinations: int = 400) -> Workload:
    network = generated.district()
    demand = generated.district_demand(network, n_trips, n_destinations)
    terms = generated.GLOBAL_UTILITY, generated.LOCAL_UTILITY
    return Workload(network, *terms, generated.TRUE_PARAMS, generated.FIXED, demand)


@dataclass(frozen=True)
class Row:
    label: str
    build: Callable[[Path], Workload]
    targets: tuple[int, int]  # times faster than the baseline: plain, and with a local term
    needs_data: bool = False


def _road(name: str) -> Callable[[Path], Workload]:
    return lambda data: on_network(networks.tntp(data / "tntp" / f"{name}_net.tntp"), 2000)


TABLE = {
    "borlange": Row("Borlänge", borlange, (70, 70), needs_data=True),
    "chicago": Row("Chicago regional", _road("ChicagoRegional"), (60, 50), needs_data=True),
    "sydney": Row("Sydney", _road("Sydney"), (150, 100), needs_data=True),
    "grid": Row("Grid, 100k links", lambda _: on_network(networks.grid(172), 2000), (100, 80)),
    "grid-left": Row(
        "Grid, 100k links, left turns",
        lambda _: on_network(networks.grid(172), 2000, left=True),
        (50, 40),
    ),
    "million": Row("Grid, 1M links", lambda _: on_network(networks.grid(543), 5000), (200, 150)),
}
