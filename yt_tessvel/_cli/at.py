"""``yt-tessvel at``: the fields at the points of a catalogue."""

from argparse import Namespace
from pathlib import Path

from .._yt.flow import VelocityField, snapshot_of
from .._yt.io.files import save
from .._yt.results.values import columns_of, with_missing
from .._yt.units import arguments as checks
from . import outputs
from .catalogue import points_in
from .parser import OF_ESTIMATE, given
from .session import FieldChoice, choose_fields, open_flow, say

_AXES = "web_axes"


def run(arguments: Namespace) -> None:
    """Write a file for each radius, with the catalogue's points in their own order."""
    output = arguments.output or Path(f"{arguments.catalogue.stem}_tessvel.csv")
    paths = outputs.one_per_radius(outputs.checked_name(output, outputs.RESULTS), arguments.radius)
    if arguments.keep and output.suffix not in outputs.TABLES:
        raise ValueError("--keep copies columns to a table; give an output that ends in .csv")
    outputs.check_dtype(output, arguments)
    outputs.check_outputs(paths, arguments)

    flow = open_flow(arguments.snapshot, arguments)
    frame, choice = snapshot_of(flow).frame, _choose_fields(flow, arguments)
    if arguments.radius:
        checks.radii(frame, arguments.radius)
    catalogue = points_in(snapshot_of(flow), arguments)
    keywords = given(arguments, *OF_ESTIMATE, "window")
    for radius, path in zip(arguments.radius or [catalogue.radii], paths, strict=True):
        values = flow.at(catalogue.positions, radius, fields=choice.asked, **keywords)
        values = with_missing(values, catalogue.is_present)
        if path.suffix in outputs.TABLES:
            fields = columns_of(values, choice.written)
            ours = outputs.field_columns(frame, values.positions.d, values.radius.d, fields)
            kept = {
                f"catalogue_{title}" if title.partition(" [")[0] in ours else title: column
                for title, column in catalogue.kept.items()
            }
            outputs.on_root(outputs.write_table, kept | ours, path, arguments.overwrite)
        else:
            save(values, path, **given(arguments, "only", "overwrite", "dtype"))
            say(f"Wrote {path}")


def _choose_fields(flow: VelocityField, arguments: Namespace) -> FieldChoice:
    """Return the fields that are asked for. The web's axes, which no grid has, come last."""
    fields, only = (
        [name for name in names or () if name != _AXES]
        for names in (arguments.fields, arguments.only)
    )
    choice = choose_fields(flow, Namespace(**vars(arguments) | {"only": only or None}), fields)
    if _AXES not in (arguments.only or arguments.fields):
        return choice
    others = choice.written if only or not arguments.only else []
    return choice._replace(written=[*others, _AXES])
