"""The hooks by which yt's slices and projections of one particle dataset show our fields.

Nothing here changes a class of yt. One dataset gets:

- its own `coordinates.pixelize`, from which plots, arrows and streamlines take their pixels;
- its own kinds of slice and projection, which give the cells that contours and oblique arrows read;
- its own list of image buffers, since oblique projections do not go through `pixelize`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
from yt.data_objects.construction_data_containers import YTProj
from yt.data_objects.image_array import ImageArray
from yt.utilities.orientation import Orientation
from yt.visualization.fixed_resolution import OffAxisProjectionFixedResolutionBuffer

from ..on_demand.painter import Painter
from ..on_demand.view import Projection, Selection, View
from ..results.fields import FIELD_TYPE
from .fields import Key, resolve

_KEPT_IMAGES = 12  # for each slice or projection
_CELLS = 200  # along a side, at most, for contours and oblique arrows
_GEOMETRY = {"px", "py", "pz", "pdx", "pdy", "pdz"} | {
    ("index", name) for name in ("x", "y", "z", "dx")
}


def painter_of(ds: Any) -> Painter:
    """The dataset's painter. The first call sets the hooks."""
    if "_tessvel_painter" not in vars(ds):
        ds._tessvel_painter = painter = Painter(ds)
        handler = ds.coordinates
        handler.pixelize = partial(_pixelize, handler.pixelize)
        handler.pixelize_line = partial(_pixelize_line, painter, handler.pixelize_line)
        ds._find_extremum = partial(_find_extremum, painter, ds._find_extremum)
        ds.plots = _Buffers(ds.plots)
        for name in ("slice", "cutting", "proj"):
            if isinstance(maker := getattr(ds, name), partial):
                setattr(ds, name, partial(_with_cells(maker.func), **maker.keywords))
                getattr(ds, name).__doc__ = maker.__doc__
    return ds._tessvel_painter


def _pixelize(
    by_yt: Callable[..., Any],
    dimension: Any,
    data_source: Any,
    field: Any,
    bounds: Any,
    size: Any,
    *more: Any,
    return_mask: bool = False,
    **options: Any,
) -> Any:
    """The pixels of a slice, or of a projection along an axis, indexed by row and column."""
    painter, key = painter_of(data_source.ds), resolve(data_source.ds, field)
    units = vars(data_source).setdefault("_projected_units", {})  # where buffers look them up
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
        data_source._current_fluid_type = FIELD_TYPE  # whose velocity annotate_velocity draws
    pixels = image.d.T.copy()
    return (pixels, np.isfinite(pixels)) if return_mask else pixels


def _pixelize_line(
    painter: Painter, by_yt: Callable[..., Any], field: Any, start: Any, end: Any, npoints: int
) -> Any:
    """The distances and values along the line of a LinePlot."""
    ds, key = painter.ds, resolve(painter.ds, field)
    if painter.sampler_of(key) is None:
        return by_yt(field, start, end, npoints)
    points = np.linspace(start.to_value("code_length"), end.to_value("code_length"), npoints)
    distances = ds.arr(np.linalg.norm(points - points[0], axis=1), "code_length")
    return distances, ds.arr(painter.function(key)(points), ds.field_info[key].units)


def _find_extremum(
    painter: Painter,
    by_yt: Callable[..., Any],
    field: Any,
    ext: str,
    source: Any = None,
    **more: Any,
) -> Any:
    """What `ds.find_min` and `ds.find_max` return, and so ``center=("min", field)``."""
    key = resolve(painter.ds, field)
    if source is not None or painter.sampler_of(key) is None:
        return by_yt(field, ext, source=source, **more)
    return painter.extremum(key, ext.lower())


class _Buffers(list):
    """`ds.plots`, to which each new image buffer adds itself."""

    def append(self, buffer: Any) -> None:
        if buffer.__class__ is OffAxisProjectionFixedResolutionBuffer:
            buffer.__class__ = _ObliqueBuffer
        super().append(buffer)


class _ObliqueBuffer(OffAxisProjectionFixedResolutionBuffer):
    """The buffer of an oblique projection, which yt can fill only with gas."""

    def _generate_image_and_mask(self, item: Any) -> None:
        painter, key, source = painter_of(self.ds), resolve(self.ds, item), self.data_source
        with _for_gas(painter, source, key) as stand_in:
            if stand_in is not None or painter.sampler_of(key) is None:
                drawn: Any = stand_in or item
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
def _for_gas(painter: Painter, source: Any, key: Key) -> Iterator[Key | None]:
    """Let yt project gas with one of our fields, by taking ours at the gas particles.

    This gives the field for yt to project, or None unless exactly one of field and weight is gas.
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


def _image(painter: Painter, source: Any, key: Key, view: View) -> Any:
    """The image of a slice or projection, indexed by column and row. The latest few are kept."""
    kept = vars(source).setdefault("_images", {})
    name = key, painter.sampler_of(key), view.bounds, view.size
    if name not in kept:
        if hasattr(source, "dd"):
            depth = _plain(source.depth)
            options = _projection(source, source.method == "sum", depth)
            kept[name] = painter.project(key, source.dd, view, _selection(source.dd), options)
        elif isinstance(source, YTProj):
            options = _projection(source, source._sum_only, np.inf)
            kept[name] = painter.project(key, source, view, _selection(source.data_source), options)
        else:
            selection = _selection(source._data_source, always_test=True)
            kept[name] = painter.slice(key, source, view, selection)
    kept[name] = kept.pop(name)
    if len(kept) > _KEPT_IMAGES:
        del kept[next(iter(kept))]
    return kept[name]


def _projection(source: Any, is_sum: bool, depth: float) -> Projection:
    """The options of one of yt's projections."""
    if is_sum or source.method not in ("integrate", "min", "max"):
        raise ValueError(
            'a projection of a tessvel field on particles takes the method "integrate", "min" or '
            '"max": it has no cells to sum'
        )
    return Projection(source.method, source.weight_field, source.moment, depth)


