"""Particles from the user's own arrays."""

import numpy as np
import pytest
from reading_tools import KM_S_MPC, KPC, MPC, assert_units, cloud, hubble, in_memory, read
from unyt import unyt_array

from yt_tessvel._yt.snapshot import arrays
from yt_tessvel._yt.snapshot.arrays import from_arrays

X, V = cloud()
UNITS = {"length_unit": "Mpccm/h", "velocity_unit": "km/s"}
MODEL = {"hubble_constant": 0.7, "omega_matter": 0.3, "redshift": 1}


def test_plain_arrays_come_back_as_copies_with_default_masses_and_ids():
    snapshot = from_arrays(X.astype("f4"), V.tolist(), 1)
    got = read(snapshot, "id")
    for name, expected in {"position": X, "velocity": V, "mass": 1, "id": range(64)}.items():
        np.testing.assert_array_equal(got[name], expected)
    assert snapshot.frame.radius((0.1, "code_length")) == 0.1
    with pytest.raises(ValueError, match="length_unit= in from_arrays"):
        snapshot.frame.radius((0.1, "Mpc"))
    assert not np.shares_memory(next(from_arrays(X, V, 1).chunks(["position"]))["position"], X)


def test_a_cosmology_gives_h_and_the_scale_factor(log):
    frame = from_arrays(X, V, (1000, "kpccm/h"), **UNITS, **MODEL).frame
    assert_units(frame, 0.5 * MPC / 0.7, 1e5, hubble(0.7, 0.3, 0.7, 1))
    assert frame.right == (1, 1, 1) and all(frame.periodic) and not log.warnings()


def test_quantities_and_pairs_carry_their_units():
    box = unyt_array([[-500, 500], [0, 1000], [0, 2000]], "pc")
    snapshot = from_arrays(
        unyt_array(X, "kpc"), (V, "m/s"), box, hubble=(70, "km/s/Mpc"), fields={"T": (V[:, 0], "K")}
    )
    assert_units(snapshot.frame, KPC, 100, 70 * KM_S_MPC)
    assert (snapshot.frame.left, snapshot.frame.right) == ((-0.5, 0, 0), (0.5, 1, 2))
    assert snapshot.field_unit("T") == ("K", 1)
    np.testing.assert_array_equal(read(snapshot, "T")["T"], V[:, 0])


def test_arrays_from_a_dataset_keep_its_units():
    ds = in_memory(X, (V, "km/s"), length_unit="kpc")
    positions, velocities = (ds.r["io", f"particle_{name}"] for name in ("position", "velocity"))
    snapshot = from_arrays(positions.to("code_length"), velocities, ds.domain_width)
    assert snapshot.frame.length_cm == pytest.approx(KPC) and snapshot.frame.right == (1, 1, 1)
    np.testing.assert_allclose(read(snapshot)["velocity"] * snapshot.frame.velocity_cm_s, 1e5 * V)
    frame = from_arrays(positions.to("pc"), velocities, ds.domain_width).frame
    assert frame.right == pytest.approx((1000,) * 3)


def test_without_a_box_the_boundaries_are_open_around_the_points():
    x = X * [1, 10, 100] - 50
    frame = from_arrays(x, V).frame
    assert not any(frame.periodic) and ((frame.left < x) & (x < frame.right)).all()
    np.testing.assert_allclose(np.subtract(frame.right, frame.left), 1.02 * np.ptp(x, axis=0))


@pytest.mark.parametrize("convert", [list, lambda ids: np.array(ids, dtype=np.uint64)])
def test_ids_past_the_signed_range_keep_their_value_and_order(convert):
    ids = [3, *range(2**63 - 2, 2**63 + 60), 2**64 - 1]
    found = read(from_arrays(X, V, 1, ids=convert(ids)), "id")["id"]
    assert found.dtype == np.uint64 and found.tolist() == ids
    assert read(from_arrays(X, V, 1, ids=convert(range(64))), "id")["id"].dtype == np.int64


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        (50, 50),
        ("2 m/s", 0.002),
        ([1, 2, 3], [1, 2, 3]),
        ((X[:, 0], "cm/s"), 1e-5 * X[:, :1]),
        (unyt_array(X, "m/s"), 1e-3 * X),
    ],
)
def test_velocity_errors_come_as_three_columns_in_the_velocities_unit(errors, expected):
    snapshot = from_arrays((X, "Mpc"), (V, "km/s"), velocity_errors=errors)
    names = [f"velocity_error_{axis}" for axis in "xyz"]
    got = read(snapshot, *names)
    found = np.stack([got[name] for name in names], axis=1)
    np.testing.assert_allclose(found, np.broadcast_to(expected, (64, 3)), rtol=1e-14)
    assert snapshot.has_velocity_errors and not from_arrays(X, V).has_velocity_errors


