"""The Wiener filter as dense matrices, straight from its formulas, and surveys to try it on."""

import numpy as np
from astropy.coordinates import SkyCoord
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn

import yt_tessvel as tv

OMEGA, H, LIGHT, SCATTER = 0.31, 0.68, 299_792.458, 250.0
F = OMEGA**0.55
K = np.geomspace(1e-5, 10, 2500)
LINEAR = tv.linear_spectrum(K, omega_matter=OMEGA, hubble_constant=H, sigma8=0.81)
MODEL = {"omega_matter": OMEGA, "spectrum": (K, LINEAR)}
POWER = LINEAR * np.exp(-K * (1.917 * 0.81**2 - 0.048))
DAMPING = np.exp(-((3 * K) ** 2) / 2)
S = np.linspace(1e-3, 25, 160) ** 2
BESSEL = {n: spherical_jn(n, np.outer(S, K)) for n in (1, 2)}


def integral(values):
    return (values * POWER * K).sum(axis=-1) * np.log(K[1] / K[0]) / (2 * np.pi**2)


def transform(window, radius):
    x = K * radius
    return np.exp(-(x**2) / 2) if window == "gaussian" else 3 * spherical_jn(1, x) / x


def geometry(points, positions):
    """The pairs' distances and unit vectors, and the lines of sight."""
    apart = points[:, None] - positions
    s = np.linalg.norm(apart, axis=-1)
    sight = positions / np.linalg.norm(positions, axis=1, keepdims=True)
    return s, apart / np.maximum(s, 1e-30)[..., None], sight


def velocity_with_data(points, positions, weight):
    """⟨v u⟩, with the shape (points, data, 3)."""
    s, e, n = geometry(points, positions)
    first = CubicSpline(S, integral(weight * BESSEL[1] / np.outer(S, K)))(s)
    second = CubicSpline(S, integral(weight * BESSEL[2]))(s)
    return (100 * F) ** 2 * (first[..., None] * n - e * (second * (e * n).sum(axis=-1))[..., None])


def signal(positions, damping=9):
    """⟨u u⟩, of the flow smoothed by a Gaussian with the variance `damping`."""
    sight = positions / np.linalg.norm(positions, axis=1, keepdims=True)
    weight = np.exp(-damping * K**2)
    return np.einsum("ija,ia->ij", velocity_with_data(positions, positions, weight), sight)


def posterior(positions, velocities, errors, points, window, radius, free_zero_point=False):
    """θ, the velocity and the gradient in km/s per Mpc/h, and the errors of the first two."""
    w = transform(window, radius)
    covariance = signal(positions) + np.diag(errors**2 + SCATTER**2)
    if free_zero_point:
        covariance += 100 * np.outer(*[100 * np.linalg.norm(positions, axis=1)] * 2)
    inverse = np.linalg.inv(covariance)
    s, e, n = geometry(points, positions)
    radial = CubicSpline(S, integral(DAMPING * w * K * BESSEL[1]))(s)
    theta = -100 * F**2 * (e * n).sum(axis=-1) * radial

    def velocity(shift):
        return velocity_with_data(points + shift, positions, DAMPING * w).transpose(0, 2, 1)

    def error(cross, before):
        return np.sqrt(before - (cross @ inverse * cross).sum(axis=-1))

    weights, cross = inverse @ velocities, velocity(0)
    slopes = [(velocity(step) - velocity(-step)) @ weights / 0.1 for step in 0.05 * np.eye(3)]
    return {
        "theta": theta @ weights,
        "theta_error": error(theta, F**2 * integral((w * K) ** 2)),
        "velocity": cross @ weights,
        "velocity_error": error(cross, (100 * F) ** 2 * integral(w**2) / 3),
        "gradient": np.stack(slopes, axis=-1),
    }


def gaussian_survey(count, error, seed, depth=25):
    """Positions, velocities that are drawn from the model itself, and errors."""
    random = np.random.default_rng(seed)
    positions = random.normal(0, depth, (count, 3))
    errors = 100 * error * np.linalg.norm(positions, axis=1)
    root = np.linalg.cholesky(signal(positions) + np.diag(errors**2 + SCATTER**2))
    return positions, root @ random.standard_normal(count), errors


def catalogue(count, error, seed, flow=(0, 0, 0), depths=(10, 120)):
    """Galactic directions, redshifts, moduli and their errors, in a uniform flow."""
    random = np.random.default_rng(seed)
    sines = random.uniform(0.18, 1, count) * random.choice([-1, 1], count)
    longitudes = random.uniform(0, 2 * np.pi, count)
    sky = SkyCoord(longitudes, np.arcsin(sines), unit="rad", frame="galactic")
    r, z = random.uniform(*depths, count), np.linspace(0, 0.3, 3001)
    distance = cumulative_trapezoid(
        LIGHT / 100 / np.sqrt(OMEGA * ((1 + z) ** 3 - 1) + 1), z, initial=0
    )
    radial = random.normal(np.dot(flow, sky.cartesian.xyz.value), SCATTER)
    redshifts = (1 + np.interp(r, distance, z)) * (1 + radial / LIGHT) - 1
    moduli = random.normal(5 * np.log10(r / H * (1 + redshifts)) + 25, error)
    return sky, redshifts, moduli, np.full(count, error)


def heliocentric(sky, redshifts):
    apex = SkyCoord(264.021, 48.253, unit="deg", frame="galactic")
    return (1 + redshifts) * (1 - 369.82 / LIGHT * np.cos(sky.separation(apex).radian)) - 1
