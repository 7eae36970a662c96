"""Seeded property tests: no point set gives a crash, a hang or an invalid tessellation."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from references import engine, measure
from validity import assert_valid, awkward_points

from yt_tessvel._estimators import tessellation
from yt_tessvel._geometry.delaunay.triangulation import FlatError

BOXES = st.sampled_from([(1, 1, 1), (1, 0.3, 0.7), (0.05, 1, 1)])
FLAGS = st.sampled_from([False, (True, True, False), (False, False, True)])


def blocks_of(size):
    return patch.multiple(tessellation, LARGEST_BLOCK=size, SMALL_BLOCK=size, PATCH=size)


@pytest.mark.slow
@settings(max_examples=80)
@given(awkward_points(), BOXES, st.sampled_from([32, 1000]))
def test_a_periodic_tessellation_is_valid(points, box, size):
    with blocks_of(size):
        tess = engine(points * box, box=box).tessellation()
        assert_valid(tess)
        assert tess.cell_volumes.sum() == pytest.approx(np.prod(box), rel=1e-10)


@pytest.mark.slow
@settings(max_examples=60)
@given(awkward_points(), FLAGS)
def test_an_open_tessellation_is_valid_or_refused_as_flat(points, periodic):
    points, is_open = points.clip(0, 1), ~np.broadcast_to(periodic, 3)
    try:
        with blocks_of(32):
            machine = engine(points, periodic=periodic)
            tess = machine.tessellation()
            assert_valid(tess, periodic)
    except FlatError:
        spread = np.linalg.svd((points - points[0])[:, is_open], compute_uv=False)
        assert len(points) <= is_open.sum() or spread[-1] < 1e-12
    else:
        assert tess.volumes.sum() == pytest.approx(
            machine._loaded.everything.volume, rel=1e-9, abs=1e-13
        )


@pytest.mark.slow
@settings(max_examples=60)
@given(awkward_points(), BOXES, st.sampled_from([1e-6, 0.125, 0.5, 1.1]), st.booleans())
def test_the_parts_of_a_ball_add_up_to_it(points, box, radius, voronoi):
    points, method = points * box, "voronoi" if voronoi else "delaunay"
    centres = np.concatenate([points[:3], [np.multiply(box, 0.5), [0.123, 0.456, 0.789]]])
    velocities = np.c_[np.ones(len(points)), np.random.default_rng(0).random((len(points), 2))]
    with blocks_of(32):
        found = measure(engine(points, velocities, box), centres, radius, "velocity", method=method)
    assert_allclose(found["velocity"][:, 0], 1, atol=1e-6)
    assert (abs(found["velocity"][:, 1:] - 0.5) < 0.5 + 1e-6).all()
    # A field between 0 and 1 has a mean gradient of at most 3/4R along any axis.
    assert (abs(found["gradient"]) * radius < 0.75 + 1e-6).all()
