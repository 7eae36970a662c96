"""The Wiener filter: the mean, the spread and draws of the linear flows that fit a survey."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage
from scipy.interpolate import make_interp_spline

from .prior import Prior, RandomFlow, Response, Single, Window
from .tracers import FLOW, HUBBLE, UNMAPPED, Array, Placing, Tracers, merge

Cells = NDArray[np.intp]

MOST_TRACERS = 12_000
"""More objects than this are merged into so many clumps. Their matrix takes 550 MiB."""

_FIRST_TRACERS = 1000
"""The clumps of the first map, which only serves to place the objects."""
_ROUGH_TRACERS = 3000
"""The clumps that give the detail of the errors on a grid."""
_LEAST_NOISE = 40.0
"""In km/s. It keeps the rounding of the tables far below every tracer's noise."""
_BATCH = 2048
"""The points whose covariances with the tracers are held at once."""
_MISS, _MISS_OF_MEAN = 0.008, 0.1
"""A grid is refined where interpolation from half its resolution missed by this many errors.

The next miss is far smaller, above all for the mean, which is smoother than the errors.
"""
_FEW_PAIRS = 1e8
"""A grid with fewer pairs of cells and tracers is not worth interpolating."""
_MOST_RADII = 32
"""More different radii than this are interpolated between a ladder of them."""


