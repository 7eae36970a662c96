"""What linear theory expects of a flow before any data: its covariances, and random draws.

With w(k) the product of the filters at two places that are d apart, and s = |d|, everything
follows from three functions, F_n(s) = (Hf)² ∫ w P k^(2n−2) j_n(ks) / (ks)^n dk / 2π²:

    ⟨v_a v_b⟩ = δ_ab F_1 − d_a d_b F_2,    ∂F_n/∂d_a = −d_a F_(n+1).

A window's filter is its transform. A tracer's is a Gaussian as wide as its clump, times a blur.
Where tracers are misplaced, the modes that the blur takes come back as a false flow. Neighbours
share that, so no number of them averages it away.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import spherical_jn

from .tracers import HUBBLE, Array, Tracers

Single = NDArray[np.float32]
_Float = TypeVar("_Float", np.float32, np.float64)

#: The wave numbers of every integral. Their wide range keeps the logarithmic FFT from aliasing.
K = np.geomspace(1e-12, 1e8, 8192)
_K_STEP = math.log(K[1] / K[0])
#: The separations of the tables, so close that the nearest one serves without interpolation.
#: The leading bits of s² in single precision, which rise like its logarithm, give its place.
_LEAST, _MOST, _SHIFT = np.float32(2**-8), np.float32(2**28), 14
_BITS = np.arange(_LEAST.view(np.int32), _MOST.view(np.int32) + 1, 1 << _SHIFT, dtype=np.int32)
_S = np.sqrt((_BITS + (1 << _SHIFT - 1)).view(np.float32), dtype=np.float64)
#: A clump's spread is rounded to one of these, so that clumps can share their tables.
_SPREADS = np.r_[0, 1, 2 * 1.5 ** np.arange(24)]
#: The points and the tracers in one block of pairs.
_ROWS, _COLUMNS = 96, 512
#: The plane waves of a random flow.
_WAVES = 8192

SHAPE_H = 0.677
"""The h of the default spectrum."""
_BLUR = 3.0
"""The width of the Gaussian within which tracers do not follow the linear flow, in Mpc/h."""

TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "tophat": lambda x: np.where(x > 0, 3 * spherical_jn(1, x) / np.maximum(x, 1e-300), 1.0),
    "gaussian": lambda x: np.exp(-(x**2) / 2),
}


class Window(NamedTuple):
    """The weight that a flow is averaged with."""

    name: str
    radius: float

    def transform(self, k: Array) -> Array:
        """Return the window's Fourier transform."""
        return TRANSFORMS[self.name](k * self.radius)


