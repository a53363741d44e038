"""A model at given parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.prediction import loading, tables
from glrl_fast.prediction.demand import Demand
from glrl_fast.prediction.predictor import Predictor
from glrl_fast.support.arrays import Floats
from glrl_fast.trips.paths import Paths


class Choice:
    """From `Model.at` or `Fit.choice`. Destinations and origins are node ids unless stated."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor

    @property
    def params(self) -> pd.Series:
        """The free parameters by name."""
        return self._predictor.params

    def __repr__(self) -> str:
        return f"<Choice at {self.params.to_dict()}>"

    def values(
        self,
        destination: Any,
        kind: str = "node",
        trip: Mapping[str, Any] | None = None,
        origin: Any = None,
        origin_kind: str = "node",
    ) -> pd.Series:
        """V by link id; −inf on links that cannot reach the destination, a node or a link.

        `trip` gives the trip columns that the terms use. Link size also needs the `origin`, a node
        or a first link. In a prism, this is V at the start of a path.
        """
        question = tables.Question(destination, kind, trip, origin, origin_kind)
        return tables.values(self._predictor, question)

    def probabilities(
        self,
        destination: Any,
        kind: str = "node",
        trip: Mapping[str, Any] | None = None,
        origin: Any = None,
        origin_kind: str = "node",
    ) -> pd.DataFrame:
        """A row per turn, then per stop: from_link, to_link (None for a stop), stop, probability.

        The arguments are those of `values`. Turns from links that cannot reach the destination have
        probability 0. In a prism, these hold on the first link of a path.
        """
        question = tables.Question(destination, kind, trip, origin, origin_kind)
        return tables.probabilities(self._predictor, question)

    def path_probabilities(self, paths: Paths) -> Floats:
        """In the order of the paths. For long paths, `likelihood.per_path` gives logarithms."""
        return np.exp(self._predictor.log_probabilities(paths))

    def flows(
        self, demand: pd.DataFrame, origin: str = "node", destination: str = "node"
    ) -> pd.Series:
        """Exact expected flows by link id, for a table of origin, destination and flow.

        origin="link" and destination="link" take those columns as first and last links. Other
        columns serve as trip attributes.
        """
        checked = Demand.of(self._predictor.model.network, demand, origin, destination)
        return loading.expected_flows(self._predictor, checked)

    def simulate(
        self, demand: pd.DataFrame, seed: int = 0, origin: str = "node", destination: str = "node"
    ) -> Paths:
        """One random path for each unit of flow, in the order of the demand; see `flows`."""
        checked = Demand.of(self._predictor.model.network, demand, origin, destination)
        return loading.simulate(self._predictor, checked, seed)
