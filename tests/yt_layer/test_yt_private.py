"""What we assume of yt's private parts. The hooks' effects are tested with the plots they serve."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import yt
from yt.geometry.coordinates.cartesian_coordinates import CartesianCoordinateHandler
from yt.testing import fake_particle_ds, fake_random_ds
from yt.utilities.object_registries import data_object_registry, output_type_registry

import yt_tessvel
from yt_tessvel._yt.compat import fields, plots
from yt_tessvel._yt.on_demand.painter import Painter

PACKAGE = Path(yt_tessvel.__file__).parent
PRIVATE = PACKAGE / "_yt" / "compat"
#: It holds subclasses of yt's frontends, which the tests of reading pin.
FRONTENDS = PACKAGE / "_yt" / "snapshot"
NAMED_TUPLES = {"_replace", "_asdict", "_make", "_fields"}


def nodes(files):
    return (node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8"))))


def private_attributes(files):
    """Each name with one leading underscore that is read from an object, and if it is not yt's."""
    for node in nodes(files):
        if isinstance(node, ast.Attribute) and re.match("_[a-zA-Z]", node.attr):
            is_own = isinstance(node.value, ast.Name) and node.value.id in (
                "self",
                "cls",
                "argparse",
            )
            if isinstance(node.ctx, ast.Load) and node.attr not in NAMED_TUPLES:
                yield node.attr, is_own


def defined(files):
    """The names of the functions and attributes that some files define."""
    for node in nodes(files):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Store):
            yield getattr(node, "attr", None) or node.id


def test_no_other_module_reaches_into_yt():
    ours = [file for layer in ("_yt", "_plots", "_cli") for file in (PACKAGE / layer).rglob("*.py")]
    others = [file for file in ours if not {PRIVATE, FRONTENDS} & set(file.parents)]
    known = set(defined(others))
    found = {
        (file.name, name)
        for file in others
        for name, is_own in private_attributes([file])
        if not is_own and name not in known
    }
    assert not found


def test_yt_still_has_every_private_name_that_we_read():
    files = list(PRIVATE.glob("*.py"))
    wanted = {name for name, _ in private_attributes(files)} - set(defined(files))
    assert "_determined_fields" in wanted
    for source in Path(yt.__file__).parent.rglob("*.py"):
        wanted -= set(re.findall(r"\b_\w+", source.read_text("utf-8")))
    assert not wanted


@pytest.mark.parametrize(
    ("owner", "name", "first"),
    [
        (CartesianCoordinateHandler, "pixelize", "self dimension data_source field bounds size"),
        (CartesianCoordinateHandler, "pixelize_line", "self field start_point end_point npoints"),
        (yt.data_objects.static_output.Dataset, "_find_extremum", "self field ext source"),
        (yt.data_objects.static_output.Dataset, "_get_field_info", "self field"),
        (plots.OffAxisProjectionFixedResolutionBuffer, "_generate_image_and_mask", "self item"),
        (yt.SlicePlot.__subclasses__()[0], "_get_axes_unit_labels", "self unit_x unit_y"),
        (yt.ProfilePlot, "__init__", "self data_source x_field y_fields"),
    ],
)
def test_the_methods_that_we_wrap_keep_their_arguments(owner, name, first):
    assert " ".join(inspect.signature(getattr(owner, name)).parameters).startswith(first)


def test_our_classes_stay_out_of_yts_registries(box_grid):
    Painter(fake_particle_ds())
    enrolled = [*data_object_registry.values(), *output_type_registry.values()]
    grids = [kind for kind in enrolled if kind in type(box_grid.ds).__mro__[:2]]
    assert not grids and all(
        kind.__module__.startswith("yt.") for kind in data_object_registry.values()
    )


def test_a_grids_dataset_is_worked_through_a_few_blocks_at_a_time(open_flow):
    grid = open_flow.covering_grid(0, (5 * 64, 1, 1), left_edge=2, right_edge=8)
    assert [chunk["index", "x"].size for chunk in grid.chunks([], "io")] == [4 * 64, 64]


def test_a_removed_field_is_gone_from_the_dataset_and_its_containers():
    ds, key = fake_random_ds(2), ("gas", "twice")
    ds.add_field(key, lambda field, data: 2 * data["index", "ones"], sampling_type="cell", units="")
    everything = ds.all_data()
    assert everything[key].sum() == 16 and fields.resolve(ds, "twice") == key
    fields.remove(ds, [key])
    with pytest.raises(yt.utilities.exceptions.YTFieldNotFound):
        everything[key]


def test_derived_fields_are_evaluated_at_points_unless_they_need_stored_data():
    ds, key = fake_random_ds(2), ("gas", "sum")

    def total(field, data):
        return data["index", "x"] + data["index", "z"]

    ds.add_field(key, total, sampling_type="cell", units="mm")
    assert fields.Points(ds, np.array([[1.0, 2, 3]]))[key].d == pytest.approx([40])
    assert ("index", "z") in fields.inputs(ds, key) and not fields.inputs(ds, ("gas", "mass"))
    assert fields.has_own_positions(ds.r[::2j, ::2j, ::2j])
    assert not fields.has_own_positions(ds.all_data())
