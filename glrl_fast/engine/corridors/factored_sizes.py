"""Link sizes from one factor, where all travellers have the same reference model.

With (I − M) z = b for a journey's stops and (I − M)ᵀ w = s for its first links, the flow on link k
is w(k)·z(k) / sᵀz. Both are swept down the tree together. Nobody gets into a subtree except over
its boundary, so one whose boundary has next to no flow is left out. A block then costs the top of
the tree and the links that its travellers use.

Over nodes that product is at least the flow into the node, so it serves to leave out subtrees too.
"""

import contextlib
import math
from typing import NamedTuple, cast

import numpy as np

from glrl_fast.engine.assembly import Assembly, NodeSystem, System
from glrl_fast.engine.corridors.link_size import (
    ERROR_LIMIT,
    LEAST_PROPAGATED,
    SMALLEST,
    logit_shares,
)
from glrl_fast.engine.corridors.update import Triplets
from glrl_fast.engine.design import Utility
from glrl_fast.engine.problem import Problem
from glrl_fast.engine.runtime.compiling import inlined, kernel
from glrl_fast.engine.runtime.lanes import any_greater, read, write
from glrl_fast.engine.runtime.memory import TooLargeError, Workspace
from glrl_fast.engine.runtime.quotas import available_bytes
from glrl_fast.engine.runtime.simd import (
    FLUSH_TO_ZERO,
    LANES,
    Value,
    at,
    fma,
    magnitude,
    splat,
    swap_underflow_mode,
    total,
)
from glrl_fast.engine.sparse.factorization import factorize
from glrl_fast.engine.sparse.ordering import postorder
from glrl_fast.engine.sparse.sweeps import schedule, solve
from glrl_fast.engine.sparse.symbolic import LOWER, UPPER, Panels
from glrl_fast.support.arrays import Flags, Floats, Ints, expand, group_by


class _Subtrees(NamedTuple):
    panel_start: Ints  # (fronts + 1,)
    n_fronts: Ints  # (fronts,) in each front's subtree, which ends with that front


class _Solution(NamedTuple):
    z: Floats  # (n, LANES)
    w: Floats  # (n, LANES)
    scale: Floats  # (LANES,) 1 / sᵀz
    is_known: Flags  # (n,)


class _Links(NamedTuple):
    """How the links are read from a system's rows. Over links, only the first two count."""

    start: Ints  # (n + 1,) into link
    link: Ints  # by row, which over nodes is that of the head
    arc: Ints  # (links,)
    weight: Floats  # (links,) e
    tail_row: Ints  # (arcs,)
    reverse: Ints  # (arcs,)
    readout: Floats  # (arcs, 2) r, or empty
    barred: float  # 1 − the weight of a U-turn


@inlined
def _flow(solution: _Solution, row: int) -> Value:
    return read(solution.z, row) * read(solution.scale, 0) * read(solution.w, row)


@inlined
def _is_entered(panels: Panels, panel: int, solution: _Solution) -> bool:
    """Whether the rows that lead into a front's subtree have flow, given its last panel."""
    start, entering = panels.row_start[panel, LOWER], splat(0.0)
    for i in range(start + panels.pivots[panel], start + panels.size[panel, LOWER]):
        entering = entering + _flow(solution, panels.rows[i])
        if any_greater(entering, splat(LEAST_PROPAGATED)):
            return True
    return False


@inlined
def _substitute(panels: Panels, panel: int, data: Floats, side: int, x: Floats) -> None:
    """x₁ = side₂ᵀ·x₂. On these small panels `sweep_down` is no faster, and compiles for longer."""
    p, rows = panels.pivots[panel], at(panels.rows, panels.row_start[panel, side])
    block = at(data, panels.data_start[panel] + side * panels.size[panel, LOWER] * p)
    for pivot in range(p):
        sums = splat(0.0)
        for i in range(p, panels.size[panel, side]):
            sums = fma(splat(block[i * p + pivot]), read(x, rows[i]), sums)
        write(x, rows[pivot], sums)


