"""Register our fields with yt, on a snapshot and on a grid's dataset alike."""

from collections.abc import Callable, Iterable
from functools import cache, partial, wraps
from inspect import signature
from typing import Any

from unyt import unyt_array
from yt.data_objects.static_output import Dataset
from yt.fields.derived_field import DerivedField
from yt.funcs import iter_fields
from yt.visualization.profile_plotter import ProfilePlot

from ..aliases import FieldKey, FieldName, YTContainer, YTDataset
from ..compat import fields as yt_fields
from ..units.frame import AXES
from .fields import FIELD_TYPE, Field, why_missing
from .values import MissingField, Provenance

REDSHIFT_SPACE = " (redshift space)"  # the end of a label


def add_field(
    ds: YTDataset,
    key: FieldKey,
    field: Field,
    sampling: str,
    function: Callable[..., unyt_array],
    provenance: Provenance,
    **more: object,
) -> None:
    """Register one field. Its label says if it is in redshift space, so every plot does."""
    _follow_field_scales()
    where = REDSHIFT_SPACE if provenance.get("redshift_space") is not None else ""
    ds.add_field(
        key,
        function=function,
        sampling_type=sampling,
        units=field.unit,
        display_name=field.display_name + where,
        take_log=field.log,
        force_override=True,
        **more,
    )


def add_plane_velocities(
    ds: YTDataset, kind: str, names: Iterable[str], suffix: str = ""
) -> list[FieldKey]:
    """Register the velocity along an oblique slice's axes, which `annotate_velocity` draws."""
    keys = [(kind, f"cutting_plane_velocity_{axis}{suffix}") for axis in "xy"]
    for key, axis in zip(keys, "xy", strict=True):
        if {f"velocity_{axis}" for axis in AXES} <= set(names):
            function = partial(_along_plane, axis, suffix)
            ds.add_field(key, function=function, sampling_type="cell", units="cm/s", take_log=False)
        else:
            yt_fields.add_refusal(ds, key, "cell", partial(MissingField, why_missing("velocity_x")))
    return keys


def _along_plane(axis: str, suffix: str, field: DerivedField, data: YTContainer) -> unyt_array:
    """Return the velocity along the "x" or "y" axis of a cutting plane, less yt's bulk velocity."""
    direction = data.get_field_parameter(f"cp_{axis}_vec")
    if direction is None:  # no cutting plane
        direction = [name == axis for name in AXES]
    bulk = data.get_field_parameter("bulk_velocity")
    return sum(
        (data[FIELD_TYPE, f"velocity_{name}{suffix}"] - bulk[k]) * float(direction[k])
        for k, name in enumerate(AXES)
    )


@cache
def _follow_field_scales() -> None:
    """Make yt's ProfilePlot give our fields linear axes. Only the first call does anything.

    ProfilePlot takes logarithms of both axes whatever a field's `take_log` says, and so silently
    drops every negative θ or δ. It asks the dataset nothing, and nothing that it calls can tell
    its default from the user's choice, so its constructor has to be wrapped. A call on a dataset
    without our fields reaches yt exactly as it was made.
    """
    by_yt = ProfilePlot.__init__

    @wraps(by_yt)
    def initialise(plot: ProfilePlot, *arguments: Any, **options: Any) -> None:
        source = arguments[0] if arguments else options.get("data_source")
        ds = source if isinstance(source, Dataset) else getattr(source, "ds", None)
        if FIELD_TYPE in getattr(ds, "fluid_types", ()):
            given = signature(by_yt).bind(plot, *arguments, **options).arguments
            if "x_log" not in given:
                options["x_log"] = _takes_log(ds, given["x_field"])
            if "y_log" not in given:
                options["y_log"] = {y: _takes_log(ds, y) for y in iter_fields(given["y_fields"])}
        by_yt(plot, *arguments, **options)

    ProfilePlot.__init__ = initialise  # type: ignore[method-assign, assignment]


def _takes_log(ds: YTDataset, field: FieldName) -> bool:
    """Return the field's own choice of scale if it is one of ours, and otherwise yt's default."""
    kind, name = key = yt_fields.resolve(ds, field)
    is_ours = kind == FIELD_TYPE or name.startswith(f"{FIELD_TYPE}_")
    return bool(ds.field_info[key].take_log) or not is_ours
