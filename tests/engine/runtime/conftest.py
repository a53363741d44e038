import importlib
import sys

import numba
import pytest

from glrl_fast import engine
from glrl_fast.engine.runtime import caching
from tests.processes import ctrl_c  # noqa: F401

TINY_KERNEL = """
from glrl_fast.engine.runtime.compiling import kernel
from glrl_fast.engine.tiny_constant import STEP

@kernel
def advance(x):
    return x + STEP
"""


class Installation:
    """A folder of tiny modules that pass for the engine's, so that compiling is quick."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.monkeypatch = folder, monkeypatch
        folder.mkdir()
        self.write(tiny_kernel=TINY_KERNEL, tiny_constant="STEP = 1")

    def write(self, **sources):
        for name, source in sources.items():
            (self.folder / f"{name}.py").write_text(source)

    def load(self, name="tiny_kernel"):
        """The module as a new process would import it."""
        forget_tiny_modules()
        self.monkeypatch.setattr(engine, "__path__", [engine.__path__[0], str(self.folder)])
        self.monkeypatch.setattr(caching, "_stems_in_use", set())
        importlib.invalidate_caches()
        return importlib.import_module(f"glrl_fast.engine.{name}")

    def run(self):
        """(advance(1), whether it had to be compiled)"""
        advance = self.load().advance
        return advance(1), not advance.stats.cache_hits


def forget_tiny_modules():
    for name in [name for name in vars(engine) if name.startswith("tiny_")]:
        delattr(engine, name)
        del sys.modules[f"glrl_fast.engine.{name}"]


@pytest.fixture
def install(tmp_path, monkeypatch):
    """install(name) makes an Installation. The user's cache is in the folder `user`."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")  # Numba may read its settings again
    monkeypatch.setattr(caching.AppDirs, "user_cache_dir", str(tmp_path / "user"))
    caching.tell_once.cache_clear()
    yield lambda name="one": Installation(tmp_path / name, monkeypatch)
    forget_tiny_modules()