@kernel
def _descend(
    panels: Panels, tree: _Subtrees, data: Floats, solved: Ints, solution: _Solution, used_out: Ints
) -> tuple[int, float]:
    """Find z and w wherever there is flow, given both on the `solved` panels, which ascend.

    Lists the rows whose flow is worth keeping. Returns their number, and Σ z + |w|.
    """
    mode, (panel_start, n_fronts) = swap_underflow_mode(FLUSH_TO_ZERO), tree
    front, last, count, mass = len(n_fronts) - 1, len(solved) - 1, 0, splat(0.0)
    while front >= 0:
        end, first_front = panel_start[front + 1], front + 1 - n_fronts[front]
        holds_solved = last >= 0 and solved[last] >= panel_start[first_front]
        if not (holds_solved or _is_entered(panels, end - 1, solution)):
            front = first_front - 1
            continue
        for panel in range(end - 1, panel_start[front] - 1, -1):
            if last >= 0 and solved[last] == panel:
                last -= 1
            else:
                _substitute(panels, panel, data, UPPER, solution.z)
                _substitute(panels, panel, data, LOWER, solution.w)
            first = panels.rows[panels.row_start[panel, LOWER]]
            for row in range(first, first + panels.pivots[panel]):
                mass = mass + read(solution.z, row) + magnitude(read(solution.w, row))
                solution.is_known[row], used_out[count] = True, row
                count += any_greater(_flow(solution, row), splat(SMALLEST))
        front -= 1
    swap_underflow_mode(mode)
    return count, total(mass)


@kernel
def _list_sizes(
    links: _Links, solution: _Solution, used: Ints, first: Triplets, scratch: Floats, out: Triplets
) -> int:
    """The sizes on the links of these rows, and their number. `out` has room for all their lanes.

    Over nodes, link k from i to j has z = r₀·z(j) − r₁·z(i) and w = s + e·(r₀·w(i) − r₁·w(j)),
    but for the U-turns that are barred to those who start on its own street.
    """
    count = 0
    for row in used:
        for place in range(links.start[row], links.start[row + 1]):
            link, z, w = links.link[place], read(solution.z, row), read(solution.w, row)
            if len(links.readout):
                arc, weight = links.arc[link], links.weight[link]
                tail = links.tail_row[arc]
                if not solution.is_known[tail]:
                    continue
                ahead, back = links.readout[arc, 0], links.readout[arc, 1]
                z = splat(ahead) * z - splat(back) * read(solution.z, tail)
                w = splat(ahead) * read(solution.w, tail) - splat(back) * w
                write(scratch, 0, splat(weight) * w)
                for i in range(len(first.link)):
                    begun = links.arc[first.link[i]]
                    if begun == arc or begun == links.reverse[arc]:
                        turning = back * (begun == arc) - ahead * (begun == links.reverse[arc])
                        share = (first.link[i] == link) + weight * links.barred * turning
                        scratch[first.lane[i]] += first.amount[i] * share
                w = read(scratch, 0)
            write(scratch, 0, z * read(solution.scale, 0) * w)
            for lane in range(LANES):
                out.link[count], out.lane[count], out.amount[count] = link, lane, scratch[lane]
                count += scratch[lane] > SMALLEST
    return count


