"""Power spectra with their units, and the record of how they were measured."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from unyt import unyt_array, unyt_quantity

from ..units.frame import Frame

if TYPE_CHECKING:
    from ..._estimators.spectra import Spectra


@dataclass(frozen=True, eq=False)
class PowerSpectra:
    """Volume-weighted power spectra in shells of k, with θ and ω in units of H(z).

    `VelocityField.power_spectra` makes one. Lengths are comoving Mpc/h if there is a cosmology.

    Attributes
    ----------
    k : unyt_array
        The mean wave number of the modes in each shell.
    theta_theta, delta_theta, delta_delta, omega_omega : unyt_array
        The spectra. That of δ keeps its shot noise, and that of ω is the sum over its components.
    modes : ndarray
        The number of modes in each shell. It counts k and −k apart, so that a field's variance
        is Σ modes · P / volume.
    k_min, k_max : unyt_quantity
        The ends of the trusted range. At `k_max`, interpolation between the particles has taken
        up to about a tenth of P_θθ. Nothing corrects for that loss.
    frame : Frame
        The box, units and cosmology of the snapshot.
    provenance : dict
        How the spectra were measured, and from which particles.

    Examples
    --------
    >>> spectra = flow.power_spectra(16)
    >>> spectra.method, spectra.mesh, len(spectra.k)
    ('delaunay', 128, 7)
    """

    k: unyt_array
    theta_theta: unyt_array
    delta_theta: unyt_array
    delta_delta: unyt_array
    omega_omega: unyt_array
    modes: np.ndarray
    k_min: unyt_quantity
    k_max: unyt_quantity
    frame: Frame = field(repr=False)
    provenance: dict[str, Any]

    @property
    def trusted(self) -> np.ndarray:
        """Whether each shell lies from `k_min` to `k_max`."""
        return np.asarray((self.k >= self.k_min) & (self.k <= self.k_max))

    @property
    def method(self) -> str:
        """The method that gave the velocity between the particles."""
        return self.provenance["method"]

    @property
    def mesh(self) -> int:
        """The number of nodes along the longest side of the mesh that sampled the velocity."""
        return self.provenance["mesh"]


def in_units(raw: Spectra, frame: Frame, origin: dict[str, object]) -> PowerSpectra:
    """Return the engine's spectra with units. `origin` says which particles they came from."""
    assert frame.hubble is not None
    unit = "Mpccm/h" if frame.cosmology else "Mpc" if frame.units_known else "code_length"
    length = 1 / float(frame.code_length((1, unit), "length"))
    rate = frame.velocity_cm_s / frame.length_cm / frame.hubble

    def power(values: np.ndarray, gradients: int) -> unyt_array:
        return frame.quantity(values * length**3 * rate**gradients, f"({unit})**3")

    def wave_number(values: np.ndarray | float) -> unyt_array:
        return frame.quantity(values / length, f"1/({unit})")

    return PowerSpectra(
        wave_number(raw.k),
        power(raw.theta_theta, 2),
        power(raw.delta_theta, 1),
        power(raw.delta_delta, 0),
        power(raw.omega_omega, 2),
        raw.modes,
        wave_number(raw.k_min),
        wave_number(raw.k_max),
        frame,
        origin | raw.details,
    )


def columns_of(spectra: PowerSpectra) -> dict[str, np.ndarray]:
    """Return all the arrays of some spectra, by the names that they have in a file."""
    names = [
        "k",
        "modes",
        "theta_theta",
        "delta_theta",
        "delta_delta",
        "omega_omega",
        "k_min",
        "k_max",
    ]
    return {name: getattr(spectra, name) for name in names}


def from_columns(
    columns: dict[str, np.ndarray], frame: Frame, provenance: dict[str, Any]
) -> PowerSpectra:
    """Return the spectra that `columns_of` took apart."""
    return PowerSpectra(**columns, frame=frame, provenance=provenance)
