"""The low-order cumulants of a field, their slopes with radius, and the growth rate they imply."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import theory
from .sample_variance import Array, Blocks, checked, defined, scatter, split, standard_error
from .tables import table, with_error

#: The power of the field's unit that the mean, rms, T3 and T4 have.
_DIMENSIONS = np.array([1.0, 1, -1, -2])
#: A small volume mostly lacks the rare peaks that make realisations differ. So each error is raised
#: by these multiples of the relative error of the rms, which measures how small the volume is, up
#: to a limit. They are fitted to lognormal fields and to simulations.
_UNSEEN, _SMALLEST_VOLUME = np.array([0, 9, 17, 19]), 0.05


@dataclass(frozen=True, repr=False)
class Moments:
    """The moments of a field, each with its error. It prints as a table.

    Attributes
    ----------
    mean, rms, t3, t4 : float
        With d the field minus its mean: rms² = ⟨d²⟩, T3 = ⟨d³⟩/⟨d²⟩², and
        T4 = (⟨d⁴⟩ − 3⟨d²⟩²)/⟨d²⟩³.
    mean_error, rms_error, t3_error, t4_error : float
        The scatter that each would have between realisations of the same volume.
    noise : float
        The rms noise from the velocities' errors, which has been taken out of the moments.
    cells : int
        The number of values that were not NaN.
    subvolumes : int or None
        The number of subvolumes behind the errors, if one was asked for.
    """

    mean: float
    rms: float
    t3: float
    t4: float
    mean_error: float
    rms_error: float
    t3_error: float
    t4_error: float
    cells: int
    subvolumes: int | None
    field: str = "the field"
    units: str = ""
    radius_label: str = ""
    noise: float = 0.0

    def __repr__(self) -> str:
        return moments_table([self])


@dataclass(frozen=True, repr=False, eq=False)
class Slopes:
    """γ1 = d ln σ²/d ln R and γ2 = d² ln σ²/d(ln R)² at each radius. It prints as a table."""

    radius: Array
    gamma1: Array
    gamma2: Array
    gamma1_error: Array
    gamma2_error: Array
    field: str = "the field"
    radius_labels: tuple[str, ...] = ()

    @property
    def n(self) -> Array:
        """The effective spectral index −(γ1 + 3), whose error is that of γ1."""
        return -(self.gamma1 + 3)

    def __repr__(self) -> str:
        rows = [
            ["radius", *(self.radius_labels or (f"{radius:g}" for radius in self.radius))],
            ["gamma1", *map(with_error, self.gamma1, self.gamma1_error)],
            ["gamma2", *map(with_error, self.gamma2, self.gamma2_error)],
            ["n", *map(with_error, self.n, self.gamma1_error)],
        ]
        return table(f"Slopes of the variance of {self.field}", rows)


def moments_table(results: Sequence[Moments]) -> str:
    """Return one table of one field's moments, with a column for each radius."""
    first = results[0]
    rows = []
    if any(result.radius_label for result in results):
        rows.append(["radius", *(result.radius_label for result in results)])
    for name, label in {"mean": "mean", "rms": "rms", "t3": "T3", "t4": "T4"}.items():
        pairs = [(getattr(result, name), getattr(result, f"{name}_error")) for result in results]
        rows.append([label, *(with_error(*pair) for pair in pairs)])
    if any(result.noise for result in results):
        rows.append(["rms noise, taken out", *(f"{result.noise:.3g}" for result in results)])
    rows.append(["cells", *(f"{result.cells:,}" for result in results)])
    units = f" in {first.units}" if first.units else ""
    errors = (
        f"errors from {first.subvolumes} subvolumes" if first.subvolumes else "± sample variance"
    )
    text = table(f"Moments of {first.field}{units}, {errors}", rows)
    if any(result.noise and np.isnan(result.rms) for result in results):
        text += "\nThe noise accounts for all of the variance; use a larger radius."
    return text


def _powers(values: Array, variances: Array | float) -> Iterator[Array]:
    """Yield the powers 0 to 4 of some values, and 0 where those are NaN.

    Where a value holds Gaussian noise of a known variance, these are Hermite polynomials, whose
    expectations are the powers of the value without the noise.
    """
    known = ~np.isnan(values)
    values, variances = np.where(known, values, 0), np.where(known, variances, 0)
    before, power = 0 * values, known.astype(float)
    for order in range(5):
        yield power
        before, power = power, values * power - order * variances * before


def _from_sums(sums: Array) -> Array:
    """Return the mean, rms, T3 and T4, from the sums of the powers 0 to 4."""
    mean, second, third, fourth = sums[1:] / sums[0]
    variance = np.where(second > mean**2, second - mean**2, np.nan)
    skew = third - 3 * mean * second + 2 * mean**3
    excess = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4 - 3 * variance**2
    return np.array([mean, np.sqrt(variance), skew / variance**2, excess / variance**3])


