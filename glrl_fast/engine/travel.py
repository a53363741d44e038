"""What travellers do, given the value functions: probabilities, expected flows and random walks.

p(a|k) ∝ exp((step(a|k) + r·log z(a))/σ_k)        p(stop|k) ∝ b_k        step = μ·(vG + vL)
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.direct.assembly import LinkSystem
from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.compiling import allocating_kernel, kernel, subroutine
from glrl_fast.engine.runtime.memory import Workspace, require_memory
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.engine.sparse.factorization import factorize
from glrl_fast.engine.sparse.sweeps import solve
from glrl_fast.engine.topology import Topology
from glrl_fast.engine.values import Values
from glrl_fast.support.arrays import Flags, Floats, Ints, take_runs

CONSERVATION = 1e-9  # the share of travellers that rounding may lose or create
NOBODY = 1e-14  # a share of travellers that is too small to count
UNLIMITED = 2**40  # links that may remain, outside a prism
_FULL, _UNCERTAIN, _CIRCLING = -1, -2, -3


class Behaviour(NamedTuple):
    move_start: Ints  # (places + 1,); see `Topology.moves`
    move_link: Ints  # (moves,)
    step: Floats  # (moves,) without link size…
    per_size: Floats  # …and what a size of 1 adds to it; or empty
    power: float  # r = γμ/μG
    spread: Floats  # (links,) σ, or empty


class Party(NamedTuple):
    """Travellers who share a destination and a behaviour."""

    behaviour: Behaviour
    lane: int
    stop_links: Ints
    max_links: int
    origins: Ints  # places
    counts: Floats  # travellers from each

    def chooser(self, values: Values) -> "Chooser":
        return Chooser(self.behaviour, values, self.lane)

    def may_stop(self, n_links: int) -> Flags:
        flags = np.zeros(n_links, bool)
        flags[self.stop_links] = True
        return flags


class Chooser(NamedTuple):
    """A party as kernels take it."""

    behaviour: Behaviour
    values: Values
    lane: int


class Walks(NamedTuple):
    origins: Ints  # (travellers,) places
    may_stop: Flags  # (links,)
    max_links: int
    longest: int  # a path beyond this many links is circling
    lengths_out: Ints  # (travellers,)
    links_out: Ints
    probability: Floats  # scratch for one place's moves


class Uncertain(Exception):
    """Travellers come where z is zero or has underflowed."""


class Circling(Exception):
    """Travellers do not arrive. The argument holds the links that they pass most."""


@subroutine
def _choose(
    chooser: Chooser, remaining: int, place: int, may_stop: bool, probability_out: Floats
) -> float:
    """Write the probabilities of a place's moves and return that of stopping; NaN if uncertain."""
    behaviour, values, lane = chooser
    first, count = behaviour.move_start[place], behaviour.move_start[place + 1]
    count, stage = count - first, min(remaining, len(values.z) - 1)
    spread = behaviour.spread[place] if place < len(behaviour.spread) else 1.0
    largest, doubt = 0.0 if may_stop else -math.inf, -math.inf
    for i in range(count):
        cell = values.row[behaviour.move_link[first + i]] * LANES + lane
        z, step = values.z[stage, cell], behaviour.step[first + i]
        log_z = z if values.in_logs else math.log(z)
        if len(values.size):
            step += behaviour.per_size[first + i] * values.size[cell]
        probability_out[i] = (step + behaviour.power * log_z) / spread
        largest = max(largest, probability_out[i])
        if log_z < values.log_error + 35.0:
            doubt = max(doubt, step + behaviour.power * (values.log_error + 36.0))
    if not doubt + 35.0 < largest < math.inf:
        for i in range(count):
            probability_out[i] = 0.0
        return math.nan
    stop = denominator = math.exp(-largest) if may_stop else 0.0
    for i in range(count):
        probability_out[i] = math.exp(probability_out[i] - largest)
        denominator += probability_out[i]
    for i in range(count):
        probability_out[i] /= denominator
    return stop / denominator


@kernel
def _choose_all(
    chooser: Chooser,
    remaining: int,
    places: Ints,
    may_stop: Flags,
    move_out: Floats,
    stop_out: Floats,
) -> None:
    done, move_start = 0, chooser.behaviour.move_start
    for i, place in enumerate(places):
        stop_out[i] = _choose(chooser, remaining, place, may_stop[i], move_out[done:])
        done += move_start[place + 1] - move_start[place]


def turn_probabilities(
    topology: Topology, party: Party, values: Values, remaining: int
) -> tuple[Floats, Floats]:
    """(by turn, of stopping by link). Where it is uncertain, these are 0 and NaN."""
    move, stop = np.empty(topology.n_turns), np.empty(topology.n_links)
    links, may_stop = np.arange(topology.n_links), party.may_stop(topology.n_links)
    _choose_all(party.chooser(values), remaining, links, may_stop, move, stop)
    return move, stop


def departures(party: Party, values: Values) -> tuple[Ints, Floats]:
    """First links, which may repeat, and their flows. Uncertain's argument flags the origins."""
    behaviour, origins = party.behaviour, party.origins
    start, links = take_runs(behaviour.move_start, behaviour.move_link, origins)
    share, stop, never = np.empty(len(links)), np.empty(len(origins)), np.zeros(len(origins), bool)
    _choose_all(party.chooser(values), party.max_links, origins, never, share, stop)
    if np.isnan(stop).any():
        raise Uncertain(np.isnan(stop))
    return links, share * np.repeat(party.counts, np.diff(start))


