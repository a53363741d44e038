"""Specifications, solver choices and their error messages."""

import numpy as np
import pandas as pd
import pytest

import glrl_fast as gl
from tests.cases import random_case
from tests.samples import district_model, district_paths, fork

COST = {"cost": "cost"}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "from 1 to 500 terms"),
        ({"global_utility": ["cost"]}, "global_utility must be a dict"),
        ({"global_utility": {"c": "cots"}}, "Term 'c'.*Did you mean 'cost'"),
        ({"global_utility": {"c": 1}}, "must be text"),
        ({"global_utility": {3: "cost"}}, "names in global_utility must be text"),
        ({"global_utility": {"gamma": "cost"}}, "scale parameter"),
        ({"global_utility": COST, "local_utility": COST}, "both a global and a local.*cost_local"),
        ({"global_utility": COST, "fixed": {"cots": 1}}, "Did you mean 'cost'"),
        ({"global_utility": COST, "fixed": {"mu_g": 1}}, "Write mu_g="),
        ({"global_utility": COST, "fixed": {"cost": np.nan}}, "fixed value of 'cost'"),
        ({"global_utility": COST, "mu": 0}, "mu must be a finite number above 0"),
        ({"global_utility": COST, "mu_g": "free"}, "mu_g, unless"),
        ({"global_utility": COST, "gamma": 1.1}, "above 0 and at most 1"),
        ({"global_utility": COST, "max_links": 2.5}, "max_links.*whole number"),
        ({"global_utility": COST, "max_links": True}, "max_links.*whole number"),
    ],
)
def test_bad_specifications(keywords, message):
    with pytest.raises(gl.InputError, match=message):
        gl.Model(random_case(0).network, **keywords)


def test_parameters_are_global_then_local_then_scale():
    model = district_model(gamma="estimate", mu_g="estimate")
    assert model.names == ["len", "cross", "walk", "green", "mu_g", "gamma"]
    assert gl.Model(model.network, **model._specification.keywords()).names == model.names


def test_bad_arguments_of_the_likelihood():
    case = random_case(0)
    model = gl.Model(case.network, COST)
    for paths, keywords, message in [
        (case.walks, {}, "paths must be a Paths"),
        (random_case(1).paths, {}, "other links or turns"),
        (case.paths, {"threads": 0}, "threads must be a whole number"),
        (case.paths, {"solver": "qr"}, "solver must be one of"),
    ]:
        with pytest.raises(gl.InputError, match=message):
            model.likelihood(paths, **keywords)
    likelihood = model.likelihood(random_case(0).paths)  # an equal network will do
    for theta in ([], [1, 2], [np.nan], [np.inf], "x", None, [[1.0]], {"other": 1}):
        with pytest.raises(gl.InputError, match="a finite number for each of"):
            likelihood.value(theta)
    assert likelihood.value({"cost": -2}) == likelihood.value(np.array([-2], np.int8)) < 0


def test_a_path_beyond_the_prism_is_named():
    network, paths = fork(1, 1, trips=pd.DataFrame({"trip_id": ["a", "b"]}))
    with pytest.raises(gl.InputError, match=r"a \(2 links, limit 1\), b .*max_links to 2"):
        gl.Model(network, {"slow": "slow"}, max_links=1).likelihood(paths)


@pytest.mark.parametrize(
    ("case_keywords", "model_keywords", "reason"),
    [
        ({}, {}, r"link \d+ has no link in the other direction"),
        ({"symmetric": True, "centroids": True}, {}, "centroids"),
        ({"symmetric": True, "bans": True}, {}, "banned turns"),
        ({"symmetric": True, "destination": "link"}, {}, "destinations are links"),
        ({"symmetric": True}, {"gamma": 0.9}, "does not handle gamma"),
        ({"symmetric": True}, {"global_utility": {"u": "uturn * cost"}}, "'u' depends on the turn"),
        ({"symmetric": True}, {"global_utility": {"s": "source"}}, "'s' differs between link"),
    ],
)
def test_cholesky_says_why_it_cannot_apply(case_keywords, model_keywords, reason):
    case = random_case(0, **case_keywords)
    model = gl.Model(case.network, **({"global_utility": COST} | model_keywords))
    with pytest.raises(gl.InputError, match=reason):
        model.likelihood(case.paths, solver="cholesky")


def test_cholesky_names_its_extra(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(gl.InputError, match=r"\[cholmod\]"):
        district_model().likelihood(district_paths(), solver="cholesky")


def test_trip_columns():
    network, rainy = fork(2, 2, trips=pd.DataFrame({"rain": [4.0, 2.0, 2.0, 0.0]}))
    model = gl.Model(network, local_utility={"wet": "slow * rain / max(rain)"})
    first, second = (model.likelihood(p).per_path([1.0])[0] for p in (rainy, rainy.select([1, 3])))
    assert first == pytest.approx(second) == pytest.approx(-np.log1p(np.exp(-1)))
    with pytest.raises(gl.InputError, match="column 'rain'"):
        model.likelihood(fork(1, 1)[1])
    with pytest.warns(gl.GlrlWarning, match="uses the network's column 'slow'"):
        model.likelihood(fork(1, 1, trips=pd.DataFrame({"rain": [1, 2], "slow": 3}))[1])
