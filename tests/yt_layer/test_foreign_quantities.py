"""Quantities of other datasets and other packages are converted or refused, never stripped."""

import pickle
from collections import deque
from dataclasses import replace

import astropy.cosmology.units as cu
import astropy.units as u
import numpy as np
import pytest
import yt
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose
from stand_ins import pynbody_array, swiftsimio_array
from unyt import UnitRegistry, dimensions, unyt_array, unyt_quantity

import yt_tessvel as tv
from yt_tessvel._yt.snapshot.arrays import from_arrays
from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.units import arguments, quantities
from yt_tessvel._yt.units.cosmology import MPC_CM, Cosmology
from yt_tessvel._yt.units.frame import Frame
from yt_tessvel._yt.units.names import DatasetLengths
from yt_tessvel._yt.units.quantities import in_unit

MODEL = {"hubble_constant": 0.7, "omega_matter": 0.3}
X, V = np.random.default_rng(0).random((2, 40, 3)) * 10
MSUN = 1.98841586e33


def frame_in(mpc_h, redshift=1.0, side=100.0):
    """A frame whose code_length is so many comoving Mpc/h."""
    length = mpc_h * MPC_CM / 0.7 / (1 + redshift)
    box = (0.0,) * 3, (side,) * 3, (True,) * 3
    return Frame(*box, length, 1e5, 1.0, 0.0, Cosmology(redshift, 0.7, 0.3, 0.7), None)


def plain_dataset(length_unit, side):
    data = {f"particle_position_{axis}": X[:, i] / 10 * side for i, axis in enumerate("xyz")}
    return yt.load_particles(data, length_unit=length_unit, bbox=np.array([[0, side]] * 3))


def custom_unit(x):
    registry = UnitRegistry()
    registry.add("cell", MPC_CM / 100 / 1.4 / 4, dimensions.length)
    return unyt_array(4 * x, "cell", registry=registry)


FRAME = frame_in(1)  # at z = 1, where a comoving Mpc/h is 1 / 1.4 proper Mpc

