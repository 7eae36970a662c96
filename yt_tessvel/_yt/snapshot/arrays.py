"""A snapshot of the user's own arrays, with their units, box and cosmology."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from unyt import Unit

from ..._errors import UnknownField, closest
from ..._estimators.box import Box
from ..._estimators.particles.source import VELOCITY_ERRORS, Chunk, Tally
from ..aliases import Lengths, Positions, QuantityLike
from ..log import info, warn
from ..units.cosmology import Cosmology
from ..units.frame import Frame
from ..units.names import has_code_units, is_comoving, scale_factor_of
from ..units.quantities import Quantity, as_array, as_floats, as_quantity, has_unit, is_unit
from .snapshot import (
    CHUNK_ROWS,
    STANDARD_COLUMNS,
    Periodic,
    Snapshot,
    cgs_value,
    extent,
    frame_fields,
    hubble_rate,
    periodic_flags,
    plain_unit,
)

#: The arguments that give the standard columns.
_ARGUMENTS = {"position": "positions", "velocity": "velocities", "mass": "masses", "id": "ids"}
#: For each of those with a unit: the argument that may give it, and an example.
_UNITS = {
    "positions": ("length_unit", "kpc"),
    "velocities": ("velocity_unit", "km/s"),
    "masses": ("mass_unit", "Msun"),
}
#: Arrays up to this size are copied. Larger ones, which may be mapped from disk, are watched.
COPY_BYTES = 2**24


class KeptColumn:
    """An array that is read in chunks, with the values that it had when it was given.

    A chunk has the type `dtype`, and is multiplied by `factor`.
    """

    def __init__(
        self, values: np.ndarray, name: str, dtype: type = np.float64, factor: float = 1
    ) -> None:
        self._name, self._dtype, self._factor = name, dtype, factor
        self._checksums: dict[int, int] = {}
        self._values = values.copy() if values.nbytes <= COPY_BYTES else values
        if self._values is values:
            starts = range(0, len(values), CHUNK_ROWS)
            self._checksums = {start: zlib.crc32(self.chunk(start).data) for start in starts}

    def __len__(self) -> int:
        return len(self._values)

    def chunk(self, start: int) -> np.ndarray:
        """Return a new array of the chunk that begins at row `start`."""
        given = self._values[start : start + CHUNK_ROWS]
        rows: np.ndarray = np.array(given, dtype=self._dtype, order="C")
        if self._factor != 1:
            rows *= self._factor
        if self._checksums and zlib.crc32(rows.data) != self._checksums[start]:
            raise ValueError(
                f"the array of {self._name} has changed since it was given to from_arrays, which "
                f"does not copy one of over {COPY_BYTES >> 20} MiB; call from_arrays again, or "
                "give it a copy"
            )
        return rows


class ArraySnapshot(Snapshot):
    """Particles held as arrays. `units` has the plain unit and its factor for each scalar field."""

    is_gas = False

    def __init__(
        self,
        columns: dict[str, KeptColumn],
        units: dict[str, tuple[str, float]],
        frame: Frame,
        mass_known: bool,
    ) -> None:
        self._columns, self._units, self._mass_known = columns, units, mass_known
        self.frame, self.ds, self.name = frame, None, "arrays"
        self.particle_type = self.selection = "all"
        self.has_ids, self.has_masses = "id" in columns, "mass" in columns
        self.has_velocity_errors = VELOCITY_ERRORS[0] in columns

    def count_hint(self) -> int | None:
        return len(self._columns["position"])

    def field_unit(self, name: str) -> tuple[str, float]:
        if name not in self._units:
            others = f"the closest are {closest(name, self._units)}" if self._units else ""
            raise UnknownField(
                f"there is no field {name!r}; {others or 'pass it to from_arrays in fields='}",
                name=name,
            )
        return self._units[name]

    def chunks(self, columns: Sequence[str], share: tuple[int, int] = (0, 1)) -> Iterator[Chunk]:
        for start in range(0, len(self._columns["position"]), CHUNK_ROWS)[share[0] :: share[1]]:
            yield {name: self._column(name, start) for name in columns}

    def check(self, tally: Tally) -> None:
        """Also warn of masses far above the cosmic mean, which show a wrong unit."""
        super().check(tally)
        sides = np.subtract(self.frame.right, self.frame.left)
        ratio = self._mass_over_cosmic(tally, sides) if self._mass_known else None
        if ratio is not None and ratio > 100 and all(self.frame.periodic):
            warn(
                f"The masses add up to {ratio:.2g} times Omega_m rho_crit V, so length_unit= or "
                "mass_unit= is probably wrong."
            )

    def _column(self, name: str, start: int) -> np.ndarray:
        """Return one chunk of a column. Missing masses are 1, and missing IDs count the rows."""
        if name in self._columns:
            return self._columns[name].chunk(start)
        if name not in STANDARD_COLUMNS:
            self.field_unit(name)  # raises
        stop = min(start + CHUNK_ROWS, len(self._columns["position"]))
        return np.arange(start, stop, dtype=np.int64) if name == "id" else np.ones(stop - start)


def held_in_memory(snapshot: Snapshot, units: dict[str, tuple[str, float]]) -> Snapshot:
    """Return a snapshot that holds the particles of another, with the fields in `units`."""
    names = ["position", "velocity", *["mass"] * snapshot.has_masses, *["id"] * snapshot.has_ids]
    chunks = list(snapshot.chunks([*names, *units]))
    columns = {}
    for name in [*names, *units]:
        values = np.concatenate([chunk.pop(name) for chunk in chunks] or [np.empty(0)])
        columns[name] = KeptColumn(values, name, values.dtype.type)
    held = ArraySnapshot(columns, dict(units), snapshot.frame, mass_known=False)
    for attribute in ("name", "particle_type", "selection", "sources", "is_gas"):
        setattr(held, attribute, getattr(snapshot, attribute))
    return held


def from_arrays(
    positions: Positions,
    velocities: QuantityLike,
    box: Lengths | None = None,
    *,
    masses: QuantityLike | None = None,
    ids: ArrayLike | None = None,
    fields: Mapping[str, QuantityLike] | None = None,
    velocity_errors: QuantityLike | None = None,
    hubble: QuantityLike | None = None,
    periodic: Periodic | None = None,
    length_unit: QuantityLike | Unit | None = None,
    velocity_unit: QuantityLike | Unit | None = None,
    mass_unit: QuantityLike | Unit | None = None,
    **cosmology: float | None,
) -> ArraySnapshot:
    """Return particles from (n, 3) positions and peculiar velocities.

    Each array is plain or a quantity; `length_unit`, `velocity_unit` and `mass_unit` give the units
    of plain ones. `box` is one side, three sides or [[x0, x1], [y0, y1], [z0, z1]], in the
    positions' unit unless it has its own. It is periodic unless `periodic` says otherwise; without
    it the boundaries are open. `velocity_errors` are standard deviations, in the velocities' unit
    unless they have their own. A cosmology needs `hubble_constant` (h) and `omega_matter`, and
    takes `redshift`, `omega_lambda` (flat), `omega_radiation`, `w_0` and `w_a`.
    """
    stated = {key: value for key, value in cosmology.items() if value is not None}
    model = _cosmology(stated, [positions, velocities])
    flags = periodic_flags(box is not None if periodic is None else periodic)
    if box is None and flags.any():
        raise ValueError(
            "periodic boundaries need a box, whose sides are the periods; give box=, or leave out "
            "periodic= for an open catalogue"
        )
    arrays, units, mass = {}, {}, None
    arrays["position"], length = _strip(positions, length_unit, "positions", model)
    arrays["velocity"], velocity = _strip(velocities, velocity_unit, "velocities", model)
    if masses is not None:
        arrays["mass"], mass = _strip(masses, mass_unit, "masses", model)
    if ids is not None:
        arrays["id"] = _integers(ids)
    for name, values in (fields or {}).items():
        if name in STANDARD_COLUMNS or (name in VELOCITY_ERRORS and velocity_errors is not None):
            raise ValueError(f'"{name}" is reserved; give that entry of fields= another name')
        arrays[name], units[name] = _field(name, values, model)
    _require_shapes(arrays)
    if (length is None) != (velocity is None) or (length is None and (model or hubble is not None)):
        raise ValueError(
            "positions and velocities both need units once either has one, or there is a "
            'cosmology or hubble=; give, say, length_unit="Mpccm/h" and velocity_unit="km/s"'
        )
    if length is None:
        info('The arrays have no units: they count as cm and cm/s, and lengths as "code_length".')

    frame = Frame(
        **frame_fields(Box.of(0, 1, False)),
        length_cm=length or 1.0,
        velocity_cm_s=velocity or 1.0,
        mass_g=mass or 1.0,
        time_s=model.age if model and math.isfinite(model.age) else 0.0,
        cosmology=model,
        hubble=hubble_rate(hubble, model, None),
        units_known=length is not None,
    )
    bounds = fitted_box(box, flags, frame, *_extent(arrays["position"]))
    columns = {
        name: KeptColumn(values, _ARGUMENTS.get(name, f'"{name}"'), _column_type(name, values))
        for name, values in arrays.items()
    }
    if velocity_errors is not None:
        columns |= _error_columns(velocity_errors, len(arrays["position"]), frame)
        units |= dict.fromkeys(VELOCITY_ERRORS, ("cm/s", frame.velocity_cm_s))
    return ArraySnapshot(columns, units, replace(frame, **frame_fields(bounds)), mass is not None)


def _cosmology(given: dict[str, float], arrays: list[object]) -> Cosmology | None:
    """Return the cosmology of these keywords. The redshift defaults to the arrays' own."""
    if not given:
        return None
    for key, value in given.items():
        if key not in Cosmology.__dataclass_fields__:
            raise TypeError(f"from_arrays got an unexpected keyword argument {key!r}")
        if not (isinstance(value, int | float | np.number) and math.isfinite(value)):
            raise ValueError(f"{key} must be a finite number, got {value!r}")
    if not {"hubble_constant", "omega_matter"} <= set(given):
        raise ValueError(
            "a cosmology needs both hubble_constant= (h, such as 0.7) and omega_matter="
        )
    flat = 1 - given["omega_matter"] - given.get("omega_radiation", 0)
    values = {"omega_lambda": flat, **given, "redshift": _redshift(given.get("redshift"), arrays)}
    model = Cosmology(**{key: float(value) for key, value in values.items()})
    if not 0 < model.hubble_constant < 10:
        raise ValueError(f"hubble_constant is h, such as 0.7, got {model.hubble_constant:g}")
    if model.redshift <= -1:
        raise ValueError(f"redshift must be above -1, got {model.redshift:g}")
    return model


