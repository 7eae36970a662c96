"""A call's options on their way to the engine, and the engine's answer on its way back.

`make_request` checks the options once. `results_of` turns the engine's plain arrays into fields
with physical units, and records how they were made.
"""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, cast

import numpy as np

from .._errors import UnknownField, listing, option
from .._estimators.methods import METHODS
from .._estimators.request import Grid, Measurement, Request
from .._estimators.windows import WINDOWS
from . import mpi, support
from .aliases import Dims, FieldName, FieldNames, Lengths, Positions
from .compat.reading import has_index
from .log import warn
from .results.fields import (
    ARRAYS,
    FIELD_TYPE,
    TABLE,
    VECTORS,
    Field,
    available,
    chosen,
    of_particle_field,
    why_missing,
)
from .results.values import Provenance, Values
from .snapshot.observed import ObservedSnapshot
from .units import arguments

#: Values in physical units, and the record of how they were made.
Result = tuple[Values, Provenance]

_TRACE_ALONE = {"theta", "velocity_divergence"}  # the fields that need no more of the gradient


def make_request(
    snapshot: ObservedSnapshot,
    radii: tuple[float, ...],
    *,
    method: str = "delaunay",
    fields: FieldNames | None = (),
    mesh: int | None = None,
    tolerance: float | None = None,
    window: str = "tophat",
    only: FieldNames | None = None,
) -> Request:
    """Check every option and every combination of them, without reading the particles."""
    hubble = snapshot.frame.hubble
    estimator = METHODS[arguments.choice(method, "method", METHODS)]
    weight = WINDOWS[arguments.choice(window, "window", WINDOWS)]
    quantities, columns = _wanted(snapshot, field_list(snapshot, fields))
    if only is not None:  # what it names need not stand in fields= too
        known = {part.name for name in columns for part in of_particle_field(name, "")}
        known |= ARRAYS.keys() - {*VECTORS}  # which follow from the gradient
        more = _wanted(snapshot, [e for e in field_list(snapshot, only) if e not in known])
        quantities, columns = quantities | more[0], list(dict.fromkeys(columns + more[1]))
    if snapshot.has_velocity_errors and hubble:
        quantities.add("theta_noise")
    basics = {"gradient", "sampling"} if support.has_gradient(estimator, weight) else {"sampling"}
    found, kept = _fields(snapshot, basics | quantities, columns), None
    if only is not None:
        kept = tuple(chosen(found, field_list(snapshot, only)))
        needed = {"divergence" if name in _TRACE_ALONE else found[name].quantity for name in kept}
        basics, quantities = (basics | {"divergence"}) & needed, quantities & needed
        columns = [name for name in columns if {f"mean:{name}", f"gradient:{name}"} & needed]
    if tolerance is None and weight.has_transform:
        tolerance = estimator.default_tolerance or weight.default_tolerance
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise ValueError(f"tolerance must lie between 0 and 1, such as 1e-2; got {tolerance!r}")
    request = Request(
        radii,
        method,
        window,
        None if tolerance is None else float(tolerance),
        None if mesh is None else arguments.whole(mesh, "mesh", 2),
        frozenset(quantities),
        tuple(columns),
        frozenset(basics),
        only=kept,
    )
    support.check_request(request, snapshot)
    return request


def grid_request(
    snapshot: ObservedSnapshot,
    radii: Lengths | None,
    dims: Dims | None,
    left_edge: Positions | None = None,
    right_edge: Positions | None = None,
    window: str = "tophat",
    **options: Any,
) -> tuple[Grid, Request]:
    """Check the arguments of a grid, and that all ranks have the same. Collective."""
    has_radius = WINDOWS[arguments.choice(window, "window", WINDOWS)].has_radius
    if has_radius and radii is None:
        raise ValueError(
            f'give a radius, such as (8, "Mpccm/h"), or {option("window", "cell")} for the '
            "averages over the grid's own cells"
        )
    if not has_radius and radii is not None:
        raise ValueError(
            f"{option('window', window)} takes its size from the grid, and no radius; write "
            f'covering_grid(dims=128, window="{window}")'
        )
    cells = arguments.grid(snapshot.frame, dims, left_edge, right_edge)
    if radii is not None:
        sizes = arguments.radii(snapshot.frame, radii)
    else:
        volume = np.prod(np.subtract(cells.right, cells.left) / cells.dims)
        sizes = (float(np.cbrt(3 * volume / (4 * np.pi))),)
    request = make_request(snapshot, sizes, window=window, **options)
    mpi.require_same((cells, request), "grids or options")
    return cells, request


def fields_of(snapshot: ObservedSnapshot, request: Request) -> dict[str, Field]:
    """Return the fields that follow from what a request measures, before ``only=`` picks some."""
    gradient = {"gradient"} if "divergence" in request.basics else set()
    return _fields(snapshot, gradient | request.basics | request.quantities, request.columns)


