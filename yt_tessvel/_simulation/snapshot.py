"""Run the simulation and write it as GADGET-4 would."""

import math
import os
from functools import partial
from numbers import Integral
from pathlib import Path

import h5py
import numpy as np

from .._runtime.plain_numbers import plain_numbers
from .cosmology import check_cosmology, expansion_rate, growth, linear_spectrum
from .particle_mesh import Array, Mesh, displacements, evolve, gaussian_modes

_START = 0.1
"""The scale factor of the initial conditions, as a fraction of the final one."""

_CRITICAL_DENSITY = 27.7536627
"""Today's, in 1e10 Msun/h per (Mpc/h)³."""

_UNITS = {
    "UnitLength_in_cm": 3.085678e21,
    "UnitMass_in_g": 1.989e43,
    "UnitVelocity_in_cm_per_s": 1e5,
    "Hubble": 0.1,
}
"""kpc/h, which is what yt assumes of a Gadget file; 1e10 Msun/h; km/s; and 100 km/s/Mpc in them."""


def make_snapshot(
    path: str | os.PathLike[str],
    *,
    particles: int = 64,
    box: float = 200.0,
    omega_matter: float = 1.0,
    hubble_constant: float = 0.5,
    sigma8: float = 1.0,
    redshift: float = 0.0,
    seed: int = 1996,
    steps: int = 10,
) -> Path:
    """Simulate a flat cold dark matter universe and write a snapshot that ``yt.load`` opens.

    With ``particles=128`` the defaults are the set-up of Bernardeau & van de Weygaert (1996).
    This is a particle-mesh run on a mesh twice as fine as the particle lattice: flows are
    right on scales of several particle spacings, and haloes are not resolved.

    Parameters
    ----------
    path : path
        The new GADGET-4 HDF5 file. An existing file is never overwritten.
    particles : int, optional
        The number of particles along each side.
    box : float, optional
        The side of the periodic box, in comoving Mpc/h.
    omega_matter, hubble_constant, sigma8 : float, optional
        Ω_m, h and the linear σ8, all today. Ω_Λ is 1 − Ω_m, and the spectrum is
        `linear_spectrum`.
    redshift : float, optional
        The redshift of the snapshot.
    seed : int, optional
        Chooses the random field. The same seed and ``particles`` give the same phases.
    steps : int, optional
        The number of time steps.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> path = tv.make_snapshot("small.hdf5", particles=8, box=50, omega_matter=0.3)
    >>> float(tv.load_snapshot(path).omega_matter)
    0.3
    """
    path = Path(path)
    check_cosmology(omega_matter, hubble_constant, sigma8, redshift)
    _check_whole("particles (the number along each side)", particles, 4, 1024)
    _check_whole("steps", steps, 1)
    _check_whole("seed", seed, 0)
    box = float(plain_numbers("box", box, "Mpccm/h"))
    if not 0 < box < math.inf:
        raise ValueError(f"box must be a positive number of Mpc/h, got {box}")
    if path.exists():
        raise FileExistsError(f"{path} already exists; remove it or choose another name")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent}; create it first")

    a = 1 / (1 + redshift)
    spectrum = partial(
        linear_spectrum, omega_matter=omega_matter, hubble_constant=hubble_constant, sigma8=sigma8
    )
    first, second = displacements(gaussian_modes(particles, box, spectrum, seed), box)
    times = [growth(time, omega_matter) for time in np.linspace(_START * a, a, steps + 1)]
    start, end = times[0], times[-1]
    positions = lattice(particles, box) + start.first * first + start.second * second
    velocities = first + start.second_slope * second
    del first, second
    evolve(positions, velocities, Mesh(2 * particles, box), times)
    # From dx/dD in Mpc/h to a dx/dt in km/s.
    velocities *= 100 * a * expansion_rate(a, omega_matter) * end.rate * end.first

    parameters = {
        "Omega0": float(omega_matter),
        "OmegaLambda": 1.0 - omega_matter,
        "OmegaBaryon": 0.0,
        "HubbleParam": float(hubble_constant),
        "Sigma8": float(sigma8),
        "ShapeGamma": float(omega_matter * hubble_constant),
        "Seed": seed,
    }
    _write(path, positions, velocities, box, redshift, parameters)
    return path


def lattice(size: int, box: float) -> Array:
    """Return the particles' starting points, of shape (3, size³), in order of their IDs.

    Each is at the centre of a cell of the force mesh, where the lattice deposits evenly.
    """
    return (np.indices((size, size, size)).reshape(3, -1) + 0.25) * (box / size)


def _check_whole(name: str, value: int, least: int, most: float = math.inf) -> None:
    if not isinstance(value, Integral) or not least <= value <= most:
        limits = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number, {limits}; got {value!r}")


def _write(
    path: Path,
    positions: Array,
    velocities: Array,
    box: float,
    redshift: float,
    parameters: dict[str, float],
) -> None:
    """Write comoving ``positions`` in Mpc/h and peculiar ``velocities`` in km/s."""
    count = positions.shape[1]
    side = 1000.0 * box
    coordinates = (1000 * positions.T % side).astype(np.float32, order="C")
    coordinates[coordinates >= np.float32(side)] = 0  # rounding can land on the far edge
    dark_matter = np.array([0, 1, 0, 0, 0, 0], np.uint64)
    header = {
        "BoxSize": side,
        "MassTable": dark_matter * (_CRITICAL_DENSITY * parameters["Omega0"] * box**3 / count),
        "NumFilesPerSnapshot": np.int32(1),
        "NumPart_ThisFile": dark_matter * count,
        "NumPart_Total": dark_matter * count,
        "Redshift": float(redshift),
        "Time": 1 / (1 + redshift),
    }
    file = h5py.File(path, "x")
    try:
        with file:
            file.create_group("Header").attrs.update(header)
            file.create_group("Parameters").attrs.update(
                {"BoxSize": side, "ComovingIntegrationOn": np.int32(1), **_UNITS, **parameters}
            )
            group = file.create_group("PartType1")
            group["Coordinates"] = coordinates
            group["Velocities"] = (velocities.T * math.sqrt(1 + redshift)).astype(np.float32)
            group["ParticleIDs"] = np.arange(1, count + 1, dtype=np.uint32)
    except BaseException:
        path.unlink()
        raise