def _redshift(given: float | None, arrays: list[object]) -> float:
    """Return the redshift given, else that which the arrays know from their snapshot, else 0."""
    quantities = filter(None, (as_quantity(values, "each array") for values in arrays))
    factors = (scale_factor_of(found.registry) for found in quantities if found.registry)
    known = [1 / a - 1 for a in factors if a]
    redshift = given if given is not None else known[0] if known else 0.0
    others = [z for z in known if abs(z - redshift) > 1e-3 * (1 + z)]
    if others and given is None:
        raise ValueError(
            f"the positions are from z = {redshift:.4g} and the velocities from z = "
            f"{others[0]:.4g}; if that is meant, give the one to use as redshift="
        )
    if others:
        warn(
            f"Using redshift = {given:g} as given, though the arrays are from z = {others[0]:.4g}."
        )
    return redshift


def _split(values: object, name: str) -> tuple[np.ndarray, Quantity | None]:
    """Return an array's numbers, and its unit or None."""
    found = as_quantity(values, name)
    if found is None:
        return as_array(values, name), None
    unit = None if found.text in ("dimensionless", "") else found._replace(numbers=1)
    return as_array(found.numbers, name), unit


def _strip(
    values: object, given: object, name: str, model: Cosmology | None
) -> tuple[np.ndarray, float | None]:
    """Return an array's numbers, and the size in cgs of its own unit, or of the unit `given`."""
    keyword, like = _UNITS[name]
    numbers, unit = _split(values, name)
    if unit is not None and given is not None:
        raise ValueError(f'{name} are already in "{unit.text}"; leave out {keyword}=')
    if given is not None:
        unit = as_quantity((1, given) if is_unit(given) else given, keyword)
    if unit is None and given is None:
        return numbers, None
    size = cgs_value(unit or given, like, model, f"the unit of the {name}")
    if unit is not None and name == "positions":
        _check_length_unit(unit, model)
    return numbers, size


