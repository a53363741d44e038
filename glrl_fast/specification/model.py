"""A model as plain data: its keywords, checked, and its attributes on a network."""

import difflib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from glrl_fast.engine import solvers
from glrl_fast.engine.design import Design
from glrl_fast.engine.problem import TRIP_COLUMNS, Point, Problem
from glrl_fast.errors import InputError, suggest
from glrl_fast.network.network import ANGLE_COLUMNS, Network
from glrl_fast.specification import link_size
from glrl_fast.specification.attributes import Attribute
from glrl_fast.specification.entered import on_links_entered
from glrl_fast.specification.link_size import SizeFactor
from glrl_fast.support import arguments
from glrl_fast.support.arrays import Floats

SCALES = ("mu_g", "gamma")
# The keywords that not every solver handles, each with the values at which it is not in use.
FEATURES: dict[str, tuple[Any, ...]] = {
    "gamma": (1.0,),
    "max_links": (None,),
    "link_size": (None,),
    "nesting": (None, {}),
    "unseen": (None, "skip"),
}
KEYWORDS = ("global_utility", "local_utility", "fixed", "mu_g", "mu", *FEATURES)
# The logits of going unseen after a link that was seen, and after one that was not.
UNSEEN_CONSTANTS = {"after_seen": "1", "after_unseen": "1"}
MOST_TERMS = 500


class Specification:
    """`keywords` has a value for each of KEYWORDS; `Model` explains them."""

    def __init__(self, network: Network, keywords: Mapping[str, Any], normalisers: Any) -> None:
        arguments.instance(network, "network", Network, "See read_network and Network.from_links.")
        self.global_utility = arguments.by_name(keywords["global_utility"], "global_utility")
        self.local_utility = arguments.by_name(keywords["local_utility"], "local_utility")
        self.terms = [*self.global_utility, *self.local_utility]
        self.nesting = _optional_terms(keywords["nesting"], "nesting")
        self.unseen = _optional_terms(keywords["unseen"], "unseen", "skip")
        self.link_size = _optional_terms(keywords["link_size"], "link_size", "fitted")
        self.groups: dict[str, dict[str, str]] = {
            "global": self.global_utility,
            "local": self.local_utility,
            "nesting": self.nesting or {},
            "unseen": UNSEEN_CONSTANTS | self.unseen if isinstance(self.unseen, dict) else {},
        }
        self._check_names()
        self.expressions = {
            name: text for group in self.groups.values() for name, text in group.items()
        }
        self.fixed = {
            name: arguments.number(value, f"The fixed value of {name!r}")
            for name, value in arguments.by_name(keywords["fixed"], "fixed").items()
        }
        for name in self.fixed.keys() - self.expressions.keys():
            remedy = (
                f"Write {name}=… instead." if name in KEYWORDS else suggest(name, self.expressions)
            )
            raise InputError(
                f"fixed names {name!r}, which is not a term of global_utility or local_utility. "
                f"{remedy}"
            )
        self.mu = arguments.number(keywords["mu"], "mu", above=0)
        self.mu_g = _scale(keywords["mu_g"], "mu_g", np.inf)
        self.gamma = _scale(keywords["gamma"], "gamma", 1.0)
        self.max_links = max_links = keywords["max_links"]
        if max_links is not None and not (isinstance(max_links, str) and max_links == "observed"):
            self.max_links = arguments.whole_number(max_links, 'max_links, unless "observed",', 1)

        settings = {**self.fixed, "mu_g": self.mu_g, "gamma": self.gamma}
        held = [settings.get(name, "estimate") for name in (*self.expressions, *SCALES)]
        self.free = np.flatnonzero([value == "estimate" for value in held])
        self.names = [(*self.expressions, *SCALES)[index] for index in self.free]
        self._held = np.array([np.nan if value == "estimate" else value for value in held])
        self.network = network
        self.normalisers = {
            text: arguments.number(value, f"The normaliser {text}")
            for text, value in arguments.by_name(normalisers, "normalisers").items()
        }
        self.attributes = [
            self._attribute(name, text)
            for name, text in (self.global_utility | self.local_utility).items()
        ]
        self.size_terms = [each.name for each in self.attributes if isinstance(each, SizeFactor)]
        self.size_reference = link_size.reference(
            self.link_size, self.global_utility, self.terms, self.size_terms, self.fixed
        )
        self.auxiliary_columns = np.array(
            [
                on_links_entered(
                    Attribute(name, text, network, self.normalisers, False), network._topology
                )
                for name, text in list(self.expressions.items())[len(self.terms) :]
            ]
        ).reshape(-1, network._topology.n_links)
        in_use = {name for name, unused in FEATURES.items() if getattr(self, name) not in unused}
        self.features = frozenset(in_use | ({TRIP_COLUMNS} if self.global_trip_columns else set()))
        if self.groups["unseen"] and (self.local_utility or self.mu_g != self.mu):
            raise InputError(
                "unseen={…} needs plain recursive logit: no local_utility, and mu_g equal to mu. "
                'Leave those out, or use unseen="skip", which suits every model.'
            )
        # Any solver that handles the keywords predicts alike, whichever the trips will allow.
        self.solver = solvers.handling(self.features)[0]

    def _attribute(self, name: str, text: str) -> Attribute:
        attribute = Attribute(name, text, self.network, self.normalisers, allow_trip_columns=True)
        is_global, known = name in self.global_utility, self.network._column_names
        if link_size.NAME in attribute.columns and self.link_size is not None:
            return SizeFactor(attribute)
        if link_size.NAME in attribute.trip_columns and is_global:
            raise link_size.no_keyword(name)
        for column in attribute.trip_columns if is_global else []:
            if column in ANGLE_COLUMNS:
                attribute._require_of_network(column)
            # Alone, and all but a network's name, it is far likelier a slip than a trip column.
            if text.strip() == column and difflib.get_close_matches(column, known):
                raise InputError(
                    f"Term {name!r}: The network has no column {column!r}. "
                    f"{suggest(column, known)} For a column of the trips, write '1 * {column}'."
                )
        return attribute

    def _check_names(self) -> None:
        if not 1 <= len(self.terms) <= MOST_TERMS:
            raise InputError(
                f"A model has from 1 to {MOST_TERMS} terms, such as "
                f"global_utility={{'len': 'length'}}; this one has {len(self.terms):,}."
            )
        group_of: dict[str, str] = {}
        for group, names in self.groups.items():
            for name in names:
                if name in (*SCALES, "mu"):
                    raise InputError(f"{name!r} is the name of a scale parameter. Rename the term.")
                if name in group_of:
                    raise InputError(
                        f"{name!r} names both a {group_of[name]} and a {group} term. "
                        f"Rename one, for example to {f'{name}_{group}'!r}."
                    )
                group_of[name] = group
        for name in UNSEEN_CONSTANTS:
            if isinstance(self.unseen, dict) and name in self.unseen:
                raise InputError(f"unseen always has the constant {name!r}. Rename your term.")

    def keywords(self) -> dict[str, Any]:
        """The keywords that build this model again."""
        settings = {key: getattr(self, key) for key in KEYWORDS}
        return {
            key: dict(value) if isinstance(value, dict) else value
            for key, value in settings.items()
        }

    def variant(self, network: Network | None = None, **changes: Any) -> "Specification":
        """This model on another network or with other keywords, and the same normalisers."""
        network = self.network if network is None else network
        return Specification(network, self.keywords() | changes, self.normalisers)

    def for_trips(self) -> "Specification":
        """max() of a trip column is taken over a table's trips, and must not stick to this one."""
        return self.variant() if self.trip_columns else self

    def group_of(self, name: str) -> str:
        return next((group for group, names in self.groups.items() if name in names), "scale")

    @property
    def trip_columns(self) -> list[str]:
        return list(dict.fromkeys(c for each in self.attributes for c in each.trip_columns))

    @property
    def global_trip_columns(self) -> list[str]:
        known = self.attributes[: len(self.global_utility)]
        return list(dict.fromkeys(column for each in known for column in each.trip_columns))

    @property
    def traits(self) -> list[str]:
        """Its features in words, for a title."""
        return [
            words.format(getattr(self, name, ""))
            for name, words in self.solver.handles.items()
            if name in self.features
        ]

    @cached_property
    def problem(self) -> Problem:
        return Problem(
            topology=self.network._topology,
            design=design_of(self, self.attributes[: len(self.global_utility)]),
            features=self.features,
            follows_global=not self.local_utility and self.mu_g == self.mu and self.gamma == 1.0,
            scales_vary="estimate" in (self.mu_g, self.gamma),
            auxiliary_columns=self.auxiliary_columns,
            term_names=self.terms,
            link_ids=self.network.link_ids,
            size_reference=self.size_reference,
        )

    def point(self, theta: Floats) -> Point:
        """The free parameters, filled out with the fixed ones."""
        values = self._held.copy()
        values[self.free] = theta
        coefficients, auxiliary = values[: len(self.terms)], values[len(self.terms) : -2]
        return Point(coefficients, self.mu, float(values[-2]), float(values[-1]), auxiliary)


