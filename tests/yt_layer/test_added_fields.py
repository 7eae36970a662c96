"""Our fields on the snapshot itself: on particle, grid and octree datasets."""

from pathlib import Path

import linear_flow as linear
import numpy as np
import pytest
import yt
from numpy.testing import assert_allclose
from yt.utilities.exceptions import YTFieldNotFound

import yt_tessvel as tv

THETA, VX, R = ("tessvel", "theta"), ("tessvel", "velocity_x"), (5, "Mpccm/h")
BOX = {"length_unit": "Mpc", "bbox": np.array([[0, linear.SIDE]] * 3), "periodicity": [False] * 3}


def particles():
    x = linear.positions()
    data = {("io", "particle_mass"): (np.ones(len(x)), "g")}
    for axis, position, velocity in zip("xyz", x.T, linear.velocity(x).T, strict=True):
        data["io", f"particle_position_{axis}"] = (position.copy(), "code_length")
        data["io", f"particle_velocity_{axis}"] = (velocity.copy(), "km/s")
    return data


def assert_linear(container, where):
    """The velocity is right wherever the ball is inside the hull, and that is somewhere."""
    found = container.to_value("km/s")
    inside = ((where > 1.01) & (where < 8.99)).all(-1)
    assert inside.any()
    assert_allclose(found[inside], linear.velocity(where)[inside][:, 0], atol=1e-6)


def cell_centres(container):
    return np.stack([container["index", axis].to_value("code_length") for axis in "xyz"], -1)


@pytest.fixture
def ds(box_file):
    return yt.load(box_file, unit_base={"length": (1, "kpccm/h")})


def test_yts_grids_on_a_particle_dataset(ds, box_grid):
    tv.VelocityField(ds).add_fields(R)
    grids = (
        ds.r[::8j, ::8j, ::8j],
        ds.covering_grid(3, ds.domain_left_edge, 8),
        ds.arbitrary_grid(ds.domain_left_edge, ds.domain_right_edge, [8] * 3),
    )
    for grid in grids:
        assert_allclose(grid[THETA], box_grid[THETA], atol=1e-5)  # the two differ in their parsec


def test_nothing_is_computed_until_read_and_then_once(ds, engine_calls):
    tv.VelocityField(ds).add_fields(R)
    assert not engine_calls
    grid = ds.r[::4j, ::4j, ::4j]
    assert grid[THETA].shape == grid["tessvel", "omega"].shape == (4, 4, 4)
    assert engine_calls == [64]


def test_suffixes_keep_radii_apart_and_a_repeat_replaces(ds):
    flow = tv.VelocityField(ds)
    narrow, wide = (flow.covering_grid((r, "Mpccm/h"), 2)[THETA] for r in (5, 9))
    flow.add_fields(R)
    flow.add_fields((9, "Mpccm/h"), suffix="_9")
    grid = ds.r[::2j, ::2j, ::2j]
    assert_allclose([grid[THETA], grid["tessvel", "theta_9"]], [narrow, wide], atol=1e-10)
    flow.add_fields((9, "Mpccm/h"))
    assert_allclose(grid[THETA], wide, atol=1e-10)


def test_the_value_at_each_particle():
    ds = yt.load_particles(particles(), **BOX)
    tv.VelocityField(ds, "io").add_fields((1, "Mpc"), fields="velocity")
    for part in (ds.all_data(), ds.sphere([5, 5, 5], 2)):
        where = part["io", "particle_position"].to_value("code_length")
        assert_linear(part["io", "tessvel_velocity_x"], where)


def test_a_particle_plot(ds):
    tv.VelocityField(ds).add_fields(R)
    key, mass = ("PartType1", "tessvel_theta"), ("PartType1", "particle_mass")
    plot = yt.ParticleProjectionPlot(ds, "z", key, weight_field=mass)
    assert np.nanmin(plot.frb[key]) < 0 < np.nanmax(plot.frb[key])


def test_a_slice_of_a_grid_dataset_evaluates_only_its_plane(engine_calls):
    data = {("gas", "density"): (np.ones((8, 8, 8)), "g/cm**3"), **particles()}
    ds = yt.load_uniform_grid(data, (8, 8, 8), nprocs=2, **BOX)
    tv.VelocityField(ds).add_fields((1, "Mpc"), fields="velocity")
    plot = yt.SlicePlot(ds, "z", VX, center=[5, 5, 4], buff_size=(8, 8))
    assert_linear(plot.frb[VX].T, linear.centres([0, 0, 3.75], [10, 10, 5], (8, 8, 1))[:, :, 0])
    assert sum(engine_calls) == 64
    assert_linear(ds.all_data()[VX], cell_centres(ds.all_data()))
    assert_linear(ds.index.grids[1][VX], cell_centres(ds.index.grids[1]))


def test_a_slice_of_an_octree_dataset(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent / "reading")
    from mesh_code_files import ramses
    from particle_code_files import record

    x = linear.positions()
    info = ramses(tmp_path, x / 10, linear.velocity(x), np.ones(len(x)))
    oct_records = [np.int32(0)] * 3 + [np.float64(0.5)] * 3 + [np.int32(0)] * 31
    for path in info.parent.glob("amr_*"):
        path.write_bytes(path.read_bytes() + b"".join(record(r.tobytes()) for r in oct_records))
    ds = yt.load(info)
    tv.VelocityField(ds, periodic=False).add_fields((0.1, "unitary"), fields="velocity")
    cut = yt.SlicePlot(ds, "z", VX, center=[0.5, 0.5, 0.3]).data_source
    # The file's unit of velocity is 100 Mpc/h × H0 / a.
    assert_linear(cut[VX] / 2e4, 10 * cell_centres(cut))


def test_a_slice_of_a_real_amr_dataset(snapshots):
    ds = yt.load(snapshots / "enzo/DD0010/moving7_0010")
    flow, radius = tv.VelocityField(ds), (0.05, "unitary")
    flow.add_fields(radius)
    cut = yt.SlicePlot(ds, "x", THETA, center=[0.75, 0.5, 0.5]).data_source
    assert len(np.unique(cut["index", "dx"])) > 1
    assert_allclose(cut[THETA], flow.at(cell_centres(cut), radius)["theta"], atol=1e-8)


@pytest.mark.slow
def test_a_field_that_is_not_there_says_why(ds, open_flow):
    tv.VelocityField(ds).add_fields(R)
    with pytest.raises(YTFieldNotFound, match=r'fields=\["delta"\]'):
        ds.r[::2j, ::2j, ::2j]["tessvel", "delta"]
    with pytest.raises(YTFieldNotFound, match="not asked for"):
        ds.all_data()["PartType1", "tessvel_density"]
    assert ("tessvel", "delta") not in ds.derived_field_list
    with pytest.raises(ValueError, match="no yt dataset"):
        open_flow.add_fields(linear.RADIUS)


@pytest.mark.parametrize("weight", [("gas", "mass"), ("index", "cell_volume"), None])
def test_a_profile_of_cell_fields_among_particles_says_what_to_use(box_file, weight):
    ds = tv.load_snapshot(box_file)
    tv.VelocityField(ds, workers=1).add_fields((5, "Mpccm/h"))
    errors = yt.utilities.exceptions
    with pytest.raises(
        (errors.YTFieldNotFound, errors.YTNonIndexedDataContainer), match="flow.covering_grid"
    ):
        yt.ProfilePlot(ds.all_data(), ("index", "radius"), ("tessvel", "theta"), weight)
