"""numba's compiler without the work that it would do twice.

Left to itself it optimises each function alone, and makes machine code of it, before it does both
again for the function that it is inlined into. That is a quarter of a first run's wait.
"""

from typing import Any

from numba.core import codegen, compiler


class _Library(codegen.JITCodeLibrary):
    """The code of a function with all that it calls, which is optimised only as a whole."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Part(_Library):
    """The code of a function that runs only as a part of its callers."""

    @property
    def codegen(self) -> "_Part":
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """It has no machine code in which to look for Python's objects."""

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class Whole(compiler.Compiler):
    """For a function that Python calls."""

    library = _Library

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class Inlined(Whole):
    """For a function that only compiled code calls."""

    library = _Part
