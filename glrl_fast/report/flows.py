"""The link flows of observed paths, and those that a fit predicts for the same journeys."""

import numpy as np
import pandas as pd

from glrl_fast.errors import InputError, warn
from glrl_fast.estimation.estimates import Estimates
from glrl_fast.prediction.choice import Choice
from glrl_fast.support.arrays import owners
from glrl_fast.trips.paths import Paths


def observed_and_predicted(fit: Estimates, paths: Paths) -> pd.DataFrame:
    """Both flows by link id, under the paths' own conventions, weights and trip attributes."""
    network, topology = paths.network, paths.network._topology
    first, last = paths._link_index[paths._start[:-1]], paths._link_index[paths._start[1:] - 1]
    tail, head = topology.tail[first], topology.head[last]
    journeys = {
        "origin": network.node_ids[tail] if paths.origin == "node" else network.link_ids[first],
        "destination": (
            network.node_ids[head] if paths.destination == "node" else network.link_ids[last]
        ),
        "flow": paths.weights,
    }
    if clashes := sorted(journeys.keys() & fit.model.trip_columns):
        raise InputError(
            f"The model uses the trips column {clashes[0]!r}, a name that prediction reserves for "
            "the demand. Rename the column."
        )
    used = paths.trips.loc[:, paths.trips.columns.isin(fit.model.trip_columns)]
    demand = used.reset_index(drop=True).assign(**journeys)
    if paths.destination == "node" and not paths._stops_at_nodes:
        warn(
            "These paths have their own sets of stopping links. The prediction lets travellers "
            "stop on any link into the end node instead."
        )

    choice = Choice(fit.predictor(threads=_threads(fit)))
    # Demand from a node to itself uses no link, but an observed round trip does.
    returns = (tail == head) & (paths.origin == paths.destination == "node") & (paths.weights > 0)
    predicted = choice.flows(demand[~returns], paths.origin, paths.destination)
    if returns.any():
        round_trips = demand[returns].assign(origin=network.link_ids[first[returns]])
        predicted = predicted + choice.flows(round_trips, "link", "node")
        warn(
            f"Round trips ({returns.sum():,} of {len(paths):,}) are predicted from their observed "
            "first links."
        )
    observed = np.bincount(paths._link_index, paths.weights[owners(paths._start)], topology.n_links)
    return pd.DataFrame({"observed": observed, "predicted": predicted})


def _threads(fit: Estimates) -> int | None:
    return None if fit.sample is None else fit.sample.likelihood.threads


def agreement(flows: pd.DataFrame) -> dict[str, str]:
    """Measures by label, over the links that paths use, so that empty ones do not flatter them."""
    used = flows[(flows["observed"] > 0) | (flows["predicted"] >= _noticeable(flows))]
    errors = used["predicted"] - used["observed"]
    varies = bool((used.std() > 1e-9 * used.max()).all())
    return {
        "Observed link passages": f"{flows['observed'].sum():,.1f}",
        "Predicted link passages": f"{flows['predicted'].sum():,.1f}",
        "Links in use": f"{len(used):,} of {len(flows):,}",
        "Correlation on those": f"{used.corr().iloc[0, 1]:.3f}" if varies else "n/a",
        "Root mean square error": f"{np.sqrt((errors**2).mean()):,.4g}",
    }


def _noticeable(flows: pd.DataFrame) -> float:
    """Half the least observed flow: half a trip, where there are no weights."""
    return float(flows.loc[flows["observed"] > 0, "observed"].min()) / 2
