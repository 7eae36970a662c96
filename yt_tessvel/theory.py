"""Perturbation theory for the velocity divergence θ, in units of H, under a top-hat filter.

>>> from yt_tessvel import theory
>>> round(theory.t3(-1), 3)
-1.714

It holds for Gaussian initial conditions and an rms below about 1 (Bernardeau 1994; Bernardeau &
van de Weygaert 1996). Throughout, σ² is the top-hat variance of the *linear* density field and

- ``n`` is the effective spectral index at the radius R: γ1 = d ln σ²/d ln R = −(n + 3);
- ``gamma2`` is γ2 = d² ln σ²/d(ln R)²;
- ``growth_rate`` is f = d ln D/d ln a: 1 for Ω_m = 1, and about Ω_m^0.55 in flat ΛCDM.

Numbers give floats and arrays give arrays.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._runtime.plain_numbers import plain_numbers
from ._theory import laplace
from ._theory.variance import variance_slopes

__all__ = [
    "spectral_slopes",
    "t3",
    "t4",
    "theta_from_delta",
    "theta_pdf",
    "theta_pdf_closed_form",
]


class SpectralSlopes(NamedTuple):
    """The arguments of `t4`, at one radius or at each of several."""

    n: Any
    gamma2: Any


def t3(n: ArrayLike, growth_rate: float = 1) -> Any:
    """Return the skewness T3 = ⟨θ³⟩/⟨θ²⟩² = −(26/7 + γ1)/f.

    Parameters
    ----------
    n : float or array
        The effective index of the linear spectrum, from `spectral_slopes`.
    growth_rate : float, optional
        The growth rate f.

    Returns
    -------
    float or array

    Examples
    --------
    >>> round(tv.theory.t3(-1, growth_rate=0.5), 3)
    -3.429
    """
    gamma1 = -(_finite("n", n) + 3)
    return _plain(-(26 / 7 + gamma1) / _positive("growth_rate", growth_rate))


def t4(n: ArrayLike, gamma2: ArrayLike = 0, growth_rate: float = 1) -> Any:
    """Return the kurtosis T4 = (⟨θ⁴⟩ − 3⟨θ²⟩²)/⟨θ²⟩³.

    It is (12088/441 + 338/21 γ1 + 7/3 γ1² + 2/3 γ2)/f².

    Parameters
    ----------
    n, gamma2 : float or array
        The slopes of the linear spectrum, from `spectral_slopes`.
    growth_rate : float, optional
        The growth rate f.

    Returns
    -------
    float or array

    Examples
    --------
    >>> round(tv.theory.t4(-1), 2)
    4.55
    """
    gamma1 = -(_finite("n", n) + 3)
    total = 12088 / 441 + 338 / 21 * gamma1 + 7 / 3 * gamma1**2 + 2 / 3 * _finite("gamma2", gamma2)
    return _plain(total / _positive("growth_rate", growth_rate) ** 2)


def theta_pdf(
    theta: ArrayLike, rms: float, n: float = -1, growth_rate: float = 1, nu: float = 21 / 13
) -> Any:
    """Return the probability density of θ, by an inverse Laplace transform. It is 0 for θ ≥ νf.

    Parameters
    ----------
    theta : float or array
        Where to evaluate it. NaN gives NaN.
    rms : float
        The rms of θ itself, as `moments` measures it.
    n : float, optional
        From −3 to −0.3 with the default ``nu``. Beyond, the transform has a negative tail
        and is no PDF. Above −0.6 that also happens for some ``rms / growth_rate`` over 1.
        Both are refused.
    growth_rate : float, optional
        The growth rate f.
    nu : float, optional
        ν in the spherical collapse's approximation 1 + δ = (1 − θ/(νf))^ν. The default gives
        exactly `t3`; 3/2 with n = −1 gives `theta_pdf_closed_form`.

    Returns
    -------
    float or array

    Examples
    --------
    >>> tv.theory.theta_pdf([-1, 0, 2], rms=0.4).round(2)
    array([0.07, 0.99, 0.  ])
    """
    rms, f, nu = _positive("rms", rms), _positive("growth_rate", growth_rate), _positive("nu", nu)
    n = _number("n", n)
    highest = 3 * laplace.HIGHEST_EXPONENT / nu - 3
    if not -3 <= n <= highest + 1e-12:
        raise ValueError(
            f"n must be from -3 to {highest:.3g} (with nu = {nu:.4g}), got {n:g}: outside that "
            "range the theory gives no PDF. t3 and t4 have no such limit"
        )
    x = -plain_numbers("theta", theta) / f
    result = np.where(np.isnan(x), np.nan, 0.0)
    inside = (x / nu > -1) & (x < 1e30)
    result[inside] = laplace.density(x[inside], rms / f, nu * (n + 3) / 3, nu) / f
    return _plain(result)


def theta_pdf_closed_form(theta: ArrayLike, rms: float, growth_rate: float = 1) -> Any:
    """Return the probability density of θ for n = −1 and ν = 3/2. It is 0 for θ ≥ 3f/2.

    With λ = 1 − 2θ/(3f), the published expression reduces to the inverse Gaussian
    exp(−θ²/(2 λ rms²)) / (√(2π) λ^(3/2) rms). It has T3 = −2/f and T4 = 20/(3f²).

    Parameters
    ----------
    theta, rms, growth_rate
        As for `theta_pdf`.

    Returns
    -------
    float or array

    Examples
    --------
    >>> round(tv.theory.theta_pdf_closed_form(0, rms=0.4), 3)
    0.997
    """
    rms, f = _positive("rms", rms), _positive("growth_rate", growth_rate)
    values = plain_numbers("theta", theta)
    result = np.where(np.isnan(values), np.nan, 0.0)
    stretch = 1 - values / (1.5 * f)
    inside = (stretch > 0) & (stretch < 1e30)
    exponent = -(values[inside] ** 2) / (2 * stretch[inside] * rms**2)
    result[inside] = np.exp(exponent) / (math.sqrt(2 * math.pi) * stretch[inside] ** 1.5 * rms)
    return _plain(result)


def theta_from_delta(delta: ArrayLike, growth_rate: float = 1) -> Any:
    """Return the mean θ at a density contrast: −(3/2) f ((1 + δ)^(2/3) − 1) (Bernardeau 1992).

    Parameters
    ----------
    delta : float or array
        The density contrast δ, at least −1.
    growth_rate : float, optional
        The growth rate f.

    Returns
    -------
    float or array

    Examples
    --------
    >>> tv.theory.theta_from_delta([-1, 0, 7])
    array([ 1.5,  0. , -4.5])
    """
    contrast = plain_numbers("delta", delta)
    if np.any(contrast < -1):
        raise ValueError(f"delta is a density contrast, so at least -1; got {np.nanmin(contrast)}")
    return _plain(1.5 * _positive("growth_rate", growth_rate) * (1 - (1 + contrast) ** (2 / 3)))


def spectral_slopes(radius: ArrayLike, k: ArrayLike, power: ArrayLike) -> SpectralSlopes:
    """Return ``n`` and ``gamma2`` at a top-hat radius, from a table of the linear P(k).

    Parameters
    ----------
    radius : float or array
        One or several plain numbers in the unit of 1/k: comoving Mpc/h for k in h/Mpc (CAMB,
        and the files of CLASS), but Mpc for k in 1/Mpc (the Python interface of CLASS).
    k, power : arrays
        The table, with k ascending. The amplitude and unit of ``power`` do not matter. A table
        that misses over 1% of the variance at either end is refused.

    Returns
    -------
    n, gamma2 : floats or arrays

    Examples
    --------
    >>> k = np.geomspace(1e-4, 100, 400)
    >>> round(tv.theory.spectral_slopes(10, k, k**-1.5).n, 2)
    -1.5
    """
    radii = _finite("radius", radius)
    if np.any(radii <= 0):
        raise ValueError(f"radius must be positive, got {radii.min():g}")
    k, power = _finite("k", k).squeeze(), _finite("power", power).squeeze()
    if k.ndim != 1 or k.shape != power.shape or len(k) < 4:
        raise ValueError(
            "k and power must be 1-D, of one length and at least 4 long (take one redshift); "
            f"got shapes {k.shape} and {power.shape}"
        )
    if k[0] <= 0 or np.any(np.diff(k) <= 0) or np.any(power <= 0):
        raise ValueError("k and power must be positive, not logarithms, and k must ascend")
    slopes = np.reshape([variance_slopes(r, k, power) for r in radii.flat], (*radii.shape, 2))
    return SpectralSlopes(_plain(-slopes[..., 0] - 3), _plain(slopes[..., 1]))


def _finite(name: str, value: Any) -> NDArray[np.float64]:
    values = plain_numbers(name, value)
    if not np.all(np.isfinite(values)):
        raise ValueError(f"{name} must be finite, got {value!r}")
    return values


def _number(name: str, value: Any) -> float:
    values = _finite(name, value)
    if values.ndim:
        raise ValueError(f"{name} must be one number, got an array of shape {values.shape}")
    return float(values)


def _positive(name: str, value: Any) -> float:
    number = _number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {number:g}")
    return number


def _plain(values: Any) -> Any:
    return values if np.ndim(values) else float(values)
