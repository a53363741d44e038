"""Splitting cells such as "7,36,32" into ids, when an id may itself contain a separator."""

import re
from collections.abc import Callable
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.support.arrays import Flags, Ints
from glrl_fast.support.ids import as_index

_TUPLE = re.compile(r"\([^()]*\)")
_JOINED = re.compile(r"[\s,;|_[{]")
_SAMPLE_CELLS, _SAMPLE_IDS = 200, 50


def split_ids(
    column: pd.Series, is_known: Callable[[pd.Index], Flags], one_row_each: bool
) -> tuple[Ints, pd.Index] | None:
    """(number of ids in each cell, all the ids), or None if each cell is one id."""
    if column.dtype.kind != "O":
        return None
    filled = column.dropna()
    if any(isinstance(cell, list | np.ndarray) for cell in filled.iloc[:_SAMPLE_CELLS]):
        lists = [_as_list(cell) for cell in column]
    elif not one_row_each and is_known(as_index(filled.iloc[:_SAMPLE_CELLS])).any():
        return None
    else:
        joined = (c for c in filled.tolist() if isinstance(c, str) and _JOINED.search(c))
        separator = _separator(list(islice(joined, _SAMPLE_CELLS)), is_known)
        if separator is None:
            return None
        lists = [_split(cell, separator) for cell in column.to_numpy(object, na_value="")]
    return np.array([len(ids) for ids in lists], np.int64), as_index(chain.from_iterable(lists))


def _as_list(cell: Any) -> list[Any]:
    if isinstance(cell, list | np.ndarray):
        return list(cell)
    return [] if pd.isna(cell) else [cell]


def _separator(sample: list[str], is_known: Callable[[pd.Index], Flags]) -> str | None:
    """The separator that gives the largest share of known ids. None leaves cells whole."""
    if not sample:
        return None
    marks = [mark for mark in ",;|(" if any(mark in cell for cell in sample)]
    # Among equals the first wins: "1,0" is two ids, and "1 100002" is one.
    candidates = [*marks, None, " ", "_"]
    pieces = [
        sample if mark is None else [i for cell in sample for i in _split(cell, mark)[:_SAMPLE_IDS]]
        for mark in candidates
    ]
    ends = np.cumsum([len(ids) for ids in pieces])
    known = np.split(is_known(as_index(chain.from_iterable(pieces))), ends[:-1])
    return candidates[int(np.argmax([flags.mean() if len(flags) else 0 for flags in known]))]


def _split(cell: Any, separator: str) -> list[str]:
    text = str(cell).strip(" \t[]{}")
    if separator == "(":
        return _TUPLE.findall(text) if not _TUPLE.sub("", text).strip(" ,;|_") else [text]
    if separator == " ":
        pieces = text.split()
    else:
        pieces = (
            text.lstrip("(").rstrip(f"{separator} )").split(separator)
            if text.strip(separator)
            else []
        )
    if " " in text or "'" in text or '"' in text:
        return [piece.strip(" '\"") for piece in pieces]
    return pieces