class FactoredSizes:
    """One system's factor at the reference. Threads may share it."""

    def __init__(
        self, system: System, utility: Utility, assembly: Assembly, workspace: Workspace
    ) -> None:
        self.system, self.assembly, self.workspace = system, assembly, workspace
        structure, fronts = system.structure, system.structure.fronts
        self.factor = factorize(structure, assembly.values, False, workspace, workspace.threads)
        # Each thread has z and w. They get half of the memory, as the sizes need room too.
        affordable = available_bytes() / 2 / (2 * 8 * LANES * structure.n)
        self.most_threads = max(int(min(workspace.threads, affordable)), 1)
        self.is_usable = utility.link > -np.inf
        self.tree = _Subtrees(fronts.panel_start, postorder(fronts.parent)[1])
        weight, reverse = np.exp(utility.link), system.arc_of_link
        if isinstance(system, NodeSystem):
            weight[system.never_entered], reverse = 0.0, system.reverse
        self.links = _Links(
            *group_by(system.row_of_link, structure.n),
            system.arc_of_link,
            weight,
            system.end_rows[-1],
            reverse,
            assembly.readout,
            -math.expm1(min(utility.uturn, 0.0)),
        )

    @staticmethod
    def of(
        kind: type[System], problem: Problem, usable: Flags, workspace: Workspace
    ) -> "FactoredSizes | None":
        """None if the reference differs by trip, or has no such factor that fits in memory."""
        design, reference = problem.design, problem.size_reference
        is_shared = design.uturn_multiples != 0.0
        is_shared[design.link_terms] = is_shared[design.turn_terms] = True
        utility = design.utility(reference, usable)
        if reference[~is_shared].any() or (kind is NodeSystem and utility.uturn > 0.0):
            return None
        with contextlib.suppress(TooLargeError):
            system = cast(System, problem.topology.derived(kind))
            if assembly := system.assemble(utility, False, workspace):
                sizes = FactoredSizes(system, utility, assembly, workspace)
                return sizes if sizes.factor.exists else None
        return None

    def find(self, first: Triplets, stops: Triplets, worker: int) -> Triplets | None:
        """For one traveller in each lane, who has these `first_moves`. None where z leaves the
        range of floats, or the system over nodes cancels too many digits.
        """
        utility = np.where(self.is_usable[first.link], first.amount, -np.inf)
        first = first._replace(amount=logit_shares(first.lane, utility))
        structure, factor, links = self.system.structure, self.factor, self.links
        arc, stop_rows = links.arc[first.link], self.system.row_of_link[stops.link]
        rows = np.column_stack([end[arc] for end in self.system.end_rows])
        cells = rows, first.lane[:, None]
        source = first.amount[:, None] * (links.readout[arc] * [1, -1] if len(links.readout) else 1)
        seeds = np.append(rows, stop_rows)
        lanes = np.zeros(len(seeds), np.int32)
        visits = schedule(structure, np.array([0, len(seeds)]), seeds, lanes).visits
        visits[:, 2] = LANES
        solved, panels = visits[:, 0].copy(), structure.panels

        z, w = (self.workspace.table((name, worker), structure.n, LANES) for name in "zw")
        solve(structure, factor, z.ravel(), False, stop_rows * LANES + stops.lane, (visits, visits))
        w[expand(panels.rows[panels.row_start[solved, LOWER]], panels.pivots[solved])] = 0.0
        np.add.at(w, cells, source)
        solve(structure, factor, w.ravel(), True, (), (visits, visits))
        terms = source * z[cells]
        scale = 1.0 / np.bincount(first.lane, terms.sum(axis=1), LANES)
        error = self.assembly.cancellation * np.bincount(first.lane, terms[:, 0], LANES) * scale
        if not (scale.min() > 0.0 and error.max() < ERROR_LIMIT):
            return None

        solution = _Solution(z, w, scale, np.zeros(structure.n, bool))
        used = np.empty(structure.n, np.int64)
        count, mass = _descend(panels, self.tree, factor.data, solved, solution, used)
        if not factor.underflow_error * mass * scale.max() < LEAST_PROPAGATED:
            return None
        used = used[:count]
        most = LANES * int((links.start[used + 1] - links.start[used]).sum())
        room = Triplets._make(
            self.workspace.buffer((name, worker), most).view(part.dtype)
            for name, part in first._asdict().items()
        )
        count = _list_sizes(links, solution, used, first, np.empty(LANES), room)
        return Triplets._make(part[:count].copy() for part in room)
