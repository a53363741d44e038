"""Link size: the expected flow of one traveller, under plain recursive logit at a reference."""

import numpy as np

from glrl_fast.engine.corridors.equations import Equations
from glrl_fast.engine.corridors.journeys import Cases, triplets
from glrl_fast.engine.corridors.model import ModelAtPoint, StaticData
from glrl_fast.engine.corridors.update import Triplets
from glrl_fast.engine.problem import Point, Problem
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Floats, Ints, expand, owners, starts_of

# The errors of all the sizes on a path add up, so each is held far below a path's limit.
ERROR_LIMIT = 1e-10
LEAST_PROPAGATED = 1e-14
SMALLEST = 1e-11


def reference_model(problem: Problem, static: StaticData) -> ModelAtPoint:
    point = Point(problem.size_reference, 1.0, 1.0, 1.0, np.empty(0))
    return ModelAtPoint(static, problem.auxiliary_columns[:0], point)


def no_reference(problem: Problem) -> InfeasibleError:
    named = zip(problem.term_names, problem.size_reference.tolist(), strict=True)
    return InfeasibleError(
        "Link size cannot be computed: plain recursive logit has no value function at its "
        f"reference coefficients, { {name: value for name, value in named if value} }. Make them "
        'more negative, or use link_size="fitted".'
    )


def first_moves(
    model: ModelAtPoint, cases: Cases, origins: Ints, moves: tuple[Ints, Ints]
) -> Triplets:
    """The utility of each option at the places `origins`, of which each lane has one."""
    (move_start, move_link), parts = moves, model.static.parts
    counts = move_start[origins + 1] - move_start[origins]
    move, lane = expand(move_start[origins], counts), owners(starts_of(counts))
    attributes = parts.by_move[move] * parts.by_traveller[cases.traveller[lane]]
    utility = (attributes[:, : parts.n_global] * model.coefficients).sum(axis=1)
    return triplets(move_link[move], lane, utility)


def logit_shares(lane: Ints, worth: Floats) -> Floats:
    total = np.full(LANES, -np.inf)
    np.logaddexp.at(total, lane, worth)
    return np.exp(worth - total[lane])


def load_travellers(first: Triplets, solved: Equations) -> Floats:
    """Send one traveller in each lane, who has these `first_moves`. Returns their first links."""
    row = solved.region.rows_of(first.link)
    row, lane, utility = row[row >= 0], first.lane[row >= 0], first.amount[row >= 0]
    shares = np.zeros_like(solved.work.source)
    shares[row, lane] = logit_shares(lane, solved.work.value[row, lane] + utility)
    solved.propagate(shares, LEAST_PROPAGATED)
    return shares


def sizes_of(loaded: Equations) -> Triplets:
    """The flows that are worth keeping, once the departures have been loaded."""
    flows = loaded.work.solution[: loaded.region.n_inner]
    row, lane = np.nonzero(flows > SMALLEST)
    return triplets(loaded.region.link[row], lane, flows[row, lane])
