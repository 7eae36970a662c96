"""The particles of the mesh codes: Nyx, ART, GAMER, FLASH, RAMSES and Enzo-E."""

import math
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from unyt import Msun

from ...._errors import UnreadableFile, listing, option
from ...._estimators.box import Box
from ...aliases import YTDataset
from ...compat.reading import art_first_mass, ramses_bounding_box
from ...units.cosmology import MPC_CM
from ..convention import Convention, Units, box_of_domain, differs, exact_parsecs, set_stated_units
from ..files import build_index

_ART_HEADER_BYTES = 529


def nyx(ds: YTDataset, found: Convention) -> None:
    """Set comoving Mpc, peculiar km/s and Msun. yt gives velocities and masses no unit."""
    a = 1 / (1 + ds.current_redshift)
    set_stated_units(ds, found, Units(MPC_CM * a, 1e5, float(Msun.in_cgs())), "code")
    found.time_unit_s = found.units.length / found.units.velocity
    found.field_units = {("DM", "particle_mass"): "code_mass"}
    for axis in "xyz":
        for name in (f"particle_velocity_{axis}", f"particle_{axis}vel"):
            found.field_units["DM", name] = "code_velocity"
    if found.cosmology and (radiation := float(ds.parameters.get("nyx.comoving_OmR") or 0)):
        dark = 1 - found.cosmology.omega_matter - radiation
        found.cosmology = replace(found.cosmology, omega_radiation=radiation, omega_lambda=dark)
    # yt calls every box open.
    flags = ds.parameters.get("geometry.is_periodic", found.cosmology is not None)
    found.box = box_of_domain(ds, flags)


def amrex_counts(ds: YTDataset) -> dict[str, int]:
    """Return the number of particles of each type that the headers of an AMReX plotfile state."""
    return {name: header.num_particles for name, header in ds.index.particle_headers.items()}


def require_amrex_particles_read(ds: YTDataset) -> None:
    """Refuse a plotfile that has particles, if yt finds none of them."""
    build_index(ds)
    headers = sorted(Path(ds.output_dir).glob("*/Header"))
    stored = [path.parent.name for path in headers if path.read_bytes().startswith(b"Version_")]
    read = {ptype for ptype, name in ds.field_list if name == "particle_position_x"}
    counts = amrex_counts(ds)
    if not read and (unread := [name for name in stored if counts.get(name, 1)]):
        raise UnreadableFile(
            f"{ds.basename} has particles in {listing(unread)}, but yt cannot read them: it takes "
            f"the folder for a {type(ds).__name__}, from its job_info file or the lack of one, and "
            "finds none of the particle files that it expects of that. Read them with AMReX's own "
            "tools and use VelocityField.from_arrays"
        )


def art_nbody(ds: YTDataset, found: Convention) -> None:
    """Set the mass unit. A weight of 1 is the mean mass of a mesh cell; yt counts 2³ cells."""
    cell = found.units.length * (1 + ds.current_redshift) / float(ds.parameters["ng"])
    cell_mass = cell**3 * (found.cosmology.matter_density if found.cosmology else math.nan)
    weight = float(ds.parameters["wspecies"][0])
    found.units = found.units._replace(mass=cell_mass * weight / art_first_mass(ds))


def gamer(ds: YTDataset, found: Convention) -> None:
    """Convert a comoving run's x and a² dx/dt, which yt takes for proper and peculiar."""
    parameters = ds.parameters
    if found.cosmology is None:
        if not (parameters.get("Opt__Unit") or ds.units_override):
            found.assume(*Units._fields)
            found.doubts.append(
                f"{ds.basename} states no units, so lengths and rates are read in cm and s. Load "
                'it with units_override={"length_unit": ..., "time_unit": ...}.'
            )
        return
    length, a = float(parameters["Unit_L"]), found.cosmology.scale_factor
    h = float(parameters.get("Hubble0", MPC_CM / length))  # the unit is always Mpc/h
    found.cosmology = replace(found.cosmology, hubble_constant=h)
    velocity = length / float(parameters["Unit_T"]) / a
    length = exact_parsecs(length * h) / h * a
    set_stated_units(ds, found, Units(length, velocity, float(parameters["Unit_M"])))


def flash(ds: YTDataset, found: Convention) -> None:
    """Drop the cosmology that yt finds where `useCosmology` is false.

    FLASH lists an `OmegaRadiation`, but leaves it out of its Friedmann equation, so we do too.
    """
    if not ds.parameters.get("usecosmology"):
        found.cosmology = None


def ramses(ds: YTDataset, found: Convention) -> None:
    """Open the axes with walls, which add coarse cells, and undo the rounded megaparsec."""
    if ds.parameters["ndim"] != 3:
        raise UnreadableFile(
            f"{ds} is {ds.parameters['ndim']}-D; a velocity gradient needs 3-D data"
        )
    members = ds.particle_unions.get(found.stored_type, [found.stored_type])
    if "sink_csv" in members and len(ds.index.domains) > 1:
        raise UnreadableFile(
            f'yt gives the "sink_csv" particles of {ds} once for each of its files; give '
            f"{option('particle_type', 'io')}, or pass the sinks to VelocityField.from_arrays"
        )
    header = ds.index.domains[0].amr_header
    if header["nboundary"]:
        found.box = box_of_domain(ds, np.array(header["nx"]) == 1)
    if (corners := ramses_bounding_box(ds)) is not None:
        left, right = corners
        found.bounds = Box.of(left, right, False)
    if found.cosmology and not ds.units_override:
        _undo_rounded_megaparsec(ds.parameters, found)


def _undo_rounded_megaparsec(info: dict[str, Any], found: Convention) -> None:
    """Rescale to the true megaparsec. RAMSES's own, once 3.08e24 cm, shows in unit_t = a² / H0."""
    ratio = MPC_CM / (info["unit_t"] * info["H0"] * 1e5 / info["aexp"] ** 2)
    if not differs(ratio, 1, 1e-2):
        length = info["unit_l"] * ratio
        found.units = found.units._replace(
            length=length * info["boxlen"], mass=info["unit_d"] * length**3
        )


def enzo_e(ds: YTDataset, found: Convention) -> None:
    """Doubt the box, which yt always calls periodic, and the velocities, which are unchecked."""
    found.assume("velocity", "box")
    found.doubts.append(
        f"The boundaries and velocity convention of {ds.basename} are yt's, unchecked. Give "
        f"{option('periodic', False)} if its box has walls."
    )


def require_big_endian_art(path: str, arguments: dict[str, Any]) -> None:
    """Refuse an ART or PM file in the other byte order, whose header yt would read as garbage."""
    for header in Path(path).parent.glob("PMcrd*"):
        if struct.unpack("<i", header.read_bytes()[:4].ljust(4)) == (_ART_HEADER_BYTES,):
            raise UnreadableFile(
                f"{header.name} is little-endian, and yt reads ART's files only as big-endian; "
                "pass their particles to VelocityField.from_arrays"
            )
