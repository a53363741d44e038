"""Living inside someone else's program."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glrl_fast as gl
from bench import networks, workloads
from glrl_fast import generated
from glrl_fast.engine.runtime import memory
from tests.samples import district_fit, district_model, district_paths, needs_cholmod

ROOT = Path(__file__).parents[1]
THETA = np.array(list(generated.TRUE_PARAMS.values()))
KINDS = [
    ({}, "auto"),
    ({}, "lu-links"),
    pytest.param({}, "cholesky", marks=needs_cholmod),
    ({"gamma": 0.95}, "auto"),
    ({"max_links": "observed"}, "auto"),
]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def run_python(code, **keywords):
    options = {"cwd": ROOT, "capture_output": True, "text": True, "timeout": 400} | keywords
    result = subprocess.run([sys.executable, "-c", code], **options)
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.parametrize(("settings", "solver"), KINDS)
def test_pickles_and_callers_threads(settings, solver):
    likelihood = district_model(**settings).likelihood(district_paths(), solver=solver)
    points = [THETA * scale for scale in np.linspace(0.9, 1.2, 12)]
    expected = [np.append(*likelihood.value_and_gradient(point)) for point in points]
    for copy in (likelihood, pickle.loads(pickle.dumps(likelihood))):
        with ThreadPoolExecutor(4) as pool:
            results = [np.append(*result) for result in pool.map(copy.value_and_gradient, points)]
        # A warm start depends on what came before, within the solver's tolerance.
        assert_allclose(results, expected, rtol=0, atol=1e-7 if "gamma" in settings else 0)


def test_fits_and_choices_pickle():
    fit, choice = district_fit(), district_fit().choice()
    values = choice.values(5)
    fit_copy, choice_copy = pickle.loads(pickle.dumps((fit, choice)))
    assert fit_copy.summary() == fit.summary()
    assert fit_copy.bootstrap(2).params.equals(fit.bootstrap(2).params)
    assert choice_copy.values(5).equals(values)


@pytest.fixture(scope="module")
def grid():
    return workloads.on_network(networks.grid(45), 800, 2)


@pytest.mark.parametrize(("settings", "solver"), KINDS)
def test_results_do_not_depend_on_the_number_of_threads(grid, settings, solver):
    results = []
    for threads in (1, 2, 5):
        likelihood = grid.model(**settings).likelihood(grid.paths, threads, solver)
        results.append(
            [
                *np.append(*likelihood.value_and_gradient(grid.theta)),
                *likelihood.per_path(grid.theta),
            ]
        )
    assert likelihood._prepared.solver.observations.n_groups >= 4
    assert results[0] == results[1] == results[2]


def test_blocks_can_fall_to_different_solvers(grid):
    """One trip turns round in a dead end, which only its own block need solve over links."""
    topology = grid.network._topology
    dead_end = int(np.flatnonzero(np.diff(topology.turn_start) == 1)[0])
    back = topology.turn_to[topology.turn_start[dead_end]]
    onward = topology.turn_to[(topology.turn_from == back) & ~topology.is_uturn][0]
    detour = grid.network.link_ids[[dead_end, back, onward]].tolist()
    paths = gl.Paths.from_sequences(grid.network, [*grid.paths.sequences(), detour])
    with grid.model().likelihood(paths)._prepared.objective() as objective:
        mixed = objective(grid.theta, per_path=True)
    plain = grid.model().likelihood(paths, solver="lu-links")
    assert mixed.solvers == ("lu-nodes", "lu-links")
    assert_allclose(mixed.per_path, plain.per_path(grid.theta), atol=1e-9)
    assert_allclose(mixed.gradient, plain.value_and_gradient(grid.theta)[1], rtol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"gamma": 0.9}, {"max_links": "observed"}], ids=str)
def test_memory_is_bounded_as_destinations_grow(settings, monkeypatch):
    monkeypatch.setattr("glrl_fast.engine.solvers.discounted.WARM_START_FLOATS", 2**18)
    monkeypatch.setattr("glrl_fast.engine.observations.MOST_GROUPS", 4)
    network, peaks = networks.grid(45), []
    for n_destinations in (180, 1800):
        workload = workloads.on_network(network, n_destinations, 1).plain()
        likelihood = workload.model(**settings).likelihood(workload.paths, threads=1)
        likelihood.value(workload.theta)
        likelihood._prepared.release_memory()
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


def test_importing_compiles_nothing():
    code = """
