"""Compiled kernels on disk.

Numba's own cache reads only folders that it can write to, fails on a damaged file or a full disk,
and deletes nothing. Here each compiled kernel is one file, a checksum and then a pickle, named
    module.kernel-SOURCE-TOOLS-VARIANT.kernel
by digests of its source, of the compiler's versions, and of the CPU and the arguments' types. No
path or date enters a name, so installations that share a folder share their kernels.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from glrl_fast.engine.runtime import internals
from glrl_fast.engine.runtime.internals import AppDirs, CompileResult, dumps
from glrl_fast.engine.runtime.sources import package_digest, source_digest

UNUSED_SECONDS = 30 * 86400  # another version's kernels are deleted after this long without use

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_TOOLS = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
_stems_in_use: set[str] = set()


@cache
def tell_once(news: str) -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # no stderr, or a closed one
        sys.stderr.write(f"glrl_fast: {news}\n")


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def _describe(kind: Any) -> object:
    """A type's name leaves out the names of a record's fields, and where the record is defined."""
    if not isinstance(kind, numba.types.BaseTuple):
        return str(kind)
    record = getattr(kind, "instance_class", tuple)
    fields = getattr(kind, "fields", ())
    return record.__module__, record.__qualname__, fields, [_describe(member) for member in kind]


def _can_write(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


def _write(file: Path, content: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_name(f"{os.urandom(6).hex()}.kernel-part")
    try:
        partial.write_bytes(content)  # unlike a temporary file, other users can read it
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


class KernelCache(internals.NullCache or object):  # type: ignore[misc]
    """One kernel's files. It stands in for the cache of a Numba dispatcher, and raises nothing."""

    def __init__(self, function: Any, source: str) -> None:
        self._function, self._source = function, source
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._stem = f"{self._name}-{source}-{_digest(_TOOLS)}"
        self._beside_source = Path(sys.modules[function.__module__].__file__ or "").parent
        self._beside_source /= "__pycache__"
        _stems_in_use.add(self._stem)

    def _folders(self) -> list[Path]:
        """All are read, and the first that takes a file is written to."""
        for_user = Path(AppDirs("numba", appauthor=False).user_cache_dir, "glrl_fast")
        if not numba.config.CACHE_DIR:
            return [self._beside_source, for_user]
        chosen = Path(numba.config.CACHE_DIR, "glrl_fast")
        return [chosen] if _can_write(chosen) else [chosen, self._beside_source, for_user]

    def _file_name(self, signature: Any, codegen: Any) -> str:
        function, config = self._function, numba.config
        variant = (
            function.__code__.co_firstlineno,
            [dumps(cell.cell_contents) for cell in function.__closure__ or ()],
            [_describe(kind) for kind in getattr(signature, "args", signature)],
            codegen.magic_tuple(),
            (config.BOUNDSCHECK, config.OPT, config.DEBUGINFO_DEFAULT),
        )
        return f"{self._stem}-{_digest(variant)}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in self._folders():
            with contextlib.suppress(Exception):  # missing or unusable: it is compiled afresh
                file = folder / self._file_name(signature, context.codegen())
                content = file.read_bytes()
                checksum, packed = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if hashlib.sha256(packed).digest() == checksum:
                    with contextlib.suppress(OSError):
                        os.utime(file)  # tells other versions that it is in use
                    return CompileResult._rebuild(context, *pickle.loads(packed))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        try:
            packed = dumps(compiled._reduce())
            name = self._file_name(signature, compiled.codegen)
        except Exception:
            tell_once(f"compiled kernels cannot be kept with Numba {numba.__version__}")
            return
        for folder in self._folders():
            with contextlib.suppress(OSError):
                self._prune(folder)
            with contextlib.suppress(OSError):
                return _write(folder / name, hashlib.sha256(packed).digest() + packed)
        tell_once(
            "compiled kernels cannot be kept, so each run will compile them again. "
            "Set NUMBA_CACHE_DIR to a folder that is writable and has room."
        )

    def _prune(self, folder: Path) -> None:
        outdated: list[Path] = []
        if folder == self._beside_source:  # no other source uses this folder
            outdated += folder.glob("*.nb[ic]")  # from releases that used Numba's cache
            own = folder.glob(f"{self._name}-*.kernel")
            outdated += [file for file in own if f"-{self._source}-" not in file.name]
        for file in [*folder.glob("*.kernel"), *folder.glob("*.kernel-part")]:
            with contextlib.suppress(OSError):
                status = file.stat()
                unused = time.time() - max(status.st_mtime, status.st_atime)
                if unused > UNUSED_SECONDS and file.name.rpartition("-")[0] not in _stems_in_use:
                    outdated.append(file)
        for file in outdated:
            with contextlib.suppress(OSError):
                file.unlink()


def is_worth_compiling(kernel: Any) -> bool:
    """In another process: whether no file holds this kernel yet, and one could be written."""
    if not isinstance(files := getattr(kernel, "_cache", None), KernelCache):
        return False
    folders = files._folders()
    with contextlib.suppress(OSError):
        is_kept = any(any(folder.glob(f"{files._stem}-*.kernel")) for folder in folders)
        return not is_kept and any(map(_can_write, folders))
    return False


def cached(jit: Callable[..., Any], function: Any) -> Any:
    """jit(function), with our cache, or else with Numba's, or else with none."""
    source = source_digest(function.__module__)
    if source and not internals.can_replace_cache:
        # Numba watches only the kernel's own file, and not the fields of the records that it takes.
        # But it names its files by the function, so other sources get other files.
        function.__qualname__ += f"_{_digest((source, package_digest(), _TOOLS))}"
        with contextlib.suppress(RuntimeError):  # it has found no folder to write to
            return jit(function, cache=True)
    dispatcher = jit(function)
    if source and internals.can_replace_cache:
        dispatcher._cache = KernelCache(function, source)
    return dispatcher
