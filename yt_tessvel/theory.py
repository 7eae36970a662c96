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

import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts at first use, so that a grid does not wait for them
from numpy.typing import ArrayLike, NDArray

from ._runtime.plain_numbers import plain_numbers

__all__ = [
    "spectral_slopes",
    "t3",
    "t4",
    "theta_from_delta",
    "theta_pdf",
    "theta_pdf_closed_form",
]

_Array = NDArray[np.float64]
#: A float where the argument was a number, and else an array.
_Numbers = float | _Array

#: γ in f = Ω_m(z)^γ, for flat ΛCDM.
GROWTH_INDEX = 0.55

_HIGHEST_EXPONENT = 21 / 13 * 0.9
"""The largest b that we invert: n = −0.3 at ν = 21/13.

For b > 1 the generating function has complex branch points, so its transform oscillates about
zero far out in the tail. Here the dip has grown to nearly 1e-6 of the peak at s = 1.
"""

_STEP = 0.03
_NODES = np.arange(0, 13, _STEP)
_CHUNK = 128

_LN_K_STEP = 1e-3
_MOST_OUTSIDE = 0.01
"""The share of the variance that may come from continuing the table's ends as power laws."""


class SpectralSlopes(NamedTuple):
    """The arguments of `t4`, at one radius or at each of several."""

    n: _Numbers
    gamma2: _Numbers


def t3(n: ArrayLike, growth_rate: float = 1) -> _Numbers:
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


def t4(n: ArrayLike, gamma2: ArrayLike = 0, growth_rate: float = 1) -> _Numbers:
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
) -> _Numbers:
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
    highest = 3 * _HIGHEST_EXPONENT / nu - 3
    if not -3 <= n <= highest + 1e-12:
        raise ValueError(
            f"n must be from -3 to {highest:.3g} (with nu = {nu:.4g}), got {n:g}: outside that "
            "range the theory gives no PDF. t3 and t4 have no such limit"
        )
    x = -plain_numbers("theta", theta) / f
    result = np.where(np.isnan(x), np.nan, 0.0)
    inside = (x / nu > -1) & (x < 1e30)
    result[inside] = _inverse_laplace(x[inside], rms / f, nu * (n + 3) / 3, nu) / f
    return _plain(result)


def theta_pdf_closed_form(theta: ArrayLike, rms: float, growth_rate: float = 1) -> _Numbers:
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


def theta_from_delta(delta: ArrayLike, growth_rate: float = 1) -> _Numbers:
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
    slopes = np.reshape([_variance_slopes(r, k, power) for r in radii.flat], (*radii.shape, 2))
    return SpectralSlopes(_plain(-slopes[..., 0] - 3), _plain(slopes[..., 1]))


def _finite(name: str, value: ArrayLike) -> _Array:
    values = plain_numbers(name, value)
    if not np.all(np.isfinite(values)):
        raise ValueError(f"{name} must be finite, got {value!r}")
    return values


def _number(name: str, value: ArrayLike) -> float:
    values = _finite(name, value)
    if values.ndim:
        raise ValueError(f"{name} must be one number, got an array of shape {values.shape}")
    return float(values)


def _positive(name: str, value: ArrayLike) -> float:
    number = _number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {number:g}")
    return number


def _plain(values: _Numbers) -> _Numbers:
    return values if np.ndim(values) else float(values)


def _inverse_laplace(x: _Array, rms: float, exponent: float, nu: float) -> _Array:
    """Return the PDF at a 1-D array of finite x > −ν (Bernardeau 1994). `exponent` is b below.

    Write x = −θ/f, s for its rms, u = 1 + x/ν and b = ν (n + 3) / 3. The rate function is
    ψ / s², with

        ψ(x) = ν² (u − 1)² u^(b − 2) / 2,

    and the cumulant generating function is its Legendre transform, a function of y = ψ′. The PDF is

        p(x) = ∫ exp(((z − x) ψ′(z) − ψ(z)) / s²) dy / (2πi s²),    where y = ψ′(z),

    up the imaginary y axis. With w = ln(1 + z/ν) as the variable there is no equation to solve
    and no branch to follow, for the integrand is entire in w. So each x gets its own path, which
    crosses the real axis at a saddle point and bends to where the integrand dies fast. The
    trapezoidal rule then converges geometrically, and little cancels even far out in the tails.
    """
    survey = nu * np.expm1(np.linspace(-1, 1, 129) * min(20 * rms / nu, 8))
    values, errors = _integrate(np.concatenate([survey, x]), rms, exponent, nu)
    peak = values.max()
    if not np.all(errors <= 1e-8 * peak):
        raise ValueError(
            f"the PDF's integral does not converge at rms / growth_rate = {rms:g} and nu = {nu:g}; "
            "perturbation theory needs an rms below about 1, so use a larger radius"
        )
    if values.min() < -1e-6 * peak:
        raise ValueError(
            f"at rms / growth_rate = {rms:g} the theory gives no PDF for this n: its tail is "
            f"negative, by {-values.min() / peak:.0e} of the peak; use a smaller rms or a lower n"
        )
    return np.maximum(values[len(survey) :], 0)