@pytest.mark.parametrize("changed", ["position", "velocity", "mass", "id", "T", "velocity_error_y"])
def test_a_later_change_to_the_callers_array_is_never_followed(monkeypatch, changed):
    def change_after_giving():
        given = {"position": X.copy(), "velocity": V.copy(), "id": np.arange(64)}
        given |= {name: np.ones(64) for name in ("mass", "T", "velocity_error_y")}
        x, v, ids, masses, field, errors = given.values()
        options = {"ids": ids, "masses": masses, "fields": {"T": field}, "velocity_errors": errors}
        snapshot, before = from_arrays(x, v, 1, **options), given[changed].copy()
        np.testing.assert_array_equal(next(snapshot.chunks([changed]))[changed], before)
        given[changed][-1] += 1
        return next(snapshot.chunks([changed]))[changed], before

    np.testing.assert_array_equal(*change_after_giving())
    monkeypatch.setattr(arrays, "COPY_BYTES", 0)
    with pytest.raises(ValueError, match="has changed since it was given"):
        change_after_giving()


def test_an_open_box_grows_to_hold_its_particles():
    frame = from_arrays(3 * X - 1, V, 1, periodic=(False, False, True)).frame
    assert frame.periodic == (False, False, True) and (frame.left[2], frame.right[2]) == (0, 1)
    assert ((frame.left < 3 * X - 1) & (frame.right > 3 * X - 1))[:, :2].all()


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"length_unit": "Mpc/h"}, "a proper length at z = 1"),
        ({"box": 0.001}, "in the same unit"),
        ({"hubble": (70, "km/s/Mpc")}, "H(z), not H0"),
        ({"masses": np.full(64, 1e18), "mass_unit": "Msun"}, "rho_crit"),
    ],
)
def test_likely_mistakes_get_a_warning(log, change, warning):
    read(from_arrays(X, V, **{"box": 1, **UNITS, **MODEL, **change}))
    assert len(log.warnings()) == len(log.warnings(warning)) == 1


def spoiled(values, count, value):
    values = np.array(values, dtype=float)
    values[:count] = value
    return values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"positions": X[:, :2]}, r"shape \(n, 3\), for 3-D data"),
        ({"velocities": V[1:]}, r"velocities must have shape \(64, 3\)"),
        ({"positions": X[:0], "velocities": V[:0]}, "no particles"),
        ({"positions": spoiled(X, 2, np.nan)}, "2 of the 64 .* non-finite positions"),
        ({"velocities": spoiled(V, 3, np.inf)}, "3 of the 64 .* non-finite velocities"),
        ({"masses": spoiled(np.ones(64), 1, -1)}, "1 of the 64 .* negative"),
        ({"positions": np.ma.masked_less(X, 0.5)}, "masked"),
        ({"positions": X + 0j}, "real numbers"),
        ({"ids": X[:, 0]}, "whole numbers"),
        ({"box": None, "periodic": True}, "periodic boundaries need a box"),
        ({"box": None, "periodic": (0, 0, 1)}, "periodic boundaries need a box"),
        ({"box": None, "positions": X[:0], "velocities": V[:0]}, "no particles"),
        ({"ids": [-1, *range(2**63, 2**63 + 63)]}, "whole numbers"),
        ({"velocity_errors": -1}, "at least 0, but 1 of the 1"),
        ({"velocity_errors": spoiled(X, 1, np.nan)}, "3 of the 192"),
        ({"velocity_errors": [1, 2]}, r"one value, or have shape \(64,\)"),
        ({"velocity_errors": (5, "km/s")}, "velocities need a unit too"),
        ({**UNITS, **MODEL, "velocity_errors": (5, "kpc")}, 'like "km/s"'),
        ({"positions": X[:3], "velocities": V[:3], "velocity_errors": X[0]}, "or for the axes"),
        ({"box": 0}, "finite and positive"),
        ({"box": [1, 1]}, "one side, three sides"),
        ({"periodic": "yes"}, "periodic must be"),
        ({"length_unit": "Mpc"}, "both need units"),
        ({"hubble": (70, "km/s/Mpc")}, "both need units"),
        ({"positions": (X, "kpc"), "length_unit": "Mpc"}, "already in"),
        (UNITS, "no cosmology"),
        ({**UNITS, "redshift": 1}, "needs both"),
        ({**UNITS, **MODEL, "hubble_constant": 70}, "is h, such as 0.7"),
        ({**UNITS, **MODEL, "hubble": 70}, r'write \(70, "km/s/Mpc"\)'),
        ({"fields": {"mass": V[:, 0]}}, "reserved"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        read(from_arrays(**{"positions": X, "velocities": V, "box": 1, **change}))
