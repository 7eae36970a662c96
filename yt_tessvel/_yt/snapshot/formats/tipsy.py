"""Tipsy files, from PKDGRAV, Gasoline and ChaNGa.

Units have G = 1 and are set by `dKpcUnit` and `dMsolUnit`. A comoving run stores comoving x and
dx/dt, and H0 in code units as `dHubble0`, so θ is known even where the physical units are not.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from unyt import G, Msun

from ...._errors import UnreadableFile
from ...._estimators.box import Box
from ...aliases import YTDataset
from ...compat.reading import (
    tipsy_auxiliary_offsets,
    tipsy_records,
    users_cosmology,
    users_unit_base,
)
from ...units.cosmology import HUBBLE_100, KPC_CM, MPC_CM, Cosmology
from ...units.names import is_comoving, parse_unit
from ..convention import Convention, Units, contradiction, differs
from ..files import ParticleFiles, ReadRows
from ..snapshot import cgs_value

_G = float(G.in_cgs())
_MSUN = float(Msun.in_cgs())
_USUAL_HUBBLE_0 = math.sqrt(8 * math.pi / 3)  # makes the critical density 1
_CURE = "parameter_file= naming a file that sets dKpcUnit and dMsolUnit"
_COUNTS = {"Gas": "nsph", "DarkMatter": "ndark", "Stars": "nstar"}
_FIELDS = {"position": "Coordinates", "velocity": "Velocities", "mass": "Mass"}


def snapshot(ds: YTDataset, found: Convention) -> None:
    """Set the box, units and cosmology from the run's parameter file."""
    parameters = ds.parameters
    if parameters["ndim"] != 3:
        raise UnreadableFile(f"{ds.basename} is {parameters['ndim']}-D; a gradient needs 3-D data")
    found.box = _box(parameters, found.cosmology is not None)
    found.periodic_in_doubt = "bPeriodic" not in parameters
    found.length_cure = _CURE
    if found.cosmology:
        _set_comoving_units(ds, found, found.cosmology)
        return
    known = "dKpcUnit" in parameters or "length" in users_unit_base(ds)
    known &= "dMsolUnit" in parameters or bool({"mass", "time"} & set(users_unit_base(ds)))
    if not any(key[0] in "bd" and key[1:2].isupper() for key in parameters):
        found.doubts.append(
            f"{ds.basename} has no parameter file, so it is read as not cosmological"
            f"{'' if known else ', in kpc and Msun'}. Load it with {_CURE}."
        )
    elif not known:
        found.doubts.append(
            f"{ds.basename} states no units, so yt's kpc and Msun set the scale of lengths and "
            f"rates. Load it with {_CURE}."
        )


def _box(parameters: dict[str, Any], comoving: bool) -> Box | None:
    """Return the box, centred on 0, if the run has one. A period of 0 or infinity is open."""
    keys = [f"d{axis}Period" for axis in "xyz"]
    has_period = any(key in parameters for key in (*keys, "dPeriod"))
    if not parameters.get("bPeriodic", comoving or has_period):
        return None
    periods = np.array([parameters.get(key, parameters.get("dPeriod", 1.0)) for key in keys])
    periodic = (periods > 0) & (periods < 1e30)
    if not periodic.any():
        return None
    periods[~periodic] = periods[periodic].min()  # to be widened to the particles
    return Box.of(-periods / 2, periods / 2, periodic)


def _stated_h(parameters: dict[str, Any]) -> float | None:
    """Return the h that follows from the units of length and mass, if both are stated."""
    if not {"dKpcUnit", "dMsolUnit"} <= set(parameters):
        return None
    density = parameters["dMsolUnit"] * _MSUN / (parameters["dKpcUnit"] * KPC_CM) ** 3
    return parameters.get("dHubble0", _USUAL_HUBBLE_0) * math.sqrt(_G * density) / HUBBLE_100


def _cosmology(ds: YTDataset, found: Convention, redshift: float) -> tuple[Cosmology, bool]:
    """Return the cosmology, with the user's values over the file's, and whether h is known."""
    parameters, user = ds.parameters, users_cosmology(ds)
    values = {
        "hubble_constant": _stated_h(parameters),
        "omega_matter": parameters.get("dOmega0"),
        "omega_lambda": parameters.get("dLambda"),
    }
    for key, stated in values.items():
        if key in user:
            values[key] = user[key]
            if stated and differs(user[key], stated):
                argument = f'cosmology_parameters["{key}"]'
                found.doubts.append(contradiction(argument, user[key], stated))
    if values["omega_matter"] is None:
        raise UnreadableFile(
            f"{ds.basename} is comoving but states no dOmega0; load it with cosmology_parameters="
            '{"omega_matter": ..., "omega_lambda": ..., "hubble_constant": ...}',
            needs_arguments=True,
        )
    cosmology = Cosmology(
        redshift,
        float(values["hubble_constant"] or 1),
        float(values["omega_matter"]),
        float(values["omega_lambda"] or 0),
        parameters.get("dOmegaRad", 0.0),
    )
    return cosmology, values["hubble_constant"] is not None