def all_departures(parties: Iterable[Party], values: Values) -> Floats:
    """Their flows on first links, laid out as one stage of z."""
    first = np.zeros(values.z.shape[1])
    for party in parties:
        links, flows = departures(party, values)
        np.add.at(first, values.row[links] * LANES + party.lane, flows)
    return first


def party_flows(
    topology: Topology, party: Party, values: Values, workspace: Workspace
) -> tuple[Floats, bool]:
    """Flows (links,) under any probabilities: f = departures + Pᵀ f, stage by stage in a prism.

    The flag says that an endless cycle was left out, because next to nobody gets there.
    """
    first = np.bincount(*departures(party, values), minlength=topology.n_links)
    if party.max_links < UNLIMITED:
        flows, moving = np.zeros(topology.n_links), first
        for remaining in range(party.max_links - 1, -1, -1):
            move, stop = turn_probabilities(topology, party, values, remaining)
            if moving[np.isnan(stop)].sum() > NOBODY * first.sum():
                raise Uncertain
            flows += moving
            moving = np.bincount(topology.turn_to, moving[topology.turn_from] * move, len(flows))
        return flows, False

    structure = topology.derived(LinkSystem).structure
    move, stop = turn_probabilities(topology, party, values, UNLIMITED)

    def load(going_on: Floats | float) -> Floats:
        """Flows if only this share of travellers goes on at each turn; NaN if they never end."""
        factor = factorize(structure, going_on * move, False, workspace)
        x = np.full(structure.n * LANES, 0.0 if factor.exists else np.nan)
        if factor.exists:
            x[structure.position * LANES] = first
            solve(structure, factor, x, transposed=True)
        flows = x[structure.position * LANES]
        if flows[np.isnan(stop)].sum() > NOBODY * first.sum():
            raise Uncertain
        return flows

    def all_arrive(flows: Floats) -> bool:
        return bool(abs((flows * np.nan_to_num(stop)).sum() / first.sum() - 1.0) <= CONSERVATION)

    if all_arrive(flows := load(1.0)):
        return flows, False
    damped = load(1.0 - 1e-6)
    if all_arrive(flows := load(1.0 * (damped > NOBODY * first.sum())[topology.turn_from])):
        return flows, True
    # Damping hardly changes the flow on an ordinary route, but it does where travellers circle.
    circling = damped * (damped > 1.1 * load(1.0 - 1e-5))
    raise Circling(busiest(circling if circling.any() else damped))


def busiest(passes: Floats | Ints) -> Ints:
    return np.argsort(-passes, kind="stable")[
        : min(4, np.count_nonzero(passes > 0.1 * passes.max()))
    ]


@allocating_kernel
def _walk(
    chooser: Chooser, walks: Walks, random: np.random.Generator, abandon: Flags
) -> tuple[int, int]:
    """One path from each origin. Returns (0 or what went wrong, the links written)."""
    origins, may_stop, max_links, longest, lengths_out, links_out, probability = walks
    behaviour, count = chooser.behaviour, 0
    for trip in range(len(origins)):
        place, length = origins[trip], 0
        while not abandon[0]:
            stops_here = length > 0 and may_stop[place]
            stop = _choose(chooser, max_links - length, place, stops_here, probability)
            if math.isnan(stop):
                return _UNCERTAIN, count
            draw, chosen, first = random.random() - stop, -1, behaviour.move_start[place]
            for i in range(behaviour.move_start[place + 1] - first):
                if draw >= 0.0 and probability[i] > 0.0:
                    draw, chosen = draw - probability[i], i
            if chosen < 0:
                break
            if length == longest:
                return _CIRCLING, count
            if count == len(links_out):
                return _FULL, count
            place = links_out[count] = behaviour.move_link[first + chosen]
            count, length = count + 1, length + 1
        lengths_out[trip] = length
    return 0, count


def longest_walk(topology: Topology) -> int:
    """A traveller who has passed this many links is taken never to arrive."""
    return max(10_000, 10 * topology.n_links)


def walk(topology: Topology, party: Party, values: Values, seed: list[int]) -> tuple[Ints, Ints]:
    """(the length of each traveller's path, all their links)."""
    origins = np.repeat(party.origins, party.counts.astype(np.int64))
    longest = party.max_links if party.max_links < UNLIMITED else longest_walk(topology)
    lengths, room = np.zeros(len(origins), np.int64), 64 * len(origins)
    while True:
        require_memory(
            8.0 * room, f"Paths of {room:,} links in all", "Simulate fewer trips at once."
        )
        links = np.empty(room, np.int32)
        may_stop, scratch = party.may_stop(topology.n_links), np.empty(topology.n_links)
        walks = Walks(origins, may_stop, party.max_links, longest, lengths, links, scratch)
        random = np.random.default_rng(seed)
        status, count = _walk(party.chooser(values), walks, random, threads.abandon_flag())
        if status == _UNCERTAIN:
            raise Uncertain
        if status == _CIRCLING:
            raise Circling(busiest(np.bincount(links[count - longest : count])))
        if status != _FULL:
            return lengths, links[:count].copy()
        room *= 4
