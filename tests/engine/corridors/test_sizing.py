"""Link sizes by each method, against the dense reference and against each other."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glrl_fast as gl
from bench import networks
from glrl_fast.engine.corridors import factored_sizes, link_size
from glrl_fast.engine.corridors.factored_sizes import FactoredSizes
from glrl_fast.engine.runtime.memory import TooLargeError
from glrl_fast.engine.runtime.simd import LANES
from tests.cases import random_case, terms

pytestmark = pytest.mark.filterwarnings("ignore:.*have no heading")

METHODS = ("NodeSystem", "LinkSystem", "corridors")
REFERENCE = {"cost": -3.0, "uturn": -20.0}


@pytest.fixture
def used(monkeypatch):
    """The method that has served each block."""
    methods, find, sizes_of = [], FactoredSizes.find, link_size.sizes_of

    def by_factor(self, *arguments):
        if sizes := find(self, *arguments):
            methods.append(type(self.system).__name__)
        return sizes

    monkeypatch.setattr(FactoredSizes, "find", by_factor)
    monkeypatch.setattr(
        link_size, "sizes_of", lambda it: methods.append("corridors") or sizes_of(it)
    )
    return methods


def sizes(paths, reference, method="NodeSystem", threads=1, more=None):
    """(paths, links), by this method or a later one."""
    expressions = terms(reference.keys() - (more or {}).keys()) | (more or {})
    model = gl.Model(paths.network, expressions | {"size": "link_size"}, link_size=reference)
    with pytest.MonkeyPatch.context() as patch:
        if method == "corridors":
            patch.setattr(FactoredSizes, "of", lambda *_: None)
        request = "lu-links" if method == "LinkSystem" else "auto"
        solver = model.likelihood(paths, threads, request)._criterion.solver
    table, choices = np.empty((len(paths), len(paths.network.links))), solver.choices
    for block in (block for task in solver.tasks for block in task.blocks):
        by_lane, own = np.zeros((LANES, table.shape[1])), slice(block.begin, block.end)
        np.add.at(by_lane, (block.sizes.lane, block.sizes.link), block.sizes.amount)
        table[choices.path[own]] = by_lane[choices.lane[own]]
    return table


def expected(case, reference):
    plain, rows = case.reference(reference), []
    for walk in case.walks:
        stops = tuple(np.flatnonzero(case.head == case.head[walk[-1]]))
        stops = stops if case.paths.destination == "node" else (walk[-1],)
        origin = case.tail[walk[0]] if case.paths.origin == "node" else None
        rows.append(plain.link_sizes(stops, walk[0], origin))
    return np.array(rows)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(12))
def test_each_method_gives_the_reference(seed, method, used):
    """With parallel links, self-loops, dead ends, an island and centroids."""
    origin = ("link", "node")[seed % 2]
    case = random_case(seed, origin=origin, centroids=seed % 3 == 0, n_nodes=8 + 10 * (seed % 4))
    reference = {"cost": -1.4, "green": 0.3, "uturn": (-1.5, 0.0, -4.0)[seed // 4]}
    assert_allclose(sizes(case.paths, reference, method), expected(case, reference), atol=2e-11)
    assert set(used) == {method}


@pytest.mark.parametrize(
    ("shape", "change"),
    [
        ({"turn_term": True}, {"left": -0.4}),
        ({"bans": True}, {}),
        ({"destination": "link"}, {}),
        ({}, {"uturn": 0.3}),
    ],
    ids=str,
)
def test_links_serve_where_nodes_do_not_apply(shape, change, used):
    case, reference = random_case(3, **shape), {"cost": -1.6, "uturn": -1.5} | change
    assert_allclose(sizes(case.paths, reference), expected(case, reference), atol=2e-11)
    assert set(used) == {"LinkSystem"}


def test_a_start_into_a_dead_end_is_left_to_links(used):
    """Over nodes, its z would be the difference of two numbers that are e³⁰ times as large."""
    ends = {"source": [0, 1, 1, 2, 1], "target": [1, 0, 2, 3, 3], "link_id": range(5)}
    network = gl.Network.from_links(ends | {"cost": [1.0] * 5})
    paths = gl.Paths.from_sequences(network, [[1, 0, 4]])
    longer = 1 / (1 + np.e)
    assert_allclose(
        sizes(paths, {"cost": -1.0, "uturn": -30.0}), [[1, 1, longer, longer, 1 - longer]]
    )
    assert used == ["LinkSystem"]


@pytest.fixture(scope="module")
def trips():
    """Short ones, on a grid that is much larger than they are."""
    network = networks.grid(70)
    demand = gl.generated.random_demand(
        network, network._column("cost")[1], (0, 8), np.full(8, 10), 0
    )
    return gl.Model(network, terms(REFERENCE)).at(REFERENCE).simulate(demand)


@pytest.mark.parametrize("origin", ["link", "node"])
@pytest.mark.parametrize("method", METHODS[:2])
def test_subtrees_without_flow_are_left_out(trips, origin, method, used, monkeypatch):
    paths, shares, descend = replace(trips, origin=origin), [], factored_sizes._descend

    def spy(*arguments):
        result = descend(*arguments)
        shares.append(arguments[4].is_known.mean())
        return result

    monkeypatch.setattr(factored_sizes, "_descend", spy)
    pruned = sizes(paths, REFERENCE, method)
    assert set(used) == {method} and 0 < max(shares) < 0.6
    assert np.array_equal(pruned, sizes(paths, REFERENCE, method, threads=3))
    assert_allclose(pruned, sizes(paths, REFERENCE, "corridors"), rtol=0, atol=1e-10)


def test_blocks_beyond_the_range_of_floats_are_left_to_corridors(used):
    """The first 16 trips are short. The last has a z of e⁻¹⁰⁰⁰, and two routes at its end."""
    source, target = [*range(101), 100], [*range(1, 102), 101]
    table = {"source": source, "target": target, "cost": [1.0] * 101 + [1.1], "link_id": range(102)}
    network = gl.Network.from_links(table)
    paths = gl.Paths.from_sequences(network, [*(range(i, 17) for i in range(16)), range(101)])
    table = sizes(paths, {"cost": -10.0})
    assert_allclose(table[:16], np.triu(np.ones((16, 102))) * (np.arange(102) < 17))
    assert_allclose(table[16], [1] * 100 + [1 / (1 + np.exp(-1)), 1 / (1 + np.e)])
    assert "corridors" in used


def test_a_reference_that_differs_by_trip_is_left_to_corridors(used):
    case = random_case(2)
    rain = pd.DataFrame({"rain": 0.5}, case.paths.trips.index)
    table = sizes(
        replace(case.paths, trips=rain), {"cost": -1, "wet": -1}, more={"wet": "cost*rain"}
    )
    assert_allclose(table, expected(case, {"cost": -1.5}), atol=2e-11)
    assert set(used) == {"corridors"}


def test_short_memory_costs_threads_and_then_the_factor(used, monkeypatch):
    case, reference = random_case(2), {"cost": -1.5}
    monkeypatch.setattr(factored_sizes, "available_bytes", lambda: 0)
    assert_allclose(sizes(case.paths, reference, threads=2), expected(case, reference), atol=2e-11)
    assert set(used) == {"NodeSystem"}

    def refuse(*_):
        raise TooLargeError("too large")

    used.clear()
    monkeypatch.setattr(factored_sizes, "factorize", refuse)
    assert_allclose(sizes(case.paths, reference), expected(case, reference), atol=2e-11)
    assert set(used) == {"corridors"}


def test_a_reference_without_a_value_function_is_refused():
    with pytest.raises(gl.InfeasibleError, match="Link size cannot be computed"):
        sizes(random_case(2).paths, {"cost": -0.1})
