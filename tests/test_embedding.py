"""Living inside someone else's program: its settings and its Ctrl-C."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from bench import networks, workloads
from tests.processes import ctrl_c, run_python  # noqa: F401
from tests.samples import district_fit, district_model, district_paths


def test_no_global_setting_changes():
    code = """
import ctypes, os, signal, sys, numba, numpy, scipy.linalg, threadpoolctl
def tiny():
    return 1e-300 * float("1e-10")
def action(number):  # as the system has it, where C code may have changed it: handler and flags
    found = ctypes.create_string_buffer(256)
    assert ctypes.CDLL(None).sigaction(number, None, found) == 0
    return found[:8], found[136:140]
def settings():
    pools = [(pool["filepath"], pool["num_threads"]) for pool in threadpoolctl.threadpool_info()]
    config = {key: value for key, value in vars(numba.config).items() if key.isupper()}
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    handlers += [action(number) for number in range(1, 32) if sys.platform == "linux"]
    blocked = os.name == "posix" and signal.pthread_sigmask(signal.SIG_BLOCK, [])
    return sorted(pools), config, handlers, blocked, dict(os.environ), numpy.geterr(), tiny()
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


@pytest.fixture(scope="module")
def grid():
    district_model(gamma=0.9).likelihood(district_paths()).value_and_gradient([-1, -1, 0, 0])
    return workloads.on_network(networks.grid(120), 600, 1)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("call", ["fit", "bootstrap", "executor", "values", "logs"])
def test_ctrl_c_stops_long_work(grid, call):
    """The signal reaches another thread than the main one, so it wakes no wait."""
    fit, likelihood = district_fit(), grid.model().likelihood(grid.paths, threads=2)
    value, pressed = likelihood.value(grid.theta), []
    slow = {"cost": 0.1, "constant": 0, "green": 0}
    work = {
        "fit": lambda: grid.model(gamma=0.99).fit(grid.paths, threads=2),
        "bootstrap": lambda: fit.bootstrap(10_000, threads=2),
        "executor": lambda: fit.bootstrap(10_000, executor=pool),
        "values": lambda: grid.model(gamma=0.999).at(slow, threads=2).values(7),
        "logs": lambda: likelihood.value(1000 * grid.theta),
    }[call]

    def press():
        while time.process_time() < start + 0.7:
            time.sleep(0.01)
        pressed.append(time.process_time())
        signal.raise_signal(signal.SIGINT)

    start = time.process_time()
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(2) as pool:
        threading.Thread(target=press).start()
        while time.process_time() < start + 30:
            work()
    assert time.process_time() - pressed[0] < 2  # of CPU time on two threads, whatever the load
    assert likelihood.value(grid.theta) == value
