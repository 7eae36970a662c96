"""Projections of a field, by the midpoint rule along the ray through each pixel that is needed."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..compat.plots import PointFunction, Projection, Selection, View
from ..log import info
from ..units.frame import Frame
from .refinement import refined_image, scale_of

_BATCH = 2**20  # points in one measurement
_FEW = 2**16  # points, up to which no approximation is tried
_LONG = 2**22  # points that are worth a word of warning
_HOPELESS = 2**26  # points, above which an unsmoothed projection is refused
_FEWEST_STEPS = 8
_SCAN, _HALVINGS = 64, 8  # tests along a ray, and bisections for each of its ends
_PROBES = 64  # rays on which the step is chosen
_ERROR = 0.005  # the rms error allowed to a step or an approximation, over the image's scale
#: An image's scale is at least this share of what a constant field of the same rms would give.
_FAINTEST = 0.03


class Integrand(NamedTuple):
    """The field to project, and its weight if that is not the same everywhere."""

    field: PointFunction
    weight: PointFunction | None
    radius: float
    is_log: bool
    #: Whether `field` is exact, so that it can check an approximation.
    is_exact: bool
    is_defined: PointFunction
    #: Quicker approximations of `field`, given a box's corners and the number of points to read.
    approximations: Callable[[np.ndarray, np.ndarray, float], Iterable[PointFunction]]


class _Rays(NamedTuple):
    """The points `origins + t × direction` for t from `start` to `end`, which are NaN for none."""

    origins: np.ndarray
    direction: np.ndarray
    start: np.ndarray
    end: np.ndarray

    def take(self, index: np.ndarray) -> "_Rays":
        return _Rays(self.origins[index], self.direction, self.start[index], self.end[index])

    @property
    def hits(self) -> np.ndarray:
        """The indices of the rays that have a length."""
        return np.flatnonzero(self.end > self.start)


class Projector:
    """Makes the image of one projection. Places where the field is NaN are left out of it."""

    def __init__(
        self,
        integrand: Integrand,
        frame: Frame,
        view: View,
        options: Projection,
        selection: Selection | None,
    ) -> None:
        self._integrand, self._frame, self._view, self._options = integrand, frame, view, options
        self._contains = selection and selection.contains
        self._left, self._right = _box(frame, view, selection)

    def image(self) -> np.ndarray:
        """Return the image, indexed by column and row. An integral is over code_length."""
        view, sides = self._view, self._right - self._left
        if (sides <= 0).any():
            return np.full(view.size, np.nan)
        seeded = np.random.default_rng(0).integers(0, view.size, (16 * _PROBES, 2))
        rays = self._rays(*seeded.T)
        probes = rays.take(rays.hits[:_PROBES])
        # A small selection must not fall between the first rays.
        outline = (np.abs(view.axes[:2]) @ sides).min()
        smooth_over = min(self._integrand.radius, outline / 8) / view.pixel.max()
        needed = np.prod(view.size) / max(1, smooth_over / 6) ** 2
        if self._contains is not None:  # its outline is followed down to single pixels
            needed += 8 * sum(view.size)
        length = needed * np.nansum(rays.end - rays.start) / len(seeded)
        field, step, noise = self._choose_field(probes, length)
        return refined_image(
            lambda columns, rows: self._integrate(field, self._rays(columns, rows), step)[0],
            view.size,
            smooth_over,
            noise=noise,
            is_log=self._integrand.is_log,
        )

    def _rays(self, columns: np.ndarray, rows: np.ndarray) -> _Rays:
        """Return the rays through some pixels, cut to where the field is selected and defined."""
        view, frame, half = self._view, self._frame, self._options.depth / 2
        origins, direction = view.points(columns, rows), view.axes[2]
        if view.axis is not None:
            wrapped = self._left + (origins - self._left) % frame.box.sides
            origins = np.where(np.array(frame.periodic) & (direction == 0), wrapped, origins)
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = (np.array([self._left, self._right])[:, None] - origins) / direction
        ends[0][np.isnan(ends[0])], ends[1][np.isnan(ends[1])] = -np.inf, np.inf  # on a face
        start, end = ends.min(0).max(1).clip(-half, half), ends.max(0).min(1).clip(-half, half)
        start, end = np.where(end > start, [start, end], np.nan)
        rays = _Rays(origins, direction, start, end)
        if self._contains is not None:
            _trim(rays, self._contains)
        if not all(frame.periodic):
            _trim(rays, self._integrand.is_defined)
        return rays

    def _choose_field(self, probes: _Rays, length: float) -> tuple[PointFunction, float, float]:
        """Choose the cheapest approximation that agrees with exact values on a few test rays.

        Returns it (or else the exact field), the step along a ray, and the error below which no
        pixel is refined. `length` is roughly the total length of the rays that the image needs.
        """
        exact, radius = self._integrand.field, self._integrand.radius
        count = 3 * length / radius if radius else 0
        left, right = self._bounding_box()
        is_quick = self._integrand.is_exact and count <= _FEW
        for field in () if is_quick else self._integrand.approximations(left, right, count):
            step, noise = self._choose_step(field, probes)
            if not self._integrand.is_exact:
                return field, step, noise
            wanted = self._integrate(exact, probes, step)
            excess = _rms(self._integrate(field, probes, step)[0] - wanted[0]) / _allowed(*wanted)
            if excess <= 1:
                return field, step, noise
            if excess > 5:  # more than the next attempt gains
                break
        step, noise = self._choose_step(exact, probes)
        _check_cost(length / step, radius)
        return exact, step, noise

    def _bounding_box(self) -> np.ndarray:
        """Return the corners of a box that holds every ray, or a periodic image of it."""
        view, margin = self._view, 2 * self._integrand.radius  # for rays past the image's edges
        middle = view.points(*(np.array(view.size)[:, None] - 1) / 2)[0]
        halves = [*(view.pixel * view.size / 2 + margin), min(self._options.depth / 2, 1e100)]
        reach = halves @ np.abs(view.axes)
        is_smaller = 2 * reach < self._right - self._left
        return np.where(is_smaller, [middle - reach, middle + reach], [self._left, self._right])

    def _choose_step(self, field: PointFunction, probes: _Rays) -> tuple[float, float]:
        """Return the longest step at which the test rays' results have converged.

        The second number is the error below which no pixel is refined.
        """
        if radius := self._integrand.radius:
            steps = radius / 2 ** np.arange(1, 4.1, 0.5)
        else:
            steps = (self._right - self._left).max() / 2.0 ** np.arange(6, 13)
        if not len(probes.start):
            return steps[3], 0.0
        before = self._integrate(field, probes, steps[0])[0]
        for step, shorter in zip(steps, steps[1:], strict=False):  # noqa: B007
            found, typical = self._integrate(field, probes, shorter)
            error = _rms(found - before)
            if error <= _allowed(found, typical):
                break
            before, step = found, shorter
        return step, 3 * max(error, _allowed(found, typical))

    def _integrate(self, field: PointFunction, rays: _Rays, step: float) -> np.ndarray:
        """Integrate a field along rays, and return two rows with one column for each ray.

        The first is the result. The second is what a constant field of the same rms would give,
        which sets the scale for errors where the result itself nearly cancels.
        """
        results, hits = np.full((2, len(rays.start)), np.nan), rays.hits
        counts = np.ceil((rays.end - rays.start)[hits] / step - 1e-9).astype(int)
        counts = counts.clip(_FEWEST_STEPS)
        cuts = np.flatnonzero(np.diff(counts.cumsum() // _BATCH)) + 1
        for batch, some in zip(np.split(hits, cuts), np.split(counts, cuts), strict=True):
            if len(batch):
                results[:, batch] = self._integrate_batch(field, rays.take(batch), some)
        return results

    def _integrate_batch(self, field: PointFunction, rays: _Rays, counts: np.ndarray) -> np.ndarray:
        """Do `_integrate` for one batch of rays, with `counts` steps along each."""
        integrand, options = self._integrand, self._options
        firsts, owners = counts.cumsum() - counts, np.repeat(np.arange(len(counts)), counts)
        lengths = ((rays.end - rays.start) / counts)[owners]
        along = rays.start[owners] + (np.arange(len(owners)) - firsts[owners] + 0.5) * lengths
        points = rays.origins[owners] + along[:, None] * rays.direction
        values = field(points)
        weights = lengths if integrand.weight is None else lengths * integrand.weight(points)
        used = np.isfinite(values + weights) & (self._contains is None or self._contains(points))

        def integral(of: np.ndarray | float) -> np.ndarray:
            return np.add.reduceat(np.where(used, of * weights, 0), firsts)

        total = integral(1)
        total[total == 0] = np.nan
        mean, rms = integral(values) / total, np.sqrt(np.abs(integral(values**2) / total))
        if options.method != "integrate":
            extreme = np.fmin if options.method == "min" else np.fmax
            return np.array([extreme.reduceat(np.where(used, values, np.nan), firsts), rms])
        if options.moment == 2:
            return np.array([np.sqrt(integral((values - mean[owners]) ** 2) / total), rms])
        return np.array([mean, rms]) * (total if options.weight is None else 1)


def _box(frame: Frame, view: View, selection: Selection | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the box that the rays cross.

    Along a periodic axis, an oblique view sees the period that is centred on it, as yt's gas does.
    """
    first, last, _ = frame.box
    period = last - first
    left, right = (first, last) if selection is None else selection[:2]
    is_whole = right - left >= period * (1 - 1e-9)
    left, right = np.where(frame.periodic & is_whole, [first, last], [left, right])
    if view.axis is None:
        shift = view.origin - (left + right) / 2
        shift = np.where(is_whole, shift, np.rint(shift / period) * period) * frame.periodic
        left, right = left + shift, right + shift
    return (
        np.where(frame.periodic, left, np.maximum(left, first)),
        np.where(frame.periodic, right, np.minimum(right, last)),
    )


