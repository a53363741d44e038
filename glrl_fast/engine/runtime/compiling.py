"""How kernels are compiled: on first use, without the GIL, and cached on disk where possible."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import Any

import numba
from numba.extending import is_jitted, register_jitable

from glrl_fast.engine.runtime import forking, internals, pipelines, threads
from glrl_fast.engine.runtime.caching import cached, tell_once
from glrl_fast.errors import InputError

Kernel = Callable[..., Any]


def _options(**private: bool) -> dict[str, Any]:
    return {"error_model": "numpy", **internals.options(no_cfunc_wrapper=True, **private)}


def _refuse(*_: Any, **__: Any) -> None:
    raise InputError(
        "Numba's compiler is switched off by NUMBA_DISABLE_JIT, and glrl_fast's kernels cannot run "
        "as plain Python. Unset that variable, or set it to 0, and start Python again."
    )


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """The compiler keeps millions of objects, which Python would search for garbage in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _compile_aside(compile_here: Callable[[Any], Any], signature: Any) -> Any:
    """LLVM is deaf to Ctrl-C for seconds at a time, and Numba can swallow it or keep a lock."""
    if internals.compiler_lock.is_locked():  # by this thread, for a function that calls this kernel
        return compile_here(signature)

    def compile_between_forks() -> Any:
        with forking.compiling, _without_collecting():
            return compile_here(signature)

    return threads.aside(compile_between_forks)


def _compile_lazily(function: Kernel, allocates: bool) -> Kernel:
    options = _options(_nrt=allocates) | pipelines.FOR_KERNELS
    dispatcher = cached(partial(numba.njit, nogil=True, **options), function)
    if not is_jitted(dispatcher):
        return wraps(function)(partial(_refuse))
    if internals.compiler_lock is not None:
        dispatcher.compile = partial(_compile_aside, dispatcher.compile)
    return dispatcher


def _linked(forceinline: bool) -> Callable[[Kernel], Kernel]:
    options = _options(_nrt=False, forceinline=forceinline) | pipelines.FOR_SUBROUTINES
    return register_jitable(**options)


# A `kernel` is called from Python and writes to arrays that it is given. That spares it Numba's
# reference counting, whose atomic updates make threads queue for the arrays that they share.
kernel: Callable[[Kernel], Kernel] = partial(_compile_lazily, allocates=False)
allocating_kernel: Callable[[Kernel], Kernel] = partial(_compile_lazily, allocates=True)
# A `subroutine` is called from kernels only. Unless told, it would inherit a caller's forceinline.
subroutine: Callable[[Kernel], Kernel] = _linked(forceinline=False)
inlined: Callable[[Kernel], Kernel] = _linked(forceinline=True)


def _at_start_of(kind: str, act: Callable[[Any], None]) -> None:
    """Call act(step) whenever the compiler begins a step of this kind, if it still tells of it."""
    if internals.event is not None:
        methods = {"on_start": lambda _, step: act(step), "on_end": lambda _, step: None}
        with contextlib.suppress(TypeError, ValueError):
            internals.event.register(kind, type("AtStart", (internals.event.Listener,), methods)())


def _announce(step: Any) -> None:
    with contextlib.suppress(AttributeError, KeyError):
        if str(step.data["dispatcher"].py_func.__module__).startswith("glrl_fast."):
            tell_once("compiling kernels for this machine (once for each feature)")


_at_start_of("numba:compile", _announce)
# Between two of its passes, a compilation that nobody waits for can end without harm.
_at_start_of("numba:run_pass", lambda _: threads.stop_if_abandoned())
