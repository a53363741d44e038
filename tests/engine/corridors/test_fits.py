"""Whole jobs with link size, nesting and trip columns, on simulated trips."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glrl_fast as gl
from glrl_fast import generated
from glrl_fast.cli import main

TERMS = {"len": "length", "cross": "crosswalk", "uturn": "uturn"}
TRUTH = {"len": -0.32, "cross": -0.9}
MODELS = {
    "link size": ({"size": "link_size"}, {"link_size": TRUTH}, {"size": -0.5}),
    "nested": ({}, {"nesting": {"leafy": "green"}}, {"leafy": -0.6}),
    "kinds": ({"women": "length * is_female"}, {}, {"women": -0.1}),
    "ages": ({"old": "crosswalk * age"}, {}, {"old": -1.0}),
}


@cache
def simulated(kind):
    terms, keywords, truth = MODELS[kind]
    network, rng = generated.district(), np.random.default_rng(0)
    demand = generated.district_demand(network, 96, 16).assign(flow=8)
    demand = demand.assign(is_female=rng.integers(2, size=96), age=rng.random(96))
    model = gl.Model(network, TERMS | terms, fixed={"uturn": -20}, **keywords)
    paths = model.at(TRUTH | truth).simulate(demand)
    return model, paths, model.fit(paths)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", MODELS)
def test_the_truth_is_recovered(kind):
    fit, truth = simulated(kind)[2], TRUTH | MODELS[kind][2]
    assert fit.converged
    assert fit.solver == ("lu-nodes" if kind == "kinds" else "corridors")
    misses = (fit.params - [truth[name] for name in fit.params.index]) / fit.std_errors()
    assert misses.abs().max() < 3
    assert abs(fit.table()["t"].iloc[-1]) > 3


@pytest.mark.parametrize("kind", MODELS)
def test_saved_fits_and_reports(kind, tmp_path):
    model, paths, fit = simulated(kind)
    fit.save(tmp_path / "fit.json")
    loaded, few = gl.load_fit(tmp_path / "fit.json", model.network), paths.select(range(0, 768, 96))
    assert loaded.summary() == fit.summary()
    demand = few.demand(by=["is_female", "age"])
    assert loaded.choice().flows(demand).equals(fit.choice().flows(demand))
    fit.report(tmp_path / "report.html", few)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Largest differences" in page
    assert fit.params.index[-1] in page


@pytest.mark.parametrize("kind", ["link size", "nested", "kinds"])
def test_resampling(kind):
    model, paths, fit = simulated(kind)
    one, two = (fit.bootstrap(3, threads=threads) for threads in (1, 2))
    assert one.n_failed == 0
    assert one.params.equals(two.params)
    assert ((one.params - fit.params) / fit.std_errors()).abs().max().max() < 4
    plain = gl.Model(model.network, TERMS, fixed={"uturn": -20})
    scores = gl.cross_validate({"plain": plain, "full": model}, paths, folds=2).table()["mean"]
    assert scores["full"] > scores["plain"]


def test_a_fitted_reference_from_a_model_file(tmp_path, monkeypatch):
    model, paths, _ = simulated("link size")
    monkeypatch.chdir(tmp_path)
    model.network.links.to_csv("links.csv")
    paths.write("trips.csv")
    (tmp_path / "model.toml").write_text(
        'link_size = "fitted"\n[global_utility]\nlen = "length"\nlink_size = "link_size"\n'
        'uturn = "uturn"\n[nesting]\nbusy = "outdegree"\n[fixed]\nuturn = -20\nbusy = -0.01\n'
    )
    command = "fit links.csv trips.csv --model model.toml --origin node --out fit.json"
    assert main(command.split()) == 0
    fit = gl.load_fit("fit.json", model.network)
    plain = gl.Model(model.network, {"len": "length", "uturn": "uturn"}, fixed={"uturn": -20})
    assert fit.model.link_size == pytest.approx(dict(plain.fit(paths).params) | {"uturn": -20})
    assert (fit.model.nesting, list(fit.params.index)) == (
        {"busy": "outdegree"},
        ["len", "link_size"],
    )


def test_a_scenario_computes_link_size_anew():
    model, paths, fit = simulated("link size")
    scenario, demand = model.network.assign(crosswalk=0), paths.select([0, 100]).demand()
    fresh = gl.Model(scenario, model.global_utility, fixed=model.fixed, link_size={"len": -0.32})
    assert_allclose(
        fit.choice(scenario).flows(demand), fresh.at(fit.params).flows(demand), atol=1e-9
    )


SIZE = {"global_utility": TERMS | {"size": "link_size"}}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (SIZE, 'Add link_size="fitted"'),
        ({"link_size": "fitted"}, "no term uses link_size"),
        (SIZE | {"link_size": {"lenn": -1}}, "Did you mean 'len'"),
        (SIZE | {"link_size": {"len": "much"}}, "reference coefficient of 'len'"),
        (SIZE | {"link_size": "auto"}, 'unless "fitted"'),
        ({"global_utility": {"s": "log(link_size)"}, "link_size": {}}, "only be multiplied"),
        (SIZE | {"link_size": TRUTH, "max_links": 50}, "link_size and max_links"),
        ({"nesting": {"len": "length"}}, "both a global and a nesting term"),
        ({"nesting": {"n": "uturn"}}, "differs by turn"),
        ({"nesting": {"n": "age"}}, "no column 'age'"),
        ({"nesting": {"n": "green"}, "unseen": {}}, "nesting and unseen"),
        ({"global_utility": {"w": "length * age"}, "max_links": 9}, "max_links and trip columns"),
        ({"global_utility": {"w": "lenght"}}, "Did you mean 'length'"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(gl.InputError, match=message):
        gl.Model(generated.district(), **({"global_utility": TERMS} | keywords))


def test_what_link_size_needs():
    model, paths, fit = simulated("link size")
    with pytest.raises(gl.InputError, match="Give origin="):
        fit.choice().values(paths.trips["destination"].iloc[0])
    with pytest.raises(gl.InputError, match="needs paths"):
        gl.Model(model.network, **SIZE, link_size="fitted").at(TRUTH | {"uturn": -9, "size": 0})
    free = gl.Model(model.network, **SIZE, fixed={"uturn": -20}, link_size={"len": -0.01})
    for call in (lambda: free.fit(paths), lambda: free.at(fit.params).flows(paths.demand())):
        with pytest.raises(gl.InfeasibleError, match=r"reference coefficients, .'len': -0.01"):
            call()
