"""Types, unions and filters."""

import numpy as np
import particle_code_files as files
import pytest
import yt
from particle_code_files import GADGET_UNITS, LCDM
from reading_tools import add_filter, cloud, in_memory, read
from yt.data_objects.unions import ParticleUnion

from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.loading import load_snapshot

X, V = cloud(90)
KIND = np.repeat([0, 1, 2], 30)


def write(folder, velocities=V):
    types = {kind: (X[kind == KIND], velocities[kind == KIND]) for kind in range(3)}
    extra = {"PartType0/SmoothingLength": np.full(30, 0.4)}
    return files.gadget_hdf5(folder / "mixed.hdf5", types, {**LCDM, **GADGET_UNITS}, extra)


@pytest.fixture(scope="module")
def ds(tmp_path_factory):
    return yt.load(write(tmp_path_factory.mktemp("types")))


def assert_holds(snapshot, chosen):
    got = read(snapshot, "id")
    np.testing.assert_array_equal(got["id"], np.flatnonzero(chosen))
    np.testing.assert_array_equal(got["position"], X[chosen])
    np.testing.assert_array_equal(got["velocity"], V[chosen])


def test_the_default_is_the_dark_matter_and_is_logged(tmp_path, log):
    assert_holds(open_snapshot(yt.load(write(tmp_path))), KIND == 1)
    assert log.containing('"PartType1" (the dark matter), not "PartType0", "PartType2"')
    assert log.warnings("looks like a zoom")


@pytest.mark.parametrize(
    ("count", "mass", "is_zoom"), [(90, 0.01, False), (3, 1, False), (20, 8, True)]
)
def test_neutrinos_are_told_from_a_zoom_by_their_share_of_the_mass(
    tmp_path, log, count, mass, is_zoom
):
    types, header = (
        {1: (X, V), 2: cloud(count, seed=1)},
        {**LCDM, "MassTable": [0, 1, mass, 0, 0, 0]},
    )
    snapshot = open_snapshot(files.gadget_hdf5(tmp_path / "snap.hdf5", types, header))
    assert snapshot.count_hint() == len(X)
    assert bool(log.warnings("looks like a zoom")) == is_zoom


def test_a_seventh_type_is_read_by_us_and_by_yt(tmp_path):
    types = {1: (X[:30], V[:30]), 6: (X[30:], V[30:])}
    ds = load_snapshot(files.gadget_hdf5(tmp_path / "snap.hdf5", types, LCDM | GADGET_UNITS))
    assert_holds(open_snapshot(ds), KIND == 0)
    assert_holds(open_snapshot(ds, "PartType6"), KIND > 0)
    np.testing.assert_array_equal(ds.r["PartType6", "Velocities"].d, V[30:])


def test_gas_is_flagged_in_any_union_or_filter(ds):
    add_filter(ds, "moving", "all", "particle_velocity_z", lambda v: v != 0)
    flags = {"PartType0": True, "all": True, "moving": True, "PartType1": False, "nbody": False}
    assert {name: open_snapshot(ds, name).is_gas for name in flags} == flags


def test_without_marked_dark_matter_the_default_is_all(tmp_path, log):
    ds = yt.load(files.gadget_hdf5(tmp_path / "stars.hdf5", {4: (X, V)}, LCDM | GADGET_UNITS))
    assert_holds(open_snapshot(ds), KIND >= 0)
    assert log.containing('"all" (no dark matter is marked)')


def test_unions(ds):
    ds.add_particle_union(ParticleUnion("ends", ["PartType2", "PartType0"]))
    for name, chosen in {"all": KIND >= 0, "nbody": KIND > 0, "ends": KIND != 1}.items():
        assert_holds(open_snapshot(ds, name), chosen)


