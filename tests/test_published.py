"""Published results and independent reference results, on third-party data."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glrl_fast as gl
from bench.workloads import LEFT, borlange

pytestmark = pytest.mark.filterwarnings("ignore:.*link_length")

EXPRESSIONS = {
    "length": "length",
    "caplen": "length * capacity / max(capacity)",
    "time": "time",
    "left": LEFT,
    "link": "time > 0",
    "uturn": "abs(angle) > 3.1",
}
SIOUX_FITS = [f"{sample}/{model}" for sample in ("G0", "L0") for model in ("G", "L", "GL")]
FITS = [f"sioux_falls/{name}" for name in [*SIOUX_FITS, "L0/L_mu_g", "L0/L_gamma_0.95"]]
FITS += [f"borlange/{name}" for name in ("RL", "left_local", "left_both_mu_g")]
POINTS = {"sioux_falls/L0/L_at_points": "L0/L", "sioux_falls/prism/G_at_points": "L0/G"}
LADDER = {
    "case1": ({"x1": "exp_time"}, {}, 1, [0.183, 0.183, 0.498, 0.067, 0.067]),
    "case2": ({"x1": "exp_time", "x2": "dif_time"}, {}, 1, [0.192, 0.521, 0.026, 0.070, 0.192]),
    "case3": ({"x1": "exp_time"}, {"x2": "dif_time"}, 1, [0.099, 0.268, 0.040, 0.160, 0.434]),
    "case3_mu_g_2": ({"x1": "exp_time"}, {"x2": "dif_time"}, 2, None),
}


@pytest.fixture(scope="module")
def expected(data):
    return json.loads((data / "expected.json").read_text())


def load(data, name):
    place, sample = name.split("/")[:2]
    if place == "borlange":
        return borlange(data).paths
    network = gl.read_network(data / "sioux_falls" / "link.csv")
    return gl.read_paths(data / "sioux_falls" / f"data_{sample}.csv", network)


def build(network, entry):
    sides = [
        {name: EXPRESSIONS[column] for name, column in entry[side].items()}
        for side in ("global_utility", "local_utility")
    ]
    sides[0] |= dict.fromkeys(entry["fixed"], "uturn")
    settings = {key: entry[key] for key in ("mu", "mu_g", "gamma", "max_links") if key in entry}
    return gl.Model(network, *sides, entry["fixed"], **settings)


def test_every_reference_result_is_covered(expected):
    assert set(expected) == {*FITS, *POINTS, *(f"ladder/{case}" for case in LADDER)}


@pytest.mark.parametrize("case", LADDER)
def test_ladder(data, expected, case):
    global_utility, local_utility, mu_g, printed = LADDER[case]
    network = gl.read_network(data / "ladder" / "link.csv")
    paths = gl.read_paths(data / "ladder" / "route.csv", network)
    model = gl.Model(network, global_utility, local_utility, mu_g=mu_g)
    probabilities = model.at(dict.fromkeys(model.names, -1)).path_probabilities(paths)
    assert_allclose(probabilities, expected[f"ladder/{case}"]["path_probabilities"], atol=1e-8)
    assert printed is None or probabilities.round(3).tolist() == printed


@pytest.mark.parametrize("start", [None, "prism"])
@pytest.mark.parametrize("name", FITS)
def test_fits(data, expected, name, start):
    entry, paths = expected[name], load(data, name)
    fit = build(paths.network, entry).fit(paths, start=start)
    assert fit.converged
    assert fit.loglik == pytest.approx(entry["loglik"], abs=1e-4)
    assert list(fit.params.index) == list(entry["params"])
    assert_allclose(fit.params, list(entry["params"].values()), atol=1e-4)
    for kind, key in (("hessian", "se"), ("robust", "robust_se")):
        assert_allclose(fit.std_errors(kind), list(entry[key].values()), rtol=1e-3)


@pytest.mark.parametrize("name", POINTS)
def test_points(data, expected, name):
    paths = load(data, name)
    for point in expected[name]:
        model = build(paths.network, expected[f"sioux_falls/{POINTS[name]}"] | point)
        value = model.likelihood(paths).value(list(point["params"].values()))
        assert value == pytest.approx(point["loglik"], abs=1e-6)


@pytest.mark.parametrize("factor", [1e3, 1e-6, 1e9])
@pytest.mark.parametrize("name", ["sioux_falls/L0/GL", "sioux_falls/L0/L_mu_g"])
def test_units_do_not_matter(data, expected, name, factor):
    paths = load(data, name)
    fit = build(paths.network, expected[name]).fit(paths)
    rescaled = paths.network.assign(length=lambda links: factor * links["length"])
    other = build(rescaled, expected[name]).fit(paths)
    back = pd.Series(np.where(fit.params.index == "mu_g", 1, factor), fit.params.index)
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-8)
    assert_allclose(other.params * back, fit.params, rtol=1e-6)
    assert_allclose(other.std_errors() * back, fit.std_errors(), rtol=1e-5)


@pytest.mark.parametrize("name", ["sioux_falls/L0/L", "sioux_falls/L0/L_mu_g", "borlange/RL"])
@pytest.mark.parametrize("size", [-300, -20, 0, 5])
def test_poor_starts_reach_the_same_fit(data, expected, name, size, recwarn):
    paths = load(data, name)
    model = build(paths.network, expected[name])
    fit = model.fit(paths, start=dict.fromkeys(model.names[:1], size) | {model.names[1]: -size / 3})
    assert fit.converged
    assert fit.loglik == pytest.approx(expected[name]["loglik"], abs=1e-4)
    if size == 5:
        assert any("infeasible" in str(warning.message) for warning in recwarn)
        assert "infeasible" in fit.summary()


@pytest.mark.parametrize("name", ["Anaheim", "Braess", "SiouxFalls", "friedrichshain-center"])
@pytest.mark.parametrize("local", [0.0, 0.3])
def test_tntp_demand_is_conserved(data, name, local):
    network = gl.read_network(data / "tntp" / f"{name}_net.tntp")
    demand = gl.read_demand(data / "tntp" / f"{name}_trips.tntp")
    model = gl.Model(
        network,
        {"len": "length / mean(length)", "link": "1", "uturn": "uturn"},
        {"cap": "capacity / max(capacity)"},
    )
    flows = model.at({"len": -1, "link": -1, "uturn": -20, "cap": local}).flows(demand)

    def by_node(values, nodes):
        return values.groupby(nodes).sum().reindex(network.node_ids, fill_value=0).to_numpy()

    leaving, entering = (by_node(flows, network.links[end]) for end in ("source", "target"))
    starting, ending = (by_node(demand["flow"], demand[end]) for end in ("origin", "destination"))
    tolerance = 1e-9 * demand["flow"].max()
    assert_allclose(leaving - entering, starting - ending, atol=tolerance)
    closed = network._topology.closed
    assert_allclose(leaving[closed], starting[closed], atol=tolerance)


def test_a_robust_error_on_a_flat_likelihood_is_doubted(data):
    paths = load(data, "sioux_falls/L0")
    with pytest.warns(gl.GlrlWarning, match="robust errors of 'uturn' are under a fifth"):
        gl.Model(paths.network, {"len": "length", "uturn": "uturn"}).fit(paths)


@pytest.fixture(scope="module")
def family(data):
    return json.loads((data / "expected_family.json").read_text())


@pytest.mark.parametrize("place", ["sioux_falls/L0", "borlange"])
@pytest.mark.parametrize("kind", ["link_size", "nested", "nested_link_size"])
def test_link_size_and_nesting(data, family, place, kind):
    entry, paths = family[f"{place}/{kind}"], load(data, f"{place}/")
    network, terms = paths.network, {name: EXPRESSIONS[name] for name in entry["point"]}
    if place == "borlange":
        scales = pd.read_csv(data / "borlange" / "scale_attributes.csv", index_col="link_id")
        network = network.assign(**scales)
    else:
        terms["uturn"] = "uturn"
    point, nesting = dict(entry["point"]), {}
    if "link_size" in entry:
        terms["link_size"], point["link_size"] = "link_size", entry["link_size"]
    for column, value in entry.get("nesting", {}).items():
        name = f"scale_{column.removeprefix('scale_')}"
        nesting[name], point[name] = column, value
    model = gl.Model(network, terms, link_size=entry.get("reference"), nesting=nesting)
    by_path = model.likelihood(paths).per_path(point)
    assert by_path.sum() == pytest.approx(entry["loglik"], abs=2e-6)
    assert_allclose(by_path[:5], entry["first_paths"], atol=1e-8)
    if optimum := entry.get("optimum"):
        fit = model.fit(paths)
        assert fit.converged
        assert fit.loglik == pytest.approx(optimum["loglik"], abs=2e-4)
        assert fit.params.to_dict() == pytest.approx(optimum["params"], abs=2e-4)
        assert fit.std_errors("hessian").to_dict() == pytest.approx(optimum["se"], rel=2e-3)
        assert fit.std_errors().to_dict() == pytest.approx(optimum["robust_se"], rel=2e-3)
