"""Sharing tasks between threads that are all inside one kernel.

Going back to Python between the stages of an evaluation would put threads to sleep, and waking one
takes as long as factoring a small network. A *queue* is two counters that start at zero: the tasks
claimed and the tasks finished. Any number of threads may work on it, and may join late.

Finishing a task releases what it wrote and reading the count acquires that, so a task sees the
results that it waited for on ARM too, which reorders plain loads and stores.
"""

import ctypes
import sys
from typing import Any

from llvmlite import binding, ir
from numba import types

from glrl_fast.engine.runtime import simd
from glrl_fast.engine.runtime.compiling import inlined, subroutine
from glrl_fast.engine.runtime.simd import Pointer, Value, at
from glrl_fast.support.arrays import Flags, Ints

_CLAIMED, _FINISHED = 0, 1
_counter = types.CPointer(types.int64)

if sys.platform == "win32":
    _yield_core = ctypes.WinDLL("kernel32").SwitchToThread
else:
    _yield_core = ctypes.CDLL(None).sched_yield
binding.add_symbol("glrl_fast_yield_core", ctypes.cast(_yield_core, ctypes.c_void_p).value)


@simd.operation(types.int64(_counter))
def _increment(builder: Any, counter: Value) -> Value:
    return builder.atomic_rmw("add", counter, ir.IntType(64)(1), "seq_cst")


@simd.operation(types.int64(_counter))
def _read(builder: Any, counter: Value) -> Value:
    return builder.load_atomic(counter, "acquire", 8)


@simd.operation(types.void())
def _give_way(builder: Any) -> None:
    """Lets the thread that is waited for run, if there are more threads than cores."""
    simd.call(builder, "glrl_fast_yield_core", ir.IntType(32))


@subroutine
def claim(queue: Pointer, needs_finished: Ints, abandon: Flags) -> int:
    """The next task, once needs_finished[task] others are finished. −1 when all of them are."""
    task, n_tasks = _increment(at(queue, _CLAIMED)), len(needs_finished)
    while _read(at(queue, _FINISHED)) < (needs_finished[task] if task < n_tasks else n_tasks):
        if abandon[0]:
            break
        _give_way()
    return task if task < n_tasks and not abandon[0] else -1


@inlined
def finish(queue: Pointer) -> None:
    _increment(at(queue, _FINISHED))
