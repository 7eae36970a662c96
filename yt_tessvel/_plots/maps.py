"""Slices and projections, as yt's own plots with defaults that suit our fields."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from yt.visualization.plot_window import ProjectionPlot, PWViewerMPL, SlicePlot

from .._errors import option
from .._estimators.windows import WINDOWS
from .._stats.web import WEB_CLASSES, WEB_THRESHOLD
from .._yt.aliases import (
    FieldKey,
    FieldName,
    FieldNames,
    Length,
    Lengths,
    Positions,
    YTContainer,
    YTDataset,
)
from .._yt.analysis.statistics import field_key, read
from .._yt.analysis.web import checked_threshold, classify_web, web_field
from .._yt.compat.plots import YTPlot
from .._yt.flow import VelocityField, sampler_of, snapshot_of
from .._yt.log import info
from .._yt.on_demand import derived
from .._yt.on_demand.painter import find_extremum
from .._yt.request import field_list
from .._yt.results.fields import FIELD_TYPE, TABLE
from .._yt.results.grid import dataset_of, grid_of
from .._yt.units import arguments
from .._yt.units.frame import AXES
from . import style
from .labels import length_label
from .survey import hatch_unknown
from .window import Axis, ObliqueWindow, Window, make_window

_SLICE_CELLS, _PROJECTION_CELLS = 512, 64
_LEAST_PIXELS = 800
_BY_VOLUME = ("index", "ones")
#: The options that go to yt's plot.
_LOOKS = ("axes_unit", "aspect", "buff_size", "fontsize", "north_vector", "origin", "window_size")

_SEARCH_RADIUS = 1 / 32  # of the box, for the centre of a map whose window has no radius


def plot_slice(
    source: VelocityField | YTContainer,
    field: FieldName | Sequence[FieldName] = "theta",
    *,
    axis: Axis = "z",
    center: Positions | None = None,
    width: Lengths | None = None,
    radius: Length | None = None,
    resolution: int | None = None,
    **options: object,
) -> PWViewerMPL:
    """Return a yt slice with comoving axes and, for a signed field, colours centred on 0.

    Parameters
    ----------
    source
        A grid or its dataset, whose cells are shown, or a `VelocityField`, which is evaluated in
        the plane only.
    field
        The name of one of our fields, or a list of them. A grid's other fields are named by yt's
        tuples.
    axis
        The line of sight: ``"x"``, ``"y"``, ``"z"``, 0, 1, 2, or a vector for an oblique slice.
    center
        The middle of the map, as in yt: three coordinates, ``"c"``, ``"max"`` for the densest
        place, or a pair such as ``("min", "theta")``. By default it is the middle of the box.
    width
        The side of the map, or its two sides. By default it shows all of the box or grid.
    radius, resolution
        Only for a `VelocityField`: the radius, and the cells across the map (512).
    **options
        yt's ``axes_unit``, ``aspect``, ``buff_size``, ``fontsize``, ``north_vector``, ``origin``
        and ``window_size``. For a `VelocityField`, also options of `VelocityField.covering_grid`
        such as ``method``; under MPI the call is then collective.

    Returns
    -------
    yt.SlicePlot
        The plot, with all of yt's methods.

    Examples
    --------
    >>> names = tv.plot_slice(grid, ["theta", "delta"], center=("min", "theta")).save("cluster")
    >>> plot = tv.plot_slice(flow, "omega", radius=(8, "Mpccm/h"), resolution=64)
    >>> plot.zoom(2).save("omega.png")
    ['omega.png']
    """
    looks = _take_looks(options)
    data, keys = _source(source, field, options | {"radius": radius, "resolution": resolution})
    window = make_window(data.frame, data.locate, axis, center, width)
    ds, layout = _slice(data, window)
    plot = SlicePlot(ds, fields=keys, **layout | looks)
    hatch_unknown(plot, ds)
    return _finish(plot, ds, keys)


def plot_projection(
    source: VelocityField | YTContainer,
    field: FieldName | Sequence[FieldName] = "theta",
    *,
    axis: Axis = "z",
    center: Positions | None = None,
    width: Lengths | None = None,
    depth: Length | None = None,
    radius: Length | None = None,
    resolution: int | None = None,
    **options: object,
) -> PWViewerMPL:
    """Return a yt projection of the mean along the line of sight, leaving out what is NaN.

    Under MPI this is collective, as yt's projections are.

    Parameters
    ----------
    source, field, axis, center, width, radius, resolution, **options
        As for `plot_slice`. Along an axis, a `VelocityField` is evaluated in cubic cells, by
        default 64 across.
    depth
        Keep only the cells whose centres lie in a slab this thick about `center`.

    Returns
    -------
    yt.ProjectionPlot
        The plot, whose caption gives the depth that was used.

    Examples
    --------
    >>> tv.plot_projection(grid, "sigma", depth=(25, "Mpccm/h")).save("sigma.png")
    ['sigma.png']
    """
    looks = _take_looks(options) | {"weight_field": _BY_VOLUME}
    data, keys = _source(source, field, options | {"radius": radius, "resolution": resolution})
    window = make_window(data.frame, data.locate, axis, center, width, depth)
    normal: int | np.ndarray
    if isinstance(window, ObliqueWindow):
        ds, more = data.oblique()
        normal, along, deep = window.normal, "", window.depth
        layout = _place(ds, window.center, window.widths) | more | {"depth": deep}
        if isinstance(data, _GridSource):
            layout["data_source"] = _defined_cells(ds, ds.all_data(), keys)
    else:
        ds = data.grid(window, _PROJECTION_CELLS, flat=False).ds
        normal, along = window.axis, f" along ${AXES[window.axis]}$"
        cells, deep = _slab(ds, window if isinstance(data, _GridSource) else None, window.axis)
        layout = _layout(ds, window) | {"data_source": _defined_cells(ds, cells, keys)}
    plot = ProjectionPlot(ds, normal, keys, **layout | looks)
    over = "the box" if deep is None else length_label(ds.frame.describe(deep))
    return _finish(plot, ds, keys, f"mean over {over}{along}")


def plot_web(
    source: VelocityField | YTContainer,
    *,
    threshold: float = WEB_THRESHOLD,
    axis: Axis = "z",
    center: Positions | None = None,
    width: Lengths | None = None,
    radius: Length | None = None,
    resolution: int | None = None,
    **options: object,
) -> PWViewerMPL:
    """Return a yt slice of voids, sheets, filaments and knots, with a legend.

    Parameters
    ----------
    source, axis, center, width, radius, resolution, **options
        As for `plot_slice`.
    threshold
        As for `classify_web`.

    Returns
    -------
    yt.SlicePlot
        The plot. For a grid, its legend gives the volume fractions of all the cells.

    Examples
    --------
    >>> tv.plot_web(grid, threshold=0.1).save("web.png")
    ['web.png']
    """
    threshold, looks = checked_threshold(threshold), _take_looks(options)
    options |= {"radius": radius, "resolution": resolution}
    data, _ = _source(source, "web_class", options)
    window = make_window(data.frame, data.locate, axis, center, width)
    ds, layout = _slice(data, window)
    key = web_field(ds, threshold)
    plot = SlicePlot(ds, fields=key, **layout | looks)
    labels = [name.capitalize() for name in WEB_CLASSES]
    if isinstance(data, _GridSource):
        shares = classify_web(ds, threshold=threshold).fractions.values()
        labels = [f"{label} {share:.1%}" for label, share in zip(labels, shares, strict=True)]
    style.describe(plot, ds, rf"$\lambda_{{\rm th}}$ = {threshold:g}", classes=labels)
    hatch_unknown(plot, ds)
    style.colour_web(plot, key)
    return plot


def _take_looks(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the options that are for yt's plot, and return them.

    The default font is still about 8 points when the figure is shrunk to a journal's column.
    """
    looks = {name: options.pop(name) for name in _LOOKS if name in options}
    inches = np.max(looks.get("window_size", 8))
    return {"fontsize": max(2.75 * float(inches), 8)} | looks