class WienerFilter:
    """The posterior of a flow, given a prior and some tracers with their random motions.

    With `free_zero_point`, all the distances may be wrong by one factor, which is marginalised.

    Attributes
    ----------
    zero_point, zero_point_error : float
        The logarithm of the factor by which the data would have their distances grow.
    chi_squared : float
        For each tracer, with that factor if it is free.
    """

    def __init__(
        self, prior: Prior, objects: Tracers, scatter: float, free_zero_point: bool
    ) -> None:
        tracers = merge(objects, MOST_TRACERS, scatter)
        self._prior, self._objects, self._tracers, self._scatter = prior, objects, tracers, scatter
        self._noise = np.maximum(tracers.variances + scatter**2 * tracers.shares, _LEAST_NOISE**2)
        matrix = prior.covariance(tracers, np.float32, prior.own_blur)
        matrix[np.diag_indices(len(matrix))] += self._noise
        self._factor, _ = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        #: The whitened velocities of an error in the zero point, as a unit vector, or else zeros.
        self._free = np.zeros(len(matrix))
        self.zero_point, self.zero_point_error = self._fit(tracers.zero_point)
        if free_zero_point:
            self._free = self._whiten(tracers.zero_point) * self.zero_point_error
        self.chi_squared = float(np.mean(self._whiten(tracers.velocities) ** 2))

    def dipole(self, velocity: Array) -> tuple[float, float]:
        """Return the multiple of a uniform velocity that the data have beyond the prior's flows."""
        return self._fit(self._tracers.directions @ velocity)

    def at(
        self, points: Array, window: str, radii: Array, velocity: bool, seed: int | None
    ) -> dict[str, Array]:
        """Return the flow and its errors at points of shape (n, 3), each with its own radius."""
        weights, flow = self._weights(seed)
        rungs = np.unique(radii)
        if len(rungs) > _MOST_RADII:  # steps of 3%, or of 0.1 Mpc/h at the smallest radii
            low, high = rungs[0] + 3, rungs[-1] + 3
            rungs = np.geomspace(low, high, int(math.log(high / low) / 0.03) + 2) - 3
        steps = np.interp(radii, rungs, np.arange(len(rungs))) if len(rungs) else radii
        means, errors = np.zeros((len(points), 12)), np.zeros((len(points), 4 if velocity else 1))
        for step, radius in enumerate(rungs):
            shares = 1 - np.abs(steps - step)
            if not len(near := np.flatnonzero(shares > 0)):
                continue
            response = Response(self._prior, self._tracers, Window(window, max(radius, 0)))
            means[near] += shares[near, None] * _mean(response, weights, flow, points[near])
            for which in range(errors.shape[1]):
                errors[near, which] += shares[near] * self._error(response, which, points[near])
        return _by_name(means, errors)

    def on_grid(
        self, axes: Sequence[Array], window: Window, velocity: bool, seed: int | None
    ) -> dict[str, Array]:
        """Return what `at` does on a grid, which is interpolated where the fields are smooth."""
        weights, flow = self._weights(seed)
        response = Response(self._prior, self._tracers, window)
        is_small = math.prod(map(len, axes)) * len(weights) < _FEW_PAIRS
        spacing = 0 if is_small else 2 * max(window.radius, 10)
        errors = np.stack(self._errors_on_grid(response, axes, spacing, 4 if velocity else 1), -1)
        # Each part of the gradient has about a third of the error of its trace.
        scales = [errors[..., 0] / 3] * 9 + list(np.moveaxis(errors[..., 1:], -1, 0))
        means = _refined(partial(_mean, response, weights, flow), axes, spacing / 2, scales)
        return _by_name(means, errors)

    def _errors_on_grid(
        self, response: Response, axes: Sequence[Array], spacing: float, count: int
    ) -> list[Array]:
        """Return the first few errors of `_error` on a grid.

        An error costs the square of the number of tracers. So the detail comes from a filter with
        fewer of them, and is corrected by the ratio of the two, which needs few cells.
        """
        if not spacing or len(self._noise) < 1.5 * _ROUGH_TRACERS:
            return [
                _refined(partial(self._error, response, n), axes, spacing) for n in range(count)
            ]
        fewer = merge(self._objects, _ROUGH_TRACERS, self._scatter)
        rough = WienerFilter(self._prior, fewer, self._scatter, bool(self._free.any()))
        rough_response = Response(self._prior, fewer, response.window)

        def ratio(which: int, points: Array) -> Array:
            return self._error(response, which, points) / rough._error(
                rough_response, which, points
            )

        return [
            error * _refined(partial(ratio, n), axes, spacing)
            for n, error in enumerate(rough._errors_on_grid(rough_response, axes, spacing, count))
        ]

    def _solve(self, columns: Single, whiten: bool = True) -> Single:
        """Return L⁻¹ times some columns, or else L⁻ᵀ times them, in their place. C is L Lᵀ."""
        return linalg.solve_triangular(
            self._factor, columns, trans=int(whiten), overwrite_b=True, check_finite=False
        )

    def _whiten(self, velocities: Array) -> Array:
        """Return L⁻¹ times some velocities, without the part that a free zero point explains."""
        white = self._solve(velocities.astype(np.float32))
        return white - self._free * (self._free @ white)

    def _fit(self, pattern: Array) -> tuple[float, float]:
        """Return the least-squares amplitude of a pattern in the velocities, and its error."""
        white = self._whiten(pattern)
        weight = max(float(white @ white), 1e-12)
        return float(white @ self._whiten(self._tracers.velocities)) / weight, weight**-0.5

    def _weights(self, seed: int | None) -> tuple[Array, RandomFlow | None]:
        """Return C⁻¹ u, and the random flow to which its filtered field is added, if any.

        A constrained realisation is a random flow, plus the filtered difference between the data
        and that flow's own mock data (Hoffman & Ribak 1991).
        """
        velocities, flow = self._tracers.velocities, None
        if seed is not None:
            random = np.random.default_rng(seed)
            flow = RandomFlow(self._prior, random)
            sampling = self._prior.sampling_variances(self._tracers, self._prior.own_blur)
            noise = self._noise + sampling
            velocities = velocities - random.normal(flow.observed(self._tracers), np.sqrt(noise))
        white = self._whiten(velocities).astype(np.float32)
        return self._solve(white, whiten=False).astype(np.float64), flow

    def _error(self, response: Response, which: int, points: Array) -> Array:
        """Return the posterior standard deviation of ∇·v (0) or a component of v (1 to 3)."""
        before = response.variances[which]
        variances = np.full(len(points), before)
        for start in range(0, len(points), _BATCH):
            run = slice(start, start + _BATCH)
            white = self._solve(response.matrix(points[run], which).T)
            variances[run] -= np.einsum("ij,ij->j", white, white, dtype=np.float64)
            variances[run] += (self._free.astype(np.float32) @ white) ** 2
        return np.sqrt(np.maximum(variances, 1e-6 * before))


