"""From the options of one call to the engine's request and the fields that will come of it."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

from .._errors import listing
from .._estimators.methods import METHODS
from .._estimators.request import Measurement, Request
from .._estimators.windows import WINDOWS
from . import support
from .results.fields import (
    FIELD_TYPE,
    TABLE,
    VECTORS,
    Field,
    available,
    chosen,
    of_particle_field,
    why_missing,
)
from .results.values import Values
from .snapshot.snapshot import Snapshot
from .units import arguments
from .units.frame import Frame

_TRACE_ALONE = {"theta", "velocity_divergence"}  # the fields that need no more of the gradient


class Plan(NamedTuple):
    """A checked request, and how to turn the engine's answer to it into fields."""

    request: Request
    fields: dict[str, Field]
    #: From the engine's units to the fields', by quantity.
    factors: dict[str, float]
    hubble: float | None
    #: The names of the fields to keep, or None for all.
    only: list[str] | None = None

    def values(self, measurement: Measurement) -> Values:
        """Take over the engine's arrays, and return them as fields."""
        values = Values.measured(measurement.values, self.fields, self.factors, self.hubble)
        return values if self.only is None else values.only(self.only)

    def changed(self, **changes: Any) -> "Plan":
        """Return the plan with some entries of its request replaced, unchecked."""
        return self._replace(request=replace(self.request, **changes))


def make_plan(
    snapshot: Snapshot,
    radii: tuple[float, ...],
    *,
    thinned: bool = False,
    noisy: bool = False,
    method: Any = "delaunay",
    fields: Any = (),
    mesh: Any = None,
    tolerance: Any = None,
    window: Any = "tophat",
    only: Any = None,
) -> Plan:
    """Check every option and every combination of them, without reading the particles.

    `thinned` and `noisy` say whether the flow was given ``thin=`` and ``velocity_errors=``.
    """
    frame = snapshot.frame
    method = METHODS[arguments.choice(method, "method", METHODS)]
    window = WINDOWS[arguments.choice(window, "window", WINDOWS)]
    quantities, columns = _wanted(snapshot, field_list(snapshot, fields), noisy)
    if only is not None:  # what it names need not stand in fields= too
        known = {part.name for name in columns for part in of_particle_field(name, "")}
        more = _wanted(snapshot, [e for e in field_list(snapshot, only) if e not in known], noisy)
        quantities, columns = quantities | more[0], columns | more[1]
    if noisy and frame.hubble:
        quantities.add("theta_noise")
    basics = {"gradient", "sampling"} if support.has_gradient(method, window) else {"sampling"}
    found = _fields(available(basics | quantities, frame.hubble), columns)
    if only is not None:
        only = chosen(found, field_list(snapshot, only))
        needed = {"divergence" if name in _TRACE_ALONE else found[name].quantity for name in only}
        basics, quantities = (basics | {"divergence"}) & needed, quantities & needed
        columns = {c: u for c, u in columns.items() if {f"mean:{c}", f"gradient:{c}"} & needed}
    if tolerance is None and window.has_transform:
        tolerance = method.default_tolerance
    request = Request(
        radii,
        method.name,
        window.name,
        _tolerance(tolerance),
        None if mesh is None else arguments.whole(mesh, "mesh", 2),
        frozenset(quantities),
        tuple(columns),
        frozenset(basics),
    )
    support.check_request(request, snapshot, thinned)
    return Plan(request, found, _factors(frame, columns), frame.hubble, only)


def _fields(found: dict[str, Field], columns: dict[str, tuple[str, float]]) -> dict[str, Field]:
    """Return the table's fields, with those of the averaged particle fields added."""
    for column, (unit, _) in columns.items():
        for field in of_particle_field(column, unit):
            if found.setdefault(field.name, field) is not field:
                raise ValueError(f'two of the fields would be named "{field.name}"; leave one out')
    return found


def _factors(frame: Frame, columns: dict[str, tuple[str, float]]) -> dict[str, float]:
    """Return the factor from the engine's unit of each quantity to that of its fields."""
    rate = frame.velocity_cm_s / frame.length_cm
    by_unit = {
        "1/s": rate,
        "cm/s": frame.velocity_cm_s,
        "g/cm**3": frame.mass_g / frame.length_cm**3,
    }
    factors = {field.quantity: by_unit[field.unit] for field in TABLE.values() if field.unit}
    factors |= {"divergence": rate, "theta_noise": rate / (frame.hubble or 1)}
    for column, (_, factor) in columns.items():
        factors[f"mean:{column}"] = factor
        factors[f"gradient:{column}"] = factor / frame.length_cm
    return factors


def field_list(snapshot: Snapshot, fields: Any) -> list[Any]:
    """Return the entries of ``fields=``, which may also be one entry or None."""
    if isinstance(fields, str) or _is_key(fields, (FIELD_TYPE, snapshot.particle_type)):
        return [fields]
    return [] if fields is None else list(fields) if isinstance(fields, Iterable) else [fields]


def _wanted(
    snapshot: Snapshot, entries: list[Any], noisy: bool
) -> tuple[set[str], dict[str, tuple[str, float]]]:
    """Return the engine's quantities that some fields need, and the particle fields' units."""
    kinds = (FIELD_TYPE, snapshot.particle_type)
    quantities, columns = set(), {}
    for entry in entries:
        if not (isinstance(entry, str) or _is_key(entry, kinds)):
            raise ValueError(
                f'each of fields must be a name, or ("{kinds[1]}", name) for a field of the '
                f"chosen particles; got {entry!r}"
            )
        kind, name = (FIELD_TYPE, entry) if isinstance(entry, str) else entry
        if kind == FIELD_TYPE and name in VECTORS:
            quantities.add(name)
        elif kind != FIELD_TYPE or name not in TABLE:
            columns[name] = _particle_field_unit(snapshot, name)
        elif (
            TABLE[name].needs_hubble
            and snapshot.frame.hubble is None
            or name == "theta_noise"
            and not noisy
        ):
            raise ValueError(why_missing(name))
        elif not TABLE[name].is_default:
            quantities.add(TABLE[name].quantity)
    return quantities, columns


def _is_key(value: Any, kinds: tuple[str, str]) -> bool:
    is_pair = isinstance(value, tuple) and [isinstance(part, str) for part in value] == [True] * 2
    return is_pair and value[0] in kinds


def _particle_field_unit(snapshot: Snapshot, name: str) -> tuple[str, float]:
    try:
        return snapshot.field_unit(name)
    except ValueError as error:
        ours = listing(key for key, field in TABLE.items() if not field.is_default)
        raise ValueError(f"{error}. Besides particle fields, fields= takes {ours}") from None


def _tolerance(value: Any) -> float | None:
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"tolerance must lie between 0 and 1, such as 1e-2; got {value!r}")
    return None if value is None else float(value)
