"""Which ways a row of a link table can be travelled, and the codes that say so."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from glrl_fast.errors import InputError
from glrl_fast.support.arrays import Flags, Ints
from glrl_fast.support.columns import plain
from glrl_fast.support.ids import spelling

# Bits: FORWARD is from source to target.
CLOSED, FORWARD, BACKWARD, BOTH = range(4)
BLANK, UNREADABLE = -1, -2

_YES, _NO = ("1", "true", "yes", "y", "t"), ("0", "false", "no", "n", "f")
IS_ONE_WAY = {**dict.fromkeys(_YES, FORWARD), **dict.fromkeys(_NO, BOTH), "-1": BACKWARD}
IS_TWO_WAY = {**dict.fromkeys(_YES, BOTH), **dict.fromkeys(_NO, FORWARD)}
# AequilibraE, TransCAD and gotrackit agree on these.
SIGNS = {"0": BOTH, "1": FORWARD, "-1": BACKWARD}
TWO_WAY_NAMES = ("twoway", "istwoway", "bidirectional", "bidir")


def words_of(column: pd.Series) -> tuple[Ints, list[str]]:
    """(codes, words): row i is words[codes[i]], in lower case. The last word is the blank."""
    codes, distinct = pd.factorize(column)
    return codes, [*(spelling(value).lower() for value in distinct), ""]


def decode(column: pd.Series, meanings: Mapping[str, int]) -> Ints:
    """Each row's direction, or BLANK, or UNREADABLE."""
    codes, words = words_of(column)
    return np.array([meanings.get(word, UNREADABLE) if word else BLANK for word in words])[codes]


def by_letters(column: pd.Series) -> Mapping[str, int] | None:
    """Codes in which F and T mean "from" and "to", and not "false" and "true"."""
    words = set(words_of(column)[1])
    if words & {"ft", "tf"}:  # ArcGIS
        return {"ft": FORWARD, "tf": BACKWARD, "b": BOTH, "n": CLOSED}
    if "b" in words or plain(column.name) == "dirtravel":  # HERE, and Geofabrik's shapefiles
        return {"f": FORWARD, "t": BACKWARD, "b": BOTH}
    return None


def require_readable(travel: Ints, column: pd.Series, allowed: str) -> Ints:
    if (unread := travel == UNREADABLE).any():
        row = int(unread.argmax())
        raise InputError(
            f"Column {column.name!r} must hold {allowed}, but data row {row + 1} has "
            f"{spelling(column.iloc[row])!r}. Correct that value, or pass directed=True."
        )
    return travel


def has_row_back(table: pd.DataFrame, ends: tuple[str, str]) -> Flags:
    """Whether some row joins each row's nodes the other way round."""
    codes, nodes = pd.factorize(pd.concat([table[name] for name in ends]))
    tail, head = np.split(codes.astype(np.int64), 2)
    return pd.Index(head * len(nodes) + tail).isin(tail * len(nodes) + head)
