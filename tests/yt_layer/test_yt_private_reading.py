"""The private parts of yt that reading uses or overrides are still there.

What they do is pinned by the tests of each format, in the folder "reading".
"""

import inspect

import numpy as np
import pytest
import yt
from unyt import UnitRegistry
from yt.data_objects.static_output import Dataset
from yt.frontends.gadget.data_structures import GadgetDataset
from yt.frontends.gadget.io import IOHandlerGadgetBinary, IOHandlerGadgetHDF5
from yt.frontends.gadget_fof.data_structures import GadgetFOFDataset
from yt.frontends.stream.fields import StreamFieldInfo
from yt.frontends.swift.data_structures import SwiftDataset
from yt.frontends.tipsy.api import IOHandlerTipsyBinary, TipsyDataset

from yt_tessvel._yt.compat import reading as private
from yt_tessvel._yt.compat.uniform_grid import UniformDataset
from yt_tessvel._yt.snapshot import loading
from yt_tessvel._yt.snapshot.formats import tipsy
from yt_tessvel._yt.snapshot.formats.gadget import datasets, subfind
from yt_tessvel._yt.snapshot.formats.gadget.swift_frontend import TessvelSwiftDataset

OUR_OWN = {
    "_read_header",
    "_read_rows",
    "_spheres",
    "_abc_impl",
    "_reader_class",
    "_stated_cosmology",
}


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (loading.Corrected, GadgetDataset),
        (datasets.MendedBinary, GadgetDataset),
        (datasets._DirectIO, IOHandlerGadgetHDF5),
        (datasets._DirectIO, IOHandlerGadgetBinary),
        (datasets._Hdf5IO, IOHandlerGadgetHDF5),
        (datasets._BinaryIO, IOHandlerGadgetBinary),
        (private.SelectingIO, IOHandlerGadgetBinary),
        (subfind.MendedCatalogue, GadgetFOFDataset),
        (TessvelSwiftDataset, SwiftDataset),
        (tipsy.MendedTipsy, TipsyDataset),
        (private._SmoothingInMemory, IOHandlerTipsyBinary),
    ],
)
def test_what_we_override_exists_and_takes_the_same_arguments(ours, theirs):
    names = {name for name in vars(ours) if name[0] == "_" and name[1] != "_"} - OUR_OWN
    assert names
    for name in names:
        mine, original = getattr(ours, name), getattr(theirs, name)
        if inspect.isfunction(mine):
            inspect.signature(mine).bind(*inspect.signature(original).parameters)


def test_the_state_of_a_dataset(box_file):
    ds = yt.load(box_file, bounding_box=[[0, 2e4]] * 3, unit_base={"length": (1.0, "kpccm/h")})
    assert private.accepts(type(ds), str(box_file), {}) and ds in private.loaded_datasets()
    assert not private.accepts(SwiftDataset, str(box_file), {})
    assert private.has_bounding_box(ds) and all(private.own_periodicity(ds))
    assert list(private.users_unit_base(ds)) == ["length"]
    assert not private.has_index(ds) and not private.is_forced_periodic(ds)
    ds.force_periodicity()
    assert private.is_forced_periodic(ds)


def test_containers_and_chunks():
    x = np.linspace(0, 1, 10)
    ds = yt.load_particles({f"particle_position_{axis}": x for axis in "xyz"})
    ball = ds.sphere("c", 0.2, data_source=ds.r[:0.5, :, :])
    assert private.container_kinds(ball) == ["sphere", "region"] and private.has_index(ds)
    request = {"io": ["particle_position_x"]}
    found = [
        (number, values.tolist())
        for number, data in private.visit_chunks(ds, (0, 2), 4)
        for _, values in private.read_fields(ds.index.io, data, request)
    ]
    assert found == [(0, x[:4].tolist()), (2, x[8:].tolist())]


def test_the_shortcuts_in_making_a_dataset_lose_no_unit_and_no_field(box_grid, monkeypatch):
    quick = UniformDataset(box_grid.ds.frame, (4, 4, 4), "quick")
    fields = quick.derived_field_list
    monkeypatch.setattr(UniformDataset, "_field_info_class", StreamFieldInfo)
    monkeypatch.setattr(UniformDataset, "set_code_units", Dataset.set_code_units)
    usual = UniformDataset(box_grid.ds.frame, (4, 4, 4), "usual")
    assert fields == usual.derived_field_list and set(quick.field_info) == set(usual.field_info)
    assert type(quick.unit_registry) is UnitRegistry
    assert quick.unit_registry.lut == usual.unit_registry.lut
    assert quick.quan(1, "km/s").in_base("code") == usual.quan(1, "km/s").in_base("code")
