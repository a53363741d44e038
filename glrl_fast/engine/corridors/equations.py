"""Bellman's equations on one region, solved by Newton's method.

With γ = 1 a step is taken in y = exp(x/σ̄), where the update is convex, and without nesting linear:
then one step is exact. With discounting, or where y would leave the range of floats, it is taken in
x, where the update is convex too. So from below, no step overshoots, and a step whose linear system
diverges proves that there is no solution.
"""

import math

import numpy as np

from glrl_fast.engine.corridors import factor, separable, sweeps, update
from glrl_fast.engine.corridors.factor import LaneFactor, Pattern
from glrl_fast.engine.corridors.regions import Region, RegionBuffers
from glrl_fast.engine.corridors.update import WorkArrays
from glrl_fast.engine.runtime import threads
from glrl_fast.errors import ConvergenceError, InfeasibleError
from glrl_fast.support.arrays import Floats

MOST_STEPS = 200
ROUGHNESS = 0.1  # a step's linear system is solved to this share of the error that it will leave
LAST_STEP = 3e-9  # after a factored step this small, x is exact, and the factor may serve again
FINEST = 1e-13  # a tolerance that leaves little but rounding
# A step in x over the change that it answers is how many links travellers pass. Rounding can leave
# each pivot of a singular system positive, and only this shows it: a wrong x of 1e16 looks solved.
MOST_PASSES = 1e12