class Prior:
    """A Gaussian flow without vorticity, from a linear spectrum on `K` and a growth rate f.

    Collapse takes power from the velocities on small scales. The spectrum is lowered for that by
    the simpler of the formulas that Bel et al. (2019) fitted to simulations.

    `false_flow`, from 0 to 1, is the part of the blur that the tracers' own covariance is spared.
    """

    def __init__(self, power: Array, growth_rate: float, false_flow: float = 0) -> None:
        self.own_blur = _BLUR**2 * (1 - false_flow)
        self.growth_rate, self.sigma8 = growth_rate, sigma8_of(power)
        collapse = max(1.917 * self.sigma8**2 - 0.048, 0.1)
        self.power = (HUBBLE * growth_rate) ** 2 * power * np.exp(-K * collapse)

    def variances(self, window: Window) -> Array:
        """Return the variances of ∇·v and of each component of v, averaged over a window."""
        power = self.power * window.transform(K) ** 2
        return np.array([_integral(power * K**2), *[_integral(power) / 3] * 3])

    def tables(self, filters: Array, count: int) -> list[Single]:
        """Return F_1 to F_count on `_S`, with the tables of the rows of `filters` end to end."""
        power = self.power * filters / (2 * np.pi**2)
        places = np.log(_S * K[-1]) / _K_STEP  # the FFT's results lie at s = 1 / K, reversed
        below = places.astype(np.intp)
        tables = []
        for n in range(1, count + 1):
            # j_n is √(π/2x) J_(n+½). The bias makes both the integrand and the result die away.
            found = fft.fht(power * K ** (n - 2.5), _K_STEP, n + 0.5, bias=-n)
            found *= math.sqrt(np.pi / 2) * K[::-1] ** (n + 1.5)
            table = found[:, below] + (places - below) * (found[:, below + 1] - found[:, below])
            table[:, -1] = 0  # for all that lies farther
            tables.append(table.astype(np.float32).ravel())
        return tables

    def covariance(self, tracers: Tracers, dtype: type[_Float], blur: float) -> NDArray[_Float]:
        """Return the covariance of the tracers' velocities, without their noise and scatter.

        A Gaussian of the variance `blur` smooths the flow. Only the lower triangle need be filled.
        """
        spreads, kinds = _kinds(tracers)
        rows, columns = np.tril_indices(len(spreads))
        starts = np.empty((len(spreads),) * 2, np.intp)
        starts[rows, columns] = starts[columns, rows] = np.arange(len(rows)) * len(_S)
        damping = _damping(K, spreads + blur)
        first, second = self.tables(damping[rows] * damping[columns], 2)
        x, n = tracers.positions, tracers.directions
        radial = np.einsum("ij,ij->i", x, n)
        matrix, starts = np.zeros((len(x), len(x)), dtype), starts[:, kinds]
        for run, some, index, along in _pairs(x, tracers, lower=True):
            index += starts[kinds[run], some]
            along *= radial[run, None] - n[run] @ x[some].T
            along *= second.take(index)
            matrix[run, some] = first.take(index) * (n[run] @ n[some].T) - along
        matrix[np.diag_indices(len(x))] += self.sampling_variances(tracers, blur)
        return matrix

    def sampling_variances(self, tracers: Tracers, blur: float) -> Array:
        """Return what a clump's variance gains because its members sample only a few places."""
        shares, spreads = tracers.shares, tracers.spreads
        pairs = np.array([0 * spreads, spreads / np.maximum(1 - shares, 1e-9), spreads])
        variances = _integral(self.power * _damping(K, _SPREADS + blur) ** 2) / 3
        same, different, smooth = np.interp(pairs, _SPREADS, variances)
        return np.maximum(shares * same + (1 - shares) * different - smooth, 0)


class Response:
    """The covariance of the tracers' velocities with the flow in a window about any point."""

    def __init__(self, prior: Prior, tracers: Tracers, window: Window) -> None:
        spreads, kinds = _kinds(tracers)
        self._tables = prior.tables(_damping(K, spreads + _BLUR**2) * window.transform(K), 3)
        self.window, self._tracers, self._starts = window, tracers, kinds * len(_S)
        self.variances = prior.variances(window)

    def matrix(self, points: Array, which: int) -> Single:
        """Return the covariance with ∇·v (0) or a component of v (1 to 3), a row for each point."""
        first, second, third = self._tables
        x, n = self._tracers.positions, self._tracers.directions
        found = np.empty((len(points), len(x)), np.float32)
        trace = (third.reshape(-1, len(_S)) * _S**2).ravel() - 5 * second
        for run, some, index, along in _pairs(points, self._tracers):
            index += self._starts[some]
            if which:
                along *= np.subtract.outer(points[run, which - 1], x[some, which - 1])
                along *= second.take(index)
                found[run, some] = first.take(index) * n[some, which - 1] - along
            else:
                along *= trace.take(index)
                found[run, some] = along
        return found

    def sums(self, points: Array, weights: Array) -> Array:
        """Return the covariances summed over the tracers with some weights, as for `RandomFlow.at`.

        With d = p − x from a tracer to a point, and n its line of sight, they are

            v_a:        n_a F_1 − d_a (d·n) F_2
            ∂v_a/∂p_b:  d_a d_b (d·n) F_3 − (n_a d_b + n_b d_a + δ_ab d·n) F_2

        Multiplying out the powers of d turns the sums into products of matrices.
        """
        x, n = self._tracers.positions, self._tracers.directions * weights[:, None]
        padded = np.column_stack([np.ones(len(x)), x])
        squares = (padded[:, :, None] * padded[:, None, :]).reshape(-1, 16) * weights[:, None]
        mixed = (n[:, :, None] * padded[:, None, :]).reshape(-1, 12)
        first, second, third = (table.astype(np.float64) for table in self._tables)
        plain, by_second, by_third = (np.zeros((len(points), size)) for size in (3, 16, 16))
        for run, some, index, along in _pairs(points, self._tracers):
            index += self._starts[some]
            looked_up = first.take(index)
            plain[run] += looked_up @ n[some]
            second.take(index, out=looked_up, mode="clip")
            by_second[run, :12] += looked_up @ mixed[some]
            looked_up *= along
            by_second[run, 12:] += looked_up @ squares[some, :4]
            along *= third.take(index, out=looked_up, mode="clip")
            by_third[run] += along @ squares[some]
        to_d = np.concatenate([points[:, :, None], np.tile(-np.eye(3), (len(points), 1, 1))], 2)
        from_d = to_d.transpose(0, 2, 1)
        n_d = by_second[:, :12].reshape(-1, 3, 4) @ from_d
        gradient = to_d @ by_third.reshape(-1, 4, 4) @ from_d - n_d - n_d.transpose(0, 2, 1)
        gradient -= by_second[:, 12, None, None] * np.eye(3)
        gradient = (gradient + gradient.transpose(0, 2, 1)) / 2  # no vorticity, even from rounding
        velocity = plain - (to_d @ by_second[:, 12:, None])[..., 0]
        return np.column_stack([gradient.reshape(-1, 9), velocity])


