"""A fit that is shared among workers gives the serial result."""

import gc
import multiprocessing
import os
import pickle
import signal
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glrl_fast as gl
from glrl_fast import generated
from glrl_fast.engine.solver import Deferred
from glrl_fast.errors import unwarned
from glrl_fast.estimation import executors
from glrl_fast.estimation.criteria import people
from glrl_fast.estimation.criteria.distributed import Distributed, share_out
from tests.estimation import test_effects, test_gaps, test_traces
from tests.samples import district_fit, district_model, district_paths, fork

pytestmark = pytest.mark.filterwarnings("error")

SIZED = {"global_utility": generated.GLOBAL_UTILITY | {"size": "link_size"}}


class Wire(Executor):
    """Three workers in this process, which get only copies. It notes the bytes of each task."""

    _max_workers = 3

    def __init__(self):
        self.sizes = []

    def submit(self, *task):
        work, *arguments = pickle.loads(there := pickle.dumps(task))
        back, future = pickle.dumps(work(*arguments)), Future()
        self.sizes.append(len(there) + len(back))
        future.set_result(pickle.loads(back))
        return future


def assert_same(there, here, tolerance=1e-9):
    assert there.converged and there.warnings == here.warnings
    assert_allclose([there.loglik, there.null_loglik], [here.loglik, here.null_loglik], tolerance)
    assert (abs(there.params - here.params) < 1e3 * tolerance * here.std_errors()).all()
    assert_allclose(there.std_errors(), here.std_errors(), 1e4 * tolerance)


@pytest.mark.parametrize(
    ("keywords", "tolerance"),
    [
        ({}, 1e-12),
        ({"max_links": "observed"}, 1e-12),
        ({"local_utility": {"green": "green * person / max(person)"}}, 1e-12),
        ({"gamma": 0.97}, 1e-8),
        ({"nesting": {"out": "outdegree"}}, 1e-8),
        (SIZED | {"link_size": "fitted"}, 1e-8),
    ],
    ids=lambda each: ",".join(each) if isinstance(each, dict) else "",
)
def test_every_kind_of_model(keywords, tolerance):
    model, paths, wire = district_model(**keywords), district_paths(), Wire()
    there, here = model.likelihood(paths, executor=wire), model.likelihood(paths)
    theta = [generated.TRUE_PARAMS.get(name, -0.02) for name in here.names]
    assert_allclose(there.per_path(theta), here.per_path(theta), 0, 100 * tolerance)
    wire.sizes.clear()
    ours, wanted = there.value_and_gradient(theta), here.value_and_gradient(theta)
    assert_allclose(np.append(*ours), np.append(*wanted), 0, 1e3 * tolerance * abs(wanted[0]))
    assert len(wire.sizes) == 3 and max(wire.sizes) < 1500  # only parameters and sums
    solver = there._criterion.solver
    assert isinstance(solver, Deferred) and "prepared" not in vars(solver)


@unwarned()
def test_workers_give_the_formulas_for_their_own_rows():
    model, paths, wire = district_model(), district_paths(), Wire()
    there, here = model.likelihood(paths, executor=wire), model.likelihood(paths)
    theta = [generated.TRUE_PARAMS[name] for name in here.names]
    wire.sizes.clear()
    assert_allclose(there.hessian(theta), here.hessian(theta), 1e-11)
    assert len(wire.sizes) == 3 and "prepared" not in vars(there._criterion.solver)
    assert_allclose(there.scores(theta), here.scores(theta), 0, 1e-11)


def test_the_two_steps_of_link_size():
    model, paths = district_model(**SIZED, link_size="fitted"), district_paths().select(range(100))
    assert_same(model.fit(paths, executor=Wire()), model.fit(paths), 1e-6)


def test_gaps_where_one_share_has_none():
    model, gapped = test_gaps.model(test_gaps.UNSEEN), test_gaps.with_gaps()
    assert_same(model.fit(gapped, executor=Wire()), test_gaps.fitted())
    few = [*test_gaps.complete().sequences()[:60], max(gapped.sequences(), key=len)]
    paths = gl.Paths.from_sequences(model.network, few, gaps="keep")
    there, here = (model.likelihood(paths, executor=each) for each in (Wire(), None))
    assert paths._n_gaps
    assert_allclose(*(each.per_path(test_gaps.fitted().params) for each in (there, here)), 1e-10)


def test_each_worker_keeps_whole_traces():
    (model, _, traces), wire = test_traces.observed(), Wire()
    fit = model.fit(traces, executor=wire)
    assert_same(fit, test_traces.fitted(), 1e-7)
    assert np.median(wire.sizes) < 1500 and len(fit.matched) == len(traces)


@pytest.mark.parametrize(("kind", "sd"), [("links", "auto"), ("turns", 0.4)])
def test_the_penalty_of_effects_counts_once(kind, sd):
    model, wanted, wire = (
        test_effects.model_of(kind, effects_sd=sd),
        test_effects.fitted(kind, sd),
        Wire(),
    )
    fit = model.fit(test_effects.trips(kind)[2], executor=wire)
    assert_same(fit, wanted, 1e-5)
    assert_allclose(fit.effects, wanted.effects, 0, 1e-3)
    assert len(wire.sizes) > 100


MIXTURES = {
    "a panel alone": {"panel": "person"},
    "classes": {"classes": 2, "membership": {"age": "person / 60"}, "panel": "person"},
    "classes of trips": {"classes": 2},
    "random": {"random": {"len": "uniform"}, "panel": "person", "max_links": "observed"},
}


