"""Write a function straight into the kernels that call it, by running it on stand-in values.

numba spends tens of milliseconds on the smallest function, and again for each type of argument.
A `traced` function skips all that. While its caller is compiled, it runs once as plain Python on
`Value` and `Array` objects, whose operators emit LLVM instructions.

So Python's own loops, lists and ``if`` act while compiling, and are unrolled. What depends on the
data takes `loop`, `when` or `simd.where`. Integers are int64, numbers are doubles, and a negative
index does not count from the end. docs/kernels.md has a worked example.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, registry
from numba.core.base import BaseContext
from numba.core.typing.templates import AbstractTemplate, Signature, infer_global
from numba.extending import lower_builtin, models, register_model

_Function = TypeVar("_Function", bound=Callable[..., object])

# One function is called with Python's numbers, with numba's and with stand-ins. No type checker can
# follow that, so these names are for the reader. Each may also be a vector of its kind.
Int = Any
Real = Any
Mask = Any  # a truth value, or one for each lane
Vec = Any  # always a vector
Buffer = Any  # an array, which is an `Array` while a function is traced
Nest = Any  # tuples and lists, to any depth, that hold values

BIT, BYTE, INT16, INT32, INT64 = map(ir.IntType, (1, 8, 16, 32, 64))
FLOAT, DOUBLE = ir.FloatType(), ir.DoubleType()
_SCALARS = {BIT: types.boolean, INT64: types.int64, DOUBLE: types.float64}


class Trace:
    """The state of the function being traced. One is enough, as numba compiles under a lock."""

    context: BaseContext = None
    builder: ir.IRBuilder = None
    checks_bounds = False
    #: The loop being written, within `stages.Stages`, or None.
    stage: Any = None


def builder() -> ir.IRBuilder:
    """Return the LLVM builder of the function being written."""
    return Trace.builder


class Lanes(types.Type):
    """The numba type of a SIMD vector, or of a mask with a bit for each lane."""

    def __init__(self, layout: ir.VectorType) -> None:
        self.layout = layout
        super().__init__(f"tessvel_{layout.count}x{layout.element}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells numba that `Lanes` are held as one LLVM vector."""

    def __init__(self, manager: object, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.layout)


def element_of(kind: ir.Type) -> ir.Type:
    """Return the LLVM type of one lane of a vector, or the type of a scalar."""
    return getattr(kind, "element", kind)


def _type_of(x: Real) -> ir.Type:
    if isinstance(x, Value):
        return x.code.type
    return BIT if isinstance(x, bool) else INT64 if isinstance(x, int | np.integer) else DOUBLE


def convert(x: Real, kind: ir.Type) -> ir.Value:
    """Return the LLVM value of a number or `Value`, converted and broadcast to an LLVM type."""
    build, new = builder(), element_of(kind)
    if not isinstance(x, Value):
        lane = new(int(x) if isinstance(new, ir.IntType) else float(x))
        return lane if new is kind else kind([lane] * kind.count)
    code = x.code
    old = element_of(code.type)
    target = kind if isinstance(code.type, ir.VectorType) else new
    if old != new and not isinstance(old, ir.IntType):
        narrow = build.fptrunc if new == FLOAT else build.fpext
        code = (build.fptosi if isinstance(new, ir.IntType) else narrow)(code, target)
    elif old != new and isinstance(new, ir.IntType):
        code = (build.zext if old.width < new.width else build.trunc)(code, target)
    elif old != new:
        code = (build.uitofp if old == BIT else build.sitofp)(code, target)
    if code.type == kind:
        return code
    code = build.insert_element(kind(ir.Undefined), code, INT32(0))
    return build.shuffle_vector(code, kind(ir.Undefined), ir.VectorType(INT32, kind.count)(None))


def unify(*operands: Real) -> list[ir.Value]:
    """Return LLVM values of one type: that of a vector if there is one, or else the widest."""
    operands = tuple(Value(x.code) if isinstance(x, Value) else x for x in operands)
    kinds = [_type_of(x) for x in operands]
    vectors = [kind for kind in kinds if isinstance(kind, ir.VectorType)]
    order = [BIT, BYTE, INT16, INT32, INT64, FLOAT, DOUBLE]
    kind = max(vectors or kinds, key=lambda each: order.index(element_of(each)))
    return [convert(x, kind) for x in operands]


def _binary(for_integers: str, for_floats: str = "") -> tuple[Any, Any]:
    """Return an operator's method, and the one with its operands exchanged."""

    def method(a: Real, b: Real) -> Real:
        # Zeros written as integers drop out, which spares the empty parts of sparse vectors.
        if type(b) is int and b == 0 and for_integers in ("add", "sub", "mul"):
            return 0 if for_integers == "mul" else a
        if type(a) is int and a == 0 and for_integers in ("add", "mul"):
            return 0 if for_integers == "mul" else b
        a, b = unify(a, b)
        if not isinstance(element_of(a.type), ir.IntType):
            return Value(getattr(builder(), for_floats)(a, b, flags=("contract",)))
        if for_floats == "fdiv":
            return Value(convert(Value(a), DOUBLE)) / Value(b)
        return Value(getattr(builder(), for_integers)(a, b))

    return method, lambda a, b: method(b, a)