def design_of(model: Specification, attributes: list[Attribute]) -> Design:
    """The global attributes as the engine takes them, but for those that differ by trip."""
    multiples = np.zeros(len(model.terms))
    by_level: dict[str, dict[int, Floats]] = {"link": {}, "turn": {}}
    for index, attribute in enumerate(attributes):
        if attribute.level == "trip":
            continue
        if attribute.level == "link":
            by_level["link"][index] = attribute.on_links()
        elif attribute.uturn_multiple is None:
            by_level["turn"][index] = attribute.on_turns()
        else:
            multiples[index] = attribute.uturn_multiple
    link, turn = by_level["link"], by_level["turn"]
    return Design(
        np.array(list(link), int),
        np.array(list(link.values())).reshape(len(link), model.network._topology.n_links),
        np.array(list(turn), int),
        np.array(list(turn.values())) if turn else np.empty((0, 0)),
        multiples,
    )


def _optional_terms(value: Any, keyword: str, word: str | None = None) -> Any:
    """None, a dict by coefficient name, or the keyword's one word."""
    if value is None or (isinstance(value, str) and value == word):
        return value
    return arguments.by_name(value, keyword if word is None else f'{keyword}, unless "{word}",')


def _scale(value: Any, name: str, up_to: float) -> float | str:
    if isinstance(value, str) and value == "estimate":
        return value
    return arguments.number(value, f'{name}, unless "estimate",', 0, up_to)
