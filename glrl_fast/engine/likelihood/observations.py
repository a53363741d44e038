"""Observed paths, arranged once for every evaluation of the likelihood.

Neighbouring destinations form *blocks* of LANES, which are scored together.
Blocks form *groups*, the unit of work for a thread. A *state* is a choice that someone faced: a
link (or an origin) and a destination. An *entry* is a value of z that some state needs. A *slot*
holds the attributes of one option, and is shared by a group's states on the same link.

Only choices that were seen count. So a state after a gap has no z of its own, since its link was
not seen to be chosen, and a state before a gap has nothing but that z.
"""

from typing import Any, NamedTuple

import numpy as np

from glrl_fast.engine.assembly import System, order_destinations
from glrl_fast.engine.likelihood.gaps import least_positions
from glrl_fast.engine.problem import Stops, Trips
from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.engine.topology import GAP, Topology
from glrl_fast.support.arrays import (
    Flags,
    Floats,
    Ints,
    distinct,
    expand,
    owners,
    starts_of,
)

# Groups depend on the data alone, so that sums come out the same on any number of threads.
MOST_GROUPS = 32  # in a *round*, whose sums are held at once
WIDEST_GROUP = 24  # blocks; a thread's scratch grows with them
BATCH_STEPS = 150_000  # groups are arranged about this many steps at a time, to stay in the cache


class States(NamedTuple):
    group_start: Ints  # (groups + 1,) into blocks
    block_start: Ints  # (blocks + 1,) into states
    own_entry: Ints  # (states,) z of the state's link, within its block, or −1
    may_stop: Ints  # (states,) also before a gap, which makes the sum over the options 1
    first_slot: Ints  # (states,)
    option_start: Ints  # (states + 1,) into option_entry
    option_entry: Ints  # within the block
    entry_start: Ints  # (blocks + 1,) into entries
    slot_start: Ints  # (groups + 1,) into slots
    slot_attributes: Floats  # (K, slots)
    slot_link: Ints  # (slots,) the link entered, or −1 for a first link that is given
    slot_turn: Ints  # (slots,) −1 at an origin


class Entries(NamedTuple):
    """Sorted by block, then stage."""

    link: Ints
    lane: Ints
    stage: Ints  # in a prism, the most links that may remain, this one included; otherwise 1
    first_start: Ints  # (blocks + 1,) into first_links
    first_links: Ints  # those that the block's paths could have begun with


def _key(*digits: Ints) -> Ints:
    """One integer that sorts as the non-negative digits do, the most significant first."""
    key = digits[0].astype(np.int64)
    for digit in digits[1:]:
        base = int(digit.max(initial=0)) + 1
        if base == 1:
            continue
        if int(key.max(initial=0)) * base > 2**62:
            key = np.unique(key, return_inverse=True)[1]
        key *= base
        key += digit
    return key


class _Steps(NamedTuple):
    """The visits to states: each path's origin, then its links."""

    start: Ints  # (paths + 1,)
    visit: Ints  # into Trips.link; an origin has its first link's
    on_link: Flags
    was_chosen: Flags  # its link, not after a gap
    chooses: Flags  # not before a gap

    @staticmethod
    def of(trips: Trips, telescopes: bool) -> "_Steps":
        first, was_chosen = trips.start[:-1], trips.turn != GAP
        chooses = np.append(was_chosen[1:], True)
        chooses[trips.start[1:] - 1] = True
        links = np.flatnonzero(was_chosen != chooses if telescopes else was_chosen | chooses)
        origins = first[was_chosen[first]]
        before = np.searchsorted(links, origins)
        visit = np.insert(links, before, origins)
        on_link = np.insert(np.ones(len(links), bool), before, False)
        return _Steps(
            np.searchsorted(visit, trips.start),
            visit,
            on_link,
            on_link & was_chosen[visit],
            ~on_link | chooses[visit],
        )


class _Inputs(NamedTuple):
    """What every batch is made from."""

    topology: Topology
    trips: Trips
    steps: _Steps
    block_of_path: Ints
    lane_of_path: Ints
    position: Ints | None  # in a prism, the least place of each of Trips.link in its path
    moves: tuple[Ints, Ints]


