"""SWIFT's snapshots, initial conditions and groups: lengths without h, and peculiar velocities."""

import glob
import os
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ....._errors import UnreadableFile, option
from ....._estimators.box import Box
from ....aliases import YTDataset
from ....units.cosmology import HUBBLE_100, Cosmology
from ...convention import Convention, Units, differs, exact_parsecs, set_stated_units
from ...snapshot import CHUNK_ROWS
from ..catalogue import Catalogue
from .conventions import COSMOLOGY_CURE, choose_units, cosmology, set_box
from .hdf5 import SWIFT_LENGTH, attributes, column_units, open_hdf5, require_readable
from .swift_frontend import energy_scaling


def snapshot(ds: YTDataset, found: Convention) -> None:
    """Set the units, cosmology and box of a snapshot, and the H(z) that it states."""
    model, a = attributes(ds.parameter_filename, "Cosmology"), 1.0
    if np.any(ds.parameters["policy"]["cosmological integration"]):
        found.cosmology = _model(model) or _cosmology(ds, found.cosmology)
        a = found.cosmology.scale_factor
        found.hubble = _stated_rate(model, found.cosmology)
    stated = _stated_units(ds.parameter_filename)
    # Tools that rewrite a snapshot, as in proper lengths, change each dataset's own unit.
    units, columns = [stated.length * a, *stated[1:]], column_units(ds.parameter_filename)
    h = found.cosmology.hubble_constant if found.cosmology else 1.0
    for index, column in enumerate(("position", "velocity", "mass")):
        size, of_a, of_h = columns.get(column, (units[index], 0, 0))
        if differs(own := size * a**of_a * h**of_h, units[index], 1e-5):
            units[index] = own
    set_stated_units(ds, found, Units(*units))
    found.time_unit_s = float(ds.time_unit.to_value("s"))
    found.specific_energy = stated.velocity**2 * energy_scaling(ds, a)
    run, old_run = ds.parameters["parameters"], ds.parameters["runtime_parameters"]
    periodic = old_run.get("PeriodicBoundariesOn", run.get("InitialConditions:periodic"))
    found.box = Box.of(0, ds.parameters["header"]["BoxSize"], int(np.ravel(periodic)[0]))


def has_swift_units(path: str) -> bool:
    """Return whether a file states its units in SWIFT's way."""
    return SWIFT_LENGTH in attributes(path, "Units")


def initial_conditions(ds: YTDataset, found: Convention) -> None:
    """Set the units, cosmology and box of initial conditions, which yt opens as Gadget's.

    They need state neither a cosmology nor a redshift, and SWIFT ignores their `Time`.
    """
    header = header_of_initial_conditions(ds)
    found.cosmology = cosmology(ds, header, [])
    redshift = float(header.get("Redshift", 0))
    if found.cosmology is None and header.get("Cosmological run", 1):
        taken = (
            f"Its lengths are made proper at z = {redshift:.4g}, and fields in units of H need "
            f"{option('hubble')}. For comoving lengths and H(z)"
            if redshift
            else "It is read as not cosmological. If it is"
        )
        found.doubts.append(f"{ds.basename} states no cosmology. {taken}, {COSMOLOGY_CURE}.")
    stated = _stated_units(ds.parameter_filename)
    choose_units(ds, found, stated, stated, Units(1 / (1 + redshift), 1, 1))
    if not attributes(ds.parameter_filename, "ICs_parameters"):  # which MUSIC and monofonIC write
        found.assume("velocity")  # SWIFT can also be told that they have Gadget's √a
    found.time_unit_s = found.units.length * (1 + redshift) / found.units.velocity
    found.time_s = 0.0
    set_box(ds, header, found)
    found.periodic_in_doubt &= not redshift


def header_of_initial_conditions(ds: YTDataset) -> dict[str, Any]:
    """Return the header of initial conditions, with any "Cosmology" under Gadget's names."""
    model = attributes(ds.parameter_filename, "Cosmology")
    matter = model.get("Omega_m", model.get("Omega_cdm", 0) + model.get("Omega_b", 0))
    names = {"h": "HubbleParam", "Omega_lambda": "OmegaLambda", "Omega_r": "OmegaRadiation"}
    header = {"Omega0": matter, **{names.get(key, key): value for key, value in model.items()}}
    header |= ds.parameters
    expands = "Redshift" in header and header["Omega0"] > 0 and header.get("Cosmological run", 1)
    return {"ComovingIntegrationOn": bool(expands), **header}


def _stated_units(path: str) -> Units:
    """Return the units of comoving length, of velocity and of mass in the group "Units"."""
    units = attributes(path, "Units")
    length, time = float(units[SWIFT_LENGTH]), float(units["Unit time in cgs (U_t)"])
    return Units(exact_parsecs(length), length / time, float(units["Unit mass in cgs (U_M)"]))


def _model(model: dict[str, Any]) -> Cosmology | None:
    """Return the cosmology in the group "Cosmology", if that states all of it."""
    if not {"Redshift", "h", "Omega_m", "Omega_lambda"} <= set(model):
        return None
    return Cosmology(
        float(model["Redshift"]),
        float(model["h"]),
        float(model["Omega_m"] + model.get("Omega_nu_0", 0)),
        float(model["Omega_lambda"]),
        float(model.get("Omega_r", 0)),
        float(model.get("w_0", -1)),
        float(model.get("w_a", 0)),
    )


