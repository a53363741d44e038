"""How kernels are compiled: on first use, without the GIL, and cached on disk where possible."""

import contextlib
import hashlib
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

Kernel = Callable[..., Any]

# Numba checks only a kernel's own file for changes, but kernels call into the other files.
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:10]
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _compile_lazily(function: Kernel, allocates: bool) -> Kernel:
    function.__qualname__ += f"_{_SOURCE_DIGEST}"  # this names the cache file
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
        if compile_event.data["dispatcher"].py_func.__qualname__.endswith(_SOURCE_DIGEST):
            _announce()

    def on_end(self, compile_event: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _CompileNotice())
