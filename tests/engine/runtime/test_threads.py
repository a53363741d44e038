"""The thread pool, with plain Python for tasks."""

import _thread
import pickle
import threading
import time

import pytest

from glrl_fast.engine.runtime import quotas, threads
from tests.processes import posix_only, run_python


def until_abandoned(*_):
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        threads.stop_if_abandoned()
        time.sleep(0.001)
    raise TimeoutError


@pytest.mark.parametrize("long", [False, True])
def test_each_task_runs_once_and_all_threads_take_part(long):
    done, all_there = [], threading.Barrier(4, timeout=30)

    def task(index, worker):
        if index < 4:
            all_there.wait()
        time.sleep(0.001)
        done.append((index, worker, threading.get_ident()))

    threads.run(task, 40, 4, long)
    indices, workers, idents = zip(*done, strict=True)
    assert sorted(indices) == list(range(40)) and set(workers) == {0, 1, 2, 3}
    assert (threading.get_ident() in idents) != long


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("failing", [0, 1])
def test_a_failure_stops_the_others_and_reaches_the_caller(long, failing):
    both_there = threading.Barrier(2, timeout=30)

    def task(index, worker):
        both_there.wait()
        return 1 / 0 if worker == failing else until_abandoned()

    with pytest.raises(ZeroDivisionError):
        threads.run(task, 9, 2, long)
    assert not threads.abandon_flag()[0]


def test_an_outer_task_may_deal_with_an_inner_failure():
    handled = []

    def task(index, worker):
        with pytest.raises(ZeroDivisionError):
            threads.run(lambda *_: 1 / 0, 3, 2)
        handled.append(index)

    threads.run(task, 5, 2, long=True)
    assert len(handled) == 5


def test_a_team_and_an_aside_are_abandoned_with_their_caller(ctrl_c):
    all_there, ended = threading.Barrier(3, _thread.interrupt_main, 30), threading.Semaphore(0)

    def member(*_):
        all_there.wait()
        with pytest.raises(threads.Abandoned):
            until_abandoned()
        ended.release()

    def task(index, worker):
        return threads.aside(member) if index else threads.together(member, 2, long=False)

    with pytest.raises(KeyboardInterrupt):
        threads.run(task, 2, 2, long=True)
    assert all(ended.acquire(timeout=30) for _ in range(3))


def test_the_caller_does_the_work_if_no_thread_can_start(monkeypatch):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_idle", [])
    monkeypatch.setattr(_thread, "start_new_thread", refuse)
    done = []
    threads.run(lambda index, worker: done.append(index), 3, 2, long=True)
    threads.together(done.append, 2, long=True)
    assert done == [0, 1, 2, 0, 1] and threads.aside(lambda: 7) == 7


@posix_only
def test_thousands_of_interrupts_leave_the_pool_sound():
    code = """
import random, signal, sys, threading, time
from glrl_fast.engine.runtime import threads

def interrupt(*_):
    raise KeyboardInterrupt

def task(index, worker):
    if worker:  # the caller's own task may be cut short
        inside.add(worker)
    time.sleep(0)
    inside.discard(worker)

calls = [
    lambda: threads.run(task, 6, 3),
    lambda: threads.run(lambda index, worker: task(index, worker + 1), 6, 3, long=True),
    lambda: threads.together(abs, 3, long=False),
    lambda: threads.aside(int),
]
random.seed(0)
signal.signal(signal.SIGALRM, interrupt)
sys.unraisablehook = lambda _: signal.setitimer(signal.ITIMER_REAL, 1e-4)  # it hit a finaliser
threads.POLL_SECONDS, inside = 0.002, set()
for attempt in range(4000):
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-6, 2e-4))
        while True:
            calls[attempt % 4]()
    except KeyboardInterrupt:
        assert not inside and not threads.abandon_flag()[0]

# Each thread of the pool must come to rest where the next call finds it.
while threading.active_count() - 1 != len(threads._idle):
    time.sleep(0.01)
all_there = threading.Barrier(len(threads._idle))
threads.run(lambda *_: all_there.wait(), all_there.parties, all_there.parties, long=True)
print("sound")
"""
    assert run_python(code).stdout == "sound\n"


def test_a_callers_thread_may_outlive_the_main_thread():
    code = """
import atexit, threading
from glrl_fast.engine.runtime import threads

def work():
    done = []
    threads.run(lambda index, worker: done.append(index), 3, 2, long=True)
    threads.together(abs, 2, long=False)
    print(threads.aside(lambda: sum(done)))

atexit.register(work)
threading.Thread(target=lambda: (threading.main_thread().join(), work())).start()
"""
    result = run_python(code)
    assert (result.stdout, result.stderr) == ("3\n3\n", "")


@pytest.mark.parametrize(("requested", "there"), [(None, 4), (16, 4), (2, 2)])
def test_a_thread_count_adapts_to_the_machine_that_unpickles_it(requested, there, monkeypatch):
    monkeypatch.setattr(quotas, "cores", lambda: 64)
    count = threads.ThreadCount(requested)
    packed = pickle.dumps(count)
    monkeypatch.setattr(quotas, "cores", lambda: 4)
    assert (count, pickle.loads(packed)) == (requested or 64, there)
