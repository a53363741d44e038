"""Analytic scores and Hessians, against fourth-order differences and against moments."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glrl_fast as gl
from bench import networks, workloads
from glrl_fast import generated
from glrl_fast.engine.runtime.memory import TooLargeError
from glrl_fast.estimation.criteria import derivatives
from glrl_fast.estimation.criteria.criterion import Objective
from tests import records
from tests.cases import random_case, terms
from tests.engine.guards import Guards
from tests.engine.likelihood.test_likelihood import (
    CONVENTIONS,
    GLOBAL,
    LOCAL,
    differences,
    prepare,
    solvers_used,
)
from tests.engine.solvers import test_unseen
from tests.samples import needs_cholmod

pytestmark = pytest.mark.filterwarnings("ignore:.*have no heading")


def analytic(criterion, theta):
    with criterion.objective() as objective:
        return objective.analytic(np.asarray(theta, float))


def check(likelihood, theta, tolerance=1e-9):
    criterion = getattr(likelihood, "_criterion", likelihood)
    with criterion.objective() as objective:
        both = differences(lambda at: np.concatenate(objective(at, per_row=True)[2:4]), theta, 5e-4)
    found = analytic(criterion, theta)
    for actual, expected in zip(found, np.split(both, [len(theta)]), strict=True):
        assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.fixture
def always(monkeypatch):
    """Fits take the formulas, however few the trips. Gives the points at which they did."""
    points, real = [], Objective.analytic

    def spy(objective, theta, instead_of=np.inf):
        found = real(objective, theta)
        points.extend([theta] * bool(found))
        return found

    monkeypatch.setattr(Objective, "analytic", spy)
    return points


@pytest.mark.parametrize(("origin", "destination"), CONVENTIONS)
@pytest.mark.parametrize("seed", range(4))
def test_random_networks(seed, origin, destination, monkeypatch):
    guards, shape = Guards(monkeypatch), {"origin": origin, "destination": destination}
    case = random_case(seed, turn_term=True, centroids=seed % 2, bans=seed == 2, **shape)
    check(*prepare(case, GLOBAL))
    check(*prepare(case, GLOBAL | {"uturn": 0.3, "cost": -2.5}, LOCAL, mu=1.3, mu_g=1.3))
    check(*prepare(case, GLOBAL, LOCAL, estimate=["mu_g"], mu_g=1.4, mu=0.8))
    local = {"left_local": -0.5, "rain_local": 1.2, "green_local": 0.3}
    check(*prepare(case, GLOBAL | {"left": -0.7}, local, estimate=["mu_g"], mu_g=1.0))
    assert not guards.overrun()


def test_the_plain_hessian_is_minus_the_covariance_of_the_attributes():
    """Over all walks, from dense inverses: z = A b, so z_i = A M_i z and so on."""
    case = random_case(5, n_nodes=40, n_paths=60)
    weights = np.exp(case.reference(GLOBAL).global_utility)
    columns = [weights * 0 + case.attributes()[text][0] for text in terms(GLOBAL).values()]
    inverse, expected = np.linalg.inv(np.eye(len(weights)) - weights), np.zeros((4, 4))
    for walk in case.walks:
        z, first = inverse @ (case.head == case.head[walk[-1]]), walk[0]
        slopes = [inverse @ (weights * x @ z) for x in columns]
        for i, j in np.ndindex(4, 4):
            by_i, by_j = weights * columns[i], weights * columns[j]
            second = inverse[first] @ (by_i @ slopes[j] + by_j @ slopes[i] + by_i * columns[j] @ z)
            expected[i, j] -= (
                second / z[first] - slopes[i][first] * slopes[j][first] / z[first] ** 2
            )
    for solver in ("auto", "lu-links"):
        likelihood, theta = prepare(case, GLOBAL, solver=solver)
        assert_allclose(likelihood.hessian(theta), expected, rtol=1e-12)


@pytest.mark.parametrize("left", [False, True])
def test_wide_panels_many_rounds_and_more_directions_than_lanes(left, monkeypatch):
    monkeypatch.setattr("glrl_fast.engine.likelihood.observations.MOST_GROUPS", 2)
    monkeypatch.setattr("glrl_fast.engine.likelihood.observations.WIDEST_GROUP", 6)
    guards, grid = Guards(monkeypatch), workloads.on_network(networks.grid(24), 300, 2, left)
    extras = {f"extra_{i}": f"green * cost ** {i / 4}" for i in range(15)}
    workload = replace(
        grid,
        global_utility=grid.global_utility | extras,
        coefficients=grid.coefficients | dict.fromkeys(extras, -0.01),
        observed=grid.paths,
    )
    alone, shared = (workload.model().likelihood(grid.paths, threads) for threads in (1, 3))
    assert len(alone._criterion.solver.scorers[0].layout.plans) == 2
    check(alone, workload.theta)
    assert not guards.overrun()
    assert (alone.hessian(workload.theta) == shared.hessian(workload.theta)).all()


def test_more_parameters_than_any_front_has_rows():
    case = random_case(0, n_nodes=4)
    powers = {f"power_{i}": f"green ** {i + 1}" for i in range(60)}
    likelihood = gl.Model(case.network, {"cost": "cost"} | powers).likelihood(case.paths)
    check(likelihood, np.append(-1.5, np.full(len(powers), -0.01)))


def test_some_blocks_over_nodes_and_the_rest_over_links():
    case, mixed = random_case(1, n_nodes=70, n_paths=90), 0
    for uturn in np.arange(-4.0, -10.0, -0.5):
        likelihood, theta = prepare(
            case, GLOBAL | {"uturn": uturn}, LOCAL, "auto", ["mu_g"], mu_g=1.5
        )
        mixed += solvers_used(likelihood, theta) == ("lu-nodes", "lu-links")
        check(likelihood, theta, 1e-8)  # the gradient over nodes is the limit
    assert mixed


@needs_cholmod
def test_cholesky():
    check(*prepare(random_case(1, symmetric=True, n_nodes=38), GLOBAL, LOCAL, "cholesky"))


@pytest.mark.parametrize("seed", range(4))
def test_unseen_links_and_weights(seed):
    case = random_case(seed, turn_term=True, bans=seed == 2, origin=CONVENTIONS[seed][0])
    check(*test_unseen.prepare(case, GLOBAL))
    case = records.hide(case, seed, weights=np.random.default_rng(seed).integers(0, 4, 16) / 2)
    check(*test_unseen.prepare(case, GLOBAL, mu=1.3))
    check(*test_unseen.prepare(case, GLOBAL | {"left": -0.7}))
    check(*prepare(case, GLOBAL, LOCAL, unseen="skip"))


def test_kinds_of_trip_with_a_fixed_term():
    case, utility = random_case(2), terms(GLOBAL) | {"wet": "green * rain"}
    model = gl.Model(case.network, utility, terms(LOCAL), {"uturn": -2.0}, mu_g="estimate")
    likelihood = model.likelihood(case.paths)
    assert likelihood._criterion.solver.name == "kinds"
    check(likelihood, np.array([-1.1, 0.3, -0.4, -0.5, 0.8, 1.2]))


def test_differences_serve_in_logs_and_where_memory_is_short(monkeypatch):
    case = random_case(0)
    likelihood, theta = prepare(case, GLOBAL, LOCAL)
    steep = theta * [400, 1, 1, 1, 1]
    assert solvers_used(likelihood, steep) == ("lu-links in logs",)
    assert analytic(likelihood._criterion, steep) is None
    assert_allclose(likelihood.scores(steep), differences(likelihood.per_path, steep), atol=1e-5)

    def refuse(*_):
        raise TooLargeError

    expected = likelihood.hessian(theta)
    monkeypatch.setattr("glrl_fast.engine.likelihood.second_order.require_memory", refuse)
    assert analytic(likelihood._criterion, theta) is None
    assert_allclose(likelihood.hessian(theta), expected, rtol=1e-6)


def test_a_fit_takes_whichever_costs_less(monkeypatch):
    def evaluations(n_paths):
        likelihood, theta = prepare(random_case(0, n_paths=n_paths), GLOBAL, LOCAL)
        with likelihood._criterion.objective() as objective:
            derivatives.differentiate(objective, theta)
            return objective.evaluations

    assert evaluations(400) == 11  # too few to pay for compiling
    monkeypatch.setattr("glrl_fast.engine.solvers.lu_links.FEW_STEPS", 0)
    assert evaluations(400) == 3
    assert evaluations(16) == 11  # the factor would take most of the time and the memory


@pytest.fixture(scope="module")
def district():
    network = generated.district()
    model = gl.Model(network, generated.GLOBAL_UTILITY, generated.LOCAL_UTILITY, generated.FIXED)
    return model, model.at(generated.TRUE_PARAMS).simulate(
        generated.district_demand(network, 40, 8)
    )


def test_newton_steps_lead_to_the_same_fit(district, request):
    model, paths = district
    model = gl.Model(
        paths.network,
        generated.GLOBAL_UTILITY,
        generated.LOCAL_UTILITY,
        generated.FIXED,
        mu_g="estimate",
    )
    expected = model.fit(paths)
    points, fit = request.getfixturevalue("always"), model.fit(paths)
    assert len(points) > 2
    assert fit.warnings == expected.warnings
    assert_allclose(fit.params, expected.params, rtol=1e-5)
    for kind in ("hessian", "robust"):
        assert_allclose(fit.std_errors(kind), expected.std_errors(kind), rtol=1e-5)


def test_traces(district):
    model, paths = district
    traces = gl.read_traces(generated.gps_points(paths.select(range(30)), 120), paths.network)
    likelihood = model.likelihood(traces)
    check(likelihood, np.array([generated.TRUE_PARAMS[name] for name in likelihood.names]), 1e-7)


@pytest.mark.parametrize("gap", [1e-1, 1e-2, 1e-3])
def test_the_steepening_gives_the_distance_to_the_edge(gap, always):
    """A loop whose cost and benefit all but cancel, so that scaling both leads along the edge."""
    loop = {"cost": [0, 2, 0], "gain": [0, 1, 0]}
    network = gl.Network.from_links(
        {"link_id": [1, 2, 3], "source": [0, 1, 1], "target": [1, 1, 2]} | loop
    )
    paths = gl.Paths.from_sequences(network, [[1, 2, 2, 3]])
    likelihood = gl.Model(network, {"cost": "cost", "gain": "gain"}).likelihood(paths)
    with likelihood._criterion.objective() as objective:
        found = derivatives.differentiate(objective, np.array([-1.0, 2.0 - gap]))
    assert always
    assert_allclose(found.steepening, np.array([2, 1]) / gap, rtol=0.5)
