"""Giving each block its link sizes, by one method after another: each takes what the last left."""

import numpy as np

from glrl_fast.engine.assembly import System
from glrl_fast.engine.corridors import link_size
from glrl_fast.engine.corridors.factored_sizes import FactoredSizes
from glrl_fast.engine.corridors.journeys import MOST_BLOCKS, Block, ObservedChoices, Task, padded
from glrl_fast.engine.corridors.model import StaticData
from glrl_fast.engine.corridors.search import Goal
from glrl_fast.engine.corridors.update import Triplets
from glrl_fast.engine.problem import Problem
from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.memory import Workspace, require_memory
from glrl_fast.engine.runtime.simd import LANES


class Sizing:
    def __init__(
        self, problem: Problem, static: StaticData, choices: ObservedChoices, tasks: list[Task]
    ) -> None:
        self.problem, self.choices, self.tasks = problem, choices, tasks
        self.model = link_size.reference_model(problem, static)
        self._n_blocks, self._done = tasks[-1].blocks[-1].number + 1, dict[int, int]()  # bytes

    def pending(self) -> list[Task]:
        """With only the blocks that have no sizes yet."""
        tasks = (
            task._replace(blocks=[each for each in task.blocks if each.number not in self._done])
            for task in self.tasks
        )
        return [task for task in tasks if task.blocks]

    def by_factor(self, kind: type[System], n_threads: int) -> None:
        blocks = [block for task in self.pending() for block in task.blocks]

        def find_all(task: int, worker: int) -> None:
            usable, workspace = self.model.adjacency.usable, Workspace(n_threads)
            with np.errstate(all="ignore"):  # overflow is found by its results
                factored = FactoredSizes.of(kind, self.problem, usable, workspace)
            if factored is None:
                return

            def find(index: int, worker: int) -> None:
                block = blocks[index]
                with np.errstate(all="ignore"):
                    if sizes := factored.find(self._first_moves(block), block.cases.stops, worker):
                        self._keep(block, sizes)

            threads.run(find, len(blocks), factored.most_threads)

        threads.run(find_all, 1, 1, long=True)

    def on_corridors(self) -> Goal:
        """For a search in the reference `model`."""
        return Goal(
            link_size.ERROR_LIMIT,
            lambda block, corridor: link_size.load_travellers(self._first_moves(block), corridor),
            lambda block, corridor: self._keep(block, link_size.sizes_of(corridor)),
        )

    def _first_moves(self, block: Block) -> Triplets:
        choices = self.choices
        paths = block.begin + np.unique(choices.lane[block.begin : block.end], True)[1]
        origins = choices.place[choices.start[padded(paths)]]
        moves = choices.move_start, choices.move_link
        return link_size.first_moves(self.model, block.cases, origins, moves)

    def _keep(self, block: Block, sizes: Triplets) -> None:
        self._done[block.number] = sum(part.nbytes for part in sizes)
        if len(self._done) == 4 * MOST_BLOCKS:
            sample = list(self._done.values())
            require_memory(
                sum(sample) / 8 * (self._n_blocks / len(sample) - 1),
                f"Link size for {LANES * self._n_blocks:,} pairs of origin and destination",
                "Use a sample of the trips, or more negative reference coefficients.",
            )
        block.sizes = sizes
        block.path_size = float(np.bincount(sizes.lane, sizes.amount**2).max())
