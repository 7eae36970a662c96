"""The attributes at the root of a saved file: ours, and those by which plain yt opens it."""

import dataclasses
import json
from typing import Any

import h5py
import numpy as np

from ..units.cosmology import Cosmology
from ..units.frame import Frame

#: The newest version that can be read. A file has the lowest version that can hold its contents.
FORMAT_VERSION = 2


def to_json(value: Any) -> str:
    """Return JSON for a record, whose numbers and arrays may be numpy's."""
    return json.dumps(value, default=lambda item: item.tolist())


def common_attributes(frame: Frame, provenance: dict[str, Any]) -> dict[str, Any]:
    """Return the units, cosmology and provenance that every kind of file has."""
    whole = dataclasses.asdict(frame)
    described = {each.name: whole[each.name] for each in dataclasses.fields(frame) if each.compare}
    model = frame.cosmology
    return {
        **_with_unit("current_time", frame.time_s, "s"),
        **_with_unit("length_unit", frame.length_cm, "cm"),
        **_with_unit("mass_unit", frame.mass_g, "g"),
        **_with_unit("time_unit", 1.0, "s"),
        **_with_unit("velocity_unit", frame.velocity_cm_s, "cm/s"),
        **{name: float(getattr(model, name, 0)) for name in ("omega_matter", "omega_lambda")},
        "hubble_constant": float(model.hubble_constant if model else 0),
        "current_redshift": float(model.redshift if model else 0),
        "cosmological_simulation": int(model is not None),
        "unit_registry_json": frame.registry.to_json(),
        "tessvel": to_json(provenance),
        "tessvel_frame": to_json(described),
    }


def grid_attributes(frame: Frame, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the attributes of one of yt's saved arbitrary grids, which fills the frame's box."""
    left, right, dims = np.array(frame.left), np.array(frame.right), np.array(shape)
    # yt calls an axis periodic if the grid spans the domain along it.
    margin = np.where(frame.periodic, 0, (right - left) / dims)
    return {
        **_with_unit("left_edge", left, "code_length"),
        **_with_unit("right_edge", right, "code_length"),
        **_with_unit("domain_left_edge", left - margin, "code_length"),
        **_with_unit("domain_right_edge", right + margin, "code_length"),
        "data_type": "yt_data_container",
        "container_type": "arbitrary_grid",
        "con_args": "('left_edge', 'right_edge', 'ActiveDimensions')",
        "ActiveDimensions": dims,
        "domain_dimensions": dims,
        "dimensionality": 3,
        "geometry": "cartesian",
        "periodicity": frame.periodic,
    }


def table_attributes(kind: str) -> dict[str, Any]:
    """Return the attributes of a file that is no grid, which yt opens as plain arrays."""
    return {"data_type": "yt_array_data", "tessvel_format": 2, "tessvel_kind": kind}


def read_header(file: h5py.File) -> tuple[Frame, dict[str, Any]]:
    """Return the frame and the provenance of a file."""
    described = json.loads(file.attrs["tessvel_frame"])
    described.update({key: tuple(described[key]) for key in ("left", "right", "periodic")})
    described["cosmology"] = described["cosmology"] and Cosmology(**described["cosmology"])
    return Frame(**described), json.loads(file.attrs["tessvel"])


def _with_unit(name: str, value: Any, unit: str) -> dict[str, Any]:
    return {name: value, f"{name}_units": unit}
