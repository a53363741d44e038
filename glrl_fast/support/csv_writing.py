"""Writing tables as CSV that is safe to open in a spreadsheet."""

from pathlib import Path

import pandas as pd

from glrl_fast.errors import InputError
from glrl_fast.support.cells import guard
from glrl_fast.support.files import NOT_TEXT, FileName, atomic_path, suffix_of


def write_table(frame: pd.DataFrame | pd.Series, path: FileName) -> None:
    """Save as CSV, with the index unless it is unnamed integers. No text can be a formula."""
    if (suffix := suffix_of(Path(path))) in NOT_TEXT:
        raise InputError(f"Cannot write {path}: it would be CSV, not {suffix}. End it in .csv.")
    table = pd.DataFrame(frame)
    is_row_numbers = table.index.name is None and table.index.dtype.kind in "iu"
    table = table.reset_index(drop=is_row_numbers, allow_duplicates=True)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            guarded = [guard(value) for value in table.iloc[:, position].tolist()]
            table.isetitem(position, pd.Series(guarded, dtype=object))
    with atomic_path(path) as temporary:
        table.to_csv(
            temporary,
            header=[guard(str(name)) for name in table.columns],
            index=False,
            compression="gzip" if temporary.suffix == ".gz" else None,
            # With this ending, a cell that holds either character is quoted.
            lineterminator="\r\n",
        )
