"""Where evaluations are slow, a search is first made on the trips to a sample of destinations."""

import numpy as np

from glrl_fast.errors import InputError
from glrl_fast.estimation.objective import Prepared

SHARE = 1 / 32
LEAST_DESTINATIONS = 1024
LEAST_STEPS = 1_000_000
# With fewer, an evaluation's time goes to the network's factor, and a sample would save little.
LEAST_STEPS_PER_TURN = 8


def sampled(likelihood: Prepared) -> Prepared | None:
    """The likelihood of all trips to some destinations, always the same. None if it cannot pay."""
    paths, trips = likelihood.paths, likelihood.solver.trips
    n_turns = likelihood.model.network._topology.n_turns
    if len(trips.link) < max(LEAST_STEPS, LEAST_STEPS_PER_TURN * n_turns):
        return None
    destinations = np.unique(trips.destination[paths.weights > 0])
    if len(destinations) < LEAST_DESTINATIONS:
        return None
    chosen = np.random.default_rng(0).choice(destinations, int(SHARE * len(destinations)), False)
    try:
        some = paths.select(np.isin(trips.destination, chosen))
        return Prepared(likelihood.model, some, likelihood.threads)
    except InputError:  # no memory for both, or the sample lacks what the model needs
        return None
