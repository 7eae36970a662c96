"""Saving and loading."""

import errno
import json
import os
import pickle
import shutil
import tempfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import h5py
import linear_flow as linear
import numpy as np
import pytest
import unyt
import yt
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_allclose, assert_array_equal

import yt_tessvel as tv
from yt_tessvel._yt.io import files, layout, writer

THETA = ("tessvel", "theta")
DATA = Path(__file__).parent / "data"
VERSION_1 = DATA / "version_1.h5"


@pytest.fixture(scope="module")
def saved(box_grid, tmp_path_factory):
    return tv.save(box_grid, tmp_path_factory.mktemp("saved") / "out.h5")


@pytest.fixture
def copy(saved, scratch):
    return Path(shutil.copy(saved, "copy.h5"))


def ours(grid):
    return [key for key in grid.ds.derived_field_list if key[0] == "tessvel"]


@pytest.mark.parametrize("kind", ["periodic", "part", "no cosmology"])
def test_a_grid_comes_back_the_same(kind, box_grid, open_grid, bare_flow, scratch):
    grid = {"periodic": box_grid, "part": open_grid}.get(kind) or bare_flow.covering_grid(
        (2, "kpc"), 4
    )
    back = tv.load(tv.save(tv.load(tv.save(grid, "once.h5")), "twice.h5"))
    assert sorted(ours(back)) == sorted(ours(grid)) and len(ours(grid)) > 20
    for key in ours(grid):
        assert_array_equal(back[key].d, grid[key].d)
        assert str(back[key].units) == str(grid[key].units)
        assert back.ds.field_info[key].display_name == grid.ds.field_info[key].display_name
    assert back.ds.parameters["tessvel"] == grid.ds.parameters["tessvel"]
    assert back.ds.frame == grid.ds.frame
    assert sorted(os.listdir()) == ["once.h5", "twice.h5"]


def test_plain_yt_opens_and_plots_it(saved, box_grid):
    ds, key = yt.load(saved), ("grid", "theta")
    assert type(ds).__module__.startswith("yt.") and all(ds.periodicity)
    assert (ds.current_redshift, ds.hubble_constant) == pytest.approx((1, 0.7))
    assert_allclose(ds.domain_width.to_value("Mpccm/h"), 40, rtol=1e-6)
    assert json.loads(ds.parameters["tessvel"])["radius_label"] == "5 Mpccm/h"
    plot = yt.SlicePlot(ds, "z", key, center=([20, 20, 12], "Mpccm/h"), buff_size=(8, 8))
    assert_allclose(plot.frb[key].d.T, box_grid[THETA].d[:, :, 2], atol=1e-12)


def test_plain_yt_sees_a_part_where_it_is_and_not_periodic(open_grid, scratch):
    ds = yt.load(tv.save(open_grid, "part.h5"))
    cells = ds.all_data()
    where = np.stack([cells["index", axis].to_value("Mpccm/h") for axis in "xyz"], -1)
    assert_allclose(cells["grid", "temperature"].to_value("K"), linear.temperature(where))
    assert len(where) == 120 and not any(ds.periodicity)


def test_a_version_1_file_stays_readable(scratch):
    """It holds the linear flow, in 3 × 2 × 1 cells from 2 to 8 Mpccm/h."""
    grid, centres = tv.load(VERSION_1), linear.centres([2] * 3, [8] * 3, (3, 2, 1))
    assert_allclose(grid[THETA], linear.THETA, rtol=1e-8)
    assert_allclose(grid["tessvel", "temperature"].to_value("K"), linear.temperature(centres))
    assert_allclose(grid.right_edge.to_value("Mpc"), 8 / 0.7 / 2)
    plain = yt.load(shutil.copy(VERSION_1, "old.h5"))
    assert_allclose(plain.data["grid", "theta"], linear.THETA, rtol=1e-8)


def test_files_have_all_the_attributes_of_version_1(saved):
    with h5py.File(saved) as new, h5py.File(VERSION_1) as old:
        assert new.attrs["tessvel_format"] == 3 and set(new.attrs) >= set(old.attrs)
        assert set(json.loads(new.attrs["tessvel_frame"])) >= set(
            json.loads(old.attrs["tessvel_frame"])
        )


