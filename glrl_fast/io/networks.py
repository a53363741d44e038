"""Reading a network."""

from typing import Any

import pandas as pd

from glrl_fast.network import Network


def read_network(path: Any, **keywords: Any) -> Network:
    return Network.from_links(pd.read_csv(path), **keywords)
