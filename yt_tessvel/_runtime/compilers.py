"""Two variants of numba's compiler that leave out work whose result is never used.

numba turns every function into optimised machine code, and then copies its LLVM code into each
caller, where that is done again. For a function that only kernels call, the first round is wasted.
"""

from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import codegen, compiler

from .compile_clock import compiling
from .garbage import collector_paused


class _LinkOnlyLibrary(codegen.JITCodeLibrary):
    """LLVM code that is linked into its callers, and never becomes machine code by itself."""

    _final_module: Any

    def _optimize_final_module(self) -> None:
        """Leave the optimisation to the kernel that this code is linked into."""

    def _finalize_final_module(self) -> None:
        """Keep the code for the callers, and give the execution engine a module without any."""
        self._finalized = True
        self._get_module_for_linking()  # kept from now on, for the callers
        # numba stores a pointer in a global variable of each function, which must exist.
        stub = self._codegen._create_empty_module(self.name)
        for variable in self._final_module.global_variables:
            if variable.name.startswith("_ZN08NumbaEnv"):
                slot = ir.GlobalVariable(stub, ir.IntType(8).as_pointer(), variable.name)
                slot.linkage, slot.initializer = "common", ir.Constant(slot.value_type, None)
        self._final_module = llvm.parse_assembly(str(stub))
        super()._finalize_final_module()


class HelperCompiler(compiler.Compiler):
    """Compiles a function only as far as the kernels that call it need."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class KernelCompiler(compiler.Compiler):
    """Compiles with the garbage collector paused, and counts the time."""

    def compile_extra(self, function: Any) -> Any:
        with collector_paused(), compiling():
            return super().compile_extra(function)
