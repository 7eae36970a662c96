"""A SIMD vector of doubles for numba, so that hot loops vectorise by construction.

A ``Vec`` holds LANES doubles and takes the arithmetic and comparison operators, with another
``Vec`` or a number. A comparison gives a mask, for `where`, `bits`, ``&`` and ``|``. LLVM maps
both to the registers that the processor has. Loads and stores take flat float64 arrays.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .jit import inline, intrinsic, kernel

Vec = Any  # in annotations


def _has_avx512() -> bool:
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            return False
    return "+avx512f" in features


LANES = 8 if _has_avx512() else 4
_INT32 = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    """The numba type of a vector (of doubles) or a mask (of bits)."""


_VEC, _MASK = _Lanes("tessvel_vec"), _Lanes("tessvel_mask")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        layout = _DOUBLES if kind == _VEC else ir.VectorType(ir.IntType(1), LANES)
        super().__init__(manager, kind, layout)


def _broadcast(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), None))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with numbers broadcast to vectors."""
    return [
        value
        if isinstance(kind, _Lanes)
        else _broadcast(builder, context.cast(builder, value, kind, types.float64))
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _define(name: Any, operand: _Lanes, result: _Lanes, emit: Callable[..., Any]) -> None:
    """Define a binary operator on lanes."""

    @type_callable(name)
    def typing(context: Any) -> Any:
        return lambda a, b: result if operand in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    for pair in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(name, *pair)(lower)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _VEC, _VEC, _arithmetic(_code))
    _define(getattr(operator, "i" + _name), _VEC, _VEC, _arithmetic(_code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), _VEC, _MASK, _comparison(_code))
_define(operator.and_, _MASK, _MASK, ir.IRBuilder.and_)
_define(operator.or_, _MASK, _MASK, ir.IRBuilder.or_)


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, *call: emit(builder, *_operands(context, builder, *call))


def _llvm_function(name: str) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, [x])

    return intrinsic(lambda typing, x: (_VEC(x), _lanewise(emit)))


def _extreme(symbol: str) -> Any:
    emit = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b))
    return intrinsic(lambda typing, a, b: (_VEC(a, b), emit))


sqrt, fabs, floor = _llvm_function("sqrt"), _llvm_function("fabs"), _llvm_function("floor")
#: These give their second argument where either is NaN.
minimum, maximum = _extreme("<"), _extreme(">")


@intrinsic
def align_stack(typing: Any) -> Any:
    """Keep the calling function's spilled vectors within cache lines, which LLVM would not."""

    def emit(context: Any, builder: Any, *call: Any) -> None:
        builder.function.attributes.alignstack = 8 * LANES
        builder.function.attributes.add("noinline")

    return types.void(), emit


@intrinsic
def splat(typing: Any, x: Any) -> Any:
    """A vector with x in every lane."""
    return _VEC(x), _lanewise(lambda builder, value: value)


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    """a in the lanes where the mask is set, and b elsewhere."""
    return _VEC(mask, a, b), _lanewise(ir.IRBuilder.select)


@intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """A mask as an integer, with bit k for lane k."""

    def emit(builder: Any, value: Any) -> Any:
        return builder.zext(builder.bitcast(value, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), _lanewise(emit)


def _address(context: Any, builder: Any, signature: Any, values: Any, which: int = 0) -> Any:
    """A vector pointer to array[index], for the arguments `which` and `which + 1`."""
    kind = signature.args[which]
    array = context.make_array(kind)(context, builder, values[which])
    index = context.cast(builder, values[which + 1], signature.args[which + 1], types.intp)
    if context.enable_boundscheck:
        for lane in (0, LANES - 1):
            at = builder.add(index, index.type(lane))
            cgutils.do_boundscheck(context, builder, at, array.nitems)
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """array[index : index + LANES]."""

    def emit(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call), align=8)

    return _VEC(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index : index + LANES] = value."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.void(array, index, value), emit


