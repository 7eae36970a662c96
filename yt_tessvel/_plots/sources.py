"""What a map is made from: a grid, whose values are fixed, or a flow, which is evaluated."""

from typing import Any

import numpy as np

from .._estimators.windows import WINDOWS
from .._yt.analysis.statistics import field_key, read
from .._yt.compat.fields import Key
from .._yt.flow import VelocityField, sampler_of, snapshot_of
from .._yt.log import info
from .._yt.on_demand import derived
from .._yt.on_demand.extremum import find_extremum
from .._yt.request import field_list
from .._yt.results.fields import FIELD_TYPE, TABLE
from .._yt.results.grid import dataset_of, grid_of
from .._yt.units import arguments
from .window import Window

_SEARCH_RADIUS = 1 / 32  # of the box, for the centre of a map whose window has no radius


class GridSource:
    """A grid, or its dataset."""

    def __init__(self, source: Any, keys: list[Key], options: dict[str, Any]) -> None:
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

    def locate(self, kind: str, field: Any) -> np.ndarray:
        """The centre of the cell with the "min" or "max" of a field, by default of the density."""
        if field is None:
            densities = [
                name for name in ("density", "delta") if name in self._grid.ds.values.fields
            ]
            field = (*densities, self._keys[0])[0]
            info(f"Centring the map on the {kind} of {field}.")
        values = read(self._grid, field)[0]
        if np.isnan(values).all():
            raise ValueError(f"{field!r} is NaN in every cell, so it has no {kind}")
        cell = np.unravel_index(getattr(np, f"nanarg{kind}")(values), values.shape)
        sides = np.subtract(self.frame.right, self.frame.left)
        return self.frame.left + (np.array(cell) + 0.5) * sides / values.shape

    def grid(self, window: Window, resolution: int, *, flat: bool) -> Any:
        """The grid itself."""
        return self._grid

    def oblique(self) -> tuple[Any, dict[str, Any]]:
        """The dataset for an oblique plot, and further options for that plot."""
        return self._grid.ds, {}


class FlowSource:
    """A `VelocityField`, with the options of its `covering_grid` and a `resolution`."""

    def __init__(self, flow: VelocityField, keys: list[Key], options: dict[str, Any]) -> None:
        self._flow, self.frame, self._options = flow, snapshot_of(flow).frame, dict(options)
        window = WINDOWS.get(options.get("window", ""))
        self._has_radius = window is None or window.has_radius
        if self._has_radius and "radius" not in options:
            raise TypeError(
                'a map of a VelocityField needs a radius, such as radius=(8, "Mpccm/h")'
            )
        given = self._options.pop("resolution", None)
        self._resolution = None if given is None else arguments.whole(given, "resolution")
        self._asked = field_list(snapshot_of(flow), options.get("fields"))
        self._options["fields"] = self._fields([name for _, name in keys])

    def locate(self, kind: str, field: Any) -> np.ndarray:
        """Where a field, by default δ, has its "min" or "max" under a top hat of the radius."""
        name = "delta" if field is None else field_key(field)[1]
        radius = arguments.radius(self.frame, self._options.get("radius", 0))
        if radius == 0:
            radius = _SEARCH_RADIUS * np.subtract(self.frame.right, self.frame.left).max()
        options = {key: v for key, v in self._options.items() if key in ("method", "mesh")}
        options["fields"] = self._fields([name])
        sampler = sampler_of(self._flow, (radius, "code_length"), **options)
        if name not in sampler.fields:
            raise sampler(np.empty((0, 3))).missing(name)
        return find_extremum(lambda x: sampler(x).evaluate(name), self.frame, radius, kind)[1]

    def grid(self, window: Window, resolution: int, *, flat: bool) -> Any:
        """A new grid over the window, by default `resolution` cells wide, one deep if `flat`."""
        cell = window.sides[window.across].max() / (self._resolution or resolution)
        left, right = window.left.copy(), window.right.copy()
        if flat:
            left[window.axis], right[window.axis] = window.plane - cell / 2, window.plane + cell / 2
        dims = np.maximum(np.rint((right - left) / cell), 1).astype(int).tolist()
        return self._flow.covering_grid(
            dims=dims, left_edge=left, right_edge=right, **self._options
        )

    def oblique(self) -> tuple[Any, dict[str, Any]]:
        """A dataset that evaluates the flow at a plot's pixels, and more options for that plot."""
        if not self._has_radius:
            raise ValueError("cells lie along the axes; for an oblique map of them, plot a grid")
        ds = derived.dataset_without_cells(sampler_of(self._flow, **self._options))
        return ds, {"buff_size": (self._resolution,) * 2} if self._resolution else {}

    def _fields(self, names: list[str]) -> list[Any]:
        """The user's ``fields=``, and what these fields need."""
        # Once a particle field was asked for, another name may be that of its gradient.
        return self._asked + [name for name in names if name in TABLE or not self._asked]


def make_source(source: Any, field: Any, options: dict[str, Any]) -> tuple[Any, list[Key]]:
    """The source of a map, and the keys of its one field or several."""
    is_pair = isinstance(field, tuple) and len(field) == 2 and isinstance(field[0], str)
    is_one = not isinstance(field, list | tuple) or (is_pair and field[0] not in TABLE)
    keys = [field_key(each) for each in ([field] if is_one else field)]
    if not keys:
        raise ValueError(f'field is empty; give a name such as "theta", or ("{FIELD_TYPE}", name)')
    kind = FlowSource if isinstance(source, VelocityField) else GridSource
    return kind(source, keys, {key: v for key, v in options.items() if v is not None}), keys
