"""Slices and projections, as yt's own plots with defaults that suit our fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from yt.visualization.plot_window import ProjectionPlot, PWViewerMPL, SlicePlot

from .._stats.web import WEB_CLASSES, WEB_THRESHOLD
from .._yt.analysis.statistics import Field
from .._yt.analysis.web import checked_threshold, classify_web, web_field
from .._yt.compat.fields import Key
from .._yt.units.frame import AXES
from . import style
from .labels import length_label
from .sources import GridSource, make_source
from .window import ObliqueWindow, Window, make_window

_SLICE_CELLS, _PROJECTION_CELLS = 512, 64
_LEAST_PIXELS = 800
_BY_VOLUME = ("index", "ones")
#: The options that go to yt's plot.
_LOOKS = ("axes_unit", "aspect", "buff_size", "fontsize", "north_vector", "origin", "window_size")


def plot_slice(
    source: Any,
    field: Field | Sequence[Field] = "theta",
    *,
    axis: Any = "z",
    center: Any = None,
    width: Any = None,
    radius: Any = None,
    resolution: int | None = None,
    **options: Any,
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
    data, keys = make_source(source, field, options | {"radius": radius, "resolution": resolution})
    window = make_window(data.frame, data.locate, axis, center, width)
    if isinstance(window, ObliqueWindow):
        ds, more = data.oblique()
        plot = SlicePlot(ds, window.normal, keys, **_oblique_layout(ds, window) | more | looks)
    else:
        ds = data.grid(window, _SLICE_CELLS, flat=True).ds
        plot = _slice(ds, keys, window, looks)
    return _finish(plot, ds, keys)


def plot_projection(
    source: Any,
    field: Field | Sequence[Field] = "theta",
    *,
    axis: Any = "z",
    center: Any = None,
    width: Any = None,
    depth: Any = None,
    radius: Any = None,
    resolution: int | None = None,
    **options: Any,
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
    data, keys = make_source(source, field, options | {"radius": radius, "resolution": resolution})
    window = make_window(data.frame, data.locate, axis, center, width, depth)
    normal: Any
    if isinstance(window, ObliqueWindow):
        ds, more = data.oblique()
        normal, along, deep = window.normal, "", window.depth
        layout = _oblique_layout(ds, window) | more | {"depth": deep}
        if isinstance(data, GridSource):
            layout["data_source"] = _defined_cells(ds, ds.all_data(), keys)
    else:
        ds = data.grid(window, _PROJECTION_CELLS, flat=False).ds
        normal, along = window.axis, f" along ${AXES[window.axis]}$"
        cells, deep = _slab(ds, window if isinstance(data, GridSource) else None, window.axis)
        layout = _layout(ds, window) | {"data_source": _defined_cells(ds, cells, keys)}
    plot = ProjectionPlot(ds, normal, keys, **layout | looks)
    over = "the box" if deep is None else length_label(ds.frame.describe(deep))
    return _finish(plot, ds, keys, f"mean over {over}{along}")


def plot_web(
    source: Any,
    *,
    threshold: float = WEB_THRESHOLD,
    axis: Any = "z",
    center: Any = None,
    width: Any = None,
    radius: Any = None,
    resolution: int | None = None,
    **options: Any,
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
    data, _ = make_source(source, "web_class", options)
    window = make_window(data.frame, data.locate, axis, center, width)
    if isinstance(window, ObliqueWindow):
        ds, more = data.oblique()
        key = web_field(ds, threshold)
        plot = SlicePlot(ds, window.normal, key, **_oblique_layout(ds, window) | more | looks)
    else:
        ds = data.grid(window, _SLICE_CELLS, flat=True).ds
        key = web_field(ds, threshold)
        plot = _slice(ds, [key], window, looks)
    labels = [name.capitalize() for name in WEB_CLASSES]
    if isinstance(data, GridSource):
        shares = classify_web(ds, threshold=threshold).fractions.values()
        labels = [f"{label} {share:.1%}" for label, share in zip(labels, shares, strict=True)]
    style.describe(plot, ds, rf"$\lambda_{{\rm th}}$ = {threshold:g}")
    style.colour_web(plot, key, labels)
    return plot


def _take_looks(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the options that are for yt's plot, and return them."""
    return {name: options.pop(name) for name in _LOOKS if name in options}


def _finish(plot: Any, ds: Any, keys: list[Key], *notes: str) -> Any:
    """Give a plot its caption and colours, and return it."""
    style.describe(plot, ds, *notes)
    for key in keys:
        style.colour(plot, key)
    return plot


def _cell(ds: Any) -> np.ndarray:
    """The sides of a grid's cells in code_length."""
    return np.subtract(ds.frame.right, ds.frame.left) / ds.domain_dimensions


def _slice(ds: Any, keys: list[Key], window: Window, looks: dict[str, Any]) -> Any:
    """The slice through the centres of the cells that hold the window's plane."""
    axis, first, cell = window.axis, ds.frame.left[window.axis], _cell(ds)[window.axis]
    layer = min(int((window.plane - first) / cell + 1e-9), ds.domain_dimensions[axis] - 1)
    window = window._replace(plane=first + (layer + 0.5) * cell)
    return SlicePlot(ds, axis, keys, **_layout(ds, window) | looks)


def _slab(ds: Any, window: Window | None, axis: int) -> tuple[Any, float]:
    """The cells whose centres lie within the window's depth, or all cells, and their depth."""
    left, right, cell = np.array(ds.frame.left), np.array(ds.frame.right), _cell(ds)[axis]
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


def _defined_cells(ds: Any, cells: Any, keys: list[Key]) -> Any:
    """The cells in which none of the fields is NaN."""
    for key in keys:
        if np.isnan(ds.all_data()[key]).any():
            cells = cells.exclude_nan(key)
    return cells


def _layout(ds: Any, window: Window) -> dict[str, Any]:
    """yt's options for a window along an axis, with a whole number of pixels in each cell."""
    sides = window.sides[window.across]
    cells = np.maximum(np.rint(sides / _cell(ds)[window.across]), 1).astype(int)
    center = (window.left + window.right) / 2
    center[window.axis] = window.plane
    pixels = tuple((cells * -(-_LEAST_PIXELS // cells.max())).tolist())
    return _place(ds, center, sides) | {"origin": "native", "buff_size": pixels}


def _oblique_layout(ds: Any, window: ObliqueWindow) -> dict[str, Any]:
    return _place(ds, window.center, window.widths)


def _place(ds: Any, center: np.ndarray, sides: np.ndarray) -> dict[str, Any]:
    """yt's options for the middle and the sides of a map."""
    return {
        "center": ds.arr(center, "code_length"),
        "width": tuple((side, "code_length") for side in sides.tolist()),
        "axes_unit": style.length_unit(ds.frame, sides.max()),
    }