class _Batch(NamedTuple):
    """Some consecutive groups, numbered as if there were no others."""

    states: States
    entries: Entries
    steps: Ints
    state_of_step: Ints


def _arrange(inputs: _Inputs, group_start: Ints) -> _Batch:
    topology, trips, steps, block_of_path, lane_of_path, position, (move_start, move_link) = inputs
    n_links, max_links = topology.n_links, trips.max_links
    block_of_path, group_start = block_of_path - group_start[0], group_start - group_start[0]
    paths = np.flatnonzero((block_of_path >= 0) & (block_of_path < group_start[-1]))
    counts = np.diff(steps.start)[paths]
    own_steps, path = expand(steps.start[paths], counts), np.repeat(paths, counts)
    visit, on_link, was_chosen, chooses = (column[own_steps] for column in steps[1:])
    link = trips.link[visit].astype(np.int64)
    origin = topology.tail[link] if trips.chooses_first_link else link
    place = np.where(on_link, link, n_links + origin)
    stage = np.ones_like(link)  # of the options
    if max_links is not None and position is not None:
        stage = max_links[trips.destination[path]] - position[visit] * on_link
    gap_sides = np.int8(2) * was_chosen + chooses
    kept, state_of_step = distinct(
        block_of_path[path], _key(stage, place, lane_of_path[path], trips.kind[path], gap_sides)
    )
    path, link, place, stage = path[kept], link[kept], place[kept], stage[kept]
    block, lane, on_link = block_of_path[path], lane_of_path[path], place < n_links
    was_chosen, chooses = was_chosen[kept], chooses[kept]

    n_moves = move_start[place + 1] - move_start[place]

    group = owners(group_start)[block]
    sharing, share_of_state = distinct(group, _key(place, trips.kind[path]))
    first_slot = starts_of(n_moves[sharing])
    slot_move = expand(move_start[place[sharing]], n_moves[sharing])
    slot_turn = np.where(slot_move < topology.n_turns, slot_move, -1)
    slot_link, slot_path = move_link[slot_move], np.repeat(path[sharing], n_moves[sharing])
    slot_attributes = np.empty((len(trips.attributes), len(slot_move)))
    for j, attribute in enumerate(trips.attributes):
        slot_attributes[j] = trips.tabulate(attribute, slot_link, slot_turn, slot_path)

    n_options = n_moves * (chooses & (stage > 0))  # on a prism's last link one can only stop
    option_start = starts_of(n_options)
    state = np.concatenate([owners(option_start), np.flatnonzero(was_chosen)])
    needed_block, needed_lane = block[state], lane[state]
    needed = np.append(move_link[expand(move_start[place], n_options)], link[was_chosen])
    needed_stage = stage[state]
    needed_stage[option_start[-1] :] += max_links is not None
    kept, entry = distinct(needed_block, _key(needed_stage, needed, needed_lane))
    is_first = np.flatnonzero(~on_link[state])
    entries = Entries(
        needed[kept].astype(np.int32),
        needed_lane[kept].astype(np.int32),
        needed_stage[kept].astype(np.int32),
        starts_of(np.bincount(needed_block[is_first], minlength=group_start[-1])),
        needed[is_first].astype(np.int32),
    )
    entry_start = starts_of(np.bincount(needed_block[kept], minlength=group_start[-1]))
    entry = (entry - entry_start[needed_block]).astype(np.int32)
    own_entry = np.full(len(path), -1, np.int32)
    own_entry[was_chosen] = entry[option_start[-1] :]

    states = States(
        group_start,
        starts_of(np.bincount(block, minlength=group_start[-1])),
        own_entry,
        ~chooses | (on_link & trips.may_stop(trips.destination[path], link, n_links)),
        first_slot[share_of_state],
        option_start,
        entry[: option_start[-1]].copy(),
        entry_start,
        first_slot[starts_of(np.bincount(group[sharing], minlength=len(group_start) - 1))],
        slot_attributes,
        np.where(trips.chooses_first_link | (slot_turn >= 0), slot_link, -1).astype(np.int32),
        slot_turn.astype(np.int32),
    )
    return _Batch(states, entries, own_steps, state_of_step)