def _check_length_unit(unit: Quantity, model: Cosmology | None) -> None:
    """Warn if the positions' unit is likely not to be the one that is meant."""
    if abs(unit.misread - 1) > 1e-3:
        warn(
            f"The positions are from a dataset whose length unit yt has wrong by a factor of "
            f"{unit.misread:.4g}, so the units of its other arrays are in doubt too. Open that "
            "file with tv.load_snapshot, which corrects them."
        )
    if model and abs(model.redshift) > 1e-6 and not is_comoving(unit.unit(model, "")):
        warn(
            f'The positions are in "{unit.text}", which is a proper length at z = '
            f'{model.redshift:.4g}. If they are comoving, write "Mpccm/h" or the like.'
        )


def _integers(ids: object) -> np.ndarray:
    """Return IDs as an array of whole numbers, which may be floats."""
    numbers, unit = (np.asarray(ids), None) if isinstance(ids, list | tuple) else _split(ids, "ids")
    if unit is not None:
        raise ValueError(f'ids must be whole numbers without a unit, got "{unit.text}"')
    if numbers.dtype.kind in "iu" or not numbers.size:
        return numbers
    if numbers.dtype.kind == "f" and (numbers == np.rint(numbers)).all():
        low, high = numbers.min(), numbers.max()
        if low >= -(2**63) and high < 2**63:
            return numbers if isinstance(ids, np.ndarray) else np.array(ids, dtype=np.int64)
        if low >= 0 and high <= 2**64:  # numpy rounds a list with such integers to floats
            return np.array(ids, dtype=np.uint64)
    raise ValueError(f"ids must be whole numbers, got other values of dtype {numbers.dtype}")


