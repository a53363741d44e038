import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glrl_fast as gl
from glrl_fast import generated
from glrl_fast.engine.solvers import discounted
from tests.cases import random_case
from tests.samples import district_fit, district_model, district_paths, fork, needs_cholmod

SLOW = {"slow": "slow"}


def test_a_binary_logit_in_closed_form():
    network, paths = fork(10, 30)
    fit = gl.Model(network, SLOW).fit(paths)
    estimate, error = np.log(1 / 3), np.sqrt(1 / 10 + 1 / 30)
    loglik = 10 * np.log(0.25) + 30 * np.log(0.75)
    row = fit.table().loc["slow"]
    assert_allclose(fit.std_errors("hessian"), error, rtol=1e-5)
    assert_allclose(
        row[["estimate", "std_error", "t", "p", "lower", "upper"]].astype(float),
        [
            *(estimate, error, estimate / error, 2 * stats.norm.cdf(estimate / error)),
            *stats.norm.interval(0.95, estimate, error),
        ],
        rtol=1e-4,
    )
    assert (fit.loglik, fit.null_loglik) == pytest.approx((loglik, 40 * np.log(0.5)))
    assert (fit.aic, fit.bic) == pytest.approx((2 - 2 * loglik, np.log(40) - 2 * loglik))
    assert fit.adjusted_rho_squared == pytest.approx(1 - (loglik - 1) / (40 * np.log(0.5)))


def test_the_null_model_counts_stops_and_first_links():
    links = {"link_id": [1, 2, 3, 4], "source": [0, 0, 1, 2], "target": [1, 2, 2, 1]}
    network = gl.Network.from_links(links)
    paths = gl.Paths.from_sequences(network, [[1, 3, 4], [1], [2, 4]], origin="node")
    # First link 1/2 each; at node 1, stop or go on, 1/2; at node 2 there is no choice.
    assert gl.Model(network, {"c": "1"}).fit(paths).null_loglik == pytest.approx(7 * np.log(0.5))


def test_the_truth_is_recovered_and_summarised():
    fit = district_fit()
    table = fit.table()
    assert (
        (table["estimate"] - pd.Series(generated.TRUE_PARAMS)).abs() < 3 * table["std_error"]
    ).all()
    assert table["group"].tolist() == ["global"] * 3 + ["local"]
    assert fit.solver == "lu-nodes"
    text = fit.summary()
    assert (
        text.index("Global\n")
        < text.index("  cross")
        < text.index("Local\n")
        < text.index("  green")
    )
    for expected in (f"{fit.loglik:.3f}", f"{fit.aic:.2f}", "uturn = -20", "300 (", "yes ("):
        assert expected in text


@pytest.mark.parametrize(
    "solver", ["lu", "lu-links", pytest.param("cholesky", marks=needs_cholmod)]
)
def test_every_solver_gives_the_same_fit(solver):
    fit = district_model().fit(district_paths(), solver=solver)
    assert fit.solver == {"lu": "lu-nodes"}.get(solver, solver)
    assert_allclose(fit.params, district_fit().params, rtol=1e-7)
    assert_allclose(fit.std_errors(), district_fit().std_errors(), rtol=1e-6)


def test_scales_are_recovered_and_tested_against_one():
    model = district_model(mu_g="estimate", gamma="estimate")
    truth = generated.TRUE_PARAMS | {"mu_g": 1.5, "gamma": 0.97}
    demand = generated.district_demand(model.network, 1500, 16)
    table = model.fit(model.at(truth).simulate(demand)).table()
    assert ((table["estimate"] - pd.Series(truth)).abs() < 3.5 * table["std_error"]).all()
    scale = table[table["group"] == "scale"]
    assert_allclose(scale["t"], (scale["estimate"] - 1) / scale["std_error"])
    assert scale.index.tolist() == ["mu_g", "gamma"]


@pytest.mark.filterwarnings("ignore::glrl_fast.GlrlWarning")
@pytest.mark.parametrize("seed", range(12))
def test_scipy_cannot_improve_on_a_fit(seed):
    case = random_case(seed, n_paths=40, origin=("link", "node")[seed % 2])
    settings = [{}, {"gamma": 0.9}, {"max_links": "observed"}][seed % 3]
    model = gl.Model(
        case.network, {"cost": "cost", "uturn": "uturn"}, {"green": "green"}, **settings
    )
    fit, likelihood = model.fit(case.paths), model.likelihood(case.paths)
    rival = optimize.minimize(lambda x: -likelihood.value(x), fit.params, method="Nelder-Mead")
    assert fit.converged
    assert -rival.fun < fit.loglik + 1e-8


