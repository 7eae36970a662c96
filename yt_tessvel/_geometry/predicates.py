"""Exact tests on points of the coordinate lattice, and accurate circumspheres.

A tetrahedron (a, b, c, d) is positive when det(b − a, c − a, d − a) > 0.
"""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing.templates import Signature
from numba.extending import intrinsic

from .._runtime.jit import Compiled, helper, inline
from .._runtime.simd import fabs, sqrt
from .._runtime.tracing import Real, traced
from .space import BITS, QUANTUM
from .vectors import (
    Point,
    Tet,
    add,
    cross,
    dot,
    is_among,
    precedes,
    scale,
    sub,
)

# --------------------------------------------------------------------------------------------------
# Polynomials on the coordinate lattice, evaluated without error in LLVM's wide integers.

_WORD = ir.IntType(64)
_DOUBLE = ir.DoubleType()


class Wide:
    """An integer in generated code: `bits` wide with its sign, in units of QUANTUM**degree.

    Each operation widens its result enough that it cannot overflow.
    """

    def __init__(self, builder: ir.IRBuilder, value: ir.Value, bits: int, degree: int) -> None:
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

    def rounded(self) -> ir.Value:
        """Return the value as a double, to a few units in its last place."""
        build, kind = self.builder, self.value.type
        negative = build.icmp_signed("<", self.value, kind(0))
        magnitude = build.select(negative, build.neg(self.value), self.value)
        total = _DOUBLE(0)
        for shift in range(0, kind.width, 64):
            word = build.uitofp(build.trunc(build.lshr(magnitude, kind(shift)), _WORD), _DOUBLE)
            total = build.fadd(total, build.fmul(word, _DOUBLE(2.0**shift * QUANTUM**self.degree)))
        return build.select(negative, build.fneg(total), total)


def exact(results: int) -> Callable[[Callable[..., tuple[Wide, ...]]], Compiled]:
    """Compile homogeneous polynomials of some vectors, for use in kernels.

    The compiled function takes one tuple of vectors, whose components are multiples of QUANTUM
    below 8 in size, and returns a tuple of `results` rounded values.
    """
    returned = types.UniTuple(types.float64, results)

    def compile_polynomial(polynomial: Callable[..., tuple[Wide, ...]]) -> Compiled:
        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            values: Sequence[ir.Value],
        ) -> ir.Value:
            def integer(x: ir.Value) -> Wide:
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


# --------------------------------------------------------------------------------------------------
# The predicates and the circumspheres.

#: The corners of the face opposite each corner, anticlockwise as seen from outside.
FACES = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]], dtype=np.uint8)
#: The condition number below which a circumcentre in floating point is accurate enough.
WELL_CONDITIONED = 1e3


@exact(3)
def exact_cross(u: Point, v: Point) -> Point:
    """Return u × v, correct to rounding. Kernels call it with the tuple (u, v)."""
    return cross(u, v)


@exact(1)
def _determinant(u: Point, v: Point, w: Point) -> tuple[Real, ...]:
    return (dot(u, cross(v, w)),)


def _sphere_terms(u: Point, v: Point, w: Point) -> tuple[Real, ...]:
    """Return a and the components of b, as `exact_sphere` defines them."""
    lifts = dot(u, u), dot(v, v), dot(w, w)
    normals = cross(v, w), cross(w, u), cross(u, v)
    return dot(u, normals[0]), *(dot(lifts, axis) for axis in zip(*normals, strict=True))


_exact_sphere = exact(4)(_sphere_terms)


@exact(1)
def _power(u: Point, v: Point, w: Point, y: Point) -> tuple[Real, ...]:
    a, *b = _sphere_terms(u, v, w)
    return (a * dot(y, y) - dot(b, y),)


@helper
def exact_sphere(u: Point, v: Point, w: Point) -> tuple[float, Point]:
    """Return (a, b) such that the sphere through 0, u, v and w is a·|y|² = b·y, each to rounding.

    a is six times the signed volume, and the centre is b/2a.
    """
    terms = _exact_sphere((u, v, w))
    return terms[0], (terms[1], terms[2], terms[3])


@traced
def rough_sphere(u: Point, v: Point, w: Point) -> tuple[Point, float]:
    """Return the centre of the sphere through 0, u, v and w, rounded, and its condition number.

    With m the longest of the three edges, the condition number is at least m³/|a|. The centre's
    error is below 100·2⁻⁵³ times the condition number times the radius, while that is small.
    """
    uu, vv, ww = dot(u, u), dot(v, v), dot(w, w)
    vw = cross(v, w)
    half = 0.5 / dot(u, vw)
    b = add(add(scale(vw, uu), scale(cross(w, u), vv)), scale(cross(u, v), ww))
    squares = uu + vv + ww
    return scale(b, half), 2 * squares * sqrt(squares) * fabs(half)


@inline
def circumcentre(u: Point, v: Point, w: Point) -> Point:
    """Return the centre of the sphere through 0, u, v and w, accurate for any shape."""
    centre, condition = rough_sphere(u, v, w)
    if condition < WELL_CONDITIONED:
        return centre
    a, b = exact_sphere(u, v, w)
    return scale(b, 0.5 / a)


@helper
def orientation(a: Point, b: Point, c: Point, d: Point) -> float:
    """Return six times the signed volume, to nine digits or better and of the right sign."""
    u, v, w = sub(b, a), sub(c, a), sub(d, a)
    value = dot(u, cross(v, w))
    if value * value > 1e-12 * dot(u, u) * dot(v, v) * dot(w, w):
        return value
    return _determinant((u, v, w))[0]


@helper
def orientation_with(corners: Tet, k: int, p: Point) -> float:
    """Return the orientation of four corners, with p in the place of corner k."""
    return orientation(p, corners[FACES[k, 0]], corners[FACES[k, 1]], corners[FACES[k, 2]])


@helper
def in_sphere(corners: Tet, p: Point) -> bool:
    """Return whether p is in the circumsphere of a positive tetrahedron. Corners are not.

    A tie is broken as if each point were lifted off the paraboloid by an infinitesimal that
    grows with its lexicographic rank (Devillers & Teillaud 2011). That depends on relative
    positions alone, so all blocks and periodic images agree, and no tetrahedron is flat.
    """
    a, b, c, d = corners
    power = _power((sub(b, a), sub(c, a), sub(d, a), sub(p, a)))[0]
    if power != 0 or is_among(p, corners):
        return power < 0
    ceiling = (np.inf, 0.0, 0.0)
    while True:
        highest, which = p, -1
        for k in range(4):
            if precedes(highest, corners[k]) & precedes(corners[k], ceiling):
                highest, which = corners[k], k
        if which < 0:
            return False
        side = orientation_with(corners, which, p)
        if side != 0:
            return side > 0
        ceiling = highest