def _column_type(name: str, values: np.ndarray) -> type:
    """Return float64, or for IDs int64 unless they need uint64."""
    if name != "id":
        return np.float64
    return np.uint64 if int(values.max(initial=0)) >= 2**63 else np.int64


def _field(
    name: str, values: object, model: Cosmology | None
) -> tuple[np.ndarray, tuple[str, float]]:
    """Return a scalar field's numbers, with a plain unit and the factor to it."""
    label = f'the field "{name}"'
    numbers, given = _split(values, label)
    given = given or Quantity(1, "dimensionless")
    unit = given.unit(model, label)
    if has_code_units(unit) and given.registry is None:
        raise ValueError(f'{label} must have a physical unit, got "{given.text}"')
    coefficient, unit = unit.as_coeff_unit()
    text, factor = plain_unit(unit)
    return numbers, (text, coefficient * factor)


def _error_columns(errors: object, count: int, frame: Frame) -> dict[str, KeptColumn]:
    """Return the standard deviation of each velocity component, in the velocities' unit."""
    name, factor = "velocity_errors", 1.0
    numbers, unit = _split(errors, name)
    if unit is not None:
        if not frame.units_known:
            raise ValueError(f'{name} are in "{unit.text}", so the velocities need a unit too')
        factor = cgs_value(unit, "km/s", frame.cosmology, name) / frame.velocity_cm_s
    if numbers.shape == (3,) and count == 3:
        raise ValueError(
            f"three {name} for three objects may be for the objects or for the axes; give an "
            "array of shape (3, 3)"
        )
    if numbers.shape not in ((), (3,), (count,), (count, 3)):
        raise ValueError(
            f"{name} must be one value, or have shape ({count},) for each object, (3,) for each "
            f"axis or ({count}, 3) for both; got {numbers.shape}"
        )
    if bad := numbers.size - np.count_nonzero(np.isfinite(numbers) & (numbers >= 0)):
        raise ValueError(
            f"{name} must be finite and at least 0, but {bad} of the {numbers.size} are not"
        )
    if numbers.shape in ((), (count,)):
        spread = numbers if numbers.ndim else np.broadcast_to(numbers.copy(), count)
        return dict.fromkeys(VELOCITY_ERRORS, KeptColumn(spread, name, factor=factor))
    by_axis = np.broadcast_to(numbers.copy() if numbers.ndim == 1 else numbers, (count, 3)).T
    return {
        column: KeptColumn(values, name, factor=factor)
        for column, values in zip(VELOCITY_ERRORS, by_axis, strict=True)
    }


