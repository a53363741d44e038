"""Each study takes the data folder and a thread count, and yields rows of results."""

import importlib.util
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bench import anatomy, networks, processes, workloads
from bench.iterative_baseline import DiscountedBaseline, PrismBaseline
from bench.timing import Rival, clock, engine_clock, race, ratio, take_turns
from bench.workloads import TABLE, Workload
from glrl_fast.engine.topology import Topology

Rows = Iterator[dict[str, Any]]


def row(
    name: str, value: float, least: float | None = None, most: float | None = None, **details: Any
) -> dict[str, Any]:
    return {"name": name, "value": value, "at_least": least, "at_most": most} | details


@cache
def variants(key: str, data: Path) -> dict[str, Workload]:
    local = TABLE[key].build(data)
    return {"plain": local.plain(), "local": local}


def table_row(key: str, data: Path, threads: int) -> Rows:
    for (kind, workload), target in zip(
        variants(key, data).items(), TABLE[key].targets, strict=True
    ):
        result = race(workload, threads)
        yield row(
            f"{TABLE[key].label}, {kind}: baseline / engine", result["ratio"], target, **result
        )


def _forget_orderings(workload: Workload) -> Workload:
    old = workload.network._topology
    fresh = Topology.__new__(Topology)
    fresh.__dict__.update(old.__dict__, _derived={})
    network = replace(workload.network, _topology=fresh)
    return replace(workload, network=network, observed=replace(workload.paths, network=network))


def borlange_fit(data: Path, threads: int) -> Rows:
    workload = variants("borlange", data)["plain"]

    def fit_afresh() -> Any:
        fresh = _forget_orderings(workload)
        return fresh.model().fit(fresh.paths, threads=threads, progress=False)

    fit = fit_afresh()
    bootstrap = clock(lambda: fit.bootstrap(100, progress=False))
    times = take_turns([clock(fit_afresh), bootstrap, Rival(workload).clock()])
    seconds = np.median(times, axis=0)
    yield row(
        "Whole Borlänge fit / one baseline evaluation",
        ratio(times, 0, 2),
        most=1,
        seconds=seconds[0],
    )
    yield row(
        "100 bootstrap replicates / one baseline evaluation",
        ratio(times, 1, 2),
        most=20,
        seconds=seconds[1],
    )


def iterative(data: Path, threads: int) -> Rows:
    local = workloads.district()
    for kind, workload in (("plain", local.plain()), ("local", local)):
        longest = int(np.diff(workload.paths._start).max())
        for name, baseline, setting in (
            ("discounted", DiscountedBaseline, {"gamma": 0.95}),
            ("prism", PrismBaseline, {"max_links": longest}),
        ):
            result = race(
                workload, threads, Rival(workload, baseline, *setting.values()), **setting
            )
            yield row(
                f"District, {name}, {kind}: NumPy / engine",
                result["ratio"],
                10,
                **result,
                **setting,
            )


def million_fit(data: Path, threads: int) -> Rows:
    for kind, workload in variants("million", data).items():
        job = processes.measure_job(workload, True, threads)
        estimates, errors = (
            np.array(list(job[part].values())) for part in ("estimates", "std_errors")
        )
        miss = float(np.abs((estimates - workload.theta) / errors).max())
        yield row(f"Whole fit, 1M links, {kind}: peak GB", job["peak_gigabytes"], most=4, **job)
        yield row(f"Whole fit, 1M links, {kind}: worst error, in standard errors", miss, most=3)


def growth(data: Path, threads: int) -> Rows:
    """Reading, preparing and one evaluation on the 100k grid, over what an idle process takes."""
    base = variants("grid", data)["local"]

    def cost(workload: Workload) -> np.ndarray:
        jobs = [processes.measure_job(workload, False, threads) for _ in range(3)]
        return np.median([[job["seconds"], job["added_gigabytes"]] for job in jobs], axis=0)

    small = cost(base)
    for name, sizes in (("paths", (2000, 100)), ("destinations and paths", (20_000, 10))):
        large = cost(workloads.on_network(base.network, *sizes))
        for measure, before, after in zip(("time", "memory"), small, large, strict=True):
            yield row(
                f"10 × the {name}: {measure}", after / before, most=10, before=before, after=after
            )


