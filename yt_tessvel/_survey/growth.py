"""The growth rate, from the likelihood of a survey's velocities."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from .._stats.tables import table, with_error
from .prior import Prior
from .tracers import Array, Tracers, merge

GROWTH_INDEX = 0.55
"""γ in f = Ω_m^γ."""

_MOST_CLUMPS = 2000
_LEAST_SPREAD = 8.0
"""In (Mpc/h)². Clumps of this size average over the scales on which orbits have crossed."""


@dataclass(frozen=True, repr=False)
class SurveyGrowthRate:
    """The growth rate that a survey's velocities imply. It prints as a table.

    Attributes
    ----------
    f_sigma8, f_sigma8_error : float
        The product fσ8 today. The error holds the noise and the cosmic variance.
    f, f_error, omega_matter, omega_matter_error : float
        The growth rate for `sigma8`, and Ω_m from f = Ω_m^0.55.
    sigma8 : float
        The σ8 that was given.
    scatter, error_scale : float
        The random motions in km/s and the factor on the stated errors, both fitted with fσ8.
    """

    f_sigma8: float
    f_sigma8_error: float
    sigma8: float
    scatter: float
    error_scale: float

    @property
    def f(self) -> float:
        return self.f_sigma8 / self.sigma8

    @property
    def f_error(self) -> float:
        return self.f_sigma8_error / self.sigma8

    @property
    def omega_matter(self) -> float:
        return self.f ** (1 / GROWTH_INDEX)

    @property
    def omega_matter_error(self) -> float:
        ends = np.maximum([self.f - self.f_error, self.f + self.f_error], 0) ** (1 / GROWTH_INDEX)
        return float(np.ptp(ends) / 2)

    def __repr__(self) -> str:
        omega = with_error(self.omega_matter, self.omega_matter_error)
        rows = [
            ["f sigma8", with_error(self.f_sigma8, self.f_sigma8_error)],
            [f"Omega_m, if sigma8 is {self.sigma8:.3g}", omega],
            ["random motions, km/s", f"{self.scatter:.0f}"],
            ["factor on the stated errors", f"{self.error_scale:.2f}"],
        ]
        return table("Growth rate from the likelihood of the radial velocities", rows)


def fit_growth(
    prior: Prior, objects: Tracers, scatter: float, free_zero_point: bool, sigma8: float
) -> SurveyGrowthRate:
    """Return the fσ8 of greatest likelihood, with the scatter and the errors' scale left free.

    The covariance is linear in the squares of all three, so Newton's method with the average of
    the observed and the expected information (Gilmour, Thompson & Cullis 1995) needs few steps.
    The last two have wide Gaussian priors, for the surveys that cannot tell them apart.
    """
    clumps = merge(objects, _MOST_CLUMPS, scatter, _LEAST_SPREAD)
    signal = prior.covariance(clumps, np.float64)
    noises = np.array([clumps.shares, clumps.variances])
    expected = np.array([1, scatter**2, 1])
    least = np.array([1e-4, 50**2, 1e-2])
    pull = np.array([0, 200.0**-4, 0.3**-2])
    squares = np.maximum(expected, least)
    for _ in range(50):
        matrix = squares[0] * signal
        matrix[np.diag_indices(len(matrix))] += squares[1:] @ noises
        if free_zero_point:  # a prior of 30% on the distances' scale, which is as good as none
            matrix += np.outer(0.1 * clumps.zero_point, clumps.zero_point)
        slope, information = _derivatives(matrix, signal, noises, clumps.velocities)
        slope -= pull * (squares - expected)
        information += np.diag(pull)
        free = (squares > least) | (slope > 0)
        step = np.zeros(3)
        step[free] = np.linalg.solve(information[np.ix_(free, free)], slope[free])
        squares = np.maximum(squares + step, np.maximum(0.3 * squares, least))
        if step @ slope < 1e-2:
            break
    power, error = squares[0], math.sqrt(np.linalg.inv(information)[0, 0])
    # Half the range of the amplitude, which stays finite where the data detect no flow.
    low, high = (math.sqrt(max(power + side * error, 0)) for side in (-1, 1))
    assumed = prior.growth_rate * prior.sigma8
    fitted, scale = np.sqrt(squares[1:]).tolist()
    return SurveyGrowthRate(
        assumed * math.sqrt(power), assumed * (high - low) / 2, sigma8, fitted, scale
    )


def _derivatives(
    matrix: Array, signal: Array, noises: Array, velocities: Array
) -> tuple[Array, Array]:
    """Return the log-likelihood's slope and information, for the signal and each diagonal noise.

    The matrices hold their lower triangles, and the covariance `matrix` is overwritten.
    """
    factor, _ = lapack.dpotrf(matrix.T, overwrite_a=True)
    inverse, _ = lapack.dpotri(factor, overwrite_c=True)
    weights, diagonal = blas.dsymv(1, inverse, velocities), inverse.diagonal()
    changes = np.vstack([blas.dsymv(1, signal.T, weights), noises * weights])
    traces = np.r_[2 * np.vdot(inverse.T, signal) - diagonal @ signal.diagonal(), noises @ diagonal]
    return (changes @ weights - traces) / 2, changes @ blas.dsymm(1, inverse, changes.T) / 2