def _view(source: Any, bounds: Any, size: Any) -> View:
    """Where the pixels of a slice or projection lie."""
    left, right, bottom, top = map(_plain, bounds[:4])
    if source.axis is not None:
        handler, axis = source.ds.coordinates, source.axis
        axes = np.eye(3)[[handler.x_axis[axis], handler.y_axis[axis], axis]]
        origin = axes[2] * _plain(getattr(source, "coord", 0))
    else:
        origin, axes = source.center.to_value("code_length"), source.orienter.unit_vectors.d
        if hasattr(source, "dd") and source.north_vector is None:
            # yt's oblique projections choose another north than its oblique slices.
            east = np.cross(np.eye(3)[np.cross(np.eye(3), axes[2]).sum(1).argmax()], axes[2])
            axes = Orientation(axes[2], north_vector=np.cross(axes[2], east)).unit_vectors.d
    return View(origin, axes, (left, right, bottom, top), (int(size[0]), int(size[1])), source.axis)


def _plain(length: Any) -> float:
    return float(length.to_value("code_length") if hasattr(length, "units") else length)


def _selection(container: Any, *, always_test: bool = False) -> Selection | None:
    """The part of space that a `data_source` selects, or None for all of it."""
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


def _require_shape(container: Any) -> None:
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

    def get_data(self: Any, fields: Any = None) -> None:
        """Read the fields that are not ours. Those wait until it is known where they are needed."""
        if fields is not None and not self._is_reading_chunks():
            painter = painter_of(self.ds)
            fields = [f for f in self._determine_fields(fields) if painter.sampler_of(f) is None]
        super().get_data(fields)  # type: ignore[misc]

    def to_frb(self: Any, *arguments: Any, **options: Any) -> Any:
        """A buffer, made on a copy if a plot of this container must keep its own cells."""
        twin = self if self._shown is None else object.__new__(type(self))
        vars(twin).update(vars(self))
        return super(_Cells, twin).to_frb(*arguments, **options)  # type: ignore[misc]

    def __getitem__(self: Any, field: Any) -> Any:
        if self._is_reading_chunks():
            return super().__getitem__(field)  # type: ignore[misc]
        key = self._determine_fields([field])[0]
        follows, self._follows_geometry = self._follows_geometry, key in _GEOMETRY
        if key in _GEOMETRY:
            return self._geometry(key)
        if key in self.ds.field_info and (
            painter_of(self.ds).sampler_of(key)
            or (follows and self._shown and self.ds.field_info[key].is_sph_field)
        ):
            return self._values(key)
        return super().__getitem__(field)  # type: ignore[misc]

    def _is_reading_chunks(self: Any) -> bool:
        return self._locked or getattr(self._current_chunk, "chunk_type", "all") != "all"

    def _cells(self: Any) -> tuple[View, np.ndarray, np.ndarray]:
        """The view, and the columns and rows of those of its pixels that serve as cells."""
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

    def _geometry(self: Any, key: Any) -> Any:
        """A coordinate or half-width of the cells."""
        view, columns, rows = self._cells()
        sides = view.pixel * view.size / np.minimum(view.size, _CELLS)
        if view.axis is None:  # yt takes the cells for boxes along the axes, and needs no gaps
            sides[:] = 1.25 * np.hypot(*sides)
        known: dict[Any, Any] = dict(zip(("px", "py"), view.offsets(columns, rows).T, strict=True))
        known |= {("index", "xyz"[k]): x for k, x in enumerate(view.points(columns, rows).T)}
        known |= {"pdx": sides[0] / 2, "pdy": sides[1] / 2, "pdz": sides.max() / 2}
        known |= {"pz": 0 if view.axis is None else view.origin.sum(), ("index", "dx"): sides[0]}
        return self.ds.arr(np.full(len(rows), known[key], float), "code_length")

    def _values(self: Any, key: Key) -> Any:
        """A field on the cells."""
        view, columns, rows = self._cells()
        pixels = self.ds.coordinates.pixelize(self.axis, self, key, view.bounds, view.size)
        unit = self._projected_units.get(key, self.ds.field_info[key].output_units)
        return self.ds.arr(pixels[rows, columns], unit)


@cache
def _with_cells(container: type) -> type:
    """One of yt's kinds of slice or projection, with `_Cells` mixed in."""
    return type(container.__name__, (_Cells, container), {"__doc__": container.__doc__})
