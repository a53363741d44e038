"""Compiling the likelihood's kernel on another core, while this process compiles others.

It takes as long as all the others together, and Numba compiles one kernel at a time in a process.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from glrl_fast.engine.likelihood import direct
from glrl_fast.engine.runtime import caching
from glrl_fast.engine.runtime.threads import POLL_SECONDS, default_threads
from glrl_fast.engine.sparse import ordering, symbolic, tours
from glrl_fast.model import Model
from glrl_fast.network.network import Network
from glrl_fast.trips.paths import Paths

_PROGRAM = f"import gc; gc.disable(); import {__name__} as ahead; ahead._compile_and_exit()"


def _exit_with_parent() -> None:
    os.read(0, 1)  # returns when the pipe closes, however the parent ends
    os._exit(1)


def _compile_and_exit() -> None:
    """The second process. It evaluates the smallest likelihood, which Python can order itself."""
    if os.name == "posix":  # on Windows a waiting read can hold up the loading of libraries
        threading.Thread(target=_exit_with_parent, daemon=True).start()
    for names in map(vars, (ordering, symbolic, tours)):
        for name, value in names.items():
            if getattr(value, "__module__", None) in (ordering.__name__, symbolic.__name__):
                names[name] = getattr(value, "py_func", value)
    network = Network.from_links({"link_id": [1, 2], "source": [0, 0], "target": [1, 1]})
    paths = Paths.from_sequences(network, [[1]])
    Model(network, {"c": "1"}).likelihood(paths, 1).value_and_gradient([0.0])
    os._exit(0)


@contextmanager
def likelihood_compiled(threads: int | None) -> Iterator[None]:
    """By the end of this block. If the other process fails, it is compiled on first use as ever."""
    second = None
    if threads != 1 and default_threads() > 1 and caching.is_worth_compiling(direct._evaluate):
        with suppress(OSError):
            second = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    try:
        yield
        while second and second.poll() is None:
            with suppress(subprocess.TimeoutExpired):
                second.wait(POLL_SECONDS)
    finally:
        if second:
            second.kill()
            second.communicate()
