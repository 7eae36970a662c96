"""The unyt arrays that we return, which keep their unit through ordinary arithmetic.

In every product and quotient, unyt cancels any two factors whose product has no dimension, such
as h · h or km / Mpc, and moves their value into the numbers. So `2 * power` in (Mpc/h)³ has
other numbers than expected, in Mpc³/h. Done in place, as inside `mean`, the same step recurses
without end (unyt 3.2). These subclasses multiply the units and cancel nothing.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from unyt import Unit, UnitRegistry, unyt_array, unyt_quantity

_PRODUCTS = {np.multiply: 1, np.matmul: 1, np.true_divide: -1}  # the second operand's power


class ResultArray(unyt_array):
    """A unyt array whose products and quotients keep the units of their operands."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and ufunc in _PRODUCTS and all(map(_is_ordinary, inputs)):
            return _product(ufunc, inputs, options)
        first, *others = map(_as_unyt, inputs)
        return _as_result(getattr(ufunc, method)(first, *others, **_into_unyt(options)), options)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _as_result(super().__array_function__(func, types, args, kwargs), {})

    def __getitem__(self, index: Any) -> Any:
        return _as_result(super().__getitem__(index), {})

    def __repr__(self) -> str:
        return repr(_as_unyt(self))


class ResultQuantity(ResultArray, unyt_quantity):
    """One number of a `ResultArray`."""

    def to_value(self, *arguments: Any, **options: Any) -> np.float64:
        """Return the number as numpy's float, so that code for many points works for one too."""
        return np.float64(super().to_value(*arguments, **options))


def with_unit(numbers: ArrayLike, unit: str | Unit, registry: UnitRegistry) -> unyt_array:
    """Return the numbers, not copied, as a `ResultArray`, or one number as a `ResultQuantity`."""
    return _view(np.asarray(numbers), Unit(unit, registry=registry))


def _view(numbers: np.ndarray, unit: Unit, *, ours: bool = True) -> unyt_array:
    kinds = (ResultArray, ResultQuantity) if ours else (unyt_array, unyt_quantity)
    viewed: unyt_array = np.asarray(numbers).view(kinds[np.ndim(numbers) == 0])
    viewed.units = unit
    return viewed


def _is_ordinary(operand: object) -> bool:
    """Return whether this is a number or an array, and not of a subclass with rules of its own."""
    plain = type(operand) in (np.ndarray, unyt_array, unyt_quantity)
    return plain or isinstance(operand, ResultArray | int | float | complex | np.generic)


def _product(ufunc: np.ufunc, inputs: tuple[Any, ...], options: dict[str, Any]) -> unyt_array:
    """Return a product or quotient. Only a unit without any dimension is moved into the numbers."""
    target = options.get("out", (None,))[0]
    registry = next(x.units.registry for x in (*inputs, target) if isinstance(x, unyt_array))
    first, second = (getattr(x, "units", None) or Unit(registry=registry) for x in inputs)
    unit = first * second if _PRODUCTS[ufunc] == 1 else first / second
    if target is not None:
        options = {**options, "out": np.asarray(target)}
    operands = (x.view(np.ndarray) if isinstance(x, unyt_array) else x for x in inputs)
    numbers = ufunc(*operands, **options)
    if unit.is_dimensionless:
        if unit.base_value != 1:
            numbers = np.multiply(numbers, unit.base_value, out=options.get("out"))
        unit = Unit(registry=registry)
    if isinstance(target, unyt_array):
        target.units = unit
        return target
    return _view(numbers, unit)


def _as_unyt(value: object) -> object:
    """Return one of our arrays as a view of unyt's own class, and anything else as it is."""
    return _view(value, value.units, ours=False) if isinstance(value, ResultArray) else value


def _into_unyt(options: dict[str, Any]) -> dict[str, Any]:
    """Return a ufunc's options, with its outputs as views of unyt's own class."""
    return {**options, "out": tuple(map(_as_unyt, options["out"]))} if "out" in options else options


def _as_result(value: Any, options: dict[str, Any]) -> object:
    """Return unyt's result as one of our arrays, or the output that `options` names."""
    target = options.get("out", (None,))[0]
    if type(value) not in (unyt_array, unyt_quantity):
        return value
    if isinstance(target, unyt_array):
        target.units = value.units
        return target
    return _view(value, value.units)
