"""Data larger than a chunk: every particle once, for any number of ranks, in bounded memory."""

import tracemalloc

import h5py
import numpy as np
import particle_code_files as files
import pytest
import yt
from particle_code_files import GADGET_UNITS, LCDM
from reading_tools import add_filter, cloud, in_memory, read
from yt.utilities.parallel_tools.parallel_analysis_interface import Communicator

from yt_tessvel._estimators.particles.source import Tally
from yt_tessvel._yt.compat.reading import has_index
from yt_tessvel._yt.snapshot.arrays import from_arrays
from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.loading import load_snapshot

CHUNK = 64**3
X, V = cloud(2 * CHUNK + 1)  # which leaves one particle for the last chunk
COARSE = {"index_order": (1, 1)}
COSMOLOGY = {"Redshift": 1.0, "h": 0.7, "Omega_m": 0.3, "Omega_lambda": 0.7}
OTHERS = cloud(100, seed=1)
WRITERS = {
    "Gadget HDF5": lambda path: yt.load(
        files.gadget_hdf5(path, {1: (X, V), 4: OTHERS}, LCDM, mass=1e-14), **COARSE
    ),
    "Gadget binary": lambda path: yt.load(
        files.gadget_binary(path, {1: (X, V), 4: OTHERS}, mass=1e-5), **COARSE
    ),
    "SWIFT": lambda path: yt.load(files.swift(path, X, V, COSMOLOGY)),
    "Tipsy": lambda path: yt.load(files.tipsy(path, X, V), **COARSE),
    "in memory": lambda path: in_memory(X, V),
}


def shares(snapshot, size):
    """The chunks that each of `size` ranks reads, dealt back into one sequence."""
    columns = ["position", "velocity", "id"]
    read = [list(snapshot.chunks(columns, (rank, size))) for rank in range(size)]
    chunks = [read[i % size][i // size] for i in range(sum(map(len, read)))]
    return read, {name: np.concatenate([chunk[name] for chunk in chunks]) for name in columns}


@pytest.mark.slow
@pytest.mark.parametrize("kind", WRITERS)
def test_ranks_share_one_big_file_without_talking(kind, tmp_path, monkeypatch):
    snapshot = open_snapshot(WRITERS[kind](tmp_path / "big"))
    for name in vars(Communicator):
        if name.startswith(("mpi_", "par_", "barrier")):
            monkeypatch.setattr(Communicator, name, None)
    for size, counts in {1: [3], 2: [2, 1], 4: [1, 1, 1, 0]}.items():
        read, got = shares(snapshot, size)
        assert list(map(len, read)) == counts
        assert np.array_equal(got["position"], X) and np.array_equal(got["velocity"], V)
        assert (np.diff(got["id"]) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Gadget HDF5", "Gadget binary", "SWIFT", "Tipsy"])
def test_a_whole_file_needs_no_index_and_reads_as_it_does_through_yt(kind, tmp_path):
    (tmp_path / "run.param").write_text("bPeriodic = 1\ndPeriod = 1\n")
    plain = WRITERS[kind](tmp_path / "big")
    for ds in (plain, load_snapshot(tmp_path / "big", **({} if kind == "SWIFT" else COARSE))):
        snapshot = open_snapshot(ds, "all")
        direct = read(snapshot, "id")
        assert not has_index(ds) and not ds.fields_detected
    snapshot.field_unit("particle_mass")
    through_yt = read(snapshot, "id", "particle_mass")
    assert has_index(ds)
    for name, values in direct.items():
        assert values.dtype == through_yt[name].dtype and np.array_equal(values, through_yt[name])


def test_a_full_box_is_not_read_whole_to_find_that_out(tmp_path, monkeypatch):
    positions = np.tile(X, (2, 1))
    path = files.gadget_hdf5(tmp_path / "big", {1: (positions, positions)}, LCDM, mass=1e-14)
    original, touched = h5py.Dataset.__getitem__, []
    monkeypatch.setattr(
        h5py.Dataset,
        "__getitem__",
        lambda d, rows: touched.append((d.name, rows)) or original(d, rows),
    )
    snapshot = open_snapshot(path)
    assert len(touched) == 2
    assert np.array_equal(read(snapshot)["position"], positions)
    assert len(touched) == 3 * 5  # so no piece of any column was read twice


def test_ranks_share_arrays():
    positions, velocities = np.tile(X, (3, 1)), np.tile(V, (3, 1))
    read, got = shares(from_arrays(positions, velocities, 1), 3)
    assert list(map(len, read)) == [1, 1, 0]
    assert np.array_equal(got["position"], positions)
    assert np.array_equal(got["id"], np.arange(len(positions)))


def test_a_rank_touches_only_its_own_rows(tmp_path, monkeypatch):
    snapshot = open_snapshot(WRITERS["Gadget HDF5"](tmp_path / "big"))
    read(snapshot)  # which uses up the positions that are kept from opening it
    original, touched = h5py.Dataset.__getitem__, []

    def recording(dataset, rows):
        touched.append(rows)
        return original(dataset, rows)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", recording)
    list(snapshot.chunks(["position", "velocity"], (1, 3)))
    assert touched == [slice(CHUNK, 2 * CHUNK)] * 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Gadget HDF5", "in memory"])
def test_filters_regions_and_derived_fields_keep_in_step(kind, tmp_path, derived_fields):
    ds = WRITERS[kind](tmp_path / "big")
    base = open_snapshot(ds).particle_type
    add_filter(ds, "rising", base, "particle_velocity_z", lambda v: v > 0)
    snapshot = open_snapshot(ds.r[:0.5, :, :], "rising")
    speed = "particle_velocity_magnitude"
    got, chosen = read(snapshot, speed), (V[:, 2] > 0) & (X[:, 0] < 0.5)
    assert np.array_equal(got["position"], X[chosen])
    expected = np.linalg.norm(V[chosen], axis=1) * snapshot.frame.velocity_cm_s
    np.testing.assert_allclose(got[speed] * snapshot.field_unit(speed)[1], expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["file", "in memory"])
def test_memory_is_that_of_a_few_chunks(kind, tmp_path):
    positions, velocities = (np.tile(a, (4, 1)).astype("f4") for a in (X, V))
    if kind == "file":
        path = files.gadget_hdf5(
            tmp_path / "big", {1: (positions, velocities)}, GADGET_UNITS | LCDM
        )
        ds = yt.load(path, **COARSE)
    else:
        ds = in_memory(positions, velocities)
    chunks = open_snapshot(ds).chunks(["position", "velocity", "mass"])
    tracemalloc.start()
    try:
        count = Tally.total(map(Tally.of, chunks)).count
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == len(positions) > 8 * CHUNK
    assert peak < 4 * CHUNK * 7 * 8  # half of all the columns in float64
