"""Writing tables."""

from typing import Any

import pandas as pd

from glrl_fast.files import atomic_path


def write_table(frame: pd.DataFrame, path: Any) -> None:
    with atomic_path(path) as temporary:
        frame.to_csv(temporary, index=frame.index.name is not None)
