"""How kernels are compiled: on first use, without the GIL, and cached on disk where possible."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import is_jitted, register_jitable

from glrl_fast.engine.runtime import threads
from glrl_fast.engine.runtime.caching import KernelCache, tell_once
from glrl_fast.engine.runtime.sources import source_digest
from glrl_fast.errors import InputError

Kernel = Callable[..., Any]

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _refuse(*_: Any, **__: Any) -> None:
    raise InputError(
        "Numba's compiler is switched off by NUMBA_DISABLE_JIT, and glrl_fast's kernels cannot run "
        "as plain Python. Unset that variable, or set it to 0, and start Python again."
    )


def _compile_aside(compile_here: Callable[[Any], Any], signature: Any) -> Any:
    """LLVM is deaf to Ctrl-C for seconds at a time, and Numba can swallow it or keep a lock."""
    if global_compiler_lock.is_locked():  # by this thread, for a function that calls this kernel
        return compile_here(signature)
    return threads.aside(lambda: compile_here(signature))


def _compile_lazily(function: Kernel, allocates: bool) -> Kernel:
    dispatcher = numba.njit(nogil=True, _nrt=allocates, **_OPTIONS)(function)
    if not is_jitted(dispatcher):
        return wraps(function)(partial(_refuse))
    if source := source_digest(function.__module__):
        dispatcher._cache = KernelCache(function, source)
    dispatcher.compile = partial(_compile_aside, dispatcher.compile)
    return dispatcher


# A `kernel` is called from Python and writes to arrays that it is given. That spares it Numba's
# reference counting, whose atomic updates make threads queue for the arrays that they share.
kernel: Callable[[Kernel], Kernel] = partial(_compile_lazily, allocates=False)
allocating_kernel: Callable[[Kernel], Kernel] = partial(_compile_lazily, allocates=True)
# A `subroutine` is called from kernels only. Unless told, it would inherit a caller's forceinline.
subroutine: Callable[[Kernel], Kernel] = register_jitable(_nrt=False, forceinline=False, **_OPTIONS)
inlined: Callable[[Kernel], Kernel] = register_jitable(_nrt=False, forceinline=True, **_OPTIONS)


class _AtStart(event.Listener):
    def __init__(self, act: Callable[[Any], None]) -> None:
        self._act = act

    def on_start(self, step: Any) -> None:
        self._act(step.data)

    def on_end(self, step: Any) -> None:
        """Nothing to add."""


def _announce(details: Any) -> None:
    if str(details["dispatcher"].py_func.__module__).startswith("glrl_fast."):
        tell_once("compiling kernels for this machine (once for each feature)")


event.register("numba:compile", _AtStart(_announce))
# Between two of its passes, a compilation that nobody waits for can end without harm.
event.register("numba:run_pass", _AtStart(lambda _: threads.stop_if_abandoned()))
