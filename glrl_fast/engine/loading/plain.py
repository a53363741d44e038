"""A whole demand's flows in plain recursive logit, from one factor and in one call."""

import math
from typing import NamedTuple

from glrl_fast.engine.runtime.compiling import kernel
from glrl_fast.engine.runtime.lanes import any_greater, read
from glrl_fast.engine.runtime.simd import FLUSH_TO_ZERO, swap_underflow_mode, total
from glrl_fast.engine.sparse.factorization import Factor
from glrl_fast.engine.sparse.sweeps import Schedule, sweep_down, sweep_up
from glrl_fast.engine.sparse.symbolic import LOWER, UPPER, Panels
from glrl_fast.support.arrays import Floats, Ints


class Plan(NamedTuple):
    """A demand in blocks. A *cell* is row·LANES + lane."""

    everywhere: Ints  # (blocks, panels, 3) visits, for the lanes in use
    from_stops: Schedule
    stop_start: Ints  # (blocks + 1,) into stop_cell
    stop_cell: Ints
    pair_start: Ints  # (blocks + 1,) into the next two
    counts: Floats  # (pairs,)
    first_start: Ints  # (pairs + 1,) into the next two
    first_move: Ints  # into the weights of first choices
    first_cell: Ints
    most: Floats  # (blocks·LANES,) a greater flow on one link is circling


@kernel
def load_all(
    panels: Panels,
    factor: Factor,
    plan: Plan,
    first: Floats,
    least: float,
    work: tuple,
    out: Floats,
) -> bool:
    """Add f = z·(I − M)⁻ᵀ (departures / z) to out (rows,). `first` holds the first choices' exp(v).

    False if travellers circle, or z at an origin is not above `least`. `work` is z, x and a panel.
    """
    mode, (z, x, buffer), is_sound = swap_underflow_mode(FLUSH_TO_ZERO), work, True
    stop_start, stop_visits = plan.from_stops
    counts, first_start, move, cell = (
        plan.counts,
        plan.first_start,
        plan.first_move,
        plan.first_cell,
    )
    for block in range(len(plan.everywhere)):
        visits = plan.everywhere[block]
        for i in range(len(z)):
            z[i] = x[i] = 0.0
        for stop in range(plan.stop_start[block], plan.stop_start[block + 1]):
            z[plan.stop_cell[stop]] = 1.0
        sources = stop_visits[stop_start[block] : stop_start[block + 1]]
        sweep_up(panels, sources, factor, LOWER, z, buffer)
        sweep_down(panels, visits, factor.data, UPPER, z, False)
        for pair in range(plan.pair_start[block], plan.pair_start[block + 1]):
            at_origin = 0.0
            for i in range(first_start[pair], first_start[pair + 1]):
                at_origin += first[move[i]] * z[cell[i]]
            is_sound &= least < at_origin < math.inf
            for i in range(first_start[pair], first_start[pair + 1]):
                x[cell[i]] += counts[pair] / at_origin * first[move[i]]
        sweep_up(panels, visits, factor, UPPER, x, buffer)
        sweep_down(panels, visits, factor.data, LOWER, x, False)
        most = read(plan.most, block)
        for row in range(len(out)):
            flows = read(x, row) * read(z, row)
            out[row] += total(flows)
            is_sound &= out[row] < math.inf and not any_greater(flows, most)
    swap_underflow_mode(mode)
    return is_sound