def _finish(plot: YTPlot, ds: YTDataset, keys: list[FieldKey], *notes: str) -> YTPlot:
    """Give a plot its caption and colours, and return it."""
    style.describe(plot, ds, *notes)
    for key in keys:
        style.colour(plot, key)
    return plot


def _cell(ds: YTDataset) -> np.ndarray:
    """Return the sides of a grid's cells in code_length."""
    return ds.frame.box.sides / ds.domain_dimensions


def _slice(
    data: _GridSource | _FlowSource, window: Window | ObliqueWindow
) -> tuple[YTDataset, dict[str, Any]]:
    """Return the dataset for a slice, and yt's options that say where the slice lies.

    Along an axis it goes through the centres of the cells that hold the window's plane.
    """
    if isinstance(window, ObliqueWindow):
        ds, more = data.oblique()
        return ds, _place(ds, window.center, window.widths) | more | {"normal": window.normal}
    ds, axis = data.grid(window, _SLICE_CELLS, flat=True).ds, window.axis
    first, cell = ds.frame.left[axis], _cell(ds)[axis]
    layer = min(int((window.plane - first) / cell + 1e-9), ds.domain_dimensions[axis] - 1)
    window = window._replace(plane=first + (layer + 0.5) * cell)
    return ds, _layout(ds, window) | {"normal": axis}


