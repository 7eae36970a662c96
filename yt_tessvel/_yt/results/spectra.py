"""Power spectra with their units, their errors, and the record of how they were measured."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from unyt import unyt_array, unyt_quantity

from ..._errors import option
from ..units.frame import Frame

#: The spectra of θ, δ and ω, and those of the velocity itself.
GRADIENT_SPECTRA = ("theta_theta", "delta_theta", "delta_delta", "omega_omega")
VELOCITY_SPECTRA = ("velocity", "compressive", "solenoidal")


@dataclass(frozen=True, eq=False)
class PowerSpectra:
    """Power spectra in shells of k, each with its error from sampling.

    `VelocityField.power_spectra` makes one. Lengths are comoving Mpc/h if there is a cosmology.
    θ and ω are weighted by volume and are in units of H(z), so their spectra are refused where
    that is unknown.

    Attributes
    ----------
    k : unyt_array
        The mean wave number of the modes in each shell.
    modes : ndarray
        The number of modes in each shell. It counts k and −k apart, so that a field's variance
        is Σ modes · P / volume, and a spectrum's cosmic variance is 2 P² / modes.
    powers : dict
        All the spectra by name. Each is also an attribute.
    errors : dict
        For each of those names, how far the spectrum may lie from that of the true flow in this
        box, for want of particles. It includes any bias that was not corrected.
    k_min, k_max : unyt_quantity
        The ends of the trusted range. At `k_max`, interpolation between the particles takes up to
        about a tenth of P_θθ, which ``corrected=True`` restores.
    frame : Frame
        The box, units and cosmology of the snapshot.
    provenance : dict
        How the spectra were measured, and from which particles.

    Examples
    --------
    >>> spectra = flow.power_spectra(16)
    >>> spectra.method, spectra.mesh, len(spectra.k)
    ('delaunay', 128, 7)
    >>> bool(spectra.errors["theta_theta"][0] < 0.1 * spectra.theta_theta[0])
    True
    """

    k: unyt_array
    modes: np.ndarray
    powers: dict[str, unyt_array]
    errors: dict[str, unyt_array]
    k_min: unyt_quantity
    k_max: unyt_quantity
    frame: Frame = field(repr=False)
    provenance: dict[str, Any]

    @property
    def theta_theta(self) -> unyt_array:
        """The spectrum of θ."""
        return self._power("theta_theta")

    @property
    def delta_theta(self) -> unyt_array:
        """The cross-spectrum of δ and θ. Of two flows, δ is the first's and θ the second's."""
        return self._power("delta_theta")

    @property
    def delta_delta(self) -> unyt_array:
        """The spectrum of δ. It keeps its shot noise unless it is corrected."""
        return self._power("delta_delta")

    @property
    def omega_omega(self) -> unyt_array:
        """The spectrum of ω, summed over its components."""
        return self._power("omega_omega")

    @property
    def velocity(self) -> unyt_array:
        """The spectrum of v, or with ``weight="mass"`` of (1 + δ) v, summed over its components."""
        return self._power("velocity")

    @property
    def compressive(self) -> unyt_array:
        """The part of `velocity` that comes from the modes' components along k."""
        return self._power("compressive")

    @property
    def solenoidal(self) -> unyt_array:
        """The part of `velocity` that comes from the modes' components across k."""
        return self._power("solenoidal")

    @property
    def trusted(self) -> np.ndarray:
        """Whether each shell lies from `k_min` to `k_max`. There P_ωω may still be noise."""
        return np.asarray((self.k >= self.k_min) & (self.k <= self.k_max))

    @property
    def method(self) -> str:
        """The method that gave the velocity between the particles."""
        return self.provenance["method"]

    @property
    def mesh(self) -> int:
        """The number of nodes along the longest side of the mesh that sampled the velocity."""
        return self.provenance["mesh"]

    def _power(self, name: str) -> unyt_array:
        """Return a spectrum, or raise a ValueError that says why there is none."""
        if name in self.powers:
            return self.powers[name]
        if name in VELOCITY_SPECTRA:
            raise ValueError(f'these spectra were saved without "{name}"; measure them again')
        raise ValueError(
            f'"{name}" is in units of the Hubble rate H(z), and the data have no cosmology. Give '
            f"VelocityField a {option('hubble', (..., 'km/s/Mpc'))}, or use the spectra "
            '"velocity", "compressive" and "solenoidal"'
        )


def columns_of(spectra: PowerSpectra) -> dict[str, np.ndarray]:
    """Return all the arrays of some spectra, by the names that they have in a file."""
    errors = {f"{name}_error": error for name, error in spectra.errors.items()}
    limits = {"k_min": spectra.k_min, "k_max": spectra.k_max}
    return {"k": spectra.k, "modes": spectra.modes} | spectra.powers | errors | limits


def from_columns(
    columns: Mapping[str, np.ndarray], frame: Frame, provenance: dict[str, Any]
) -> PowerSpectra:
    """Return the spectra that `columns_of` took apart. Older files hold fewer, and no errors."""
    names = [name for name in GRADIENT_SPECTRA + VELOCITY_SPECTRA if name in columns]
    powers = {name: columns[name] for name in names}
    errors = {name: columns[f"{name}_error"] for name in names if f"{name}_error" in columns}
    k, modes, k_min, k_max = (columns[name] for name in ("k", "modes", "k_min", "k_max"))
    return PowerSpectra(k, modes, powers, errors, k_min, k_max, frame, provenance)
