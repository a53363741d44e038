"""Where every number of the factor lives, and which parts can be computed side by side.

Unknowns are numbered by their position in the order of elimination. A *front* is a dense matrix
over its pivots and their boundary. Its pivots are cut into *panels* of at most LANES, which are the
units that the factor is stored and swept in.

A front has two *sides*, which both begin with its pivots. LOWER lists its rows, the unknowns that
lead to the pivots, and UPPER its columns, to which they lead. Over links, most of a boundary is on
only one side: a link either enters the eliminated streets or leaves them.
"""

from typing import NamedTuple

import numpy as np

from glrl_fast.engine.runtime.compiling import allocating_kernel
from glrl_fast.engine.runtime.memory import require_memory
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.engine.sparse.dissection import Graph
from glrl_fast.engine.sparse.ordering import find_fronts, invert, neighbours, postorder, successors
from glrl_fast.support.arrays import Floats, Ints, expand, group_by, owners, starts_of

LOWER, UPPER = 0, 1
SMALLER_NETWORK = "Cut the network down to the area of the trips, or use a larger machine."

# The tasks depend on the matrix alone, so that sums come out the same on any number of threads.
MOST_SUBTREES = 16
WORK_PER_SUBTREE = 2e6  # in multiplications
WORK_PER_FRONT = 8e3


class Panels(NamedTuple):
    """With p pivots and f unknowns on a side, a panel stores an (f, p) block; see `Factor`."""

    pivots: Ints  # (panels,) p
    size: Ints  # (panels, sides) f
    row_start: Ints  # (panels, sides) into rows
    data_start: Ints  # (panels + 1,) into the factor
    parent: Ints  # (panels,) the panel that eliminates the first of its boundary, or −1
    rows: Ints  # each side of every front, ascending
    counting: Ints  # 0, 1, 2, …: the row list of a block that is not scattered


class Fronts(NamedTuple):
    size: Ints  # (fronts, sides)
    pivots: Ints  # (fronts,)
    parent: Ints  # (fronts,)
    child_start: Ints  # (fronts + 1,) into children
    children: Ints
    is_top: Ints  # (fronts,) its children belong to other tasks
    work_start: Ints  # (fronts,) where its matrix stands while it is in use
    panel_start: Ints  # (fronts + 1,)
    row_start: Ints  # (fronts, sides) into Panels.rows and row_in_parent
    row_in_parent: Ints  # the place on the same side of the parent
    entry_start: Ints  # (fronts + 1,) into entries and entry_place
    entries: Ints  # the entries of N that are added to this front…
    entry_place: Ints  # …and where in its matrix


class Tasks(NamedTuple):
    """Ranges of fronts, each for one thread; see `teamwork.claim`."""

    fronts: Ints  # (tasks, 2): begin and end
    needs_finished: Ints  # (tasks,)
    needs_finished_backwards: Ints  # (tasks,) when they are taken from the last


class Tree(NamedTuple):
    """All that a pass over the fronts needs to know."""

    fronts: Fronts
    panels: Panels
    tasks: Tasks


class _Outline(NamedTuple):
    """The fronts, before their rows are known."""

    pivot_start: Ints  # (fronts + 1,) into the order
    row_start: Ints  # (fronts + 1,) with room for the whole boundary
    parent: Ints  # (fronts,)


@allocating_kernel
def _list_rows(
    graph: Graph, order: Ints, position: Ints, outline: _Outline, rows_out: Ints
) -> Ints:
    """Row i belongs to every front on the way from an earlier neighbour's front to its own.

    Returns the number of rows in each front.
    """
    (start, adjacent), (pivot_start, row_start, parent) = graph, outline
    n_fronts = len(parent)
    front_of, last_row, filled = np.full(len(order), 0), np.full(n_fronts, -1), np.full(n_fronts, 0)
    for own in range(n_fronts):
        for i in range(pivot_start[own], pivot_start[own + 1]):
            front_of[i], last_row[own] = own, i
            rows_out[row_start[own] + filled[own]] = i
            filled[own] += 1
            for edge in range(start[order[i]], start[order[i] + 1]):
                j = position[adjacent[edge]]
                front = front_of[j] if j < i else own
                while last_row[front] != i:
                    rows_out[row_start[front] + filled[front]] = last_row[front] = i
                    filled[front] += 1
                    front = parent[front]
    return filled