def _slab(ds: YTDataset, window: Window | None, axis: int) -> tuple[YTContainer, float]:
    """Return the cells centred within the window's depth, or all cells, and their depth."""
    (left, right, _), cell = ds.frame.box, _cell(ds)[axis]
    if window is None:
        return ds.box(left, right), right[axis] - left[axis]
    if window.sides[axis] < cell * (1 - 1e-9):
        raise ValueError(
            f"depth must be at least one cell, {ds.frame.describe(cell)}; or use plot_slice"
        )
    # Edges inside the first and last cells leave nothing to rounding.
    ends = np.ceil((np.array([window.left[axis], window.right[axis]]) - left[axis]) / cell - 0.5)
    left[axis], right[axis] = left[axis] + (ends + [0.25, -0.25]) * cell
    return ds.box(left, right), np.ptp(ends) * cell


def _defined_cells(ds: YTDataset, cells: YTContainer, keys: list[FieldKey]) -> YTContainer:
    """Return the cells in which none of the fields is NaN."""
    for key in keys:
        if np.isnan(ds.all_data()[key]).any():
            cells = cells.exclude_nan(key)
    return cells


def _layout(ds: YTDataset, window: Window) -> dict[str, Any]:
    """Return yt's options for a window along an axis, with whole pixels in each cell."""
    sides = window.sides[window.across]
    cells = np.maximum(np.rint(sides / _cell(ds)[window.across]), 1).astype(int)
    center = (window.left + window.right) / 2
    center[window.axis] = window.plane
    pixels = tuple((cells * -(-_LEAST_PIXELS // cells.max())).tolist())
    return _place(ds, center, sides) | {"origin": "native", "buff_size": pixels}


def _place(ds: YTDataset, center: np.ndarray, sides: np.ndarray) -> dict[str, Any]:
    """Return yt's options for the middle and the sides of a map."""
    return {
        "center": ds.arr(center, "code_length"),
        "width": tuple((side, "code_length") for side in sides.tolist()),
        "axes_unit": ds.frame.natural_unit(sides.max() / 10),
    }


class _GridSource:
    """A grid as the source of a map, which shows its cells as they are."""

    def __init__(self, source: object, keys: list[FieldKey], options: dict[str, Any]) -> None:
        self._grid, self._keys = grid_of(source), keys
        if not hasattr(self._grid, "ds"):
            raise TypeError(
                "a map needs a VelocityField or a grid from its covering_grid, got "
                f"{type(source).__name__}; after add_fields, give a snapshot to yt.SlicePlot"
            )
        self.frame = dataset_of(self._grid).frame
        if options:
            raise TypeError(
                f"{', '.join(options)}: a grid's values are fixed, so it takes no such option; to "
                "compute new ones, pass the VelocityField"
            )

    def locate(self, kind: str, field: FieldName | None) -> np.ndarray:
        """Return the centre of the cell with the "min" or "max" of a field (the density)."""
        if field is None:
            densities = [
                name for name in ("density", "delta") if name in self._grid.ds.values.fields
            ]
            field = densities[0] if densities else self._keys[0]
            info(f"Centring the map on the {kind} of {field}.")
        values = read(self._grid, field)[0]
        if np.isnan(values).all():
            raise ValueError(f"{field!r} is NaN in every cell, so it has no {kind}")
        cell = np.unravel_index(getattr(np, f"nanarg{kind}")(values), values.shape)
        return self.frame.left + (np.array(cell) + 0.5) * self.frame.box.sides / values.shape

    def grid(self, window: Window, resolution: int, *, flat: bool) -> YTContainer:
        """Return the grid itself."""
        return self._grid

    def oblique(self) -> tuple[YTDataset, dict[str, Any]]:
        """Return the dataset for an oblique plot, and further options for that plot."""
        return self._grid.ds, {}


class _FlowSource:
    """A `VelocityField` as the source of a map, which evaluates it only where the map lies."""

    def __init__(self, flow: VelocityField, keys: list[FieldKey], options: dict[str, Any]) -> None:
        self._flow, self.frame, self._options = flow, snapshot_of(flow).frame, dict(options)
        window = WINDOWS.get(options.get("window", ""))
        self._has_radius = window is None or window.has_radius
        if self._has_radius and "radius" not in options:
            example = option("radius", (8, "Mpccm/h"))
            raise TypeError(f"a map of a VelocityField needs a radius, such as {example}")
        given = self._options.pop("resolution", None)
        self._resolution = None if given is None else arguments.whole(given, "resolution")
        self._asked = field_list(snapshot_of(flow), options.get("fields"))
        self._options["fields"] = self._fields([name for _, name in keys])

    def locate(self, kind: str, field: FieldName | None) -> np.ndarray:
        """Return where a field, by default δ, has its "min" or "max" under a top hat."""
        name = "delta" if field is None else field_key(field)[1]
        radius = arguments.radius(self.frame, self._options.get("radius", 0))
        if radius == 0:
            radius = _SEARCH_RADIUS * self.frame.box.sides.max()
        options = {key: v for key, v in self._options.items() if key in ("method", "mesh")}
        options["fields"] = self._fields([name])
        sampler = sampler_of(self._flow, (radius, "code_length"), **options)
        if name not in sampler.fields:
            raise sampler(np.empty((0, 3))).missing(name)
        return find_extremum(lambda x: sampler(x).evaluate(name), self.frame, radius, kind)[1]

    def grid(self, window: Window, resolution: int, *, flat: bool) -> YTContainer:
        """Measure a grid over the window: `resolution` cells wide, and one deep if `flat`."""
        cell = window.sides[window.across].max() / (self._resolution or resolution)
        left, right = window.left.copy(), window.right.copy()
        if flat:
            left[window.axis], right[window.axis] = window.plane - cell / 2, window.plane + cell / 2
        dims = np.maximum(np.rint((right - left) / cell), 1).astype(int).tolist()
        return self._flow.covering_grid(
            dims=dims, left_edge=left, right_edge=right, **self._options
        )

    def oblique(self) -> tuple[YTDataset, dict[str, Any]]:
        """Return a dataset that evaluates the flow at a plot's pixels, and options for the plot."""
        if not self._has_radius:
            raise ValueError("cells lie along the axes; for an oblique map of them, plot a grid")
        ds = derived.dataset_without_cells(sampler_of(self._flow, **self._options))
        return ds, {"buff_size": (self._resolution,) * 2} if self._resolution else {}

    def _fields(self, names: list[str]) -> list[FieldName]:
        """Return the user's ``fields=``, and what these fields need."""
        # Once a particle field was asked for, another name may be that of its gradient.
        return self._asked + [name for name in names if name in TABLE or not self._asked]


def _source(
    source: object, field: FieldNames, options: dict[str, Any]
) -> tuple[_GridSource | _FlowSource, list[FieldKey]]:
    """Return the source of a map, and the keys of its one field or several."""
    is_pair = isinstance(field, tuple) and len(field) == 2 and isinstance(field[0], str)
    is_one = not isinstance(field, list | tuple) or (is_pair and field[0] not in TABLE)
    keys = [field_key(each) for each in ([field] if is_one else field)]
    if not keys:
        raise ValueError(f'field is empty; give a name such as "theta", or ("{FIELD_TYPE}", name)')
    given = {name: value for name, value in options.items() if value is not None}
    if isinstance(source, VelocityField):
        return _FlowSource(source, keys, given), keys
    return _GridSource(source, keys, given), keys
