"""The decorators with which this package compiles its functions. docs/kernels.md shows their use.

numba turns every function into optimised machine code, and then copies its LLVM code into each
caller, where that is done again. For a function that only kernels call, the first round is wasted,
so we leave it out. That takes private parts of numba. Where those are missing or fail, numba
compiles in its own way, which takes longer and gives the same results.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import codegen, compiler, errors, registry

from .._errors import UnusableSetup
from .compile_clock import compiling
from .garbage import collector_paused
from .kernel_cache import keep_on_disk, name_by_closure
from .signals import deferred_signals
from .tracing import traced

if numba.config.DISABLE_JIT:
    raise UnusableSetup(
        "NUMBA_DISABLE_JIT is set, but the kernels of yt_tessvel use processor instructions that "
        "plain Python cannot run; unset it, or set it to 0"
    )

Function = Callable[..., object]
#: What numba makes of a function. It has no types of its own.
Compiled = Any

# Fused multiply-adds only lower the rounding errors that the filters allow for. No other
# fast-math licence is taken: NaN and the order of sums carry meaning here.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Compiled:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = _njit(function, _KernelCompiler)
    keep_on_disk(compiled)
    return compiled


def traced_kernel(function: Function) -> Compiled:
    """Compile a `kernel` whose whole body is traced, which is far quicker. See `tracing`."""
    body = traced(function)

    def call(*arguments: object) -> object:
        return body(*arguments)

    call.__name__, call.__doc__ = function.__name__, function.__doc__
    return kernel(call)


def helper(function: Function, *, inline: bool = False) -> Compiled:
    """Compile a function that only kernels call. It cannot allocate, and counts no references."""
    return _njit(function, _HelperCompiler, _nrt=False, forceinline=inline, no_cpython_wrapper=True)


def inline(function: Function) -> Compiled:
    """Compile a `helper` that is always inlined."""
    return helper(function, inline=True)


def _njit(function: Function, pipeline: type, **savings: bool) -> Compiled:
    """Call ``numba.njit``, with those of the time-saving options that this numba knows."""
    known = getattr(registry.cpu_target, "options", None)
    savings["no_cfunc_wrapper"] = True
    savings = {name: value for name, value in savings.items() if hasattr(known, name)}
    return numba.njit(**_OPTIONS, **savings, pipeline_class=pipeline)(name_by_closure(function))


class _KernelCompiler(compiler.Compiler):
    """numba's compiler, with the garbage collector paused and the time counted.

    Ctrl-C waits for it, since LLVM calls back into Python, where the error would be lost.
    """

    def compile_extra(self, *arguments: object, **options: object) -> compiler.CompileResult:
        with deferred_signals(), collector_paused(), compiling():
            return super().compile_extra(*arguments, **options)


class _HelperCompiler(compiler.Compiler):
    """numba's compiler, which stops short of machine code unless that has once failed."""

    stops_short = True

    def __init__(self, *arguments: object, **options: object) -> None:
        super().__init__(*arguments, **options)
        self._numbas_own = lambda: compiler.Compiler(*arguments, **options)

    def compile_extra(self, *arguments: object, **options: object) -> compiler.CompileResult:
        if _HelperCompiler.stops_short:
            try:
                self.state.library = _link_only_library()(self.state.targetctx.codegen(), "helper")
                result = super().compile_extra(*arguments, **options)
                # Without its code to link in, a caller would crash rather than raise.
                code = result.library._get_module_for_linking()
                if not code.get_function(result.fndesc.llvm_func_name).is_declaration:
                    return result
            except errors.TypingError:
                raise
            except Exception:  # if the fault is the function's own, it is raised again below
                pass
        result = self._numbas_own().compile_extra(*arguments, **options)
        _HelperCompiler.stops_short = False
        return result


@cache
def _link_only_library() -> type:
    """Return the class below, which is made only now in case numba lacks its base."""

    class LinkOnlyLibrary(codegen.JITCodeLibrary):
        """LLVM code that is linked into its callers, and never becomes machine code by itself."""

        _final_module: llvm.ModuleRef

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
            if not stub.globals:
                raise LookupError("numba has renamed the global variable of a function")
            self._final_module = llvm.parse_assembly(str(stub))
            super()._finalize_final_module()

    return LinkOnlyLibrary