def cumulants(values: Array, noise: Array | float = 0.0) -> list[float]:
    """Return the mean, rms, T3 and T4 of the values that are not NaN, less any Gaussian noise.

    `noise` is its standard deviation. What the values do not define is NaN.
    """
    known = defined(values)
    if not known.size:
        return [np.nan] * 4
    if known.min() == known.max():
        return [float(known[0]), 0.0, np.nan, np.nan]
    mean, scale = known.mean(), known.std()
    powers = _powers((values - mean) / scale, (noise / scale) ** 2)
    found = _from_sums(np.array([power.sum() for power in powers])) * scale**_DIMENSIONS
    return [float(mean), *found[1:].tolist()]


def _sample_variance(
    values: Array, noise: Array | float, blocks: Blocks, fixed: Sequence[Array]
) -> Array:
    """Return the errors of `cumulants`, from the sums of the powers in small blocks."""
    mean, scale = cumulants(values)[:2]
    if not scale:
        return np.array([0, 0, np.nan, np.nan])
    powers = _powers((values - mean) / scale, (noise / scale) ** 2)
    sums = np.array([blocks.sums(power) for power in powers])
    guides = [blocks.sums(field / field.std()) for field in fixed if field.std() > 0]
    errors = scatter(_from_sums, sums, blocks, guides)
    # Without a fixed mean, about half of the rms's error is from waves longer than the volume.
    smallness = np.fmin(errors[1] if guides else errors[1] / 2, _SMALLEST_VOLUME)
    return errors * (1 + _UNSEEN * smallness) * scale**_DIMENSIONS


def measure_moments(
    values: ArrayLike,
    parts: int | Blocks = 4,
    noise: Array | None = None,
    fixed: Sequence[Array] = (),
) -> Moments:
    """Return the moments of some values, less the Gaussian `noise` that each of them has.

    The errors come from small blocks, with `fixed` as for `scatter`, or else from so many
    subvolumes, whose moments are each about their own mean.
    """
    grid = checked(values)
    noises = np.broadcast_to(0.0, grid.shape) if noise is None else noise
    if isinstance(parts, Blocks):
        errors, subvolumes = _sample_variance(grid, noises, parts, fixed), None
    else:
        pieces, subvolumes = split(grid, parts), parts
        estimates = list(map(cumulants, pieces, split(noises, parts)))
        errors = standard_error(estimates, [defined(piece).size for piece in pieces])
    mean, rms, t3, t4 = cumulants(grid, noises)
    mean_error, rms_error, t3_error, t4_error = errors.tolist()
    variances = noises[~np.isnan(grid)] ** 2
    found = (mean, rms, t3, t4, mean_error, rms_error, t3_error, t4_error)
    return Moments(*found, variances.size, subvolumes, noise=float(np.sqrt(variances.mean())))


def _log_derivatives(radii: Array, variances: Array) -> Array:
    """Return γ1 at each radius and then γ2, from the parabola through it and its two neighbours."""
    result = np.full((2, len(radii)), np.nan)
    if np.all(variances > 0):
        order = np.argsort(radii)
        for rank, i in enumerate(order):
            first = max(min(rank - 1, len(radii) - 3), 0)
            near = order[first : first + 3]
            x, y = np.log(radii[near] / radii[i]), np.log(variances[near])
            coefficients = np.polynomial.polynomial.polyfit(x, y, len(near) - 1)
            result[0, i] = coefficients[1]
            result[1, i] = 2 * coefficients[2] if len(near) == 3 else np.nan
    return result.ravel()


def measure_slopes(radii: ArrayLike, grids: Sequence[ArrayLike], subvolumes: int = 4) -> Slopes:
    """Return the slopes of the variance, from one grid for each radius. Two radii give only γ1.

    Only cells that are defined at every radius count, so that all radii see the same region.
    """
    radius = np.array(radii, dtype=np.float64)
    if len(radius) < 2 or len(set(radius)) < len(radius) or not np.all(radius > 0):
        raise ValueError(
            "slopes need at least two radii (three for gamma2), all different and above 0; "
            f"got {radius.tolist()}"
        )
    if len(shapes := {np.shape(grid) for grid in grids}) > 1:
        raise ValueError(f"the grids must have the same dims, got {sorted(shapes)}")
    stack = np.array([checked(grid) for grid in grids])
    stack = checked(np.where(np.isnan(stack).any(axis=0), np.nan, stack))

    def estimate(parts: Sequence[Array] | Array) -> Array:
        rms = np.array([cumulants(part)[1] for part in parts])
        return _log_derivatives(radius, rms**2)

    blocks = list(zip(*(split(grid, subvolumes) for grid in stack), strict=True))
    errors = standard_error([estimate(b) for b in blocks], [defined(b[0]).size for b in blocks])
    gamma1, gamma2 = estimate(stack).reshape(2, -1)
    gamma1_error, gamma2_error = errors.reshape(2, -1)
    return Slopes(radius, gamma1, gamma2, gamma1_error, gamma2_error)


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
    then = f ** (1 / theory.GROWTH_INDEX)
    dilution = (1 + redshift) ** 3
    total = then + (1 - then) * dilution
    if total <= 0:
        total = math.nan
    error = dilution / total**2 * then * relative_error / theory.GROWTH_INDEX
    return GrowthRate(
        f, f * relative_error, then / total, error, float(n), redshift, measured.noise
    )
