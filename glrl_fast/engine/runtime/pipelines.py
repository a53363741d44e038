"""Numba's compiler, less the work that nobody uses. It takes about half as long.

Numba compiles a subroutine anew for each kind of caller, optimises it and makes machine code of it,
and then does both again in each caller, all the way up to the kernel. Here a subroutine is
translated once, only kernels get machine code, and their loops are not unrolled.
"""

from collections import Counter
from typing import Any

from llvmlite import binding

from glrl_fast.engine.runtime import internals

# They inline closures and fuse expressions of arrays. Only a kernel that allocates has either.
_NEEDLESS_PASSES = "inline_closure_likes", "nopython_rewrites"

_subroutines: dict[tuple[Any, ...], Any] = {}  # by function and types of arguments


class _Code(internals.CodeLibrary or object):  # type: ignore[misc]
    """A kernel's."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout
        for function in module.functions:
            if function.is_declaration:
                continue
            if function.name.startswith("_ZN7cpython"):  # it only unpacks the arguments, at length
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
            else:
                passes, builder = self.codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        tuning = binding.create_pipeline_tuning_options(internals.setting("OPT"))
        tuning.loop_vectorization, tuning.slp_vectorization = True, False  # as Numba has them
        tuning.loop_unrolling = False  # our loops are short, or else work on whole vectors
        builder = binding.create_pass_builder(self.codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _LinkedCode(_Code):
    """A subroutine's, which runs only as a copy in some kernel's."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # makes the copy, and keeps it
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # so the next pass drops it
        passes = binding.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self.codegen._pass_builder())
        super()._finalize_final_module()


class _Lower(internals.Lower or object):  # type: ignore[misc]
    """For code without reference counts. Numba would copy a whole record at each use of a field."""

    def init(self) -> None:
        super().init()
        for block in self.blocks.values():
            block.body = [step for step in block.body if not isinstance(step, internals.ir.Del)]
        # What is set only in the first block is known everywhere, and needs no place in memory.
        first, *others = (
            [step.target.name for step in block.find_insts(internals.ir.Assign)]
            for block in self.blocks.values()
        )
        times_set = Counter(sum(others, first))
        self._singly_assigned_vars |= {name for name in first if times_set[name] == 1}


def _pipeline() -> tuple[Any, Any]:
    @internals.register_pass(mutates_CFG=True, analysis_only=False)
    class Lowering(internals.Lowering):
        _name, lowering_class = "glrl_fast_lowering", _Lower

    class ForKernels(internals.Compiler):
        code = _Code

        def define_pipelines(self) -> Any:
            [manager] = super().define_pipelines()
            if not self.state.targetctx.enable_nrt:
                manager.passes = [
                    (Lowering if step is internals.Lowering else step, description)
                    for step, description in manager.passes
                    if step.name() not in _NEEDLESS_PASSES
                ]
                manager.finalize()
            return [manager]

        def compile_extra(self, function: Any) -> Any:
            self.state.library = self.code(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    class ForSubroutines(ForKernels):
        code = _LinkedCode

        def compile_extra(self, function: Any) -> Any:
            key = function, *self.state.args
            if key not in _subroutines:  # Numba would refuse to note a second time in the metadata
                _subroutines[key] = super().compile_extra(function)._replace(metadata=None)
            return _subroutines[key]

    return {"pipeline_class": ForKernels}, {"pipeline_class": ForSubroutines}


FOR_KERNELS, FOR_SUBROUTINES = _pipeline() if internals.can_replace_pipeline else ({}, {})