def _comparison(symbol: str) -> Any:
    def method(a: Real, b: Real) -> "Value":
        a, b = unify(a, b)
        if isinstance(element_of(a.type), ir.IntType):
            return Value(builder().icmp_signed(symbol, a, b))
        compare = builder().fcmp_unordered if symbol == "!=" else builder().fcmp_ordered
        return Value(compare(symbol, a, b))

    return method


class Value:
    """A number, truth value, SIMD vector or mask that the kernel will hold when it runs."""

    __array_ufunc__ = None

    def __init__(self, code: ir.Value) -> None:
        self._code, self._stage = code, Trace.stage

    @property
    def code(self) -> ir.Value:
        """The LLVM value."""
        is_at_hand = self._stage is None or self._stage is Trace.stage
        return self._code if is_at_hand else self._stage.recall(self._code)

    __add__, __radd__ = _binary("add", "fadd")
    __sub__, __rsub__ = _binary("sub", "fsub")
    __mul__, __rmul__ = _binary("mul", "fmul")
    __truediv__, __rtruediv__ = _binary("", "fdiv")
    __and__, __rand__ = _binary("and_")
    __or__, __ror__ = _binary("or_")
    __xor__, __rxor__ = _binary("xor")
    __lshift__, __rlshift__ = _binary("shl")
    __rshift__, __rrshift__ = _binary("ashr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")

    def __neg__(self) -> Real:
        is_integer = isinstance(element_of(self.code.type), ir.IntType)
        return 0 - self if is_integer else Value(builder().fneg(self.code, flags=("contract",)))

    def __invert__(self) -> Real:
        return self ^ Value(convert(-1, self.code.type))

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known while compiling; use `when` or `where`")


class Array:
    """An array that the kernel will hold. It takes one integer index for each axis."""

    def __init__(self, kind: types.Array, code: ir.Value) -> None:
        self._kind = kind
        self._parts = Trace.context.make_array(kind)(Trace.context, builder(), code)

    @classmethod
    def constant(cls, values: np.ndarray) -> "Array":
        """Return a table that is compiled into the kernel."""
        kind = numba.typeof(values)
        return cls(kind, Trace.context.make_constant_array(builder(), kind, values))

    @property
    def shape(self) -> list[Value]:
        return [Value(size) for size in cgutils.unpack_tuple(builder(), self._parts.shape)]

    @property
    def start(self) -> ir.Value:
        """A pointer to the first entry."""
        return self._parts.data

    def address(self, index: Int, count: int = 1) -> ir.Value:
        """Return a pointer to `count` entries from ``flat[index]`` on, in a contiguous array."""
        if self._kind.layout != "C":
            raise TypeError(f"a flat index needs a contiguous array, got {self._kind}")
        for at in (index, index + count - 1) if Trace.checks_bounds else ():
            at = convert(at, INT64)
            cgutils.do_boundscheck(Trace.context, builder(), at, self._parts.nitems)
        return builder().gep(self._parts.data, [convert(index, INT64)])

    def read(self, address: ir.Value) -> Real:
        """Return the entry at an address."""
        entry = Trace.context.unpack_value(builder(), self._kind.dtype, address)
        return _wrap(self._kind.dtype, entry)

    def write(self, address: ir.Value, value: Real) -> None:
        """Set the entry at an address."""
        entry = convert(value, Trace.context.get_value_type(self._kind.dtype))
        Trace.context.pack_value(builder(), self._kind.dtype, entry, address)

    def _locate(self, index: Int) -> ir.Value:
        indices = [convert(i, INT64) for i in (index if isinstance(index, tuple) else (index,))]
        if len(indices) != self._kind.ndim:
            raise TypeError(f"expected {self._kind.ndim} indices, got {len(indices)}")
        where = Trace.context, builder(), self._kind, self._parts, indices
        return cgutils.get_item_pointer(*where, boundscheck=Trace.checks_bounds)

    def __getitem__(self, index: Int) -> Real:
        return self.read(self._locate(index))

    def __setitem__(self, index: Int, value: Real) -> None:
        self.write(self._locate(index), value)


class Variable:
    """A value that a `loop` or `when` may change. It keeps the type of its first value."""

    def __init__(self, first: Real) -> None:
        self._slot = cgutils.alloca_once(builder(), _type_of(first))
        self.value = first

    @property
    def value(self) -> Real:
        return Value(builder().load(self._slot))

    @value.setter
    def value(self, new: Real) -> None:
        builder().store(convert(new, self._slot.allocated_type), self._slot)


def loop(start: Int, stop: Int, step: int = 1) -> Iterator[Int]:
    """Repeat a ``for`` statement's body when the kernel runs.

    The body is traced once, so only arrays and a `Variable` carry a result from turn to turn.
    """
    limits = (convert(x, INT64) for x in (start, stop, step))
    with cgutils.for_range_slice(builder(), *limits) as (index, _):
        yield Value(index)