def _stated_rate(model: dict[str, Any], cosmology: Cosmology) -> float | None:
    """Return the file's own H(z) in 1/s, which has massive neutrinos.

    Its internal units need not be those of the particles.
    """
    rate, today = (model.get(f"{name} [internal units]") for name in ("H", "H0"))
    return float(rate / today) * cosmology.hubble_constant * HUBBLE_100 if rate and today else None


def _cosmology(ds: YTDataset, from_yt: Cosmology | None) -> Cosmology:
    """Return the cosmology in the run's parameters."""
    if from_yt is None:
        raise UnreadableFile(
            f"{ds.basename} is from a cosmological run but does not state its cosmology; pass "
            "its particles to VelocityField.from_arrays"
        )
    parameters = ds.parameters["parameters"]
    return replace(
        from_yt,
        omega_radiation=float(parameters.get("Cosmology:Omega_r", 0)),
        w_0=float(parameters.get("Cosmology:w_0", -1)),
        w_a=float(parameters.get("Cosmology:w_a", 0)),
    )


def read_groups(path: str, arguments: dict[str, Any]) -> Catalogue | None:
    """Return the groups of a FoF catalogue of SWIFT's, or None for any other file.

    It has no velocities. They come from the members of each group in the snapshot of the same
    time, which is the argument `snapshot` or lies beside the catalogue with the same number.
    """
    header = attributes(path, "Header")
    if "NumGroups_Total" not in header:
        return None
    name, total = os.path.basename(path), int(header["NumGroups_Total"])
    with open_hdf5(path) as file:
        groups = {key: values[:] for key, values in file.get("Groups", {}).items()}
    if not total or len(groups.get("Centres", ())) != total:
        held = f"holds {len(groups.get('Centres', ()))} of its {total} groups"
        raise UnreadableFile(f"{name} {held if total else 'has no haloes'}", path=path)
    model = attributes(path, "Cosmology")
    cosmology = _model(model) if model.get("Cosmological run") else None
    stated, a = _stated_units(path), cosmology.scale_factor if cosmology else 1.0
    names = {"Centres": "position", "Masses": "mass", "GroupIDs": "id"}
    columns: dict[str, Any] = {names.get(key, key): values for key, values in groups.items()}
    snapshot = arguments.pop("snapshot", None) or _snapshot_beside(path, header["Time"])
    paths = [path, os.path.abspath(snapshot)] if snapshot else [path]
    if snapshot:
        columns["velocity"] = partial(_group_velocities, paths[1], name, header["Time"], groups)
    periodic = int(attributes(path, "Parameters").get("InitialConditions:periodic", 1))
    return Catalogue(
        columns,
        stated._replace(length=stated.length * a),
        cosmology,
        Box.of(0, header["BoxSize"], periodic),
        paths,
        column_units={"Radii": "code_length"},
        particle_type="Group",
        hubble=_stated_rate(model, cosmology) if cosmology else None,
        sources=dict.fromkeys(Units._fields, "file"),
        velocity_cure="SWIFT writes none. Load it with snapshot= naming the snapshot of the same "
        'time, whose particles have "FOFGroupIDs"',
    )


def _snapshot_beside(path: str, time: float) -> str | None:
    """Return the snapshot in a catalogue's folder that has its number, its time and its groups."""
    catalogue = Path(path)
    ending = glob.escape(catalogue.name.rpartition("_")[2])
    for other in sorted(catalogue.parent.glob(f"*_{ending}")):
        with suppress(OSError), h5py.File(other, "r") as file:
            if "PartType1/FOFGroupIDs" in file and np.all(file["Header"].attrs["Time"] == time):
                return str(other)
    return None


def _group_velocities(
    path: str, name: str, time: float, groups: dict[str, np.ndarray]
) -> np.ndarray:
    """Return the velocity of each group's centre of mass, from the particles of a snapshot."""
    order = np.argsort(groups["GroupIDs"])
    ids, sums = groups["GroupIDs"][order], np.zeros((4, len(order)))  # mass and momentum
    with open_hdf5(path) as file:
        types = (file[key] for key in file if re.fullmatch(r"PartType\d+", key))
        for particles in (each for each in types if "FOFGroupIDs" in each):
            mass = "DynamicalMasses" if "DynamicalMasses" in particles else "Masses"
            datasets = [particles[key] for key in ("FOFGroupIDs", mass, "Velocities")]
            require_readable(datasets)
            for start in range(0, len(datasets[0]), CHUNK_ROWS):
                owners, masses, velocities = (d[start : start + CHUNK_ROWS] for d in datasets)
                place = np.searchsorted(ids, owners).clip(max=len(ids) - 1)
                weights = np.where(ids[place] == owners, masses, 0).astype(np.float64)
                for row, values in zip(sums, (1, *velocities.T), strict=True):
                    row += np.bincount(order[place], weights * values, len(ids))
    is_same_time = attributes(path, "Header").get("Time") == time
    if not (is_same_time and np.allclose(sums[0], groups["Masses"], rtol=1e-2, atol=0)):
        raise UnreadableFile(
            f"the particles of {os.path.basename(path)} do not add up to the groups of {name}; "
            "load that with snapshot= naming the whole snapshot of the same time",
            path=path,
            needs_arguments=True,
        )
    return (sums[1:] / sums[0]).T
