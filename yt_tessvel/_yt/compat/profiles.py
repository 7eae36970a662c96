"""Linear axes by default when yt's ProfilePlot shows our fields.

ProfilePlot takes logarithms of both axes whatever the field's `take_log` says, and so silently
drops every negative θ or δ. It asks the dataset nothing, so this is the one place where we wrap a
class of yt. Calls with other fields, or with `x_log=` and `y_log=` given, go through unchanged.
"""

from functools import cache, wraps
from inspect import signature
from typing import Any

from yt.data_objects.static_output import Dataset
from yt.funcs import iter_fields
from yt.visualization.profile_plotter import ProfilePlot

from ..results.fields import FIELD_TYPE
from .fields import resolve


@cache
def follow_field_scales() -> None:
    """Make ProfilePlot follow the `take_log` of our fields. Only the first call does anything."""
    by_yt = ProfilePlot.__init__

    @wraps(by_yt)
    def initialise(*arguments: Any, **options: Any) -> None:
        given = signature(by_yt).bind(*arguments, **options).arguments
        source = given["data_source"]
        ds = source if isinstance(source, Dataset) else getattr(source, "ds", None)
        if FIELD_TYPE in getattr(ds, "fluid_types", ()):
            given.setdefault("x_log", _takes_log(ds, given["x_field"]))
            given.setdefault(
                "y_log", {y: _takes_log(ds, y) for y in iter_fields(given["y_fields"])}
            )
        by_yt(**given)

    ProfilePlot.__init__ = initialise  # type: ignore[method-assign]


def _takes_log(ds: Any, field: Any) -> bool:
    """The field's own preference if it is one of ours, and otherwise yt's default."""
    kind, name = key = resolve(ds, field)
    is_ours = kind == FIELD_TYPE or name.startswith(f"{FIELD_TYPE}_")
    return bool(ds.field_info[key].take_log) or not is_ours