import pkgutil, sys, glrl_fast
assert "numba" not in sys.modules and "pandas" not in sys.modules
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    for module in pkgutil.walk_packages(glrl_fast.__path__, "glrl_fast."):
        if not module.name.endswith("__main__"):
            __import__(module.name)
print(len(compiled.buffer))
"""
    assert run_python(code).stdout == "0\n"


def test_no_global_setting_changes():
    code = """
import os, numba, numpy, scipy.linalg, threadpoolctl
def settings():
    pools = [(pool["filepath"], pool["num_threads"]) for pool in threadpoolctl.threadpool_info()]
    config = {key: value for key, value in vars(numba.config).items() if key.isupper()}
    return sorted(pools), config, dict(os.environ), numpy.geterr(), 1e-300 * float("1e-10")
before = settings()
from tests.samples import *
district_fit().bootstrap(2)
assert settings() == before and before[-1] > 0
try:
    numba.threading_layer()
except ValueError:
    print("no threading layer")
"""
    assert run_python(code).stdout == "no threading layer\n"


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_default_thread_count_follows_affinity():
    allowed = os.sched_getaffinity(0)
    assert district_model().likelihood(district_paths()).threads == len(allowed)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        assert district_model().likelihood(district_paths()).threads == 1
    finally:
        os.sched_setaffinity(0, allowed)


@posix_only
@pytest.mark.parametrize("solver", ["auto", pytest.param("cholesky", marks=needs_cholmod)])
def test_calls_work_after_fork(solver):
    code = f"""
import os, signal
from bench import networks, workloads
grid = workloads.on_network(networks.grid(150), 40, 2)
likelihood = grid.model().likelihood(grid.paths, threads=3, solver={solver!r})
value = likelihood.value(grid.theta)
if (child := os.fork()) == 0:
    signal.alarm(100)
    n_failed = grid.model().fit(grid.paths).bootstrap(2).n_failed
    os._exit(int(likelihood.value(grid.theta) != value or n_failed))
print(os.waitpid(child, 0)[1])
"""
    assert run_python(code).stdout == "0\n"


@posix_only
@pytest.mark.parametrize(
    "call",
    [
        "slow.fit(grid.paths)",
        "fit.bootstrap(100_000)",
        "while True: grid.model(gamma=0.999).at(dict(cost=0.1, constant=0, green=0)).values(7)",
        "while True: likelihood.value(1000 * grid.theta)",
    ],
)
def test_ctrl_c_stops_long_work(call):
    code = f"""
import signal
from bench import networks, workloads
from tests.samples import *
signal.signal(signal.SIGINT, signal.default_int_handler)
district_model(gamma=0.9).likelihood(district_paths()).value([-1, -1, 0, 0])
grid, fit = workloads.on_network(networks.grid(120), 600, 1), district_fit()
slow, likelihood = grid.model(gamma=0.99), grid.model().likelihood(grid.paths)
value = likelihood.value(grid.theta)
try:
    print("ready", flush=True)
    {call}
except KeyboardInterrupt:
    print("stopped", likelihood.value(grid.theta) == value)
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            time.sleep(1.0)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=20)[0] == "stopped True\n"
        finally:
            child.kill()


@posix_only
def test_a_read_only_install_works(tmp_path):
    """Files stand where the cache folders would go, which stops even the superuser."""
    shutil.copytree(
        ROOT / "glrl_fast", tmp_path / "glrl_fast", ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = tmp_path / "glrl_fast" / "engine" / "__pycache__"
    blocked.touch()
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "none"))
    code = """
import glrl_fast as gl
network = gl.Network.from_links({"link_id": [1, 2], "source": [0, 1], "target": [1, 2]})
print(gl.Model(network, {"c": "1"}).at({"c": -2}).values(2).tolist(), gl.__file__)
"""
    result = run_python(code, cwd=tmp_path, env=os.environ | places)
    assert result.stdout.startswith(f"[-2.0, 0.0] {tmp_path}")
    assert result.stderr.count("compiling") == 1
    assert not list(tmp_path.rglob("*.nb[ic]"))
