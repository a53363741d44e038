"""A workspace for a caller who visits several points twice: for values, then for gradients."""

from collections.abc import Hashable
from copy import copy
from typing import Any

import numpy as np

from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.sparse.factorization import Factor, blank_factor
from glrl_fast.engine.sparse.symbolic import Structure
from glrl_fast.support.arrays import Floats

MOST_FLOATS = 2**25  # in the factors that are kept
WARM_STARTS = 4  # each serves a run of neighbouring points, since one may be large


class Repeating(Workspace):
    """It keeps each point's factors. It lives in the `warm_start` of an ordinary workspace."""

    def __init__(self, warm_starts: list[Any] | None = None) -> None:
        super().__init__(1)
        self._warm_starts = warm_starts or [None] * WARM_STARTS
        self.warm_start = self._warm_starts[0]
        self._point = self._run = self._floats = 0
        self._rooms: dict[Hashable, Workspace] = {}
        self._factors: dict[Hashable, tuple[Floats, Factor]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has only the warm starts."""
        self._warm_starts[self._run] = self.warm_start
        return Repeating, ([copy(each) for each in self._warm_starts],)

    @staticmethod
    def at(workspace: Workspace, point: int, n_points: int) -> Workspace:
        """With the buffers of `workspace`, and what was kept of this point."""
        if isinstance(workspace, Repeating):  # a mixture within a mixture
            return workspace
        if not isinstance(own := workspace.warm_start, Repeating):
            own = workspace.warm_start = Repeating()
        own.threads, own._buffers, own._views = (
            workspace.threads,
            workspace._buffers,
            workspace._views,
        )
        own._warm_starts[own._run] = own.warm_start
        own._point, own._run = point, point * WARM_STARTS // n_points
        own.warm_start = own._warm_starts[own._run]
        return own

    def factor(
        self, scorer: Hashable, structure: Structure, values: Floats, in_logs: bool
    ) -> tuple[Factor, bool]:
        """(the factor of these entries, True), or else (room for it, False)."""
        key = scorer, self._point
        if key in self._factors and np.array_equal(self._factors[key][0], values):
            return self._factors[key][1], True
        self._factors.pop(key, None)
        if key not in self._rooms and self._floats + structure.factor_length <= MOST_FLOATS:
            self._rooms[key], self._floats = Workspace(1), self._floats + structure.factor_length
        return blank_factor(structure, in_logs, self._rooms.get(key, self)), False

    def keep(self, scorer: Hashable, values: Floats, factor: Factor) -> None:
        """Once the factor is whole."""
        if (key := (scorer, self._point)) in self._rooms and key not in self._factors:
            self._factors[key] = values.copy(), factor
