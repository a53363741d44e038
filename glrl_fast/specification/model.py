"""A model as plain data: its keywords, checked, and its attributes on a network."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from glrl_fast.engine import solvers
from glrl_fast.engine.design import Design
from glrl_fast.engine.problem import Point, Problem
from glrl_fast.errors import InputError, suggest
from glrl_fast.network.network import Network
from glrl_fast.specification.attributes import Attribute
from glrl_fast.support import arguments
from glrl_fast.support.arrays import Floats

SCALES = ("mu_g", "gamma")
# The keywords that not every solver handles, each with the value at which it is not in use.
FEATURES: dict[str, Any] = {"gamma": 1.0, "max_links": None}
KEYWORDS = ("global_utility", "local_utility", "fixed", "mu_g", "mu", *FEATURES)
MOST_TERMS = 500


class Specification:
    """`keywords` has a value for each of KEYWORDS; `Model` explains them."""

    def __init__(self, network: Network, keywords: Mapping[str, Any], normalisers: Any) -> None:
        arguments.instance(network, "network", Network, "See read_network and Network.from_links.")
        self.global_utility = arguments.by_name(keywords["global_utility"], "global_utility")
        self.local_utility = arguments.by_name(keywords["local_utility"], "local_utility")
        self.terms = [*self.global_utility, *self.local_utility]
        self._check_names()
        self.fixed = {
            name: arguments.number(value, f"The fixed value of {name!r}")
            for name, value in arguments.by_name(keywords["fixed"], "fixed").items()
        }
        for name in self.fixed.keys() - self.terms:
            remedy = f"Write {name}=… instead." if name in KEYWORDS else suggest(name, self.terms)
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
        held = [settings.get(name, "estimate") for name in (*self.terms, *SCALES)]
        self.free = np.flatnonzero([value == "estimate" for value in held])
        self.names = [(*self.terms, *SCALES)[index] for index in self.free]
        self._held = np.array([np.nan if value == "estimate" else value for value in held])
        self.network = network
        self.normalisers = {
            text: arguments.number(value, f"The normaliser {text}")
            for text, value in arguments.by_name(normalisers, "normalisers").items()
        }
        self.attributes = [
            Attribute(name, text, network, self.normalisers, name in self.local_utility)
            for name, text in (self.global_utility | self.local_utility).items()
        ]
        self.features = frozenset(
            name for name, unused in FEATURES.items() if getattr(self, name) != unused
        )
        # Any solver that handles the keywords predicts alike, whichever the trips will allow.
        self.solver = solvers.handling(self.features)[0]

    def _check_names(self) -> None:
        if not 1 <= len(self.terms) <= MOST_TERMS:
            raise InputError(
                f"A model has from 1 to {MOST_TERMS} terms, such as "
                f"global_utility={{'len': 'length'}}; this one has {len(self.terms):,}."
            )
        for name in self.terms:
            if name in (*SCALES, "mu"):
                raise InputError(f"{name!r} is the name of a scale parameter. Rename the term.")
            if name in self.global_utility and name in self.local_utility:
                raise InputError(
                    f"{name!r} names both a global and a local term. "
                    f"Rename one, for example to {name + '_local'!r}."
                )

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
        return "scale" if name in SCALES else "local" if name in self.local_utility else "global"

    @property
    def trip_columns(self) -> list[str]:
        return list(dict.fromkeys(c for each in self.attributes for c in each.trip_columns))

    @property
    def traits(self) -> list[str]:
        """Its features in words, for a title."""
        return [
            words.format(getattr(self, name))
            for name, words in self.solver.handles.items()
            if name in self.features
        ]

    @cached_property
    def problem(self) -> Problem:
        return Problem(
            topology=self.network._topology,
            design=self._design(),
            features=self.features,
            follows_global=not self.local_utility and self.mu_g == self.mu and self.gamma == 1.0,
            scales_vary="estimate" in (self.mu_g, self.gamma),
            term_names=self.terms,
            link_ids=self.network.link_ids,
        )

    def _design(self) -> Design:
        """The global attributes as the engine takes them."""
        multiples = np.zeros(len(self.terms))
        by_level: dict[str, dict[int, Floats]] = {"link": {}, "turn": {}}
        for index, attribute in enumerate(self.attributes[: len(self.global_utility)]):
            if attribute.level == "link":
                by_level["link"][index] = attribute.on_links()
            elif attribute.uturn_multiple is None:
                by_level["turn"][index] = attribute.on_turns()
            else:
                multiples[index] = attribute.uturn_multiple
        link, turn = by_level["link"], by_level["turn"]
        return Design(
            np.array(list(link), int),
            np.array(list(link.values())).reshape(len(link), self.network._topology.n_links),
            np.array(list(turn), int),
            np.array(list(turn.values())) if turn else np.empty((0, 0)),
            multiples,
        )

    def point(self, theta: Floats) -> Point:
        """The free parameters, filled out with the fixed ones."""
        values = self._held.copy()
        values[self.free] = theta
        return Point(values[:-2], self.mu, float(values[-2]), float(values[-1]))


def _scale(value: Any, name: str, up_to: float) -> float | str:
    if isinstance(value, str) and value == "estimate":
        return value
    return arguments.number(value, f'{name}, unless "estimate",', 0, up_to)
