"""Every solver against the dense reference, on random networks with awkward shapes."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glrl_fast as gl
from glrl_fast.estimation.criteria.derivatives import differentiate
from tests.cases import random_case, terms
from tests.samples import needs_cholmod

GLOBAL = {"cost": -1.1, "green": 0.3, "constant": -0.4, "uturn": -1.5}
LOCAL = {"green_local": 0.8}

pytestmark = pytest.mark.filterwarnings("ignore:.*have no heading")


def prepare(case, global_terms, local_terms=None, solver="auto", estimate=(), **settings):
    """(likelihood, theta), with the settings named in `estimate` among the parameters."""
    local_terms = local_terms or {}
    free = dict.fromkeys(estimate, "estimate")
    model = gl.Model(case.network, terms(global_terms), terms(local_terms), **(settings | free))
    values = global_terms | local_terms | settings
    likelihood = model.likelihood(case.paths, solver=solver)
    return likelihood, np.array([values[name] for name in likelihood.names])


def solvers_used(likelihood, theta):
    with likelihood._criterion.objective() as objective:
        return objective(np.asarray(theta, float)).solvers


def differences(function, theta, step=1e-3):
    """A fourth-order central difference by each parameter, along the last axis."""

    def along(move):
        near, far = (function(theta + k * move) - function(theta - k * move) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return np.stack([along(move) for move in step * np.eye(len(theta))], axis=-1)


def check(case, global_terms, local_terms=None, solver="auto", estimate=(), **settings):
    """Compare values with the reference and gradients with differences. Returns the solvers."""
    likelihood, theta = prepare(case, global_terms, local_terms, solver, estimate, **settings)
    expected = case.log_probabilities(global_terms, local_terms, **settings)
    assert np.isfinite(expected).all()
    assert_allclose(likelihood.per_path(theta), expected, rtol=1e-12, atol=1e-9)
    value, gradient = likelihood.value_and_gradient(theta)
    assert value == pytest.approx(expected.sum(), rel=1e-10)
    assert likelihood.value(theta) == pytest.approx(value, rel=1e-11)
    scale = 1e-6 + 1e-10 * abs(value)
    assert_allclose(gradient, differences(likelihood.value, theta), rtol=1e-6, atol=scale)
    return solvers_used(likelihood, theta)


CONVENTIONS = [(o, d) for o in ("link", "node") for d in ("node", "link")]


@pytest.mark.parametrize(("origin", "destination"), CONVENTIONS)
@pytest.mark.parametrize("seed", range(6))
def test_plain_and_local_models(seed, origin, destination):
    case = random_case(seed, origin=origin, destination=destination, centroids=seed % 2)
    fastest = (
        ("lu-nodes",) if destination == "node" or case.paths._stops_at_nodes else ("lu-links",)
    )
    assert check(case, GLOBAL) == fastest
    assert check(case, GLOBAL, LOCAL) == fastest
    assert check(case, GLOBAL, LOCAL, estimate=["mu_g"], mu_g=1.4, mu=0.8) == fastest
    assert check(case, GLOBAL, LOCAL, "lu-links", ["mu_g"], mu_g=0.9) == ("lu-links",)
    assert check(case, GLOBAL, mu=1.3, mu_g=1.3) == fastest


@pytest.mark.parametrize("seed", range(6))
def test_turn_terms_bans_and_trip_attributes(seed):
    case = random_case(seed, turn_term=True, bans=seed % 2, origin=CONVENTIONS[seed % 4][0])
    local = {"left_local": -0.5, "rain_local": 1.2}
    assert check(case, GLOBAL | {"left": -0.7}, local) == ("lu-links",)
    assert check(case, GLOBAL, local) == (("lu-links",) if seed % 2 else ("lu-nodes",))


@pytest.mark.parametrize("seed", range(3))
def test_many_destinations_on_a_larger_network(seed):
    case = random_case(seed, n_nodes=70, n_paths=90)
    assert check(case, GLOBAL, LOCAL) == ("lu-nodes",)
    assert check(case, GLOBAL, LOCAL, "lu-links") == ("lu-links",)


@pytest.mark.parametrize(
    "solver", ["auto", "lu-links", pytest.param("cholesky", marks=needs_cholmod)]
)
@pytest.mark.parametrize("mu_g", [0.5, 1.0, 1.3, 2.0, 3.0])
def test_dead_ends_under_a_heavy_uturn_penalty(solver, mu_g):
    costs = {"cost": -2.0, "constant": -1.0, "uturn": -20.0}
    for seed in range(6):
        case = random_case(seed, symmetric=solver == "cholesky" or seed % 2)
        check(case, costs, LOCAL, solver, ["mu_g"], mu_g=mu_g)
        check(case, costs, None, solver, mu_g=mu_g, mu=mu_g)


def test_cancellation_over_nodes_is_noticed():
    likelihood, theta = prepare(random_case(0), GLOBAL | {"uturn": -20.0}, LOCAL, mu_g=2.0)
    assert likelihood._criterion.solver.name == "lu-nodes"
    assert solvers_used(likelihood, theta) == ("lu-links",)


def test_a_uturn_bonus_and_a_nearly_free_street():
    case = random_case(1, symmetric=True)
    assert check(case, {"cost": -2.5, "uturn": 0.7}, LOCAL) == ("lu-nodes",)
    table = {"link_id": [1, 2, 3], "source": [0, 1, 1], "target": [1, 0, 2], "cost": [0, 0, 1.0]}
    network = gl.Network.from_links(table)
    paths = gl.Paths.from_sequences(network, [[1, 3], [1, 2, 1, 3]])
    likelihood = gl.Model(network, {"cost": "cost", "uturn": "uturn"}).likelihood(paths)
    loop = np.exp(-24.0)
    assert_allclose(
        likelihood.per_path([-1, -12]), np.log1p(-loop) + np.array([0, -24]), atol=1e-13
    )
    assert solvers_used(likelihood, [-1, -12]) == ("lu-links",)


@needs_cholmod
@pytest.mark.parametrize("seed", range(4))
def test_cholesky(seed):
    case = random_case(seed, symmetric=True, n_nodes=8 + 30 * seed)
    assert check(case, GLOBAL, LOCAL, "cholesky") == ("cholesky",)
    likelihood, theta = prepare(case, GLOBAL, solver="cholesky")
    assert likelihood.value(theta * [0.1, 0, 0.1, 1]) == -np.inf


@pytest.mark.parametrize(("origin", "destination"), CONVENTIONS)
@pytest.mark.parametrize("seed", range(3))
def test_discounting_and_prisms(seed, origin, destination):
    case = random_case(seed, turn_term=True, origin=origin, destination=destination, n_paths=24)
    costs, local = GLOBAL | {"left": -0.3}, LOCAL | {"rain_local": -0.6}
    both = ["mu_g", "gamma"]
    assert check(case, costs, gamma=0.9) == ("discounted",)
    assert check(case, costs, local, estimate=both, mu_g=1.3, gamma=0.8, mu=0.7) == ("discounted",)
    assert check(case, costs, max_links=12) == ("prism",)
    assert check(case, costs, local, estimate=["mu_g"], mu_g=1.3, max_links="observed") == (
        "prism",
    )
    used = check(case, costs, local, estimate=both, mu_g=1.3, gamma=0.8, max_links=11)
    assert used == ("discounted prism in logs",)
    for settings in ({"gamma": 0.7}, {"max_links": 14}):  # the plain model has no solution here
        check(case, {"cost": 0.4, "uturn": -1.0}, LOCAL, **settings)


@pytest.mark.parametrize("seed", range(4))
def test_utilities_beyond_the_range_of_floats(seed):
    case = random_case(seed, origin=CONVENTIONS[seed][0])
    steep = {"cost": -400.0, "green": 30.0, "uturn": -900.0}
    assert check(case, steep) == ("lu-links in logs",)
    assert check(case, steep, LOCAL, estimate=["mu_g"], mu_g=1.0)[-1] == "lu-links in logs"
    assert check(case, steep, LOCAL, gamma=0.9) == ("discounted in logs",)
    assert check(case, steep, LOCAL, max_links=12) == ("prism in logs",)
    assert check(case, {"cost": 90.0}, max_links=12) == ("prism in logs",)
    assert check(case, GLOBAL, {"green_local": 1500.0}) == ("lu-links in logs",)


@pytest.mark.parametrize("seed", range(12))
def test_feasibility_is_that_of_the_reference(seed):
    case = random_case(seed, symmetric=seed % 3 == 0, centroids=seed % 4 == 1)
    likelihoods = [
        prepare(case, {"cost": 0, "uturn": 0}, solver=s)[0] for s in ("auto", "lu-links")
    ]
    outcomes = set()
    for cost in np.linspace(-1.2, 0.2, 15):
        for uturn in (-5.0, 0.3):
            exists = np.isfinite(case.log_probabilities({"cost": cost, "uturn": uturn})).all()
            outcomes.add(bool(exists))
            for likelihood in likelihoods:
                assert np.isfinite(likelihood.value([cost, uturn])) == exists
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    "settings",
    [{}, {"mu_g": 1.3}, {"mu_g": 1.2, "gamma": 0.9}, {"mu_g": 1.2, "max_links": 12}],
    ids=str,
)
def test_scores_and_hessian_match_differences_of_the_reference(settings):
    case = random_case(3)
    estimate = [name for name in settings if name != "max_links"]
    likelihood, theta = prepare(case, GLOBAL, LOCAL, estimate=estimate, **settings)

    def reference(at):
        named = dict(zip(likelihood.names, at, strict=True))
        parts = [{name: named.pop(name) for name in side} for side in (GLOBAL, LOCAL)]
        return case.log_probabilities(*parts, **(settings | named))

    scores = differences(reference, theta)
    assert_allclose(likelihood.scores(theta), scores, atol=1e-7 * np.abs(scores).max())
    hessian = differences(lambda at: likelihood.value_and_gradient(at)[1], theta)
    assert_allclose(likelihood.hessian(theta), hessian, atol=1e-7 * np.abs(hessian).max())


def test_derivatives_near_the_edge_of_feasibility():
    """One self-loop of weight w = e^β, passed twice: LL = 2β + log(1 − w)."""
    table = {"link_id": [1, 2, 3], "source": [0, 1, 1], "target": [1, 1, 2], "loop": [0, 1, 0]}
    network = gl.Network.from_links(table)
    paths = gl.Paths.from_sequences(network, [[1, 2, 2, 3]])
    likelihood = gl.Model(network, {"loop": "loop"}).likelihood(paths)
    for beta in (-1.0, -1e-2, -1e-4):
        w = np.exp(beta)
        expected = [[-w / (1 - w) ** 2]], [[2 - w / (1 - w)]]
        assert_allclose((likelihood.hessian([beta]), likelihood.scores([beta])), expected, 1e-11)
        with likelihood._criterion.objective() as objective:
            assert_allclose(differentiate(objective, np.array([beta]))[:2], expected, 1e-6)
    assert likelihood.value([0.0]) == -np.inf
    with pytest.raises(gl.InfeasibleError):
        likelihood.hessian([0.1])


def test_gamma_at_one_is_the_plain_model():
    case = random_case(2)
    likelihood, theta = prepare(case, GLOBAL, LOCAL, estimate=["gamma"], gamma=1.0)
    assert_allclose(likelihood.per_path(theta), case.log_probabilities(GLOBAL, LOCAL), atol=1e-9)
    inside = theta - np.append(np.zeros(5), 1e-4)
    assert_allclose(likelihood.hessian(theta), likelihood.hessian(inside), rtol=2e-2)
    assert likelihood.value(theta + 1e-3) == -np.inf
    assert likelihood.value([1, 0, 0, 0, 0, 1]) == -np.inf


def double_chain(n_links):
    """Two parallel links at each step, and a path that alternates between them."""
    step = np.repeat(np.arange(n_links), 2)
    table = {"source": step, "target": step + 1, "slow": np.tile([0.0, 1.0], n_links)}
    network = gl.Network.from_links(table | {"link_id": np.arange(2 * n_links)})
    return network, gl.Paths.from_sequences(
        network, [2 * np.arange(n_links) + np.arange(n_links) % 2]
    )


@pytest.mark.parametrize("constant", [-1.3, 2.0])
@pytest.mark.parametrize("local", [0, 1])
def test_a_trip_of_3000_links(constant, local):
    """Each step is a binary logit, whatever V is."""
    network, paths = double_chain(3000)
    model = gl.Model(
        network, {"slow": "slow", "constant": "1"}, {"seen": "slow"} if local else None
    )
    theta = [-1.0, constant, 0.4][: 2 + local]
    slow = -1.0 + 0.4 * local
    value, gradient = model.likelihood(paths).value_and_gradient(theta)
    assert value == pytest.approx(1500 * slow - 2999 * np.log1p(np.exp(slow)), rel=1e-11)
    by_slow = 1500 - 2999 / (1 + np.exp(-slow))
    assert_allclose(gradient, [by_slow, 0, by_slow][: 2 + local], atol=1e-6)
    values = model.at(dict(zip(model.names, theta, strict=True))).values(3000)
    assert values[0] == pytest.approx(2999 * (constant + np.log1p(np.exp(-1))), rel=1e-12)
    assert abs(values[0]) > 2900


def test_cycles_that_no_trip_can_use_do_not_block():
    """Node 4 has a free loop. It lies between one trip's origin and another's destination."""
    ends = [(0, 1), (1, 2), (1, 2), (1, 4), (4, 4), (4, 6), (5, 6), (6, 7), (8, 9), (9, 8)]
    source, target = np.transpose(ends)
    cost = [1, 1, 2, 1, 0, 1, 1, 1, 0, 0]
    network = gl.Network.from_links(
        {"link_id": range(10), "source": source, "target": target, "cost": cost}
    )
    model = gl.Model(network, {"cost": "cost"})
    paths = gl.Paths.from_sequences(network, [[0, 1], [6, 7]])
    assert model.likelihood(paths).value([-1]) == pytest.approx(-np.log1p(np.exp(-1)))
    assert model.likelihood(gl.Paths.from_sequences(network, [[0, 3, 5]])).value([-1]) == -np.inf


def test_weights_are_repeats():
    case = random_case(4)
    counts = np.arange(len(case.paths)) % 3
    weighted = gl.Paths.from_sequences(case.network, case.paths.sequences(), weights=counts)
    repeated = case.paths.select(np.repeat(np.arange(len(counts)), counts))
    model, theta = gl.Model(case.network, terms(GLOBAL), terms(LOCAL)), [-1.1, 0.3, -0.4, -1.5, 0.8]
    one, other = (
        model.likelihood(paths).value_and_gradient(theta) for paths in (weighted, repeated)
    )
    assert_allclose(np.append(*one), np.append(*other), rtol=1e-12)


def test_a_network_without_turns():
    network = gl.Network.from_links(
        {"source": [0, 0], "target": [1, 1], "cost": [1.0, 2.0], "link_id": [1, 2]}
    )
    paths = gl.Paths.from_sequences(network, [[1], [2]], origin="node")
    for settings in ({}, {"gamma": 0.9}, {"max_links": 1}):
        for solver in ("auto", "lu-links"):
            model = gl.Model(network, {"cost": "cost"}, **settings)
            expected = np.array([0, -1]) - np.log1p(np.exp(-1))
            assert_allclose(model.likelihood(paths, solver=solver).per_path([-1]), expected)


@pytest.mark.parametrize("extreme", [1e300, -1e300, 1e18, -1e18, 1e-300])
@pytest.mark.parametrize("settings", [{}, {"gamma": 0.5}, {"max_links": 12}], ids=str)
def test_absurd_parameters_give_a_number_or_minus_infinity(extreme, settings):
    likelihood, theta = prepare(random_case(0), GLOBAL, LOCAL, **settings)
    for j in range(len(theta)):
        value = likelihood.value(np.where(np.arange(len(theta)) == j, extreme, theta))
        assert value <= 0


@pytest.mark.parametrize("wild", [1e3, 1e12])
def test_a_wild_point_does_not_spoil_the_next_warm_start(wild):
    case = random_case(0)
    likelihood, theta = prepare(case, GLOBAL, gamma=0.999)
    expected = likelihood.value(theta)
    with contextlib.suppress(gl.ConvergenceError):
        likelihood.value([wild, 0, 0, 0])
    assert likelihood.value(theta) == pytest.approx(expected, abs=1e-9)
