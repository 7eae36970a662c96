"""The decorators with which this package compiles its functions."""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending

from .compilers import HelperCompiler, KernelCompiler
from .kernel_cache import KernelCache, name_by_closure
from .tracing import traced

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but the kernels of yt_tessvel use processor instructions that "
        "plain Python cannot run; unset it, or set it to 0"
    )

# Fused multiply-adds only lower the rounding errors that the filters allow for. No other
# fast-math licence is taken: NaN and the order of sums carry meaning here.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = numba.njit(**_OPTIONS, pipeline_class=KernelCompiler)(name_by_closure(function))
    compiled._cache = KernelCache(function)
    return compiled


def traced_kernel(function: Callable[..., Any]) -> Any:
    """Compile a `kernel` whose whole body is traced, which is far quicker. See `tracing`."""
    body = traced(function)

    def call(*arguments: Any) -> Any:
        return body(*arguments)

    call.__name__, call.__doc__ = function.__name__, function.__doc__
    return kernel(call)


def helper(function: Callable[..., Any], *, inline: bool = False) -> Any:
    """Compile a function that only kernels call. It cannot allocate, and counts no references."""
    return numba.njit(
        **_OPTIONS,
        pipeline_class=HelperCompiler,
        _nrt=False,
        forceinline=inline,
        no_cpython_wrapper=True,
    )(name_by_closure(function))


def inline(function: Callable[..., Any]) -> Any:
    """Compile a `helper` that is always inlined."""
    return helper(function, inline=True)


def intrinsic(function: Callable[..., Any]) -> Any:
    """Let kernels call LLVM code of our own. Callers leave out the function's first argument."""
    return numba.extending.intrinsic(function)
