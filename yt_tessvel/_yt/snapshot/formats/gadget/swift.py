"""SWIFT's snapshots and initial conditions: comoving lengths without h, and peculiar velocities."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....._errors import UnreadableFile, option
from ....._estimators.box import Box
from ....aliases import YTDataset
from ....units.cosmology import HUBBLE_100, Cosmology
from ...convention import Convention, Units, exact_parsecs, set_stated_units
from .conventions import COSMOLOGY_CURE, choose_units, cosmology, set_box
from .hdf5 import SWIFT_LENGTH, attributes
from .swift_frontend import energy_scaling


def snapshot(ds: YTDataset, found: Convention) -> None:
    """Set the units, cosmology and box of a snapshot, and the H(z) that it states."""
    model, a = attributes(ds.parameter_filename, "Cosmology"), 1.0
    if np.any(ds.parameters["policy"]["cosmological integration"]):
        found.cosmology = _cosmology(ds, found.cosmology, model)
        a = found.cosmology.scale_factor
        # This H has massive neutrinos. Its units need not be those of the particles.
        rate, today = (model.get(f"{name} [internal units]") for name in ("H", "H0"))
        if rate and today:
            found.hubble = float(rate / today) * found.cosmology.hubble_constant * HUBBLE_100
    stated = _stated_units(ds)
    set_stated_units(ds, found, stated._replace(length=stated.length * a))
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
    stated = _stated_units(ds)
    choose_units(ds, found, stated, stated, Units(1 / (1 + redshift), 1, 1))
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


def _stated_units(ds: YTDataset) -> Units:
    """Return the units of comoving length, of velocity and of mass in the group "Units"."""
    units = attributes(ds.parameter_filename, "Units")
    length, time = float(units[SWIFT_LENGTH]), float(units["Unit time in cgs (U_t)"])
    return Units(exact_parsecs(length), length / time, float(units["Unit mass in cgs (U_M)"]))


def _cosmology(ds: YTDataset, from_yt: Cosmology | None, model: dict[str, Any]) -> Cosmology:
    """Return the model in the group "Cosmology", or else the one in the run's parameters."""
    if {"Redshift", "h", "Omega_m", "Omega_lambda"} <= set(model):
        return Cosmology(
            float(model["Redshift"]),
            float(model["h"]),
            float(model["Omega_m"] + model.get("Omega_nu_0", 0)),
            float(model["Omega_lambda"]),
            float(model.get("Omega_r", 0)),
            float(model.get("w_0", -1)),
            float(model.get("w_a", 0)),
        )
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