def _trim(rays: _Rays, is_inside: PointFunction) -> None:
    """Cut rays, in place, to run from the first of their points that is inside to the last.

    Each ray is tested at evenly spaced points, and both of its ends are then found by bisection.
    """
    hits = rays.hits
    for first in range(0, len(hits), _BATCH // _SCAN):
        batch = hits[first : first + _BATCH // _SCAN]
        some = rays.take(batch)

        def test(along: np.ndarray, some: _Rays = some) -> np.ndarray:
            points = some.origins[:, None] + along[..., None] * some.direction
            return is_inside(points.reshape(-1, 3)).reshape(along.shape)

        step = (some.end - some.start)[:, None] / _SCAN
        found = test(some.start[:, None] + step * (np.arange(_SCAN) + 0.5))
        places = np.stack([found.argmax(1), _SCAN - 1 - found[:, ::-1].argmax(1)], 1)
        inner = some.start[:, None] + step * (places + 0.5)
        outer = (inner + step * [-1, 1]).clip(some.start[:, None], some.end[:, None])
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            inner, outer = np.where(test(middle), [middle, outer], [inner, middle])
        ends = np.where(found.max(1, keepdims=True), (inner + outer) / 2, np.nan)
        rays.start[batch], rays.end[batch] = ends.T


def _allowed(results: np.ndarray, typical: np.ndarray) -> float:
    """Return the rms error that some rays may have, given the rows of `Projector._integrate`."""
    return _ERROR * max(scale_of(results), _FAINTEST * _rms(typical), 1e-300)


def _check_cost(count: float, radius: float) -> None:
    """Warn of a long wait, and refuse an unsmoothed projection that would hardly end."""
    text = f"This projection needs the exact field at about {count:.1e} points"
    if count > _HOPELESS and not radius:
        raise ValueError(
            f"{text}, since the radius is 0. Give add_fields a radius above 0, give the plot a "
            'smaller buff_size, or plot a grid from covering_grid(window="cell")'
        )
    if count > _LONG:
        info(f"{text}. A plot of a grid from covering_grid is rougher, but quicker.")


def _rms(values: np.ndarray) -> float:
    """Return the rms of the finite values, or 0 if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if finite.size else 0.0
