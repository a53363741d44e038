"""A forked child can work, whatever the parent's other threads were doing for us."""

import os
import signal
import threading
import time
import traceback
from functools import cached_property

import pytest
from llvmlite.binding import ffi
from numba.core.compiler_lock import global_compiler_lock

from bench import networks, workloads
from tests.processes import posix_only, run_python
from tests.samples import district_fit, needs_cholmod

pytestmark = [posix_only, pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")]


def holds_in_a_child(claim):
    if (child := os.fork()) == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(60)
            os._exit(0 if claim() else 1)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(2)
    return os.waitpid(child, 0)[1] == 0


@pytest.fixture(scope="module")
def grid():
    return workloads.on_network(networks.grid(150), 40, 2)  # large enough for CHOLMOD's threads


@pytest.mark.parametrize("solver", ["auto", pytest.param("cholesky", marks=needs_cholmod)])
def test_calls_work_after_fork(grid, solver):
    replicates = district_fit().bootstrap(2, threads=2).params
    likelihood = grid.model().likelihood(grid.paths, threads=3, solver=solver)
    value = likelihood.value(grid.theta)
    assert holds_in_a_child(
        lambda: (
            likelihood.value(grid.theta) == value
            and district_fit().bootstrap(2, threads=2).params.equals(replicates)
        )
    )


@pytest.mark.parametrize("lock", [global_compiler_lock, ffi.lib._lock], ids=["Numba", "LLVM"])
def test_a_fork_while_the_compiler_is_busy(install, lock):
    advance, is_held = install().load().advance, threading.Event()

    def hold():
        with lock:
            is_held.set()
            time.sleep(0.2)

    threading.Thread(target=hold).start()
    is_held.wait()
    assert holds_in_a_child(lambda: advance(1) == 2)
    assert advance(1) == 2


def test_a_fork_during_a_lazy_import(install, monkeypatch):
    one = install()
    slow = "import time\nfrom glrl_fast.engine.tiny_user import begun\n"
    user = "import threading\nbegun = threading.Event()\n"
    one.write(
        slow_library=f"{slow}begun.set()\ntime.sleep(0.2)\nANSWER = 42",
        tiny_user=f"{user}def ask():\n    import slow_library\n    return slow_library.ANSWER",
    )
    monkeypatch.syspath_prepend(one.folder)
    module = one.load("tiny_user")
    threading.Thread(target=module.ask).start()
    module.begun.wait()
    assert holds_in_a_child(lambda: module.ask() == 42)


def test_a_fork_while_a_cached_property_is_computed(install, monkeypatch):
    begun, may_end = threading.Event(), threading.Event()

    class Slow:
        @cached_property
        def answer(self):
            if not begun.is_set():
                begun.set()
                may_end.wait()
            return 42

    monkeypatch.setattr(install().load("tiny_constant"), "Slow", Slow, raising=False)
    threading.Thread(target=lambda: Slow().answer).start()
    begun.wait()
    try:
        assert holds_in_a_child(lambda: Slow().answer == 42)
    finally:
        may_end.set()


def test_forks_throughout_another_threads_first_call():
    code = """
import os, signal, threading, time
import glrl_fast as gl

def call():
    network = gl.Network.from_links({"link_id": [1, 2], "source": [0, 1], "target": [1, 2]})
    return gl.Model(network, {"c": "1"}).at({"c": -2}).values(2).tolist() == [-2, 0]

first, children = threading.Thread(target=call), []
first.start()
for pause in (0.02, 0.05, 0.2):
    time.sleep(pause)
    if (child := os.fork()) == 0:
        signal.alarm(200)
        os._exit(not call())
    children.append(child)
print([os.waitpid(child, 0)[1] for child in children])
"""
    exec(code.partition("first, children")[0] + "call()", {})  # or each child would compile
    result = run_python(code)
    assert result.stdout == "[0, 0, 0]\n" and "Exception" not in result.stderr
