"""How the kernel's functions are compiled. They use loops, as array expressions compile slowly."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core import codegen, compiler

Function = TypeVar("Function", bound=Callable)

# Sums may be reordered, which lets them vectorise. NaN and inf keep their meaning.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class _LinkOnly(codegen.JITCodeLibrary):
    """Code that only ever runs inside its caller, and is optimised there.

    Numba otherwise optimises and assembles a function again at each level of calls above it, which
    doubles the time to compile the kernel.
    """

    def _optimize_functions(self, module: object) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._codegen = SimpleNamespace(set_env=lambda *_: None)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _LinkOnlyCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _LinkOnly(self.state.targetctx.codegen(), "kernel")


def _inner(function: Function, allocates: bool) -> Function:
    compiled = numba.njit(
        function,
        no_cpython_wrapper=True,
        _nrt=allocates,
        pipeline_class=_LinkOnlyCompiler,
        **OPTIONS,
    )
    template = compiled.get_call_template
    # Numba would otherwise compile a function again for each constant that it is called with.
    compiled.get_call_template = lambda types, keywords: template(
        tuple(map(numba.types.unliteral, types)), keywords
    )
    return cast(Function, compiled)


def allocating(function: Function) -> Function:
    """For a function that makes or returns arrays."""
    return _inner(function, True)


def in_place(function: Function) -> Function:
    """For one that does neither. It counts no references, and so compiles and runs faster."""
    return _inner(function, False)
