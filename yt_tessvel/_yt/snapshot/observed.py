"""A snapshot with the options of its flow, which say how its particles are to be taken."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager

import numpy as np
from unyt import Unit, dimensions

from ..._errors import option
from ..._estimators.box import Box
from ..._estimators.particles.source import VELOCITY_ERRORS, Chunk, Tally
from ..._version import __version__
from ..aliases import FieldNames, Length, Positions, YTDataset
from ..units import arguments
from ..units.cosmology import HUBBLE_100
from ..units.frame import AXES
from . import physics
from .snapshot import Snapshot


class ObservedSnapshot(Snapshot):
    """A snapshot as the user's options show it: in redshift space, and with velocity errors.

    The options are checked at once. `initial` is laid onto the snapshot's box. The engine does
    the thinning, since some quantities count the particles that it drops.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        *,
        thin: Length | None = None,
        redshift_space: Positions | None = None,
        velocity_errors: FieldNames | None = None,
        initial: Snapshot | None = None,
    ) -> None:
        self._stored = snapshot
        self.frame, self.name, self.sources = snapshot.frame, snapshot.name, snapshot.sources
        self.particle_type, self.selection = snapshot.particle_type, snapshot.selection
        self.has_ids, self.has_masses = snapshot.has_ids, snapshot.has_masses
        self.is_seen_whole = snapshot.is_seen_whole
        self.redshift_space = _line_of_sight(snapshot, redshift_space)
        self._error_fields = _error_fields(snapshot, velocity_errors)
        self.has_velocity_errors = bool(self._error_fields)
        #: The side of the thinning's cells in code_length, or None to keep every particle.
        self.thin = None if thin is None else self.frame.radius(thin, "thin")
        if self.thin == 0:
            raise ValueError("thin must be above 0; leave it out to keep every particle")
        self._field_units: dict[str, tuple[str, float]] = {}
        #: The box that the positions are stretched onto, if it is not their own.
        self._target: Box | None = None
        if initial is not None:
            _check_initial(snapshot, initial)
            self.initial = laid = ObservedSnapshot(initial)
            laid._target = snapshot.frame.box

    @property
    def ds(self) -> YTDataset:
        return self._stored.ds

    @property
    def is_gas(self) -> bool:
        return self._stored.is_gas

    def count_hint(self) -> int | None:
        return self._stored.count_hint()

    def reading_ahead(self) -> AbstractContextManager[None]:
        return self._stored.reading_ahead()

    def field_unit(self, name: str) -> tuple[str, float]:
        if name not in self._field_units:  # finding one may read the file
            self._field_units[name] = self._stored.field_unit(name)
        return self._field_units[name]

    def origin(self) -> dict[str, object]:
        """Return the part of a result's provenance that says which particles it came from."""
        hubble = self.frame.hubble
        return {
            "version": __version__,
            "source": self.name,
            "particle_type": self.selection,
            "hubble": hubble and 100 * hubble / HUBBLE_100,
            "thin": self.thin,
            "redshift_space": self.redshift_space,
            "velocity_errors": self.has_velocity_errors,
            "initial": self.initial and self.initial.name,
            "conventions": self.conventions(),
        }

    def tally(self, chunk: Chunk) -> Tally:
        """Return the tally of a chunk in real space, where the tests against physics hold."""
        if self.redshift_space is not None:
            real = self._in_redshift_space(chunk["position"], -chunk["velocity"])
            chunk = chunk | {"position": real}
        return physics.tally(self._stored, chunk)

    def check(self, tally: Tally) -> None:
        self._stored.check(tally)
        physics.check_velocities(self._stored, tally)

    def chunks(self, columns: Sequence[str], share: tuple[int, int] = (0, 1)) -> Iterator[Chunk]:
        errors = {name: self._error_fields[name] for name in columns if name in VELOCITY_ERRORS}
        wanted = [errors[name][0] if name in errors else name for name in columns]
        shifts = self.redshift_space is not None and "position" in columns
        for chunk in self._stored.chunks([*dict.fromkeys(wanted + ["velocity"] * shifts)], share):
            chunk |= {name: chunk[field] * factor for name, (field, factor) in errors.items()}
            if any((chunk[name] < 0).any() for name in errors):
                raise ValueError("velocity_errors are standard deviations, but some are negative")
            if shifts:
                chunk["position"] = self._in_redshift_space(chunk["position"], chunk["velocity"])
            if self._target is not None and "position" in chunk:
                own, stretch = self.frame.box, self._target.sides / self.frame.box.sides
                chunk["position"] = (chunk["position"] - own.left) * stretch + self._target.left
            yield chunk

    def _in_redshift_space(self, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """Return s = x + n (v·n) / aH, for the line of sight n. One at the observer stays."""
        frame = self.frame
        assert frame.hubble is not None
        per_velocity = frame.velocity_cm_s / frame.hubble / frame.length_cm
        if isinstance(self.redshift_space, str):
            sight = np.eye(3)[AXES.index(self.redshift_space)]
        else:
            sight = positions - np.array(self.redshift_space)
            sight /= np.maximum(np.linalg.norm(sight, axis=1, keepdims=True), 1e-300)
        return positions + sight * (per_velocity * (velocities * sight).sum(axis=1, keepdims=True))


def _line_of_sight(snapshot: Snapshot, value: Positions | None) -> str | list[float] | None:
    """Return ``redshift_space=`` as the name of an axis, or an observer in code_length."""
    if value is None:
        return None
    frame, usage = snapshot.frame, 'an axis, "x", "y" or "z", or the observer\'s three coordinates'
    if frame.hubble is None or not frame.units_known:
        raise ValueError(
            "redshift_space moves each particle by its velocity over H(z), which needs the data's "
            f"units and a cosmology, or {option('hubble', (..., 'km/s/Mpc'))}"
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
            f"as {option('redshift_space', 'z')}, or {option('periodic', False)}"
        )
    return observer.tolist()


def _error_fields(snapshot: Snapshot, names: FieldNames | None) -> dict[str, tuple[str, float]]:
    """Return, for each column of errors, the field that holds it and the factor to its unit."""
    if names is None:
        return {name: (name, 1.0) for name in VELOCITY_ERRORS if snapshot.has_velocity_errors}
    is_key = isinstance(names, tuple) and len(names) == 2
    fields: object = [names] * 3 if isinstance(names, str) or is_key else names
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
        raise ValueError(
            f"{option('initial')} matches particles by ID, and those of {lacking.name} have none"
        )
    now, then = snapshot.count_hint(), initial.count_hint()
    if now and then and now != then:
        raise ValueError(
            f"{snapshot.name} has {now:,} particles, but the initial conditions {initial.name} "
            f"have {then:,}; give those of the same run, and the same {option('particle_type')}"
        )
