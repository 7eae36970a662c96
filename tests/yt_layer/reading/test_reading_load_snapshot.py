"""`load_snapshot` gives a dataset that is right by itself, and leaves yt's own as they are."""

import math
import pickle
import subprocess
import sys
from functools import partial

import h5py
import mesh_code_files
import numpy as np
import particle_code_files as files
import pytest
import yt
from particle_code_files import GADGET_UNITS, ISOLATED, LCDM, SWIFT_LCDM
from reading_tools import KM_S_MPC, MPC, cloud, read
from yt.config import ytcfg
from yt.utilities.object_registries import output_type_registry

from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.loading import load_snapshot

X, V = cloud()
NO_LAMBDA = {"Omega0": 1.0, "OmegaLambda": 0.0, "HubbleParam": 0.7, **GADGET_UNITS}


def gadget(header, **groups):
    return lambda folder: files.gadget_hdf5(folder / "s.hdf5", {1: (X, V)}, header, **groups)


def tipsy(folder):
    """A box of 10 Mpc/h, whose unit of mass makes h = 0.7."""
    side = 10 / 0.7
    stated = {"dKpcUnit": 1e3 * side, "dMsolUnit": 2.775366e11 * 0.49 * side**3, "dLambda": 0.7}
    stated |= {"dOmega0": 0.3, "bComove": 1, "bPeriodic": 1}
    (folder / "run.param").write_text(
        "".join(f"{key} = {value}\n" for key, value in stated.items())
    )
    return files.tipsy(folder / "run", X - 0.5, V)


