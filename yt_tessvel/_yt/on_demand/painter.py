"""Images of our fields, and of fields that users derive from them, for one yt dataset."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

import numpy as np
from unyt import Unit, unyt_array

from ..._estimators.reporter import quietly
from ..aliases import FieldKey, YTContainer, YTDataset
from ..compat import fields as yt_fields
from ..compat.plots import PointFunction, Projection, Selection, View, set_hooks
from ..results.fields import FIELD_TYPE
from ..units.frame import Frame
from .rays import Integrand, Projector
from .refinement import refined_image
from .sampler import Sampler, approximations

_BY_VOLUME = {("index", "ones"), ("index", "cell_volume"), ("index", "volume")}

_BATCH = 2**20  # points in one measurement
_UNSMOOTHED_STEPS = 128
_CANDIDATES = 16
_HALVINGS = 6


class Painter:
    """Evaluates cell fields wherever a plot needs them, on a dataset that has no cells."""

    field_type = FIELD_TYPE

    def __init__(self, ds: YTDataset) -> None:
        self.ds = ds
        self._by_suffix: dict[str, Sampler] = {}
        #: What measures each of our cell fields, and under which name.
        self._ours: dict[FieldKey, tuple[Sampler, str]] = {}
        set_hooks(self)

    def use(self, sampler: Sampler, suffix: str) -> None:
        """Take the fields with this suffix from this sampler, in place of any earlier one."""
        self._by_suffix[suffix] = sampler
        self._ours = {
            (FIELD_TYPE, name + ending): (each, name)
            for ending, each in self._by_suffix.items()
            for name in each.fields
        }

    def sampler_of(self, key: FieldKey) -> Sampler | None:
        """Return the sampler of smallest radius that a cell field reads, if it is one of ours.

        A user's derived field counts as ours if it reads our fields and no stored data.
        """
        inputs = [key] if key in self._ours else yt_fields.inputs(self.ds, key)
        behind = [self._ours[each][0] for each in inputs if each in self._ours]
        return min(behind, key=lambda sampler: sampler.radius, default=None)

    def can_evaluate(self, key: FieldKey) -> bool:
        """Return whether a field, or a weight, has a value at every point."""
        return key in _BY_VOLUME or self.sampler_of(key) is not None

    def function(self, key: FieldKey, container: YTContainer = None) -> PointFunction:
        """Return a field as a function of points, with the container's field parameters.

        Only its first call is logged, since an image takes several.
        """
        calls = 0

        def evaluate(points: np.ndarray) -> np.ndarray:
            nonlocal calls
            calls += 1
            if key in _BY_VOLUME:
                return np.ones(len(points))
            with quietly() if calls > 1 else nullcontext():
                return yt_fields.Points(self.ds, points, container)[key].d

        return evaluate

    def image(
        self,
        key: FieldKey,
        container: YTContainer,
        view: View,
        selection: Selection | None,
        projection: Projection | None,
    ) -> unyt_array:
        """Return a projection, or with None a slice, by column and row. What is not seen is NaN."""
        if projection is not None:
            return self._project(key, container, view, selection, projection)
        field, about = self.function(key, container), self.ds.field_info[key]
        image = refined_image(
            lambda columns, rows: field(view.points(columns, rows)),
            view.size,
            self._sampler(key).radius / view.pixel.max(),
            is_log=about.take_log,
        )
        if selection is not None and selection.contains is not None:
            points = view.points(*np.indices(view.size).reshape(2, -1))
            image[~selection.contains(points).reshape(view.size)] = np.nan
        return self.ds.arr(image, about.units)

    def _project(
        self,
        key: FieldKey,
        container: YTContainer,
        view: View,
        selection: Selection | None,
        options: Projection,
    ) -> unyt_array:
        """Return a projection, indexed by column and row, and NaN where no ray meets the field."""
        sampler, about, weight = self._sampler(key), self.ds.field_info[key], options.weight
        is_uniform = weight is None or weight in _BY_VOLUME
        if weight is not None and not self.can_evaluate(weight):
            raise ValueError(
                f'a projection of {key} takes the weight ("index", "ones"), a tessvel field or a '
                f"gas field, not {weight}; to weight by particles, give yt.ParticleProjectionPlot "
                f'their field "tessvel_{key[1]}"'
            )
        integrand = Integrand(
            self.function(key, container),
            None if weight is None or is_uniform else self.function(weight, container),
            min(self._sampler(k).radius for k in (key, None if is_uniform else weight) if k),
            about.take_log,
            sampler.provenance["tolerance"] is None,
            sampler.is_defined,
            partial(approximations, *self._ours[key]) if key in self._ours else lambda *_: (),
        )
        image = Projector(integrand, sampler.frame, view, options, selection).image()
        unit = Unit(about.units or "", registry=self.ds.unit_registry)
        if weight is None and options.method == "integrate":
            path = self._path_unit(sampler)
            image, unit = image * self.ds.quan(1, "code_length").to_value(path), unit * path
        return self.ds.arr(image, unit)

    def extremum(self, key: FieldKey, kind: str) -> tuple[unyt_array, unyt_array]:
        """Return the "min" or "max" of a field, and its position."""
        sampler = self._sampler(key)
        value, place = find_extremum(self.function(key), sampler.frame, sampler.radius, kind)
        return self.ds.quan(value, self.ds.field_info[key].units), self.ds.arr(place, "code_length")

    @contextmanager
    def on_gas(self, key: FieldKey, gas: str, container: YTContainer) -> Iterator[FieldKey]:
        """Add a particle field with a field's values at the gas particles, and yield its key."""
        evaluate, name = self.function(key, container), (gas, f"{key[1]}_at_particles")
        units = "" if key in _BY_VOLUME else self.ds.field_info[key].units
        function = yt_fields.at_particles(evaluate)
        self.ds.add_field(name, function=function, sampling_type="particle", units=units)
        try:
            yield name
        finally:
            yt_fields.remove(self.ds, [name])

    def _sampler(self, key: FieldKey) -> Sampler:
        sampler = self.sampler_of(key)
        assert sampler is not None
        return sampler

    def _path_unit(self, sampler: Sampler) -> Unit:
        """Return yt's unit for the length of a ray, or code_length where yt has misread it."""
        own = self.ds.quan(1, "code_length")
        if np.isclose(own.to_value("cm"), sampler.frame.length_cm, rtol=1e-5, atol=0):
            return Unit(str(self.ds.unit_system["length"]), registry=self.ds.unit_registry)
        return own.units


