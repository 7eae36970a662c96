"""What was measured at a set of centres, in physical units, and the fields that follow from it."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeAlias

import numpy as np
from unyt import Unit, unyt_array
from yt.utilities.exceptions import YTFieldNotFound

from ..._errors import closest, option
from ..aliases import FieldName, FieldNames
from ..units.frame import AXES, Frame
from .fields import ARRAYS, FIELD_TYPE, TABLE, Field, chosen, why_missing

if TYPE_CHECKING:
    from astropy.table import QTable, Table
    from pandas import DataFrame

_PIECE = 2**16  # centres at a time, which bounds the temporaries of a formula
_PLACES = (*AXES, "radius")  # the first columns of a table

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


class FileUnit(NamedTuple):
    """The unit in which a file holds a field, and its size in the field's own unit."""

    name: str
    size: float


def file_units(fields: Iterable[Field], frame: Frame) -> dict[str, FileUnit]:
    """Return for each field a unit in which its numbers are of ordinary size."""
    found = {}
    for each in fields:
        name = frame.ordinary_unit(each.unit)
        if each.quantity.startswith("gradient:"):  # of a particle field
            above = frame.ordinary_unit(str(Unit(each.unit) * Unit("cm")))
            name = str(Unit(above) / Unit(frame.ordinary_unit("cm")))
        found[each.name] = FileUnit(name, _ratio(name, each.unit))
    return found


@cache
def _ratio(unit: str, other: str) -> float:
    return 1.0 if unit == other else float((Unit(unit) / Unit(other)).base_value)


@dataclass(frozen=True)
class Values:
    """The arrays that are held, from which every other field is worked out when it is read.

    A field's numbers are the rounded products of other numbers and the size of its `FileUnit`.
    Such products survive division and multiplication by that size, so they load bit for bit.
    """

    fields: dict[str, Field]
    #: All of one shape. A field that has a formula may be among them, and is then not worked out.
    stored: dict[str, np.ndarray]
    #: H(z) in 1/s.
    hubble: float | None
    #: By the name of the field. Files of formats 1 and 2 give none.
    units: dict[str, FileUnit] = field(default_factory=dict)

    @classmethod
    def measured(
        cls,
        arrays: dict[str, np.ndarray],
        fields: dict[str, Field],
        factors: Mapping[str, float],
        frame: Frame,
    ) -> "Values":
        """Take over the engine's arrays, and scale them in place to the fields' units."""
        units, stored = file_units(fields.values(), frame), {}
        sources = {name: each.quantity for name, each in fields.items() if each.formula is None}
        sources["velocity_divergence"] = "divergence"  # if it was measured without the gradient
        held = {name: quantity for name, quantity in sources.items() if quantity in arrays}
        for quantity, size in {q: units[name].size for name, q in held.items()}.items():
            for factor in (factors.get(quantity, 1) / size, size):
                if factor != 1:
                    arrays[quantity] *= factor
        for name, quantity in held.items():
            index: Any = (..., *fields[name].component)
            stored[name] = arrays[quantity][index]
        return cls(fields, stored, frame.hubble, units)

    def only(self, names: object) -> "Values":
        """Return just the fields that ``only=`` names, each of them stored."""
        kept = chosen(self.fields, names)
        stored = {n: self.stored[n] if n in self.stored else self.evaluate(n) for n in kept}
        return replace(self, fields={name: self.fields[name] for name in kept}, stored=stored)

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
            result[rows] = self._read(index_of(rows), {"H": self.hubble}, name)
        return result

    def array(self, name: str) -> np.ndarray:
        """Return one of the vectors or tensors of `ARRAYS`, with its components last."""
        parts = ARRAYS[name]
        found = np.empty((*self.shape, len(parts)))
        for column, part in enumerate(parts):
            if part not in self.fields:
                raise self.missing(part)
            found[..., column] = self.evaluate(part)
        if len(parts) == 3:
            return found
        matrices = found.reshape(-1, 3, 3)
        for start in range(0, len(matrices), _PIECE) if name == "web_axes" else ():
            matrices[start : start + _PIECE] = _web_axes(matrices[start : start + _PIECE])
        return matrices.reshape(*self.shape, 3, 3)

    def _read(self, index: Index, known: dict[str, Any], name: str) -> np.ndarray:
        """Return a field at some centres. `known` keeps those that were needed on the way."""
        if name in known:
            return known[name]
        formula = None if name in self.stored else self.fields[name].formula
        found = formula(partial(self._read, index, known)) if formula else self.stored[name][index]
        if formula and name in self.units and (size := self.units[name].size) != 1:
            found = found / size * size
        return known.setdefault(name, found)


