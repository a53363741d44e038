"""How kernels are compiled: on first use, without the GIL, and cached on disk where possible."""

import contextlib
import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

Kernel = Callable[..., Any]

_ROOT = Path(__file__).parents[3]
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def _source_digest(module: str) -> str:
    """Of a module and its imports from the engine: Numba checks only a kernel's own file."""
    file = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    source = file.read_text("utf-8") if file.is_file() else ""
    digest = hashlib.sha256(source.encode())
    for package, names in re.findall(r"^from (glrl_fast\.engine\S*) import (.*)", source, re.M):
        for imported in (package, *(f"{package}.{name}" for name in names.split(", "))):
            digest.update(_source_digest(imported).encode())
    return digest.hexdigest()[:10]


def _compile_lazily(function: Kernel, allocates: bool) -> Kernel:
    function.__qualname__ += f"_{_source_digest(function.__module__)}"  # this names the cache file
    dispatcher = numba.njit(nogil=True, _nrt=allocates, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no writable cache folder: compile in each process
        dispatcher.enable_caching()
    return dispatcher


# A `kernel` is called from Python and writes to arrays that it is given. That spares it Numba's
# reference counting, whose atomic updates make threads queue for the arrays that they share.
kernel: Callable[[Kernel], Kernel] = partial(_compile_lazily, allocates=False)
allocating_kernel: Callable[[Kernel], Kernel] = partial(_compile_lazily, allocates=True)
# A `subroutine` is called from kernels only. Unless told, it would inherit a caller's forceinline.
subroutine: Callable[[Kernel], Kernel] = register_jitable(_nrt=False, forceinline=False, **_OPTIONS)
inlined: Callable[[Kernel], Kernel] = register_jitable(_nrt=False, forceinline=True, **_OPTIONS)


@cache
def _announce() -> None:
    if sys.stderr is not None:
        print(
            "glrl_fast: compiling kernels for this machine (once for each feature)", file=sys.stderr
        )


class _CompileNotice(event.Listener):
    def on_start(self, compile_event: Any) -> None:
        if compile_event.data["dispatcher"].py_func.__module__.startswith("glrl_fast."):
            _announce()

    def on_end(self, compile_event: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _CompileNotice())
