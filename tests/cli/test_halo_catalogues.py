"""``yt-tessvel at`` on the outputs of halo finders."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

pytestmark = pytest.mark.slow

OPTIONS = "--only theta --workers 1 -o out.csv --overwrite"


@pytest.fixture
def codes(snapshots):
    return snapshots / "codes"


@pytest.fixture
def haloes(codes):
    """Rockstar's text catalogue of the universe that all the codes ran."""
    return np.loadtxt(codes / "rockstar/halos_0.0.ascii")


def at(run, snapshot, catalogue, options="-r 8 cMpc/h"):
    status, _, err = run(f"at {snapshot} {catalogue} {options} {OPTIONS}")
    assert status == 0 and "peaks" not in err, err
    table = Table.read("out.csv")
    return table, np.transpose([table[f"{axis} [Mpccm/h]"] for axis in "xyz"])


def write_ahf(haloes, ids):
    names = "ID hostHalo numSubStruct Mhalo npart Xc Yc Zc VXc VYc VZc Rhalo"
    rows = [
        [n, 0, 0, h[2], 50, *1e3 * h[8:11], *h[11:14], h[4]]
        for n, h in zip(ids, haloes, strict=True)
    ]
    lines = ["#" + "\t".join(f"{name}({n})" for n, name in enumerate(names.split(), 1)) + "\t"]
    Path("run.z1.000.AHF_halos").write_text(
        "\n".join(lines + ["\t".join(map(str, r)) for r in rows])
    )
    return "run.z1.000.AHF_halos"


def test_each_finder_has_its_own_units_and_all_give_the_same(run, codes, haloes):
    names = "scale id desc_scale desc_id mvir rvir x y z"
    header = " ".join(f"{name}({n})" for n, name in enumerate(names.split()))
    rows = np.c_[0.5 + 0 * haloes[:, 0], haloes[:, [0, 0, 0, 2, 4, 8, 9, 10]]]
    np.savetxt("hlist_0.50000.list", rows, "%.9g", header=header, comments="#")
    ids = [2**62 + n for n in range(len(haloes))]
    snapshot, thetas = codes / "gadget4/snapshot_000.hdf5", []
    for catalogue, radius in {
        codes / "rockstar/halos_0.0.ascii": "rvir",
        "hlist_0.50000.list": "rvir",
        write_ahf(haloes, ids): "Rhalo",
    }.items():
        table, positions = at(run, snapshot, catalogue, f"--radius-column {radius}")
        assert_allclose(positions, haloes[:, 8:11], rtol=1e-7)
        assert_allclose(table["radius [Mpccm/h]"], haloes[:, 4] / 1e3, rtol=1e-7)
        thetas.append(table["theta"])
    assert_allclose(thetas[1:], [thetas[0]] * 2, atol=1e-5)
    assert table["ID"].tolist() == ids


def test_finders_measure_from_the_corner_of_a_tipsy_box(run, codes, haloes):
    expected = at(run, codes / "gadget4/snapshot_000.hdf5", codes / "rockstar/halos_0.0.ascii")[0]
    for catalogue in (write_ahf(haloes, range(len(haloes))), codes / "rockstar/halos_0.0.bin"):
        table, positions = at(run, codes / "pkdgrav3/run.00010", catalogue)
        assert -50 <= positions.min() < -45 and 45 < positions.max() <= 50
        assert table["theta"].mean() == pytest.approx(expected["theta"].mean(), rel=0.2)


@pytest.mark.parametrize(
    ("factor", "shift", "cause"), [(1, 50, "half the box"), (0.5, 0, "by a"), (1 / 0.68, 0, "by h")]
)
def test_haloes_that_miss_the_peaks_are_refused(run, codes, haloes, factor, shift, cause):
    line = f"at {codes}/gadget4/snapshot_000.hdf5 in.txt --unit cMpc/h -r 8 cMpc/h {OPTIONS}"
    np.savetxt("in.txt", np.c_[factor * haloes[:, 8:11] + shift, haloes[:, 2]], header="x y z mass")
    status, _, err = run(line)
    assert status == 1 and cause in err and not Path("out.csv").exists()
    np.savetxt("in.txt", factor * haloes[:, 8:11] + shift)
    status, _, err = run(line)
    assert status == 0 and "If the points are haloes" in err and cause in err


def test_other_points_may_lie_anywhere(run, codes):
    np.savetxt("in.txt", np.random.default_rng(0).uniform(0, 100, (300, 3)))
    at(run, codes / "gadget4/snapshot_000.hdf5", "in.txt", "--unit cMpc/h -r 8 cMpc/h")


@pytest.mark.parametrize(
    ("snapshot", "catalogue", "kind", "column"),
    [
        ("arepo/snap_000", "arepo/fof_subhalo_tab_000", "Group", "Group/GroupPos"),
        ("gadget4/snapshot_000", "gadget4/fof_subhalo_tab_000", "Subhalo", "Subhalo/SubhaloPos"),
        ("swift/snap_0001", "swift/fof_output_0001", "Group", "Groups/Centres"),
    ],
)
def test_the_groups_that_a_code_found_itself(run, codes, snapshot, catalogue, kind, column):
    files = [f"{codes / name}.hdf5" for name in (snapshot, catalogue)]
    positions = at(run, *files, f"-r 8 cMpc/h --catalogue-type {kind}")[1]
    with h5py.File(files[0]) as particles, h5py.File(files[1]) as groups:
        expected = 100 * groups[column][()] / particles["Header"].attrs["BoxSize"]
    assert_allclose(positions, expected, rtol=1e-5)


def test_the_ids_of_a_binary_catalogue_keep_all_their_bits(run, snapshots):
    data = bytearray((snapshots / "rockstar/rev1_14.0.bin").read_bytes())
    ids = (2**60 + np.random.default_rng(0).permutation(508)).tolist()
    for row, number in enumerate(ids):
        struct.pack_into("<q", data, 256 + 264 * row, number)  # each halo begins with its ID
    Path("halos_14.0.bin").write_bytes(data)
    status, _, err = run(f"at BOX halos_14.0.bin -r 8 cMpc/h {OPTIONS}")
    assert status == 0, err
    assert Table.read("out.csv")["particle_identifier"].tolist() == ids
