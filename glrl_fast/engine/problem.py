"""What a solver is given and what it gives back: a model and its trips as arrays."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from glrl_fast.engine.added import Added
from glrl_fast.engine.design import Design, Utility
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.engine.topology import Topology
from glrl_fast.support.arrays import Flags, Floats, Ints, owners, take_runs

TRIP_COLUMNS = "trip columns in global terms"  # a feature that has no keyword

# attribute(link entered, turn or −1 at an origin, path), each an array
MoveAttribute = Callable[[Ints, Ints, Ints], Floats]


class Parts(NamedTuple):
    """Each term's attribute is a sum of *parts*: a move's value × a traveller's, and perhaps × the
    size of the link entered. The parts of global terms come first.
    """

    by_move: Floats  # (moves, parts); see `Topology.moves`
    by_traveller: Floats  # (travellers, parts)
    times_size: Flags  # (parts,)
    term: Ints  # (parts,)
    n_global: int
    move_range: Floats  # (2, parts) the least and the greatest
    traveller_range: Floats


class Travellers(Protocol):
    """The paths of a likelihood or the rows of a demand, whose attributes may differ."""

    kind: Ints  # numbered from 0, and equal where the global attributes are
    choose_first_link: bool

    @property
    def parts(self) -> Parts: ...

    def design(self, row: int) -> Design:
        """One traveller's global attributes."""


class Problem(NamedTuple):
    topology: Topology
    design: Design  # without the terms that differ by trip
    features: Mapping[str, Any]  # the keywords in use that not every solver handles
    follows_global: bool  # travellers choose as V assumes: no local terms, μ = μG and γ = 1
    scales_vary: bool  # the gradient by μG and γ is wanted
    auxiliary_columns: Floats  # (A, links) the attributes of coefficients outside the utility
    term_names: Sequence[str]  # these two are for messages
    link_ids: Any
    size_reference: Floats  # (K,) the coefficients at which link size is computed, or empty
    travellers: Travellers | None = None
    request: str = "auto"  # the user's solver=


class Trips(NamedTuple):
    start: Ints  # (paths + 1,) into link and turn
    link: Ints
    turn: Ints  # by which each link was entered; −1 for first links, or GAP
    destination: Ints  # (paths,)
    stop_start: Ints  # (destinations + 1,) into stop_link
    stop_link: Ints
    stops_at_nodes: bool  # each destination's links are all those into one node
    chooses_first_link: bool
    kind: Ints  # (paths,) equal where the trips' own attributes are
    max_links: Ints | None  # (destinations,)
    attributes: Sequence[MoveAttribute]  # of the K terms

    def first_links(self, topology: Topology) -> tuple[Ints, Ints]:
        """The links that each path could have begun with, as a ragged array."""
        first = self.link[self.start[:-1]]
        if self.chooses_first_link:
            return take_runs(topology.out_start, topology.out_links, topology.tail[first])
        return np.arange(len(first) + 1), first

    def may_stop(self, destination: Ints, link: Ints, n_links: int) -> Ints:
        stops = np.sort(owners(self.stop_start).astype(np.int64) * n_links + self.stop_link)
        keys = destination.astype(np.int64) * n_links + link
        return stops.take(np.searchsorted(stops, keys), mode="clip") == keys  # isin is much slower

    def options(self, topology: Topology) -> tuple[Ints, Ints, Ints]:
        """(link, turn, path) of every turn that leaves an observed link."""
        start, turn = take_runs(topology.turn_start, np.arange(topology.n_turns), self.link)
        return topology.turn_to[turn], turn, owners(self.start)[owners(start)]

    def tabulate(self, attribute: MoveAttribute, link: Ints, turn: Ints, path: Ints) -> Floats:
        """An attribute of these moves. It is zero after a gap, and on a given first link."""
        chosen = np.flatnonzero(turn >= (-1 if self.chooses_first_link else 0))
        values = np.zeros(len(link))
        values[chosen] = attribute(link[chosen], turn[chosen], path[chosen])
        return values


class Stops(NamedTuple):
    """The ones of b, block by block."""

    block_start: Ints  # (blocks + 1,)
    link: Ints
    lane: Ints

    @staticmethod
    def of(stop_start: Ints, stop_link: Ints, destinations: Ints) -> "Stops":
        start, link = take_runs(stop_start, stop_link, destinations)
        block_start = np.append(start[:-1:LANES], start[-1])
        return Stops(block_start, link.astype(np.int32), owners(start) % np.int32(LANES))


class Point(NamedTuple):
    coefficients: Floats  # (K,) every term: global and local, free and fixed
    mu: float
    mu_g: float
    gamma: float
    auxiliary: Floats  # (A,) coefficients outside the utility
    added: Added | None = None  # it has no local part if the problem `follows_global`

    def utility(self, design: Design, usable: Flags | None) -> Utility:
        """μG·vG. Links that are not `usable` get −∞."""
        utility = design.utility(self.mu_g * self.coefficients, usable)
        return self.added.joined(utility, self.mu_g) if self.added else utility

    def axes(self, free: Ints) -> tuple[Floats, Floats, Floats]:
        """How each free parameter moves the coefficients, the auxiliary ones, and μG."""
        n_terms = len(self.coefficients)
        axes = np.eye(n_terms + len(self.auxiliary) + 2)[free]
        return axes[:, :n_terms], axes[:, n_terms:-2], axes[:, -2]

    def utility_tangents(self, design: Design, free: Ints) -> list[Utility]:
        """The derivative of `utility` by each free parameter."""
        by_term, _, by_mu_g = self.axes(free)
        return [
            self._replace(mu_g=1.0).utility(design, None) if is_mu_g else design.utility(axis)
            for axis, is_mu_g in zip(self.mu_g * by_term, by_mu_g, strict=True)
        ]


class Evaluation(NamedTuple):
    value: float
    gradient: Floats  # (K + A + 2,): by the coefficients, the auxiliary ones, μG and γ
    per_path: Floats
    solvers: tuple[str, ...]  # the names of whatever scored something
    by_added: Added | None = None  # the gradient by the point's, if it has any


class Analytic(NamedTuple):
    """Derivatives from formulas, by some of the parameters of an `Evaluation`'s gradient."""

    hessian: Floats  # (n, n)
    scores: Floats  # (paths, n), not weighted

    @staticmethod
    def joined(parts: Sequence["Analytic"], members: Sequence[Ints]) -> "Analytic":
        """From those of some paths each."""
        hessians, scores = zip(*parts, strict=True)
        order = np.argsort(np.concatenate(members))
        return Analytic(np.sum(hessians, axis=0), np.concatenate(scores)[order])