@intrinsic
def item(typing: Any, array: Any, index: Any) -> Any:
    """array.flat[index], without the test for a negative index, which is slow in a hot loop."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        at = context.cast(builder, values[1], signature.args[1], types.intp)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, at, source.nitems)
        return builder.load(builder.gep(source.data, [at]))

    return array.dtype(array, index), emit


@intrinsic
def gather(typing: Any, array: Any, offset: Any, indices: Any, index: Any) -> Any:
    """array[offset + indices[index : index + LANES]], for uint32 indices."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        first = builder.bitcast(
            _address(context, builder, signature, values, 2), _INT32.as_pointer()
        )
        result = ir.Constant(_DOUBLES, ir.Undefined)
        for lane in range(LANES):
            at = builder.zext(builder.load(builder.gep(first, [_INT32(lane)])), values[1].type)
            at = builder.add(at, values[1])
            if context.enable_boundscheck:
                cgutils.do_boundscheck(context, builder, at, source.nitems)
            value = builder.load(builder.gep(source.data, [at]))
            result = builder.insert_element(result, value, _INT32(lane))
        return result

    return _VEC(array, types.intp, indices, index), emit


@intrinsic
def _store_shifted(typing: Any, target: Any, at: Any, source: Any, start: Any, shift: Any) -> Any:
    """target[at : at + LANES] = source[start : start + LANES] + shift, for uint32 arrays."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes = builder.load(_address(context, builder, signature, values, 2), align=4)
        lanes = builder.add(lanes, _broadcast(builder, values[4]))
        builder.store(lanes, _address(context, builder, signature, values), align=4)

    return types.void(target, at, source, start, types.uint32), emit


@kernel
def aligned(size: int) -> np.ndarray:
    """Zeros that start a cache line, so that no vector of them straddles two."""
    room = np.zeros(size + 8)
    first = -(np.int64(room.ctypes.data) >> 3) & 7
    return room[first : first + size]


_SET = (np.arange(1 << LANES)[:, None] >> np.arange(LANES)) & 1
_SET_COUNT = _SET.sum(axis=1).astype(np.uint8)
_SET_FIRST = np.argsort(1 - _SET, axis=1, kind="stable").astype(np.uint32).ravel()


@inline
def append_lanes(indices: np.ndarray, count: int, chosen: int, first: int) -> int:
    """Append first + k to indices[:count] for each bit k of `chosen`, and return the new count.

    It has no branch, and overwrites up to LANES entries past the new end.
    """
    _store_shifted(indices, count, _SET_FIRST, chosen * LANES, first)
    return count + _SET_COUNT[np.uint64(chosen)]


# (atan(z)/z − 1)/z² as a polynomial in z², highest power first: a Chebyshev fit up to tan(π/8).
_ATAN = (
    0.02275052699336167,
    -0.04483334622272886,
    0.05736332165907643,
    -0.06649613695291669,
    0.0769105515839315,
    -0.09090852557176049,
    0.11111109636534361,
    -0.1428571426609662,
    0.19999999999898407,
    -0.3333333333333325,
)


SMALL_TANGENT = 0.41421356237309503


@inline
def small_angle(z: Vec) -> Vec:
    """atan(z) to rounding, for |z| up to SMALL_TANGENT."""
    z2, c = z * z, _ATAN
    z4 = z2 * z2  # two chains, which run side by side
    odd = (((z4 * c[0] + c[2]) * z4 + c[4]) * z4 + c[6]) * z4 + c[8]
    even = (((z4 * c[1] + c[3]) * z4 + c[5]) * z4 + c[7]) * z4 + c[9]
    return z + z * z2 * (odd * z2 + even)


@inline
def upper_angle(y: Vec, x: Vec) -> Vec:
    """The angle of x + i|y| to rounding; 0 at the origin."""
    ay, ax = fabs(y), fabs(x)
    low, high = minimum(ay, ax), maximum(ay, ax) + 1e-300
    turned = low > SMALL_TANGENT * high
    angle = small_angle(where(turned, low - high, low) / where(turned, low + high, high))
    angle = where(turned, angle + np.pi / 4, angle)
    angle = where(ay > ax, np.pi / 2 - angle, angle)
    return where(x < 0.0, np.pi - angle, angle)


@inline
def atan2(y: Vec, x: Vec) -> Vec:
    """The angle of x + iy, which is π on the negative axis."""
    angle = upper_angle(y, x)
    return where(y < 0.0, 0.0 - angle, angle)