#: Each turns lengths in comoving Mpc/h into another object for the same lengths.
LENGTHS = {
    "another code_length": lambda x: frame_in(1e-3, side=1e5).quantity(1e3 * x, "code_length"),
    "at another time": lambda x: frame_in(2, 0.0, 50.0).quantity(x / 2, "code_length"),
    "another unitary": lambda x: frame_in(1, side=40.0).quantity(x / 40, "unitary"),
    "pickled": lambda x: pickle.loads(pickle.dumps(LENGTHS["at another time"](x))),
    "no cosmology": lambda x: plain_dataset("kpc", 1e5).arr(x / 1.4e-3, "code_length"),
    "pair with a dataset's unit": lambda x: (1e3 * x, LENGTHS["another code_length"](x).units),
    "custom": custom_unit,
    "astropy": lambda x: x / 1.4e-3 * u.kpc,
    "astropy, reduced": lambda x: (x / 1.4 * u.Mpc).to(u.lyr),
    "astropy, scaled": lambda x: u.Quantity(x / 0.14, u.Unit("100 kpc")),
    "astropy with h": lambda x: x / 2 * u.Mpc / cu.littleh,
    "pair with astropy's unit": lambda x: (x / 1.4, u.Mpc),
    "column": lambda x: Column(x / 1.4, unit="Mpc"),
    "column in our unit": lambda x: Column(x, unit="cMpc/h"),
    "masked column": lambda x: MaskedColumn(x / 1.4, unit="Mpc"),
    "masked quantity": lambda x: Masked(x / 1.4 * u.Mpc),
    "pynbody": lambda x: pynbody_array(1e3 * x, "kpc a h^-1", a=0.5, h=0.7),
    "pynbody alone": lambda x: pynbody_array(x, "Mpc a h^-1"),
    "pynbody, scaled": lambda x: pynbody_array(x, "3.08567758e24 cm a h^-1", a=0.5, h=0.7),
    "pynbody, physical": lambda x: pynbody_array(x / 1.4, "Mpc", a=0.5, h=0.7),
    "swiftsimio": lambda x: swiftsimio_array(x / 0.7, "Mpc", True, 0.5, 1),
    "swiftsimio, physical": lambda x: swiftsimio_array(x / 1.4, "Mpc", False, 0.5, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", LENGTHS)
def test_every_argument_that_is_a_length_is_converted(kind, log):
    make = LENGTHS[kind]
    assert_allclose(arguments.points(FRAME, make(X)), X, rtol=1e-8)
    assert_allclose(arguments.points(FRAME, [make(X[0]), make(X[1])]), X[:2], rtol=1e-8)
    assert_allclose(arguments.radii(FRAME, make(X[0])), X[0], rtol=1e-8)
    assert_allclose(arguments.radius_per_point(FRAME, make(X[0]), (3,)), X[0], rtol=1e-8)
    assert_allclose(arguments.corners(FRAME, make(X[0]), None)[0], X[0], rtol=1e-8)
    assert not log.warnings()

    options = {"velocity_unit": "km/s", "redshift": 1, **MODEL}
    snapshot = from_arrays(make(X), V, make(np.full(3, 10.0)), **options)
    in_mpc_h = snapshot.frame.length_cm / FRAME.length_cm
    assert_allclose(next(snapshot.chunks(["position"]))["position"] * in_mpc_h, X, rtol=1e-8)
    assert_allclose(np.multiply(snapshot.frame.right, in_mpc_h), 10, rtol=1e-8)


@pytest.mark.parametrize(
    "points",
    [
        Table(X / 1.4, units=["Mpc"] * 3),
        QTable(X / 1.4, units=["Mpc"] * 3),
        Table(X),
        deque(X / 1.4 * u.Mpc),
        [[unyt_quantity(x / 1.4, "Mpc") for x in row] for row in X],
        np.frompyfunc(lambda x: unyt_quantity(x / 1.4, "Mpc"), 1, 1)(X),
        np.ma.masked_array(unyt_array(X / 1.4, "Mpc")),
        Column(X),
        pynbody_array(X),
    ],
    ids=lambda points: type(points).__name__,
)
def test_containers_of_points_keep_any_unit_that_they_have(points):
    assert_allclose(arguments.points(FRAME, points), X, rtol=1e-8)


@pytest.mark.parametrize(
    ("velocities", "masses", "densities"),
    [
        (V * u.km / u.s, Column(V[:, 0], unit="1e10 Msun"), (V[:, 0] * u.g / u.cm**3).si),
        (
            pynbody_array(V * 2**0.5, "km a^1/2 s^-1", a=0.5, h=0.7),
            pynbody_array(0.7 * V[:, 0], "1e10 Msol h^-1", a=0.5, h=0.7),
            pynbody_array(V[:, 0] / 8 / 1.67262192369e-24, "m_p cm^-3 a^-3", a=0.5, h=0.7),
        ),
        (
            swiftsimio_array(V, "km/s", True, 0.5, 0),
            swiftsimio_array(V[:, 0], "1e10*Msun", True, 0.5, 0),
            swiftsimio_array(V[:, 0] / 8, "g/cm**3", True, 0.5, -3),
        ),
    ],
    ids=["astropy", "pynbody", "swiftsimio"],
)
def test_velocities_masses_and_fields(velocities, masses, densities):
    options = {"masses": masses, "fields": {"rho": densities}, "velocity_errors": velocities}
    snapshot = from_arrays((X, "Mpccm/h"), velocities, **options, redshift=1, **MODEL)
    frame, (unit, factor) = snapshot.frame, snapshot.field_unit("rho")
    got = next(snapshot.chunks(["velocity", "mass", "rho", "velocity_error_z"]))
    assert_allclose(got["velocity"] * frame.velocity_cm_s, 1e5 * V)
    assert_allclose(got["velocity_error_z"] * frame.velocity_cm_s, 1e5 * V[:, 2])
    assert_allclose(got["mass"] * frame.mass_g, 1e10 * MSUN * V[:, 0])
    assert_allclose(unyt_array(got["rho"] * factor, unit).to_value("g/cm**3"), V[:, 0])


@pytest.mark.parametrize("kind", ["another code_length", "pynbody", "swiftsimio"])
def test_arrays_that_know_their_redshift_pass_it_on(kind, log):
    yt.mylog.info(kind)  # yt drops a message that repeats the last one
    x = LENGTHS[kind](X)
    assert from_arrays(x, (V, "km/s"), **MODEL).frame.cosmology.redshift == pytest.approx(1)
    # Without a cosmology the lengths are proper ones, at the arrays' own time.
    frame = from_arrays(x, (V, "km/s")).frame
    assert_allclose(np.asarray(x) * frame.length_cm, X * FRAME.length_cm)
    assert_allclose(arguments.points(frame, x), np.asarray(x))
    assert not log.warnings()
    assert from_arrays(x, (V, "km/s"), **MODEL, redshift=0).frame.cosmology.redshift == 0
    assert log.warnings("the arrays are from z = 1")
    with pytest.raises(ValueError, match="velocities from z = 3"):
        from_arrays(x, swiftsimio_array(V, "km/s", True, 0.25, 0), **MODEL)


class WithUnits(np.ndarray):
    units = "kiloparsec"


class WithUnit:
    """Not an array, but numpy can make it one."""

    unit = "kpc"

    def __array__(self, dtype=None, copy=None):
        return X


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (X.view(WithUnits), 'WithUnits in "kiloparsec", which cannot be converted'),
        (WithUnit(), "cannot be converted"),
        (list(X.view(WithUnits)), "cannot be converted"),
        ((X.view(WithUnits), "Mpc"), "cannot be converted"),
        ((X * u.kpc, "Mpc"), "two units"),
        ((list(X * u.kpc), "Mpc"), "list of quantities"),
        (X * u.kg, "a length|a physical unit like"),
        (Column(X, unit="Mpc/h"), 'To astropy "h" is an hour'),
        (Column(X, unit="furlongs per h"), "unknown unit"),
        (X * u.dex(u.Mpc), "unknown unit"),
        (swiftsimio_array(X, "Mpc", None, 0.5, 1), "whether it is comoving"),
        (X * u.mpc, "milliparsec"),
        (MaskedColumn(X, mask=X > 5, unit="Mpc"), "masked entries"),
        (Masked(X * u.Mpc, mask=X > 5), "masked entries"),
        (np.ma.masked_greater(X, 5), "masked entries"),
        (Table(X, units=["Mpc", "kpc", None]), 'one unit, got "Mpc", "kpc", none'),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_what_cannot_be_converted_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        arguments.points(FRAME, value)
    with pytest.raises(ValueError, match=message):
        from_arrays(value, (V, "km/s"), **MODEL)


def test_a_dataset_without_units_is_not_taken_for_centimetres():
    with pytest.raises(ValueError, match="states no unit"):
        arguments.points(FRAME, plain_dataset(None, 100).arr(X, "code_length"))


def test_where_yt_has_our_datasets_unit_wrong_only_code_length_is_certain(log):
    as_yt_has_it = frame_in(1e-3)
    frame = replace(FRAME, yt_lengths=DatasetLengths.of(as_yt_has_it.registry))
    for dataset in (as_yt_has_it, frame_in(1e-3, redshift=3.0)):
        assert_allclose(arguments.points(frame, dataset.quantity(X, "code_length")), X)
    assert_allclose(arguments.points(frame, LENGTHS["another code_length"](X)), X)
    assert frame.radius(as_yt_has_it.quantity(8.0, "Mpccm/h")) == 8 and not log.warnings()

    assert_allclose(arguments.points(frame, as_yt_has_it.quantity(X, "Mpccm/h")), X)
    assert "tv.load_snapshot" in log.warnings("wrong by a factor of 1000")[0]
    arguments.points(FRAME, as_yt_has_it.quantity(X, "code_length"))
    arguments.points(FRAME, frame_in(1, side=1e5).quantity(X, "code_length"))
    assert log.warnings("is 0.001 times the size") and log.warnings("is 1000 times the size")


def test_a_third_datasets_unit_is_corrected_where_we_know_yts_fault(monkeypatch, log):
    truth = frame_in(1e-3, side=1e5)
    known = quantities.TrueLength(truth.length_cm, truth.cosmology)
    monkeypatch.setattr(quantities, "_true_length", lambda registry: known)
    x = frame_in(1, side=1e5).quantity(1e3 * X, "code_length")
    assert_allclose(arguments.points(FRAME, x), X)
    assert not log.warnings()
    arguments.points(FRAME, x.to("Mpc"))
    from_arrays(x, (V, "km/s"))
    assert len(log.warnings("wrong by a factor of 0.001")) == 2


def test_numbers_in_a_named_unit():
    for given in ([1, 2] * u.km / u.s, ([1, 2], "km/s"), ["1 km/s", unyt_quantity(2e3, "m/s")]):
        assert_allclose(in_unit(given, "cm/s", "bins"), [1e5, 2e5])
    assert in_unit(40, "cm/s", "bins") == 40
    with pytest.raises(ValueError, match='bins must have a unit like "cm/s"'):
        in_unit([1, 2] * u.kg, "cm/s", "bins")


@pytest.mark.slow
def test_a_hubble_flow_in_astropys_units_from_end_to_end():
    flow = tv.VelocityField.from_arrays(
        X * u.Mpc, 35 * X * u.km / u.s, hubble=70 * u.km / u.s / u.Mpc, thin=1 * u.kpc, workers=1
    )
    assert float(flow.at([5e3] * 3 * u.kpc, 1 * u.Mpc)["theta"]) == pytest.approx(1.5)
    grid = flow.covering_grid(900 * u.kpc, 2, left_edge=4 * u.Mpc, right_edge=6e3 * u.kpc)
    assert_allclose(grid["tessvel", "theta"], 1.5)
    assert_allclose(grid.right_edge.to_value("Mpc"), 6)


@pytest.mark.slow
def test_positions_from_a_real_file_whose_unit_yt_misreads(snapshots, log):
    """The file is in Mpc/h, which yt takes for kpc/h."""
    path = snapshots / "gadget4/lcdm32_z1.hdf5"
    plain, in_kpc = yt.load(path), open_snapshot(snapshots / "gadget4/lcdm32_kpc_z1.gadget1").frame
    x = plain.arr(X, "code_length")
    for source in (plain, path):
        assert_allclose(arguments.points(open_snapshot(source).frame, x), X, rtol=1e-6)
    assert_allclose(arguments.points(in_kpc, x), 1000 * X, rtol=1e-6)
    assert not log.warnings("The coordinates")
    arguments.points(in_kpc, x.to("Mpccm/h"))
    assert log.warnings("are ambiguous")
