"""The corridors' analytic Hessian and scores, against differences and the dense reference."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glrl_fast as gl
from glrl_fast.engine.corridors.equations import Equations
from glrl_fast.engine.solvers import kinds
from glrl_fast.estimation.criteria import derivatives
from glrl_fast.estimation.criteria.criterion import Objective
from glrl_fast.estimation.optimize import trust_region
from glrl_fast.estimation.optimize.bounds import natural_box
from tests.cases import random_case
from tests.engine.corridors.test_family import COMBINATIONS, combination, two_loops
from tests.engine.corridors.test_fits import TERMS, simulated
from tests.engine.likelihood.test_likelihood import differences

pytestmark = pytest.mark.filterwarnings("ignore:.*have no heading")


@pytest.fixture(autouse=True)
def without_factors(monkeypatch):
    monkeypatch.setattr(kinds, "factors_cost_less", lambda *_: False)


@pytest.fixture(autouse=True)
def longer_differences(monkeypatch):
    """Over the usual step, the iterations' own error can exceed the tolerance here."""
    monkeypatch.setattr(derivatives, "STEP", 1e-4)
    monkeypatch.setattr(derivatives, "MOST_BEND", 1e-3)


def held(family, *others):
    """Its likelihood with μG and γ fixed, and these other parameters too; and θ."""
    model = family.model()
    fixed = {name: family.params[name] for name in others}
    scales = {"mu_g": family.mu} | family.scales
    keywords = {"link_size": model.link_size, "nesting": model.nesting, "mu": family.mu} | scales
    terms = model.global_utility, model.local_utility, model.fixed | fixed
    likelihood = gl.Model(model.network, *terms, **keywords).likelihood(family.case.paths)
    return likelihood, np.array([family.params[name] for name in likelihood.names])


def check(likelihood, theta):
    weights = np.random.default_rng(0).integers(4, size=len(likelihood.per_path(theta))) / 2
    with likelihood._criterion.objective(weights) as objective:
        found = objective.analytic(theta)
        wanted = derivatives._central(objective, objective(theta, per_row=True))
    assert_allclose(found.hessian, wanted.hessian, atol=1e-6 * np.abs(wanted.hessian).max())
    assert_allclose(found.scores, wanted.scores, atol=1e-6 * np.abs(wanted.scores).max())


@pytest.mark.parametrize("seed", range(len(COMBINATIONS)))
def test_every_combination(seed):
    check(*held(combination(COMBINATIONS[seed], seed)))


@pytest.mark.parametrize("flags", [(1, 0, 0, 0, 0, 0), (0, 1, 0, 0, 0, 0), (1, 1, 1, 1, 1, 1)])
def test_many_journeys_on_a_larger_network(flags, method):
    case = random_case(1, turn_term=True, n_nodes=30, n_paths=40, origin="node")
    check(*held(replace(combination(flags, 1), case=case)))


def test_some_terms_are_fixed(method):
    check(*held(combination((1, 1, 1, 1, 0, 0), 2), "cost", "by_cost", "rain_local"))


@pytest.mark.parametrize("flags", [(1, 0, 0, 0, 0, 0), (1, 1, 1, 1, 0, 0)])
def test_the_scores_are_those_of_the_reference(flags, method):
    family = combination(flags, 3)
    likelihood, theta = held(family)

    def per_path(at):
        params = dict(zip(likelihood.names, at, strict=True))
        groups = {group: getattr(family, group) for group in ("known", "local", "nesting")}
        moved = {group: {name: params[name] for name in own} for group, own in groups.items()}
        return replace(family, **moved).log_probabilities()

    moves = 1e-5 * np.eye(len(theta))
    wanted = np.array([per_path(theta + move) - per_path(theta - move) for move in moves]) / 2e-5
    assert_allclose(likelihood.scores(theta), wanted.T, atol=1e-6)


def test_free_scales_are_left_to_differences():
    family = combination((0, 1, 0, 0, 1, 0), 1)
    likelihood = family.model().likelihood(family.case.paths)
    theta = np.array([family.params[name] for name in likelihood.names])
    with likelihood._criterion.objective() as objective:
        assert objective.analytic(theta) is None
    assert_allclose(
        likelihood.scores(theta).sum(axis=0), differences(likelihood.value, theta), 1e-5
    )


@pytest.mark.parametrize("gap", [0.1, 0.01])
def test_the_steepening_tells_how_near_the_edge_is(gap):
    model, paths = two_loops()
    with model.likelihood(paths)._criterion.objective() as objective:
        found = derivatives.differentiate(objective, np.array([-np.log(2) - gap, 0.0]))
    assert found.steepening[0] == pytest.approx(1 / gap, rel=0.15)


@pytest.mark.parametrize("kind", ["link size", "nested", "ages"])
def test_a_fit_is_that_by_differences(kind, in_corridors, monkeypatch):
    model, paths, _ = simulated(kind)
    fit, again = (model.fit(paths, threads=threads) for threads in (1, 2))
    assert fit.covariance("robust").equals(again.covariance("robust"))
    monkeypatch.setattr(Objective, "analytic", lambda *_: None)
    plain = model.fit(paths)
    assert fit._estimates.diagnostics.evaluations < plain._estimates.diagnostics.evaluations
    assert ((fit.params - plain.params).abs() < 1e-4 * plain.std_errors()).all()
    for errors in ("hessian", "robust"):
        assert_allclose(fit.std_errors(errors), plain.std_errors(errors), rtol=1e-5)


def test_a_long_climb_renews_its_curvature_once(monkeypatch):
    paths = simulated("nested")[1]
    terms = TERMS | {"link": "1", "left": "left_turn", "right": "right_turn"}
    nesting = {"leafy": "green", "busy": "outdegree", "long": "length"}
    model = gl.Model(paths.network, terms, fixed={"uturn": -20}, nesting=nesting)
    start = dict.fromkeys(model.names, 0.0) | {"len": -1.0}
    with model.likelihood(paths)._criterion.objective() as objective:
        box, here = (
            natural_box(objective.criterion.parameters),
            objective(np.array([*start.values()])),
        )
        calls, analytic = [], objective.analytic
        objective.analytic = lambda *arguments: calls.append(1) or analytic(*arguments)
        renewed = trust_region.maximize(objective, here, None, box, 1e-10, 100)
        assert len(calls) == 2  # at the start, and near the top
        monkeypatch.setattr(trust_region, "STALE", np.inf)
        plain = trust_region.maximize(objective, here, None, box, 1e-10, 100)
    assert renewed.iterations < plain.iterations - 2
    assert renewed.end.value == pytest.approx(plain.end.value, abs=1e-7)


def test_skipped_gaps(method):
    model, paths, fit = simulated("link size")
    sequences = [links[:2] + links[4:] for links in paths.sequences()[::40] if len(links) > 6]
    gapped = gl.Paths.from_sequences(model.network, sequences, gaps="keep")
    keywords = {"fixed": model.fixed, "link_size": model.link_size, "unseen": "skip"}
    likelihood = gl.Model(model.network, model.global_utility, **keywords).likelihood(gapped)
    assert gapped._n_gaps
    check(likelihood, fit.params.to_numpy())


def test_tangents_that_do_not_converge_are_left_to_differences(monkeypatch):
    def crawl(*_):
        raise gl.ConvergenceError("too slow")

    likelihood, theta = held(combination((0, 1, 0, 0, 0, 0), 1))
    wanted = likelihood.hessian(theta)
    monkeypatch.setattr(Equations, "accumulate", crawl)
    assert_allclose(likelihood.hessian(theta), wanted, atol=1e-6 * np.abs(wanted).max())