@pytest.mark.parametrize("keywords", MIXTURES.values(), ids=MIXTURES)
def test_a_persons_trips_stay_together(keywords, monkeypatch):
    monkeypatch.setattr(people, "FIRST_SIZES", ((), (3,)))  # so that the rule must be refined
    model, wire = district_model(**keywords), Wire()
    there, here = (model.likelihood(district_paths(), executor=each) for each in (wire, None))
    theta = np.array([generated.TRUE_PARAMS.get(name.split(":")[0], 0.2) for name in here.names])
    theta *= np.linspace(1, 1.3, len(theta))
    if "random" in keywords:
        theta[~np.isin(here.names, list(generated.TRUE_PARAMS))] = 0.15
    assert_allclose(there.per_path(theta), here.per_path(theta), 1e-11)
    wire.sizes.clear()
    assert_allclose(*(np.append(*each.value_and_gradient(theta)) for each in (there, here)), 1e-9)
    assert len(wire.sizes) == 3 and max(wire.sizes) < 1500 and np.isfinite(here.value(theta))
    assert (there._criterion.rule.size > 3) == ("random" in keywords)


@unwarned()
def test_a_fit_of_classes_to_a_panel_of_traces():
    traces = test_traces.observed()[2].select(range(60))
    traces.trips["person"] = np.arange(60) % 20
    shared = [name for name in test_traces.observed()[0].names if name != "len"]
    model = test_traces.with_keywords(classes=2, shared=shared, panel="person")
    there, here = (model.fit(traces, executor=each) for each in (Wire(), None))
    assert_allclose(there.loglik, here.loglik, 1e-7)


def test_added_utilities_and_other_weights():
    model, paths, random = district_model(), district_paths(), np.random.default_rng(0)
    both = [model.likelihood(paths, executor=each) for each in (Wire(), None)]
    theta, links = district_fit().params, random.normal(0, 0.05, len(paths.network.links))
    assert_allclose(*(each.with_utilities(theta, links).links for each in both), 0, 1e-9)
    weights, values = random.random(len(paths)), []
    for each in both:
        with each._criterion.objective(weights) as objective:
            values.append(objective(theta.to_numpy()).value)
    assert_allclose(*values, 1e-12)


def test_failures_are_the_serial_ones():
    model, paths = district_model(), district_paths()
    assert model.likelihood(paths, executor=Wire()).value(np.ones(len(model.names))) == -np.inf
    with pytest.raises(gl.InfeasibleError, match="Link size cannot be computed"):
        district_model(**SIZED, link_size={"len": 1.0}).fit(paths, executor=Wire())
    with pytest.raises(gl.InputError, match="executor must be"):
        model.fit(paths, executor=2)


def test_more_workers_than_destinations():
    network, paths = fork(10, 30)
    fit = gl.Model(network, {"slow": "slow"}).fit(paths, executor=Wire())
    assert_allclose(fit.params, np.log(10 / 30), 1e-6)


def test_shares_hold_whole_destinations_in_proportion_to_strength():
    network = generated.district()
    demand = generated.district_demand(network, 3000, 400)
    paths = district_model(network).at(generated.TRUE_PARAMS).simulate(demand, seed=0)
    shares = share_out(district_model(network).likelihood(paths)._criterion, [1, 3])
    assert sorted(np.concatenate(shares)) == list(range(len(paths)))
    assert not len(np.intersect1d(*(paths._stop_sets()[0][rows] for rows in shares)))
    assert 2 < len(shares[1]) / len(shares[0]) < 4.5


def test_a_fit_outlives_its_executor_and_a_copy_needs_none():
    model, paths, wanted = district_model(), district_paths(), district_fit()
    with ThreadPoolExecutor(2) as pool:
        fit, likelihood = model.fit(paths, executor=pool), model.likelihood(paths, executor=pool)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_same(each, wanted)
        assert_allclose(each.bootstrap(3).params, wanted.bootstrap(3).params, 1e-5)
    assert fit.profile_gamma([0.99])["converged"].all()
    assert_allclose(pickle.loads(pickle.dumps(likelihood)).value(fit.params), fit.loglik, 1e-12)


def n_kept():
    return len({name for name, _ in executors._kept})


def test_processes_keep_only_what_is_still_in_use():
    gc.collect()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for _ in range(2):
            assert_same(district_model().fit(district_paths(), executor=pool), district_fit())
        assert pool.submit(n_kept).result() == 1


def held(client):
    return [workers for key, workers in client.who_has().items() if "glrl-problem" in key]


def test_dask_workers_keep_a_share_each_until_it_is_dropped(client):
    likelihood, fit = district_model().likelihood(district_paths(), executor=client), district_fit()
    for _ in range(10):
        assert_allclose(likelihood.value(fit.params), fit.loglik, 1e-13)
    assert sorted(address for each in held(client) for address in each) == sorted(client.nthreads())
    del likelihood
    gc.collect()
    deadline = time.monotonic() + 20
    while held(client) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not held(client)


def test_a_dask_worker_is_killed_during_the_fit(client, monkeypatch):
    pids, calls, evaluate = client.run(os.getpid), [], Distributed.evaluate

    def evaluate_and_kill(self, *arguments):
        calls.append(list(self._dealt[1].homes))
        if len(calls) == 4:
            os.kill(pids[calls[0][0]], signal.SIGKILL)
        if len(calls) == 8:
            client.wait_for_workers(2, timeout=120)  # Dask starts another
        return evaluate(self, *arguments)

    monkeypatch.setattr(Distributed, "evaluate", evaluate_and_kill)
    assert_same(district_model().fit(district_paths(), executor=client), district_fit(), 1e-11)
    assert calls[-1] != calls[0] and sorted(calls[-1]) == sorted(client.nthreads())
