"""Compiled kernels on disk: damaged, unwritable, shared and outdated."""

import errno
import os
import shutil
import tempfile
import time
from pathlib import Path

import numba
import numpy as np
import pytest

from glrl_fast.engine.runtime import caching
from tests.processes import posix_only, run_python

COMPILED, LOADED = (2, True), (2, False)


def kernels_in(folder):
    return sorted(folder.rglob("*.kernel*"))


@pytest.fixture
def shared(install, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "shared"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "shared"))
    return tmp_path / "shared"


def test_a_damaged_file_is_replaced(install):
    one = install()
    assert [one.run(), one.run()] == [COMPILED, LOADED]
    (file,) = kernels_in(one.folder)
    whole = file.read_bytes()
    for damaged in (b"", whole[:20], whole[:-1], whole[:900] + bytes(500) + whole[1400:]):
        file.write_bytes(damaged)
        assert [one.run(), one.run()] == [COMPILED, LOADED]


def test_a_full_disk_costs_one_line_and_leaves_nothing(install, tmp_path, monkeypatch, capsys):
    def write_a_little(file, content):
        with open(file, "wb") as stream:
            stream.write(content[:10])
        raise OSError(errno.ENOSPC, "No space left on device")

    one = install()
    monkeypatch.setattr(Path, "write_bytes", write_a_little)
    assert [one.run(), one.run()] == [COMPILED, COMPILED]
    assert not kernels_in(tmp_path)
    said = capsys.readouterr().err
    assert said.count("compiling kernels") == said.count("Set NUMBA_CACHE_DIR") == 1


def test_a_read_only_install_caches_for_the_user_or_not_at_all(install, tmp_path):
    """Files stand where the folders would go, which stops even the superuser."""
    one = install()
    (one.folder / "__pycache__").touch()
    assert [one.run(), one.run()] == [COMPILED, LOADED]
    assert len(kernels_in(tmp_path / "user")) == 1
    shutil.rmtree(tmp_path / "user")
    (tmp_path / "user").touch()
    assert [one.run(), one.run()] == [COMPILED, COMPILED]


@posix_only
@pytest.mark.parametrize("place", ["", "named"])
def test_a_warm_cache_serves_a_user_who_can_write_nowhere(install, place):
    code = """
import os
os.umask(0o022)
from glrl_fast.engine import __path__ as engine_path
engine_path.append(folder)
from glrl_fast.engine import tiny_kernel
import importlib, pathlib
tiny_kernel.advance(1)
for path in (pathlib.Path(folder), *pathlib.Path(folder).rglob("*/")):
    if path.is_dir():
        path.chmod(0o555)
if os.getuid() == 0:
    os.setuid(65534)
assert not os.access(folder, os.W_OK)
advance = importlib.reload(tiny_kernel).advance
print(advance(1), len(advance.stats.cache_hits))
"""
    with tempfile.TemporaryDirectory() as folder:  # pytest's own are closed to other users
        shutil.copytree(install().folder, folder, dirs_exist_ok=True)
        settings = {"NUMBA_CACHE_DIR": place and f"{folder}/{place}", "HOME": folder}
        assert run_python(f"folder = {folder!r}{code}", **settings).stdout == "2 1\n"


def test_installations_share_a_named_folder(install, shared):
    one, same, other = install(), install("same"), install("other")
    other.write(tiny_constant="STEP = 5")
    assert [one.run(), same.run(), other.run()] == [COMPILED, LOADED, (6, True)]
    assert [one.run(), other.run()] == [LOADED, (6, False)]
    assert len(kernels_in(shared)) == len(kernels_in(shared.parent)) == 2


def test_a_new_version_replaces_the_files_beside_it(install):
    one = install()
    one.run()
    folder = one.folder / "__pycache__"
    for name in ("a.b-1.py311.nbi", "a.b-1.py311.1.nbc", "a.cpython-311.pyc"):
        (folder / name).touch()
    one.write(tiny_constant="STEP = 5")
    assert one.run() == (6, True)
    assert sorted(file.suffix for file in folder.iterdir()) == [".kernel", ".pyc"]


def test_only_files_that_nobody_uses_leave_a_shared_folder(install, shared):
    versions = [install(name) for name in ("unused", "used", "new")]
    for step, version in enumerate(versions):
        version.write(tiny_constant=f"STEP = {step}")
    unused, used, new = versions
    assert [unused.run(), used.run(), new.run()] == [(1, True), (2, True), (3, True)]
    (shared / "glrl_fast" / "killed.kernel-part").touch()
    (shared / "glrl_fast" / "notes.txt").touch()
    for file in (shared / "glrl_fast").iterdir():
        os.utime(file, (time.time() - caching.UNUSED_SECONDS - 60,) * 2)
    used.run()
    new.load().advance(0.5)  # another signature, so it compiles and tidies up
    assert len(kernels_in(shared)) == 3 and (shared / "glrl_fast" / "notes.txt").exists()
    assert [new.run(), used.run(), unused.run()] == [(3, False), (2, False), (1, True)]


def test_variants_of_a_kernel_are_kept_apart(install):
    one = install()
    source = """
from glrl_fast.engine.runtime.compiling import kernel

@kernel
def first(record):
    return record.a[0]

def adder(step):
    @kernel
    def add(x):
        return x + step
    return add
"""
    one.write(tiny_kernel=source)
    for fields, expected in (("a b", 1), ("b a", 2)):
        one.write(
            tiny_record=f"import collections\nPair = collections.namedtuple('Pair', {fields!r})"
        )
        pair = one.load("tiny_record").Pair(np.array([1]), np.array([2]))
        assert one.load().first(pair) == expected
    assert [one.load().adder(step)(1) for step in (1, 2)] == [2, 3]
    assert len(kernels_in(one.folder)) == 4


def test_another_compiler_does_not_load_the_file(install, monkeypatch):
    one = install()
    one.run()
    monkeypatch.setattr(caching, "_TOOLS", ("another version",))
    assert one.run() == COMPILED
