"""The error from finite sampling, judged by how far subsamples stray from all the particles."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from .moments import cumulants
from .subvolumes import Array
from .tables import table, with_error

#: The errors of θ below which it is called converged, and usable.
_CONVERGED, _USABLE = 0.05, 0.15
#: The errors of the vorticity below which it is called resolved, and above which mostly noise.
_RESOLVED, _MOSTLY_NOISE = 0.25, 0.5
#: A difference this small against the whole gradient is rounding, as in a linear flow.
_ROUNDING = 1e-9

STATISTICS = {
    "theta_rms": "rms of theta",
    "t3": "T3",
    "t4": "T4",
    "sigma_mean": "mean sigma",
    "omega_mean": "mean omega",
}


class Flow(NamedTuple):
    """θ, the shear σ and the vorticity vector, at the same n centres."""

    theta: Array
    sigma: Array
    #: Of shape (3, n).
    vorticity: Array

    def at(self, centres: Any) -> Flow:
        """Return the values at some of the centres."""
        return Flow(*(values[..., centres] for values in self))

    def statistics(self) -> Array:
        """Return the values of `STATISTICS`."""
        omega = np.linalg.norm(self.vorticity, axis=0)
        return np.array([*cumulants(self.theta)[1:], self.sigma.mean(), omega.mean()])


@dataclass(frozen=True, repr=False, eq=False)
class Convergence:
    """How far a measurement is from the true flow, for want of particles. It prints as a table.

    Attributes
    ----------
    theta_error, omega_error : float
        The estimated rms error of θ, and of the vorticity vector, over the field's own rms.
    theta_rms, t3, t4, sigma_mean, omega_mean : float
        The rms, skewness and kurtosis of θ, and the means of σ and ω, from all the particles.
        They are in units of H, or if that is unknown, made from values in `units`.
    theta_rms_error, t3_error, t4_error, sigma_mean_error, omega_mean_error : float
        Their errors from sampling. The sample variance, which `moments` gives, comes on top.
    verdict : str
        What may be trusted, in words.
    fractions : array
        The share of the particles in each of the measurements, from 1 down.
    trend : dict
        For each of the five statistics, its value at each of those shares.
    """

    theta_error: float
    omega_error: float
    theta_rms: float
    t3: float
    t4: float
    sigma_mean: float
    omega_mean: float
    theta_rms_error: float
    t3_error: float
    t4_error: float
    sigma_mean_error: float
    omega_mean_error: float
    verdict: str
    fractions: Array
    trend: dict[str, Array]
    #: The method and the window, in words.
    label: str = ""
    units: str = ""

    def __repr__(self) -> str:
        rows = [["particles", *(f"1/{1 / share:.0f}" for share in self.fractions[:0:-1]), "all"]]
        for name, label in STATISTICS.items():
            best = with_error(getattr(self, name), getattr(self, f"{name}_error"))
            rows.append([label, *(f"{value:.3g}" for value in self.trend[name][:0:-1]), best])
        blanks = [""] * (len(self.fractions) - 1)
        rows.append(["rms error of theta", *blanks, _percent(self.theta_error)])
        rows.append(["rms error of vorticity", *blanks, _percent(self.omega_error)])
        units = f", in {self.units}" if self.units else ""
        text = table(f"Errors from sampling: {self.label}{units}", rows)
        return f"{text}\n{textwrap.fill(self.verdict, 79)}"

    def plot(self, axes: Any = None) -> Any:
        """Plot the statistics against the share of the particles, as `plot_convergence` does."""
        return import_module("yt_tessvel").plot_convergence(self, axes=axes)


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.095 else f"{100 * share:.2g}%"


def _rms(values: Array) -> float:
    """Return the rms of a scalar, or of the length of a vector whose components come first."""
    return math.sqrt(np.sum(values**2) / values.shape[-1])


def _rms_difference(one: Array, others: Sequence[Array]) -> float:
    return _rms(np.concatenate([one - other for other in others], axis=-1))


def judge(
    whole: Flow, eighths: Sequence[Flow], sparse: Sequence[Flow], calibration: Any
) -> Convergence:
    """Return the errors of `whole`, from the same measurement on 1/8 and on 1/64 of the particles.

    All have values at every centre. `calibration` is the method's.
    """
    floor = _ROUNDING * max(_rms(values) for values in whole)
    steps = [_rms_difference(whole.theta, [p.theta for p in parts]) for parts in (eighths, sparse)]
    ratio = calibration.ratio(steps[0] / max(steps[1], floor, 1e-300))
    theta_error = ratio * steps[0] / _rms(whole.theta) if steps[0] > floor else 0.0
    change = _rms_difference(whole.vorticity, [part.vorticity for part in eighths])
    omega_error = 0.0
    if change > floor:
        omega_error = min(calibration.vorticity * change / max(_rms(whole.vorticity), floor), 1.0)

    each = [np.array([part.statistics() for part in parts]) for parts in ([whole], eighths, sparse)]
    trend = np.array([values.mean(axis=0) for values in each])
    errors = calibration.statistics * np.sqrt(np.mean((each[1] - trend[0]) ** 2, axis=0))
    # Noise adds to the length of the vorticity in quadrature.
    errors[-1] = trend[0, -1] * max(1 - math.sqrt(1 - omega_error**2), omega_error**2)
    return Convergence(
        theta_error,
        omega_error,
        *trend[0].tolist(),
        *errors.tolist(),
        verdict=_verdict(theta_error, omega_error),
        fractions=np.array([1, 1 / 8, 1 / 64]),
        trend=dict(zip(STATISTICS, trend.T, strict=True)),
    )


def _verdict(theta_error: float, omega_error: float) -> str:
    """Return a sentence on θ, and one on the vorticity."""
    off = f"about {_percent(theta_error)} off cell by cell"
    if theta_error < _CONVERGED:
        theta = f"Theta has converged: it is {off}."
    elif theta_error < _USABLE:
        theta = f"Theta is usable, but {off}: quote these errors with it."
    else:
        theta = f"The radius is too small for these particles: theta is {off}. Use a larger one."
    if omega_error < _RESOLVED:
        return f"{theta} The vorticity is resolved."
    if omega_error < _MOSTLY_NOISE:
        return f"{theta} The vorticity is only partly resolved."
    return f"{theta} The vorticity is mostly noise: read it as an upper limit."