def test_clusters_and_weights():
    network, single = fork(10, 30)
    model = gl.Model(network, SLOW)
    thrice = fork(30, 90, trips=pd.DataFrame({"person": np.arange(120) // 3}))[1]
    once, fit = model.fit(single), model.fit(thrice)
    assert_allclose(fit.std_errors("cluster", by="person"), once.std_errors(), rtol=1e-5)
    assert_allclose(fit.std_errors() * np.sqrt(3), once.std_errors(), rtol=1e-5)
    weighted = model.fit(fork(10, 30, weights=np.full(40, 3))[1])
    assert weighted.loglik == pytest.approx(fit.loglik)
    assert_allclose(weighted.std_errors("hessian"), fit.std_errors("hessian"), rtol=1e-5)
    assert_allclose(weighted.std_errors(), once.std_errors(), rtol=1e-5)
    for keywords, message in [
        ({"kind": "cluster"}, "go together"),
        ({"by": "person"}, "go together"),
        ({"kind": "cluster", "by": "persno"}, "Did you mean 'person'"),
        ({"kind": "opg"}, "kind must be one of"),
    ]:
        with pytest.raises(gl.InputError, match=message):
            fit.std_errors(**keywords)


@pytest.mark.parametrize("weight", [1e-9, 1e9])
def test_the_scale_of_weights_does_not_matter(weight):
    paths = district_paths()
    weighted = gl.Paths.from_sequences(
        paths.network, paths.sequences(), origin="node", weights=np.full(len(paths), weight)
    )
    fit = district_model().fit(weighted)
    assert_allclose(fit.params, district_fit().params, rtol=1e-5)
    assert_allclose(fit.std_errors(), district_fit().std_errors(), rtol=1e-4)


def test_bounds():
    model, paths = district_model(), district_paths()
    with pytest.warns(gl.GlrlWarning, match="At a bound: 'green'"):
        bounded = model.fit(paths, bounds={"green": (None, 0.1), "len": (-1, np.inf)})
    fixed = district_model(fixed={"uturn": -20, "green": 0.1}).fit(paths)
    assert bounded.converged
    assert bounded.params["green"] == 0.1
    assert_allclose(bounded.params[:3], fixed.params, rtol=1e-5)
    assert_allclose(bounded.std_errors(), [*fixed.std_errors(), np.nan], rtol=1e-4)
    for bounds, message in [
        ({"green": (1, 0)}, "leave no room"),
        ({"green": 1}, r"\(lower, upper\)"),
        ({"grene": (0, 1)}, "Did you mean 'green'"),
        ({"green": (np.nan, 1)}, "bound of 'green'"),
    ]:
        with pytest.raises(gl.InputError, match=message):
            model.fit(paths, bounds=bounds)


def test_gamma_may_end_at_one():
    truth = district_model(gamma=1.0).at(generated.TRUE_PARAMS)
    demand = generated.district_demand(district_model().network, 200, 10)
    fits = [district_model(gamma="estimate").fit(truth.simulate(demand, seed)) for seed in range(4)]
    assert all(fit.converged and not fit.warnings for fit in fits)
    at_one = [fit.params["gamma"] == 1 for fit in fits]
    assert any(at_one)
    assert ["gamma ended at 1" in fit.summary() for fit in fits] == at_one
    assert all(np.isnan(fit.std_errors()["gamma"]) == (fit.params["gamma"] == 1) for fit in fits)


def test_starts():
    model, paths = district_model(), district_paths()
    with pytest.warns(gl.GlrlWarning, match="start was infeasible"):
        recovered = model.fit(paths, start={"len": 1.0})
    for fit in (recovered, model.fit(paths, start="prism"), model.fit(paths, start={"len": -40})):
        assert_allclose(fit.params, district_fit().params, rtol=1e-4)
    assert model.fit(paths, start=district_fit().params)._estimates.diagnostics.iterations <= 1
    for start, message in [
        ({"uturn": 0}, "not a free parameter"),
        ("zero", "prism"),
        ([1], "dict"),
    ]:
        with pytest.raises(gl.InputError, match=message):
            model.fit(paths, start=start)


def test_a_start_is_found_when_no_attribute_is_a_cost():
    """Both attributes take both signs; only their sum is a cost."""
    case = random_case(0, n_paths=40)
    network = case.network.assign(noise=np.random.default_rng(0).normal(0, 3, len(case.table)))
    mixed = gl.Model(network, {"a": "cost + noise", "b": "cost - noise"}).fit(case.paths)
    plain = gl.Model(network, {"cost": "cost", "noise": "noise"}).fit(case.paths)
    assert mixed.loglik == pytest.approx(plain.loglik, abs=1e-8)


def test_no_feasible_start_names_the_free_cycle():
    links = {"link_id": list("abcd"), "source": [0, 1, 2, 2], "target": [1, 2, 1, 3]}
    network = gl.Network.from_links(links | {"cost": [1, 0, 0, 1]})
    with pytest.raises(gl.InfeasibleError, match=r"arriving on links b, c. Add a link constant"):
        gl.Model(network, {"cost": "cost"}).fit(gl.Paths.from_sequences(network, [list("abd")]))


@pytest.mark.parametrize(
    ("extra", "named"),
    [
        ({"feet": "length * 32.8"}, ["len", "feet"]),
        ({"sum": "length + 2 * crosswalk"}, ["len", "cross", "sum"]),
        ({"nothing": "0 * length"}, ["nothing"]),
        ({"climb": "target - source"}, ["climb"]),  # every path to a node climbs as much
    ],
)
def test_unidentified_terms_are_named(extra, named):
    model = district_model(global_utility=generated.GLOBAL_UTILITY | extra)
    with pytest.warns(gl.GlrlWarning, match=f"Not identified: {', '.join(map(repr, named))}\\."):
        fit = model.fit(district_paths())
    errors = fit.std_errors()
    assert errors.index[errors.isna()].tolist() == named
    assert_allclose(errors.dropna(), district_fit().std_errors()[errors.dropna().index], rtol=1e-3)
    assert fit.loglik == pytest.approx(district_fit().loglik, abs=1e-6)
    assert "Not identified" in fit.summary()
    with pytest.warns(gl.GlrlWarning, match="prediction is arbitrary"):
        fit.choice()


def test_nearly_collinear_terms_keep_their_errors():
    extra = {"close": "length + 0.01 * green"}
    fit = district_model(global_utility=generated.GLOBAL_UTILITY | extra).fit(district_paths())
    apart = district_model(global_utility=generated.GLOBAL_UTILITY | {"close": "0.01 * green"})
    error = apart.fit(district_paths()).std_errors()["close"]
    assert fit.std_errors()["close"] == pytest.approx(error, rel=1e-2)


def test_estimates_that_run_off_are_named():
    with pytest.warns(gl.GlrlWarning, match=r"run off to infinity.*: 'uturn'\."):
        fit = district_model(fixed={}).fit(district_paths())  # nobody makes a U-turn
    assert not fit.converged
    assert fit.std_errors().isna().tolist() == [False, False, False, True, False]
    assert "NOT CONVERGED" in fit.summary()
    for counts in ((0, 5), (5, 0)):
        network, paths = fork(*counts)
        with pytest.warns(gl.GlrlWarning, match=r"run off to infinity.*'slow'"):
            assert gl.Model(network, SLOW).fit(paths).std_errors("hessian").isna().all()


def test_an_unconverged_fit_has_no_errors():
    with pytest.warns(gl.GlrlWarning, match="did not converge: the iteration limit"):
        fit = district_model().fit(district_paths(), max_iterations=1)
    assert not fit.converged
    assert fit.table()[["std_error", "t", "p", "lower"]].isna().all().all()
    assert "NOT CONVERGED" in fit.summary()
    with pytest.warns(gl.GlrlWarning, match="did not converge"):
        fit.choice()
    with pytest.raises(gl.ConvergenceError):
        fit.bootstrap(2)


def test_too_few_paths_give_no_robust_errors():
    """At the maximum the scores of K paths sum to zero, so their spread says nothing."""
    links = {"link_id": [1, 2, 3], "source": [0, 1, 1], "target": [1, 1, 2], "loop": [0, 1, 0]}
    network = gl.Network.from_links(links)
    paths = gl.Paths.from_sequences(network, [[1, 2, 2, 3]])
    with pytest.warns(gl.GlrlWarning, match="too few different paths"):
        fit = gl.Model(network, {"loop": "loop"}).fit(paths.select([0, 0, 0]))
    assert fit.params["loop"] == pytest.approx(np.log(2 / 3), abs=1e-5)
    assert fit.std_errors("hessian").notna().all()
    assert fit.std_errors().isna().all()


def test_as_many_clusters_as_parameters_give_no_errors():
    paths = district_paths()
    trips = paths.trips.assign(four=np.arange(300) % 4, five=np.arange(300) % 5)
    fit = district_model().fit(
        gl.Paths.from_sequences(paths.network, paths.sequences(), trips=trips)
    )
    with pytest.warns(gl.GlrlWarning, match="only [45] clusters"):
        four, five = (fit.std_errors("cluster", by=column) for column in ("four", "five"))
    assert four.isna().all()
    assert five.notna().all()


@pytest.mark.parametrize("filler", [1e-300, 1e-16, 1e-9])
@pytest.mark.parametrize("side", ["global_utility", "local_utility"])
def test_values_that_are_all_but_zero_do_not_set_the_scale(filler, side):
    def fit(small):
        network = district_paths().network
        network = network.assign(park=np.where(network.links["green"] > 0.6, 1.0, small))
        terms = getattr(district_model(), side) | {"park": "park"}
        return district_model(network, **{side: terms}).fit(district_paths()).table()

    assert_allclose(*(fit(small)[["estimate", "std_error"]] for small in (filler, 0)), rtol=1e-4)


@pytest.mark.parametrize("sentinel", [9999, 1e9])
def test_values_on_unused_links_do_not_set_the_scale(sentinel):
    links = district_paths().network.links.reset_index()
    island = links.assign(
        **{column: links[column] + 10_000 for column in ("link_id", "source", "target")}
    )
    network = gl.Network.from_links(
        pd.concat([links, island.assign(green=sentinel, length=sentinel)])
    )
    paths = gl.Paths.from_sequences(network, district_paths().sequences(), origin="node")
    tables = (fit.table() for fit in (district_model(network).fit(paths), district_fit()))
    assert_allclose(*(table[["estimate", "std_error"]] for table in tables), rtol=1e-4)


def test_a_bound_may_lie_beyond_the_default_range():
    with pytest.warns(gl.GlrlWarning):
        fit = district_model(mu_g="estimate").fit(
            district_paths().select(slice(20)), bounds={"mu_g": (200, None)}
        )
    assert fit.params["mu_g"] >= 200


def test_an_unfinished_value_iteration_is_an_error(monkeypatch):
    monkeypatch.setattr(discounted, "MOST_SWEEPS", 3)
    model = district_model(gamma=0.95)
    theta = list(generated.TRUE_PARAMS.values())
    for call in (
        lambda: model.likelihood(district_paths()).value(theta),
        lambda: model.at(generated.TRUE_PARAMS).values(5),
        lambda: model.fit(district_paths()),
    ):
        with pytest.raises(gl.ConvergenceError, match="did not reach its tolerance"):
            call()


def test_ratio_by_the_delta_method():
    fit = district_fit()
    draws = np.random.default_rng(0).multivariate_normal(fit.params, fit.covariance(), 100_000)
    ratio = fit.ratio("cross", "len", scale=10)
    assert ratio.estimate == pytest.approx(10 * fit.params["cross"] / fit.params["len"])
    assert ratio.std_error == pytest.approx(np.std(10 * draws[:, 1] / draws[:, 0]), rel=0.02)
    assert ratio.upper - ratio.lower == pytest.approx(2 * 1.959964 * ratio.std_error)
    assert fit.ratio("len", "uturn").std_error == pytest.approx(fit.std_errors()["len"] / 20)
    with pytest.raises(gl.InputError, match="Did you mean 'cross'"):
        fit.ratio("cros", "len")


def test_the_gamma_profile_matches_separate_fits():
    profile = district_fit().profile_gamma([0.95, 1.0])
    separate = district_model(gamma=0.95).fit(district_paths())
    assert_allclose(profile["loglik"], [separate.loglik, district_fit().loglik], atol=1e-7)
    assert_allclose(
        profile.loc[0.95, separate.params.index].astype(float), separate.params, rtol=1e-4
    )


def test_progress_goes_to_standard_error(capsys):
    district_model().fit(district_paths(), progress=True).bootstrap(2, progress=True)
    shown = capsys.readouterr()
    assert "Fitting" in shown.err
    assert "Bootstrap" in shown.err
    assert not shown.out
    district_model().fit(district_paths())
    assert "Fitting" not in capsys.readouterr().err
