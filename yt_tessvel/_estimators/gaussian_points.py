"""Gaussian averages about scattered points, from averages that the engine already gives.

There are two routes, and each group of points takes the cheaper one.

- From balls. A Gaussian of radius R is a mixture of top-hats, in which the one of radius r has the
  weight r⁴ exp(−r²/2R²). The integral over r is refined until it meets the tolerance.
- From grids. A field under a Gaussian is so smooth that a quintic spline through a grid of it loses
  next to nothing. Some of the points are then checked against the first route.

Lengths here are in the caller's unit. Every rank takes the same steps, so the calls are collective.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy  # which loads its subpackages at first use

from .box import Box
from .costs import exact_seconds, filter_seconds, quadrature_seconds, sweep_seconds
from .fft.error_check import invariants
from .methods import METHODS
from .reporter import Reporter
from .request import PARTICLE_SUMS, Grid, Measurement, Path, Points, Request

Measure = Callable[[Grid | Points, Request], list[Measurement]]

#: The top-hats of the coarsest mixture, and how often their number may be doubled.
_FIRST_BALLS, _DOUBLINGS = 6, 7
#: The points at which a spline is checked, and the margin for the scatter of so few.
_CHECKED, _CAUTION = 256, 1.3
_ATTEMPTS = 3
#: θ is held to the tolerance as if its rms were at least this share of the whole gradient's.
_FAINTEST = 0.05
_NAMES = "theta", "sigma", "omega"
_DEGREE = 5
#: A spline forgets an edge, or a gap, by this factor in each cell.
_DECAY = 0.43
#: The most numbers in the grids or balls of one measurement, and the bytes to allow for each.
_MOST_VALUES, _VALUE_BYTES = 2**26, 32
#: Points whose radii are within this factor share grids at so many radii.
_RADIUS_RATIO, _RADIUS_NODES = 2**0.5, 4
#: In a window with less than this share of the mean density, a spline's mass-weighted mean is poor.
_EMPTY = 0.01
#: The quantities that have peaks at clumps, and so need far more top-hats than the gradient does.
_PEAKED = PARTICLE_SUMS | {"density", "streams"}
_POSITIVE = {"sampling", "delta", "density", "streams", "stream_dispersion"}


def measure(
    measure_quietly: Measure,
    points: np.ndarray,
    scales: np.ndarray | None,
    request: Request,
    box: Box,
    spacing: float,
    room: float,
    reporter: Reporter,
) -> list[Measurement]:
    """Return the Gaussian averages about (n, 3) points, for each radius of a request.

    `measure_quietly` is the engine's own `measure`, without its messages. `scales` is as in
    `Points`, and `spacing` is the mean distance between the particles. `room` is the free memory
    in bytes, which must be the same on all ranks.
    """
    results = []
    for radius in request.radii:
        radii = np.full(len(points), radius) * (1 if scales is None else scales)
        if radius < spacing / 2:  # a top-hat of the spacing holds about as many particles
            reporter.warn(
                f"The radius {reporter.length(radius)} is below half the mean particle spacing of "
                f'{reporter.length(spacing)}. Trust the result only where "sampling" is above 0.5.'
            )
        result = _Averager(measure_quietly, request, box, spacing, room).run(points, radii)
        assert result.errors is not None and request.tolerance is not None
        if found := ", ".join(f"{name} {error:.2g}" for name, error in result.errors.items()):
            say = reporter.warn if result.errors["theta"] > request.tolerance else reporter.info
            say(f"Measured errors over the rms at {reporter.length(radius)}: {found}.")
        first = next(iter(result.values.values())).reshape(len(points), -1)
        if outside := np.isnan(first[:, 0]).sum():
            (reporter.warn if outside == len(points) else reporter.info)(
                f"{outside:,} of {len(points):,} values are NaN: at open boundaries, their "
                f"Gaussians, which reach {_reach(request.tolerance):g} radii from their centres, "
                "are not wholly inside the particles' hull."
            )
        results.append(result)
    return results


class _Averager:
    """Takes the averages of one request.

    It works on rows of quantities that are linear in the window, with the gradient first. So it
    holds the density, momentum and energy in place of δ and the mass-weighted means.
    """

    def __init__(
        self, measure: Measure, request: Request, box: Box, spacing: float, room: float
    ) -> None:
        assert request.tolerance is not None
        self._measure, self._box, self._spacing = measure, box, spacing
        self._most_values = max(min(_MOST_VALUES, room / _VALUE_BYTES), 2**16)
        self._asked, self._tolerance = request, request.tolerance
        more = {"delta"} if request.quantities & PARTICLE_SUMS else set()
        more |= {"mass_weighted_velocity"} if "velocity_dispersion" in request.quantities else set()
        basics = request.basics & {"sampling"} | {"gradient"}
        self._request = replace(request, basics=basics, quantities=request.quantities | more)
        self._path = METHODS[request.method].path
        #: The columns of each quantity in the rows.
        self._columns: dict[str, slice] = {"gradient": slice(0, 9)}
        names = [*sorted(basics - {"gradient"}), *sorted(self._request.quantities)]
        names += [f"{kind}:{name}" for name in request.columns for kind in ("mean", "gradient")]
        self._width = 9
        for name in names:
            is_vector = name in ("velocity", "mass_weighted_velocity")
            size = 3 if is_vector or name.startswith("gradient:") else 1
            self._columns[name] = slice(self._width, self._width + size)
            self._width += size
        #: The engine's latest answer without its values, and the finest mesh that it used.
        self._latest = Measurement({})
        self._mesh = 0

    def run(self, points: np.ndarray, radii: np.ndarray) -> Measurement:
        """Return the averages about points that have a radius each."""
        rows, squares = np.full((len(points), self._width), np.nan), np.zeros(3)
        groups = np.floor(np.log(radii.max() / radii) / math.log(_RADIUS_RATIO))
        for members in (np.flatnonzero(groups == group) for group in np.unique(groups)):
            if found := self._checked_splines(points[members], radii[members]):
                rows[members] = found[0]
                squares += found[1]
        rest = np.flatnonzero(np.isnan(rows[:, 0]))
        if len(rest):
            rows[rest], more = self._from_balls(points[rest], radii[rest], self._request)
            squares += more
        is_splined = len(rest) < len(points)
        return Measurement(
            self._named(rows, radii),
            _relative(squares, rows),
            mesh=self._mesh if is_splined else None,
            path=Path.FFT if is_splined else self._path,
            details=self._latest.details,
        )

    def _from_balls(
        self, points: np.ndarray, radii: np.ndarray, request: Request
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return rows from mixtures of top-hats, and the summed squared errors of θ, σ and ω.

        The trapezoidal and midpoint rules err in opposite senses, and their mean is the trapezoidal
        rule of half the step. Its error is at most about a quarter of their difference.
        """
        others = [at for name, at in self._columns.items() if name not in ("gradient", "sampling")]
        count, reach = _FIRST_BALLS, _reach(self._tolerance)
        rows, noise = self._mixture(points, radii, reach * np.arange(1, count + 1) / count, request)
        for _ in range(_DOUBLINGS):
            sizes = reach * (np.arange(count) + 0.5) / count
            between = self._mixture(points, radii, sizes, request)[0]
            rows, change, count = (rows + between) / 2, (between - rows) / 4, 2 * count
            squares = _squared_errors(rows + change, rows)
            if _relative(squares, rows).get("theta", 0) < self._tolerance / _CAUTION and all(
                np.nansum(change[:, at] ** 2) <= self._tolerance**2 * np.nansum(rows[:, at] ** 2)
                for at in others
            ):
                break
        return rows, np.maximum(squares, noise)

    def _mixture(
        self, points: np.ndarray, radii: np.ndarray, sizes: np.ndarray, request: Request
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows mixed from top-hats of some multiples of the radii.

        A method that samples its balls leaves errors of its own, whose summed squares come second.
        """
        weights = sizes**4 * np.exp(-(sizes**2) / 2)
        weights /= weights.sum()
        tolerance = self._tolerance if self._path is Path.QUADRATURE else None
        largest = float(radii.max() * sizes.max())
        request = replace(request, radii=(largest,), window="tophat", tolerance=tolerance)
        rows, squares = np.zeros((len(points), self._width)), np.zeros(3)
        order = np.argsort(points[:, 0], kind="stable")  # so that each part needs few particles
        for part in np.array_split(order, math.ceil(rows.size * len(sizes) / self._most_values)):
            # One list of all the balls is several times quicker than a list for each radius.
            balls = np.outer(radii[part], sizes).ravel()
            centres = Points(np.repeat(points[part], len(sizes), axis=0), balls / largest)
            (result,) = self._measure(centres, request)
            found = np.stack(list(self._linear(result, balls)), -1)
            rows[part] = weights @ found.reshape(len(part), len(sizes), -1)
            errors = np.array([(result.errors or {}).get(name, 0) for name in _NAMES])
            typical = np.nansum(invariants(found[:, :9].T) ** 2, axis=1) / len(sizes)
            squares += errors**2 * typical * np.sum(weights**2)
        return rows, squares

    def _checked_splines(
        self, points: np.ndarray, radii: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return rows from grids and their summed squared errors, or None if balls serve better.

        A grid meets its tolerance as a mean over the volume. Points in haloes may need more.
        """
        bare = replace(self._request, quantities=frozenset(), columns=())
        tolerance, drawn, wanted = self._tolerance, None, np.empty(0)
        for _ in range(_ATTEMPTS):
            if not self._grids_pay(points, radii, tolerance):
                break
            rows = self._from_grids(points, radii, tolerance)
            known = np.flatnonzero(~np.isnan(rows[:, 0]))
            if not len(known):
                break
            if drawn is None:
                drawn = np.random.default_rng(0).choice(known, min(_CHECKED, len(known)), False)
                wanted = self._from_balls(points[drawn], radii[drawn], bare)[0]
            squares = _squared_errors(rows[drawn], wanted) * len(known) / len(drawn)
            excess = _CAUTION * _relative(squares, rows)["theta"] / self._tolerance
            if excess <= 1:
                return rows, squares
            tolerance /= 1.5 * excess
        return None

    def _grids_pay(self, points: np.ndarray, radii: np.ndarray, tolerance: float) -> bool:
        """Return whether grids and their check are quicker than mixtures of top-hats."""
        if len(points) <= _CHECKED:
            return False
        sizes = radii.mean() * np.linspace(0, _reach(tolerance), 2 * _FIRST_BALLS + 1)[1:]
        each = exact_seconds(1, sizes.tolist(), self._spacing)
        if self._path is Path.QUADRATURE:
            each = quadrature_seconds(len(sizes), self._tolerance)
        cells, nodes = self._cover(points, radii.min())[0], len(_radius_nodes(radii))
        count, volume = math.prod(cells.dims), np.subtract(cells.right, cells.left).prod()
        mesh_nodes = int(10 * count * (5e-3 / tolerance))
        seconds = sweep_seconds(mesh_nodes, volume / self._spacing**3)
        seconds += filter_seconds(mesh_nodes, count, nodes)
        seconds += (1 + nodes) * _CHECKED * each + 3e-6 * len(points) * nodes  # checks and splines
        return seconds < len(points) * each * (8 if self._request.quantities & _PEAKED else 1)

    def _cover(self, points: np.ndarray, radius: float) -> tuple[Grid, np.ndarray, np.ndarray]:
        """Return a grid around some points, the axes that it wraps, and the points' places.

        The last are in units of the cells, and the first cell's centre is at 0.
        """
        box, cell = self._box, radius / (1.5 * max(5e-3 / self._tolerance, 1) ** (1 / 6))
        x = np.where(box.periodic, (points - box.left) % box.sides, points - box.left)
        turned = np.where(box.periodic & (x < box.sides / 2), x + box.sides, x)
        x = np.where(np.ptp(turned, 0) < np.ptp(x, 0), turned, x)  # they may lie across an edge
        margin = (self._margin + 1) * cell
        low, high = x.min(0) - margin, x.max(0) + margin
        wraps = box.periodic & (high - low >= box.sides)
        low = np.where(box.periodic, low, low.clip(0, np.maximum(box.sides - cell, 0)))
        high = np.where(box.periodic, high, high.clip(low + cell, box.sides))
        low, high = np.where(wraps, 0, low), np.where(wraps, box.sides, high)
        dims = np.maximum(np.ceil((high - low) / cell), _DEGREE + 1).astype(int)
        places = (x - low) / (high - low) * dims - 0.5
        left, right = (tuple((box.left + edge).tolist()) for edge in (low, high))
        places = np.where(wraps, places % dims, places)
        return Grid(left, right, tuple(dims.tolist())), wraps, places

    @property
    def _margin(self) -> int:
        """The cells that must lie between a point and the edge of its grid, or a NaN in it."""
        return math.ceil(math.log(self._tolerance / 20) / math.log(_DECAY))

    def _from_grids(self, points: np.ndarray, radii: np.ndarray, tolerance: float) -> np.ndarray:
        """Return rows from splines through grids, and NaN where those cannot be trusted.

        Points whose grid would not fit in memory are cut into halves.
        """
        (cells, wraps, places), nodes = self._cover(points, radii.min()), _radius_nodes(radii)
        if math.prod(cells.dims) * len(nodes) * self._width <= self._most_values:
            try:
                request = replace(self._request, radii=tuple(nodes.tolist()), tolerance=tolerance)
                return self._splined(self._measure(cells, request), nodes, wraps, places, radii)
            except MemoryError:
                pass
        rows, extent = np.full((len(points), self._width), np.nan), np.ptp(places, 0)
        if extent.max() > 2 * self._margin:
            along = places[:, extent.argmax()]
            is_low = along < along.min() + extent.max() / 2
            for half in (is_low, ~is_low):
                rows[half] = self._from_grids(points[half], radii[half], tolerance)
        return rows

    def _splined(
        self,
        grids: list[Measurement],
        nodes: np.ndarray,
        wraps: np.ndarray,
        places: np.ndarray,
        radii: np.ndarray,
    ) -> np.ndarray:
        """Return rows from the grids at some radii: a spline in space, and a polynomial in R²."""
        gaps = np.isnan(grids[-1].values["gradient"][..., 0, 0])
        self._mesh = max(self._mesh, grids[0].mesh or 0)
        cells = np.rint(places).astype(int).clip(0, np.array(gaps.shape) - 1)
        flat = np.ravel_multi_index(tuple(cells.T), gaps.shape)
        if gaps.any() or not wraps.all():
            modes = ["wrap" if flag else "constant" for flag in wraps]
            gaps = scipy.ndimage.maximum_filter(gaps, 2 * self._margin + 1, mode=modes, cval=True)
        known = np.flatnonzero(~gaps.ravel()[flat])
        known = known[np.argsort(flat[known])]  # neighbours then share the processor's cache
        rows = np.full((len(places), self._width), np.nan)
        rows[known] = 0
        for node in nodes:
            others = nodes[nodes != node]
            weights = np.prod((radii[known, None] ** 2 - others**2) / (node**2 - others**2), 1)
            spline = _spline(self._linear(grids.pop(0), node), gaps.shape, self._width)
            rows[known] += weights[:, None] * spline(places[known])
        if "mass_weighted_velocity" in self._columns:
            rows[rows[:, self._columns["delta"].start] < _EMPTY] = np.nan
        return rows

    def _linear(self, result: Measurement, radius: float | np.ndarray) -> Iterator[np.ndarray]:
        """Yield each column of the rows from the engine's answer, or 0 for one that it lacks."""
        self._latest, values = result._replace(values={}), dict(result.values)
        shape = values["gradient"].shape[:-2]
        if "sampling" in values:
            values["sampling"] = (values["sampling"] / radius) ** 3
        if "delta" in values:
            mass = values["delta"] = 1 + values["delta"]
        if "mass_weighted_velocity" in values:
            mean = np.nan_to_num(values["mass_weighted_velocity"])  # NaN in an empty window
            values["mass_weighted_velocity"] = mass[..., None] * mean
        if "velocity_dispersion" in values:
            square = np.nan_to_num(values["velocity_dispersion"]) ** 2 + (mean**2).sum(-1)
            values["velocity_dispersion"] = mass * square
        for name, columns in self._columns.items():
            if name not in values:
                yield from np.zeros((columns.stop - columns.start, *shape))
            else:
                parts = np.ndindex(values[name].shape[len(shape) :])
                yield from (values[name][(..., *part)] for part in parts)

    def _named(self, rows: np.ndarray, radii: np.ndarray) -> dict[str, np.ndarray]:
        """Return the quantities that were asked for, as a `Measurement` holds them."""
        values = {name: rows[:, at] for name, at in self._columns.items()}
        values = {name: one[:, 0] if one.shape[1] == 1 else one for name, one in values.items()}
        values["gradient"] = rows[:, :9].reshape(-1, 3, 3)
        values["divergence"] = rows[:, 0] + rows[:, 4] + rows[:, 8]
        for name in values.keys() & _POSITIVE:
            values[name] = np.maximum(values[name], 0)  # a spline may ring below 0
        if "sampling" in values:
            values["sampling"] = np.cbrt(values["sampling"]) * radii
        if "delta" in values:
            mass = np.where(values["delta"] > 0, values["delta"], np.nan)
            values["delta"] = values["delta"] - 1
        if "mass_weighted_velocity" in values:
            mean = values["mass_weighted_velocity"] / mass[:, None]
            values["mass_weighted_velocity"] = mean
        if "velocity_dispersion" in values:
            variance = values["velocity_dispersion"] / mass - (mean**2).sum(1)
            values["velocity_dispersion"] = np.sqrt(np.maximum(variance, 0))
        asked = self._asked.basics | self._asked.quantities
        return {name: one for name, one in values.items() if name in asked or ":" in name}


def _reach(tolerance: float) -> float:
    """Return the number of radii at which a Gaussian is cut off, as on a grid."""
    return 5.0 if tolerance >= 1e-3 else 6.5


def _radius_nodes(radii: np.ndarray) -> np.ndarray:
    """Return the rising radii of the grids: those that occur if few, else Chebyshev's in R²."""
    if len(distinct := np.unique(radii)) <= _RADIUS_NODES:
        return distinct
    share = (1 + np.polynomial.chebyshev.chebpts2(_RADIUS_NODES)) / 2
    return np.sqrt(distinct[0] ** 2 + share * (distinct[-1] ** 2 - distinct[0] ** 2))


def _spline(
    grids: Iterator[np.ndarray], dims: tuple[int, ...], count: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the periodic quintic spline through some grids, with their nodes at whole numbers."""
    padding = _DEGREE // 2 + 1
    weights = np.empty((*(size + 2 * padding for size in dims), count))
    for column, grid in enumerate(grids):
        filtered = scipy.ndimage.spline_filter(np.nan_to_num(grid), _DEGREE, mode="grid-wrap")
        weights[..., column] = np.pad(filtered, padding, "wrap")
    knots = tuple(np.arange(-2.0 * padding, size + 2 * padding) for size in dims)
    return scipy.interpolate.NdBSpline(knots, weights, _DEGREE)


def _squared_errors(rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the summed squares of the differences in θ, σ and ω between two sets of rows."""
    return np.nansum((invariants(rows[:, :9].T) - invariants(wanted[:, :9].T)) ** 2, axis=1)


def _relative(squares: np.ndarray, rows: np.ndarray) -> dict[str, float]:
    """Return the rms errors of θ, σ and ω over their rms values, up to 1, or none if all is NaN."""
    if np.isnan(rows[:, 0]).all():
        return {}
    totals = np.nansum(invariants(rows[:, :9].T) ** 2, axis=1)
    totals[0] = max(totals[0], _FAINTEST**2 * np.nansum(rows[:, :9] ** 2))
    ratios = squares / np.maximum(np.maximum(totals, squares), 1e-300)
    return dict(zip(_NAMES, np.sqrt(ratios).tolist(), strict=True))