@allocating_kernel
def _locate(row_start: Ints, rows: Ints, front: Ints, row: Ints) -> Ints:
    """Where row[i] stands among the rows of front[i]."""
    place = np.full(len(row), 0)
    for i in range(len(row)):
        low, high = row_start[front[i]], row_start[front[i] + 1]
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if rows[middle] <= row[i] else (low, middle)
        place[i] = low - row_start[front[i]]
    return place


class _Side:
    """One side of every front, given each unknown's neighbours in that direction."""

    def __init__(self, graph: Graph, order: Ints, position: Ints, outline: _Outline) -> None:
        room = np.empty(outline.row_start[-1], np.int32)
        self.size = _list_rows(graph, order, position, outline, room)
        self.start = starts_of(self.size)
        self.rows = room[expand(outline.row_start[:-1], self.size)]
        self.in_parent = self.locate(np.maximum(outline.parent, 0)[owners(self.start)], self.rows)

    def locate(self, front: Ints, row: Ints) -> Ints:
        return _locate(self.start, self.rows, front.astype(np.int64), row.astype(np.int64))


@allocating_kernel
def _stack_fronts(parent: Ints, area: Ints, is_top: Ints, task_of: Ints) -> tuple[Ints, int]:
    """Give each front's matrix a place: right after its parent's, on its task's stack.

    A front that another task reads stands apart. Returns the places and the total length.
    """
    n = len(parent)
    place, stack_end = np.full(n, 0), np.full(n, 0)
    end = base = 0
    for front in range(n - 1, -1, -1):
        if front == n - 1 or task_of[front] != task_of[front + 1]:
            base = end
            member = front
            while member >= 0 and task_of[member] == task_of[front]:
                if parent[member] >= 0 and is_top[parent[member]]:
                    place[member] = base
                    base += area[member]
                member -= 1
        if parent[front] >= 0 and is_top[parent[front]]:
            stack_end[front] = base
        else:
            place[front] = base if parent[front] < 0 else stack_end[parent[front]]
            stack_end[front] = place[front] + area[front]
        end = max(end, stack_end[front])
    return place, end


def _plan_tasks(parent: Ints, work: Floats) -> tuple[Ints, Ints, Tasks]:
    """(is_top, task_of, tasks): whole subtrees, then the fronts above them, level by level."""
    descendants = postorder(parent)[1]
    before = np.concatenate([[0.0], np.cumsum(work)])
    first = np.arange(len(parent)) + 1 - descendants
    n_subtrees = min(MOST_SUBTREES, before[-1] / WORK_PER_SUBTREE)
    share = before[-1] / max(n_subtrees, 1.0) * 1.25
    is_top = before[1:] - before[first] > share

    roots = np.flatnonzero(~is_top & ((parent < 0) | is_top[parent]))
    subtrees: list[tuple[int, int]] = []
    for begin, end in zip(first[roots].tolist(), (roots + 1).tolist(), strict=True):
        if subtrees and subtrees[-1][1] == begin and before[end] - before[subtrees[-1][0]] <= share:
            begin = subtrees.pop()[0]
        subtrees.append((begin, end))
    levels = [subtrees]
    level_of: dict[int, int] = {}
    for front in np.flatnonzero(is_top).tolist():
        level = level_of.get(front, 1)
        level_of[parent[front]] = max(level_of.get(parent[front], 1), level + 1)
        levels.extend([] for _ in range(level + 1 - len(levels)))
        levels[level].append((front, front + 1))
    opens_task = np.zeros(len(parent), np.int64)
    for tasks in levels:
        tasks.sort(key=lambda task: before[task[0]] - before[task[1]])  # the longest first
        opens_task[[begin for begin, _ in tasks]] = 1
    counts = np.array([len(tasks) for tasks in levels])
    level_start = starts_of(counts)
    ranges = np.array([task for tasks in levels for task in tasks])
    waits = np.repeat(level_start[:-1], counts), np.repeat(len(ranges) - level_start[1:], counts)
    return (
        is_top.astype(np.int64),
        np.cumsum(opens_task),
        Tasks(ranges, waits[0], waits[1][::-1].copy()),
    )


