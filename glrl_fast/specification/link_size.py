"""The built-in attribute `link_size`, and the keyword that gives its reference coefficients."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from glrl_fast.errors import InputError, suggest
from glrl_fast.specification.attributes import Attribute
from glrl_fast.support import arguments
from glrl_fast.support.arrays import Floats

NAME = "link_size"


class SizeFactor(Attribute):
    """What a term multiplies link size by. The term differs by trip, as link size does."""

    def __init__(self, term: Attribute) -> None:
        if term.network._has_own_column(NAME):
            raise InputError(
                f"The network has a column {NAME!r} of its own. Rename it to use the built-in "
                f"attribute, or leave out {NAME}= to use the column."
            )
        if not term._expression.is_multiple_of(NAME):
            raise InputError(
                f"Term {term.name!r}: {NAME} can only be multiplied by something, as in "
                f"'{NAME} * is_female'. Give whatever is added to it a term of its own."
            )
        super().__init__(term.name, term.text, term.network, term.normalisers, True, {NAME: 1.0})

    def _settle(self, level: str) -> None:
        self.level = "trip"


def no_keyword(term: str) -> InputError:
    return InputError(
        f'Term {term!r} uses {NAME}, which needs reference coefficients. Add {NAME}="fitted" for '
        f"plain recursive logit's estimates, or give them by term, as in {NAME}={{'len': -2.5}}."
    )


def reference(
    keyword: Any,
    global_terms: Collection[str],
    terms: list[str],
    size_terms: list[str],
    fixed: Mapping[str, float],
) -> Floats:
    """A coefficient for each term; empty without link size, and NaN while it is still "fitted"."""
    if keyword is None:
        return np.empty(0)
    if not size_terms:
        raise InputError(
            f"{NAME}= is given, but no term uses {NAME}. Add one, such as 'ls': '{NAME}'."
        )
    if keyword == "fitted":
        return np.full(len(terms), np.nan)
    plain = [name for name in global_terms if name not in size_terms]
    for name, value in keyword.items():
        if name not in plain:
            raise InputError(
                f"{NAME} names {name!r}, but its reference has only the other global terms. "
                + suggest(name, plain)
            )
        keyword[name] = arguments.number(value, f"The reference coefficient of {name!r}")
    values = dict(fixed) | keyword
    return np.array([values.get(name, 0.0) if name in plain else 0.0 for name in terms])