def _turning_point(b: float) -> float:
    """Return the u past which the saddle at z = x no longer rules the integral.

    For b < 1 it is where ψ″ = 0, which is a saddle for every x. For b > 1 the roots of ψ″ are
    complex, and the path must start outside them to pass near them.
    """
    if b < 1:
        product = (1 - b) * (2 - b)
        return (2 - b) * (3 - b) / (product + math.sqrt(2 * product))
    return 1.5 * math.sqrt((2 - b) * (3 - b) / (b * (b - 1))) if b > 1 else math.inf


def _integrate(x: _Array, rms: float, b: float, nu: float) -> tuple[_Array, _Array]:
    """Return the inverse transform, and its error from doubling the step and from the last term.

    The path is a hyperbola in v, which is u^(b − 3) over its value at the start. Far out,
    −y is proportional to v. The two halves of the path are complex conjugates.
    """
    # The asymptotes' slope: enough to clear the complex saddles of b > 1, and well short of 1,
    # where the path would no longer descend from a Gaussian's saddle.
    bend = 0.4 + 0.8 * max(b - 1, 0)
    hyperbola = 1j * np.sinh(_NODES) + bend * (np.cosh(_NODES) - 1)
    tangent = 1j * np.cosh(_NODES) + bend * np.sinh(_NODES)
    tangent[0] /= 2  # the trapezoidal rule's end weight
    values, errors = np.empty_like(x), np.empty_like(x)
    for first in range(0, len(x), _CHUNK):
        run = slice(first, first + _CHUNK)
        here = x[run, None]
        start = np.minimum(np.log1p(here / nu), math.log(_turning_point(b)))
        width = np.minimum((3 - b) * rms / nu * np.exp(np.minimum(start, 0) * (1 - b / 2)), 1)
        v = 1 - width * hyperbola
        w = start - np.log(v) / (3 - b)
        dw = width * tangent / ((3 - b) * v)

        excess = np.expm1(w)
        u = np.exp(w)
        power = np.exp((b - 3) * w)
        psi = nu**2 / 2 * excess**2 * power * u
        y = nu / 2 * excess * power * (b * excess + 2)
        dy = nu / 2 * power * (b * (b - 1) * excess**2 + 4 * (b - 1) * excess + 2) * dw
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            terms = np.exp(((nu * excess - here) * y - psi) / rms**2) * dy
            terms *= _STEP / (np.pi * rms**2)
            values[run] = terms.imag.sum(axis=1)
            coarse = 2 * terms.imag[:, ::2].sum(axis=1)
            errors[run] = np.abs(values[run] - coarse) + np.abs(terms[:, -1])
    return values, errors


def _window_squared(x: _Array) -> _Array:
    """Return the square of the top hat's transform W(x), or its mean where it oscillates fast."""
    return np.where(x < 200, (3 * scipy.special.spherical_jn(1, x) / x) ** 2, 4.5 / x**4)


def _variance_slopes(radius: float, k: _Array, power: _Array) -> tuple[float, float]:
    """Return γ1 and γ2, the first two derivatives of ln σ² by ln R.

    σ² is proportional to ∫ k³ P(k) W²(kR) d ln k. At fixed kR the derivatives fall on P and
    not on the oscillating W. So with t = d ln(k³ P)/d ln k, and averages weighted by that
    integrand, γ1 = −⟨t⟩ and γ2 = ⟨dt/d ln k⟩ + ⟨t²⟩ − ⟨t⟩².
    """
    log_k = np.log(k)
    spline = scipy.interpolate.CubicSpline(log_k, 3 * log_k + np.log(power))
    count = int((log_k[-1] - log_k[0]) / _LN_K_STEP) + 2
    edges, step = np.linspace(log_k[0], log_k[-1], count, retstep=True)
    nodes = edges[:-1] + step / 2
    inside = step * np.exp(spline(nodes)) * _window_squared(np.exp(nodes) * radius)

    low, high = spline(log_k[[0, -1]], 1)
    below = k[0] ** 3 * power[0] / low if low > 0 else np.inf
    above = 4.5 * power[-1] / (k[-1] * radius**4 * (4 - high)) if high < 4 else np.inf
    for outside, cure in ((below, "lower"), (above, "higher")):
        if not outside <= _MOST_OUTSIDE * inside.sum():
            raise ValueError(
                f"the table, from k = {k[0]:.3g} to {k[-1]:.3g}, does not cover radius {radius:g}: "
                f"over {_MOST_OUTSIDE:.0%} of the variance lies at {cure} k. Extend it, and check "
                "that the radius is in the unit of 1/k"
            )

    weights = np.r_[below, inside, above]
    tilt = np.r_[low, spline(nodes, 1), high]
    curvature = np.r_[0, spline(nodes, 2), 0]
    mean_tilt = np.average(tilt, weights=weights)
    gamma2 = np.average(curvature + (tilt - mean_tilt) ** 2, weights=weights)
    return -float(mean_tilt), float(gamma2)
