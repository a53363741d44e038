"""The specification of a route choice model on a network."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from glrl_fast import arguments
from glrl_fast.attributes import Attribute
from glrl_fast.engine.arrays import Floats
from glrl_fast.engine.design import Design
from glrl_fast.engine.likelihood import Point
from glrl_fast.errors import InputError, suggest
from glrl_fast.network import Network
from glrl_fast.paths import Paths

if TYPE_CHECKING:
    from glrl_fast.estimation.fit import Fit
    from glrl_fast.likelihood import Likelihood
    from glrl_fast.prediction.choice import Choice

SCALES = ("mu_g", "gamma")
KEYWORDS = ("global_utility", "local_utility", "fixed", "mu_g", "gamma", "mu", "max_links")
MOST_TERMS = 500


class Model:
    """A recursive logit model, with Oyama's local terms if `local_utility` is given.

    `global_utility` and `local_utility` map coefficient names to attribute expressions. Global
    attributes are known from everywhere; local ones are seen only on arriving at them. `fixed`
    gives the coefficients that are not to be estimated. `mu_g` (the scale of the value function)
    and `gamma` (its discount factor) are numbers or "estimate". `max_links` is an int or
    "observed", and allows only paths of at most that many links. `normalisers` holds values for
    max() and mean() in the expressions, as in another model's attribute of that name.
    """

    def __init__(
        self,
        network: Network,
        global_utility: Mapping[str, str] | None = None,
        local_utility: Mapping[str, str] | None = None,
        fixed: Mapping[str, float] | None = None,
        mu_g: float | str = 1.0,
        gamma: float | str = 1.0,
        mu: float = 1.0,
        max_links: int | str | None = None,
        *,
        normalisers: Mapping[str, float] | None = None,
    ) -> None:
        arguments.instance(network, "network", Network, "See read_network and Network.from_links.")
        self.global_utility = arguments.by_name(global_utility, "global_utility")
        self.local_utility = arguments.by_name(local_utility, "local_utility")
        self.terms = [*self.global_utility, *self.local_utility]
        self._check_names()
        self.fixed = {
            name: arguments.number(value, f"The fixed value of {name!r}")
            for name, value in arguments.by_name(fixed, "fixed").items()
        }
        for name in self.fixed.keys() - self.terms:
            remedy = f"Write {name}=… instead." if name in KEYWORDS else suggest(name, self.terms)
            raise InputError(
                f"fixed names {name!r}, which is not a term of global_utility or local_utility. "
                f"{remedy}"
            )
        self.mu = arguments.number(mu, "mu", above=0)
        self.mu_g = _scale(mu_g, "mu_g", np.inf)
        self.gamma = _scale(gamma, "gamma", 1.0)
        self.max_links = max_links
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

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in self.specification().items())
        return f"Model({settings})"

    def specification(self) -> dict[str, Any]:
        """The keywords that build this model again."""
        settings = {key: getattr(self, key) for key in KEYWORDS}
        return {
            key: dict(value) if isinstance(value, dict) else value
            for key, value in settings.items()
        }

    def variant(self, network: Network | None = None, **changes: Any) -> "Model":
        """This model on another network or with other keywords, and the same normalisers."""
        network = self.network if network is None else network
        return Model(network, **(self.specification() | changes), normalisers=self.normalisers)

    def group_of(self, name: str) -> str:
        return "scale" if name in SCALES else "local" if name in self.local_utility else "global"

    @property
    def trip_columns(self) -> list[str]:
        return list(dict.fromkeys(c for each in self.attributes for c in each.trip_columns))

    @property
    def is_plain(self) -> bool:
        """Whether travellers follow the global probabilities, as in plain recursive logit."""
        return not self.local_utility and self.mu_g == self.mu and self.gamma == 1.0

    @cached_property
    def design(self) -> Design:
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
            np.array(list(link.values())).reshape(len(link), self.network.topology.n_links),
            np.array(list(turn), int),
            np.array(list(turn.values())) if turn else np.empty((0, 0)),
            multiples,
        )

    def point(self, theta: Floats) -> Point:
        """The free parameters, filled out with the fixed ones."""
        values = self._held.copy()
        values[self.free] = theta
        return Point(values[:-2], self.mu, float(values[-2]), float(values[-1]))

    def likelihood(
        self, paths: Paths, threads: int | None = None, solver: str = "auto"
    ) -> "Likelihood":
        """The log-likelihood of these paths, prepared once to be called often."""
        from glrl_fast.likelihood import Likelihood

        return Likelihood(self, paths, threads, solver)

    def fit(
        self,
        paths: Paths,
        start: Mapping[str, float] | str | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        threads: int | None = None,
        solver: str = "auto",
        max_iterations: int = 500,
        progress: bool | None = None,
    ) -> "Fit":
        """Maximum-likelihood estimates.

        `start` is None, values for some or all parameters, or "prism". `bounds` maps names to
        (lower, upper), with None for no bound. `progress` shows a long fit's iterations on
        standard error; by default it does so on a terminal.
        """
        from glrl_fast.estimation.estimate import estimate

        likelihood = self.likelihood(paths, threads, solver)
        return estimate(likelihood, start, bounds, max_iterations, progress)

    def at(self, params: Mapping[str, float] | None = None, threads: int | None = None) -> "Choice":
        """The model at these values of all its free parameters, for prediction."""
        from glrl_fast.prediction.choice import Choice

        return Choice(self, params, threads)


def _scale(value: Any, name: str, up_to: float) -> float | str:
    if isinstance(value, str) and value == "estimate":
        return value
    return arguments.number(value, f'{name}, unless "estimate",', 0, up_to)
