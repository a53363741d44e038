"""Cells as map data leaves them: numbers written as text, units, and several values in one cell."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.support.arrays import Ints

_LISTS = (list, tuple, set, frozenset, np.ndarray)
_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# In OpenStreetMap's default units, km/h and metres, which a number without a unit has.
_UNITS = {"": 1.0, "km/h": 1.0, "mph": 1.609344, "knots": 1.852}
_UNITS |= {"m": 1.0, "cm": 0.01, "km": 1000.0, "mi": 1609.344, "ft": 0.3048, "'": 0.3048}
_QUANTITY = re.compile(rf"({_NUMBER})\s*([a-z/']*)")
_FEET_AND_INCHES = re.compile(r"([0-9]+)'\s*([0-9]+(?:\.[0-9]+)?)\"")


def distinct_cells(values: np.ndarray) -> tuple[Ints, list[Any]]:
    """(codes, cells): row i holds cells[codes[i]], or is missing where the code is −1."""
    try:
        codes, cells = pd.factorize(values)
    except TypeError:  # lists cannot be hashed
        codes = np.where(pd.isna(values), -1, pd.factorize(np.array([*map(repr, values)]))[0])
        present, first = np.unique(codes, return_index=True)
        cells = values[first[present >= 0]]
        codes = np.where(codes < 0, -1, np.searchsorted(present[present >= 0], codes))
    return codes, list(cells)


def items(cell: Any) -> list[Any]:
    """The values in a list, or in text that joins them with ';' as OpenStreetMap does."""
    if isinstance(cell, str):
        return [item.strip() for item in cell.split(";")]
    if isinstance(cell, _LISTS):
        listed = [each for each in cell if not (pd.api.types.is_scalar(each) and pd.isna(each))]
        return [item for each in listed for item in items(each)]
    return [cell]


def plain_number(cell: Any) -> float | None:
    """NaN for blank text, and None for a cell that is not just one number."""
    if not isinstance(cell, str):
        is_number = isinstance(cell, Real | Decimal | np.bool_)
        return float(cell) if is_number and not isinstance(cell, np.timedelta64) else None
    if not cell.strip():
        return np.nan
    return float(cell) if re.fullmatch(_NUMBER, cell.strip()) else None


def tagged_number(cell: Any) -> float:
    """The mean of a cell's numbers, in km/h or metres where they have a unit; NaN for none."""
    numbers = [number for item in items(cell) if not np.isnan(number := _quantity(item))]
    return sum(numbers) / len(numbers) if numbers else np.nan


def _quantity(item: Any) -> float:
    if (number := plain_number(item)) is not None:
        return number
    if match := _FEET_AND_INCHES.fullmatch(str(item)):
        return (float(match[1]) + float(match[2]) / 12) * _UNITS["ft"]
    match = _QUANTITY.fullmatch(str(item).lower())
    return float(match[1]) * _UNITS.get(match[2], np.nan) if match else np.nan