def find_extremum(
    field: PointFunction, frame: Frame, radius: float, kind: str
) -> tuple[float, np.ndarray]:
    """Return the "min" or "max" of a field over the box, and its position.

    The box is searched in steps of two thirds of the radius. The best places are then refined.
    """
    left, sides = frame.box.left, frame.box.sides
    sign = 1 if kind == "max" else -1

    def height(points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(sign * field(points), nan=-np.inf)

    step = min(radius / 1.5 or sides.max() / _UNSMOOTHED_STEPS, sides.max() / 16)
    dims = np.ceil(sides / step).astype(int)
    best, heights = np.empty((0, 3)), np.empty(0)
    for first in range(0, dims.prod(), _BATCH):
        cells = np.unravel_index(np.arange(first, min(first + _BATCH, dims.prod())), dims)
        points = left + (np.stack(cells, 1) + 0.5) * sides / dims
        best, heights = np.r_[best, points], np.r_[heights, height(points)]
        order = np.argsort(-heights)[:_CANDIDATES]
        best, heights = best[order], heights[order]
    if heights[0] == -np.inf:
        raise ValueError(f"the field is NaN everywhere, so it has no {kind}; give a smaller radius")
    around = np.indices((5, 5, 5)).reshape(3, -1).T - 2
    for halving in range(_HALVINGS):
        points = best[:, None] + around * step / 2 ** (halving + 1)
        found = height(points.reshape(-1, 3)).reshape(points.shape[:2])
        best, heights = points[np.arange(len(best)), found.argmax(1)], found.max(1)
    return sign * heights.max(), frame.wrapped(best[heights.argmax()])