class RandomFlow:
    """One draw from a prior, as a sum of plane waves, so that it has no box and no mesh.

    The wave numbers are drawn most densely near 0.2 h/Mpc, and each wave's amplitude makes up
    for that. Over many draws the covariance is exactly the prior's.
    """

    def __init__(self, prior: Prior, random: np.random.Generator) -> None:
        # arctan(k / 0.2) is uniform, with one wave in each of its equal steps.
        angles = (np.arange(_WAVES) + random.random(_WAVES)) * (np.pi / 2 / _WAVES)
        self._k = 0.2 * np.tan(angles)
        widths = 0.2 / np.cos(angles) ** 2 * (np.pi / 2 / _WAVES)
        power = np.interp(self._k, K, prior.power)
        self._speeds = np.sqrt(power * widths / np.pi**2 * random.exponential(size=_WAVES))
        self._phases = random.random(_WAVES)
        self._axes = random.standard_normal((_WAVES, 3))
        self._axes /= np.linalg.norm(self._axes, axis=1, keepdims=True)
        #: Tracers see each wave displaced at random, which on average is the rest of the blur.
        self._blur = prior.own_blur
        self._slips = random.normal(0, math.sqrt(_BLUR**2 - self._blur) * self._k / (2 * np.pi))

    def _angles(self, points: Array, phases: Array) -> Iterator[tuple[slice, Single]]:
        waves = (self._axes * self._k[:, None]).T / (2 * np.pi)
        for run in _runs(len(points), 8):
            turns = points[run] @ waves + phases
            yield run, (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)

    def at(self, points: Array, window: Window) -> Array:
        """Return a row for each point: the nine parts of the gradient, and then the velocity."""
        velocity = self._axes * (self._speeds * window.transform(self._k))[:, None]
        gradient = velocity[:, :, None] * (self._axes * self._k[:, None])[:, None, :]
        gradient = (gradient + gradient.transpose(0, 2, 1)).reshape(-1, 9) / 2
        found = np.empty((len(points), 12))
        for run, angles in self._angles(points, self._phases):
            found[run, :9], found[run, 9:] = np.cos(angles) @ gradient, np.sin(angles) @ velocity
        return found

    def observed(self, tracers: Tracers) -> Array:
        """Return the radial velocities that the tracers would have, without noise."""
        spreads, kinds = _kinds(tracers)
        speeds = self._speeds * _damping(self._k, spreads + self._blur)
        found = np.empty(len(kinds))
        for run, angles in self._angles(tracers.positions, self._phases + self._slips):
            velocity = (np.sin(angles) * speeds[kinds[run]]) @ self._axes
            found[run] = np.einsum("ij,ij->i", velocity, tracers.directions[run])
        return found


