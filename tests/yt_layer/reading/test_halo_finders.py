"""The catalogues of Rockstar, consistent-trees and AHF, laid out as their sources write them."""

import gzip
import struct

import numpy as np
import pytest
import yt
from reading_tools import KPC, MPC, MSUN, assert_units, cloud, hubble, read

import yt_tessvel as tv
from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.formats.halo_finders import finder_units

X, V = cloud()
X = 64 * X[np.argsort(X[:, 0])]  # Mpc/h
IDS = 2**60 + np.arange(len(X))
RADII = 200.0 + np.arange(len(X))  # kpc/h
ALL, LOW, HIGH = slice(None), X[:, 0] < 32, X[:, 0] >= 32
BOUNDS = {0: (0, 0, 0, 32, 64, 64), 1: (32, 0, 0, 64, 64, 64)}
EXTENT = (*X.min(axis=0), *X.max(axis=0))


def binary(
    path, rows=ALL, chunk=0, bounds=EXTENT, *, revision=2, tail=4, flags=0, order="<", a=0.5
):
    """Rockstar's `struct halo` has 48 floats, 6 integers and 3 floats between ID and `tail`."""
    count = len(X[rows])
    numbers = 0xFADEDACEC0C0D0D0, 0, chunk, a, 0.25, 0.75, 0.5, *bounds, count, 3 * count, 64, 1e10
    data = struct.pack(f"{order}Q2q10f2q2fqi12si", *numbers, 1, revision, b"0.99.9", flags)
    data = data.ljust(256, b"\0")
    for number, x, v, r in zip(IDS[rows], X[rows], V[rows], RADII[rows], strict=True):
        floats = np.zeros(48)
        floats[[0, 1, 2, 3, 4, 5, 12, 13, 18, 47]] = *x, *v, 2.0**40, r, r / 2, r / 4
        data += struct.pack(f"{order}q48f6q3f{tail}x", number, *floats, 3, 3, 0, -1, 0, 1, 0, 0, 0)
    path.write_bytes(data + bytes(8 * 3 * count))
    return path


def text(path, comments, rows, separator=" "):
    lines = [f"#{line}" for line in comments] + [separator.join(map(str, row)) for row in rows]
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def haloes(rows=ALL):
    return zip(IDS[rows].tolist(), X[rows].tolist(), V[rows].tolist(), RADII[rows], strict=True)


ROCKSTAR = [
    "a = 0.500000",
    "Om = 0.250000; Ol = 0.750000; h = 0.500000",
    "FOF linking length: 0.280000",
    "Box size: 64.000000 Mpc/h",
    "Units: Masses in Msun / h",
    "Units: Positions in Mpc / h (comoving)",
    "Rockstar Version: 0.99.9-RC3+",
]


def out_list(folder, name="out_0.list"):
    names = "ID DescID M200c Vmax Vrms R200c Rs Np X Y Z VX VY VZ JX JY JZ Spin rs_klypin"
    rows = [[i, -1, 2.0**40, 9, 9, r, 9, 20, *x, *v, 1, 2, 3, 0.03, 9] for i, x, v, r in haloes()]
    return text(folder / name, [names, *ROCKSTAR], rows)


def ascii_parts(folder):
    names = "id num_p mvir mbound_vir rvir vmax rvmax vrms x y z vx vy vz T/|U| A[x](500c)"
    for chunk, own in enumerate((LOW, HIGH)):
        bounds = "Bounds: ({:f}, {:f}, {:f}) - ({:f}, {:f}, {:f})".format(*BOUNDS[chunk])
        rows = [[i, 20, 2.0**40, 1e12, r, 9, 9, 9, *x, *v, "-nan", 1] for i, x, v, r in haloes(own)]
        path = text(folder / f"halos_3.{chunk}.ascii", [names, bounds, *ROCKSTAR], rows)
    return path


def hlist(folder, name="hlist_0.50000.list"):
    names = (
        "scale id desc_scale desc_id num_prog pid upid desc_pid phantom sam_Mvir Mvir Rvir rs vrms "
        "mmp? scale_of_last_MM vmax x y z vx vy vz Vmax\\@Mpeak"
    )
    comments = [
        " ".join(f"{name}({i})" for i, name in enumerate(names.split())),
        "Omega_M = 0.250000; Omega_L = 0.750000; h0 = 0.500000",
        "Full box size = 64.000000 Mpc/h",
        "Scale: Scale factor of halo.",
    ]
    rows = [
        [0.5, i, 0, -1, 1, -1, -1, -1, 0, 1e9, 2.0**40, r, 9, 9, 1, 0.3, 9, *x, *v, 9]
        for i, x, v, r in haloes()
    ]
    return text(folder / name, comments, rows)


def zipped_hlist(folder):
    (path := folder / "hlist.list.gz").write_bytes(gzip.compress(hlist(folder).read_bytes()))
    return path