def _require_shapes(arrays: dict[str, np.ndarray]) -> None:
    """Refuse arrays that do not have one row for each position."""
    shape = arrays["position"].shape
    if len(shape) != 2 or shape[1] != 3:
        raise ValueError(f"positions must have shape (n, 3), for 3-D data, got {shape}")
    for name, values in arrays.items():
        expected = shape if name in ("position", "velocity") else shape[:1]
        if values.shape != expected:
            raise ValueError(
                f"{_ARGUMENTS.get(name, name)} must have shape {expected} to match the positions, "
                f"got {values.shape}"
            )


def _box(box: object, flags: np.ndarray, frame: Frame) -> Box:
    """Return the box that the user gave, in the positions' unit."""
    edges = frame.code_length(box, "box") if has_unit(box, "box") else as_floats(box, "box")
    if edges.shape in ((), (3,)):
        bounds = Box.of(0, edges, flags)
    elif edges.shape in ((3, 2), (2, 3)):
        left, right = edges.T if edges.shape == (3, 2) else edges
        bounds = Box.of(left, right, flags)
    else:
        raise ValueError(
            "box must be one side, three sides or [[x0, x1], [y0, y1], [z0, z1]], got shape "
            f"{edges.shape}"
        )
    if not (np.isfinite(edges).all() and (bounds.sides > 0).all()):
        raise ValueError(f"the sides of box must be finite and positive, got {bounds.sides}")
    return bounds


def _extent(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = range(0, len(positions), CHUNK_ROWS)
    return extent(np.asarray(positions[i : i + CHUNK_ROWS], dtype=np.float64) for i in starts)


def fitted_box(
    box: Lengths | None, flags: np.ndarray, frame: Frame, low: np.ndarray, high: np.ndarray
) -> Box:
    """Return the user's box, or an open one, so that it holds particles from `low` to `high`."""
    return _around(low, high) if box is None else _fitted(_box(box, flags, frame), low, high)


def _around(low: np.ndarray, high: np.ndarray) -> Box:
    """Return an open box from `low` to `high`, with a margin of 1% of its sides."""
    if not np.isfinite([low, high]).all():
        return Box.of(0, 1, False)  # there are no particles to hold, which is refused on reading
    spans = high - low
    margin = 0.01 * np.where(spans > 0, spans, spans.max() or np.abs(high).max() or 1)
    return Box.of(low - margin, high + margin, False)


def _fitted(box: Box, low: np.ndarray, high: np.ndarray) -> Box:
    """Return the box, widened along open axes. Warn if it cannot be the particles' period."""
    spans = ((high - low) / box.sides)[box.periodic]
    if (spans > 1.5).any():
        warn(
            f"The positions span {spans.max():.3g} times the periodic box and will be wrapped into "
            "it. Are box and the positions in the same unit?"
        )
    wider = box.widened(low, high)
    if (wider.sides != box.sides).any():
        info(f"Widened the open box to hold every particle: from {wider.left} to {wider.right}.")
    return wider
