"""The studies of link size, nesting and kinds of trip."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bench import networks, processes, workloads
from bench.family_baseline import FamilyBaseline
from bench.studies import Rows, row, variants
from bench.timing import Clock, agreement, clock, engine_clock, new_points, ratio, take_turns
from bench.workloads import Workload
from examples.paper import scale_attributes

BORLANGE_REFERENCE = {"time": -2.5, "left": -1.0, "link": -0.4, "uturn": -20.0}
SCALES = ("scale_time", "scale_flow", "scale_outdegree")
# The published estimates: the four terms, link size, and the three of nesting.
PUBLISHED = {
    "link size": (-3.06, -1.057, -0.353, -4.531, -0.227, None, None, None),
    "nested": (-1.854, -0.679, -0.258, -3.34, None, 0.515, -0.674, -0.086),
    "both": (-2.139, -0.748, -0.224, -3.301, -0.155, 0.341, -0.581, -0.092),
}


def with_size(workload: Workload, reference: dict[str, float], coefficient: float) -> Workload:
    """On the same paths."""
    return replace(
        workload,
        global_utility=workload.global_utility | {"size": "link_size"},
        coefficients=workload.coefficients | {"size": coefficient},
        keywords=workload.keywords | {"link_size": reference},
        observed=workload.paths,
    )


def with_nesting(workload: Workload, coefficients: dict[str, float]) -> Workload:
    return replace(
        workload,
        coefficients=workload.coefficients | coefficients,
        keywords=workload.keywords | {"nesting": {name: name for name in coefficients}},
        observed=workload.paths,
    )


def borlange(data: Path, kind: str) -> Workload:
    plain, (*terms, size) = variants("borlange", data)["plain"], PUBLISHED[kind][:5]
    scales = scale_attributes(data / "borlange", plain.paths)
    coefficients = dict(zip(plain.global_utility, terms, strict=True))
    workload = replace(plain, network=plain.network.assign(**scales), coefficients=coefficients)
    if size is not None:
        workload = with_size(workload, BORLANGE_REFERENCE, size)
    if kind != "link size":
        workload = with_nesting(workload, dict(zip(SCALES, PUBLISHED[kind][5:], strict=True)))
    return workload


def simulated(data: Path, key: str, kind: str) -> Workload:
    """Link size at the paths' true coefficients, with Borlänge's weight on it and on outdegree."""
    plain = variants(key, data)["plain"]
    if kind == "nested":
        return with_nesting(plain, {"outdegree": -0.086, "green": 0.3})
    return with_size(
        plain, dict(zip(plain.model().names, plain.theta.tolist(), strict=True)), -0.227
    )


class FamilyRival:
    """The baseline on a sample of its problems, with the engine's parameter vector."""

    def __init__(self, workload: Workload, sample: int) -> None:
        self.workload, self.model = workload, workload.model()._specification
        model = self.model
        usual = [each for each in model.attributes if each.name not in model.size_terms]
        design = np.column_stack([attribute.on_turns() for attribute in usual])
        reference = model.problem.size_reference[: len(usual)] if model.size_terms else None
        nesting = model.auxiliary_columns.T
        self.baseline = FamilyBaseline(workload.paths, design, nesting, reference, sample)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        point, n = self.model.point(theta), self.baseline.design.shape[1]
        by_size = point.coefficients[n:].sum()
        value, slopes = self.baseline.value_and_gradient(
            point.coefficients[:n], by_size, point.auxiliary
        )
        return value, (slopes if self.model.size_terms else np.delete(slopes, n))[self.model.free]

    def check(self, likelihood: Any) -> float:
        theta, weights = 1.05 * self.workload.theta, np.zeros(len(self.workload.paths))
        weights[self.baseline.sampled_paths()] = 1.0
        with likelihood._criterion.objective(weights) as objective:
            ours = objective(theta)
        gap = agreement(ours, *self(theta))
        self(self.workload.theta)  # so that its first timed call starts as warm as the others
        return gap

    def clock(self) -> Clock:
        points = new_points(self.workload.theta)
        scale = self.baseline.n_problems / len(self.baseline.problems)
        measure = clock(lambda: self(next(points)))
        return lambda: scale * measure()


def _race(label: str, workload: Workload, threads: int, sample: int, target: int) -> dict[str, Any]:
    likelihood, rival = (
        workload.model().likelihood(workload.paths, threads),
        FamilyRival(workload, sample),
    )
    gap = rival.check(likelihood)
    times = take_turns(
        [rival.clock(), engine_clock(likelihood, workload.theta)], rounds=7, budget=20
    )
    baseline, engine = np.median(times, axis=0).tolist()
    return row(
        f"{label}: baseline / engine",
        ratio(times),
        target,
        relative_difference=gap,
        baseline_is_sampled=True,
        baseline_seconds=baseline,
        engine_seconds=engine,
    )


def on_borlange(data: Path, threads: int) -> Rows:
    yield _race("Borlänge, link size", borlange(data, "link size"), threads, 48, 60)
    yield _race("Borlänge, nested", borlange(data, "nested"), threads, 16, 50)


def on_chicago(data: Path, threads: int) -> Rows:
    yield _race(
        "Chicago regional, link size", simulated(data, "chicago", "link size"), threads, 8, 200
    )
    yield _race("Chicago regional, nested", simulated(data, "chicago", "nested"), threads, 3, 100)


def whole_fit(data: Path, threads: int) -> Rows:
    workload = borlange(data, "both")
    rival = FamilyRival(workload, 24)
    rival.check(workload.model().likelihood(workload.paths, threads))

    def fit() -> None:
        assert workload.model().fit(workload.paths, threads=threads, progress=False).converged

    before, seconds, after = (each() for each in (rival.clock(), clock(fit), rival.clock()))
    name = "Whole Borlänge fit with both / one baseline evaluation"
    yield row(name, 2 * seconds / (before + after), most=1, seconds=seconds)


def kinds(data: Path, threads: int) -> Rows:
    """Half the trips, at random, weigh the first term differently."""
    for key in ("borlange", "grid")[not data.is_dir() :]:
        one = variants(key, data)["plain"]
        trips = one.paths.trips.assign(
            kind=np.random.default_rng(0).integers(2, size=len(one.paths))
        )
        two = replace(
            one,
            global_utility=one.global_utility
            | {"other": f"{next(iter(one.global_utility))} * kind"},
            coefficients=one.coefficients | {"other": -0.1},
            observed=replace(one.paths, trips=trips),
        )
        clocks = [engine_clock(w.model().likelihood(w.paths, threads), w.theta) for w in (two, one)]
        yield row(f"Two kinds of trip / one, {key}", ratio(take_turns(clocks, budget=10)), most=2)


def sized_grid(side: int) -> Workload:
    """20,000 trips to 2,000 destinations."""
    plain = workloads.on_network(networks.grid(side), 2000).plain()
    return with_size(plain, {"cost": -1.0, "constant": -1.0}, -0.227)


def size_growth(data: Path, threads: int) -> Rows:
    """Each grid in a process of its own."""
    jobs = [
        processes.measure_job(sized_grid(side), False, threads, evaluations=3)
        for side in (172, 543)
    ]
    seconds = [job["evaluation_seconds"] for job in jobs]
    yield row(
        "Link size, time per trip: 1M links / 100k",
        seconds[1] / seconds[0],
        most=2,
        seconds=seconds,
    )
    yield row(
        "Link size, 1M links, 20,000 trips: peak GB", jobs[1]["peak_gigabytes"], most=4, **jobs[1]
    )