def test_filters_of_unions_and_of_filters(ds):
    add_filter(ds, "rising", "all", "particle_velocity_z", lambda v: v > 0)
    add_filter(ds, "odd", "rising", "ParticleIDs", lambda ids: ids % 2 == 1)
    add_filter(ds, "none", "odd", "ParticleIDs", lambda ids: ids < 0)
    assert_holds(open_snapshot(ds, "rising"), V[:, 2] > 0)
    odd = (V[:, 2] > 0) & (np.arange(90) % 2 == 1)
    assert_holds(open_snapshot(ds, "odd"), odd)
    assert_holds(open_snapshot(ds.r[:0.5, :, :], "odd"), odd & (X[:, 0] < 0.5))
    with pytest.raises(ValueError, match="no particles"):
        read(open_snapshot(ds, "none"))


def test_gas_counts_by_its_position_not_its_kernel(ds):
    sphere, inside = ds.sphere([0.5] * 3, 0.4), np.linalg.norm(X - 0.5, axis=1) <= 0.4
    assert sphere["PartType0", "Masses"].size > inside[:30].sum()
    assert_holds(open_snapshot(sphere, "PartType0"), inside & (KIND == 0))


def test_non_finite_velocities_are_counted_and_a_filter_cures_them(tmp_path):
    bad = np.isin(np.arange(90), [31, 40])
    ds = yt.load(write(tmp_path, np.where(bad[:, None], np.nan, V)))
    with pytest.raises(ValueError, match="2 of the 30 .* non-finite velocities.*filter"):
        read(open_snapshot(ds))
    add_filter(ds, "finite", "PartType1", "particle_velocity_x", np.isfinite)
    assert_holds(open_snapshot(ds, "finite"), (KIND == 1) & ~bad)


def test_an_unknown_type_lists_the_choices(ds):
    with pytest.raises(ValueError, match='"PartType1", "PartType2", "all", .*got \'dm\''):
        open_snapshot(ds, "dm")


def test_a_dataset_without_particles_says_so(tmp_path):
    for ds in (
        yt.load_uniform_grid({"density": np.ones((4, 4, 4))}, (4, 4, 4)),
        yt.load(files.gadget_hdf5(tmp_path / "empty.hdf5", {}, LCDM)),
        in_memory(X[:0], V[:0]),
    ):
        with pytest.raises(ValueError, match="no particles"):
            open_snapshot(ds)


@pytest.mark.parametrize("first", [np.int64(-5), np.int64(2**60), np.uint64(2**63 - 45)])
def test_large_ids_keep_their_values_and_order(tmp_path, first):
    ids = first + np.arange(90, dtype=first.dtype)
    path = tmp_path / "ids.hdf5"
    ds = yt.load(
        files.gadget_hdf5(path, {1: (X, V)}, LCDM | GADGET_UNITS, {"PartType1/ParticleIDs": ids})
    )
    assert first < 0 or np.unique(ds.r["PartType1", "ParticleIDs"]).size == 1
    snapshot = open_snapshot(ds)
    for through_yt in ((), ("particle_mass",)):
        assert read(snapshot, "id", *through_yt)["id"].tolist() == ids.tolist()


def test_the_users_dataset_is_unchanged(tmp_path):
    header = {**LCDM, **GADGET_UNITS, "OmegaLambda": 0.0}
    ds = yt.load(files.gadget_hdf5(tmp_path / "open.hdf5", {1: (X, V)}, header))
    fields = list(ds.derived_field_list)

    def state():
        """All that is set on the dataset, but for two of yt's caches."""
        plain = (str, bool, int, float, tuple, dict, np.ndarray, np.generic)
        values = {key: value for key, value in vars(ds).items() if isinstance(value, plain)}
        values.pop("field_dependencies")
        values.pop("_particle_type_counts", None)
        return (
            {key: repr(value) for key, value in values.items()},
            ds.unit_registry.lut["code_length"],
            ds.periodicity,
        )

    before = state()
    read(open_snapshot(ds, periodic=False, hubble=(1, "1/s")), "id")
    assert state() == before and ds.derived_field_list == fields
