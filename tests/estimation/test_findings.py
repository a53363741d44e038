import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glrl_fast as gl
from glrl_fast import generated
from tests.samples import district_fit, district_model, district_paths, fork

pytestmark = pytest.mark.filterwarnings("ignore::glrl_fast.GlrlWarning")
LENGTH = {"len": "length", "uturn": "uturn"}
NO_UTURNS = {"uturn": -20}


def streets(*rows):
    """Two-way streets (node, node, length), with links named as "ab" for a → b."""
    rows = [(a + b, a, b, length) for x, y, length in rows for a, b in ((x, y), (y, x))]
    return gl.Network.from_links(
        pd.DataFrame(rows, columns=["link_id", "source", "target", "length"])
    )


def walks(network, counts, **keywords):
    nodes = [list(route) for route, count in counts.items() for _ in range(count)]
    return gl.Paths.from_sequences(network, nodes, node=True, **keywords)


def said(fit, words):
    found = [message for message in fit.warnings if words in message]
    assert len(found) == 1, fit.warnings
    return found[0]


TOWN = [("a", "b", 50), ("b", "c", 50), ("c", "d", 50), ("b", "d", 130), ("d", "e", 50)]
ROUTES = {"abcde": 30, "abde": 10}


@pytest.mark.parametrize("away", [2, 30, 500])
def test_short_links_that_nobody_uses_are_named(away):
    network = streets(*TOWN, ("c", "x", away), ("x", "y", 0.5), ("x", "z", 0.5))
    fit = gl.Model(network, {"len": "length"}).fit(walks(network, ROUTES))
    assert "links xy, yx, xz, zx is nearly free" in said(fit, "Circling on")
    assert f"against {fit.null_loglik:.1f}" in said(fit, "worse than the null model")
    assert fit.params["len"] < -np.log(2)  # the edge: 2·exp(len) = 1
    assert fit._estimates.diagnostics.evaluations < 100
    assert not gl.Model(network, LENGTH, fixed=NO_UTURNS).fit(walks(network, ROUTES)).warnings


def test_a_local_term_takes_its_best_value_along_the_edge():
    park = ("d", "p", 25), ("p", "e", 25)
    network = streets(*TOWN, *park, ("c", "x", 500), ("x", "y", 0.5), ("x", "z", 0.5))
    paths = walks(network, {"abcde": 20, "abcdpe": 10, "abde": 10})
    fit = gl.Model(network, {"len": "length"}, {"park": "length == 25"}).fit(paths)
    assert not fit.converged
    assert "links xy, yx, xz, zx" in said(fit, "Circling on")
    assert fit.params.tolist() == pytest.approx([-np.log(2), np.log(10 / 30)], abs=0.02)


def test_collinear_terms_beside_the_edge_are_not_said_to_run_off():
    network = streets(*TOWN, ("c", "x", 500), ("x", "y", 0.5), ("x", "z", 0.5))
    fit = gl.Model(network, {"len": "length"}, {"long": "length > 100"}).fit(walks(network, ROUTES))
    assert "'len', 'long'" in said(fit, "Not identified")


def test_a_cheap_cycle_far_from_the_edge_is_named():
    """Two links alone are feasible at any cost, but multiply the weight of the way past them."""
    links = {
        "link_id": ["in", "short", "end", "long", "there", "back"],
        "source": list("abcbcx"),
        "target": list("bcddxc"),
        "length": [50, 50, 50, 130, 0.07, 0.07],
    }
    network = gl.Network.from_links(links)
    paths = gl.Paths.from_sequences(network, [["in", "short", "end"]] * 90 + [["in", "long"]] * 30)
    assert "links there, back" in said(gl.Model(network, {"len": "length"}).fit(paths), "Circling")


def test_a_cheap_cycle_that_the_trips_do_take_is_no_fault():
    network = streets(*TOWN, ("c", "x", 1))
    model = gl.Model(network, {"len": "length"})
    paths = model.at({"len": -0.08}).simulate(
        {"origin": ["a"], "destination": ["e"], "flow": [300]}
    )
    assert paths.inspect()["uturns"].mean() > 5
    assert not model.fit(paths).warnings


def test_spurs_contradict_a_fixed_uturn_term():
    network = streets(*TOWN, ("c", "x", 50))
    model, paths = (
        gl.Model(network, LENGTH, fixed=NO_UTURNS),
        walks(network, {"abcxcde": 3} | ROUTES),
    )
    message = said(model.fit(paths), "contradict the fixed 'uturn' = -20")
    assert "3 of 43 trips (0, 1, 2)" in message
    assert "3 U-turns and 3 spurs" in message
    cleaned = model.fit(paths.clean())
    assert not cleaned.warnings
    assert cleaned.params["len"] == pytest.approx(np.log(10 / 33) / 30, rel=0.01)
    assert not gl.Model(network, LENGTH).fit(paths).warnings


