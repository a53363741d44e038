"""A plain thread pool for kernels that release the GIL.

Numba's own threading layers abort after `fork` or under a caller's threads; this does neither.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from glrl_fast.support import arguments
from glrl_fast.support.arrays import Flags

MAX_THREADS = 1024
_pool = ThreadPoolExecutor(MAX_THREADS, "glrl_fast")  # starts threads only as they are needed
_this_thread = threading.local()


def _replace_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(MAX_THREADS, "glrl_fast")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_replace_pool)  # a child has none of its parent's threads


def default_threads() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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
    return getattr(_this_thread, "abandon", np.zeros(1, bool))


def run(task: Callable[[int, int], object], n_tasks: int, threads: int, long: bool = False) -> None:
    """Call task(index, worker) for each index below n_tasks; worker < threads.

    The caller works too, which saves a wake-up, unless the tasks are `long`: then it only waits,
    so that it can answer Ctrl-C.
    """
    is_outermost = not hasattr(_this_thread, "abandon")
    abandon = abandon_flag()
    indices = iter(range(n_tasks))
    failures: list[BaseException] = []

    def work(worker: int) -> None:
        is_nested = hasattr(_this_thread, "abandon")
        _this_thread.abandon = abandon
        try:
            for index in indices:
                if abandon[0] or failures:
                    return
                task(index, worker)
        except BaseException as failure:
            failures.append(failure)
            abandon[0] |= is_outermost
        finally:
            if not is_nested:
                del _this_thread.abandon

    caller_works = not (long and is_outermost)
    helpers: list[Future[None]] = []
    try:
        for worker in range(int(caller_works), min(threads, n_tasks)):
            helpers.append(_pool.submit(work, worker))
        if caller_works:
            work(0)
            helpers = [helper for helper in helpers if not helper.cancel()]
        for helper in helpers:
            helper.result()
    except BaseException:
        abandon[0] = True
        wait(helpers)  # they write to buffers that the caller may use again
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
    helpers = [_pool.submit(join, worker) for worker in range(1, threads)]
    try:
        join(0)
    finally:
        for helper in helpers:
            helper.cancel()
    if abandon_flag()[0]:
        raise Abandoned
