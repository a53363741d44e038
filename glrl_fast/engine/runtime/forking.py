"""Makes `fork` safe while another thread is in a call of ours. Importing this module is enough.

A child has only the thread that forked, so a lock that another thread held is never released, and
a half-done import or compilation is never finished. The fork therefore waits for those two.
This module loads with the package, before any slow import, and needs only the standard library.
"""

import _imp
import concurrent.futures.thread  # noqa: F401  (see the end)
import functools
import logging  # noqa: F401
import os
import sys
import threading
import time
from contextlib import ExitStack
from types import FrameType

# Longer than any import takes. There must be a limit, since an import may itself wait for the fork.
PATIENCE_SECONDS = 60.0

_held: dict[int, ExitStack] = {}  # by each thread that is forking


def _is_ours(module: object) -> bool:
    return str(module).partition(".")[0] == "glrl_fast"


def _activity(frame: FrameType | None) -> str:
    """What the thread with this innermost frame is doing for us: "import", "call" or ""."""
    is_importing, activity = False, ""
    while frame is not None:
        module = frame.f_globals.get("__name__")
        if frame.f_code.co_name == "_find_and_load":  # importlib's, which holds the module's lock
            if _is_ours(frame.f_locals.get("name")):
                return "import"
            is_importing = True
        elif _is_ours(module) and module != "glrl_fast.engine.runtime.threads":
            if is_importing:
                return "import"
            activity = "call"
        frame = frame.f_back
    return activity


def _others_activities() -> set[str]:
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    return set(map(_activity, frames.values()))


def _compilers_locks() -> list[object]:
    """Numba's and LLVM's, in the order in which they take them, once they exist."""
    numba_lock = getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None)
    llvm = getattr(sys.modules.get("llvmlite.binding.ffi"), "lib", None)
    return [lock for lock in (numba_lock, getattr(llvm, "_lock", None)) if lock is not None]


def _before_fork() -> None:
    held = _held[threading.get_ident()] = ExitStack()
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        locks = _compilers_locks()
        for lock in locks:
            held.enter_context(lock)  # type: ignore[arg-type]
        if not any(_others_activities()):
            return
        _imp.acquire_lock()  # now no import can begin
        held.callback(_imp.release_lock)
        is_quiet = "import" not in _others_activities() and locks == _compilers_locks()
        if is_quiet or time.monotonic() > deadline:
            return
        held.close()
        time.sleep(0.01)


def _after_fork() -> None:
    _held.pop(threading.get_ident(), ExitStack()).close()


def _renew_property_locks() -> None:
    """In Python 3.11 a cached_property is computed under one lock for all instances."""
    for name, module in sys.modules.copy().items():
        if _is_ours(name) and module is not None:
            for kind in vars(module).values():
                for member in vars(kind).values() if isinstance(kind, type) else ():
                    if isinstance(member, functools.cached_property):
                        vars(member)["lock"] = threading.RLock()


# The hook that is set last runs first. Those of `logging` and `concurrent.futures` take locks that
# the thread we wait for may need, so they were set above.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
    if sys.version_info < (3, 12):
        os.register_at_fork(after_in_child=_renew_property_locks)
