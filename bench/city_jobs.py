"""Whole predictions: flows and skims for all pairs of the city's zones, and memory on the grid."""

import json
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

import glrl_fast as gl
from bench.city import city
from bench.processes import ROOT, _peak_gigabytes
from bench.studies import Rows, row
from bench.timing import clock, new_points, ratio, take_turns
from bench.workloads import TABLE, Workload

CHECKED = 160  # destinations, before the timing
# In units of SciPy's dijkstra from every zone, on one thread.
TARGETS = {
    ("flows", "plain"): 0.5,
    ("flows", "local"): 1,
    ("skims", "plain"): 1,
    ("skims", "local"): 2,
}


def all_pairs(network: gl.Network) -> pd.DataFrame:
    zones = network.node_ids[network._topology.closed].to_numpy()
    flow = np.random.default_rng(0).random(len(zones) ** 2)
    ends = {"origin": zones.repeat(len(zones)), "destination": np.tile(zones, len(zones))}
    return pd.DataFrame(ends | {"flow": flow}).query("origin != destination")


def imbalance(network: gl.Network, flows: pd.Series, demand: pd.DataFrame) -> float:
    """The travellers who appear or vanish at a node, as a share of all."""
    topology = network._topology
    origin, destination = (network._node_indices(demand[end]) for end in ("origin", "destination"))
    gained = np.bincount(topology.head, flows, topology.n_nodes)
    gained -= np.bincount(topology.tail, flows, topology.n_nodes)
    gained += np.bincount(origin, demand["flow"], topology.n_nodes)
    gained -= np.bincount(destination, demand["flow"], topology.n_nodes)
    return float(np.abs(gained).sum() / 2 / demand["flow"].sum())


class Jobs:
    """Each is at new parameters, so that no value function is kept."""

    def __init__(self, workload: Workload, demand: pd.DataFrame, threads: int) -> None:
        self.model, self.demand, self.threads = workload.model(), demand, threads
        self.points = new_points(workload.theta)

    def choice(self) -> Any:
        params = dict(zip(self.model.names, next(self.points), strict=True))
        return self.model.at(params, self.threads)

    def flows(self) -> pd.Series:
        return self.choice().flows(self.demand, unreachable="drop")

    def skims(self) -> pd.DataFrame:
        return self.choice().skims(self.demand, {"cost": "cost"}, unreachable="drop")

    def check(self) -> dict[str, float]:
        """Flows conserve the demand, and give the total cost that skims do."""
        choice, network = self.choice(), self.model.network
        demand = self.demand[
            self.demand["destination"].isin(self.demand["destination"].head(CHECKED))
        ]
        skims = choice.skims(demand, {"cost": "cost"}, unreachable="drop").dropna()
        flows = choice.flows(demand, unreachable="drop")
        cost = (flows * network.links["cost"]).sum() / (skims["flow"] * skims["cost"]).sum()
        gaps = {"imbalance": imbalance(network, flows, skims), "relative_difference": abs(cost - 1)}
        if not max(gaps.values()) < 1e-9:
            raise AssertionError(f"The city's flows and skims are inconsistent: {gaps}.")
        return gaps


def zones(data: Path, threads: int) -> Rows:
    local = city(data)
    network, topology = local.network, local.network._topology
    demand, cost = all_pairs(network), 1.0 + network._column("cost")[1]
    graph = sparse.csr_array((cost, (topology.tail, topology.head)), (topology.n_nodes,) * 2)
    jobs = {"plain": Jobs(local.plain(), demand, threads), "local": Jobs(local, demand, threads)}
    clocks = [clock(getattr(jobs[kind], job)) for job, kind in TARGETS]
    clocks.append(clock(lambda: csgraph.dijkstra(graph, indices=np.flatnonzero(topology.closed))))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is no path")  # a few zones are cut off
        gaps = {kind: each.check() for kind, each in jobs.items()}  # this also loads the kernels
        times = take_turns(clocks, rounds=3)
    seconds = np.median(times, axis=0).tolist()
    for index, ((job, kind), most) in enumerate(TARGETS.items()):
        details = {"our_seconds": seconds[index], "their_seconds": seconds[-1], **gaps[kind]}
        name = f"City, {job} for all pairs of zones, {kind}: / dijkstra"
        yield row(name, ratio(times, index, -1), most=most, pairs=len(demand), **details)


def million(data: Path, threads: int) -> Rows:
    """The peak of a process that builds the network from its tables and predicts the flows."""
    workload = TABLE["million"].build(data)
    tables = {"table": workload.network.links, "nodes": workload.network.nodes}
    inputs = {name: table.reset_index() for name, table in tables.items()}
    terms = workload.global_utility, workload.local_utility, workload.fixed
    command = [sys.executable, "-m", "bench.city_jobs"]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "inputs.pickle")
        file.write_bytes(pickle.dumps((inputs, terms, workload.theta, workload.demand)))
        del workload, tables, inputs
        result = json.loads(subprocess.check_output([*command, str(file), str(threads)], cwd=ROOT))
    if not result["imbalance"] < 1e-9:
        raise AssertionError(f"The grid's flows do not conserve its demand: {result}.")
    name = f"Grid, 1M links, local flows to {result['destinations']:,} destinations: GB"
    yield row(name, result["peak_gigabytes"], most=4, **result)


def predict_flows(file: str, threads: int) -> dict[str, Any]:
    inputs, terms, theta, demand = pickle.loads(Path(file).read_bytes())
    model = gl.Model(gl.Network.from_links(**inputs), *terms)
    began = time.perf_counter()
    flows = model.at(dict(zip(model.names, theta, strict=True)), threads).flows(demand)
    return {
        "seconds": time.perf_counter() - began,
        "destinations": demand["destination"].nunique(),
        "imbalance": imbalance(model.network, flows, demand),
        "peak_gigabytes": _peak_gigabytes(),
    }


if __name__ == "__main__":
    print(json.dumps(predict_flows(sys.argv[1], int(sys.argv[2]))))
