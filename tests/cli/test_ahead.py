"""The second process of the demo's first run."""

import os
import signal
import subprocess
import sys

import numba
import pytest

from glrl_fast.cli import ahead
from glrl_fast.engine.runtime import caching
from tests.processes import ROOT, posix_only, run_python


@pytest.fixture
def started(monkeypatch, tmp_path):
    """The processes that are started, with two cores and an empty cache. They only sleep."""
    processes, start = [], subprocess.Popen

    def record(*arguments, **keywords):
        processes.append(start(*arguments, **keywords))
        return processes[-1]

    monkeypatch.setattr(subprocess, "Popen", record)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(ahead, "default_threads", lambda: 2)
    monkeypatch.setattr(ahead, "_PROGRAM", "import time; time.sleep(20)")
    return processes


def test_the_demo_finds_its_largest_kernel_ready_and_the_next_run_needs_no_help(tmp_path):
    code = """
from glrl_fast.cli import ahead, main
from glrl_fast.engine.likelihood.direct import _evaluate
from glrl_fast.engine.runtime.caching import is_worth_compiling
ahead.default_threads = lambda: 2
assert is_worth_compiling(_evaluate) and main(["demo"]) == 0
assert _evaluate.stats.cache_hits and not _evaluate.stats.cache_misses
assert not is_worth_compiling(_evaluate)
"""
    assert "local greenery fits better" in run_python(code, NUMBA_CACHE_DIR=str(tmp_path)).stdout


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ValueError])
def test_it_is_ended_when_the_block_fails(started, failure):
    with pytest.raises(failure), ahead.likelihood_compiled(None):
        raise failure
    assert [process.returncode not in (None, 0) for process in started] == [True]


def test_its_own_failure_does_no_harm(started, monkeypatch):
    monkeypatch.setattr(ahead, "_PROGRAM", "raise SystemExit(3)")
    with ahead.likelihood_compiled(2):
        pass
    monkeypatch.setattr(sys, "executable", "no such program")
    with ahead.likelihood_compiled(2):
        pass
    assert [process.returncode for process in started] == [3]


@pytest.mark.parametrize(
    ("threads", "cores", "can_write"), [(1, 2, True), (None, 1, True), (4, 1, True), (2, 2, False)]
)
def test_it_is_not_started_in_vain(started, monkeypatch, tmp_path, threads, cores, can_write):
    monkeypatch.setattr(ahead, "default_threads", lambda: cores)
    if not can_write:
        (tmp_path / "file").touch()
        monkeypatch.setattr(caching.KernelCache, "_folders", lambda _: [tmp_path / "file" / "x"])
    with ahead.likelihood_compiled(threads):
        assert not started


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_it_does_not_outlive_a_demo_that_is_stopped(tmp_path, name):
    code = """
import subprocess, sys
from glrl_fast.cli import ahead, main
ahead.default_threads = lambda: 2
subprocess.DEVNULL = None  # so that it shares the test's pipe
sys.exit(main(["demo"]))
"""
    demo = subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    for _ in range(2):  # once from each process
        assert "compiling kernels" in demo.stderr.readline()
    demo.send_signal(getattr(signal, name))  # not to the second process
    demo.communicate(timeout=100)  # it waits for all who hold the pipe
    assert demo.returncode in (130, -signal.SIGKILL)
    assert not list(tmp_path.rglob("direct._evaluate-*"))