@pytest.mark.parametrize("name", ["version_1", "version_2_grid", "version_2_points"])
def test_older_files_give_the_very_numbers_that_they_hold(name, scratch):
    found = tv.load(DATA / f"{name}.h5")
    again = tv.load(tv.save(found, "again.h5"))
    with h5py.File(DATA / f"{name}.h5") as file:
        for field, array in file.get("grid", file.get("data")).items():
            assert_array_equal(found["tessvel", field].d, array)
            assert found["tessvel", field].units == unyt.Unit(array.attrs["units"])
            assert_allclose(again["tessvel", field].d, array, rtol=1e-14, atol=1e-32)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_plain_h5py_and_yt_read_numbers_of_ordinary_size(dtype, scratch):
    x, mass = linear.positions(), (np.full(1208, 3e10), "Msun")
    flow = tv.VelocityField.from_arrays(
        (x, "Mpccm/h"),
        (linear.velocity(x), "km/s"),
        masses=mass,
        fields={"gas": (2e40 * linear.temperature(x), "g")},
        **linear.COSMOLOGY,
    )
    options = {"fields": ["velocity", "density", "gas"], "left_edge": 3, "right_edge": 7}
    grid = flow.covering_grid(linear.RADIUS, 3, **options)
    back, plain = tv.load(tv.save(grid, "out.h5", dtype=dtype)), yt.load("out.h5").data
    where, rounding = linear.centres([3] * 3, [7] * 3, [3] * 3), 4 * np.finfo(dtype).eps
    gas = unyt.unyt_quantity(2e40, "g").to_value("Msun")
    with h5py.File("out.h5") as file:
        for name, unit, expected in (
            ("vorticity_x", "km/s/Mpc", linear.rates()["vorticity_x"]),
            ("velocity_y", "km/s", linear.velocity(where)[..., 1]),
            ("density", "Msun/kpc**3", grid["tessvel", "density"].to_value("Msun/kpc**3")),
            ("gas_gradient_z", "Msun/Mpc", gas * 5 * 0.7 * 2),
        ):
            array = file["grid"][name]
            assert (array.attrs["units"], array.dtype) == (unit, dtype)
            assert_allclose(array, expected, rtol=1e-8 + rounding)
        assert file["grid/density"][...].astype("float32").std() > 1
        assert file.attrs["code_length"] == "Mpccm/h"
    for key in ours(grid):
        assert (back[key].dtype, back[key].units) == (np.float64, grid[key].units)
        assert_allclose(back[key].d, grid[key].d, rtol=rounding * (dtype == "float32"))
        in_yt = plain["grid", key[1]].astype(float).to_value(str(grid[key].units))
        assert_allclose(in_yt, grid[key].d, rtol=rounding)


def test_float32_halves_a_file_or_is_refused(open_flow, scratch):
    points = open_flow.at(np.random.default_rng(0).uniform(2, 8, (20_000, 3)), 0)
    half, whole = (tv.save(points, f"{kind}.h5", dtype=kind) for kind in ("f4", "f8"))
    assert whole.stat().st_size - half.stat().st_size == pytest.approx(4 * 29 * 20_000, rel=1e-3)
    assert_array_equal(tv.load(half).positions.d, points.positions.d)
    for dtype in ("float16", "int32", "fl"):
        with pytest.raises(ValueError, match='dtype must be "float64" or "float32"'):
            tv.save(points, "none.h5", dtype=dtype)
    x = linear.positions()
    for size in (1e-50, 1e50):
        flow = tv.VelocityField.from_arrays(x, x, fields={"odd": size * x[:, 0]})
        with pytest.raises(ValueError, match='"odd" reaches .* dtype="float64"'):
            tv.save(flow.at([5, 5, 5], 0, fields="odd"), "none.h5", dtype="float32")
    assert sorted(os.listdir()) == ["f4.h5", "f8.h5"]


