"""Our fields as derived fields of the snapshot itself, evaluated on demand by one process."""

from collections.abc import Callable
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from unyt import unyt_array
from yt.data_objects.construction_data_containers import YTCoveringGrid
from yt.fields.derived_field import DerivedField
from yt.fields.field_detector import FieldDetector
from yt.geometry.particle_geometry_handler import ParticleIndex

from ..aliases import FieldKey, YTContainer, YTDataset
from ..compat import fields as yt_fields
from ..compat.uniform_grid import UniformDataset
from ..log import info
from ..results.fields import FIELD_TYPE, TABLE, why_missing
from ..results.grid import cells_of
from ..results.registration import add_field, add_plane_velocities
from ..results.values import MissingField
from ..units.arrays import with_unit
from ..units.frame import AXES
from .painter import Painter
from .sampler import Sampler

_FOR_PROFILES = (
    "This dataset holds particles, not cells. To profile a tessvel field, give yt a grid from "
    "flow.covering_grid(radius, dims), or use particle fields such as tessvel_theta with a "
    "particle field as the weight; flow.profiles gives radial profiles directly."
)

_registered: WeakKeyDictionary[YTDataset, dict[str, list[FieldKey]]] = WeakKeyDictionary()


def register(ds: YTDataset, particle_type: str, sampler: Sampler, suffix: str) -> None:
    """Register cell and particle fields, in place of any earlier ones with this suffix."""
    keys = _registered.setdefault(ds, {}).setdefault(suffix, [])
    holds_particles = isinstance(ds.index, ParticleIndex)  # the index also makes yt's own fields
    if keys:
        info(f"Replacing the tessvel fields with suffix={suffix!r}; another would keep both.")
        yt_fields.remove(ds, keys)
    keys[:] = _add_fields(ds, particle_type, sampler, suffix)
    if holds_particles:
        if not hasattr(ds, "tessvel_painter"):
            Painter(ds)
            yt_fields.explain_missing_cells(ds, _FOR_PROFILES)
        ds.tessvel_painter.use(sampler, suffix)


def dataset_without_cells(sampler: Sampler) -> UniformDataset:
    """Return a dataset of the sampler's box, whose plots evaluate its fields at their pixels."""
    ds = UniformDataset(sampler.frame, (1, 1, 1), sampler.provenance["source"].replace(".", "_"))
    ds.parameters[FIELD_TYPE] = sampler.provenance
    ds.index  # noqa: B018  (which makes yt's own fields)
    _add_fields(ds, None, sampler, "")
    Painter(ds).use(sampler, "")
    return ds


def _add_fields(
    ds: YTDataset, particle_type: str | None, sampler: Sampler, suffix: str
) -> list[FieldKey]:
    """Add the sampler's fields, and a refusal for each other one of ours. Return their keys."""
    if FIELD_TYPE not in ds.fluid_types:
        ds.fluid_types += (FIELD_TYPE,)
    keys, made, others = [], sampler.provenance, {name for _, name in ds.field_info}
    for name, field in (TABLE | sampler.fields).items():
        kinds = {"cell": (FIELD_TYPE, name + suffix)}
        if particle_type is not None:
            kinds["particle"] = particle_type, f"tessvel_{name}{suffix}"
        if name not in sampler.fields and name + suffix in others:
            continue  # a refusal would make the user's bare name ambiguous
        for sampling, key in kinds.items():
            keys.append(key)
            if name not in sampler.fields:
                reason = why_missing(name, sampler.frame.hubble is not None)
                yt_fields.add_refusal(ds, key, sampling, partial(MissingField, reason))
            elif sampling == "particle":
                function = yt_fields.at_particles(partial(_evaluate, name, sampler))
                add_field(ds, key, field, sampling, function, made)
            else:
                function = _on_cells(name, sampler)
                add_field(ds, key, field, sampling, function, made, validators=[_has_cells])
    if "velocity_x" in sampler.fields or f"cutting_plane_velocity_x{suffix}" not in others:
        keys += add_plane_velocities(ds, FIELD_TYPE, sampler.fields, suffix)
    return keys


def _has_cells(data: YTContainer) -> bool:
    """Refuse a container of particles, which has no cells to evaluate a cell field at.

    This is a validator, because an error in a field's function leaves its container locked.
    """
    if yt_fields.has_own_positions(data) or not isinstance(data.ds.index, ParticleIndex):
        return True
    raise ValueError(
        f"{data.ds} holds particles, so this part of it has no cells for tessvel fields. Read a "
        "particle field such as tessvel_theta, or take cells from flow.covering_grid(radius, dims) "
        "or ds.r[::64j, ::64j, ::64j]"
    )


def _evaluate(name: str, sampler: Sampler, points: np.ndarray) -> np.ndarray:
    return sampler(points).evaluate(name)


def _on_cells(name: str, sampler: Sampler) -> Callable[..., unyt_array]:
    """Return the function of a cell field, which measures at the cells' centres."""

    def function(field: DerivedField, data: YTContainer) -> unyt_array:
        if isinstance(data, FieldDetector):
            found = np.ones(data.size if data.flat else data.shape)
        elif isinstance(data, YTCoveringGrid):
            found = sampler(cells_of(data)).evaluate(name)
        else:
            centres = np.stack([data["index", axis].to_value("code_length") for axis in AXES], -1)
            found = _evaluate(name, sampler, centres.reshape(-1, 3)).reshape(centres.shape[:-1])
        return with_unit(found, field.units, data.ds.unit_registry)

    return function
