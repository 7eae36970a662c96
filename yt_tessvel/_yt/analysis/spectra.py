"""Check a call for power spectra, measure one flow or two, and give the result its units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np

from ..._errors import option
from ..._estimators.methods import METHODS
from ..._runtime.garbage import importing
from .. import mpi, support
from ..results.spectra import GRADIENT_SPECTRA, VELOCITY_SPECTRA, PowerSpectra
from ..snapshot.observed import ObservedSnapshot
from ..units import arguments
from ..units.frame import Frame

if TYPE_CHECKING:
    from ..._estimators.engine import Engine

#: A flow's particles, and the function that lends its engine.
Flow = tuple[ObservedSnapshot, Callable[[], AbstractContextManager["Engine"]]]

#: Two boxes are the same if their corners agree to this share of a side.
_SAME_BOX = 1e-4


def power_spectra(
    flows: Sequence[Flow], dims: int, method: str, corrected: bool, weight: str
) -> PowerSpectra:
    """Return the spectra of one flow, or the cross-spectra of two. Collective."""
    dims = arguments.whole(dims, "dims", 4)
    arguments.choice(method, "method", [m.name for m in METHODS.values() if m.can_sample])
    arguments.choice(weight, "weight", ["volume", "mass"])
    if not isinstance(corrected, bool | np.bool_):
        raise TypeError(f"corrected must be True or False, got {corrected!r}")
    snapshots = [snapshot for snapshot, _ in flows]
    for snapshot in snapshots:
        _check_flow(snapshot, method, corrected)
    frames = snapshots[0].frame, snapshots[-1].frame
    _check_boxes(*frames)
    mpi.require_same((len(flows), dims, method, corrected, weight), "options")

    with importing():  # not at import: numba is slow to load
        from ..._estimators.spectra import measure, measure_delaunay, measure_eighth
        from ..._stats.spectra import estimate, needs_delaunay, needs_eighth

    measured = {}
    for snapshot, lend in dict(flows).items():
        with lend() as engine, engine.loaded() as loaded:
            flow = measure(loaded, METHODS[method], dims, weight == "mass")
            if needs_eighth(flow, corrected):
                flow = flow._replace(eighth=measure_eighth(loaded, METHODS[method], flow.modes))
            if needs_delaunay(flow, corrected):
                flow = flow._replace(delaunay=measure_delaunay(loaded, flow.modes))
            measured[snapshot] = flow
    one, other = measured[snapshots[0]], measured[snapshots[-1]]
    found = estimate(one, other, corrected, any(each.thin for each in snapshots))

    frame, unit = frames[0], _length_unit(frames[0])
    sides = np.diff(_corners(frame), axis=0)
    side, volume = sides.max(), sides.prod()
    speed = "km/s" if frame.units_known else "code_velocity"
    speeds = [each.velocity_cm_s / 1e5 if each.units_known else 1 for each in frames]
    rates = [_over_hubble(each) for each in frames]
    factors = dict.fromkeys(VELOCITY_SPECTRA, speeds[0] * speeds[1])
    factors |= dict.fromkeys(("theta_theta", "omega_omega"), rates[0] * rates[1])
    factors |= {"delta_theta": rates[1], "delta_delta": 1}
    units = dict.fromkeys(GRADIENT_SPECTRA, f"({unit})**3")
    units |= dict.fromkeys(VELOCITY_SPECTRA, f"({speed})**2*({unit})**3")
    names = [name for name in units if np.isfinite(factors[name])]
    powers, errors = (
        {name: frame.quantity(each[name] * volume * factors[name], units[name]) for name in names}
        for each in (found.powers, found.errors)
    )
    k, k_min, k_max = (
        frame.quantity(each / side, f"1/({unit})")
        for each in (found.k, 2 * np.pi * (1 - 1e-12), min(one.k_max, other.k_max))
    )
    provenance = snapshots[0].origin() | one.details
    provenance |= {
        "corrected": bool(corrected),
        "weight": weight,
        "shot_noise": float(found.shot_noise * volume),
        "cross": snapshots[1].origin() | other.details if len(flows) > 1 else None,
    }
    return PowerSpectra(k, found.modes, powers, errors, k_min, k_max, frame, provenance)


def _check_flow(snapshot: ObservedSnapshot, method: str, corrected: bool) -> None:
    """Refuse particles whose spectra cannot be measured in this way."""
    support.check_particles(METHODS[method], snapshot)
    if not all(snapshot.frame.periodic):
        raise ValueError(
            f"power spectra need a whole periodic box, but periodic is {snapshot.frame.periodic}; "
            f"if the data do wrap, give {option('periodic', True)}"
        )
    if corrected and snapshot.thin is not None:
        raise ValueError(
            "thinning loses power that no correction here restores; for corrected spectra, leave "
            f"out {option('thin')}"
        )


def _check_boxes(one: Frame, other: Frame) -> None:
    """Refuse to cross flows whose boxes differ. They may differ in their units and redshifts."""
    corners = [_corners(frame) for frame in (one, other)]
    allowed = _SAME_BOX * np.diff(corners[0], axis=0).max()
    if _length_unit(one) == _length_unit(other) and abs(corners[0] - corners[1]).max() <= allowed:
        return
    boxes = [
        " to ".join(f"({', '.join(f'{x:g}' for x in corner)})" for corner in box)
        + f" {_length_unit(frame)}"
        for frame, box in zip((one, other), corners, strict=True)
    ]
    raise ValueError(
        f"cross-spectra need two flows in the same box, but one runs from {boxes[0]} and the other "
        f"from {boxes[1]}; if they are one box, give both the same corners, units and cosmology"
    )


def _length_unit(frame: Frame) -> str:
    """Return the unit of length in which a snapshot's spectra are given."""
    return "Mpccm/h" if frame.cosmology else "Mpc" if frame.units_known else "code_length"


def _corners(frame: Frame) -> np.ndarray:
    """Return the lower and the upper corner of the box, in the spectra's unit of length."""
    return np.array([frame.left, frame.right]) / frame.code_length((1, _length_unit(frame)), "box")


def _over_hubble(frame: Frame) -> float:
    """Return a unit of velocity over the box's longest side and over H, or NaN without an H."""
    side = np.subtract(frame.right, frame.left).max() * frame.length_cm
    return frame.velocity_cm_s / side / (frame.hubble or np.nan)