class Equations:
    def __init__(self, region: Region, work: WorkArrays, buffers: RegionBuffers) -> None:
        self.region, self.work, self.buffers = region, work, buffers
        self.abandon, self.inner = threads.abandon_flag(), slice(region.n_inner)
        self.is_linear = work.gamma == 1.0 and bool((work.nest_scale == 1.0).all())
        self.is_separable = self.is_linear and len(work.utilities.by_link) > 0
        self.pattern: Pattern | None = None  # once there is one, factors replace the sweeps
        self.propagated: Floats | None = None  # the source whose flows `work` holds
        self._factor: LaneFactor | None = None

    def solve(self, tolerance: Floats | float, has_start: bool) -> None:
        """Leave x and P in `work`. Raises InfeasibleError if there is no solution."""
        work, value = self.work, self.work.value[self.inner]
        work.tolerance[:] = tolerance
        scale = float(work.nest_scale.max()) if work.gamma == 1.0 else math.inf
        if self.is_separable:
            if self._solve_separably():
                return
        elif has_start and self._newton(scale, is_below=False):
            return
        for scale in dict.fromkeys([scale, math.inf]):  # noqa: B020
            value[:] = -math.inf
            update.follow_best_paths(self.region, work, self.abandon)
            if self._newton(scale, is_below=True):
                return
        raise InfeasibleError

    def _solve_separably(self) -> bool:
        """False if it diverges, or leaves the range of floats."""
        region, general = self.region, self.work
        self.work = work = general._replace(weight=np.exp(general.utilities.shared))
        if (
            separable.begin(work)
            and self._step(1.0, 0.0, is_last=True)
            and update.apply_ratios(region, work, 1.0)
        ):
            self.work = work._replace(ratio=work.solution, solution=work.ratio)
            separable.finish(region, self.work, bool(self._factor))
            return True
        self.work = general
        return False

    def _step(self, scale: float, roughness: float, is_last: bool) -> bool:
        """Solve a step's linear system. False if it diverges. Only a step that may be the last
        leaves a factor that `propagate` can use.
        """
        region, work = self.region, self.work
        if not self.pattern and sweeps.relax(region, work, scale, roughness, self.abandon):
            return True
        if exists := self._factorize(scale < math.inf, is_last):
            factor.solve(self.pattern, self._factor, work.solution, True)
        return exists

    def _newton(self, scale: float, is_below: bool) -> bool:
        """False if a step diverges, or leaves the range of floats."""
        region, work, in_ratios = self.region, self.work, scale < math.inf
        change = self._linearise(scale)
        for _ in range(MOST_STEPS):
            if change == 0.0:
                return True
            if in_ratios:  # y converges soonest from below, unless it is all but there
                update.start_ratios(work, 1.0 * (is_below or change < 0.1))
                is_below = True
            else:
                work.solution[:] = 0.0
            roughness = 0.0 if self.is_linear and in_ratios else ROUGHNESS * min(change, 1.0) ** 2
            if not self._step(scale, roughness, is_last=change < LAST_STEP):
                return False
            if not in_ratios:
                if not self._step_size(False) < MOST_PASSES * change:
                    return False
                work.value[self.inner] += work.solution[self.inner]
            elif not update.apply_ratios(region, work, scale):
                return False
            if self._factor and change < LAST_STEP and self._step_size(in_ratios) < 100 * LAST_STEP:
                work.change[:] = 0.0
                return True
            change = self._linearise(scale)
        raise ConvergenceError(
            f"The value function did not converge in {MOST_STEPS} Newton steps, though nothing "
            "shows that it does not exist. Bring the nesting coefficients nearer to 0, or make the "
            "global utilities more negative."
        )

    def _step_size(self, in_ratios: bool) -> float:
        step = self.work.solution[self.inner]
        return float(np.abs(step - in_ratios).max(where=step != 0.0, initial=0.0))

    def _linearise(self, scale: float) -> float:
        self._factor = self.propagated = None
        change = update.linearise(self.region, self.work, scale)
        if change == math.inf:  # some row has no value yet
            update.follow_best_paths(self.region, self.work, self.abandon)
            change = update.linearise(self.region, self.work, scale)
        return change

    def _factorize(self, in_ratios: bool = True, keeps_lower: bool = True) -> bool:
        self.pattern = pattern = self.pattern or factor.find_pattern(self.region)
        if pattern is not None:
            tables = self.buffers.tables("factor", len(pattern.column), len(pattern.row))
            self._factor = LaneFactor(*tables)
            exists = factor.factorize(
                self.region, self.work, pattern, self._factor, in_ratios, keeps_lower, self.abandon
            )
        if self.abandon[0]:
            raise threads.Abandoned
        if pattern is None:
            raise ConvergenceError(
                f"The value function converges too slowly to tell whether it exists, and its "
                f"{self.region.n_inner:,} links are too many to factor. Make the global utilities "
                "more negative, or cut the network down to the area of the trips."
            )
        return bool(exists)

    def spell_out(self) -> None:
        """Have P in `work.share`, even where the equations are separable."""
        if len(self.work.weight):
            self.work = self.work._replace(weight=np.empty(0))
            self._linearise(math.inf)

    def accumulate(self, reward: Floats) -> None:
        """Replace reward (rows, LANES) by t = reward + γ·P·t. It is 0 beyond the inner rows."""
        work, self.propagated = self.work, None
        if not self.pattern:
            work.change[:], work.solution[:] = reward, 0.0
            if sweeps.relax(self.region, work, math.inf, 0.0, self.abandon):
                reward[:] = work.solution
                return
        if not (self._factor or self._factorize()):
            raise InfeasibleError
        factor.solve(self.pattern, self._factor, reward, False)

    def propagate(self, source: Floats, least: float) -> None:
        """f = source + γ Pᵀ f, left in `work` as by `sweeps.propagate`."""
        if source is self.propagated:
            return
        region, work, self.propagated = self.region, self.work, source
        if not self.pattern:
            work.source[:] = source
            if sweeps.propagate(region, work, least, self.abandon):
                return
        if not self._factor:  # separable gains are no longer those of a factor
            self.spell_out()
            work, self.propagated = self.work, source
        if not (self._factor or self._factorize()):
            raise InfeasibleError
        factor.solve_transposed(work, self.pattern, self._factor, source)
        if len(region.link) > region.n_inner:
            work.source[:] = source
            sweeps.send_flows(region, work)
        work.source[self.inner] = 0.0
