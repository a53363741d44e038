"""A kernel is compiled again when, and only when, source that it may use has changed."""

import ast
import importlib
import inspect
import pkgutil
import sys

import pytest
from numba.extending import is_jitted

from glrl_fast import engine
from glrl_fast.engine.runtime import sources

DEFINITIONS = (ast.FunctionDef, ast.ClassDef)  # what these import, no kernel can see
TOP = "glrl_fast.engine.tiny_top"


@pytest.mark.parametrize(
    "statement",
    [
        "from glrl_fast.engine.tiny_middle import STEP",
        "from glrl_fast.engine import runtime, tiny_middle as middle  # a remark",
        "from glrl_fast.engine import (\n    runtime,  # (a remark)\n    tiny_middle,\n)",
        "import os, glrl_fast.engine.tiny_middle",
        "from .tiny_middle import *",
        "from . import tiny_middle",
    ],
)
def test_the_digest_follows_each_form_of_import(install, statement):
    def digest_after(**changes):
        one.write(**changes)
        one.load("tiny_top")
        return sources.source_digest(TOP)

    one = install()
    before = digest_after(tiny_top=statement, tiny_middle="from .tiny_constant import STEP")
    assert digest_after(tiny_kernel="# not imported") == before
    assert digest_after(tiny_constant="STEP = 2") != before


def test_above_the_engine_every_import_of_ours_is_followed():
    text = "from glrl_fast.support import arguments"
    assert "glrl_fast.support.arguments" in sources._imports(text, "glrl_fast.trips")
    assert not sources._imports(text, "glrl_fast.engine.sparse")


def test_an_edit_under_a_running_process_does_not_mislabel_its_kernels(install):
    one = install()
    module = one.load()
    one.write(tiny_constant="STEP = 5")
    assert importlib.reload(module).advance(1) == 2  # the old constant is still imported
    assert one.run() == (6, True)


def test_without_source_nothing_is_cached(install, monkeypatch):
    one = install()
    monkeypatch.setattr("importlib.machinery.SourceFileLoader.get_source", lambda *_: None)
    assert [one.run(), one.run()] == [(2, True), (2, True)]


def test_the_digest_sees_all_that_the_engine_gives_its_kernels():
    """Each import from the engine is followed, and no other brings a constant or a kernel."""
    for found in pkgutil.walk_packages(engine.__path__, "glrl_fast.engine."):
        module = importlib.import_module(found.name)
        followed = sources._read(found.name).imports
        body = ast.parse(inspect.getsource(module)).body
        for node in (n for s in body if not isinstance(s, DEFINITIONS) for n in ast.walk(s)):
            if not (isinstance(node, ast.ImportFrom) and node.module.startswith("glrl_fast")):
                continue
            for name in (alias.name for alias in node.names):
                if node.module.startswith("glrl_fast.engine"):
                    used = {node.module, f"{node.module}.{name}"} & sys.modules.keys()
                    assert used <= followed, found.name
                else:
                    value = getattr(importlib.import_module(node.module), name)
                    assert callable(value) or inspect.ismodule(value), (found.name, name)
                    assert not is_jitted(value), (found.name, name)
