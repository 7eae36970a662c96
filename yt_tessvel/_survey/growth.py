"""The growth rate, from the likelihood of a survey's velocities."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from .._stats.tables import table, with_error
from ..theory import GROWTH_INDEX
from .prior import Prior
from .tracers import Array, Tracers, merge

_MOST_CLUMPS = 2000
_LEAST_SPREAD = 8.0
"""In (Mpc/h)². Clumps of this size average over the scales on which orbits have crossed."""
_DAMPING, _DAMPING_DOUBT = 16.0, 8.0
"""The prior on the square of the damping length, in (Mpc/h)².

Tracers at their true places follow the flow to 3 Mpc/h, and are misplaced by about as much again.
"""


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
    scatter, error_scale, damping : float
        The random motions in km/s, the factor on the stated errors, and the width in Mpc/h of the
        Gaussian that damps the flow. All are fitted with fσ8.
    """

    f_sigma8: float
    f_sigma8_error: float
    sigma8: float
    scatter: float
    error_scale: float
    damping: float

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
            ["damping length, Mpc/h", f"{self.damping:.1f}"],
        ]
        return table("Growth rate from the likelihood of the radial velocities", rows)


def fit_growth(
    prior: Prior, objects: Tracers, scatter: float, free_zero_point: bool, sigma8: float
) -> SurveyGrowthRate:
    """Return the fσ8 of greatest likelihood, with the damping and two kinds of noise left free.

    Errors in the objects' places damp the flow on small scales (Koda et al. 2014). Where they
    are correlated with the velocities, they also draw a false flow towards crowded places or away
    from them. Both change the power by a multiple of k², so one damping length takes up both.

    The covariance is nearly linear in the squares of all four, so Newton's method with the average
    of the observed and the expected information (Gilmour, Thompson & Cullis 1995) needs few steps.
    All but fσ8 have wide Gaussian priors, for the surveys that cannot tell them apart.
    """
    clumps = merge(objects, _MOST_CLUMPS, scatter, _LEAST_SPREAD)
    noises = np.array([clumps.shares, clumps.variances])
    expected = np.array([1, _DAMPING, scatter**2, 1])
    least = np.array([1e-4, 1, 50**2, 1e-2])
    pull = np.array([0, _DAMPING_DOUBT**-2, 200.0**-4, 0.3**-2])
    squares = np.maximum(expected, least)
    for _ in range(50):
        signal, damped = (prior.covariance(clumps, np.float64, squares[1] + n) for n in (0, 0.1))
        matrix = squares[0] * signal
        matrix[np.diag_indices(len(matrix))] += squares[2:] @ noises
        if free_zero_point:  # a prior of 30% on the distances' scale, which is as good as none
            matrix += np.outer(0.1 * clumps.zero_point, clumps.zero_point)
        signals = [signal, 10 * squares[0] * (damped - signal)]
        slope, information = _derivatives(matrix, signals, noises, clumps.velocities)
        slope -= pull * (squares - expected)
        information += np.diag(pull)
        free = (squares > least) | (slope > 0)
        step = np.zeros(4)
        step[free] = np.linalg.solve(information[np.ix_(free, free)], slope[free])
        squares = np.maximum(squares + step, np.maximum([0.3, 0, 0.3, 0.3] * squares, least))
        if step @ slope < 1e-2:
            break
    power, error = squares[0], math.sqrt(np.linalg.inv(information)[0, 0])
    # Half the range of the amplitude, which stays finite where the data detect no flow.
    low, high = (math.sqrt(max(power + side * error, 0)) for side in (-1, 1))
    assumed = prior.growth_rate * prior.sigma8
    amplitude, damping, fitted, scale = np.sqrt(squares).tolist()
    return SurveyGrowthRate(
        assumed * amplitude, assumed * (high - low) / 2, sigma8, fitted, scale, damping
    )


def _derivatives(
    matrix: Array, signals: list[Array], noises: Array, velocities: Array
) -> tuple[Array, Array]:
    """Return the log-likelihood's slope and information, along some full and diagonal changes.

    The matrices hold their lower triangles, and the covariance `matrix` is overwritten.
    """
    factor, _ = lapack.dpotrf(matrix.T, overwrite_a=True)
    inverse, _ = lapack.dpotri(factor, overwrite_c=True)
    weights, diagonal = blas.dsymv(1, inverse, velocities), inverse.diagonal()
    changes = np.vstack([*(blas.dsymv(1, each.T, weights) for each in signals), noises * weights])
    full = [2 * np.vdot(inverse.T, each) - diagonal @ each.diagonal() for each in signals]
    traces = np.r_[full, noises @ diagonal]
    return (changes @ weights - traces) / 2, changes @ blas.dsymm(1, inverse, changes.T) / 2
