"""Where observations meet a linear system: the rows that they read and the panels to sweep."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.assembly import NodeSystem, System
from glrl_fast.engine.likelihood.observations import Observations
from glrl_fast.engine.runtime.memory import require_memory
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.engine.sparse.symbolic import SMALLER_NETWORK, UPPER
from glrl_fast.engine.sparse.tours import Itinerary, Seeds, Tours
from glrl_fast.support.arrays import Ints, owners


class Plan(NamedTuple):
    """One round. A *reading* is an arc whose z a group needs."""

    tours: Tours
    cell_start: Ints  # (groups + 1,) into the tours' UPPER cells
    head_cell: Ints  # (entries,) within the group: that of the link, or of its head node
    tail_cell: Ints  # (entries,) this and the next two are empty over links
    reading: Ints  # (entries,)
    reading_arc: Ints  # (readings,)
    product_start: Ints  # (panels, 2, the round's groups) into the products, or −1
    groups: Ints  # those of the round: the longest first, so that threads finish together


def _readings(arc: Ints, n_arcs: int, group_start: Ints) -> tuple[Ints, Ints]:
    """(each entry's reading, each reading's arc)."""
    reading, arcs, count = np.empty(len(arc), np.int32), [], 0
    for begin, end in pairwise(group_start):
        is_read = np.bincount(arc[begin:end], minlength=n_arcs) > 0
        reading[begin:end] = (np.cumsum(is_read) + (count - 1))[arc[begin:end]]
        arcs.append(np.flatnonzero(is_read))
        count += len(arcs[-1])
    return reading, np.concatenate(arcs)


class Layout:
    """The panels that each group visits in one system, and the room that this takes."""

    def __init__(self, system: System, observations: Observations, threads: int) -> None:
        structure, stops, entries = system.structure, observations.stops, observations.entries
        states, ends = observations.states, system.end_rows
        n_groups, group_start = observations.n_groups, states.group_start
        first_lane = LANES * (np.arange(observations.n_blocks) - group_start[owners(group_start)])

        def seeds(block_start: Ints, lane: Ints, rows: list[Ints]) -> Seeds:
            destination = lane + np.repeat(first_lane.astype(np.int32), np.diff(block_start))
            start, row = len(rows) * block_start[group_start], np.column_stack(rows).ravel()
            return Seeds(start, row, np.repeat(destination, len(rows)))

        arc = system.arc_of_link[entries.link]
        ones = seeds(
            stops.block_start, stops.lane, [system.row_of_link[stops.link].astype(np.int32)]
        )
        wanted = seeds(
            states.entry_start, entries.lane, [end.astype(np.int32)[arc] for end in ends]
        )
        width, n_rounds = LANES * np.diff(group_start).max(), observations.n_rounds
        self.itinerary = Itinerary(structure, (ones, wanted), width, n_rounds)
        tours, cell = self.itinerary.tours, self.itinerary.cell_of_seed[UPPER]
        if isinstance(system, NodeSystem):
            head_cell, tail_cell = cell[::2].copy(), cell[1::2].copy()
            reading, reading_arc = _readings(arc, len(ends[0]), states.entry_start[group_start])
        else:
            head_cell, tail_cell, reading, reading_arc = cell, *[cell[:0]] * 3

        group_work, self.n_products = self.itinerary.group_work, self.itinerary.n_products
        self.work = structure.factor_length + group_work.sum() / LANES
        self.most_cells = int(np.diff(self.itinerary.cell_start).max())
        self.reading_arc = reading_arc.astype(np.int32)
        common = tours, self.itinerary.cell_start, head_cell, tail_cell, reading, self.reading_arc
        rounds = zip(
            self.itinerary.product_start, np.split(np.arange(n_groups), n_rounds), strict=True
        )
        self.plans = [
            Plan(*common, start, groups[np.argsort(-group_work[groups])])
            for start, groups in rounds
        ]
        each_thread = sum(self.itinerary.lengths.values()) + 3 * self.most_cells
        sweep_length = each_thread * min(n_groups, threads)
        require_memory(
            structure.factor_length + structure.work_length + self.n_products + sweep_length,
            f"The factor and the sweeps for {structure.n:,} unknowns",
            SMALLER_NETWORK,
        )
