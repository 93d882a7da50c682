"""Links the kernel once and optimises it once, which more than halves the time to compile it.

Numba would link, optimise twice and assemble each function again at every level of calls above it.
"""

from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler


class _Part(codegen.JITCodeLibrary):
    """Code that only ever runs inside the whole."""

    _codegen: Any

    def _optimize_functions(self, module: object) -> None:
        pass

    def finalize(self) -> None:
        self._finalized = True
        self._codegen = SimpleNamespace(set_env=lambda *_: None)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Whole(codegen.JITCodeLibrary):
    _codegen: Any

    def _optimize_functions(self, module: object) -> None:
        pass

    def finalize(self) -> None:
        parts: list[Any] = self._linking_libraries
        for part in parts:
            if isinstance(part, _Part):
                parts.extend(set(part._linking_libraries) - set(parts))
        super().finalize()

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        # Most loops are too short to gain, and the code would double.
        tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class PartCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Part(self.state.targetctx.codegen(), "kernel")


class WholeCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Whole(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()
