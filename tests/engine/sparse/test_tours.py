"""The tours of wide groups, against SciPy's solves on every link."""

import pytest
from numpy.testing import assert_allclose

from bench import networks, timing, workloads
from glrl_fast.engine.runtime.simd import LANES
from glrl_fast.support.arrays import owners
from tests.engine.guards import Guards


@pytest.fixture(scope="module")
def grid():
    return workloads.on_network(networks.grid(24), 300, 2, left=True)


@pytest.mark.parametrize("in_logs", [False, True])
@pytest.mark.parametrize("is_plain", [False, True])
def test_wide_groups_agree_with_scipy(grid, is_plain, in_logs, monkeypatch):
    guards, workload = Guards(monkeypatch), grid.plain() if is_plain else grid
    likelihood = workload.model().likelihood(workload.paths)
    solver = likelihood._criterion.solver
    solver.scorers = [scorer := solver.scorers[in_logs]]
    assert timing.Rival(workload).check(likelihood) < 1e-11
    assert not guards.overrun()

    itinerary, structure = scorer.layout.itinerary, scorer.system.structure
    assert itinerary.tours.needs.shape[2] > 2  # words of destinations
    assert structure.fronts.pivots.max() > LANES
    assert itinerary.lengths["saved"] > 0
    assert itinerary.group_work.sum() < 0.5 * 300 * structure.factor_length


@pytest.mark.parametrize("left", [False, True])
def test_many_groups_take_turns_in_the_same_room(left, monkeypatch):
    monkeypatch.setattr("glrl_fast.engine.likelihood.observations.MOST_GROUPS", 2)
    monkeypatch.setattr("glrl_fast.engine.likelihood.observations.WIDEST_GROUP", 4)
    guards, workload = Guards(monkeypatch), workloads.on_network(networks.grid(24), 300, 2, left)
    likelihood = workload.model().likelihood(workload.paths)
    assert timing.Rival(workload).check(likelihood) < 1e-11
    assert len(likelihood._criterion.solver.scorers[0].layout.plans) == 3
    assert not guards.overrun()


def test_a_refused_block_leaves_no_trace_in_its_group(grid, monkeypatch):
    """Some blocks underflow and go on to logarithms, and their neighbours do not."""
    likelihood = grid.model().likelihood(grid.paths)
    solver, pending = likelihood._criterion.solver, []
    in_logs = solver.scorers[-1].score

    def spy(utility, gamma, tally, workspace):
        pending.append(tally.pending.copy())
        return in_logs(utility, gamma, tally, workspace)

    monkeypatch.setattr(solver.scorers[-1], "score", spy)
    n_mixed = 0
    for constant in range(-12, -26, -1):
        theta = grid.theta.copy()
        theta[1] = constant
        pending.clear()
        mixed = likelihood.value_and_gradient(theta)
        if pending:
            group = owners(solver.observations.states.group_start)
            n_mixed += bool(set(group[pending[0]]) & set(group[~pending[0]]))
        with monkeypatch.context() as patch:
            patch.setattr(solver, "scorers", solver.scorers[-1:])
            value, gradient = likelihood.value_and_gradient(theta)
        assert mixed[0] == pytest.approx(value, rel=1e-11)
        assert_allclose(mixed[1], gradient, rtol=1e-8)
    assert n_mixed
