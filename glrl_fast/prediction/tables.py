"""One destination's values and probabilities, by the user's ids."""

from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.engine import travel
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.prediction.predictor import Predictor
from glrl_fast.support import arguments


def values(predictor: Predictor, destination: Any, kind: str) -> pd.Series:
    _, _, solved = predictor.solve_for(destination, kind)
    log_z = solved.z[-1, solved.row * LANES]
    return pd.Series(log_z / predictor.point.mu_g, predictor.model.network.link_ids, name="value")


def probabilities(predictor: Predictor, destination: Any, kind: str, trip: Any) -> pd.DataFrame:
    network, topology = predictor.model.network, predictor.model.network._topology
    trips = pd.DataFrame([arguments.by_name(trip, "trip")])
    behaviour = predictor.behaviour(predictor.model.for_trips(), False, trips, 0)
    stops, limit, solved = predictor.solve_for(destination, kind)
    party = travel.Party(behaviour, 0, stops, limit, np.empty(0, np.int64), np.empty(0))
    move, stop = travel.turn_probabilities(topology, party, solved, limit - 1)
    entered = network.link_ids[topology.turn_to].tolist() + [None] * len(stops)
    return pd.DataFrame(
        {
            "from_link": network.link_ids[np.append(topology.turn_from, stops)].to_flat_index(),
            "to_link": pd.Series(entered, dtype=object),
            "stop": np.arange(len(entered)) >= topology.n_turns,
            "probability": np.append(move, stop[stops]),
        }
    )