@settings(max_examples=25)
@given(hnp.arrays(np.uint32, hnp.array_shapes(max_side=30)), st.data())
def test_hdf5_accepts_the_chunks_and_checksums_that_we_write(numbers, data):
    chunk = tuple(data.draw(st.integers(max(n // 3, 1), n)) for n in numbers.shape)
    with closing(writer.Draft()) as draft, tempfile.TemporaryFile() as stream:
        array = draft.reserve("a", numbers.shape, chunk, numbers.dtype, {})
        array.write(stream, (0,) * numbers.ndim, numbers)
        with pytest.raises(OSError, match="signature"):
            h5py.File(stream)
        draft.finish(stream)
        with h5py.File(stream) as file:
            assert file["a"].fletcher32
            assert_array_equal(file["a"], numbers)


def test_an_existing_file_is_replaced_only_on_request(copy, open_grid):
    before = copy.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        tv.save(open_grid, copy)
    assert copy.read_bytes() == before
    assert tv.load(tv.save(open_grid, copy, overwrite=True))[THETA].shape == (6, 5, 4)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(copy, open_grid, monkeypatch, error):
    def fail(*_):
        raise error

    before = copy.read_bytes()
    monkeypatch.setattr(layout, "write_fields", fail)
    with pytest.raises(type(error)):
        tv.save(open_grid, copy, overwrite=True)
    assert copy.read_bytes() == before and os.listdir() == [copy.name]


@pytest.mark.parametrize("links", [True, False])
def test_a_file_that_appears_during_the_write_is_kept(open_grid, scratch, monkeypatch, links):
    def no_links(*_):
        raise OSError(errno.EPERM, "not on this disk")

    if not links:
        monkeypatch.setattr(os, "link", no_links)
    assert tv.save(open_grid, "free.h5").exists()
    monkeypatch.setattr(layout, "write_fields", lambda *_: Path("out.h5").write_text("theirs"))
    with pytest.raises(FileExistsError):
        tv.save(open_grid, "out.h5")
    assert Path("out.h5").read_text() == "theirs" and len(os.listdir()) == 2


def test_bad_arguments_of_save(open_grid, scratch):
    Path("folder.h5").mkdir()
    for path, error, message in (
        ("out.hdf5", ValueError, "must end in"),
        ("nowhere/out.h5", FileNotFoundError, "no folder nowhere"),
        ("folder.h5", IsADirectoryError, "is a folder"),
        (None, TypeError, "file name"),
    ):
        with pytest.raises(error, match=message):
            tv.save(open_grid, path, overwrite=True)
    for other in ([open_grid], open_grid.ds.covering_grid(0, [2, 2, 2], 2)):
        with pytest.raises(TypeError, match="expected"):
            tv.save(other, "out.h5")


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file(copy, share):
    os.truncate(copy, int(share * copy.stat().st_size))
    with pytest.raises(ValueError, match="truncated or damaged"):
        tv.load(copy)


def test_one_wrong_bit_or_a_missing_field_is_noticed(copy, saved):
    with h5py.File(copy) as file:
        offset = file["grid/velocity_x_gradient_x"].id.get_chunk_info(0).byte_offset
    content = bytearray(copy.read_bytes())
    content[offset + 100] ^= 1
    copy.write_bytes(content)
    with h5py.File(shutil.copy(saved, "less.h5"), "r+") as file:
        del file["grid/sampling"]
    for path in (copy, "less.h5"):
        with pytest.raises(ValueError, match="truncated or damaged"):
            tv.load(path)


@pytest.mark.parametrize(
    "text", [b'"radius": 5', b'"hubble": 3', b"km/s/Mpc", b'"sigma", ', b"yt_data_con", b'_format"']
)
def test_one_wrong_bit_in_the_header_is_noticed(copy, text):
    content = bytearray(copy.read_bytes())
    content[content.index(text) + len(text) - 1] ^= 2
    copy.write_bytes(content)
    with pytest.raises(ValueError, match="truncated or damaged"):
        tv.load(copy)
    assert not files.is_saved(copy, {})


@pytest.mark.parametrize("heap", [bytes.index, bytes.rindex])
@pytest.mark.parametrize("size", [0, 2**64 - 16])
def test_a_heap_of_strings_that_hdf5_would_walk_for_ever_is_noticed(copy, heap, size):
    """The heap's first entry is made one that takes no room: free space, or 16 bytes short."""
    content = copy.read_bytes()
    start = heap(content, b"GCOL") + 16
    entry = np.array([size > 0, size], "<u8").tobytes()
    copy.write_bytes(content[:start] + entry + content[start + 16 :])
    with pytest.raises(ValueError, match="truncated or damaged"):
        tv.load(copy)


def test_attributes_may_be_added_but_not_changed(copy):
    with h5py.File(copy, "r+") as file:
        file.attrs["label"] = file["grid/theta"].attrs["label"] = "training set"
    assert files.is_saved(copy, {"method": "delaunay"}) and not files.is_saved(copy, {"thin": 1})
    with h5py.File(copy, "r+") as file:
        file["grid/velocity_x"].attrs["load_factor"] = 1.0
    with pytest.raises(ValueError, match='"load_factor" of "grid/velocity_x" fails its checksum'):
        tv.load(copy)


def test_a_disk_without_locks(saved, monkeypatch):
    def opened(*arguments, locking=None, file=h5py.File, **options):
        if locking is not False:
            raise OSError(errno.ENOLCK, "unable to lock file")
        return file(*arguments, locking=locking, **options)

    monkeypatch.setattr(files, "h5py", SimpleNamespace(File=opened, is_hdf5=h5py.is_hdf5))
    assert tv.load(saved)[THETA].shape == (8, 8, 8)


def test_a_grid_on_disk_is_not_mixed_with_what_is_copied_over_it(copy, box_grid, monkeypatch):
    monkeypatch.setattr(files, "LARGEST_IN_MEMORY", 0)
    replaced = tv.load(copy)
    tv.save(box_grid, copy, only="delta", overwrite=True)
    assert_array_equal(replaced[THETA].d, box_grid[THETA].d)
    rewritten = tv.load(copy)
    copy.write_bytes(copy.read_bytes())
    with pytest.raises(ValueError, match="has changed since it was loaded"):
        rewritten["tessvel", "delta"]


def test_foreign_newer_and_missing_files(copy, box_file):
    Path("text.h5").write_text("not HDF5")
    for path in ("text.h5", box_file):
        with pytest.raises(ValueError, match="not a grid that yt_tessvel saved"):
            tv.load(path)
    with h5py.File(copy, "r+") as file:
        file.attrs["tessvel_format"] = 4
    with pytest.raises(ValueError, match="version 4.*upgrade"):
        tv.load(copy)
    with pytest.raises(FileNotFoundError, match="no file"):
        tv.load("absent.h5")


def test_only_the_named_fields_are_written(box_grid, scratch):
    names = ["theta", "web_class", "velocity_x", "velocity_y", "velocity_z"]
    path = tv.save(grid=box_grid, path="some.h5", only=[THETA, "web_class", "velocity"])
    with h5py.File(path) as file:
        assert sorted(file["grid"]) == sorted(names) and file.attrs["tessvel_format"] == 3
    back = tv.load(tv.save(tv.load(path), "again.h5"))
    assert list(back.ds.values.fields) == names
    for name in names:
        assert_array_equal(back["tessvel", name].d, box_grid["tessvel", name].d)
    assert_array_equal(yt.load(path).data["grid", "theta"].d, box_grid[THETA].d)
    for only, message in ((["thetta"], "closest are .*theta"), ([], "empty")):
        with pytest.raises(ValueError, match=message):
            tv.save(box_grid, "none.h5", only=only)
    assert not Path("none.h5").exists()


@pytest.mark.parametrize("shape", [(), (0,), (5,), (2, 4)])
def test_the_fields_at_points_come_back_the_same(box_flow, shape, scratch):
    random = np.random.default_rng(0)
    points, radii = random.uniform(0, 40, (*shape, 3)), random.uniform(4, 6, shape)
    radius = (radii if len(shape) == 1 else 5, "Mpccm/h")
    found = box_flow.at((points, "Mpccm/h"), radius, fields=["velocity"])
    back = tv.load(tv.save(found, "points.h5"))
    assert list(back) == list(found) and back.provenance == found.provenance
    for name in found:
        assert back[name].shape == shape and back[name].units == found[name].units
        assert_array_equal(back[name].d, found[name].d)
    assert_allclose(back.positions.to_value("Mpccm/h"), points)
    assert_allclose(back.radius.to_value("Mpccm/h"), radius[0])
    assert list(tv.load(tv.save(found, "theta.h5", only="theta"))) == ["theta"]
    if points.size:
        plain = yt.load("points.h5").data
        assert_array_equal(plain["data", "theta"].d, found["theta"].d.ravel())
        assert_allclose(plain["points", "position_y"].to_value("Mpccm/h"), points[..., 1].ravel())


def test_spectra_come_back_the_same(box_flow, scratch):
    spectra = box_flow.power_spectra(8)
    back = tv.load(tv.save(spectra, "spectra.h5"))
    for name in ("k", "theta_theta", "delta_theta", "omega_omega", "modes", "k_max", "trusted"):
        one, other = getattr(back, name), getattr(spectra, name)
        assert repr(one) == repr(other) and np.array_equal(one, other)
    assert (back.frame, back.provenance) == (spectra.frame, spectra.provenance)
    plain = yt.load("spectra.h5").data
    assert_allclose(plain["data", "k"].to_value("1/Mpc"), spectra.k.to_value("1/Mpc"))
    with pytest.raises(ValueError, match="saved whole"):
        tv.save(spectra, "part.h5", only=["k"])


def test_version_2_files_stay_readable():
    """They hold the linear flow in six cells and at two points, and the spectra of a box."""
    assert_allclose(tv.load(DATA / "version_2_grid.h5")[THETA], np.full((3, 2, 1), linear.THETA))
    points = tv.load(DATA / "version_2_points.h5")
    where = points.positions.to_value("Mpccm/h")
    assert_allclose(where, [[4, 5, 6], [5, 5, 5]])
    assert_allclose(points["temperature"].to_value("K"), linear.temperature(where))
    spectra = tv.load(DATA / "version_2_spectra.h5")
    assert spectra.method == "delaunay" and spectra.modes[0] == 18
    assert_allclose(spectra.k[0].to_value("h/Mpccm"), 2 * np.pi / 40 * (6 + 12 * 2**0.5) / 18)


def test_a_version_3_file_stays_readable():
    """It holds the linear flow in six cells, as float32."""
    grid = tv.load(DATA / "version_3.h5")
    for name, unit, expected in (
        ("theta", "", linear.THETA),
        ("vorticity_x", "km/s/Mpc", linear.rates()["vorticity_x"]),
        ("temperature_gradient_z", "K/(Mpccm/h)", linear.WARMING[2]),
    ):
        assert_allclose(grid["tessvel", name].to_value(unit), np.full((3, 2, 1), expected))


def test_unknown_provenance_survives(saved, scratch):
    grid = tv.load(saved)
    grid.ds.parameters["tessvel"]["new"] = {"axis": np.arange(2.0), "count": np.int32(3)}
    back = tv.load(tv.save(grid, "new.h5"))
    assert back.ds.parameters["tessvel"]["new"] == {"axis": [0, 1], "count": 3}


def test_a_large_grid_stays_on_disk_and_is_read_in_parts(copy, box_grid, monkeypatch):
    monkeypatch.setattr(files, "LARGEST_IN_MEMORY", 0)
    monkeypatch.setattr(files, "_BLOCK", 3)
    with h5py.File(copy) as file:
        offset = file["grid/delta"].id.get_chunk_info(1).byte_offset
    with copy.open("r+b") as stream:
        stream.seek(offset)
        stream.write(b"damage")
    lazy, delta = tv.load(copy), ("tessvel", "delta")
    for select in (
        lambda ds: ds.slice("z", ds.domain_center[2] * 0.9),
        lambda ds: ds.sphere(ds.domain_left_edge, (13, "Mpccm/h")),
        lambda ds: ds.covering_grid(0, ds.domain_right_edge * 0.75, 4),
    ):
        assert_array_equal(select(lazy.ds)[THETA].d, select(box_grid.ds)[THETA].d)
    first_planes = lazy.ds.covering_grid(0, lazy.left_edge, (2, 8, 8))
    assert_array_equal(first_planes[delta].d, box_grid[delta].d[:2])
    with pytest.raises(ValueError, match="truncated or damaged"):
        lazy[delta]
    sent = pickle.loads(pickle.dumps(lazy.ds.values.stored["sampling"]))
    assert_array_equal(sent, box_grid["tessvel", "sampling"].d)
    assert_array_equal(tv.load(tv.save(lazy, "theta.h5", only="theta"))[THETA], box_grid[THETA])


def test_theta_takes_its_noise_along(scratch):
    x = linear.positions()
    flow = tv.VelocityField.from_arrays(
        (x, "Mpc"), (np.sin(x), "km/s"), 10, hubble=(70, "km/s/Mpc"), velocity_errors=0.3
    )
    grid = flow.covering_grid((1.5, "Mpc"), 4)
    for field, path in (
        ("theta", flow.save_grid("direct.h5", (1.5, "Mpc"), 4, only="theta")),
        ("velocity_divergence", tv.save(grid, "later.h5", only="velocity_divergence")),
    ):
        found, expected = tv.moments(tv.load(path), field), tv.moments(grid, field)
        assert found.noise > 0 and found.rms == pytest.approx(expected.rms, rel=1e-10, abs=0)
