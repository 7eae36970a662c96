"""Polynomials on the coordinate lattice, evaluated without error in LLVM's wide integers."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .._runtime.jit import intrinsic
from .space import BITS, QUANTUM

_WORD = ir.IntType(64)
_DOUBLE = ir.DoubleType()


class Wide:
    """An integer in generated code: `bits` wide with its sign, in units of QUANTUM**degree.

    Each operation widens its result enough that it cannot overflow.
    """

    def __init__(self, builder: Any, value: Any, bits: int, degree: int) -> None:
        self.builder, self.value, self.bits, self.degree = builder, value, bits, degree

    def _combine(self, other: "Wide", instruction: str, bits: int, degree: int) -> "Wide":
        kind = ir.IntType(-(-bits // 64) * 64)
        a, b = (self.builder.sext(operand.value, kind) for operand in (self, other))
        return Wide(self.builder, getattr(self.builder, instruction)(a, b), bits, degree)

    def __add__(self, other: "Wide") -> "Wide":
        return self._combine(other, "add", max(self.bits, other.bits) + 1, self.degree)

    def __sub__(self, other: "Wide") -> "Wide":
        return self._combine(other, "sub", max(self.bits, other.bits) + 1, self.degree)

    def __mul__(self, other: "Wide") -> "Wide":
        return self._combine(other, "mul", self.bits + other.bits, self.degree + other.degree)

    def rounded(self) -> Any:
        """Return the value as a double, to a few units in its last place."""
        build, kind = self.builder, self.value.type
        negative = build.icmp_signed("<", self.value, kind(0))
        magnitude = build.select(negative, build.neg(self.value), self.value)
        total = _DOUBLE(0)
        for shift in range(0, kind.width, 64):
            word = build.uitofp(build.trunc(build.lshr(magnitude, kind(shift)), _WORD), _DOUBLE)
            total = build.fadd(total, build.fmul(word, _DOUBLE(2.0**shift * QUANTUM**self.degree)))
        return build.select(negative, build.fneg(total), total)


def exact(results: int) -> Callable[[Callable[..., tuple[Wide, ...]]], Any]:
    """Compile homogeneous polynomials of some vectors, for use in kernels.

    The compiled function takes one tuple of vectors, whose components are multiples of QUANTUM
    below 8 in size, and returns a tuple of `results` rounded values.
    """
    returned = types.UniTuple(types.float64, results)

    def compile_polynomial(polynomial: Callable[..., tuple[Wide, ...]]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def integer(x: Any) -> Wide:
                value = builder.fptosi(builder.fmul(x, _DOUBLE(1 / QUANTUM)), _WORD)
                return Wide(builder, value, BITS + 4, 1)

            vectors = [
                tuple(map(integer, cgutils.unpack_tuple(builder, vector)))
                for vector in cgutils.unpack_tuple(builder, values[0])
            ]
            return context.make_tuple(
                builder, returned, [x.rounded() for x in polynomial(*vectors)]
            )

        return intrinsic(lambda typing, vectors: (returned(vectors), emit))

    return compile_polynomial
