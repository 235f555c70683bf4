"""Compiles a function only as far as its callers need: to code that they link in.

Left to itself, numba optimises each function together with all that it calls, and makes machine code of the
whole. The innermost routines of a kernel are then compiled once for each level above them, and all but the
last of that code is never run. That is most of the wait after installing.
"""

from typing import Any

from numba.core import codegen, compiler


class _NoEngine:
    """Stands in for the processor's code generator, which has no machine code in which to set anything."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _LinkOnlyLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class LinkOnly(compiler.Compiler):  # type: ignore[misc]
    """A `pipeline_class` for functions that Python never calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
