"""Large fits search a sample first. Here its limits are lowered, so that a small fit does."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bench import networks, workloads
from glrl_fast.estimation.criteria import derivatives
from glrl_fast.estimation.criteria import paths as path_likelihood
from glrl_fast.estimation.criteria.criterion import Objective, Position
from glrl_fast.estimation.optimize import search


@pytest.fixture(scope="module")
def town():
    workload = workloads.on_network(networks.grid(20), 128, 60, left=True)
    return replace(workload, observed=workload.paths)


@pytest.fixture
def counted(monkeypatch):
    """Evaluations, by the number of paths in their likelihood."""
    counts, at = Counter(), Objective.__call__

    def counting(self, *arguments, **keywords):
        counts[len(self.criterion.paths)] += 1
        return at(self, *arguments, **keywords)

    monkeypatch.setattr(Objective, "__call__", counting)
    return counts


def allow_pilot(monkeypatch):
    limits = {
        "PILOT_SHARE": 0.25,
        "LEAST_DESTINATIONS": 1,
        "LEAST_STEPS": 1,
        "LEAST_STEPS_PER_TURN": 1,
    }
    for name, value in limits.items():
        monkeypatch.setattr(path_likelihood, name, value)


def assert_same(fit, plain):
    assert fit.converged
    assert fit.warnings == plain.warnings
    assert ((fit.params - plain.params).abs() < 1e-4 * plain.std_errors()).all()
    for kind in ("hessian", "robust"):
        assert_allclose(fit.std_errors(kind), plain.std_errors(kind), rtol=1e-6)


@pytest.mark.parametrize("settings", [{}, {"mu_g": "estimate"}], ids=str)
def test_it_gives_the_plain_fit_in_fewer_evaluations(town, settings, counted, monkeypatch):
    model, n = town.model(**settings), len(town.paths)
    plain = model.fit(town.paths)
    assert list(counted) == [n]  # too small for a pilot
    n_plain = counted.pop(n)
    allow_pilot(monkeypatch)
    monkeypatch.setattr(derivatives, "SHORT_STEP", 1e-5)  # few trips are far from quadratic
    fit = model.fit(town.paths, threads=2)
    assert_same(fit, plain)
    assert len(counted) == 2
    assert counted[n] <= 9 + len(model.names) < 0.6 * n_plain
    assert model.fit(town.paths, threads=1).params.equals(fit.params)


def test_inaccurate_one_sided_differences_are_not_used(town, monkeypatch):
    plain = town.model().fit(town.paths)
    allow_pilot(monkeypatch)
    monkeypatch.setattr(derivatives, "SHORT_STEP", 0.1)
    assert_same(town.model().fit(town.paths), plain)


def test_a_term_that_the_sample_lacks_leads_to_the_plain_search(town, counted, monkeypatch):
    allow_pilot(monkeypatch)
    sample = town.model().likelihood(town.paths)._criterion.pilot()
    trips = town.paths.trips.assign(rare=~town.paths.trips.index.isin(sample.paths.trips.index))
    paths = replace(town.paths, trips=trips)
    model = replace(town, local_utility={"rare_green": "green * rare"}).model()
    fit = model.fit(paths)
    assert len(counted) == 2
    monkeypatch.setattr(path_likelihood, "LEAST_STEPS", np.inf)
    assert fit.params.equals(model.fit(paths).params)


@pytest.fixture
def climbed(monkeypatch):
    """The last parameter of each start that is climbed."""
    values, climb = [], search.Search._climb

    def noting(self, start, *arguments):
        values.append(start.theta[-1])
        climb(self, start, *arguments)

    monkeypatch.setattr(search.Search, "_climb", noting)
    return values


def test_a_hopeless_start_that_needs_logarithms_is_left_on_many_destinations(climbed, monkeypatch):
    steep = workloads.on_network(networks.grid(20), 128, 8)
    steep = replace(steep, coefficients={"cost": -1.0, "constant": -3.0, "green": 3.0})
    model = steep.model(mu_g="estimate")
    fit = model.fit(steep.paths)
    assert 8.0 not in climbed
    monkeypatch.setattr(search, "MANY_DESTINATIONS", 129)
    assert model.fit(steep.paths).loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert 8.0 in climbed


def test_a_pilot_climbs_another_start_unless_it_is_hopeless(town, climbed, monkeypatch):
    allow_pilot(monkeypatch)
    model = town.model(mu_g="estimate")
    model.fit(town.paths)
    assert 8.0 not in climbed
    monkeypatch.setattr(search, "HOPELESS", np.inf)
    model.fit(town.paths)
    assert 8.0 in climbed


def test_one_sided_differences_find_a_known_hessian_and_scores():
    random = np.random.default_rng(0)
    x = random.normal(size=(20_000, 5)) @ np.triu(np.ones((5, 5))) * [1, 10, 0.1, 1, 100] / 3
    theta = 0.1 / np.abs(x).mean(axis=0)

    def evaluate(at, per_row=True):
        terms = -np.logaddexp(0, x @ at)
        return Position(at, terms.sum(), np.expm1(terms) @ x, terms, ())

    p = 1 / (1 + np.exp(-x @ theta))
    curvature = (x.T * p * (1 - p)) @ x
    guide = derivatives.Guide(np.linalg.inv(np.linalg.cholesky(x.T @ x / 4)), np.zeros(5))
    found = derivatives._forward(evaluate, evaluate(theta, per_row=True), guide)
    assert_allclose(
        np.linalg.inv(-found.hessian).diagonal(), np.linalg.inv(curvature).diagonal(), 1e-6
    )
    assert_allclose(found.scores * theta, -p[:, None] * x * theta, atol=1e-5)
