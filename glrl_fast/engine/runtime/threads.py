"""A plain thread pool for kernels that release the GIL.

Numba's own threading layers abort after `fork` or under a caller's threads. `ThreadPoolExecutor`
refuses work once the main thread has ended, and Ctrl-C can leave one of its locks held. Here a
caller holds no lock, and changes what threads share only by single calls into C, which Ctrl-C
cannot split.
"""

import _thread
import atexit
import contextlib
import os
import threading
import time
from collections.abc import Callable
from contextvars import Context, ContextVar, copy_context
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import numpy as np

from glrl_fast.engine.runtime import quotas
from glrl_fast.support import arguments
from glrl_fast.support.arrays import Flags

MAX_THREADS = 1024
POLL_SECONDS = 0.05  # a wait without end is deaf to Ctrl-C on Windows

Job = Callable[[], object]
Result = TypeVar("Result")

_idle: list[SimpleQueue[Job]] = []  # the inboxes of threads that have nothing to do
_asides: dict[int, Flags] = {}  # the abandon flag of each thread that `aside` has started
_abandon: ContextVar[Flags | None] = ContextVar("abandon", default=None)


def default_threads() -> int:
    """The number of cores that this process may use."""
    return min(quotas.cores(), MAX_THREADS)


class ThreadCount(int):
    """The user's threads=, checked. Unpickled, it is at most the receiver's number of cores."""

    requested: int | None

    def __new__(cls, requested: Any) -> "ThreadCount":
        if requested is not None:
            requested = arguments.whole_number(requested, "threads", 1, MAX_THREADS)
        count = super().__new__(cls, requested or default_threads())
        count.requested = requested
        return count

    def __reduce__(self) -> tuple[Any, ...]:
        return _on_arrival, (self.requested,)


def _on_arrival(requested: int | None) -> ThreadCount:
    return ThreadCount(requested and min(requested, default_threads()))


class Abandoned(BaseException):
    """Unwinds a worker whose job has failed or been interrupted elsewhere."""


def abandon_flag() -> Flags:
    """One flag, raised when the current job is given up. Long kernels poll it."""
    flag = _abandon.get()
    return np.zeros(1, bool) if flag is None else flag


def stop_if_abandoned() -> None:
    if (flag := _abandon.get()) is not None and flag[0]:
        raise Abandoned


def _start_thread(job: Job) -> bool:
    """False if the system has no thread to give."""

    def start() -> None:  # Thread.start takes locks, so it runs where Ctrl-C does not reach
        try:
            threading.Thread(target=job, name="glrl_fast", daemon=True).start()
        except RuntimeError:
            job()

    try:
        _thread.start_new_thread(start, ())
    except RuntimeError:
        return False
    return True


def _serve(inbox: SimpleQueue[Job]) -> None:
    while True:
        Context().run(inbox.get())
        _idle.append(inbox)


def _hand_over(job: Job) -> bool:
    """Give a job that raises nothing to an idle thread, or else to a new one."""
    try:
        # This is _idle.pop().put(job) as one call, so that no thread is taken and then forgotten.
        next(map(SimpleQueue.put, iter(_idle.pop, None), [job]))
    except IndexError:
        inbox: SimpleQueue[Job] = SimpleQueue()
        inbox.put(job)
        return _start_thread(partial(_serve, inbox))
    return True


def _wait(news: SimpleQueue[None], until: Callable[[], object]) -> None:
    while not until():
        with contextlib.suppress(Empty):
            news.get(timeout=POLL_SECONDS)


def run(task: Callable[[int, int], object], n_tasks: int, threads: int, long: bool = False) -> None:
    """Call task(index, worker) for each index below n_tasks; worker < threads.

    The caller works too, which saves a wake-up, unless the tasks are `long`: then it only waits,
    so that it can answer Ctrl-C.
    """
    is_outermost, abandon = _abandon.get() is None, abandon_flag()
    indices = iter(range(n_tasks))
    failures: list[BaseException] = []
    is_busy: dict[int, bool] = {}  # for each helper that has begun; a later one finds no task left
    news: SimpleQueue[None] = SimpleQueue()

    def work(worker: int) -> None:
        _abandon.set(abandon)
        try:
            for index in indices:
                if abandon[0] or failures:
                    return
                task(index, worker)
        except (Exception, Abandoned) as failure:
            failures.append(failure)
            if is_outermost:  # or else an outer task may deal with it, and go on
                abandon[0] = True

    def assist(worker: int) -> None:
        is_busy[worker] = True
        try:
            work(worker)
        except BaseException as failure:
            failures.append(failure)
            abandon[0] = True
        is_busy[worker] = False
        news.put(None)

    def helpers_rest() -> bool:
        return True not in is_busy.values()

    caller_works = not (long and is_outermost)
    try:
        helpers = range(int(caller_works), min(threads, n_tasks))
        n_helpers = sum([_hand_over(partial(assist, worker)) for worker in helpers])
        if caller_works or not n_helpers:
            copy_context().run(work, 0)
        else:
            _wait(news, until=lambda: is_busy)
        _wait(news, until=helpers_rest)
    except BaseException:
        abandon[0] = True
        _wait(news, until=helpers_rest)  # they write to buffers that the caller may use again
        raise
    if failures:
        raise failures[0]
    if abandon[0]:
        raise Abandoned


def together(join: Callable[[int], object], threads: int, long: bool) -> None:
    """Call join(worker) on each thread, where any one call returns only when all the work is done.

    So the caller need not wait for the others; see `teamwork`.
    """
    if long:
        run(lambda worker, _: join(worker), threads, threads, long=True)
        return
    abandon, wanted = _abandon.get(), [join]

    def assist(worker: int) -> None:
        _abandon.set(abandon)  # or it would wait for ever for a task that the caller has dropped
        with contextlib.suppress(BaseException):  # what fails here fails for the caller too
            wanted[0](worker)

    try:
        for worker in range(1, threads):
            _hand_over(partial(assist, worker))
        join(0)
    finally:
        wanted[0] = lambda worker: None
    stop_if_abandoned()


def aside(function: Callable[[], Result]) -> Result:
    """function() on a new thread, for code that Ctrl-C would damage or could not stop.

    An interrupted caller raises the function's abandon flag, and leaves without waiting for it.
    """
    callers_flag, own_flag = abandon_flag(), np.zeros(1, bool)
    results: list[Result] = []
    failures: list[BaseException] = []
    news: SimpleQueue[None] = SimpleQueue()

    def call() -> None:
        _abandon.set(own_flag)
        _asides[threading.get_ident()] = own_flag
        try:
            stop_if_abandoned()
            results.append(function())
        except BaseException as failure:
            failures.append(failure)
        _asides.pop(threading.get_ident(), None)
        news.put(None)

    try:
        if not _start_thread(partial(copy_context().run, call)):
            return function()
        _wait(news, until=lambda: results or failures or callers_flag[0])
        if results:
            return results[0]
        raise failures[0] if failures else Abandoned
    finally:
        own_flag[0] = True


@atexit.register
def _let_asides_end() -> None:
    """LLVM may crash if the process ends under it."""
    while any(flag[0] for flag in _asides.copy().values()):
        time.sleep(POLL_SECONDS / 10)


def _forget_threads() -> None:
    """A forked child has none of its parent's threads, and no part in their job."""
    _idle.clear()
    _asides.clear()
    _abandon.set(None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
