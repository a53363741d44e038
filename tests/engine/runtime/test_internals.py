"""Kernels work with a Numba that has lost any of the private parts that we use.

A part is taken away as a new release would do it: it is renamed throughout Numba's source, so that
Numba itself goes on working. The new ending is in capitals, as Numba's settings must be.
"""

import json
import pickle

import numba
import pytest

from glrl_fast.engine.runtime import internals
from tests.processes import run_python
from tests.samples import district_model, district_paths

RENAMING = r"""
import importlib.machinery, re

def get_code(loader, name, unchanged=importlib.machinery.SourceFileLoader.get_code):
    if name.partition(".")[0] == "numba":
        source, count = re.subn(rf"(?:{pattern})\b", r"\g<0>_MOVED", loader.get_source(name))
        if count:
            return compile(source, loader.path, "exec")
    return unchanged(loader, name)

importlib.machinery.SourceFileLoader.get_code = get_code
"""
RUNS = """
import importlib, json, pathlib, sys
import numpy as np
from glrl_fast import engine
from glrl_fast.engine.runtime import caching, pipelines

sys.dont_write_bytecode = True
engine.__path__.append(folder)
runs = []
for step in (1, 1, 5):
    pathlib.Path(folder, "tiny_constant.py").write_text(f"STEP = {step}")
    sys.modules.pop("glrl_fast.engine.tiny_constant", None)
    sys.modules.pop("glrl_fast.engine.tiny_kernel", None)
    advance = importlib.import_module("glrl_fast.engine.tiny_kernel").advance
    runs.append([advance(np.ones(16)), bool(advance.stats.cache_hits)])
kept = {file.suffix for file in pathlib.Path(folder, "cache").rglob("*.*")}
missing = {"_nrt", "no_cfunc_wrapper"} - set(advance.targetoptions)
missing |= {"our cache"} if ".kernel" not in kept else set()
missing |= set() if pipelines.FOR_KERNELS else {"pipeline"}
missing |= {"aside"} if "compile" not in vars(advance) else set()
print(json.dumps([runs, sorted(missing)]))
"""
KERNEL = """
from glrl_fast.engine.runtime import simd
from glrl_fast.engine.runtime.compiling import inlined, kernel
from glrl_fast.engine.tiny_constant import STEP

@inlined
def added(x):
    return simd.total(simd.load(simd.at(x, 0), 0))

@kernel
def advance(x):
    return added(x) + STEP
"""
# What is renamed, as a regular expression, and what we must then do without.
PARTS = {
    r"\bnothing_at_all": [],
    r"\b_nrt": ["_nrt"],
    r"\bno_cfunc_wrapper": ["no_cfunc_wrapper"],
    r"\bforceinline": [],
    r"\bCPUTargetOptions": ["_nrt", "no_cfunc_wrapper"],
    r"\bglobal_compiler_lock": ["aside"],
    r"\bis_locked": ["aside"],
    r"(?:def |(?<!\bre)\.)compile": ["aside"],
    r"\bListener": [],
    r"numba:compile|numba:run_pass": [],
    r"\b_cache": ["our cache"],
    r"\bNullCache": ["our cache"],
    r"\bload_overload": ["our cache"],
    r"\bCompileResult": ["our cache", "pipeline"],
    r"\b_rebuild": ["our cache"],
    r"\b_reduce": ["our cache"],
    r"\bAppDirs": ["our cache"],
    r"\bmagic_tuple": ["our cache"],
    r"\bhas_dynamic_globals": ["our cache"],
    r"\brefresh": ["our cache"],
    r"\bDEBUGINFO_DEFAULT": ["our cache"],
    r"\bJITCodeLibrary": ["our cache", "pipeline"],
    r"\b_optimize_final_module": ["pipeline"],
    r"\b_final_module": ["pipeline"],
    r"\b_finalized": ["pipeline"],
    r"\b_function_pass_manager": ["pipeline"],
    r"\b_singly_assigned_vars": ["pipeline"],
    r"\b_tm": ["pipeline"],
    r"\blowering_class": ["pipeline"],
    r"\benable_nrt": ["pipeline"],
    r"\bregister_pass": ["pipeline"],
    r"inline_closure_likes|nopython_rewrites": [],
}


@pytest.mark.parametrize("pattern", PARTS)
def test_a_kernel_is_compiled_kept_and_renewed_without(pattern, tmp_path):
    (tmp_path / "tiny_kernel.py").write_text(KERNEL)
    code = f"pattern, folder = {pattern!r}, {str(tmp_path)!r}{RENAMING}{RUNS}"
    runs, missing = json.loads(run_python(code, NUMBA_CACHE_DIR=str(tmp_path / "cache")).stdout)
    assert runs == [[17, False], [17, True], [21, False]]
    unchecked = [] if numba.__version__.startswith(internals.PIPELINE_RELEASES) else ["pipeline"]
    assert missing == sorted({*PARTS[pattern], *unchecked})


def test_a_likelihood_without_any_of_them(tmp_path):
    theta = [-1, -1, 0.2, 0.3]
    code = f"""pattern = {"|".join(PARTS)!r}{RENAMING}
from glrl_fast.engine.runtime import internals
import pathlib, pickle
assert not (internals.can_replace_cache or internals.compiler_lock or internals.options(_nrt=True))
model, paths = pickle.loads(pathlib.Path({str(tmp_path / "problem")!r}).read_bytes())
value, gradient = model.likelihood(paths, threads=2).value_and_gradient({theta})
print([float(value), *gradient.tolist()])
"""
    model, paths = district_model(), district_paths()
    (tmp_path / "problem").write_bytes(pickle.dumps((model, paths)))
    found = json.loads(run_python(code, NUMBA_CACHE_DIR=str(tmp_path)).stdout)
    value, gradient = model.likelihood(paths).value_and_gradient(theta)
    assert found == pytest.approx([value, *gradient], rel=1e-10)


def test_other_releases_of_numba_keep_their_own_compiler():
    """With 0.63 every name is there, yet the attributes of functions are set wrongly."""
    program = """
import numba
numba.__version__ = "0.63.1"
from glrl_fast.engine.runtime import pipelines
print(pipelines.FOR_KERNELS, pipelines.FOR_SUBROUTINES)
"""
    assert run_python(program).stdout.split() == ["{}", "{}"]
