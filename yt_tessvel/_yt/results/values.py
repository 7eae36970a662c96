"""What was measured at a set of centres, in physical units, and the fields that follow from it."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

import numpy as np
from unyt import unyt_array
from yt.utilities.exceptions import YTFieldNotFound

from ..._errors import closest, option
from ..aliases import FieldName
from ..units.frame import Frame
from .fields import FIELD_TYPE, TABLE, Field, chosen, why_missing

_PIECE = 2**16  # centres at a time, which bounds the temporaries of a formula

#: The record of how a result was made, which JSON can hold. docs/file-format.md lists its keys.
Provenance: TypeAlias = dict[str, Any]
#: Some of the centres, as an index of the arrays that are held.
Index: TypeAlias = slice | tuple[slice, ...] | tuple[np.ndarray, ...]


class MissingField(YTFieldNotFound, KeyError):
    """yt's error for a field that is not there, with the reason."""

    def __init__(self, reason: str) -> None:
        KeyError.__init__(self, reason)

    def __str__(self) -> str:
        return self.args[0]


@dataclass(frozen=True)
class Values:
    """The arrays that are held, from which every other field is worked out when it is read."""

    fields: dict[str, Field]
    #: All of one shape. A field that has a formula may be among them, and is then not worked out.
    stored: dict[str, np.ndarray]
    #: H(z) in 1/s.
    hubble: float | None

    @classmethod
    def measured(
        cls,
        arrays: dict[str, np.ndarray],
        fields: dict[str, Field],
        factors: Mapping[str, float],
        hubble: float | None,
    ) -> "Values":
        """Take over the engine's arrays, and scale them in place to the fields' units."""
        for quantity in factors.keys() & arrays.keys():
            arrays[quantity] *= factors[quantity]
        stored = {
            name: arrays[field.quantity][(..., *field.component)]  # type: ignore[arg-type]
            for name, field in fields.items()
            if field.formula is None and field.quantity in arrays
        }
        if "divergence" in arrays:
            stored["velocity_divergence"] = arrays["divergence"]
        return cls(fields, stored, hubble)

    def only(self, names: object) -> "Values":
        """Return just the fields that ``only=`` names, each of them stored."""
        kept = chosen(self.fields, names)
        stored = {n: self.stored[n] if n in self.stored else self.evaluate(n) for n in kept}
        return Values({name: self.fields[name] for name in kept}, stored, self.hubble)

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.stored.values())).shape

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.stored.values())

    def missing(self, name: str) -> MissingField:
        """Return the error for a field that is not there."""
        if name in TABLE:
            return MissingField(why_missing(name, self.hubble is not None))
        return MissingField(
            f"there is no field {name!r}; the closest are {closest(name, self.fields)}. A "
            f"particle field must be asked for with {option('fields')}"
        )

    def evaluate(
        self,
        name: str,
        shape: tuple[int, ...] | None = None,
        index_of: Callable[[slice], Index] = lambda rows: rows,
    ) -> np.ndarray:
        """Return a new array of a field: at every centre, or at the rows of `index_of(rows)`."""
        result = np.empty(self.shape if shape is None else shape)
        step = max(1, _PIECE // max(1, math.prod(result.shape[1:])))
        for start in range(0, len(result), step):
            rows = slice(start, min(start + step, len(result)))
            result[rows] = self._piece(name, index_of(rows))
        return result

    def _piece(self, name: str, index: Index) -> np.ndarray:
        """Return a field at some centres, and work out each field that it needs only once."""
        known: dict[str, Any] = {"H": self.hubble}

        def read(key: str) -> np.ndarray:
            if key not in known:
                formula = None if key in self.stored else self.fields[key].formula
                known[key] = formula(read) if formula else self.stored[key][index]
            return known[key]

        try:
            return read(name)
        finally:
            known.clear()  # `read` refers to itself, so these would wait for the collector


class PointValues(dict[str, unyt_array]):
    """The fields at some points, by name, as `VelocityField.at` returns them.

    It is read-only, and each field is worked out when it is read. ``pandas.DataFrame``,
    ``astropy.table.Table``, `moments` and `save` take it as it is.

    Attributes
    ----------
    positions : unyt_array
        The points, with their three coordinates last.
    radius : unyt_array
        One radius, or one for each point.
    provenance : dict
        How the values were made, as in ``grid.ds.parameters["tessvel"]``.
    """

    def __init__(
        self,
        values: Values,
        frame: Frame,
        positions: np.ndarray,
        radius: float | np.ndarray,
        provenance: Provenance,
    ) -> None:
        # pandas takes columns from a dict alone. All reading goes through `__getitem__`.
        super().__init__(dict.fromkeys(values.fields))
        self._values, self._frame, self.provenance = values, frame, provenance
        self._shape = positions.shape[:-1]
        self.positions = frame.quantity(positions, "code_length")
        self.radius = frame.quantity(np.asarray(radius), "code_length")

    def __getitem__(self, key: FieldName) -> unyt_array:
        name = _name(key)
        if name not in self._values.fields:
            raise self._values.missing(name)
        numbers = self._values.evaluate(name).reshape(self._shape)
        return self._frame.quantity(numbers, self._values.fields[name].unit)

    keys, values, items = Mapping.keys, Mapping.values, Mapping.items  # type: ignore[assignment]
    get, __eq__, __ne__ = Mapping.get, Mapping.__eq__, object.__ne__  # type: ignore[assignment]

    def _refuse_change(self, *arguments: object, **options: object) -> NoReturn:
        raise TypeError("the fields at points are read-only; dict(...) of them can be changed")

    __setitem__ = __delitem__ = __ior__ = _refuse_change
    clear = pop = popitem = setdefault = update = _refuse_change

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (*parts_of(self), self.positions.d, self.radius.d, self.provenance)

    def __contains__(self, key: object) -> bool:
        return _name(key) in self._values.fields

    def __iter__(self) -> Iterator[str]:
        return iter(self._values.fields)

    def __len__(self) -> int:
        return len(self._values.fields)

    def __repr__(self) -> str:
        return f"<fields at points of shape {self._shape}: {', '.join(self)}>"


def parts_of(points: PointValues) -> tuple[Values, Frame]:
    """Return the flat values and the frame behind the fields at some points."""
    return points._values, points._frame


def _name(key: Any) -> str:
    """Return the bare name of a field, which may be given as ("tessvel", name)."""
    return key[1] if isinstance(key, tuple) and len(key) == 2 and key[0] == FIELD_TYPE else key
