"""Append the chosen lanes of a vector to a list, without a branch."""

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from .simd import LANES, ROUGH_LANES, Vec, integers, item, load, pick, store
from .tracing import BIT, BYTE, Array, Value, Variable, builder, convert, loop, traced

_SET = (np.arange(256)[:, None] >> np.arange(8)) & 1
_SET_FIRST = np.argsort(1 - _SET, axis=1, kind="stable").astype(np.uint8).ravel()


@traced
def append_lanes(indices: Any, count: Any, chosen: Any, first: Any, lanes: int = LANES) -> Any:
    """Append first + k to indices[:count] for each bit k of `chosen`, and return the new count.

    It has no branch, and overwrites up to `lanes` entries past the new end.
    """
    store(indices, count, integers(load(Array.constant(_SET_FIRST), 8 * chosen, lanes)) + first)
    return count + Value(builder().ctpop(chosen.code))


def append_chosen(array: Any, count: Any, chosen: Any, values: Vec) -> Any:
    """Do as `append_lanes`, but append lane k of ROUGH_LANES `values`."""
    if ROUGH_LANES == 8:
        packed = pick(values, integers(load(Array.constant(_SET_FIRST), 8 * chosen, 8)))
    else:
        kind, mask = values.code.type, ir.VectorType(BIT, ROUGH_LANES)
        signature, name = ir.FunctionType(kind, [kind, kind, mask]), "llvm.x86.avx512.mask.compress"
        compress = cgutils.get_or_insert_function(builder().module, signature, f"{name}.v16i32")
        lanes = builder().bitcast(convert(chosen, ir.IntType(ROUGH_LANES)), mask)
        packed = Value(builder().call(compress, [values.code, values.code, lanes]))
    store(array, count, packed)
    return count + Value(builder().ctpop(chosen.code))


def store_marks(marks: Any, index: Any, mask: Any) -> None:
    """Write a mask to an array of bytes, from bit `index` on, which is a multiple of eight."""
    packed = builder().bitcast(mask.code, ir.VectorType(BYTE, mask.code.type.count // 8))
    store(marks, index >> 3, Value(packed))


def append_marked(
    array: Any, start: Any, marks: Any, count: Any, values: Callable[..., Vec]
) -> Any:
    """Append to array[:start] those of `count` values that are marked, and return the new length.

    `values(i)` gives ROUGH_LANES of them from the i-th on. Hot loops leave marks instead of
    appending. On some processors a store holds up all later loads until its address is known, and
    so would keep the turns of the loop from overlapping.
    """
    end = Variable(start)
    for i in loop(0, count, ROUGH_LANES):
        chosen = reduce(or_, (item(marks, (i >> 3) + k) << 8 * k for k in range(ROUGH_LANES // 8)))
        end.value = append_chosen(array, end.value, chosen, values(i))
    return end.value
