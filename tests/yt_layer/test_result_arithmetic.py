"""Arithmetic on the arrays that we return gives the numbers that plain arrays give."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from unyt import unyt_array, unyt_quantity
from unyt.exceptions import UnitOperationError

from yt_tessvel._yt.units.cosmology import MPC_CM, Cosmology
from yt_tessvel._yt.units.frame import Frame

BOX = (0.0,) * 3, (100.0,) * 3, (True,) * 3
FRAME = Frame(*BOX, 0.5 * MPC_CM / 0.7, 1e5, 1.0, 0.0, Cosmology(1.0, 0.7, 0.3, 0.7), None)
NUMBERS = np.array([1.0, 2.0, 4.0, 9.0])


def in_place(x):
    x = x.copy()
    x *= 3
    x /= 2
    x += x
    x **= 2
    return x


#: Each operation, with the power of the unit that its result has.
OPERATIONS = [
    (lambda x: x * 1, 1),
    (lambda x: NUMBERS * x / 2, 1),
    (lambda x: x * x, 2),
    (lambda x: 1 / x, -1),
    (lambda x: x / x[0], 0),
    (lambda x: x @ x, 2),
    (lambda x: (-x + 3 * x).mean(), 1),
    (lambda x: 2 * x.mean(), 1),
    (lambda x: x.std() / 2, 1),
    (lambda x: x.var() / 2, 2),
    (lambda x: np.median(x) * 2, 1),
    (lambda x: np.nanmean(x), 1),
    (lambda x: np.nanstd(x), 1),
    (lambda x: np.average(x, weights=NUMBERS), 1),
    (lambda x: np.sqrt((x**2).mean()), 1),
    (lambda x: x.reshape(2, 2).mean(axis=0), 1),
    (lambda x: x[x > x[0]].mean(), 1),
    (lambda x: x[1] * 2, 1),
    (lambda x: sum(x) / 4, 1),
    (lambda x: np.concatenate([x, x]).mean(), 1),
    (lambda x: pickle.loads(pickle.dumps(x)).mean(), 1),
    (lambda x: pickle.loads(pickle.dumps(x[0])) * 2, 1),
    (lambda x: copy.deepcopy(x).mean(), 1),
    (in_place, 2),
]


@pytest.mark.parametrize(
    ("returned", "converted"),
    [("(Mpccm/h)**3", None), ("Mpc**3", "kpccm**3/h**3"), ("1/s", "km/s/Mpc")],
)
def test_numbers_and_units_are_those_of_pencil_and_paper(returned, converted):
    x = FRAME.quantity(NUMBERS, returned)
    x = x.to(converted) if converted else x
    for number, (operation, power) in enumerate(OPERATIONS):
        found = operation(x)
        assert_allclose(np.asarray(found), operation(x.d), rtol=1e-14, err_msg=str(number))
        assert str(found.units) == str(x.units**power), number
    assert_array_equal(NUMBERS, [1, 2, 4, 9])


def test_a_wavenumber_times_a_power_or_a_length():
    k, power = FRAME.quantity(NUMBERS, "h/Mpccm"), FRAME.quantity(NUMBERS, "(Mpccm/h)**3")
    assert str((k * power).units) == "Mpccm**2/h**2"
    assert_array_equal((k * power).d, NUMBERS**2)
    # At z = 1, a proper kpc is 2 * 0.7 / 1000 comoving Mpc/h.
    for phase in (k * unyt_quantity(1, "kpc"), unyt_quantity(1, "kpc") * k):
        assert str(phase.units) == "dimensionless"
        assert_allclose(phase.d, NUMBERS * 1.4e-3)
    with pytest.raises(UnitOperationError):
        k + power


def test_results_pass_for_unyts_own():
    x = FRAME.quantity(NUMBERS, "code_length")
    assert isinstance(x, unyt_array) and isinstance(x[0], unyt_quantity)
    assert repr(x) == repr(unyt_array(NUMBERS, x.units)) and repr(x[0]).startswith("unyt_quantity")
    assert np.shares_memory(x, NUMBERS) and f"{x[1]:.1f}" == "2.0 code_length"
    assert_allclose(x.to_value("Mpccm/h"), NUMBERS)
    assert_allclose(x.to_value("unitary"), NUMBERS / 100)
    assert_allclose(x.to("Mpc").in_base("code").d, NUMBERS)


def test_a_frame_keeps_its_registry_out_of_its_pickle():
    registry = FRAME.registry
    assert len(pickle.dumps(FRAME)) < 1000
    assert pickle.loads(pickle.dumps(FRAME)).registry is registry


@pytest.mark.slow
def test_every_kind_of_result_takes_the_conversions_of_the_docs(box_flow, box_grid):
    at = box_flow.at(NUMBERS[:3] * [[1], [2]], (5, "Mpccm/h"))
    for values in (at["shear_xy"], box_grid["tessvel", "shear_xy"]):
        converted = values.to("km/s/Mpc")
        assert float(converted.std() * 2) == pytest.approx(2 * converted.d.std())
        assert float(converted.mean()) == pytest.approx(converted.d.mean())
    spectra = box_flow.power_spectra(8)
    assert_allclose((spectra.k * spectra.theta_theta).d, spectra.k.d * spectra.theta_theta.d)


def test_one_value_has_the_methods_of_many(open_flow):
    one = open_flow.at([5, 5, 5], 0)["velocity_x_gradient_x"].to_value("km/s/Mpc")
    assert isinstance(one, float) and one.item() == pytest.approx(30 * 0.7 * 2)
