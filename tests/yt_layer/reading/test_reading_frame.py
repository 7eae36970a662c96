"""Lengths as people give them, and the expansion rate."""

import math

import numpy as np
import pytest
import yt
from reading_tools import KM_S_MPC, KPC, MPC
from unyt import unyt_array, unyt_quantity

from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.units.arguments import radii, radius_per_point
from yt_tessvel._yt.units.cosmology import Cosmology
from yt_tessvel._yt.units.frame import Frame


def frame_with(cosmology, length_cm):
    box = (0.0,) * 3, (100.0, 50.0, 50.0), (True,) * 3
    return Frame(*box, length_cm, 1e5, 1.0, 0.0, cosmology, None)


AT_Z1 = frame_with(Cosmology(1.0, 0.7, 0.3, 0.7), 0.5 * MPC / 0.7)  # in comoving Mpc/h
PLAIN = frame_with(None, KPC)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ((8, "Mpccm/h"), 8),
        ((8000, "kpccm/h"), 8),
        ((8, "Mpccm"), 5.6),
        ((8, "Mpc/h"), 16),
        ((8, "Mpc"), 11.2),
        ((8, "code_length"), 8),
        ((0.08, "unitary"), 8),
        (unyt_quantity(8, "Mpc"), 11.2),
        ((0, "Mpccm/h"), 0),
        ((8, "cMpc/h"), 8),
        ((8000, "h^-1 ckpc"), 8),
        ((8, "mpc"), 11.2),
        ((8, "mpccm/h"), 8),
        ((8, "pMpc/h"), 16),
        ("8 cMpc/h", 8),
        ("8e3kpc", 11.2),
    ],
)
def test_a_radius_in_any_unit(given, expected):
    assert AT_Z1.radius(given) == pytest.approx(expected, rel=1e-9)


def test_only_a_proper_radius_logs_its_comoving_size(log):
    AT_Z1.radius((8, "Mpccm/h"))
    AT_Z1.radius((8, "code_length"))
    assert not log.records
    AT_Z1.radius((8, "Mpc/h"))
    assert log.containing("at z = 1 it is 16 Mpccm/h")


@pytest.mark.parametrize(
    ("frame", "given", "message"),
    [
        (AT_Z1, 8, r'needs a length unit.*\(8, "Mpccm/h"\)'),
        (AT_Z1, (-8, "Mpccm/h"), "at least 0, got -8 Mpccm/h"),
        (AT_Z1, (math.inf, "Mpc"), "must be finite"),
        (AT_Z1, (8, "km/s"), "must be a length"),
        (AT_Z1, (8, "parsnips"), "unknown unit"),
        (AT_Z1, ([4, 8], "Mpc"), "must be one length"),
        (AT_Z1, ("eight", "Mpc"), "must hold numbers"),
        (AT_Z1, (unyt_quantity(8, "kpc"), "Mpc"), "two units"),
        (AT_Z1, unyt_quantity(8, "mpc"), "milliparsec"),
        (AT_Z1, (8, "km/(s"), "unknown unit"),
        (AT_Z1, (8, ""), "must be a length"),
        (AT_Z1, (8, "pMpccm"), "both comoving and proper"),
        (PLAIN, (8, "Mpccm"), "no cosmology"),
        (PLAIN, (8, "kpc/h"), "no cosmology"),
    ],
)
def test_a_bad_radius_is_refused(frame, given, message):
    with pytest.raises(ValueError, match=message):
        frame.radius(given)


def test_several_radii_may_be_typed_or_share_a_unit():
    for given in ("4, 8 cMpc/h", ("4 cMpc/h", "8000 ckpc/h"), ([4, 8], "Mpccm/h")):
        assert radii(AT_Z1, given) == pytest.approx((4, 8))


def test_each_point_may_have_its_own_radius():
    assert radius_per_point(AT_Z1, (8, "Mpccm/h"), (2,)) == pytest.approx(8)
    assert radius_per_point(AT_Z1, 0, (2,)) == 0
    for given in (([4000, 0], "kpccm/h"), [(4, "cMpc/h"), (0, "pc")]):
        np.testing.assert_allclose(radius_per_point(AT_Z1, given, (2,)), [4, 0])
    assert radius_per_point(AT_Z1, ([], "Mpc"), (0,)).shape == (0,)
    for given, message in (
        (([1, 2, 3], "Mpc"), r"one for each point, with shape \(2,\); got shape \(3,\)"),
        (([1, -2], "Mpc"), "at least 0, got -2 Mpc"),
        (([1, np.nan], "Mpc"), "must be finite"),
        (np.ones(2), "needs a length unit"),
    ):
        with pytest.raises(ValueError, match=message):
            radius_per_point(AT_Z1, given, (2,))


def test_each_part_of_a_sequence_may_have_its_own_unit():
    points = [[(1, "kpc"), (2, "Mpc"), (0.5, "unitary")], unyt_array([1000, 2000, 3000], "pc")]
    expected = [[1, 2000, 50], [1, 2, 3]]
    np.testing.assert_allclose(PLAIN.code_length(points, "points"), expected, rtol=1e-9)


def test_a_comoving_radius_stays_comoving_along_a_series(snapshots):
    series = yt.DatasetSeries([str(snapshots / f"gadget4/lcdm32_z{z}.hdf5") for z in (49, 1, 0)])
    radius = series[0].quan(8, "Mpccm/h")
    assert radius.to_value(series[2].quan(1, "Mpccm/h").units) == pytest.approx(8 / 50)
    assert [open_snapshot(ds).frame.radius(radius) for ds in series] == [8, 8, 8]


def test_the_hubble_rate_has_radiation_curvature_and_evolving_dark_energy():
    model = Cosmology(3.0, 0.7, 0.3, 0.6, omega_radiation=0.01, w_0=-0.9, w_a=0.2)
    # The continuity equation, d ln ρ = -3 (1 + w) d ln a, integrated numerically.
    step = math.log(0.25) / 100_000
    a = np.exp(step * (np.arange(100_000) + 0.5))
    dark = 0.6 * math.exp(-3 * step * np.sum(1 - 0.9 + 0.2 * (1 - a)))
    expected = 70 * KM_S_MPC * math.sqrt(0.01 * 256 + 0.3 * 64 + 0.09 * 16 + dark)
    assert model.hubble_rate / expected == pytest.approx(1, rel=1e-9)


def test_the_age_of_a_flat_universe():
    expected = 2 * math.asinh(math.sqrt(0.7 / 0.3 / 8)) / (3 * 70 * KM_S_MPC * math.sqrt(0.7))
    assert AT_Z1.cosmology.age == pytest.approx(expected, rel=1e-8)
