"""Our fields as derived fields of the snapshot itself, evaluated on demand by one process."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from yt.data_objects.construction_data_containers import YTCoveringGrid
from yt.fields.field_detector import FieldDetector
from yt.geometry.particle_geometry_handler import ParticleIndex

from .._estimators.request import Grid
from .companion import add_field, cells_of
from .fields import AXES, FIELD_TYPE, TABLE, Field, why_missing
from .reading.messages import info
from .sampler import Sampler
from .values import MissingField, Values

Key = tuple[str, str]
Measure = Callable[[Grid | np.ndarray], Values]

_CACHE_BYTES = 2**28
_registered: WeakKeyDictionary[Any, dict[str, list[Key]]] = WeakKeyDictionary()


class _Recent:
    """The latest measurements, so that all fields of the same centres cost one."""

    def __init__(self, measure: Measure) -> None:
        self._measure = measure
        self._kept: dict[Any, Values] = {}

    def __call__(self, centres: Grid | np.ndarray) -> Values:
        key = centres if isinstance(centres, Grid) else digest(centres)
        self._kept[key] = values = self._kept.pop(key, None) or self._measure(centres)
        size = sum(each.nbytes for each in self._kept.values())
        while size > max(_CACHE_BYTES, values.nbytes):
            size -= self._kept.pop(next(iter(self._kept))).nbytes
        return values


def digest(points: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(points).ravel().data).digest()


def register(ds: Any, particle_type: str, sampler: Sampler, suffix: str) -> None:
    """Register cell and particle fields, in place of any earlier ones with this suffix."""
    add_fields(ds, particle_type, sampler.fields, suffix, sampler.measure)


def add_fields(
    ds: Any, particle_type: str, fields: dict[str, Field], suffix: str, measure: Measure
) -> None:
    """Register cell and particle fields, in place of any earlier ones with this suffix."""
    keys = _registered.setdefault(ds, {}).setdefault(suffix, [])
    if keys:
        info(f"Replacing the tessvel fields with suffix={suffix!r}; another would keep both.")
        _forget(ds, keys)
    if FIELD_TYPE not in ds.fluid_types:
        ds.fluid_types += (FIELD_TYPE,)
    recent = _Recent(measure)
    others = {name for _, name in ds.field_info}
    for name, field in (TABLE | fields).items():
        cell, particle = (FIELD_TYPE, name + suffix), (particle_type, f"tessvel_{name}{suffix}")
        if name in fields:
            add_field(ds, cell, field, "cell", _on_cells(name, recent), validators=[_has_cells])
            add_field(ds, particle, field, "particle", _on_particles(name, recent))
            keys += [cell, particle]
        elif cell[1] not in others:  # else it would make the user's bare name ambiguous
            _explain(ds, cell, "cell", name)
            _explain(ds, particle, "particle", name)
            keys += [cell, particle]


def _forget(ds: Any, keys: list[Key]) -> None:
    """Remove fields, and the values of them that data containers still hold."""
    for key in keys:
        ds.field_info.pop(key, None)
        ds.field_dependencies.pop(key, None)
    ds.derived_field_list = [key for key in ds.derived_field_list if key not in keys]
    ds._determined_fields.clear()
    for container in ds.objects:
        with suppress(ReferenceError):
            for key in keys:
                container.field_data.pop(key, None)
    keys.clear()


class _Refusal:
    """Says why a field is not there when yt validates it or asks what it depends on."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, data: Any) -> None:
        raise MissingField(why_missing(self._name))

    @property
    def requested(self) -> None:
        return self(None)


def _explain(ds: Any, key: Key, sampling: str, name: str) -> None:
    """Make reading a field that is not there say why. It stays out of yt's lists."""
    ds.field_dependencies[key] = refuse = _Refusal(name)  # covering grids run no validators
    ds.field_info.add_field(
        key, lambda field, data: refuse(data), sampling, units="", validators=[refuse]
    )


def _has_cells(data: Any) -> bool:
    """A validator, since an error in a field's function leaves its container locked."""
    if isinstance(data, FieldDetector) or ("index", "x") in data._container_fields:
        return True
    if isinstance(data.ds.index, ParticleIndex):
        raise ValueError(
            f"{data.ds} holds particles, so a {data._type_name} of it has no cells for tessvel "
            "fields. Use yt_tessvel.plot_slice(flow, radius=...), or plot grid.ds from "
            "flow.covering_grid(radius, dims), or use a particle field such as tessvel_theta"
        )
    return True


def _on_cells(name: str, measure: Measure) -> Callable[..., Any]:
    def function(field: Any, data: Any) -> Any:
        if isinstance(data, FieldDetector):
            return data.ds.arr(np.ones(data.size if data.flat else data.shape), field.units)
        if isinstance(data, YTCoveringGrid):
            return data.ds.arr(measure(cells_of(data)).evaluate(name), field.units)
        centres = np.stack([data["index", axis].to_value("code_length") for axis in AXES], -1)
        found = measure(centres.reshape(-1, 3)).evaluate(name)
        return data.ds.arr(found.reshape(centres.shape[:-1]), field.units)

    return function


def _on_particles(name: str, measure: Measure) -> Callable[..., Any]:
    def function(field: Any, data: Any) -> Any:
        positions = data[field.name[0], "particle_position"]
        if isinstance(data, FieldDetector):
            return data.ds.arr(np.ones(len(positions)), field.units)
        centres = np.asarray(positions.to_value("code_length"), np.float64).reshape(-1, 3)
        return data.ds.arr(measure(centres).evaluate(name), field.units)

    return function
