"""The growth rate, and with it Ω_m, from the skewness of θ."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .. import theory
from .moments import Moments
from .tables import table, with_error

_GROWTH_INDEX = 0.55
"""γ in f = Ω_m(z)^γ, for flat ΛCDM."""


@dataclass(frozen=True, repr=False)
class GrowthRate:
    """The growth rate that the skewness of θ implies. It prints as a table.

    Attributes
    ----------
    f, f_error : float
        The growth rate at `redshift`. The error is that of the measured T3 alone.
    omega_matter, omega_matter_error : float
        Ω_m today, from f = Ω_m(z)^0.55 in flat ΛCDM.
    n, redshift : float
        The spectral index that was assumed, and the snapshot's redshift.
    noise : float
        The rms noise of θ from the velocities' errors, which was taken out of T3.
    """

    f: float
    f_error: float
    omega_matter: float
    omega_matter_error: float
    n: float
    redshift: float
    noise: float = 0.0

    def __repr__(self) -> str:
        rows = [
            [f"f at z = {round(self.redshift, 6) + 0.0:.3g}", with_error(self.f, self.f_error)],
            ["Omega_m today, if flat", with_error(self.omega_matter, self.omega_matter_error)],
        ]
        if self.noise:
            rows.append(["rms noise of theta, taken out", f"{self.noise:.3g}"])
        return table(f"Growth rate from the skewness of theta, for n = {self.n:.3g}", rows)


def growth_from_skewness(measured: Moments, n: float, redshift: float = 0) -> GrowthRate:
    """Solve T3 = −(26/7 + γ1)/f for f, and f = Ω_m(z)^0.55 for Ω_m in flat ΛCDM.

    Ω_m is NaN where f is too far above 1 for any such universe to reach today.
    """
    expected, t3, t3_error = theory.t3(n), measured.t3, measured.t3_error
    if not isinstance(expected, float) or not -3 <= n < 5 / 7:
        raise ValueError(f"n must be one number from -3 to below 5/7, where T3 vanishes; got {n}")
    if measured.noise and not measured.rms > 0:
        raise ValueError(
            f"the noise of theta, {measured.noise:.3g}, accounts for all of its variance, so it "
            "gives no growth rate; use a larger radius"
        )
    if not t3 < 0:
        raise ValueError(
            f"the measured T3 is {with_error(t3, t3_error)}, but gravity makes it negative, so "
            "it gives no growth rate; use a smaller radius, a larger box or a later snapshot"
        )
    f = expected / t3
    relative_error = t3_error / -t3
    then = f ** (1 / _GROWTH_INDEX)
    dilution = (1 + redshift) ** 3
    total = then + (1 - then) * dilution
    if total <= 0:
        total = math.nan
    error = dilution / total**2 * then * relative_error / _GROWTH_INDEX
    return GrowthRate(
        f, f * relative_error, then / total, error, float(n), redshift, measured.noise
    )
