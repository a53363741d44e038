"""CHOLMOD's factor of a symmetric system over nodes, put in the form that the sweeps use."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from glrl_fast.engine.arrays import Floats, Ints
from glrl_fast.engine.assembly import NodeSystem
from glrl_fast.engine.compiling import kernel
from glrl_fast.engine.dense import fill, product_add
from glrl_fast.engine.factorization import Factor
from glrl_fast.engine.memory import Workspace
from glrl_fast.engine.simd import LANES, at
from glrl_fast.engine.symbolic import Panels, Structure


@kernel
def _fill_panels(
    panels: Panels, column_start: Ints, row: Ints, value: Floats,
    place_of: Ints, scratch: Floats, data_out: Floats,
) -> tuple[float, float]:  # fmt: skip
    """From H = L Lᵀ by columns. With X = L₁₁⁻¹, G = XᵀX and both sides are [G; −L₂₁ X]."""
    smallest, largest, counting = 1.0, 1.0, at(panels.counting, 0)
    inverse, columns = at(scratch, 0), at(scratch, LANES * LANES)
    for panel in range(len(panels.size)):
        p, f, rows = (
            panels.pivots[panel],
            panels.size[panel],
            at(panels.rows, panels.row_start[panel]),
        )
        fill(inverse, LANES * LANES + f * p, 0.0)
        for i in range(f):
            place_of[rows[i]] = i
        for j in range(p):
            for entry in range(column_start[rows[j]], column_start[rows[j] + 1]):
                if value[entry] != 0.0:  # CHOLMOD pads its own blocks with zeros
                    columns[place_of[row[entry]] * p + j] = -value[entry]
        for i in range(p):
            smallest = min(smallest, columns[i * p + i] ** 2)
            for j in range(i + 1):
                running = 1.0 * (i == j)
                for k in range(j, i):
                    running += columns[i * p + k] * inverse[k * LANES + j]
                inverse[i * LANES + j] = -running / columns[i * p + i]
        lower, size = at(data_out, panels.data_start[panel]), 0.0
        fill(lower, f * p, 0.0)
        product_add(lower, p, inverse, 1, LANES, inverse, LANES, p, p, p, counting, False)
        below = at(columns, p * p)
        product_add(at(lower, p * p), p, below, p, 1, inverse, LANES, f - p, p, p, counting, False)
        for i in range(f * p):
            lower[f * p + i] = lower[i]
            size += 2.0 * lower[i]
        largest = max(largest, size) if size < math.inf else math.inf
    return smallest, largest


class Cholesky:
    """It keeps our order of elimination, so that its factor fits our panels."""

    def __init__(self, system: NodeSystem) -> None:
        position, n = system.structure.position, system.structure.n
        row, column = position[system.rows], position[system.columns]
        self._kept = np.flatnonzero(row >= column)
        keys, self._slot = np.unique((column * n + row)[self._kept], return_inverse=True)
        self._rows, self._start = keys % n, np.searchsorted(keys, np.arange(n + 1) * n)
        self._analysis: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_analysis": None}

    def _lower_factor(self, matrix: Any) -> Any:
        from sksparse import cholmod

        if self._analysis is None:
            analysis = cholmod.analyze(matrix, "supernodal", "natural", use_long=True)
            if (np.diff(analysis.P()) != 1).any():
                raise RuntimeError(
                    "This CHOLMOD changed the order of elimination; use solver='lu'."
                )
            self._analysis = analysis
        try:
            return self._analysis.cholesky(matrix).L()
        except cholmod.CholmodNotPositiveDefiniteError:
            return None

    def factorize(self, structure: Structure, values: Floats, workspace: Workspace) -> Factor:
        data = workspace.buffer("factor", structure.factor_length)
        if not np.isfinite(values).all():
            return Factor(data, False, np.array([[math.nan, math.inf]]))
        entries = -np.asarray(np.bincount(self._slot, values[self._kept]), float)
        entries[self._start[:-1]] += 1.0
        matrix = sparse.csc_matrix((entries, self._rows, self._start), (structure.n, structure.n))
        matrix.indices, matrix.indptr = self._rows, self._start  # SciPy has narrowed them
        # CHOLMOD's OpenMP team belongs to the calling thread, and would hang in a forked child.
        with ThreadPoolExecutor(1) as own_thread:
            lower = own_thread.submit(self._lower_factor, matrix).result()
        if lower is None:
            return Factor(data, False, np.array([[0.0, math.inf]]))
        scratch = workspace.buffer("cholesky", (len(structure.panels.counting) + LANES) * LANES)
        pivot, largest = _fill_panels(
            structure.panels, lower.indptr.astype(np.int64), lower.indices.astype(np.int32),
            np.array(lower.data), np.zeros(structure.n, np.int32), scratch, data,
        )  # fmt: skip
        return Factor(data, False, np.array([[pivot, largest]]))
