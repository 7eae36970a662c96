"""Registering our fields with yt, on a snapshot and on a grid's dataset alike."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from ..compat import fields as yt_fields
from ..compat.fields import Key
from ..compat.profiles import follow_field_scales
from ..units.frame import AXES
from .fields import FIELD_TYPE, Field, why_missing
from .values import MissingField

REDSHIFT_SPACE = " (redshift space)"  # the end of a label


def add_field(
    ds: Any,
    key: Key,
    field: Field,
    sampling: str,
    function: Callable[..., Any],
    provenance: dict[str, Any],
    **more: Any,
) -> None:
    """Register one field. Its label says if it is in redshift space, so every plot does."""
    follow_field_scales()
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


def add_refusal(ds: Any, key: Key, sampling: str, reason: str) -> None:
    """Make reading a field that is not there raise yt's error for that, with the reason."""
    yt_fields.add_refusal(ds, key, sampling, lambda: MissingField(reason))


def add_plane_velocities(ds: Any, kind: str, names: Iterable[str], suffix: str = "") -> list[Key]:
    """Register the velocity along an oblique slice's axes, which `annotate_velocity` draws."""
    keys = [(kind, f"cutting_plane_velocity_{axis}{suffix}") for axis in "xy"]
    for key, axis in zip(keys, "xy", strict=True):
        if {f"velocity_{axis}" for axis in AXES} <= set(names):
            function = partial(_along_plane, axis, suffix)
            ds.add_field(key, function=function, sampling_type="cell", units="cm/s", take_log=False)
        else:
            add_refusal(ds, key, "cell", why_missing("velocity_x"))
    return keys


def _along_plane(axis: str, suffix: str, field: Any, data: Any) -> Any:
    """The velocity along the "x" or "y" axis of a cutting plane, less yt's bulk velocity."""
    direction = data.get_field_parameter(f"cp_{axis}_vec")
    if direction is None:  # no cutting plane
        direction = [name == axis for name in AXES]
    bulk = data.get_field_parameter("bulk_velocity")
    return sum(
        (data[FIELD_TYPE, f"velocity_{name}{suffix}"] - bulk[k]) * float(direction[k])
        for k, name in enumerate(AXES)
    )