def _set_comoving_units(ds: YTDataset, found: Convention, from_yt: Cosmology) -> None:
    """Set the units of a comoving run: each is the user's, else the file's, else nominal."""
    parameters, user = ds.parameters, users_unit_base(ds)
    cosmology, h_known = _cosmology(ds, found, from_yt.redshift)
    a, hubble_0 = cosmology.scale_factor, cosmology.hubble_constant * HUBBLE_100
    stated = parameters.get("dKpcUnit", 0) * KPC_CM * a
    length = stated or MPC_CM * a
    if "length" in user:
        length = cgs_value(user["length"], "kpc", cosmology, 'unit_base["length"]')
        unit = user["length"][1] if isinstance(user["length"], tuple) else user["length"].units
        if stated and differs(length, stated):
            found.doubts.append(contradiction('unit_base["length"]', length, stated))
        elif not stated and differs(a, 1) and not is_comoving(parse_unit(str(unit), cosmology, "")):
            found.doubts.append(
                f'Using unit_base["length"] in "{unit}" as a proper length at z = '
                f'{cosmology.redshift:.4g}. Tipsy\'s lengths are comoving, as in "Mpccm/h".'
            )
    time = parameters.get("dHubble0", _USUAL_HUBBLE_0) / hubble_0
    if "time" in user:
        given = cgs_value(user["time"], "s", cosmology, 'unit_base["time"]')
        if differs(given, time):
            found.doubts.append(contradiction('unit_base["time"]', given, time))
        time = given
    found.cosmology = cosmology
    found.units = Units(length, length / time, (length / a) ** 3 / (_G * time**2))
    found.units_known = bool(stated) or "length" in user
    if quintessence := parameters.get("dQuintess", 0):  # w = -1/2, taken out of the curvature
        extra = hubble_0**2 * quintessence * (a**-1.5 - a**-2)
        found.hubble = math.sqrt(cosmology.hubble_rate**2 + extra)
    if not (h_known and found.units_known):
        lengths = "" if found.units_known else ', and lengths must be in "code_length" or "unitary"'
        found.doubts.append(
            f"The parameters of {ds.basename} lack dKpcUnit or dMsolUnit. Fields in units of H "
            f"are right, but those in 1/time assume h = {cosmology.hubble_constant:g}{lengths}. "
            f"Load it with {_CURE}."
        )


def misplaced_fields(ds: YTDataset) -> set[tuple[str, str]]:
    """Return the auxiliary arrays that yt would read from the wrong rows of their files."""
    counts = ds.particle_type_counts
    order = ("Gas", "DarkMatter", "Stars")
    before = {kind: sum(counts[other] for other in order[:i]) for i, kind in enumerate(order)}
    misplaced = set()
    for piece in ds.index.data_files:
        for name, dtype, offsets in tipsy_auxiliary_offsets(ds, piece):
            first, step = (4, dtype.itemsize) if isinstance(dtype, np.dtype) else (1, 1)  # lines
            for kind, offset in offsets.items():
                if offset != first + step * (before[kind] + piece.start):
                    misplaced.add((kind, name))
    return misplaced


class TipsyFiles(ParticleFiles):
    """The one file of a Tipsy snapshot. Its IDs, if any, are in a file of their own."""

    def __init__(self, ds: YTDataset) -> None:
        """Find where each type starts, and refuse a file of another size than yt expects."""
        super().__init__()
        offset, self._records = tipsy_records(ds)
        counts = {ptype: int(ds.parameters[key]) for ptype, key in _COUNTS.items()}
        self.paths, self.counts = [ds.parameter_filename], [counts]
        self.columns = {ptype: set(_FIELDS) for ptype, count in counts.items() if count}
        self._offsets = {}
        for ptype, count in counts.items():
            self._offsets[ptype] = offset
            offset += count * self._records[ptype].itemsize
        if (size := os.path.getsize(ds.parameter_filename)) != offset:
            raise UnreadableFile(
                f"{ds.basename} has {size} bytes where yt expects {offset}, so it would be read "
                "out of step. Open it with tv.load_snapshot and no field_dtypes=, or pass its "
                "particles to VelocityField.from_arrays"
            )

    @contextmanager
    def open(self, number: int) -> Iterator[ReadRows]:
        """Open the file. Its reader picks one column out of whole records."""

        def rows(ptype: str, column: str, start: int, stop: int) -> np.ndarray:
            file.seek(self._offsets[ptype] + start * self._records[ptype].itemsize)
            values = np.fromfile(file, self._records[ptype], stop - start)[_FIELDS[column]]
            return values if column == "mass" else np.column_stack([values[a] for a in "xyz"])

        with open(self.paths[number], "rb") as file:
            yield rows


def find_precision(path: str, arguments: dict[str, Any]) -> None:
    """Tell yt of positions in double precision, if the file is too long for single ones."""
    with open(path, "rb") as file:
        header = file.read(28)
    _, dimensions, *counts = np.frombuffer(header, "<i4", offset=8)
    if not 1 <= dimensions <= 3:
        counts = list(np.frombuffer(header, ">i4", offset=16))
    if os.path.getsize(path) > 32 + int(np.dot(np.array(counts, dtype=np.int64), [48, 36, 44])):
        arguments.setdefault("field_dtypes", {"Coordinates": "d"})
