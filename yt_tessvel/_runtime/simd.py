"""SIMD vectors for kernels, so that hot loops vectorise by construction.

A ``Vec`` holds LANES doubles and takes the arithmetic and comparison operators, with another
``Vec`` or a number. A comparison gives a mask, for `where`, `bits`, ``&`` and ``|``. LLVM maps
both to the registers that the processor has. Loads and stores index a contiguous array as if it
were flat. The functions that work lane by lane take plain numbers too.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen

from .tracing import (
    BIT,
    BYTE,
    DOUBLE,
    FLOAT,
    INT32,
    INT64,
    Array,
    Buffer,
    Int,
    Mask,
    Nest,
    Real,
    Value,
    Variable,
    Vec,
    builder,
    convert,
    element_of,
    loop,
    traced,
    unify,
    values_in,
)


def _processor_features() -> list[str]:
    """Return the features that numba compiles for. Four lanes work on any processor."""
    if numba.config.CPU_FEATURES is not None:
        return numba.config.CPU_FEATURES.split(",")
    return getattr(codegen, "get_host_cpu_features", lambda: "")().split(",")


_FEATURES = _processor_features()

LANES = 8 if "+avx512f" in _FEATURES else 4
#: The lanes of the float32 vectors in which rough tests are made, and of lists of 32-bit integers.
#: Sixteen need one of AVX-512's own instructions.
ROUGH_LANES = 8 if "-avx512f" in _FEATURES else 2 * LANES
#: The lanes of a vector of bytes.
BYTE_LANES = 4 * ROUGH_LANES


def _call(name: str, *operands: Vec) -> Vec:
    """Apply one of LLVM's functions to numbers or vectors of one type."""
    codes = unify(*operands)
    kind = codes[0].type
    suffix = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
    name = f"llvm.{name}.{suffix}{element_of(kind).intrinsic_name}"
    signature = ir.FunctionType(kind, [kind] * len(codes))
    function = cgutils.get_or_insert_function(builder().module, signature, name)
    return Value(builder().call(function, codes))


@traced
def sqrt(x: Vec) -> Vec:
    return _call("sqrt", x)


@traced
def fabs(x: Vec) -> Vec:
    return _call("fabs", x)


@traced
def floor(x: Vec) -> Vec:
    return _call("floor", x)


@traced
def where(mask: Mask, a: Vec, b: Vec) -> Vec:
    """Return a in the lanes where the mask is set, and b elsewhere."""
    choices = unify(a, b)
    if isinstance(mask.code.type, ir.VectorType) and not isinstance(choices[0].type, ir.VectorType):
        kind = ir.VectorType(DOUBLE, mask.code.type.count)
        choices = [convert(a, kind), convert(b, kind)]
    return Value(builder().select(mask.code, *choices))


@traced
def minimum(a: Vec, *others: Vec) -> Vec:
    """Return the least argument. Of two, it is the second where either is NaN."""
    for b in others:
        a = where(a < b, a, b)
    return a


@traced
def maximum(a: Vec, *others: Vec) -> Vec:
    """Return the greatest argument. Of two, it is the second where either is NaN."""
    for b in others:
        a = where(a > b, a, b)
    return a


@traced
def align_stack() -> None:
    """Keep the calling function's spilled vectors within cache lines, which LLVM would not."""
    builder().function.attributes.alignstack = 8 * LANES
    builder().function.attributes.add("noinline")


@traced
def splat(x: Real) -> Vec:
    """Return a vector with x in every lane."""
    return Value(convert(x, ir.VectorType(DOUBLE, LANES)))


@traced
def rough_splat(x: Real, lanes: int = ROUGH_LANES) -> Vec:
    """Return a float32 vector with x in every lane."""
    return Value(convert(x, ir.VectorType(FLOAT, lanes)))


def integer_splat(x: Real, lanes: int = ROUGH_LANES) -> Vec:
    """Return a vector of 32-bit integers with x in every lane."""
    return Value(convert(x, ir.VectorType(INT32, lanes)))


def integers(x: Vec) -> Vec:
    """Return a vector or a mask as 32-bit integers."""
    return Value(convert(x, ir.VectorType(INT32, x.code.type.count)))


def whole_part(x: Real) -> Int:
    """Return a number as an integer, rounded towards zero."""
    return Value(convert(x, INT64))


def to_bytes(x: Vec) -> Vec:
    """Return the whole parts of a vector or a mask, held to the range from 0 to 255, as bytes."""
    held = maximum(minimum(integers(x), 255), 0)  # in this form, it is part of the packing
    return Value(convert(held, ir.VectorType(BYTE, x.code.type.count)))


def excess(a: Vec, b: Vec) -> Vec:
    """Return a − b for bytes from 0 to 255, or 0 where that would be negative."""
    return _call("usub.sat", a, b)


@traced
def lane_numbers(lanes: int = LANES) -> Vec:
    """Return the vector 0, 1, 2 and so on."""
    return Value(ir.VectorType(DOUBLE, lanes)([float(lane) for lane in range(lanes)]))


