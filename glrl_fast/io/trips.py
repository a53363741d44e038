"""Reading paths."""

from typing import Any

import pandas as pd

from glrl_fast.network import Network
from glrl_fast.paths import Paths


def read_paths(path: Any, network: Network, **keywords: Any) -> Paths:
    groups = pd.read_csv(path).groupby("trip_id", sort=False)["link_id"].agg(list)
    return Paths.from_sequences(network, groups, trips=pd.DataFrame(index=groups.index), **keywords)