def ahf(folder, ranks=0, log=True, gadget=True, first_id=0):
    """Under MPI, only rank 0 writes the header, and each rank writes a log."""
    names = [
        "ID",
        "hostHalo",
        "numSubStruct",
        "Mhalo",
        "npart",
        "Xc",
        "Yc",
        "Zc",
        "VXc",
        "VYc",
        "VZc",
        "Rhalo",
    ]
    header = ["".join(f"{name}({i + 1})\t" for i, name in enumerate(names))]
    stated = {"omega0": 0.25, "lambda0": 0.75, "boxsize": 64, "z_initial": 1}
    lines = ["  Hubble parameter:              5.000000e-01\n"] * gadget
    lines += [f"simu.{key:<16}:  {value:g}\n" for key, value in stated.items()]
    for rank, own in enumerate([LOW, HIGH, slice(0)] if ranks else [ALL]):
        rows = [
            [i + first_id, 0, 0, 2.0**40, 20, *np.multiply(x, 1000), *v, r]
            for i, x, v, r in haloes(own)
        ]
        stem = f"run.{rank:04d}" if ranks else "run"
        path = text(folder / f"{stem}.z1.000.AHF_halos", header[rank:], rows, "\t")
        if log:
            (folder / (f"run.{rank:02d}.log" if ranks else "run.log")).write_text("".join(lines))
    return path


def binary_parts(folder):
    binary(folder / "halos_1.0.bin", LOW, 0, BOUNDS[0])
    binary(folder / "halos_11.0.bin", a=1)  # another time
    return binary(folder / "halos_1.1.bin", HIGH, 1, BOUNDS[1])


CATALOGUES = {
    "revision 1": lambda f: binary(f / "halos_0.0.bin", revision=1),
    "revision 2": lambda f: binary(f / "halos_0.0.bin"),
    "Rockstar-Galaxies": lambda f: binary(f / "halos_0.0.bin", tail=28),
    "MPI-Rockstar": lambda f: binary(f / "halos_0.0.bin", tail=76, flags=7),
    "big-endian": lambda f: binary(f / "renamed", order=">"),
    "binary parts": binary_parts,
    "out_0.list": out_list,
    "retyped": lambda f: edited(out_list(f), lambda data: data.replace(b"\n", b" \r\n\r\n")),
    "ascii parts": ascii_parts,
    "hlist": hlist,
    "zipped hlist": zipped_hlist,
    "AHF": ahf,
    "AHF under MPI": lambda f: ahf(f, ranks=3),
}


@pytest.mark.parametrize("kind", CATALOGUES)
def test_a_catalogue_is_read_whole_in_its_finders_units(kind, tmp_path, log):
    ds = tv.load_snapshot(CATALOGUES[kind](tmp_path))
    snapshot = open_snapshot(ds)
    frame, found = snapshot.frame, read(snapshot, "id")
    per_mpc = 1000 if "AHF" in kind else 1
    assert_units(frame, MPC / per_mpc, 1e5, hubble(0.5, 0.25, 0.75, 1))
    assert (frame.left, frame.right) == ((0,) * 3, (64 * per_mpc,) * 3)
    assert all(frame.periodic)
    np.testing.assert_array_equal(found["position"], per_mpc * X)
    np.testing.assert_array_equal(found["velocity"], V)
    np.testing.assert_allclose(found["mass"] * frame.mass_g, 2.0**41 * MSUN, rtol=1e-5)
    assert found["id"].dtype == np.int64
    np.testing.assert_array_equal(found["id"], IDS)
    radii = ds.all_data()["halos", "virial_radius"].to_value("cm")
    np.testing.assert_allclose(radii, RADII * KPC, rtol=1e-6)
    assert not log.warnings()


def test_further_columns_of_a_binary_have_their_own_units(tmp_path):
    data = tv.load_snapshot(binary(tmp_path / "halos_0.0.bin")).all_data()
    np.testing.assert_allclose(data["halos", "rvmax"].to_value("kpccm/h"), RADII / 2)
    np.testing.assert_allclose(data["halos", "halfmass_radius"].to_value("kpccm/h"), RADII / 4)


def test_the_units_of_a_table_are_known_from_its_header(tmp_path):
    units = finder_units(hlist(tmp_path).read_text().splitlines()[:4])
    assert [units[name] for name in ("x", "rvir", "mvir", "vx")] == [
        *("Mpccm/h", "kpccm/h", "Msun/h", "km/s")
    ]
    assert not {"scale", "id", "mmp?"} & set(units)
    assert finder_units(ahf(tmp_path).read_text().splitlines()[:1])["xc"] == "kpccm/h"
    assert finder_units(["# id x y z vx vy vz rvir"]) is None
    assert finder_units(["#npart(1) nvpart(2) Xc(3) Yc(4) Zc(5)"]) is None  # in Mpc/h, before 1.0


@pytest.mark.parametrize("write", [binary_parts, ascii_parts])
@pytest.mark.parametrize("lost", [0, 1])
def test_a_missing_part_of_rockstars_is_noticed(write, lost, tmp_path, log):
    path = write(tmp_path)
    parts = [path.with_name(path.name.replace(".1.", ".0.")), path]
    parts.pop(lost).unlink()
    open_snapshot(parts[0])
    assert log.warnings("cover 50% of the box")


