"""How far three treatments of gaps move the estimates, on generated trips in Borlänge.

    python examples/unseen_links.py DATA [--repeats 4] [--seed 0]

DATA holds the folder `borlange`, from github.com/maitien86/RecursiveLogit.Classical.V2.
The exit status is 1 if the model of unseen links misses a coefficient by more than 5%.
"""

import argparse
import sys
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

import glrl_fast as gl

TERMS = {
    "time": "time",
    "left": "(angle < -0.5236) & (angle > -3.1)",
    "link": "time > 0",
    "uturn": "abs(angle) > 3.1",
}
PUBLISHED = {"time": -2.494, "left": -0.933, "link": -0.411, "uturn": -4.459}
UNSEEN = {"log_duration": "log(duration + 0.01)", "duration": "duration"}


def read_borlange(folder: Path) -> tuple[gl.Network, pd.DataFrame]:
    """The network, with each link's `time` as its `duration`, and the real trips' demand."""
    columns = {"time": "ATTRIBUTEestimatedtime.txt", "angle": "ATTRIBUTEturnangles.txt"}
    network, paths = gl.read_triplets(
        folder / "linkIncidence.txt",
        folder / "observationsForEstimBAI.txt",
        {name: folder / file for name, file in columns.items()},
    )
    return network.assign(duration=network.turns.groupby("to_link")["time"].first()), paths.demand()


# Each of these takes the durations of a trip's links, and says which of them are seen.


def sample_points(interval: float, durations: np.ndarray, random: np.random.Generator):
    points_passed = (np.append(0, durations.cumsum()) / interval + random.random()).astype(int)
    return np.diff(points_passed) > 0


def hide_runs(durations: np.ndarray, random: np.random.Generator):
    seen = [True]
    for draw in random.random(len(durations) - 1):
        seen.append(draw > (0.2 if seen[-1] else 0.75))
    return np.array(seen)


def hide_a_block(durations: np.ndarray, random: np.random.Generator):
    n_inner = max(len(durations) - 2, 0)
    n_hidden = round(0.4 * n_inner)
    first = 1 + random.integers(n_inner - n_hidden + 1)
    return ~np.isin(np.arange(len(durations)), range(first, first + n_hidden))


HIDING = {
    "One point every 0.5 units of time": partial(sample_points, 0.5),
    "One point every unit of time": partial(sample_points, 1.0),
    "Random runs of about four": hide_runs,
    "One block in each trip": hide_a_block,
}


def records_of(network: gl.Network, trips: list[np.ndarray], hide, seed: int) -> list[np.ndarray]:
    """Trips and records hold positions in `network.links`. A trip's ends are always seen."""
    durations, random = network.links["duration"].to_numpy(), np.random.default_rng(seed)
    records = []
    for trip in trips:
        seen = hide(durations[trip], random)
        seen[[0, -1]] = True
        links = trip[seen]
        records.append(links[np.diff(links, prepend=-1) != 0])  # a repeat looks like one visit
    return records


def fill_gaps(network: gl.Network, records: list[np.ndarray]) -> list[list[int]]:
    """Join each record's links by the quickest paths."""
    turns, n = network.turns, len(network.links)
    ends = [network.link_ids.get_indexer(turns[end]) for end in ("from_link", "to_link")]
    graph = sparse.csr_matrix((turns["time"], ends), (n, n))
    wanted, between = {}, {}
    for record in records:
        for left, entered in pairwise(record):
            wanted.setdefault(left, set()).add(entered)
    for left, targets in wanted.items():
        before = csgraph.dijkstra(graph, indices=left, return_predecessors=True)[1]
        for entered in targets:
            way = [entered]
            while before[way[0]] != left:
                way.insert(0, before[way[0]])
            between[left, entered] = way
    return [
        [record[0], *(link for pair in pairwise(record) for link in between[pair])]
        for record in records
    ]


def study(network: gl.Network, demand: pd.DataFrame, hiding: dict, seed: int) -> pd.DataFrame:
    """The largest error among the coefficients, relative to the fit to the complete paths."""

    def estimates(sequences: list, unseen: dict | str | None = None) -> pd.Series:
        ids = network.link_ids.to_numpy()
        paths = gl.Paths.from_sequences(network, [ids[links] for links in sequences], gaps="keep")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*That biases the estimates")  # as the table shows
            fit = gl.Model(network, TERMS, unseen=unseen).fit(paths, progress=False)
        if not fit.converged:
            raise gl.ConvergenceError(fit.summary())
        return fit.params[list(TERMS)]

    steps = gl.Model(network, TERMS).at(PUBLISHED).simulate(demand, seed).to_frame()
    positions = network.link_ids.get_indexer(steps["link_id"])
    trips = np.split(positions, np.flatnonzero(np.diff(steps["trip_id"])) + 1)
    complete, rows = estimates(trips), {}
    for name, hide in hiding.items():
        records = records_of(network, trips, hide, seed)
        fits = {
            "unseen links": estimates(records, UNSEEN),
            "shortest paths": estimates(fill_gaps(network, records)),
            "skipping": estimates(records, "skip"),
        }
        rows[name] = {"hidden": 1 - sum(map(len, records)) / len(positions)}
        rows[name] |= {way: (fit / complete - 1).abs().max() for way, fit in fits.items()}
    return pd.DataFrame(rows).T


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--repeats", type=int, default=4, help="trips for each real one")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    try:
        network, demand = read_borlange(options.data / "borlange")
        demand["flow"] *= options.repeats
        table = study(network, demand, HIDING, options.seed)
    except gl.InputError as error:
        parser.error(str(error))
    print(f"Largest error among the coefficients, on {demand['flow'].sum():,.0f} generated trips")
    print(table.to_string(float_format="{:.1%}".format))
    return int(table["unseen links"].max() > 0.05)


if __name__ == "__main__":
    sys.exit(main())
