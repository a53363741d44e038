"""`glrl compile`: build every kernel now, so that no later run has to wait.

A kernel is compiled for the types that it is called with, so small jobs on generated data call
them all. Numba compiles one kernel at a time, so each core gets a process.
"""

import multiprocessing
import signal
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast import generated
from glrl_fast.cli.console import Status, timed
from glrl_fast.engine import reachability
from glrl_fast.engine.runtime.threads import aside, default_threads
from glrl_fast.errors import InputError, unwarned
from glrl_fast.estimation.executors import gather
from glrl_fast.io.trips.points import match
from glrl_fast.model import Model
from glrl_fast.trips.paths import Paths

SIDE = 70  # nodes, of a grid


def run(args: Namespace) -> Status:
    others, spawn = multiprocessing.active_children(), multiprocessing.get_context("spawn")
    n_processes = min(args.threads or default_threads(), len(JOBS))
    deafen = signal.signal, (signal.SIGINT, signal.SIG_IGN)  # this process answers Ctrl-C
    with timed("The kernels were ready"), ProcessPoolExecutor(n_processes, spawn, *deafen) as pool:
        try:
            aside(lambda: list(gather(pool.submit(do, job) for job in JOBS)))
        except BaseException:
            for child in set(multiprocessing.active_children()).difference(others):
                child.terminate()
            raise
        _require_kept()
    return Status.DONE


def _require_kept() -> None:
    """One small kernel, which the jobs have used, must now come from a file."""
    kernel: Any = reachability.breadth_first
    if not kernel.signatures:
        _choice().values(_demand()["destination"].iloc[0])
        if not kernel.stats.cache_hits:
            raise InputError(
                "The kernels could not be kept. "
                "Set NUMBA_CACHE_DIR to a folder that is writable and has room."
            )


def do(job: Callable[[], None]) -> None:
    with unwarned():
        job()


_network = cache(generated.district)


@cache
def _demand() -> Any:
    return generated.district_demand(_network(), 40, 4)


@cache
def _paths() -> Paths:
    return _choice().simulate(_demand())


def _model(**keywords: Any) -> Model:
    usual: dict[str, Any] = {"global_utility": generated.GLOBAL_UTILITY, "fixed": generated.FIXED}
    return Model(_network(), **usual | keywords)


def _choice(**keywords: Any) -> Any:
    model = _model(**keywords)
    return model.at({name: generated.TRUE_PARAMS.get(name, -0.05) for name in model.names}, 1)


def _evaluate(paths: Paths | None = None, solver: str = "auto", **keywords: Any) -> None:
    choice, links = _choice(**keywords), np.zeros(len(_network().links))
    likelihood = choice.model.likelihood(_paths() if paths is None else paths, 1, solver)
    likelihood.value_and_gradient(choice.params)
    likelihood.with_utilities(choice.params, links)
    likelihood.hessian(choice.params)


def _predict(**keywords: Any) -> None:
    choice = _choice(**keywords)
    choice.flows(_demand())
    choice.simulate(_demand())
    choice.skims(_demand(), {"length": "length"})
    choice.best_paths(_demand())
    choice.probabilities(_demand()["destination"].iloc[0], origin=_demand()["origin"].iloc[0])


def _corridors() -> None:
    sized: dict[str, Any] = {
        "global_utility": generated.GLOBAL_UTILITY | {"size": "link_size"},
        "link_size": {"len": -0.32, "uturn": -20.0},
    }
    nested: dict[str, Any] = {"nesting": {"out": "outdegree"}}
    for keywords in (sized, nested):
        _evaluate(**keywords)
        _predict(**keywords)
    # Only a larger network is solved by sweeps.
    node = np.arange(SIDE**2).reshape(SIDE, SIDE)
    ends = {
        "source": np.append(node[:-1], node[:, :-1]),
        "target": np.append(node[1:], node[:, 1:]),
    }
    places = pd.DataFrame({"x": 1000.0 + node.ravel() % SIDE, "y": 1000.0 + node.ravel() // SIDE})
    grid = generated.two_way_network(pd.DataFrame(ends), places)
    model = Model(grid, {"links": "1"}, **nested)
    path = Paths.from_sequences(grid, [[0, 1, 2]], node=True)
    model.likelihood(path, 1).value_and_gradient([-3.0, -0.05])


def _shared_factor() -> None:
    for solver in ("auto", "lu-links"):
        _evaluate(solver=solver, local_utility=generated.LOCAL_UTILITY)
    if find_spec("sksparse"):
        _evaluate(solver="cholesky")
    with_gaps = [links[:1] + links[3:] for links in _paths().sequences()]
    paths = Paths.from_sequences(_network(), with_gaps, gaps="keep")
    _evaluate(paths, unseen={"long": "length"})
    _evaluate(paths, unseen="skip", max_links="observed")


def _traces() -> None:
    match(_network(), generated.gps_points(_paths().select([0, 1]), 50))


def _discounting() -> None:
    _evaluate(gamma=0.9)
    _predict(gamma=0.9)


def _prediction() -> None:
    _predict()
    _predict(local_utility=generated.LOCAL_UTILITY)
    _predict(max_links=60)
    by_length = _model(global_utility={"len": "length", "uturn": "uturn"}).at({"len": -0.5}, 1)
    by_length.equilibrium(_demand(), "length", 1000)
    _paths().inspect()
    _paths().clean(loops=True)


JOBS = _corridors, _shared_factor, _traces, _discounting, _prediction  # the longest first
