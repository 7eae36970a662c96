"""Linear theory in a flat universe of cold matter and a cosmological constant."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import solve_ivp
from scipy.special import spherical_jn

from .._runtime.plain_numbers import plain_numbers


class Growth(NamedTuple):
    """The growing modes at one time: a particle from q is at q + D ψ1 + E ψ2."""

    first: float
    """D, which is 1 today."""
    second: float
    """E, close to -3/7 D²."""
    second_slope: float
    """dE/dD."""
    rate: float
    """f = d ln D / d ln a."""


def expansion_rate(a: float, omega_matter: float) -> float:
    """Return H / H0 at the scale factor ``a``."""
    return math.sqrt(omega_matter / a**3 + 1 - omega_matter)


def growth(a: float, omega_matter: float) -> Growth:
    """Integrate the first- and second-order growth from deep in the matter era."""

    def derivatives(log_a: float, state: NDArray[np.float64]) -> list[float]:
        d, d_dot, e, e_dot = state
        source = 1.5 * omega_matter / (omega_matter + (1 - omega_matter) * math.exp(3 * log_a))
        drag = 2 - source
        return [d_dot, source * d - drag * d_dot, e_dot, source * (e - d * d) - drag * e_dot]

    def state_at(end: float) -> list[float]:
        early = 1e-4 * min(end, omega_matter ** (1 / 3))
        start = [early, early, -3 / 7 * early**2, -6 / 7 * early**2]
        span = (math.log(early), math.log(end))
        solution = solve_ivp(derivatives, span, start, method="DOP853", rtol=1e-9, atol=0)
        return solution.y[:, -1].tolist()

    d, d_dot, e, e_dot = state_at(a)
    today = state_at(1.0)[0]
    return Growth(d / today, e / today**2, e_dot / d_dot / today, d_dot / d)


def check_cosmology(
    omega_matter: float, hubble_constant: float, sigma8: float, redshift: float
) -> None:
    """Refuse parameters that describe no universe that we can simulate."""
    if not 0 < omega_matter <= 1:
        raise ValueError(f"omega_matter must be above 0 and at most 1, got {omega_matter}")
    if not 0 < hubble_constant < 2:
        raise ValueError(
            "hubble_constant is h, in units of 100 km/s/Mpc, so between 0 and 2; "
            f"got {hubble_constant}"
        )
    if not 0 < sigma8 < math.inf:
        raise ValueError(f"sigma8 must be positive, got {sigma8}")
    if not 0 <= redshift < math.inf:
        raise ValueError(f"redshift must be at least 0, got {redshift}")


def _bbks_shape(k: NDArray[np.float64], shape: float) -> NDArray[np.float64]:
    """Return k T(k)², with the transfer function of Bardeen, Bond, Kaiser & Szalay (1986)."""
    q = np.maximum(k / shape, 1e-30)
    polynomial = 1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4
    return k * (np.log1p(2.34 * q) / (2.34 * q)) ** 2 / np.sqrt(polynomial)


def linear_spectrum(
    k: ArrayLike,
    *,
    omega_matter: float = 1.0,
    hubble_constant: float = 0.5,
    sigma8: float = 1.0,
    redshift: float = 0.0,
) -> NDArray[np.float64]:
    """Return the linear power spectrum that `make_snapshot` starts from.

    It is the scale-invariant cold dark matter spectrum of Bardeen, Bond, Kaiser & Szalay
    (1986) with shape Γ = Ω_m h, normalised to ``sigma8`` today and grown to ``redshift``.

    Parameters
    ----------
    k : array
        Comoving wave numbers in h/Mpc, or with a unit, such as those of `power_spectra`.
    omega_matter, hubble_constant, sigma8, redshift : float, optional
        As for `make_snapshot`.

    Returns
    -------
    array
        P(k), as plain numbers in comoving (Mpc/h)³.

    Examples
    --------
    >>> today, then = (tv.linear_spectrum(0.1, redshift=z) for z in (0, 1))
    >>> round(float(today / then), 6)
    4.0
    """
    check_cosmology(omega_matter, hubble_constant, sigma8, redshift)
    k = plain_numbers("k", k, "h/Mpccm")
    if not np.all(np.isfinite(k) & (k >= 0)):
        raise ValueError("k must be finite and at least 0, in h/Mpc")
    shape = omega_matter * hubble_constant
    nodes, step = np.linspace(math.log(1e-5), math.log(1e2), 4001, retstep=True)
    nodes = np.exp(nodes)
    window = 3 * spherical_jn(1, 8 * nodes) / (8 * nodes)
    variance = step * np.sum(nodes**3 * _bbks_shape(nodes, shape) * window**2) / (2 * np.pi**2)
    amplitude = sigma8 * growth(1 / (1 + redshift), omega_matter).first
    return amplitude**2 / variance * _bbks_shape(k, shape)
