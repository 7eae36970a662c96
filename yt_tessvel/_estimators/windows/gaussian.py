"""The Gaussian window, whose standard deviation along each axis is the radius."""

import numpy as np

from .protocol import WindowFunction

#: Radius of the top-hat that smooths about as much, in standard deviations.
_AS_TOPHAT = 2.2


class Gaussian(WindowFunction):
    """A Gaussian about each centre of a grid."""

    def reach(self, radius: float) -> float:
        """Return the radius at which the Gaussian is cut off, which is wider for finer work."""
        return radius * (5.0 if (self.tolerance or 0) >= 1e-3 else 6.5)

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Return exp(−x²/2) at rising x = kR, until it is lost in rounding."""
        return np.exp(-(x[x < 9] ** 2) / 2)

    def steps_per_radius(self, for_tophat: float) -> float:
        """Return as many steps as the like top-hat has, and enough to hold the whole transform."""
        return max(for_tophat / _AS_TOPHAT, 2.5)

    def tophats(self, radius: float, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a mixture in which the top-hat of radius r has the weight r⁴·exp(−r²/2R²)."""
        radii = np.arange(0.35 * step, self.reach(radius), 0.7 * step)
        weights = radii**4 * np.exp(-0.5 * (radii / radius) ** 2)
        return radii, weights / weights.sum()
