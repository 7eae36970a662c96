"""Traced functions and SIMD vectors against numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from yt_tessvel._runtime import simd
from yt_tessvel._runtime.jit import kernel, traced_kernel
from yt_tessvel._runtime.simd import append_marked, store_marks
from yt_tessvel._runtime.stages import RECORD, Stages
from yt_tessvel._runtime.tracing import Variable, loop, traced, when


@traced
def _mixed(x, n):
    return x * n + 0, n / 4, -n >> 1, (x > n) | (n == 3), 0 * x


@kernel
def _call_mixed(x, n):
    return _mixed(x, n)


def test_operators_give_what_python_gives():
    for x, n in ((0.5, 3), (2.5, 1), (-1.0, 6)):
        assert _call_mixed(x, n) == _mixed(x, n)


@traced_kernel
def _sum_of_positives(values):
    total = Variable(0.0)
    for i in loop(0, values.shape[0]):
        with when(values[i, 1] > 0):
            total.value += values[i, 1]
    return total.value


def test_loops_and_conditions_on_a_strided_array():
    values = np.random.default_rng(0).normal(size=(2, 50)).astype(np.float32).T
    assert_allclose(_sum_of_positives(values), np.maximum(values[:, 1], 0).sum(dtype=float))


def test_a_python_condition_on_a_traced_value_is_refused():
    @traced_kernel
    def wrong(x):
        return x if x > 0 else -x

    with pytest.raises(Exception, match="not known while compiling"):
        wrong(1.0)


@traced_kernel
def _angles_of_rows(rows, order, records, out):
    with Stages(order.shape[0], records) as stages:
        x, y, z, w = simd.gather_rows(rows, [order[stages.turn, k] for k in range(simd.LANES)])
        stages.next()
        angle = simd.atan2(y, x)
        stages.next()
        places = [stages.turn * simd.LANES + k for k in range(simd.LANES)]
        simd.scatter_rows(out, places, [angle, x, z, w])


def test_vectors_pass_through_stages_and_rows():
    random = np.random.default_rng(1)
    rows = random.normal(size=(40 * simd.LANES, 4))
    order, out = random.permutation(len(rows)), np.empty_like(rows)
    _angles_of_rows(rows, order.reshape(40, -1), np.empty(40 * RECORD), out)
    assert_allclose(out[:, 0], np.arctan2(rows[order, 1], rows[order, 0]), rtol=1e-15)
    assert_array_equal(out[:, 1:], rows[order][:, [0, 2, 3]])


@traced_kernel
def _short_angles(y, x, signs, out):
    for i in loop(0, out.shape[0], simd.LANES):
        reduced = simd.reduce_angle(*(simd.load(each, i) for each in (y, x, signs)))
        simd.store(out, i, simd.restore_angle(*reduced))


def test_angles_under_an_eighth_of_a_turn_are_right_to_rounding():
    seam = np.pi / 12 * (1 + 1e-15 * np.arange(-4, 4))
    sizes = np.r_[np.linspace(0, np.pi / 4, 4000), np.logspace(-30, -1, 32), seam]
    points = np.exp(1j * np.r_[sizes, -sizes]) * np.logspace(-9, 9, 2 * len(sizes))
    y, x, out = points.imag.copy(), points.real.copy(), np.empty(len(points))
    _short_angles(y, x, np.copysign(1.0, y), out)
    assert_allclose(out, np.arctan2(y, x), rtol=2e-15)


@traced_kernel
def _keep_even(numbers, count, marks, out) -> int:
    def vector(i):
        return simd.load(numbers, i, simd.ROUGH_LANES)

    for i in loop(0, count, simd.ROUGH_LANES):
        store_marks(marks, i, vector(i) & 1 == 0)
    return append_marked(out, 3, marks, count, vector)


@pytest.mark.parametrize("count", [0, 1, 8, 17, 500])
def test_marked_values_are_appended_in_order(count):
    numbers, out = np.ones(count + 16, np.uint32), np.full(count + 19, 7, np.uint32)
    numbers[:count] = np.random.default_rng(count).integers(2**32, size=count)
    end = _keep_even(numbers, count, np.zeros(count + 2, np.uint8), out)
    assert_array_equal(out[:end], [7, 7, 7, *numbers[numbers % 2 == 0]])
