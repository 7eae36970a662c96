"""The expansion of the universe, and the constants that go with it."""

import math
from dataclasses import dataclass

import numpy as np
from unyt import G, Unit

from ...theory import GROWTH_INDEX

MPC_CM = float(Unit("Mpc").base_value) * 100
KPC_CM = MPC_CM / 1000
HUBBLE_100 = 1e7 / MPC_CM  # 100 km/s/Mpc in 1/s


@dataclass(frozen=True)
class Cosmology:
    """A Friedmann model at one redshift. Curvature makes up the rest of the critical density."""

    redshift: float
    hubble_constant: float  # h
    omega_matter: float
    omega_lambda: float
    omega_radiation: float = 0.0
    w_0: float = -1.0
    w_a: float = 0.0

    @property
    def scale_factor(self) -> float:
        return 1 / (1 + self.redshift)

    @property
    def hubble_rate(self) -> float:
        """H(z) in 1/s."""
        return self._rate_at(self.scale_factor)

    @property
    def growth_rate(self) -> float:
        """The linear growth rate f, as Ω_m(z)^0.55."""
        expansion = self.hubble_rate / (self.hubble_constant * HUBBLE_100)
        return (self.omega_matter / self.scale_factor**3 / expansion**2) ** GROWTH_INDEX

    @property
    def matter_density(self) -> float:
        """Ω_m ρ_crit today, in g/cm³."""
        hubble_0 = self.hubble_constant * HUBBLE_100
        return self.omega_matter * 3 * hubble_0**2 / (8 * math.pi * float(G.in_cgs()))

    @property
    def age(self) -> float:
        """The time since a = 0 in seconds."""
        # With a = s², the integrand of ∫ da / (a H) is smooth at 0.
        end = math.sqrt(self.scale_factor)
        nodes, weights = np.polynomial.legendre.leggauss(96)  # scipy's quad is slow to import
        steps = (2 / (s * self._rate_at(s * s)) for s in (end * (nodes + 1) / 2).tolist())
        return end / 2 * float(weights @ np.fromiter(steps, float))

    def _rate_at(self, a: float) -> float:
        """Return H(a) in 1/s, or NaN where H² <= 0. Dark energy has w = w_0 + w_a (1 - a)."""
        curvature = 1 - self.omega_matter - self.omega_lambda - self.omega_radiation
        dark = a ** (-3 * (1 + self.w_0 + self.w_a)) * math.exp(-3 * self.w_a * (1 - a))
        squared = (
            self.omega_radiation / a**4
            + self.omega_matter / a**3
            + curvature / a**2
            + self.omega_lambda * dark
        )
        return self.hubble_constant * HUBBLE_100 * math.sqrt(squared) if squared > 0 else math.nan