def _web_axes(gradients: np.ndarray) -> np.ndarray:
    """Return the unit eigenvectors of −(G + Gᵀ) as rows, that of the largest eigenvalue first.

    The largest component of each of the first two is positive, and the axes are right-handed.
    """
    axes, known = np.full(gradients.shape, np.nan), np.isfinite(gradients).all(axis=(1, 2))
    strain = gradients[known] + gradients[known].transpose(0, 2, 1)
    found = np.linalg.eigh(strain)[1].transpose(0, 2, 1)
    found *= np.sign(np.take_along_axis(found, abs(found).argmax(axis=2, keepdims=True), axis=2))
    found[:, 2] = np.cross(found[:, 0], found[:, 1])
    axes[known] = found
    return axes


class PointValues(dict[str, unyt_array]):
    """The fields at some points, by name, as `VelocityField.at` returns them.

    It is read-only, and each field is worked out when it is read. ``pandas.DataFrame``,
    ``astropy.table.Table``, `moments` and `save` take it as it is.

    Iterating gives the names of the scalar fields. It also holds ``"velocity_gradient"``,
    ``"shear"``, ``"vorticity"``, ``"velocity"``, ``"web_eigenvalues"`` and ``"web_axes"`` as
    arrays with their components last; see :doc:`fields`.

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
        self._shape = np.shape(radius) or positions.shape[:-1]  # a point may have many radii
        self.positions = frame.quantity(positions, "code_length")
        self.radius = frame.quantity(np.asarray(radius), "code_length")

    def __getitem__(self, key: FieldName) -> unyt_array:
        name = _name(key)
        if name in self._values.fields:
            numbers = self._values.evaluate(name).reshape(self._shape)
            return self._frame.quantity(numbers, self._values.fields[name].unit)
        if name not in ARRAYS:
            raise self._values.missing(name)
        numbers = self._values.array(name)
        unit = "" if name == "web_axes" else self._values.fields[ARRAYS[name][0]].unit
        return self._frame.quantity(numbers.reshape(self._shape + numbers.shape[1:]), unit)

    def to_astropy_table(self, fields: FieldNames | None = None) -> "QTable":
        """Return a table with a row for each point: ``x``, ``y``, ``z``, ``radius`` and the fields.

        astropy has no comoving units, so the lengths are proper ones, in a unit without h.

        Parameters
        ----------
        fields : name or list, optional
            By default all the scalar fields. A vector or a tensor becomes one column.

        Returns
        -------
        astropy.table.QTable
            Its ``meta`` is the provenance.

        Examples
        --------
        >>> values = flow.at(([[10, 20, 30], [40, 50, 60]], "Mpccm/h"), (8, "Mpccm/h"))
        >>> values.to_astropy_table(["theta", "vorticity"]).colnames
        ['x', 'y', 'z', 'radius', 'theta', 'vorticity']
        """
        from astropy.table import QTable  # not at import: it is slow to load

        columns = self._places(self._frame.ordinary_unit("cm"))
        for name in _names(self, fields):
            array = self[name]
            columns[_label(name)] = array.reshape(-1, *array.shape[len(self._shape) :])
        converted = {name: c.d * _astropy_unit(c.units) for name, c in columns.items()}
        return QTable(converted, meta=deepcopy(self.provenance), copy=False)

    def to_dataframe(self, fields: FieldNames | None = None) -> "DataFrame":
        """Return a pandas table with the columns ``x``, ``y``, ``z``, ``radius`` and the fields.

        With a cosmology the lengths are in comoving Mpc/h.

        Parameters
        ----------
        fields : name or list, optional
            By default all the scalar fields. A vector or a tensor is taken apart into columns.

        Returns
        -------
        pandas.DataFrame
            ``attrs["units"]`` has the unit of each column, and ``attrs["tessvel"]`` the provenance.

        Examples
        --------
        >>> values = flow.at(([[10, 20, 30], [40, 50, 60]], "Mpccm/h"), (8, "Mpccm/h"))
        >>> values.to_dataframe("theta").attrs["units"]["radius"]
        'Mpccm/h'
        """
        try:
            from pandas import DataFrame
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError(
                "to_dataframe needs pandas; install it, or use to_astropy_table", name=error.name
            ) from error
        columns = self._places("Mpccm/h" if self._frame.cosmology else self._frame.natural_unit())
        columns |= {_label(name): column for name, column in columns_of(self, fields).items()}
        table = DataFrame({name: column.d for name, column in columns.items()})
        table.attrs["units"] = {name: str(column.units) for name, column in columns.items()}
        table.attrs[FIELD_TYPE] = deepcopy(self.provenance)
        return table

    def __astropy_table__(self, kind: type["Table"], copy: bool | None, **options: Any) -> "Table":
        """Give ``astropy.table.Table(values)`` the scalar fields with their units."""
        columns = {name: np.atleast_1d(self[name].d) for name in self}
        for name, each in self._values.fields.items():
            if each.unit:
                columns[name] = columns[name] << _astropy_unit(Unit(each.unit))
        return kind(columns, copy=False, **options)

    def _places(self, unit: str) -> dict[str, unyt_array]:
        """Return the columns of the positions and the radii, with a row for each value."""
        unit = unit if self._frame.units_known else "code_length"
        factor = self._frame.size_of(unit)
        more = (1,) * (len(self._shape) + 1 - self.positions.ndim)
        parts = [part.reshape(part.shape + more) for part in np.moveaxis(self.positions.d, -1, 0)]
        return {
            name: self._frame.quantity(np.broadcast_to(part, self._shape).ravel() / factor, unit)
            for name, part in zip(_PLACES, (*parts, self.radius.d), strict=True)
        }

    keys, values, items = Mapping.keys, Mapping.values, Mapping.items  # type: ignore[assignment]
    get, __eq__, __ne__ = Mapping.get, Mapping.__eq__, object.__ne__  # type: ignore[assignment]

    def _refuse_change(self, *arguments: object, **options: object) -> NoReturn:
        raise TypeError("the fields at points are read-only; dict(...) of them can be changed")

    __setitem__ = __delitem__ = __ior__ = _refuse_change
    clear = pop = popitem = setdefault = update = _refuse_change

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (*parts_of(self), self.positions.d, self.radius.d, self.provenance)

    def __contains__(self, key: object) -> bool:
        name, held = _name(key), self._values.fields
        return name in held or (name in ARRAYS and all(part in held for part in ARRAYS[name]))

    def __iter__(self) -> Iterator[str]:
        return iter(self._values.fields)

    def __len__(self) -> int:
        return len(self._values.fields)

    def __repr__(self) -> str:
        return f"<fields at points of shape {self._shape}: {', '.join(self)}>"


def parts_of(points: PointValues) -> tuple[Values, Frame]:
    """Return the flat values and the frame behind the fields at some points."""
    return points._values, points._frame


def columns_of(points: PointValues, fields: FieldNames | None = None) -> dict[str, unyt_array]:
    """Return some fields, by default all, as flat columns. Vectors and tensors are taken apart."""
    columns = {}
    for name in _names(points, fields):
        if name in points._values.fields or name not in ARRAYS:
            columns[name] = points[name].reshape(-1)
        elif name == "web_axes":
            axes = points[name].reshape(-1, 3, 3)
            columns |= {f"web_axis_{k + 1}_{AXES[i]}": axes[:, k, i] for k, i in np.ndindex(3, 3)}
        else:
            columns |= columns_of(points, ARRAYS[name])
    return columns


def with_missing(points: PointValues, is_present: np.ndarray) -> PointValues:
    """Return the values at (n, 3) points spread over more rows, with NaN in those not present."""

    def spread(numbers: np.ndarray) -> np.ndarray:
        rows = np.full((len(is_present), *numbers.shape[1:]), np.nan)
        rows[is_present] = numbers
        return rows

    values, radius = points._values, points.radius.d
    values = replace(values, stored={name: spread(part) for name, part in values.stored.items()})
    radius = spread(radius) if radius.ndim else radius
    return PointValues(values, points._frame, spread(points.positions.d), radius, points.provenance)


def _names(points: PointValues, fields: FieldNames | None) -> list[str]:
    """Return the bare names of one field or several, and for None those of all scalar fields."""
    if isinstance(_name(fields), str):
        return [_name(fields)]
    return [_name(key) for key in (points if fields is None else fields)]


def _label(name: str) -> str:
    """Return a field's name in a table, where it must not take the place of a coordinate."""
    return f"particle_{name}" if name in _PLACES else name


def _astropy_unit(unit: Unit) -> Any:
    """Return astropy's unit for one of unyt's. An unknown code_length counts as no unit."""
    from astropy import units

    if str(unit) in ("code_length", "dimensionless"):
        return units.dimensionless_unscaled
    found = units.Unit(str(unit), parse_strict="silent")
    base = unit.get_mks_equivalent()
    in_mks = units.Unit(str(base).replace("dimensionless", ""), parse_strict="silent")
    size = float((unit / base).base_value)
    if found.is_equivalent(in_mks) and math.isclose(found.to(in_mks), size, rel_tol=1e-3):
        return found
    return units.Unit(size * in_mks)


def _name(key: Any) -> str:
    """Return the bare name of a field, which may be given as ("tessvel", name)."""
    return key[1] if isinstance(key, tuple) and len(key) == 2 and key[0] == FIELD_TYPE else key