def test_yts_own_dataset_of_one_process_gets_no_warning(tmp_path, log):
    snapshot = open_snapshot(yt.load(binary(tmp_path / "halos_0.0.bin", revision=1)))
    np.testing.assert_array_equal(np.sort(read(snapshot)["position"][:, 0]), X[:, 0])
    assert not log.warnings()


def edited(path, change):
    path.write_bytes(change(path.read_bytes()))
    return path


def without(path, name):
    (path.parent / name).unlink()
    return path


FAULTS = {
    "no known layout": lambda f: edited(binary(f / "h.0.bin"), lambda data: data[:-8]),
    "revision 7": lambda f: binary(f / "h.0.bin", revision=7),
    "empty or damaged": lambda f: (f / "h.1.bin").touch() or binary(f / "h.0.bin"),
    "differs from": lambda f: binary(f / "h.1.bin", a=1) and binary(f / "h.0.bin"),
    "overlap": lambda f: binary(f / "h.1.bin") and binary(f / "h.0.bin"),
    "must be positive": lambda f: binary(f / "h.0.bin", a=0),
    "cut short": lambda f: edited(out_list(f), lambda data: data[:-9]),
    "not 19 numbers": lambda f: edited(out_list(f), lambda data: data.replace(b" -1 ", b" -1 7 ")),
    "does not state box": lambda f: edited(out_list(f), lambda data: data.replace(b"Box", b"")),
    "whole numbers": lambda f: edited(out_list(f), lambda data: data.replace(b"\n11", b"\n1.1")),
    "several times": lambda f: edited(hlist(f), lambda data: data.replace(b"\n0.5", b"\n0.6", 1)),
    "merger trees": lambda f: edited(hlist(f, "tree_0_0_0.dat"), lambda data: data + b"64\n"),
    "number 0001 is not": lambda f: without(ahf(f, ranks=3), "run.0001.z1.000.AHF_halos"),
    "file number 0000": lambda f: without(ahf(f, ranks=3), "run.0000.z1.000.AHF_halos"),
    "does not state its cosmology": lambda f: ahf(f, log=False),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_catalogue_is_refused_with_the_cause(cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        tv.load_snapshot(FAULTS[cause](tmp_path))


def test_ahf_on_tipsy_lacks_only_h(tmp_path, log):
    path = ahf(tmp_path, gadget=False, first_id=2**63)
    snapshot = open_snapshot(path)
    assert_units(snapshot.frame, KPC / 2, 1e5, hubble(1, 0.25, 0.75, 1))
    assert read(snapshot, "id")["id"].tolist() == [2**63 + i for i in IDS.tolist()]
    frame = open_snapshot(tv.load_snapshot(path, hubble_constant=0.5)).frame
    assert_units(frame, KPC, 1e5, hubble(0.5, 0.25, 0.75, 1))
    assert len(log.warnings()) == len(log.warnings("hubble_constant=")) == 1


def test_ahf_without_its_log_takes_the_users_box_and_cosmology(tmp_path, log):
    path, model = ahf(tmp_path, log=False), {"omega_matter": 0.25, "hubble_constant": 0.5}
    frame = open_snapshot(tv.load_snapshot(path, cosmology_parameters=model, box_size=64)).frame
    assert_units(frame, KPC, 1e5, hubble(0.5, 0.25, 0.75, 1))
    assert (frame.right, frame.periodic, log.warnings()) == ((64e3,) * 3, (True,) * 3, [])
    assert not any(open_snapshot(tv.load_snapshot(path, cosmology_parameters=model)).frame.periodic)
    assert log.warnings("box_size=")
    with pytest.raises(ValueError, match="box_size must be a plain number"):
        tv.load_snapshot(path, cosmology_parameters=model, box_size=(64, "Mpc"))


@pytest.mark.slow
def test_a_real_binary_agrees_with_the_text_of_the_same_run(snapshots, log):
    both = [
        tv.load_snapshot(snapshots / f"codes/rockstar/halos_0.0.{ending}").all_data()
        for ending in ("bin", "ascii")
    ]
    for name in [
        "particle_position",
        "particle_velocity",
        "particle_mass",
        "virial_radius",
        "rvmax",
        "Jx",
    ]:
        found, expected = (data["halos", name].in_cgs() for data in both)
        assert found.units == expected.units
        np.testing.assert_allclose(found.d, expected.d, rtol=1e-3)
    assert len(found) == 289


def test_a_binary_catalogue_keeps_the_header_and_the_haloes_of_yts_dataset(snapshots):
    path = snapshots / "rockstar" / "rev1_14.0.bin"
    ours, plain = tv.load_snapshot(path), yt.load(path)
    assert ours.parameters["num_halos"] == 508
    assert ours.parameters["particle_mass"] == plain.parameters["particle_mass"]
    number, mass = (ours.r["halos", name][3] for name in ("particle_identifier", "particle_mass"))
    found = ours.halo("halos", int(number)).mass.to_value("Msun/h")
    assert found == pytest.approx(mass.to_value("Msun/h"))
