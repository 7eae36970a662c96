"""Particles from the user's own arrays."""

import numpy as np
import pytest
from reading_tools import KM_S_MPC, KPC, MPC, assert_units, cloud, hubble, in_memory, read
from unyt import unyt_array

from yt_tessvel._yt.reading import from_arrays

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
    with pytest.raises(ValueError, match=r'give box.to\("pc"\)'):
        from_arrays(positions.to("pc"), velocities, ds.domain_width)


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