# Each at z = 1 with h = 0.7: its writer, its widest side in Mpccm/h, and km/s per stored velocity.
FORMATS = {
    "GADGET-4 in Mpc": (gadget(LCDM | GADGET_UNITS), 1, 0.5**0.5),
    "no lambda": (gadget(NO_LAMBDA), 1, 0.5**0.5),
    "no h in the units": (
        gadget({}, Parameters=LCDM | GADGET_UNITS | {"HubbleParam": 1.0, "Hubble": 70.0}),
        0.7,
        0.5**0.5,
    ),
    "AREPO": (
        lambda f: files.arepo(f / "s", {1: (X * [1, 2, 1], V)}, {"LONG_Y": 2.0}),
        2,
        0.5**0.5,
    ),
    "GIZMO": (lambda f: files.gizmo(f / "s", {1: (X, V)}), 1, 0.5**0.5),
    "binary": (
        lambda f: files.gadget_binary(f / "s", {1: (1e3 * X, V)}, cosmology=(1, 0, 0.7)),
        1,
        0.5**0.5,
    ),
    "SWIFT": (lambda f: files.swift(f / "s", X, V, SWIFT_LCDM, scalars=True), 0.7, 1),
    "SWIFT ICs": (lambda f: files.swift_initial_conditions(f / "s", X, V, "MUSIC"), 0.7, 1),
    "Tipsy": (tipsy, 10, 0.5 * 1000 / math.sqrt(8 * math.pi / 3)),
    "RAMSES": (lambda f: mesh_code_files.ramses(f, X, V, np.ones(len(X))), 100, 2e4),
    "Nyx": (lambda f: mesh_code_files.nyx(f, X, V, False), 0.7, 1),
    "GAMER": (lambda f: mesh_code_files.gamer(f / "Data_000000", X, V, np.full(len(X), 2)), 2, 200),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_the_dataset_has_the_files_units_cosmology_and_box(tmp_path, log, name):
    write, side, speed = FORMATS[name]
    ds = load_snapshot(write(tmp_path))
    assert ds.cosmological_simulation and ds.current_redshift == 1 and all(ds.periodicity)
    assert ds.hubble_constant == pytest.approx(0.7, rel=1e-4)
    for width in (ds.domain_width.max(), ds.quan(1, "unitary")):
        assert width.to_value("Mpccm/h") == pytest.approx(side, rel=1e-4)
        assert width.to_value("Mpc") == pytest.approx(side / 1.4, rel=1e-4)
    snapshot = open_snapshot(ds)
    frame, kind = snapshot.frame, snapshot.particle_type
    assert not log.warnings("own units")
    velocities = ds.r[kind, "particle_velocity_x"].to_value("km/s")
    np.testing.assert_allclose(velocities, speed * V[:, 0], rtol=1e-4)
    in_yt = [
        ds.r[kind, "particle_mass"].sum().to_value("g"),
        ds.length_unit.to_value("cm"),
        ds.current_time.to_value("s"),
        ds.cosmology.hubble_parameter(1).to_value("1/s"),
    ]
    mass = read(snapshot)["mass"].sum() * frame.mass_g
    np.testing.assert_allclose(in_yt, [mass, frame.length_cm, frame.time_s, frame.hubble], 1e-6)


def test_art_masses_add_up_to_the_cosmic_mass_in_yt_too(tmp_path):
    ds = load_snapshot(mesh_code_files.art(tmp_path, X, V))
    total = ds.r["darkmatter", "particle_mass"].sum().to_value("Msun/h")
    assert total == pytest.approx(0.3 * 2.775e11 * 100**3, rel=1e-3)


def test_curvature_reaches_yts_cosmology(tmp_path):
    ds = load_snapshot(gadget(LCDM | {"OmegaLambda": 0.5})(tmp_path))
    assert ds.cosmology.hubble_parameter(1).to_value("km/s/Mpc") == pytest.approx(70 * 3.7**0.5)


def test_a_run_without_expansion_loses_the_cosmology_that_yt_gives_it(tmp_path):
    parameters = LCDM | GADGET_UNITS | {"HubbleParam": 1.0, "ComovingIntegrationOn": 0}
    ds = load_snapshot(gadget(ISOLATED, Parameters=parameters)(tmp_path))
    assert not ds.cosmological_simulation and ds.length_unit.to_value("Mpc") == pytest.approx(1)
    assert ds.current_time.to_value("s") == pytest.approx(2.5 / KM_S_MPC)
    flash = mesh_code_files.flash(tmp_path / "run_hdf5_part_0000", X, V, False)
    assert not load_snapshot(flash).cosmological_simulation


@pytest.mark.slow
def test_the_box_of_real_tipsy_files(snapshots):
    tube = load_snapshot(snapshots / "tipsy_tube/shocktube.std")
    assert tube.domain_width.d.tolist() == [0.20513, 0.20513, 2] and all(tube.periodicity)
    assert not any(load_snapshot(snapshots / "tipsy_disc/run581.20000").periodicity)


@pytest.mark.slow
def test_a_sphere_in_real_units_holds_the_right_particles(snapshots):
    path = snapshots / "gadget4/split_z1.2.hdf5"
    with h5py.File(snapshots / "gadget4/lcdm32_z1.hdf5") as file:
        inside = np.linalg.norm(file["PartType1/Coordinates"][:] - 50.0, axis=1) <= 20
    ds = load_snapshot(path)
    ball = ds.sphere("c", (20, "Mpccm/h"))
    assert len(read(open_snapshot(ball))["mass"]) == inside.sum()


def with_cache(get, *keys):
    """yt's settings, with its cache of open datasets switched on."""
    return False if keys[-1] == "skip_dataset_cache" else get(*keys)


def test_yt_load_is_left_as_it_was(tmp_path, monkeypatch):
    monkeypatch.setattr(ytcfg, "get", partial(with_cache, ytcfg.get))
    path, classes = gadget(NO_LAMBDA)(tmp_path), dict(output_type_registry)
    unit_base = {"UnitLength_in_cm": 3.085678e24}
    ours, plain = load_snapshot(path), yt.load(path)
    assert load_snapshot(path, unit_base=unit_base).cosmological_simulation
    assert ours.cosmological_simulation and not plain.cosmological_simulation
    assert plain.length_unit.to_value("kpc") == 1 and yt.load(path) is plain
    assert output_type_registry == classes and list(unit_base) == ["UnitLength_in_cm"]


def test_a_dataset_survives_pickling_with_its_arguments(tmp_path):
    ds = load_snapshot(gadget(LCDM)(tmp_path), unit_base={"UnitLength_in_cm": MPC})
    assert pickle.loads(pickle.dumps(ds)).length_unit.to_value("Mpccm/h") == pytest.approx(1)


def test_a_bounding_box_is_kept(tmp_path):
    ds = load_snapshot(gadget(LCDM | GADGET_UNITS)(tmp_path), bounding_box=[[0, 0.5]] * 3)
    assert ds.domain_width.to_value("Mpccm/h") == pytest.approx([0.5] * 3)
    assert len(read(open_snapshot(ds))["mass"]) == (X < 0.5).all(axis=1).sum()


def test_a_format_that_needs_no_correction_is_yts_own(snapshots):
    path = snapshots / "enzo/DD0010/moving7_0010"
    assert type(load_snapshot(path)) is type(yt.load(path))


def test_what_cannot_be_read_names_its_cause_and_the_way_out(tmp_path):
    whole = gadget(LCDM)(tmp_path)
    (tmp_path / "cut.hdf5").write_bytes(whole.read_bytes()[:3000])
    (tmp_path / "empty").touch()
    (tmp_path / "table.txt").write_text("1 2 3\n" * 50)
    integers = files.gadget_hdf5(tmp_path / "integers.hdf5", {1: (X, V)}, LCDM)
    with h5py.File(integers, "a") as file:
        file.move("PartType1/Coordinates", "PartType1/IntegerCoordinates")
    files.gadget_hdf5(tmp_path / "short.hdf5", {1: (X, V[:9])}, LCDM)
    with h5py.File(files.gadget_hdf5(tmp_path / "link.hdf5", {1: (X, V)}, LCDM), "a") as file:
        file["PartType2"] = h5py.ExternalLink("gone.hdf5", "PartType2")
    causes = {
        "link.hdf5": "HDF5 cannot read link.hdf5",
        "cut.hdf5": "truncated",
        "empty": "is empty",
        "table.txt": "does not recognise",
        "integers.hdf5": 'no "Coordinates"',
        "short.hdf5": r"Velocities has shape \(9, 3\)",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=f"{cause}.*from_arrays"):
            load_snapshot(tmp_path / name)
    with pytest.raises(ValueError, match="unexpected keyword argument 'unitbase'"):
        load_snapshot(whole, unitbase={})
    with pytest.raises(FileNotFoundError, match="in a loop"):
        load_snapshot(tmp_path / "snap_???")


@pytest.mark.slow
def test_blosc_is_loaded_when_a_file_needs_it_and_named_when_it_is_absent(tmp_path):
    options = pytest.importorskip("hdf5plugin").Blosc(cname="zstd")
    path = files.gadget_hdf5(tmp_path / "s.hdf5", {1: (X, V)}, LCDM, options=options)
    job = """
import sys, yt
from yt_tessvel._yt.snapshot.dataset import open_snapshot
sys.modules["hdf5plugin"] = None
try:
    open_snapshot(sys.argv[1])
except ValueError as error:
    print(error)
del sys.modules["hdf5plugin"]
print(next(open_snapshot(yt.load(sys.argv[1])).chunks(["velocity"]))["velocity"].sum())
"""
    error, total = subprocess.check_output(
        [sys.executable, "-c", job, path], text=True
    ).splitlines()
    assert "yt_tessvel[blosc]" in error and float(total) == V.sum()