def _pairs(
    points: Array, tracers: Tracers, lower: bool = False
) -> Iterator[tuple[slice, slice, NDArray[np.intp], Array]]:
    """Yield the pairs of points and tracers, in blocks that stay in the cache.

    A block is a run of points, a run of tracers, each pair's place in `_S`, and its separation
    along the tracer's line of sight. With `lower`, blocks above the diagonal are left out.
    """
    x, n = tracers.positions, tracers.directions
    padded = np.column_stack([points, np.ones(len(points)), (points**2).sum(axis=1)])
    to_square = np.vstack([-2 * x.T, (x**2).sum(axis=1), np.ones(len(x))])
    to_along = np.vstack([n.T, -(x * n).sum(axis=1)])
    for run in _runs(len(points), _ROWS):
        for some in _runs(run.stop if lower else len(x), _COLUMNS):
            squares = (padded[run] @ to_square[:, some]).astype(np.float32)
            places = squares.clip(_LEAST, _MOST, out=squares).view(np.int32)
            places -= _BITS[0]
            places >>= _SHIFT
            yield run, some, places.astype(np.intp), padded[run, :4] @ to_along[:, some]


def standard_shape(omega_matter: float) -> Array:
    """Return a spectrum on `K`, not normalised, for a universe like ours with this Ω_m.

    It is the fit without oscillations of Eisenstein & Hu (1998). Its h is the microwave
    background's and not a survey's own, so that the calibration of distances cannot change it.
    """
    matter = omega_matter * SHAPE_H**2
    baryons = min(0.0224, matter / 2)
    horizon = 44.5 * math.log(9.83 / matter) / math.sqrt(1 + 10 * baryons**0.75) * SHAPE_H
    share = baryons / matter
    least = 1 - 0.328 * math.log(431 * matter) * share + 0.38 * math.log(22.3 * matter) * share**2
    shape = omega_matter * SHAPE_H * (least + (1 - least) / (1 + (0.43 * K * horizon) ** 4))
    q = K * (2.7255 / 2.7) ** 2 / shape
    log = np.log(2 * np.e + 1.8 * q)
    return K**0.965 * (log / (log + (14.2 + 731 / (1 + 62.5 * q)) * q**2)) ** 2


def from_table(k: Array, power: Array) -> Array:
    """Return a tabulated spectrum on `K`. Past its ends it goes on as that of cold dark matter."""
    if k.ndim != 1 or k.shape != power.shape or len(k) < 4:
        raise ValueError(
            f"spectrum must be two arrays, k and P, of one length of at least 4; got the shapes "
            f"{k.shape} and {power.shape}"
        )
    if (
        not (np.isfinite([k, power]).all() and k[0] > 0 and (np.diff(k) > 0).all())
        or min(power) < 0
    ):
        raise ValueError("spectrum must be finite, with k above 0 and rising, and P not negative")
    if k[0] > 0.02 or k[-1] < 0.5:
        raise ValueError(
            f"spectrum must reach from k = 0.02 h/Mpc or less to 0.5 or more, got {k[0]:.3g} to "
            f"{k[-1]:.3g}; extend it, and check that k is in h/Mpc and comes first"
        )
    inside = np.exp(np.interp(np.log(K), np.log(k), np.log(np.maximum(power, 1e-30))))
    return inside * np.minimum(K / k[0], 1) * np.maximum(K / k[-1], 1) ** -2.5


def sigma8_of(power: Array) -> float:
    """Return the σ8 of a spectrum on `K`."""
    return math.sqrt(_integral(power * (K * Window("tophat", 8).transform(K)) ** 2))


def _damping(k: Array, spreads: Array) -> Array:
    """Return the transforms of Gaussians with these variances, a row for each."""
    return np.exp(-(k**2) * spreads[:, None] / 2)


def _kinds(tracers: Tracers) -> tuple[Array, NDArray[np.intp]]:
    """Return the rounded spreads that occur, and which of them each tracer has."""
    nearest = np.searchsorted((_SPREADS[1:] + _SPREADS[:-1]) / 2, tracers.spreads)
    return np.unique(_SPREADS[nearest], return_inverse=True)


def _runs(count: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _integral(values: Array) -> Array:
    """Return ∫ values dk / 2π², along the last axis."""
    return values @ K * _K_STEP / (2 * np.pi**2)
