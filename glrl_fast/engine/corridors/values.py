"""Value functions for prediction. Local terms may take travellers anywhere, so these cover every
link that can reach the destination.
"""

import math

import numpy as np

from glrl_fast.engine.corridors import link_size
from glrl_fast.engine.corridors.equations import FINEST
from glrl_fast.engine.corridors.journeys import NO_TRIPLETS, Cases, padded
from glrl_fast.engine.corridors.model import ModelAtPoint, StaticData
from glrl_fast.engine.corridors.regions import RegionBuffers
from glrl_fast.engine.loading.values import BlockValues, Values, ValueSource
from glrl_fast.engine.problem import Point, Problem, Stops
from glrl_fast.engine.runtime.memory import Workspace
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.errors import InfeasibleError
from glrl_fast.support.arrays import Flags, Floats, Ints, group_by


class OwnValues(ValueSource):
    """Each lane has its own utility."""

    def __init__(self, problem: Problem, point: Point, usable: Flags) -> None:
        assert problem.travellers is not None
        self.problem, self.travellers = problem, problem.travellers
        self.moves = problem.topology.moves(self.travellers.choose_first_link)
        static = StaticData(problem.topology, usable, self.travellers.parts)
        self.model = ModelAtPoint(static, problem.auxiliary_columns, point)
        self.reference = None
        if len(problem.size_reference):
            self.reference = link_size.reference_model(problem, static)
        self.nest_scale = self.model.nest_scale if len(point.auxiliary) else None

    def cases(self, origins: Ints) -> tuple[Ints, Ints]:
        own_origin = origins * (self.reference is not None)
        kind = self.travellers.kind.astype(np.int64)
        return np.zeros_like(origins), own_origin * (kind.max() + 1) + kind

    def for_lanes(self, travellers: Ints, origins: Ints) -> BlockValues:
        return _OwnBlock(self, travellers, origins)


class _OwnBlock(BlockValues):
    def __init__(self, source: OwnValues, travellers: Ints, origins: Ints) -> None:
        self.source, self.travellers, self.origins = source, travellers, origins

    def block(self, stops: Stops, max_links: int, in_logs: bool) -> Values:
        source, n_links = self.source, self.source.problem.topology.n_links
        start, order = group_by(stops.lane, len(self.travellers))
        cases = Cases.of(self.travellers, np.arange(len(self.travellers)), start, stops.link[order])
        buffers, sizes = RegionBuffers(n_links, Workspace(1), "whole"), NO_TRIPLETS
        if source.reference is not None:
            plain = source.reference.everywhere(cases, NO_TRIPLETS.link, buffers)
            try:
                plain.solve(FINEST, has_start=False)
            except InfeasibleError:
                raise link_size.no_reference(source.problem) from None
            first = link_size.first_moves(
                source.reference, cases, padded(self.origins), source.moves
            )
            link_size.load_travellers(first, plain)
            sizes = link_size.sizes_of(plain)
        self.solved = solved = source.model.everywhere(cases, NO_TRIPLETS.link, buffers, sizes)
        solved.solve(FINEST, has_start=False)
        if not solved.work.value.max() < math.inf:
            raise InfeasibleError
        inner, row = solved.inner, solved.region.rows_of(np.arange(n_links))
        log_z, size = solved.work.value.copy(), solved.work.size.ravel()
        log_z[inner.stop :], row[row < 0] = -math.inf, len(log_z) - 1  # an end serves the others
        return Values(log_z.reshape(1, -1), row.astype(np.int64), True, -math.inf, size)

    def global_flows(
        self, cells: Ints, departing: Floats, values: Values, workspace: Workspace
    ) -> Floats:
        first = np.bincount(cells, departing, values.z.shape[1]).reshape(-1, LANES)
        travellers = first.sum(axis=0)
        per_traveller = first / np.where(travellers > 0, travellers, 1.0)
        self.solved.propagate(per_traveller, link_size.LEAST_PROPAGATED)
        self.solved.work.solution[self.solved.inner.stop :] = 0.0
        return self.solved.work.solution * travellers
