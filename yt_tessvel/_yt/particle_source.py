"""The particles as the engine gets them: moved to redshift space, and with velocity errors."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from unyt import Unit, dimensions

from .._estimators.particles.source import VELOCITY_ERRORS, Source
from . import arguments, reading
from .fields import AXES
from .reading.snapshot import Chunk, Snapshot


class ParticleSource:
    """A snapshot, with the options that change what is read from it. All are checked at once."""

    def __init__(
        self,
        snapshot: Snapshot,
        redshift_space: Any = None,
        velocity_errors: Any = None,
        initial: Snapshot | None = None,
    ) -> None:
        self.snapshot, self.initial = snapshot, initial
        #: None, the name of an axis, or the observer's position in code_length.
        self.redshift_space = _line_of_sight(snapshot, redshift_space)
        self._error_fields = _error_fields(snapshot, velocity_errors)
        self.has_velocity_errors = bool(self._error_fields)
        if initial is not None:
            _check_initial(snapshot, initial)

    def for_engine(self) -> Source:
        """Return the functions by which the engine reads the particles."""
        source = _source(self.snapshot)._replace(chunks=self._chunks)
        if self.initial is None:
            return source
        return source._replace(initial=_source(self.initial)._replace(chunks=self._initial_chunks))

    def _chunks(self, columns: Sequence[str], share: tuple[int, int]) -> Iterator[Chunk]:
        errors = {name: self._error_fields[name] for name in columns if name in VELOCITY_ERRORS}
        wanted = [errors[name][0] if name in errors else name for name in columns]
        shifts = self.redshift_space is not None and "position" in columns
        for chunk in self.snapshot.chunks([*dict.fromkeys(wanted + ["velocity"] * shifts)], share):
            chunk |= {name: chunk[field] * factor for name, (field, factor) in errors.items()}
            if any((chunk[name] < 0).any() for name in errors):
                raise ValueError("velocity_errors are standard deviations, but some are negative")
            if shifts:
                chunk["position"] = self._in_redshift_space(chunk["position"], chunk["velocity"])
            yield chunk

    def _in_redshift_space(self, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """Return s = x + n (v·n) / aH, for the line of sight n. One at the observer stays."""
        frame = self.snapshot.frame
        assert frame.hubble is not None
        per_velocity = frame.velocity_cm_s / frame.hubble / frame.length_cm
        if isinstance(self.redshift_space, str):
            sight = np.eye(3)[AXES.index(self.redshift_space)]
        else:
            sight = positions - np.array(self.redshift_space)
            sight /= np.maximum(np.linalg.norm(sight, axis=1, keepdims=True), 1e-300)
        return positions + sight * (per_velocity * (velocities * sight).sum(axis=1, keepdims=True))

    def _initial_chunks(self, columns: Sequence[str], share: tuple[int, int]) -> Iterator[Chunk]:
        """Yield the initial conditions, with their box laid onto the snapshot's."""
        assert self.initial is not None
        then, now = self.initial.frame, self.snapshot.frame
        stretch = np.subtract(now.right, now.left) / np.subtract(then.right, then.left)
        for chunk in self.initial.chunks(columns, share):
            if "position" in chunk:
                chunk["position"] = (chunk["position"] - np.array(then.left)) * stretch + now.left
            yield chunk


def _source(snapshot: Snapshot) -> Source:
    return Source(
        snapshot.chunks,
        snapshot.count_hint,
        reading.Tally.of,
        lambda tallies: snapshot.check(reading.Tally.total(tallies)),
    )


def _line_of_sight(snapshot: Snapshot, value: Any) -> str | list[float] | None:
    """Return ``redshift_space=`` as the name of an axis, or an observer in code_length."""
    if value is None:
        return None
    frame, usage = snapshot.frame, 'an axis, "x", "y" or "z", or the observer\'s three coordinates'
    if frame.hubble is None or not frame.units_known:
        raise ValueError(
            "redshift_space moves each particle by its velocity over H(z), which needs the data's "
            'units and a cosmology, or hubble=(value, "km/s/Mpc")'
        )
    if isinstance(value, int | np.integer) and not isinstance(value, bool) and 0 <= value < 3:
        return AXES[value]
    if isinstance(value, str) and value in tuple(AXES):
        return value
    if isinstance(value, str | int | float):
        raise ValueError(f"redshift_space must be {usage}; got {value!r}")
    observer = arguments.coordinates(frame, value, "redshift_space")
    if observer.shape != (3,):
        raise ValueError(f"redshift_space must be {usage}; got the shape {observer.shape}")
    if any(frame.periodic):
        raise ValueError(
            "lines of sight from an observer do not wrap with a periodic box; give an axis such "
            'as redshift_space="z", or periodic=False'
        )
    return observer.tolist()


def _error_fields(snapshot: Snapshot, names: Any) -> dict[str, tuple[str, float]]:
    """Return, for each column of errors, the field that holds it and the factor to its unit."""
    if names is None:
        return {name: (name, 1.0) for name in VELOCITY_ERRORS if snapshot.has_velocity_errors}
    is_key = isinstance(names, tuple) and len(names) == 2
    fields = [names] * 3 if isinstance(names, str) or is_key else names
    if not isinstance(fields, list | tuple) or len(fields) != 3:
        fields = [None]
    found = {}
    for column, field in zip(VELOCITY_ERRORS, fields, strict=False):
        if isinstance(field, tuple) and field[:-1] == (snapshot.particle_type,):
            field = field[-1]
        if not isinstance(field, str):
            raise ValueError(
                "for a dataset, velocity_errors must be the name of a particle field, or three "
                f"names for the three components; got {names!r}"
            )
        unit, factor = snapshot.field_unit(field)
        if Unit(unit).dimensions != dimensions.velocity:
            raise ValueError(
                f'velocity_errors must be a velocity, but "{field}" is in '
                f"{unit or 'no unit'}; derive a field that has the right unit"
            )
        in_cm_s = factor * Unit(unit).get_conversion_factor(Unit("cm/s"))[0]
        found[column] = field, in_cm_s / snapshot.frame.velocity_cm_s
    return found


def _check_initial(snapshot: Snapshot, initial: Snapshot) -> None:
    """Refuse initial conditions that cannot be those of a snapshot."""
    if not (snapshot.has_ids and initial.has_ids):
        lacking = initial if snapshot.has_ids else snapshot
        raise ValueError(f"initial= matches particles by ID, and those of {lacking.name} have none")
    now, then = snapshot.count_hint(), initial.count_hint()
    if now and then and now != then:
        raise ValueError(
            f"{snapshot.name} has {now:,} particles, but the initial conditions {initial.name} "
            f"have {then:,}; give those of the same run, and the same particle_type="
        )
