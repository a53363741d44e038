"""Every private part of Numba that we use. Any release may drop one, and it is then None here.

They bring speed and comfort, never a different result. Elsewhere we use only what Numba's manual
describes: `njit`, `types`, `extending`, and the struct proxies of its guide to extensions.
"""

from pkgutil import resolve_name
from typing import Any

import numba


def _find(name: str, *members: str) -> Any:
    """The object with this name, if it exists and has all these members."""
    try:
        found = resolve_name(name)
    except (AttributeError, ImportError):
        return None
    return found if all(hasattr(found, member) for member in members) else None


def _uses(method: str, *names: str) -> bool:
    """Whether a method names all these attributes, which a class alone does not show."""
    return set(names) <= set(_find(f"{method}.__code__.co_names") or ())


def options(**wanted: bool) -> dict[str, bool]:
    """Those of these undocumented options of `njit` that it still takes."""
    return {name: value for name, value in wanted.items() if hasattr(_known_options, name)}


def setting(name: str) -> Any:
    """The value that Numba has for its setting NUMBA_name."""
    return getattr(_find("numba:config"), name, None)


_known_options = _find("numba.core.cpu:CPUTargetOptions")
_dispatcher = numba.njit(lambda: None)  # only to look at

# For compiling on a thread of our own. Without it, the caller's thread compiles.
compiler_lock = (
    _find("numba.core.compiler_lock:global_compiler_lock", "is_locked")
    if hasattr(_dispatcher, "compile")
    else None
)

# For announcing a compilation, and for ending one that nobody waits for.
event = _find("numba.core.event", "register", "Listener")

# For our own cache. If any of these is gone, Numba's cache serves.
NullCache = _find("numba.core.caching:NullCache", "load_overload", "save_overload")
CompileResult = _find(
    "numba.core.compiler:CompileResult", "_reduce", "_rebuild", "library", "codegen"
)
AppDirs = _find("numba.misc.appdirs:AppDirs", "user_cache_dir")
dumps = _find("numba.core.serialize:dumps")
can_replace_cache = all(
    [
        NullCache and isinstance(getattr(_dispatcher, "_cache", None), NullCache),
        CompileResult,
        AppDirs,
        dumps,
        _find("numba.core.base:BaseContext", "refresh"),
        _find("numba.core.cpu:CPUContext", "codegen"),
        _find("numba.core.codegen:JITCPUCodegen", "magic_tuple"),
        _find("numba.core.codegen:JITCodeLibrary", "has_dynamic_globals"),
        _find("numba:config", "CACHE_DIR", "BOUNDSCHECK", "OPT", "DEBUGINFO_DEFAULT"),
    ]
)

# For `pipelines`. If any of these is gone, Numba's own serves, and takes about twice as long. So it
# does in a release that the tests have not been run on, where the same names may behave otherwise.
PIPELINE_RELEASES = ("0.68.",)
Compiler = _find("numba.core.compiler:Compiler", "compile_extra", "define_pipelines")
CodeLibrary = _find(
    "numba.core.codegen:JITCodeLibrary",
    "_optimize_functions",
    "_optimize_final_module",
    "_finalize_final_module",
    "_get_module_for_linking",
    "enable_object_caching",
    "codegen",
)
Lower = _find("numba.core.lowering:Lower", "init", "loadvar")
Lowering = _find("numba.core.typed_passes:NativeLowering", "lowering_class", "name", "_name")
register_pass = _find("numba.core.compiler_machinery:register_pass")
ir = _find("numba.core.ir", "Assign", "Del")
can_replace_pipeline = all(
    [
        numba.__version__.startswith(PIPELINE_RELEASES),
        Compiler,
        CodeLibrary,
        Lower,
        Lowering,
        register_pass,
        ir,
        _find("numba.core.compiler:CompileResult", "_replace", "metadata"),
        _find("numba.core.cpu:CPUContext", "enable_nrt"),
        _find("numba.core.ir:Block", "find_insts"),
        _find("numba.core.codegen:JITCPUCodegen", "_pass_builder", "_function_pass_manager"),
        _find("llvmlite.binding:ModulePassManager", "add_global_dead_code_eliminate_pass"),
        _find("llvmlite.binding:ModulePassManager", "add_refprune_pass"),
        _find("llvmlite.binding:PipelineTuningOptions", "loop_unrolling"),
        _find("numba:config", "OPT"),
        _uses("numba.core.codegen:JITCPUCodegen._pass_builder", "_tm"),
        _uses("numba.core.compiler:Compiler.__init__", "state", "library", "targetctx", "args"),
        _uses("numba.core.compiler_machinery:PassManager.add_pass", "passes"),
        _uses("numba.core.lowering:Lower.storevar", "_singly_assigned_vars"),
        _uses("numba.core.lowering:Lower.lower_function_body", "blocks"),
        _uses("numba.core.codegen:JITCodeLibrary._optimize_functions", "_data_layout"),
        _uses(
            "numba.core.codegen:JITCodeLibrary._finalize_final_module",
            "_final_module",
            "_finalized",
        ),
    ]
)