def results_of(
    snapshot: ObservedSnapshot, request: Request, measured: Sequence[Measurement]
) -> list[Result]:
    """Take over the engine's arrays for each radius, and return them as fields."""
    frame, results = snapshot.frame, []
    rate = frame.velocity_cm_s / frame.length_cm
    by_unit = {
        "1/s": rate,
        "cm/s": frame.velocity_cm_s,
        "g/cm**3": frame.mass_g / frame.length_cm**3,
    }
    factors = {field.quantity: by_unit[field.unit] for field in TABLE.values() if field.unit}
    factors |= {"divergence": rate, "theta_noise": rate / (frame.hubble or 1)}
    for column in request.columns:
        factors[f"mean:{column}"] = factor = snapshot.field_unit(column)[1]
        factors[f"gradient:{column}"] = factor / frame.length_cm
    for radius, one in zip(request.radii, measured, strict=True):
        values = Values.measured(one.values, fields_of(snapshot, request), factors, frame)
        kept = values if request.only is None else values.only(request.only)
        results.append((kept, provenance(snapshot, request, radius, one)))
    return results


def provenance(
    snapshot: ObservedSnapshot, request: Request, radius: float, result: Measurement
) -> Provenance:
    """Return the record of how the result for one radius was made."""
    has_radius = WINDOWS[request.window].has_radius
    return snapshot.origin() | {
        "radius": radius if has_radius else None,
        "radius_label": snapshot.frame.describe(radius) if has_radius else None,
        "method": request.method,
        "window": request.window,
        "tolerance": request.tolerance,
        "path": result.path and result.path.value,
        "mesh": result.mesh and int(result.mesh),
        "errors": result.errors and {key: float(e) for key, e in result.errors.items()},
        **(result.details or {}),
    }


def field_list(snapshot: ObservedSnapshot, fields: FieldNames | None) -> list[FieldName]:
    """Return the entries of ``fields=``, which may also be one entry or None."""
    if fields is None:
        return []
    is_one = (
        isinstance(fields, str) or _is_key(snapshot, fields) or not isinstance(fields, Iterable)
    )
    return cast(list[FieldName], [fields] if is_one else list(fields))


def _is_key(snapshot: ObservedSnapshot, value: object) -> bool:
    """Return whether this is the key of one of our fields, or of one of the chosen particles'."""
    if not (isinstance(value, tuple) and [isinstance(part, str) for part in value] == [True] * 2):
        return False
    return value[0] in (FIELD_TYPE, snapshot.particle_type)


def _wanted(snapshot: ObservedSnapshot, entries: list[FieldName]) -> tuple[set[str], list[str]]:
    """Return the engine's quantities that some fields need, and the particle fields among them."""
    quantities, columns = set(), []
    for entry in entries:
        if not (isinstance(entry, str) or _is_key(snapshot, entry)):
            raise ValueError(
                f'each of fields must be a name, or ("{snapshot.particle_type}", name) for a field '
                f"of the chosen particles; got {entry!r}"
            )
        kind, name = (FIELD_TYPE, entry) if isinstance(entry, str) else entry
        if kind == FIELD_TYPE and name in VECTORS:
            quantities.add(name)
        elif kind != FIELD_TYPE or name not in TABLE:
            _check_particle_field(snapshot, name)
            columns.append(name)
        elif (TABLE[name].needs_hubble and snapshot.frame.hubble is None) or (
            name == "theta_noise" and not snapshot.has_velocity_errors
        ):
            raise ValueError(why_missing(name))
        elif not TABLE[name].is_default:
            quantities.add(TABLE[name].quantity)
            if entry == "overdensity":
                _warn_if_hidden(snapshot, name)
    return quantities, list(dict.fromkeys(columns))


def _warn_if_hidden(snapshot: ObservedSnapshot, name: str) -> None:
    """Warn if a field of ours hides a particle field, which an earlier release took by that name.

    Only fields that yt already lists count, since listing them may build a slow index.
    """
    key = snapshot.particle_type, name
    if snapshot.ds is None:
        try:
            snapshot.field_unit(name)
        except UnknownField:
            return
    elif not (has_index(snapshot.ds) and key in snapshot.ds.field_info):
        return
    warn(
        f'"{name}" is the field of the tessellation. For the average of the particles\' own '
        f'"{name}", ask for {key}, which comes as "particle_{name}".'
    )


def _check_particle_field(snapshot: ObservedSnapshot, name: str) -> None:
    """Refuse a name that is no scalar particle field, and list what else it could have meant."""
    try:
        snapshot.field_unit(name)
    except ValueError as error:
        ours = listing(key for key, field in TABLE.items() if not field.is_default)
        hint = f"Besides particle fields, {option('fields')} takes {ours}"
        raise UnknownField(f"{error}. {hint}", name=name) from None


def _fields(
    snapshot: ObservedSnapshot, quantities: Iterable[str], columns: Iterable[str]
) -> dict[str, Field]:
    """Return the table's fields for some quantities, and those of the averaged particle fields."""
    found = available(quantities, snapshot.frame.hubble)
    for column in columns:
        for field in of_particle_field(column, snapshot.field_unit(column)[0]):
            if found.setdefault(field.name, field) is not field:
                raise ValueError(f'two of the fields would be named "{field.name}"; leave one out')
    return found
