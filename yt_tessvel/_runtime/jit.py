"""The ways in which this package compiles a function."""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending

from .kernel_cache import KernelCache

# Fused multiply-adds only lower the rounding errors that the filters allow for. No other
# fast-math licence is taken: NaN and the order of sums carry meaning here.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = numba.njit(**_OPTIONS, no_cfunc_wrapper=True)(function)
    compiled._cache = KernelCache(function)
    return compiled


def helper(function: Callable[..., Any], *, inline: bool = False) -> Any:
    """Compile a function that only kernels call. It cannot allocate, and counts no references."""
    return numba.njit(
        **_OPTIONS, _nrt=False, forceinline=inline, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )(function)


def inline(function: Callable[..., Any]) -> Any:
    """A `helper` that is always inlined."""
    return helper(function, inline=True)


def intrinsic(function: Callable[..., Any]) -> Any:
    """Let kernels call LLVM code of our own. Callers leave out the function's first argument."""
    return numba.extending.intrinsic(function)