def attributes(data: Path, threads: int) -> Rows:
    for kind, few in variants("grid", data).items():
        names = [f"x{i}" for i in range(20 - len(few.model()._specification.terms))]
        random, n_links = np.random.default_rng(0), few.network._topology.n_links
        many = replace(
            few,
            network=few.network.assign(**{name: random.random(n_links) for name in names}),
            global_utility=few.global_utility | {name: name for name in names},
            coefficients=few.coefficients | dict.fromkeys(names, -0.001),
        )
        clocks = [
            engine_clock(each.model().likelihood(few.paths, threads), each.theta)
            for each in (many, few)
        ]
        yield row(
            f"20 attributes / {20 - len(names)}, 100k grid, {kind}",
            ratio(take_turns(clocks)),
            most=1.5,
        )


def second_thread(data: Path, threads: int) -> Rows:
    for key in ("grid", "grid-left", "million"):
        for kind, workload in variants(key, data).items():
            likelihoods = [workload.model().likelihood(workload.paths, count) for count in (1, 2)]
            times = take_turns([engine_clock(each, workload.theta, 0.5) for each in likelihoods])
            yield row(f"{TABLE[key].label}, {kind}: one thread / two", ratio(times), 1.6)


def solvers(data: Path, threads: int) -> Rows:
    others = ["lu-links", "cholesky"][: 1 + (importlib.util.find_spec("sksparse") is not None)]
    cases = {TABLE[key].label: variants(key, data)["plain"] for key in ("grid", "million")}
    for label, workload in ({"District": workloads.district().plain()} | cases).items():
        for solver in others:
            likelihoods = [
                workload.model().likelihood(workload.paths, threads, s) for s in (solver, "auto")
            ]
            times = take_turns(
                [engine_clock(each, workload.theta) for each in likelihoods], budget=15
            )
            yield row(f"{label}: {solver} / auto", ratio(times), 1, seconds=np.median(times[:, 0]))


def startup(data: Path, threads: int) -> Rows:
    code = processes.BORLANGE_FIT.format(
        files=workloads.borlange_files(data), terms=workloads.BORLANGE_TERMS
    )
    with tempfile.TemporaryDirectory() as cache_folder:

        def whole_process() -> float:
            return processes.python_seconds(code, NUMBA_CACHE_DIR=cache_folder)

        yield row("First fit on a new install: seconds", whole_process(), most=30)
        imports = "import numba, pandas, scipy.optimize"
        times = take_turns([whole_process, lambda: processes.python_seconds(imports)], rounds=9)
    yield row(
        "Whole-process Borlänge fit / imports alone",
        ratio(times),
        most=2.5,
        seconds=np.median(times[:, 0]),
    )


def machine_share(data: Path, threads: int) -> Rows:
    # These variables can hold OpenBLAS to an older, slower kernel.
    rate = processes.in_new_process(
        "product_rate", threads, without=("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    )
    yield row("Matrix products: GFLOP/s", rate["gflops"], **rate)
    for key, entry in TABLE.items():
        if entry.needs_data and not data.is_dir():
            continue
        workload = variants(key, data)["plain"]
        together, alone = (
            workload.model().likelihood(workload.paths, count) for count in (threads, 1)
        )
        seconds = np.median(take_turns([engine_clock(together, workload.theta)], rounds=5))
        gflops = anatomy.count_flops(together) / seconds / 1e9
        shares = anatomy.stage_shares(alone, workload.theta)
        yield row(
            f"{entry.label}: % of that rate", 100 * gflops / rate["gflops"], gflops=gflops, **shares
        )


def scaling(data: Path, threads: int) -> Rows:
    """The points of the scaling plot."""
    grid = variants("grid", data)["plain"].network
    series = {
        "links": ((networks.grid(side), 2000) for side in (54, 97, 172, 305, 543)),
        "destinations": ((grid, count) for count in (300, 1000, 3000, 10_000, 25_000)),
    }
    for axis, points in series.items():
        for network, n_destinations in points:
            result = race(workloads.on_network(network, n_destinations).plain(), threads, budget=5)
            yield row(
                f"Grid with {result[axis]:,} {axis}: baseline / engine",
                result["ratio"],
                axis=axis,
                **result,
            )