@traced
def bits(mask: Mask) -> Int:
    """Return a mask as an integer, with bit k for lane k."""
    packed = builder().bitcast(mask.code, ir.IntType(mask.code.type.count))
    return Value(builder().zext(packed, INT64))


def mask_of(number: Int) -> Mask:
    """Return the lowest LANES bits of an integer as a mask."""
    return Value(builder().bitcast(convert(number, ir.IntType(LANES)), ir.VectorType(BIT, LANES)))


def _vector_at(array: Buffer, index: Int, count: int) -> tuple[ir.Value, ir.VectorType]:
    """Return a pointer to a vector of an array's entries, and the vector's type."""
    address = array.address(index, count)
    kind = ir.VectorType(address.type.pointee, count)
    return builder().bitcast(address, kind.as_pointer()), kind


@traced
def load(array: Buffer, index: Int, count: int = LANES) -> Vec:
    """Return ``array.flat[index : index + count]``, in the array's own type."""
    return Value(builder().load(_vector_at(array, index, count)[0], align=1))


@traced
def store(array: Buffer, index: Int, value: Vec) -> None:
    """Write a vector from ``array.flat[index]`` on."""
    address, kind = _vector_at(array, index, value.code.type.count)
    builder().store(convert(value, kind), address, align=1)


def store_all(array: Buffer, index: Int, nest: Nest, step: int = LANES) -> None:
    """Write all the vectors in some nested tuples and lists, `step` entries apart."""
    for k, value in enumerate(values_in(nest)):
        store(array, index + k * step, value)


@traced
def item(array: Buffer, index: Int) -> Real:
    """Return ``array.flat[index]`` without the test for a negative index, which is slow."""
    return array.read(array.address(index))


@traced
def put(array: Buffer, index: Int, value: Real) -> None:
    """Set ``array.flat[index]`` without the test for a negative index."""
    array.write(array.address(index), value)


def prefetch(array: Buffer, index: Int) -> None:
    """Start to bring ``array.flat[index]`` into the cache. The index need not be valid."""
    address = builder().bitcast(
        builder().gep(array.start, [convert(index, INT64)]), BYTE.as_pointer()
    )
    signature = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
    function = cgutils.get_or_insert_function(builder().module, signature, "llvm.prefetch.p0")
    builder().call(function, [address, INT32(0), INT32(3), INT32(1)])


def from_lanes(numbers: Sequence[Real]) -> Vec:
    """Return the vector of some numbers."""
    result = ir.VectorType(DOUBLE, len(numbers))(ir.Undefined)
    for lane, number in enumerate(numbers):
        result = builder().insert_element(result, convert(number, DOUBLE), INT32(lane))
    return Value(result)


@traced
def gather(array: Buffer, offset: Int, indices: Buffer, index: Int) -> Vec:
    """Return ``array.flat[offset + indices[index : index + LANES]]``."""
    return from_lanes([item(array, offset + item(indices, index + k)) for k in range(LANES)])


def lane_of(vector: Vec, lane: int) -> Real:
    """Return the number in one lane."""
    return Value(builder().extract_element(vector.code, INT32(lane)))


def shuffle(a: Vec, b: Vec, order: Sequence[int]) -> Vec:
    """Return some lanes of two vectors, which are numbered through a and then b."""
    lanes = ir.VectorType(INT32, len(order))(list(order))
    return Value(builder().shuffle_vector(a.code, b.code, lanes))


def lane_sum(x: Vec) -> Real:
    """Return the sum of a vector's lanes."""
    while half := x.code.type.count // 2:
        x = shuffle(x, x, range(half)) + shuffle(x, x, range(half, 2 * half))
    return lane_of(x, 0)


def pick(vector: Vec, lanes: Vec) -> Vec:
    """Return ``vector[lanes]``, which LLVM makes one instruction where the processor has it."""
    build, result = builder(), vector.code.type(ir.Undefined)
    for k in map(INT32, range(lanes.code.type.count)):
        entry = build.extract_element(vector.code, build.extract_element(lanes.code, k))
        result = build.insert_element(result, entry, k)
    return Value(result)


