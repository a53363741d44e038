"""Text, such as road classes, as the few categories that colours can tell apart."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glrl_fast.specification import tags
from glrl_fast.support.arrays import Ints

# No grey among them: that is for the rare values and the missing ones.
_COLOURS = (
    *("#6baed6", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#08306b"),
    *("#e6c200", "#f781bf", "#8c564b", "#00d5c0", "#a6d854", "#c5008f"),
)
_OTHER, _MISSING = "#333333", "#c8c8c8"
_LONGEST_LABEL = 32


class Categories(NamedTuple):
    code: Ints  # of each link, as a position in the lists below
    labels: list[str]
    colours: list[Any]
    is_missing: Any  # by link


def is_text(values: pd.Series) -> bool:
    """Numbers that are written as text are still numbers."""
    if values.dtype.kind != "O":
        return False
    cells = tags.distinct_cells(values.to_numpy(object))[1]
    return any(tags.plain_number(cell) is None for cell in cells)


def categorise(values: pd.Series, cmap: Any) -> Categories:
    """The commonest values first, or in the order of an ordered Categorical."""
    codes, cells = tags.distinct_cells(values.to_numpy(object))
    texts = [x.strip() if isinstance(x, str) else ";".join(map(str, tags.items(x))) for x in cells]
    text = pd.Series(np.array([*texts, ""], object)[codes], dtype=object)
    is_missing = (text == "").to_numpy()
    counts = (
        text[~is_missing].value_counts().sort_index().sort_values(ascending=False, kind="stable")
    )
    shown = list(counts.index[: len(_COLOURS)])
    if getattr(values.dtype, "ordered", False):
        order = [str(name).strip() for name in values.cat.categories]
        shown.sort(key=lambda name: order.index(name) if name in order else len(order))

    code = pd.Index(shown, dtype=object).get_indexer(text)
    labels = [x if len(x) <= _LONGEST_LABEL else f"{x[: _LONGEST_LABEL - 1]}…" for x in shown]
    colours: list[Any] = list(_COLOURS[: len(shown)])
    if cmap is not None:
        is_palette = len(shown) <= cmap.N <= 20
        colours = list(cmap(np.arange(len(shown)) if is_palette else np.linspace(0, 1, len(shown))))
    rest = counts.index[len(shown) :]
    other = rest[0][:_LONGEST_LABEL] if len(rest) == 1 else f"{len(rest):,} other values"
    for links, label, colour in (
        ((code < 0) & ~is_missing, other, _OTHER),
        (is_missing, "no value", _MISSING),
    ):
        if links.any():
            code[links] = len(labels)
            labels.append(label)
            colours.append(colour)
    return Categories(code, labels, colours, is_missing)
