"""From directions, redshifts and distance moduli to the radial velocities of a survey's objects.

astropy is imported only when it is used, since that takes a second.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .tracers import FLOW, HUBBLE, Array, Placing, Tracers, singles, trust

if TYPE_CHECKING:
    from astropy.coordinates import BaseCoordinateFrame, SkyCoord

#: The numbers of some rows of a table, under each reason for leaving them out.
Unused = dict[str, NDArray[np.intp]]

LIGHT = 299_792.458
"""In km/s."""
SUN = 369.82
"""The Sun's speed through the microwave background, in km/s."""

_APEX = 264.021, 48.253  # its direction, as Galactic l and b in degrees
_NEAREST, _FARTHEST = 500, 60_000  # cz, in km/s
_STRAY = 6  # an object so many standard deviations from the Hubble law is taken for a mistake
_LOG_PER_MAGNITUDE = np.log(10) / 5


def from_moduli(
    directions: Array,
    redshifts: Array,
    moduli: Array,
    errors: Array,
    omega_matter: float,
    h: float | None,
    scatter: float,
) -> tuple[Placing, float, Unused]:
    """Return how to place the usable objects, the h of their velocities, and the other rows.

    The redshifts are in the frame of the microwave background. Without `h`, a first one is the
    weighted mean over the objects. Stray objects are left out only if they are few: otherwise the
    fault is in the whole table, and χ² is left to show it.
    """
    from astropy.cosmology import FlatLambdaCDM

    rows, unused = _usable(directions, redshifts, moduli, errors)
    z, widths = redshifts[rows], errors[rows] * _LOG_PER_MAGNITUDE
    in_mpc = np.exp(np.clip(moduli[rows] - 25, -25, 25) * _LOG_PER_MAGNITUDE) / (1 + z)
    universe = FlatLambdaCDM(H0=HUBBLE, Om0=omega_matter)
    by_redshift, rates = universe.comoving_distance(z).value, HUBBLE * universe.efunc(z) / (1 + z)

    motion = np.hypot(FLOW, scatter) / rates  # how far it typically shifts a redshift distance
    positive = np.maximum(by_redshift, 1)
    ratios, spans = np.log(positive / in_mpc), np.hypot(widths, motion / positive)
    typical = np.median(ratios)
    is_kept = np.abs(by_redshift - in_mpc * np.exp(typical)) < _STRAY * motion
    is_kept |= (np.abs(ratios - typical) < _STRAY * spans) & (by_redshift > _STRAY * motion / 5)
    if is_kept.mean() < 0.95:
        is_kept[:] = True
    if not is_kept.all():
        unused[f"over {_STRAY} standard deviations from the Hubble law"] = rows[~is_kept]
    h = h or float(np.exp(np.average(ratios, weights=is_kept / spans**2)))

    kept = (
        column[is_kept] for column in (directions[rows], by_redshift, h * in_mpc, widths, rates)
    )
    return partial(_place, *kept), h, unused


def _place(
    directions: Array,
    by_redshift: Array,
    measured: Array,
    widths: Array,
    rates: Array,
    expected: Array | float,
    motion: float,
) -> Tracers:
    """Return objects at their best distances, with the velocities that they have there.

    The best distance r fits both the redshift distance D and the measured one d; see `trust`. The
    errors, `widths`, are Gaussian in ln d, so the velocity is made linear in that about r:
    u = H (D − r) + H r ln(r/d). Far away r is D, and this is the estimator of Watkins & Feldman
    (2015). Nearby r is d, and it is H (D − d). H is `rates`, which is H(z) / (1 + z).
    """
    by_flow = by_redshift - expected / rates
    is_precise = trust(rates * measured * widths, motion) > 0.5
    best = np.where(is_precise, measured, np.maximum(by_flow, 1))
    for _ in range(12):
        shifts, errors = by_flow - best + best * np.log(best / measured), rates * best * widths
        best = np.clip(by_flow - trust(errors, motion) * shifts, best / 2, 2 * best)
    return singles(directions, best, expected + rates * shifts, errors, rates)