def test_any_fixed_ban_can_be_contradicted_whatever_the_weights():
    network, paths = fork(1, 30, weights=[1e-3] + [5] * 30)
    model = gl.Model(network, {"zero": "zero"}, {"ban": "-slow"}, {"ban": 25})
    assert "1 of 31 trips (0)" in said(model.fit(paths), "fixed 'ban' = 25")
    assert not any(
        "contradict" in x for x in model.fit(fork(1, 30, weights=[0] + [5] * 30)[1]).warnings
    )


def test_forced_and_expected_uturns_contradict_nothing():
    network = streets(*TOWN, ("c", "x", 50))
    out_of_a_dead_end = walks(network, {"cxcde": 5} | ROUTES)
    assert not gl.Model(network, LENGTH, fixed=NO_UTURNS).fit(out_of_a_dead_end).warnings
    model = district_model(fixed={"uturn": -4})
    paths = model.at(generated.TRUE_PARAMS).simulate(district_paths().demand())
    assert paths.inspect()["uturns"].any()
    assert not model.fit(paths).warnings


def test_round_trips_are_counted():
    network = streets(*TOWN, ("e", "y", 200), ("y", "b", 200))
    model, paths = (
        gl.Model(network, LENGTH, fixed=NO_UTURNS),
        walks(network, ROUTES | {"bcdeyb": 2}),
    )
    assert "2 of 42 trips (40, 41)" in said(model.fit(paths), "Round trips")
    assert not model.fit(paths.clean()).warnings


def with_excursions(rows, laps):
    """The district's trips, some of which first go to a far node and back, by other ways."""
    paths, choice = district_paths(), district_model().at(generated.TRUE_PARAMS)
    network, sequences = paths.network, paths.sequences()
    for row in rows:
        home = network.links["source"][sequences[row][0]]
        away = network.links["target"][sequences[row][min(laps, len(sequences[row])) - 1]]
        legs = {"origin": [home, away], "destination": [away, home], "flow": [1, 1]}
        there, back = choice.simulate(legs, seed=row).sequences()
        sequences[row] = there + back + sequences[row]
    return gl.Paths.from_sequences(network, sequences, origin="node")


@pytest.mark.parametrize(
    ("rows", "laps", "words"),
    [([7, 100, 201], 30, "A few trips drive"), (range(0, 300, 6), 6, "revisit a node drive")],
)
def test_trips_that_drive_an_estimate_are_named(rows, laps, words):
    model, paths = district_model(fixed={}), with_excursions(rows, laps)
    fit = model.fit(paths)
    message = said(fit, words)
    assert "'len' is about -0.3" in message
    assert "paths.clean(loops=True)" in message
    assert int(message.split("trips (")[1].split(",")[0]) in rows
    assert set(fit.trip_table()["pull_len"].nlargest(3).index) <= set(rows)


def test_pulls_are_what_leaving_a_trip_out_does():
    fit, paths = district_fit(), district_paths()
    table = fit.trip_table()
    assert not fit.warnings
    assert table.index.equals(paths.trips.index)
    assert_allclose(table["log_probability"], np.log(fit.choice().path_probabilities(paths)))
    row = int(table["influence"].argmax())
    without = fit.model.fit(paths.select(np.arange(len(paths)) != row))
    pulls = table.iloc[row][[f"pull_{name}" for name in fit.params.index]].to_numpy()
    assert_allclose(pulls, (fit.params - without.params) / fit.std_errors("hessian"), atol=0.02)
    assert table["influence"].iloc[row] == np.abs(pulls).max() > 0.15


def test_rows_that_count_many_trips_are_no_outliers():
    network, paths = fork(1, 1, weights=[100, 900])
    assert not gl.Model(network, {"slow": "slow"}).fit(paths)._estimates.diagnostics.findings


def test_text_that_matches_nothing_is_not_called_collinear():
    network, paths = fork(10, 30)
    network = network.assign(highway=["primary", "primary", "service"])
    fit = gl.Model(network, {"slow": "slow", "main": "highway == 'Primary'"}).fit(paths)
    assert fit.warnings == [
        "Term 'main': no link has highway == 'Primary'. Did you mean 'primary'?"
    ]
    assert fit.std_errors().isna().tolist() == [False, True]


def test_findings_are_saved(tmp_path):
    network = streets(*TOWN, ("c", "x", 50))
    paths = walks(network, {"abcxcde": 3} | ROUTES)
    with pytest.warns(gl.GlrlWarning, match="contradict"):
        fit = gl.Model(network, LENGTH, fixed=NO_UTURNS).fit(paths, starts=3)
    fit.save(tmp_path / "fit.json")
    loaded = gl.load_fit(tmp_path / "fit.json", network)
    assert (loaded.warnings, loaded.starts) == (fit.warnings, fit.starts)
    assert "contradict" in loaded.summary()
    with pytest.raises(gl.InputError, match="needs the paths"):
        loaded.trip_table()