def settle(prior: Prior, place: Placing, scatter: float, free_zero_point: bool) -> Tracers:
    """Return a survey's objects, placed with the help of a first map of their flow.

    Neighbours share most of their motion. Where they are many that part is known, and to leave it
    in their places would make a false flow that is far larger than the errors.
    """
    objects = place(0, math.hypot(FLOW, scatter))
    first = WienerFilter(prior, merge(objects, _FIRST_TRACERS, scatter), scatter, free_zero_point)
    response = Response(prior, first._tracers, Window("gaussian", 0))
    flow = _mean(response, *first._weights(None), objects.positions)[:, 9:]
    return place((flow * objects.directions).sum(axis=1), math.hypot(UNMAPPED, scatter))


def _mean(response: Response, weights: Array, flow: RandomFlow | None, points: Array) -> Array:
    """Return a row for each point: the nine parts of the gradient, and then the velocity."""
    found = response.sums(points, weights)
    return found if flow is None else found + flow.at(points, response.window)


def _by_name(means: Array, errors: Array) -> dict[str, Array]:
    found = {
        "gradient": means[..., :9].reshape(*means.shape[:-1], 3, 3),
        "theta_error": errors[..., 0] / HUBBLE,
    }
    if errors.shape[-1] > 1:
        found |= {"velocity": means[..., 9:], "velocity_error": errors[..., 1:]}
    return found


def _refined(
    exact: Callable[[Array], Array],
    axes: Sequence[Array],
    spacing: float,
    scales: Sequence[Array] | None = None,
) -> Array:
    """Return a smooth function on a grid, from its exact values at as few cells as will do.

    It is evaluated at cells up to `spacing` apart. That step is then halved again and again: the
    new cells are interpolated, and evaluated only near those where the last interpolation missed.
    A miss of each component is measured in its array of `scales`, or else in the function itself.
    """

    def nodes(level: int) -> list[Cells]:
        """Return the cells along each axis, after its step has been halved so many times."""
        return [
            np.union1d(np.arange(0, len(axis), 2 ** max(depth - level, 0)), len(axis) - 1)
            for axis, depth in zip(axes, depths, strict=True)
        ]

    def evaluate(cells: list[Cells], chosen: NDArray[np.bool_]) -> Array:
        places = zip(axes, cells, np.nonzero(chosen), strict=True)
        found = np.column_stack([axis[own[place]] for axis, own, place in places])
        batches = np.array_split(found, len(found) // 2**16 + 1)
        return np.concatenate([exact(batch) for batch in batches])

    # The first step is twice the spacing, and serves only to measure the misses of the second.
    # A cubic spline needs four cells.
    strides = [
        min(2 * spacing / (axis[1] - axis[0]), (len(axis) - 1) / 3) if len(axis) > 1 else 1
        for axis in axes
    ]
    depths = [math.floor(math.log2(max(stride, 1)) + 1e-9) for stride in strides]
    cells = nodes(0)
    doubtful = np.ones([len(own) for own in cells], bool)
    values = evaluate(cells, doubtful)
    values = values.reshape(*doubtful.shape, *values.shape[1:])
    for level in range(1, max(depths) + 1):
        finer = nodes(level)
        for axis, (old, new) in enumerate(zip(cells, finer, strict=True)):
            if len(new) > len(old):
                values = make_interp_spline(old, values, axis=axis)(new)
                before, after = np.searchsorted(old, new, "right") - 1, np.searchsorted(old, new)
                doubtful = doubtful.take(before, axis) | doubtful.take(after, axis)
        doubtful[np.ix_(*map(np.searchsorted, finer, cells))] = False
        if doubtful.any():
            found = evaluate(finer, doubtful)
            misses = np.abs(found - values[doubtful])
            values[doubtful] = found
            if scales is None:
                misses /= _MISS * found
            else:
                units = np.column_stack([each[np.ix_(*finer)][doubtful] for each in scales])
                misses = (misses[:, : len(scales)] / units).max(axis=1) / _MISS_OF_MEAN
            doubtful[doubtful] = misses > 1
            doubtful = ndimage.maximum_filter(doubtful, 3)
        cells = finer
    return values
