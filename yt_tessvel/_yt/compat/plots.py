"""Our hooks into yt's plots, by which a particle dataset shows our fields.

Nothing here changes a class of yt. One dataset gets:

- its own `coordinates.pixelize`, from which plots, arrows and streamlines take their pixels;
- its own kinds of slice and projection, which give the cells that contours and oblique arrows read;
- its own list of image buffers, since oblique projections do not go through `pixelize`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from unyt import unyt_array
from yt.data_objects.construction_data_containers import YTProj
from yt.data_objects.image_array import ImageArray
from yt.utilities.orientation import Orientation
from yt.visualization.fixed_resolution import OffAxisProjectionFixedResolutionBuffer

from ..aliases import FieldKey, FieldName, FieldNames, YTContainer, YTDataset
from .fields import resolve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.font_manager import FontProperties

#: One of yt's slice or projection plots, whose attributes yt adds while it runs.
YTPlot: TypeAlias = Any
#: Gives one number, or one flag, for each of (n, 3) points in code_length.
PointFunction = Callable[[np.ndarray], np.ndarray]

_KEPT_IMAGES = 12  # for each slice or projection
_CELLS = 200  # along a side, at most, for contours and oblique arrows
_GEOMETRY = {"px", "py", "pz", "pdx", "pdy", "pdz"} | {
    ("index", name) for name in ("x", "y", "z", "dx")
}


class View(NamedTuple):
    """A rectangle of pixels in a plane. Lengths are in code_length."""

    origin: np.ndarray
    #: Unit vectors, as rows: to the right, upwards, and along the line of sight.
    axes: np.ndarray
    #: The left, right, bottom and top edges, measured from `origin`.
    bounds: tuple[float, float, float, float]
    #: The numbers of columns and of rows.
    size: tuple[int, int]
    #: The axis of the box that is the line of sight, or None in an oblique view.
    axis: int | None

    @property
    def pixel(self) -> np.ndarray:
        """The width and height of a pixel."""
        return np.subtract(self.bounds[1::2], self.bounds[::2]) / self.size

    def offsets(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the (n, 2) coordinates of pixels in the plane. They may lie past the edges."""
        return self.bounds[::2] + (np.stack([columns, rows], -1) + 0.5) * self.pixel

    def points(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the (n, 3) positions of pixels' centres."""
        return self.origin + self.offsets(columns, rows) @ self.axes[:2]


class Selection(NamedTuple):
    """A part of space: a box around it, and a test for points unless it fills that box."""

    left: np.ndarray
    right: np.ndarray
    contains: PointFunction | None


class Projection(NamedTuple):
    """The options of one of yt's projections."""

    #: "integrate", "min" or "max".
    method: str
    #: The field that weights a mean, or None for an integral.
    weight: FieldKey | None
    #: 1 for the mean, or 2 for the standard deviation.
    moment: int
    #: The length of the rays, which are centred on the view's plane.
    depth: float


class Painter(Protocol):
    """What the hooks need from the layer above. `on_demand.painter` documents each method."""

    ds: YTDataset
    field_type: str

    def sampler_of(self, key: FieldKey) -> object: ...
    def can_evaluate(self, key: FieldKey) -> bool: ...
    def function(self, key: FieldKey) -> PointFunction: ...
    def extremum(self, key: FieldKey, kind: str) -> tuple[unyt_array, unyt_array]: ...
    def on_gas(
        self, key: FieldKey, gas: str, container: YTContainer
    ) -> AbstractContextManager[FieldKey]: ...
    def image(
        self,
        key: FieldKey,
        container: YTContainer,
        view: View,
        selection: Selection | None,
        projection: Projection | None,
    ) -> unyt_array: ...


def set_hooks(painter: Painter) -> None:
    """Make the plots of a painter's dataset take the pixels of our fields from that painter."""
    ds = painter.ds
    ds.tessvel_painter, handler = painter, ds.coordinates
    handler.pixelize = partial(_pixelize, handler.pixelize)
    handler.pixelize_line = partial(_pixelize_line, painter, handler.pixelize_line)
    ds._find_extremum = partial(_find_extremum, painter, ds._find_extremum)
    ds.plots = _Buffers(ds.plots)
    for name in ("slice", "cutting", "proj"):
        if isinstance(maker := getattr(ds, name), partial):
            setattr(ds, name, partial(_with_cells(maker.func), **maker.keywords))
            getattr(ds, name).__doc__ = maker.__doc__


def _pixelize(
    by_yt: Callable[..., Any],
    dimension: int | None,
    data_source: YTContainer,
    field: FieldName,
    bounds: Sequence[float],
    size: Sequence[int],
    *more: object,
    return_mask: bool = False,
    **options: object,
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """Return the pixels of a slice, or of a projection along an axis, indexed by row and column."""
    painter, key = data_source.ds.tessvel_painter, resolve(data_source.ds, field)
    units = data_source.__dict__.setdefault("_projected_units", {})  # where buffers look them up
    with _for_gas(painter, data_source, key) as stand_in:
        if stand_in is not None or painter.sampler_of(key) is None:
            arguments = dimension, data_source, stand_in or field, bounds, size, *more
            found = by_yt(*arguments, return_mask=return_mask, **options)
            if stand_in in units:
                units[field] = units[stand_in]
            return found
    view = _view(data_source, bounds, size)
    image = _image(painter, data_source, key, view)
    units[field] = image.units
    if return_mask:  # only buffers ask for one, and they hold the map itself
        data_source._shown = view
    if ("gas", "velocity_x") not in data_source.ds.derived_field_list:
        data_source._current_fluid_type = painter.field_type  # for annotate_velocity
    pixels = image.d.T.copy()
    return (pixels, np.isfinite(pixels)) if return_mask else pixels


def _pixelize_line(
    painter: Painter,
    by_yt: Callable[..., Any],
    field: FieldName,
    start: unyt_array,
    end: unyt_array,
    npoints: int,
) -> tuple[unyt_array, unyt_array]:
    """Return the distances and values along the line of a LinePlot."""
    ds, key = painter.ds, resolve(painter.ds, field)
    if painter.sampler_of(key) is None:
        return by_yt(field, start, end, npoints)
    points = np.linspace(start.to_value("code_length"), end.to_value("code_length"), npoints)
    distances = ds.arr(np.linalg.norm(points - points[0], axis=1), "code_length")
    return distances, ds.arr(painter.function(key)(points), ds.field_info[key].units)


def _find_extremum(
    painter: Painter,
    by_yt: Callable[..., Any],
    field: FieldName,
    ext: str,
    source: YTContainer = None,
    **more: object,
) -> tuple[unyt_array, unyt_array]:
    """Find an extremum for `ds.find_min`, `ds.find_max` and a plot's ``center=("min", field)``."""
    key = resolve(painter.ds, field)
    if source is not None or painter.sampler_of(key) is None:
        return by_yt(field, ext, source=source, **more)
    return painter.extremum(key, ext.lower())


class _Buffers(list):
    """The list `ds.plots`, to which yt adds each new image buffer, so that we can adapt it."""

    def append(self, buffer: object) -> None:
        if buffer.__class__ is OffAxisProjectionFixedResolutionBuffer:
            buffer.__class__ = _ObliqueBuffer
        super().append(buffer)


class _ObliqueBuffer(OffAxisProjectionFixedResolutionBuffer):
    """The buffer of an oblique projection, which yt can fill only with gas."""

    def _generate_image_and_mask(self: YTContainer, item: FieldKey) -> None:
        painter, key, source = self.ds.tessvel_painter, resolve(self.ds, item), self.data_source
        with _for_gas(painter, source, key) as stand_in:
            if stand_in is not None or painter.sampler_of(key) is None:
                drawn = stand_in or item
                super()._generate_image_and_mask(drawn)
                self.data[item] = self.data.pop(drawn)
                self.mask[item] = self.mask.pop(drawn)
                self.data[item].info = self._get_info(item)
                return
        image = _image(painter, source, key, _view(source, self.bounds, self.buff_size))
        self.data[item] = ImageArray(image.d.T.copy(), image.units, info=self._get_info(item))
        self.mask[item] = np.isfinite(image.d.T)
        self._data_valid = True


@contextmanager
def _for_gas(painter: Painter, source: YTContainer, key: FieldKey) -> Iterator[FieldKey | None]:
    """Let yt project gas with one of our fields, by taking ours at the gas particles.

    If just one of the field and the weight is gas, this yields the field that yt is to project.
    Otherwise it yields None.
    """
    weight, about = getattr(source, "weight_field", None), painter.ds.field_info
    if weight is None or about[key].is_sph_field == about[weight].is_sph_field:
        yield None
        return
    gas, other = (key, weight) if about[key].is_sph_field else (weight, key)
    if not painter.can_evaluate(other):
        yield None
        return
    kind = painter.ds._sph_ptypes[0] if gas[0] == "gas" else gas[0]
    with painter.on_gas(other, kind, getattr(source, "dd", source)) as stand_in:
        source.weight_field = stand_in if other == weight else weight
        try:
            yield key if other == weight else stand_in
        finally:
            source.weight_field = weight


def _image(painter: Painter, source: YTContainer, key: FieldKey, view: View) -> unyt_array:
    """Return the image of a slice or projection, indexed by column and row. A few are cached."""
    kept = source.__dict__.setdefault("_images", {})
    name = key, painter.sampler_of(key), view.bounds, view.size
    if name not in kept:
        if hasattr(source, "dd"):
            depth = _code_length(source.depth)
            options = _projection(source, source.method == "sum", depth)
            kept[name] = painter.image(key, source.dd, view, _selection(source.dd), options)
        elif isinstance(source, YTProj):
            options = _projection(source, source._sum_only, np.inf)
            kept[name] = painter.image(key, source, view, _selection(source.data_source), options)
        else:
            selection = _selection(source._data_source, always_test=True)
            kept[name] = painter.image(key, source, view, selection, None)
    kept[name] = kept.pop(name)
    if len(kept) > _KEPT_IMAGES:
        del kept[next(iter(kept))]
    return kept[name]


def _projection(source: YTContainer, is_sum: bool, depth: float) -> Projection:
    """Return the options of one of yt's projections."""
    if is_sum or source.method not in ("integrate", "min", "max"):
        raise ValueError(
            'a projection of a tessvel field on particles takes the method "integrate", "min" or '
            '"max": it has no cells to sum'
        )
    return Projection(source.method, source.weight_field, source.moment, depth)


def _view(source: YTContainer, bounds: Sequence[float], size: Sequence[int]) -> View:
    """Where the pixels of a slice or projection lie."""
    left, right, bottom, top = map(_code_length, bounds[:4])
    if source.axis is not None:
        handler, axis = source.ds.coordinates, source.axis
        axes = np.eye(3)[[handler.x_axis[axis], handler.y_axis[axis], axis]]
        origin = axes[2] * _code_length(getattr(source, "coord", 0))
    else:
        origin, axes = source.center.to_value("code_length"), source.orienter.unit_vectors.d
        if hasattr(source, "dd") and source.north_vector is None:
            # yt's oblique projections choose another north than its oblique slices.
            east = np.cross(np.eye(3)[np.cross(np.eye(3), axes[2]).sum(1).argmax()], axes[2])
            axes = Orientation(axes[2], north_vector=np.cross(axes[2], east)).unit_vectors.d
    return View(origin, axes, (left, right, bottom, top), (int(size[0]), int(size[1])), source.axis)


def _code_length(length: float | unyt_array) -> float:
    return float(length.to_value("code_length") if isinstance(length, unyt_array) else length)


def _selection(container: YTContainer, *, always_test: bool = False) -> Selection | None:
    """Return the part of space that a `data_source` selects, or None for all of it."""
    if container is None:
        return None
    _require_shape(container)
    ds = container.ds
    first, last = ds.domain_left_edge.d, ds.domain_right_edge.d
    left, right = (edge.to_value("code_length") for edge in container.get_bbox())
    is_box = container._type_name == "region" and container._data_source is None
    if is_box and np.array_equal([left, right], [first, last]):
        return None

    def contains(points: np.ndarray) -> np.ndarray:
        wrapped = np.where(ds.periodicity, first + (points - first) % (last - first), points)
        found = container.selector.select_points(*np.ascontiguousarray(wrapped.T), 0.0)
        return np.zeros(len(points), bool) if found is None else found

    return Selection(left, right, None if is_box and not always_test else contains)


def _require_shape(container: YTContainer) -> None:
    """Refuse a data source that picks particles by their fields, or is made from one."""
    if container._type_name == "cut_region":
        raise ValueError(
            "a cut region of a particle dataset picks particles, not places, so it cannot be the "
            "data_source of a tessvel field; give a shape such as a box, sphere or disk"
        )
    parts = [getattr(container, name, None) for name in ("_data_source", "dobj1", "dobj2")]
    for part in (*parts, *getattr(container, "data_objects", ())):
        if part is not None:
            _require_shape(part)


class _Cells:
    """Gives a slice or projection of particles the cells of its latest map of one of our fields.

    Before any map, they cover the box. Gas fields stay particles, except when one is read straight
    after the cells' geometry on a map: that is how yt's contours and oblique arrows read them.
    """

    _skip_add = True  # keeps the class out of yt's registry
    _shown: View | None = None
    _follows_geometry = False

    def get_data(self: YTContainer, fields: FieldNames | None = None) -> None:
        """Read the fields that are not ours. Those wait until it is known where they are needed."""
        if fields is not None and not self._is_reading_chunks():
            painter = self.ds.tessvel_painter
            fields = [f for f in self._determine_fields(fields) if painter.sampler_of(f) is None]
        super().get_data(fields)  # type: ignore[misc]

    def to_frb(self: YTContainer, *arguments: object, **options: object) -> object:
        """Return an image buffer. A container that is already plotted keeps its own cells."""
        twin = self if self._shown is None else object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return super(_Cells, twin).to_frb(*arguments, **options)  # type: ignore[misc]

    def __getitem__(self: YTContainer, field: FieldName) -> unyt_array:
        if self._is_reading_chunks():
            return super().__getitem__(field)  # type: ignore[misc]
        key = self._determine_fields([field])[0]
        follows, self._follows_geometry = self._follows_geometry, key in _GEOMETRY
        if key in _GEOMETRY:
            return self._geometry(key)
        if key in self.ds.field_info and (
            self.ds.tessvel_painter.sampler_of(key)
            or (follows and self._shown and self.ds.field_info[key].is_sph_field)
        ):
            return self._values(key)
        return super().__getitem__(field)  # type: ignore[misc]

    def _is_reading_chunks(self: YTContainer) -> bool:
        return self._locked or getattr(self._current_chunk, "chunk_type", "all") != "all"

    def _cells(self: YTContainer) -> tuple[View, np.ndarray, np.ndarray]:
        """Return the view, and the columns and rows of those of its pixels that serve as cells."""
        view, ds = self._shown, self.ds
        if view is None:
            if self.axis is None:
                bounds = np.tile([-0.5, 0.5], 2) * ds.domain_width.d.min()
            else:
                across = [ds.coordinates.x_axis[self.axis], ds.coordinates.y_axis[self.axis]]
                bounds = np.c_[ds.domain_left_edge.d, ds.domain_right_edge.d][across].ravel()
            view = _view(self, bounds, (_CELLS, _CELLS))
        lines = [np.linspace(0, n - 1, min(n, _CELLS)).round().astype(int) for n in view.size]
        columns, rows = np.meshgrid(*lines, indexing="ij")
        return view, columns.ravel(), rows.ravel()

    def _geometry(self: YTContainer, key: FieldName) -> unyt_array:
        """Return a coordinate or half-width of the cells."""
        view, columns, rows = self._cells()
        sides = view.pixel * view.size / np.minimum(view.size, _CELLS)
        if view.axis is None:  # yt takes the cells for boxes along the axes, and needs no gaps
            sides[:] = 1.25 * np.hypot(*sides)
        x, y = view.offsets(columns, rows).T
        known: dict[FieldName, float | np.ndarray] = {"px": x, "py": y}
        known |= {("index", "xyz"[k]): x for k, x in enumerate(view.points(columns, rows).T)}
        known |= {"pdx": sides[0] / 2, "pdy": sides[1] / 2, "pdz": sides.max() / 2}
        known |= {"pz": 0 if view.axis is None else view.origin.sum(), ("index", "dx"): sides[0]}
        return self.ds.arr(np.full(len(rows), known[key], float), "code_length")

    def _values(self: YTContainer, key: FieldKey) -> unyt_array:
        """Return a field on the cells."""
        view, columns, rows = self._cells()
        pixels = self.ds.coordinates.pixelize(self.axis, self, key, view.bounds, view.size)
        unit = self._projected_units.get(key, self.ds.field_info[key].output_units)
        return self.ds.arr(pixels[rows, columns], unit)


@cache
def _with_cells(container: type) -> type:
    """Return one of yt's kinds of slice or projection, with `_Cells` mixed in."""
    return type(container.__name__, (_Cells, container), {"__doc__": container.__doc__})


def annotate(plot: YTPlot, draw: Callable[["Axes", "FontProperties"], None]) -> None:
    """Call `draw(axes, font)` on each of a plot's panels whenever it is drawn."""

    def callback(panel: Any) -> None:
        draw(panel._axes, panel.font_properties.copy())

    callback._type_name = "tessvel"  # type: ignore[attr-defined]
    plot._callbacks.append(callback)


def make_room_above(plot: YTPlot, axes: "Axes", inches: float) -> bool:
    """Make the margin above a panel so tall, from within `annotate`. Return whether that worked.

    It does not in a grid of panels, under a title, or where yt leaves no margins at all.
    """
    panel = next(each for each in plot.plots.values() if each.axes is axes)
    has_bar = panel.colorbar_handler.draw_cbar
    has_title = any(each._type_name == "title" for each in plot._callbacks)
    if has_title or len(axes.figure.axes) > 2 or not (has_bar or panel._draw_axes):
        return False
    panel._top_buff_size = inches
    panel._toggle_colorbar(has_bar)  # which lays the figure out again
    return True


def rewrite_unit_labels(plot: YTPlot, rewrite: Callable[[str], str]) -> None:
    """Pass the LaTeX for the unit of each axis through a function."""
    by_yt = plot._get_axes_unit_labels
    plot._get_axes_unit_labels = lambda *units: [rewrite(label) for label in by_yt(*units)]
