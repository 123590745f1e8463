"""Compile a function that only kernels call no further than its LLVM code.

Numba optimises each function and makes machine code of it, and then does both again in each caller,
which holds a copy. Only the outermost copy ever runs.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LinkedOnly(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """With no machine code, there is nowhere to store the Python environment."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class ForLinking(Compiler):
    """Numba's usual compiler, with its last steps left to the caller."""

    def define_pipelines(self) -> Any:
        """Return the usual passes."""
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), "inner")
        return super().define_pipelines()