def _cut_into_panels(fronts: Fronts, rows: Ints) -> Panels:
    front = owners(fronts.panel_start)
    done = LANES * expand(np.zeros_like(fronts.pivots), np.diff(fronts.panel_start))[:, None]
    pivots = np.minimum(LANES, fronts.pivots[front, None] - done)
    size, row_start = fronts.size[front] - done, fronts.row_start[front] + done
    panel_of = np.append(owners(starts_of(pivots[:, 0])), -1)
    following = np.where(size > pivots, rows.take(row_start + pivots, mode="clip"), pivots.sum())
    return Panels(
        pivots=pivots[:, 0].copy(),
        size=size,
        row_start=row_start,
        data_start=starts_of((pivots * size).sum(axis=1)),
        parent=panel_of[following.min(axis=1)].astype(np.int64),
        rows=rows,
        counting=np.arange(size.max(initial=LANES), dtype=np.int32),
    )


def _by_origin(order: Ints, pivots: Ints, rows: Ints, columns: Ints) -> Ints:
    """Each front's pivots, sorted by the earliest unknown that leads to them.

    That changes no fill. The links that cross a separator the same way then stand together, so a
    sweep from either side can pass over some panels, and finds its rows in long runs.
    """
    position = invert(order)
    earliest = np.arange(len(order), dtype=position.dtype)
    np.minimum.at(earliest, position[columns], position[rows])
    front = np.repeat(np.arange(len(pivots)), pivots)
    return order[np.argsort(front * len(order) + earliest, kind="stable")]


class Structure:
    """The symbolic analysis of I − N, for N (n, n) with entries at (rows[e], columns[e])."""

    def __init__(self, n: int, rows: Ints, columns: Ints) -> None:
        graph = neighbours(n, rows, columns)
        order, pivots, boundary, parent = find_fronts(graph)
        refusal = f"The factor of this network's {n:,} unknowns", SMALLER_NETWORK
        most_floats = float(np.sum(pivots * (2.0 * boundary + pivots)))
        require_memory(most_floats, *refusal)  # before the rows are listed, which takes room too
        onward = successors(n, rows, columns)
        is_symmetric = len(onward[1]) == len(graph[1])
        if not is_symmetric:
            order = _by_origin(order, pivots, rows, columns)
        self.n, self.position = n, invert(order)

        outline = _Outline(starts_of(pivots), starts_of(pivots + boundary), parent)
        sides = [_Side(onward, order, self.position, outline)]
        if not is_symmetric:  # or else one list serves for both
            sides.append(_Side(successors(n, columns, rows), order, self.position, outline))
        lower, upper = sides[0], sides[-1]
        front_rows = np.concatenate([side.rows for side in sides])
        size = np.column_stack([lower.size, upper.size])
        row_start = np.column_stack([lower.start, upper.start + len(front_rows) - len(upper.rows)])

        area = size.prod(axis=1) + -size.prod(axis=1) % 8  # whole cache lines
        work = pivots * (size - pivots[:, None] / 2.0).prod(axis=1) + 30.0 * area + WORK_PER_FRONT
        is_top, task_of, self.tasks = _plan_tasks(parent, work)
        work_start, self.work_length = _stack_fronts(parent, area, is_top, task_of)
        require_memory(most_floats + self.work_length, *refusal)

        row, column = self.position[rows], self.position[columns]
        entry_front = owners(outline.pivot_start)[np.minimum(row, column)]
        entry_place = lower.locate(entry_front, row) * upper.size[entry_front]
        entry_place += upper.locate(entry_front, column)
        entry_start, entries = group_by(entry_front, len(size))
        child_start, children = group_by(parent + 1, len(size) + 1)
        self.fronts = Fronts(
            size=size,
            pivots=pivots,
            parent=parent,
            child_start=child_start[1:],
            children=children,
            is_top=is_top,
            work_start=work_start,
            panel_start=starts_of(-(-pivots // LANES)),
            row_start=row_start[:-1],
            row_in_parent=np.concatenate([side.in_parent for side in sides], dtype=np.int32),
            entry_start=entry_start,
            entries=entries,
            entry_place=entry_place[entries],
        )
        self.panels = _cut_into_panels(self.fronts, front_rows)
        self.panel_of = owners(starts_of(self.panels.pivots))
        self.everywhere = np.zeros((len(self.panels.size), 3), np.int32)  # see `sweeps.Schedule`
        self.everywhere[:, 0], self.everywhere[:, 2] = np.arange(len(self.everywhere)), LANES
        self.factor_length = int(self.panels.data_start[-1])
        self.tree = Tree(self.fronts, self.panels, self.tasks)
