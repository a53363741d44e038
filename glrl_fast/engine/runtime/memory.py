"""Buffers that last from one evaluation to the next, and the check that they will fit."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from glrl_fast.engine.runtime.quotas import available_bytes
from glrl_fast.errors import InputError
from glrl_fast.support.arrays import Floats

CACHE_LINE = 64
SLACK = 256  # floats after each buffer, so that kernels may overrun a ragged end by whole vectors

Views = TypeVar("Views")


class TooLargeError(InputError, MemoryError):
    """The problem needs more memory than this process can get."""


def require_memory(n_floats: float, purpose: str, remedy: str) -> None:
    needed = 8.0 * n_floats
    if needed > 2**24 and needed > (available := available_bytes()):
        raise TooLargeError(
            f"{purpose} would need {needed / 1e9:.3g} GB of memory, and "
            f"{available / 1e9:.3g} GB is available. {remedy}"
        )


class Workspace:
    """Named buffers for one caller at a time. Fresh pages cost more than a small evaluation."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.warm_start: Any = None  # what a solver keeps of its last solution; it has a copy()
        self._buffers: dict[Hashable, Floats] = {}
        self._views: dict[Hashable, Any] = {}

    def buffer(self, name: Hashable, size: int) -> Floats:
        """`size` floats of any content, starting on a cache line and followed by SLACK."""
        held = self._buffers.get(name)
        if held is None or len(held) < size:
            self._views.clear()  # they would keep the old buffer alive
            padded = np.empty(size + SLACK + CACHE_LINE // 8)
            held = self._buffers[name] = padded[-padded.ctypes.data % CACHE_LINE // 8 :][:size]
        return held[:size]

    def table(self, name: Hashable, rows: int, columns: int) -> Floats:
        return self.buffer(name, rows * columns).reshape(rows, columns)

    def views(self, name: Hashable, make: Callable[[], Views]) -> Views:
        """A record of buffers, which is made again only after some buffer has grown."""
        if name not in self._views:
            self._views[name] = make()
        return self._views[name]  # type: ignore[no-any-return]
