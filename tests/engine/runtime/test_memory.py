"""How much memory an evaluation takes, and the refusal of what would not fit."""

import tracemalloc

import pytest

import glrl_fast as gl
from bench import networks, workloads
from glrl_fast.engine.runtime import memory


@pytest.fixture(scope="module")
def few_and_many():
    network = networks.grid(45)
    return [workloads.on_network(network, n, 1).plain() for n in (180, 1800)]


@pytest.mark.parametrize("settings", [{}, {"gamma": 0.9}, {"max_links": "observed"}], ids=str)
def test_memory_is_bounded_as_destinations_grow(few_and_many, settings, monkeypatch):
    monkeypatch.setattr("glrl_fast.engine.solvers.discounted.WARM_START_FLOATS", 2**18)
    monkeypatch.setattr("glrl_fast.engine.likelihood.observations.MOST_GROUPS", 4)
    monkeypatch.setattr("glrl_fast.engine.likelihood.observations.WIDEST_GROUP", 6)
    peaks = []
    for workload in few_and_many:
        likelihood = workload.model(**settings).likelihood(workload.paths, threads=1)
        likelihood.value(workload.theta)
        likelihood._criterion.release_memory()
        tracemalloc.start()
        likelihood.value_and_gradient(workload.theta)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_a_problem_too_large_is_refused_with_its_size(monkeypatch):
    network = networks.grid(120)
    paths = gl.Paths.from_sequences(network, [[network.link_ids[0]]])
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e7)
    with pytest.raises(MemoryError, match=r"would need 0\.0\d+ GB of memory, and 0.01 GB"):
        gl.Model(network, {"cost": "cost"}).likelihood(paths, solver="lu-links")
    with pytest.raises(gl.InputError, match=r"prism of 1,000,000 links.*would need"):
        gl.Model(network, {"cost": "cost"}, max_links=10**6).likelihood(paths)
