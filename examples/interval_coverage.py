"""How often 95% intervals cover the truth, over generated samples on the generated district.

python examples/interval_coverage.py [--samples 400] [--replicates 100] [--trips 400]
"""

import argparse

import pandas as pd
from tqdm import trange

import glrl_fast as gl
from glrl_fast import generated


def coverage(n_samples: int, n_replicates: int, n_trips: int) -> pd.DataFrame:
    """The share of intervals that hold the true value, by parameter and kind of interval."""
    network, truth = generated.district(), pd.Series(generated.TRUE_PARAMS)
    model = gl.Model(network, generated.GLOBAL_UTILITY, generated.LOCAL_UTILITY, generated.FIXED)
    demand, hits = generated.district_demand(network, n_trips, n_destinations=16), []
    for seed in trange(n_samples, disable=None):
        fit = model.fit(model.at(truth).simulate(demand, seed), progress=False)
        boot = fit.bootstrap(n_replicates, seed=n_samples + seed, progress=False)
        tables = {"robust": fit.table(), "bootstrap": boot.table()}
        covers = {kind: truth.between(t["lower"], t["upper"]) for kind, t in tables.items()}
        hits.append(pd.DataFrame(covers))
    return sum(hit.astype(int) for hit in hits) / n_samples


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for flag, default in {"--samples": 400, "--replicates": 100, "--trips": 400}.items():
        parser.add_argument(flag, type=int, default=default)
    options = parser.parse_args()
    shares = coverage(options.samples, options.replicates, options.trips)
    shares.loc["all"] = shares.mean()
    print(shares.round(3))
    print(f"Each share has a standard error of {(0.95 * 0.05 / options.samples) ** 0.5:.3f}.")
