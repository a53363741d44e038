"""Fitting records with gaps, from the choice of a treatment to the saved fit."""

import runpy
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glrl_fast as gl
from glrl_fast import generated
from tests import records
from tests.cases import random_case
from tests.reference import Reference

TERMS, FIXED = {"len": "length", "cross": "crosswalk", "uturn": "uturn"}, {"uturn": -6.0}
TRUTH = {"len": -0.32, "cross": -0.9}
HIDING = {"after_seen": 0.5, "after_unseen": 1.5, "long": -0.3}
UNSEEN = {"long": "length"}


@cache
def complete():
    network = generated.district()
    choice = gl.Model(network, TERMS, fixed=FIXED).at(TRUTH)
    return choice.simulate(generated.district_demand(network, 600, 40), seed=0)


@cache
def with_gaps(shift=0.0):
    """Links are hidden as the model says, with `shift` added to the logit after a seen link."""
    paths, random, sequences = complete(), np.random.default_rng(0), []
    length = paths.network.links["length"].to_dict()
    for _, links in paths.to_frame().groupby("trip_id")["link_id"]:
        first, *inner, last = links.tolist()
        seen, was_hidden = [first], False
        for link in inner:
            logit = HIDING["after_unseen"] if was_hidden else HIDING["after_seen"] + shift
            was_hidden = random.logistic() < logit + HIDING["long"] * length[link]
            seen += [link] * (not was_hidden)
        sequences.append([*seen, last])
    return gl.Paths.from_sequences(paths.network, sequences, gaps="keep")


def model(unseen, terms=TERMS, **settings):
    return gl.Model(complete().network, terms, fixed=FIXED, unseen=unseen, **settings)


@cache
def fitted():
    return model(UNSEEN).fit(with_gaps())


def test_the_default_start_recovers_both_parts_of_the_model():
    fit = fitted()
    assert fit.warnings == [] and list(fit.params.index) == [*TRUTH, *HIDING]
    assert (abs(fit.params - [*(TRUTH | HIDING).values()]) < 3 * fit.std_errors()).all()
    assert 0 < fit.adjusted_rho_squared < 1
    assert "with unseen links" in fit.summary()
    assert_allclose(model(UNSEEN).fit(with_gaps(), start="prism").params, fit.params, rtol=1e-3)


def test_resampling_and_tests_between_two_such_models():
    fit = fitted()
    boot = fit.bootstrap(30, progress=False)
    assert boot.n_failed == 0
    assert_allclose(boot.params.std(), fit.std_errors(), rtol=0.5)
    models = {"constants": model({}), "length": model(UNSEEN)}
    scores = gl.cross_validate(models, with_gaps(), splits=2).scores
    assert (scores["length"] > scores["constants"]).all()
    test = gl.likelihood_ratio_test(model({}).fit(with_gaps()), fit)
    assert test.df == 1 and test.p_value < 1e-6


def test_a_saved_fit_predicts_as_plain_recursive_logit(tmp_path):
    fit, network = fitted(), complete().network
    fit.save(tmp_path / "fit.json")
    loaded = gl.load_fit(tmp_path / "fit.json", network)
    assert loaded.summary() == fit.summary()
    plain, demand = model(None).at(fit.params[list(TRUTH)]), complete().demand()
    assert_allclose(loaded.choice().flows(demand), plain.flows(demand), rtol=1e-12)
    assert loaded.choice().simulate(demand).to_frame().equals(plain.simulate(demand).to_frame())
    log_probabilities = np.log(loaded.choice().path_probabilities(with_gaps()))
    assert log_probabilities.sum() == pytest.approx(fit.loglik)


def test_gaps_need_a_choice_of_treatment():
    both = r'have gaps.*unseen=\{\}.*unseen="skip"'
    with pytest.raises(gl.InputError, match=both):
        model(None).fit(with_gaps())
    with pytest.raises(gl.InputError, match=both):
        model(None).at(TRUTH).path_probabilities(with_gaps())