def _joined(batches: list[_Batch], n_threads: int) -> tuple[States, Entries]:
    if len(batches) == 1:
        return batches[0].states, batches[0].entries

    def join(name: str, *arrays: Any) -> Any:
        if name.endswith("_start"):
            ends = starts_of(np.array([start[-1] for start in arrays]))
            shifted = (start[:-1] + end for start, end in zip(arrays, ends, strict=False))
            return np.concatenate([*shifted, ends[-1:]])
        if name == "first_slot":
            ends = starts_of(np.array([batch.states.slot_start[-1] for batch in batches]))
            arrays = tuple(slots + end for slots, end in zip(arrays, ends, strict=False))
        return np.concatenate(arrays, axis=-1)

    rows = (batch.states + batch.entries for batch in batches)
    fields: list[Any] = list(zip(States._fields + Entries._fields, *rows, strict=True))

    def join_field(field: int, _: int) -> None:  # most of the time goes on fresh pages
        fields[field] = join(*fields[field])

    threads.run(join_field, len(fields), n_threads)
    return States._make(fields[: len(States._fields)]), Entries._make(fields[len(States._fields) :])


class Observations:
    """Destinations that are neighbours in the order of `system` form a block.

    If the likelihood `telescopes`, the terms of a path's links cancel, except at the ends of gaps.
    A path whose first turn is GAP has no origin.
    """

    def __init__(
        self,
        topology: Topology,
        trips: Trips,
        system: System,
        telescopes: bool,
        blocks_per_group: int,
        n_threads: int = 1,
    ) -> None:
        by_rank = order_destinations(system, trips.stop_start, trips.stop_link)
        self.stops = Stops.of(trips.stop_start, trips.stop_link, by_rank)
        self.n_blocks = len(self.stops.block_start) - 1
        # A power of two shares out evenly among the usual numbers of cores.
        n_groups = 2 ** int(np.log2(max(self.n_blocks / blocks_per_group, 2)))
        self.n_rounds = -(-self.n_blocks // (MOST_GROUPS * WIDEST_GROUP))
        self.n_groups = min(n_groups, MOST_GROUPS, self.n_blocks) * self.n_rounds
        group_start = np.arange(self.n_groups + 1) * self.n_blocks // self.n_groups
        block_of_path, lane_of_path = np.divmod(np.argsort(by_rank)[trips.destination], LANES)

        steps = _Steps.of(trips, telescopes)
        self.step_start, self.state_of_step = steps.start, np.empty(len(steps.visit), np.int32)
        position = None
        if trips.max_links is not None:
            position = least_positions(topology, trips.start, trips.link, trips.turn)
        moves = topology.moves(trips.chooses_first_link)
        inputs = _Inputs(topology, trips, steps, block_of_path, lane_of_path, position, moves)
        n_batches = min(max(len(steps.visit) // BATCH_STEPS, 1), self.n_groups)
        first_group = np.arange(n_batches + 1) * self.n_groups // n_batches
        batches: list[Any] = [None] * n_batches

        def arrange(batch: int, _: int) -> None:
            batches[batch] = _arrange(
                inputs, group_start[first_group[batch] : first_group[batch + 1] + 1]
            )

        threads.run(arrange, n_batches, n_threads)
        n_states = 0
        for batch in batches:
            self.state_of_step[batch.steps] = batch.state_of_step + n_states
            n_states += len(batch.states.own_entry)
        self.states, self.entries = _joined(batches, n_threads)
        widths = np.diff(self.states.entry_start), np.diff(self.states.block_start)
        self.widest_block = int(np.max(widths))

    def state_weights(self, path_weights: Floats) -> Floats:
        by_step = np.repeat(path_weights, np.diff(self.step_start))
        return np.asarray(np.bincount(self.state_of_step, by_step), float)

    def sum_over_paths(self, by_state: Floats) -> Floats:
        return np.add.reduceat(by_state.take(self.state_of_step), self.step_start[:-1])
