"""Images of our fields, and of fields that users derive from them, for one yt dataset."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from unyt import Unit, unyt_array

from ..compat import fields as yt_fields
from ..compat.fields import Key
from ..log import quietly
from ..results.fields import FIELD_TYPE
from .approximations import approximations
from .extremum import find_extremum
from .rays import Integrand, Projector
from .refinement import refined_image
from .sampler import Sampler
from .view import PointFunction, Projection, Selection, View

_BY_VOLUME = {("index", "ones"), ("index", "cell_volume"), ("index", "volume")}


class Painter:
    """Evaluates cell fields wherever a plot needs them, on a dataset that has no cells."""

    def __init__(self, ds: Any) -> None:
        self.ds = ds
        self._by_suffix: dict[str, Sampler] = {}
        #: What measures each of our cell fields, and under which name.
        self._ours: dict[Key, tuple[Sampler, str]] = {}

    def use(self, sampler: Sampler, suffix: str) -> None:
        """Take the fields with this suffix from this sampler, in place of any earlier one."""
        self._by_suffix[suffix] = sampler
        self._ours = {
            (FIELD_TYPE, name + ending): (each, name)
            for ending, each in self._by_suffix.items()
            for name in each.fields
        }

    def sampler_of(self, key: Key) -> Sampler | None:
        """The finest sampler behind a cell field, or None if it needs none or needs stored data."""
        inputs = [key] if key in self._ours else yt_fields.inputs(self.ds, key)
        behind = [self._ours[each][0] for each in inputs if each in self._ours]
        return min(behind, key=lambda sampler: sampler.radius, default=None)

    def can_evaluate(self, key: Key) -> bool:
        """Whether a field, or a weight, has a value at every point."""
        return key in _BY_VOLUME or self.sampler_of(key) is not None

    def function(self, key: Key, container: Any = None) -> PointFunction:
        """A field as a function of points, with the container's field parameters.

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

    def slice(
        self, key: Key, container: Any, view: View, selection: Selection | None
    ) -> unyt_array:
        """The field in a plane, indexed by column and row, and NaN outside the selection."""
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

    def project(
        self,
        key: Key,
        container: Any,
        view: View,
        selection: Selection | None,
        options: Projection,
    ) -> unyt_array:
        """A projection of the field, indexed by column and row, and NaN where no ray meets it."""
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
            min(self._sampler(k).radius for k in ([key] if is_uniform else [key, weight])),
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

    def extremum(self, key: Key, kind: str) -> tuple[unyt_array, unyt_array]:
        """The "min" or "max" of a field, and its position."""
        sampler = self._sampler(key)
        value, place = find_extremum(self.function(key), sampler.frame, sampler.radius, kind)
        return self.ds.quan(value, self.ds.field_info[key].units), self.ds.arr(place, "code_length")

    @contextmanager
    def on_gas(self, key: Key, gas: str, container: Any) -> Iterator[Key]:
        """Register, for a while, a field's values at the gas particles, and give its key."""
        evaluate, name = self.function(key, container), (gas, f"{key[1]}_at_particles")
        units = "" if key in _BY_VOLUME else self.ds.field_info[key].units
        function = yt_fields.at_particles(evaluate)
        self.ds.add_field(name, function=function, sampling_type="particle", units=units)
        try:
            yield name
        finally:
            yt_fields.remove(self.ds, [name])

    def _sampler(self, key: Any) -> Sampler:
        sampler = self.sampler_of(key)
        assert sampler is not None
        return sampler

    def _path_unit(self, sampler: Sampler) -> Unit:
        """yt's unit for the length of a ray, or code_length where yt has misread that unit."""
        own = self.ds.quan(1, "code_length")
        if np.isclose(own.to_value("cm"), sampler.frame.length_cm, rtol=1e-5, atol=0):
            return Unit(str(self.ds.unit_system["length"]), registry=self.ds.unit_registry)
        return own.units
