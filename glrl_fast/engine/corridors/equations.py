"""Bellman's equations on one region, solved by Newton's method.

With γ = 1 a step is taken in y = exp(x/σ̄), where the update is convex, and without nesting linear:
then one step is exact. With discounting, or where y would leave the range of floats, it is taken in
x, where the update is convex too. So from below, no step overshoots, and a step whose linear system
diverges proves that there is no solution.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from glrl_fast.engine.corridors import factor, sheets, sweeps
from glrl_fast.engine.corridors.factor import Factor, Pattern
from glrl_fast.engine.corridors.regions import Region, Room
from glrl_fast.engine.corridors.sheets import RATIO_RANGE, Sheet, Utilities
from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.memory import Workspace, require_memory
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.errors import ConvergenceError, InfeasibleError
from glrl_fast.support.arrays import Floats

MOST_STEPS = 200
ROUGHNESS = 0.03  # a step's linear system is solved to this share of the error that it will leave
FINEST = 1e-13  # a slack that leaves little but rounding
LARGE = 2**25  # floats; asking for the free memory takes too long to do for anything smaller


class Desk(NamedTuple):
    """Where one region and its tables at a time are kept."""

    room: Room
    workspace: Workspace
    name: Hashable

    def tables(self, purpose: str, *lengths: int) -> list[Floats]:
        if LANES * sum(lengths) > LARGE:
            remedy = "Use fewer threads, or cut the network down to the area of the trips."
            require_memory(LANES * sum(lengths), f"A corridor's {purpose}", remedy)
        whole, tables = self.workspace.table((self.name, purpose), sum(lengths), LANES), []
        for length in lengths:
            tables.append(whole[:length])
            whole = whole[length:]
        return tables


def new_sheet(
    region: Region, spread: Floats, gamma: float, utilities: Utilities, desk: Desk
) -> Sheet:
    """Only inner rows have a value, of any content, and nothing has a size."""
    n_rows, n_sized = region.n_rows, region.n_rows * bool(utilities.times_size.any())
    tables = desk.tables("tables", len(region.turn), n_rows, n_sized, n_rows, n_rows, n_rows)
    by_row = spread.take(region.link[: region.n_inner]), np.empty(region.n_inner)
    sheet = Sheet._make([*tables, *by_row, gamma, utilities])
    sheet.value[region.n_inner :], sheet.size[:] = -np.inf, 0.0
    return sheet


class Equations:
    """`analyse` gives the region's pattern, or None if its factor would be too large."""

    def __init__(
        self, region: Region, sheet: Sheet, desk: Desk, analyse: Callable[[Region], Pattern | None]
    ) -> None:
        self.region, self.sheet, self.desk, self.analyse = region, sheet, desk, analyse
        self.abandon, self.inner = threads.abandon_flag(), slice(region.n_inner)
        self.is_linear = sheet.gamma == 1.0 and bool((sheet.spread == 1.0).all())
        self.pattern: Pattern | None = None  # once there is one, factors replace the sweeps
        self.carried: Floats | None = None  # the source whose flows the sheet holds
        self._factor: Factor | None = None  # of the shares, as they were before `_ratios`
        self._ratios: Floats | None = None

    def solve(self, slack: Floats | float, has_start: bool) -> None:
        """Leave x and P in the sheet. Raises InfeasibleError if there is no solution."""
        sheet, value = self.sheet, self.sheet.value[self.inner]
        sheet.slack[:] = slack
        scale = float(sheet.spread.max()) if sheet.gamma == 1.0 else math.inf
        if has_start and self._climb(scale):
            return
        if self.is_linear:  # any start will do, if y stays in range
            value[:] = 0.0
            if self._climb(scale):
                return
        for scale in dict.fromkeys([scale, math.inf]):  # noqa: B020
            value[:] = -math.inf
            sheets.follow_best_paths(self.region, sheet, self.abandon)
            if self._climb(scale):
                return
        raise InfeasibleError

    def _climb(self, scale: float) -> bool:
        """False if a step diverges, or leaves the range of floats."""
        region, sheet, in_ratios = self.region, self.sheet, scale < math.inf
        change = self._linearise(scale)
        for _ in range(MOST_STEPS):
            if change == 0.0:
                return True
            is_exact = self.is_linear and in_ratios
            if in_ratios:  # y converges soonest from below, unless it is all but there
                sheets.start_ratios(sheet, 1.0 * (change < 0.1))
            else:
                sheet.solution[:] = 0.0
            roughness = 0.0 if is_exact else ROUGHNESS * min(change, 1.0) ** 2
            if self.pattern or not sweeps.relax(region, sheet, scale, roughness, self.abandon):
                if not self._factorize():
                    return False
                factor.solve(region, sheet, self.pattern, self._factor, in_ratios)
            if not in_ratios:
                sheet.value[self.inner] += sheet.solution[self.inner]
            elif not sheets.apply_ratios(region, sheet, scale):
                return False
            if not is_exact or (change := sheets.rescale(region, sheet)):
                change = self._linearise(scale)
            elif self._factor:
                self._ratios = np.maximum(sheet.solution[self.inner], RATIO_RANGE[0])
        raise ConvergenceError(
            f"The value function did not converge in {MOST_STEPS} Newton steps, though nothing "
            "shows that it does not exist. Bring the nesting coefficients nearer to 0, or make the "
            "global utilities more negative."
        )

    def _linearise(self, scale: float) -> float:
        self._factor = self._ratios = self.carried = None
        change = sheets.linearise(self.region, self.sheet, scale)
        if change == math.inf:  # some row has no value yet
            sheets.follow_best_paths(self.region, self.sheet, self.abandon)
            change = sheets.linearise(self.region, self.sheet, scale)
        return change

    def _factorize(self) -> bool:
        self.pattern = pattern = self.pattern or self.analyse(self.region)
        if pattern is not None:
            self._factor = Factor(
                *self.desk.tables("factor", len(pattern.column), len(pattern.row))
            )
            exists = factor.factorize(self.region, self.sheet, pattern, self._factor, self.abandon)
        if self.abandon[0]:
            raise threads.Abandoned
        if pattern is None:
            raise ConvergenceError(
                f"The value function converges too slowly to tell whether it exists, and its "
                f"{self.region.n_inner:,} links are too many to factor. Make the global utilities "
                "more negative, or cut the network down to the area of the trips."
            )
        return bool(exists)

    def carry(self, source: Floats, least: float) -> None:
        """f = source + γ Pᵀ f, left in the sheet as by `sweeps.carry`."""
        if source is self.carried:
            return
        region, sheet, self.carried = self.region, self.sheet, source
        if not self.pattern:
            sheet.source[:] = source
            if sweeps.carry(region, sheet, least, self.abandon):
                return
        if not (self._factor or self._factorize()):
            raise InfeasibleError
        flows, ratios = sheet.solution[self.inner], 1.0 if self._ratios is None else self._ratios
        np.divide(source[self.inner], ratios, out=flows)
        factor.solve_transposed(self.pattern, self._factor, flows)
        flows *= ratios
        if len(region.link) > region.n_inner:
            sheet.source[:] = source
            factor.pass_to_fringe(region, sheet)
        else:
            sheet.source[:] = 0.0