def test_skipping_warns_only_when_gaps_are_common():
    with pytest.warns(gl.GlrlWarning, match="biases the estimates"):
        fit = model("skip").fit(with_gaps())
    assert "biases the estimates" in " ".join(fit.warnings)
    assert with_gaps(-4.0)._n_gaps > 20
    assert model("skip").fit(with_gaps(-4.0)).warnings == []


def test_records_without_a_gap_are_explained():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = model({}).fit(complete())
    assert not fit.converged and "The paths have no gaps" in fit.warnings[0]


def test_likelihoods_of_different_kinds_are_not_compared():
    paths, models = with_gaps(-4.0), {"skip": model("skip"), "unseen": model({})}
    fits = {name: each.fit(paths) for name, each in models.items()}
    with pytest.warns(gl.GlrlWarning, match="do not compare"):
        gl.compare(fits)
    with pytest.raises(gl.InputError, match="do not compare"):
        gl.likelihood_ratio_test(*fits.values())
    with pytest.raises(gl.InputError, match="do not compare"):
        gl.cross_validate(models, paths)


@pytest.mark.parametrize(
    "settings",
    [
        {"local_utility": {"green": "green"}},
        {"mu_g": "estimate"},
        {"mu_g": 1.2},
        {"gamma": 0.9},
        {"max_links": 50},
        {"nesting": {"busy": "outdegree"}},
        {"terms": TERMS | {"size": "link_size"}, "link_size": TRUTH},
        {"terms": TERMS | {"women": "length * is_female"}},
    ],
    ids=str,
)
def test_only_plain_recursive_logit_has_the_model(settings):
    with pytest.raises(gl.InputError, match='unseen="skip"'):
        model(UNSEEN, **settings)


def test_hiding_depends_on_the_link_alone():
    with pytest.raises(gl.InputError, match="'back': it differs by turn"):
        model({"back": "uturn"})
    theta = list((TRUTH | HIDING).values())
    by_turn = model({"long": "length + 0 * uturn"}).likelihood(with_gaps())
    assert by_turn.value(theta) == model(UNSEEN).likelihood(with_gaps()).value(theta)


@pytest.mark.parametrize("origin", ["link", "node"])
def test_null_log_likelihoods(origin):
    case = records.hide(random_case(1, origin=origin))
    is_turn = Reference(case.tail, case.head, 0.0).is_turn
    n_turns = is_turn.sum(axis=1)
    going_on = 0.5 * is_turn / np.maximum(n_turns, 1)[:, None]
    across = is_turn @ np.linalg.inv(np.eye(len(is_turn)) - going_on) @ going_on
    seen_only = whole = 0.0
    for record in case.walks:
        options = (n_turns + (case.head == case.head[record[-1]]))[record]
        first = np.log(np.sum(case.tail == case.tail[record[0]])) * (origin == "node")
        pairs = record[:-1], record[1:]
        seen_only -= first + np.log(options[[*is_turn[pairs], True]]).sum()
        whole += np.log(np.where(is_turn, 1.0, across)[pairs]).sum()
        whole -= first + np.log(options).sum() + max(len(record) - 2, 0) * np.log(2)
    for unseen, expected in (("skip", seen_only), ({}, whole)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # random walks follow no model
            fit = gl.Model(case.network, {"cost": "cost"}, unseen=unseen).fit(case.paths)
        assert fit.null_loglik == pytest.approx(expected, rel=1e-10)


def test_a_small_run_of_the_study_on_borlange(data):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "unseen_links.py"))
    network, demand = example["read_borlange"](data / "borlange")
    name, hide = next(iter(example["HIDING"].items()))
    errors = example["study"](network, demand, {name: hide}, seed=0).loc[name]
    assert errors["hidden"] == pytest.approx(0.52, abs=0.02)
    assert errors["unseen links"] < 0.05 and errors["shortest paths"] > 0.15
    assert errors["skipping"] > 0.4
