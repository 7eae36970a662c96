"""How yt evaluates, finds and forgets derived fields."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps

import numpy as np
from unyt import unyt_array
from yt.fields.derived_field import DerivedField
from yt.fields.field_detector import FieldDetector
from yt.utilities.exceptions import YTFieldNotFound, YTNonIndexedDataContainer

from ..aliases import FieldKey, FieldName, YTContainer, YTDataset

_POSITIONS = (("index", "x"), ("index", "y"), ("index", "z"))


def resolve(ds: YTDataset, field: FieldName) -> FieldKey:
    """Return the full key of a field that is named in any of yt's ways."""
    return ds._get_field_info(field).name


def remove(ds: YTDataset, keys: list[FieldKey]) -> None:
    """Remove derived fields, and the values of them that data containers still hold."""
    for key in keys:
        ds.field_info.pop(key, None)
        ds.field_dependencies.pop(key, None)
    ds.derived_field_list = [key for key in ds.derived_field_list if key not in keys]
    ds._determined_fields.clear()
    for container in ds.objects:
        with suppress(ReferenceError):
            for key in keys:
                container.field_data.pop(key, None)


def add_refusal(
    ds: YTDataset, key: FieldKey, sampling: str, error: Callable[[], Exception]
) -> None:
    """Make every way of reading a field raise an error. The field stays out of yt's lists."""
    ds.field_dependencies[key] = refuse = _Refusal(error)  # covering grids run no validators
    ds.field_info.add_field(
        key,
        function=lambda field, data: refuse(data),
        sampling_type=sampling,
        units="",
        validators=[refuse],
    )


class _Refusal:
    """Raises when yt validates a field, and when it asks what the field depends on."""

    def __init__(self, error: Callable[[], Exception]) -> None:
        self._error = error

    def __call__(self, data: YTContainer) -> None:
        raise self._error()

    @property
    def requested(self) -> None:
        return self(None)


def explain_missing_cells(ds: YTDataset, cure: str) -> None:
    """Add a cure to the two errors that yt's profiles of cell fields meet among particles.

    A profile reads its weight, by default the gas mass, and the cells' geometry before it reaches
    any field of ours. The errors keep their types, and only this dataset is changed.
    """

    def explained(by_yt: Callable[..., object]) -> Callable[..., object]:
        @wraps(by_yt)
        def call(*arguments: object, **options: object) -> object:
            try:
                return by_yt(*arguments, **options)
            except (YTFieldNotFound, YTNonIndexedDataContainer) as error:
                kind = _EXPLAINED.get(type(error))
                if kind is None or getattr(error, "field", ("gas", "mass")) != ("gas", "mass"):
                    raise
                clearer = kind.__new__(kind)
                clearer.__dict__.update(vars(error), cure=cure)
                raise clearer from None

        return call

    ds._get_field_info = explained(ds._get_field_info)
    for (kind, _), field in ds.field_info.items():
        if kind == "index":
            field._function = explained(field._function)


class _WithCure:
    """Adds a cure to the message of one of yt's errors."""

    cure = ""

    def __str__(self) -> str:
        return f"{super().__str__()}\n{self.cure}"


_EXPLAINED: dict[type, type[Exception]] = {
    kind: type(kind.__name__, (_WithCure, kind), {})
    for kind in (YTFieldNotFound, YTNonIndexedDataContainer)
}


def inputs(ds: YTDataset, key: FieldKey) -> list[FieldKey]:
    """Return the derived fields that a cell field reads, or none if it reads stored data too."""
    about = ds.field_info[key]
    if about.sampling_type == "particle" or about.is_sph_field or key[0] in ("index", "deposit"):
        return []
    detector = about.get_dependencies(ds=ds)
    return [] if detector.requested else list(detector)


def has_own_positions(container: YTContainer) -> bool:
    """Return whether a container makes its own cells, as covering grids do even among particles."""
    return isinstance(container, FieldDetector) or _POSITIONS[0] in container._container_fields


def at_particles(evaluate: Callable[[np.ndarray], np.ndarray]) -> Callable[..., unyt_array]:
    """Return the function of a particle field whose values are a function of (n, 3) positions."""

    def function(field: DerivedField, data: YTContainer) -> unyt_array:
        positions = data[field.name[0], "particle_position"]
        if isinstance(data, FieldDetector):
            return data.ds.arr(np.ones(len(positions)), field.units)
        points = np.asarray(positions.to_value("code_length"), np.float64).reshape(-1, 3)
        return data.ds.arr(evaluate(points), field.units)

    return function


class Points(dict):
    """A stand-in for a data container, on which cell fields are evaluated at (n, 3) points."""

    _container_fields = _POSITIONS

    def __init__(self, ds: YTDataset, points: np.ndarray, container: YTContainer = None) -> None:
        super().__init__(zip(_POSITIONS, ds.arr(points.T, "code_length"), strict=True))
        self["index", "ones"] = ds.arr(np.ones(len(points)), "")
        self.ds, self._container = ds, container or ds.all_data()
        self.get_field_parameter = self._container.get_field_parameter
        self.has_field_parameter = self._container.has_field_parameter

    def __missing__(self, field: FieldName) -> unyt_array:
        key = resolve(self.ds, field)
        if key not in self:
            about = self.ds.field_info[key]
            found = about(self)
            self[key] = self.ds.arr(found).to(about.units or "")
        return self[key]