@contextmanager
def when(condition: Mask, likely: bool | None = None) -> Iterator[None]:
    """Run a ``with`` statement's body only if a condition holds when the kernel runs."""
    with builder().if_then(convert(condition, BIT), likely):
        yield


def values_in(nest: Nest) -> list[Value]:
    """Return each `Value` in some nested tuples and lists, once."""
    if not isinstance(nest, tuple | list):
        return [nest] if isinstance(nest, Value) else []
    return list({id(value): value for part in nest for value in values_in(part)}.values())


def refill(nest: Nest, read: Callable[[int], Real]) -> Nest:
    """Return a copy of nested tuples and lists, with read(k) for the k-th of their `values_in`."""
    new = {id(value): read(k) for k, value in enumerate(values_in(nest))}

    def copy(part: Nest) -> Nest:
        if not isinstance(part, tuple | list):
            return new.get(id(part), part)
        return getattr(part, "_make", type(part))(map(copy, part))

    return copy(nest)


def _wrap(kind: types.Type, code: ir.Value) -> Nest:
    """Return the stand-in for a value of a numba type."""
    if isinstance(kind, types.BaseTuple):
        parts = [_wrap(part, builder().extract_value(code, i)) for i, part in enumerate(kind)]
        named = isinstance(kind, types.BaseNamedTuple)
        return kind.instance_class(*parts) if named else tuple(parts)
    if isinstance(kind, types.Array):
        return Array(kind, code)
    if isinstance(kind, types.Integer | types.Float):
        wide = types.int64 if isinstance(kind, types.Integer) else types.float64
        return Value(Trace.context.cast(builder(), code, kind, wide))
    return None if kind == types.none else Value(code)


def _unwrap(result: Nest) -> tuple[types.Type, ir.Value]:
    """Return the numba type and the LLVM value of what a traced function returned."""
    if result is None:
        return types.none, Trace.context.get_dummy_value()
    if isinstance(result, tuple | list):
        kinds, codes = zip(*map(_unwrap, result), strict=True)
        kind = types.BaseTuple.from_types(
            kinds, type(result) if hasattr(result, "_fields") else None
        )
        return kind, Trace.context.make_tuple(builder(), kind, codes)
    layout = _type_of(result)
    kind = Lanes(layout) if isinstance(layout, ir.VectorType) else _SCALARS[layout]
    return kind, convert(result, layout)


def _run(
    function: Callable[..., Nest],
    context: BaseContext,
    build: ir.IRBuilder,
    kinds: Sequence[types.Type],
    codes: Sequence[ir.Value],
    checks: bool,
) -> tuple[types.Type, ir.Value]:
    """Trace a function on some LLVM values, and return the type and the value of its result."""
    Trace.context, Trace.builder, Trace.checks_bounds = context, build, checks
    try:
        return _unwrap(function(*map(_wrap, kinds, codes)))
    finally:
        Trace.context = Trace.builder = Trace.stage = None


@cache
def _result_type(function: Callable[..., Nest], kinds: Sequence[types.Type]) -> types.Type:
    """Return the numba type of a call's result, from a trace that is thrown away."""
    context = registry.cpu_target.target_context
    signature = ir.FunctionType(ir.VoidType(), [context.get_value_type(kind) for kind in kinds])
    scratch = ir.Function(ir.Module(), signature, "scratch")
    build = ir.IRBuilder(scratch.append_basic_block())
    return _run(function, context, build, kinds, scratch.args, False)[0]


def _register(
    function: Callable[..., Nest],
    accepts: Callable[..., bool],
    patterns: Sequence[tuple[object, ...]],
) -> None:
    """Tell numba to trace a function for the argument types that it accepts."""
    # A result annotated as None or int spares the first of the two traces.
    annotation = getattr(function, "__annotations__", {}).get("return", Any)
    result = types.none if annotation is None else types.int64 if annotation is int else None

    class Template(AbstractTemplate):
        """Gives numba the type of a call."""

        key = staticmethod(function)

        def generic(
            self, kinds: Sequence[types.Type], keywords: dict[str, types.Type]
        ) -> Signature | None:
            kinds = tuple(types.unliteral(kind) for kind in kinds)
            if keywords or not accepts(*kinds):
                return None
            return (result or _result_type(function, kinds))(*kinds)

    def lower(
        context: BaseContext, build: ir.IRBuilder, signature: Signature, codes: Sequence[ir.Value]
    ) -> ir.Value:
        return _run(function, context, build, signature.args, codes, context.enable_boundscheck)[1]

    infer_global(function, types.Function(Template))
    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)


def traced(function: _Function) -> _Function:
    """Let kernels call a function by tracing it. Other traced functions call it directly."""
    _register(function, lambda *kinds: True, [(types.VarArg(types.Any),)])
    function.py_func = function  # type: ignore[attr-defined]
    return function


def _has_lanes(*kinds: types.Type) -> bool:
    return any(isinstance(kind, Lanes) for kind in kinds)


for _name in "add sub mul truediv iadd isub imul itruediv and_ or_ lt le gt ge".split():  # noqa: SIM905
    _pairs = [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]
    _register(getattr(operator, _name), _has_lanes, _pairs)
