"""Estimates from matched GPS points against those from the true paths, on the generated district.

python examples/matched_gps.py [--seeds 10] [--trips 1000] [--spacing 14] [--noise 10]
"""

import argparse

import pandas as pd

import glrl_fast as gl
from glrl_fast import generated
from glrl_fast.io.points import match


def shifts(seed: int, n_trips: int, spacing: float, noise: float) -> pd.Series:
    """How far matching moves each estimate, in standard errors, and the share of exact paths."""
    network = generated.district(seed)
    terms = generated.GLOBAL_UTILITY, generated.LOCAL_UTILITY, generated.FIXED
    model = gl.Model(network, *terms, unseen="skip")
    demand = generated.district_demand(network, n_trips, seed=seed)
    drawn = model.at(generated.TRUE_PARAMS).simulate(demand, seed)
    true = gl.Paths.from_sequences(network, drawn.sequences())
    matched = match(network, generated.gps_points(true, spacing, noise, seed), noise)

    wanted, found = (model.fit(paths, progress=False).table() for paths in (true, matched))
    result = (found["estimate"] - wanted["estimate"]) / wanted["std_error"]
    pairs = zip(matched.sequences(), true.select(matched.trips.index).sequences(), strict=True)
    result["exact paths"] = sum(ours == theirs for ours, theirs in pairs) / len(true)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    defaults = {"--seeds": 10, "--trips": 1000, "--spacing": 14.0, "--noise": 10.0}
    for flag, default in defaults.items():
        parser.add_argument(flag, type=type(default), default=default)
    options = parser.parse_args()
    settings = options.trips, options.spacing, options.noise
    table = pd.DataFrame([shifts(seed, *settings) for seed in range(options.seeds)])
    print(table.rename_axis("seed").round(2))
    largest = table.drop(columns="exact paths").abs().max().max()
    print(f"The largest shift is {largest:.2f} standard errors.")