def _interleave(a: Vec, b: Vec, k: int) -> Vec:
    """Return the lanes k, k + 2 and so on of a and b in turn."""
    count = a.code.type.count
    return shuffle(a, b, [lane // 2 * 2 + k + lane % 2 * count for lane in range(count)])


def gather_rows(array: Buffer, rows: Sequence[Int], width: int = 4) -> Vec:
    """Return the columns of one row for each lane, from an array with three or four columns."""

    def joined(column: int, some: Sequence[Int]) -> Vec:
        if len(some) == 1:
            return load(array, width * some[0] + column, 2)
        half = len(some) // 2
        return shuffle(joined(column, some[:half]), joined(column, some[half:]), range(4 * half))

    halves = [(joined(k, rows[::2]), joined(k, rows[1::2])) for k in (0, width - 2)]
    return [_interleave(*halves[k // 2], k % 2 + (k == 2 and width == 3)) for k in range(width)]


def scatter_rows(array: Buffer, rows: Sequence[Int], columns: Sequence[Vec]) -> None:
    """Write one row for each lane, in an array with four columns."""
    for lane, i in enumerate(rows):
        pairs = [_interleave(columns[k], columns[k + 1], lane % 2) for k in (0, 2)]
        order = [lane // 2 * 2 + k for k in (0, 1, len(rows), len(rows) + 1)]
        store(array, 4 * i, shuffle(pairs[0], pairs[1], order))


@traced
def lowest_bit(number: Int) -> Int:
    """Return the place of the lowest bit that is set, or 64 if none is."""
    return Value(builder().cttz(number.code, BIT(0)))


def aligned(size: int, make: Callable[[int], np.ndarray] = np.zeros) -> np.ndarray:
    """Return doubles that start a cache line, so that no vector of them straddles two."""
    room = make(size + 8)
    first = -(room.ctypes.data >> 3) & 7
    return room[first : first + size]


def aligned_as(kind: type, *shape: int) -> np.ndarray:
    """Return `aligned` zeros of any type and shape."""
    count = math.prod(shape)
    return aligned(count * np.dtype(kind).itemsize // 8 + 1).view(kind)[:count].reshape(shape)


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


SMALL_TANGENT = 0.41421356237309503  # tan(π/8)


@traced
def small_angle(z: Vec) -> Vec:
    """Return atan(z) to rounding, for |z| up to SMALL_TANGENT."""
    z2, c = z * z, _ATAN
    z4 = z2 * z2  # two chains, which run side by side
    odd = (((z4 * c[0] + c[2]) * z4 + c[4]) * z4 + c[6]) * z4 + c[8]
    even = (((z4 * c[1] + c[3]) * z4 + c[5]) * z4 + c[7]) * z4 + c[9]
    return z + z * z2 * (odd * z2 + even)


# atan(z)/z in the same way, up to tan(π/12).
_SHORT_ATAN = (
    0.04578559472830506,
    -0.06522051309586488,
    0.07683735512306385,
    -0.09090624586290096,
    0.11111105955136967,
    -0.1428571423967277,
    0.19999999999842993,
    -0.3333333333333324,
    1.0,
)


def reduce_angle(y: Vec, x: Vec, sign: Vec) -> tuple[Vec, Vec]:
    """Do the division for the angle of x + iy, which is under π/4 in size and has the given sign.

    An angle over π/12 is turned back by π/6. Return the tangents of the rest and of the turn.
    """
    back = where(sign * y > math.tan(np.pi / 12) * x, sign * math.tan(np.pi / 6), 0.0)
    return (y - back * x) / (x + back * y), back


def restore_angle(z: Vec, back: Vec) -> Vec:
    """Return the angle that `reduce_angle` was given, to rounding."""
    square = z * z
    series = reduce(lambda total, term: total * square + term, _SHORT_ATAN)
    return z * series + back * (np.pi / 6 / math.tan(np.pi / 6))


@traced
def upper_angle(y: Vec, x: Vec) -> Vec:
    """Return the angle of x + i|y| to rounding, or 0 at the origin."""
    ay, ax = fabs(y), fabs(x)
    low, high = minimum(ay, ax), maximum(ay, ax) + 1e-300
    turned = low > SMALL_TANGENT * high
    angle = small_angle(where(turned, low - high, low) / where(turned, low + high, high))
    angle = where(turned, angle + np.pi / 4, angle)
    angle = where(ay > ax, np.pi / 2 - angle, angle)
    return where(x < 0.0, np.pi - angle, angle)


@traced
def atan2(y: Vec, x: Vec) -> Vec:
    """Return the angle of x + iy, which is π on the negative axis."""
    angle = upper_angle(y, x)
    return where(y < 0.0, 0.0 - angle, angle)


# --------------------------------------------------------------------------------------------------
# Append the chosen lanes of a vector to a list, without a branch.

_SET = (np.arange(256)[:, None] >> np.arange(8)) & 1
_SET_FIRST = np.argsort(1 - _SET, axis=1, kind="stable").astype(np.uint8).ravel()


@traced
def append_lanes(indices: Buffer, count: Int, chosen: Int, first: Int, lanes: int = LANES) -> Int:
    """Append first + k to indices[:count] for each bit k of `chosen`, and return the new count.

    It has no branch, and overwrites up to `lanes` entries past the new end.
    """
    store(indices, count, integers(load(Array.constant(_SET_FIRST), 8 * chosen, lanes)) + first)
    return count + Value(builder().ctpop(chosen.code))


def append_chosen(array: Buffer, count: Int, chosen: Int, values: Vec) -> Int:
    """Append lane k of ROUGH_LANES `values` for each bit k of `chosen`; see `append_lanes`."""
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


def store_marks(marks: Buffer, index: Int, mask: Mask) -> None:
    """Write a mask to an array of bytes, from bit `index` on, which is a multiple of eight."""
    packed = builder().bitcast(mask.code, ir.VectorType(BYTE, mask.code.type.count // 8))
    store(marks, index >> 3, Value(packed))


def append_marked(
    array: Buffer, start: Int, marks: Buffer, count: Int, values: Callable[..., Vec]
) -> Int:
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
