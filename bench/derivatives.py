"""What the scores and the Hessian cost, by formulas and by central differences."""

from pathlib import Path
from unittest import mock

import numpy as np

from bench import city, family
from bench.studies import Rows, row, variants
from bench.timing import clock, engine_clock, ratio, take_turns
from bench.workloads import Workload
from glrl_fast.estimation.criteria.derivatives import differentiate


def compare(label: str, workload: Workload, threads: int) -> Rows:
    likelihood, theta = workload.model().likelihood(workload.paths, threads), workload.theta
    hessians = {"formulas": likelihood.hessian(theta)}  # this also loads the kernels

    def by_differences() -> None:
        with (
            likelihood._criterion.objective() as objective,
            mock.patch.object(objective, "analytic", return_value=None),
        ):
            hessians["differences"] = differentiate(objective, theta).hessian

    ways = clock(lambda: likelihood.hessian(theta)), clock(by_differences)
    times = take_turns([*ways, engine_clock(likelihood, theta)], budget=10)
    sizes = np.sqrt(np.abs(hessians["formulas"].diagonal()))
    gap = float(np.abs(np.subtract(*hessians.values()) / np.outer(sizes, sizes)).max())
    if not 0 < gap < 1e-4:
        raise AssertionError(f"{label}: the two ways differ by {gap}.")
    for column, way in enumerate(hessians):
        name = f"{label}, {len(theta)} parameters: {way} / evaluation"
        yield row(name, ratio(times, column, 2), relative_difference=gap)


def study(data: Path, threads: int) -> Rows:
    yield from compare("Chicago", variants("chicago", data)["plain"], threads)
    yield from compare("Borlänge, local", variants("borlange", data)["local"], threads)
    yield from compare("Borlänge, both", family.borlange(data, "both"), threads)
    yield from compare("City", city.city(data, for_fit=True), threads)