def _usable(
    directions: Array, z: Array, moduli: Array, errors: Array
) -> tuple[NDArray[np.intp], Unused]:
    """Return the numbers of the rows that can be used, and those of the others."""
    # At a low redshift, a precise distance outside the Local Group still places an object. Leaving
    # all such objects out would keep only those that recede fastest, and so bias the local flow.
    noises = 70 * 10 ** (np.minimum(moduli, 50) / 5 - 5) * errors * _LOG_PER_MAGNITUDE
    is_placed = (LIGHT * z > _NEAREST) | ((moduli > 25) & (noises < 400) & (z > -0.005))
    too_near = f"with cz below {_NEAREST} km/s and no precise distance"
    is_used, unused = np.ones(len(z), bool), {}
    for reason, is_good in {
        "with a missing value": np.isfinite([*directions.T, z, moduli, errors]).all(axis=0),
        "with a modulus outside 0 to 60, such as 99.99 for none": (moduli > 0) & (moduli < 60),
        "with an error that is not above 0": errors > 0,
        too_near: is_placed,
        f"with cz above {_FARTHEST:,} km/s, beyond the local universe": LIGHT * z < _FARTHEST,
    }.items():
        if (is_used & ~is_good).any():
            unused[reason] = np.flatnonzero(is_used & ~is_good)
        is_used &= is_good
    if is_used.sum() <= len(unused.get(too_near, ())):
        raise ValueError(f"too few rows can be used; check the columns and units. {counts(unused)}")
    return np.flatnonzero(is_used), unused


def counts(unused: Unused) -> str:
    """Return how many rows were left out for each reason, for a message."""
    return "Left out: " + "; ".join(f"{len(rows):,} {why}" for why, rows in unused.items())


def unit_vectors(sky: SkyCoord) -> Array:
    """Return some directions along the Cartesian axes of their frame."""
    return np.asarray(sky.represent_as("unitspherical").to_cartesian().get_xyz(xyz_axis=-1))


def solar_motion(axes: BaseCoordinateFrame) -> Array:
    """Return the Sun's velocity through the microwave background, along a frame's axes."""
    from astropy.coordinates import SkyCoord

    return SUN * unit_vectors(SkyCoord(*_APEX, unit="deg", frame="galactic").transform_to(axes))


def seems_heliocentric(objects: Tracers, axes: BaseCoordinateFrame) -> bool:
    """Return whether the nearest objects pass by as our neighbours pass the Sun.

    The Sun moves among them at 316 km/s towards l = 93°, b = −4° (Karachentsev & Makarov 1996).
    About one observer in 200 would see that flow by chance.
    """
    from astropy.coordinates import SkyCoord

    near = np.flatnonzero(np.linalg.norm(objects.positions, axis=1) < 5)
    weights = (objects.variances[near] + 100**2) ** -0.5
    patterns = np.column_stack([objects.directions, objects.zero_point])[near] * weights[:, None]
    flow = np.linalg.lstsq(patterns, weights * objects.velocities[near], rcond=None)[0][:3]
    sun = 316 * unit_vectors(SkyCoord(93, -4, unit="deg", frame="galactic").transform_to(axes))
    return bool(len(near) >= 10 and np.linalg.norm(flow + sun) < 100)


def doubt_about_frame(sky: SkyCoord) -> str | None:
    """Return a warning if the gap behind the Milky Way shows that the frame is another one."""
    from astropy.coordinates import SkyCoord

    def hidden(directions: SkyCoord) -> float:
        return float(np.mean(np.abs(directions.galactic.b.degree) < 10))

    sky = SkyCoord(sky[:: len(sky) // 5000 + 1])
    stated, angles = hidden(sky), sky.represent_as("unitspherical")
    for frame in ("galactic", "icrs", "supergalactic"):
        other = hidden(SkyCoord(angles.lon, angles.lat, frame=frame))
        if stated > max(3 * other + 20 / len(sky), 0.08):
            return (
                f"{stated:.0%} of the objects lie within 10° of the Galactic plane, where few can "
                f"be seen. If the coordinates were {'equatorial' if frame == 'icrs' else frame}, "
                f"{other:.0%} would. Check their frame."
            )
    return None
