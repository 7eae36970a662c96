"""`save_grid`, which measures and writes a grid in pieces."""

import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import yt
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import yt_tessvel as tv
from yt_tessvel._estimators.engine import Engine
from yt_tessvel._estimators.request import Grid
from yt_tessvel._yt.io import streaming
from yt_tessvel._yt.results.fields import TABLE
from yt_tessvel._yt.results.values import Values

R, THETA = (5, "Mpccm/h"), ("tessvel", "theta")


@pytest.fixture
def cut(monkeypatch, scratch):
    """Sets the most cells in a piece."""
    monkeypatch.setattr(streaming, "_DEFAULT_PIECE_BYTES", 1)
    return lambda cells: monkeypatch.setattr(streaming, "_FEWEST_CELLS", cells)


@given(
    st.tuples(*[st.integers(1, 90)] * 3),
    st.tuples(*[st.floats(0.01, 100)] * 3),
    st.integers(1, 200_000),
)
def test_the_pieces_hold_each_cell_once_and_in_its_place(dims, right, most):
    visits, step = np.zeros(dims, int), (np.array(right) + 1) / dims
    for corner, part in streaming.pieces(Grid((-1, -1, -1), right, dims), most):
        stop = np.add(corner, part.dims)
        visits[tuple(map(slice, corner, stop))] += 1
        assert 0 < np.prod(part.dims) <= max(most, 4096)
        assert_allclose([part.left, part.right], [corner, stop] * step - 1, atol=1e-12)
    assert (visits == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"fields": ["delta"]},
        {"method": "voronoi", "left_edge": ([30, -5, 0], "Mpccm/h"), "right_edge": (45, "Mpccm/h")},
        {"method": "two-step"},
    ],
)
def test_the_pieces_make_up_the_grid(box_flow, cut, engine_calls, options):
    cut(60)
    box_flow.save_grid("out.h5", R, (9, 6, 5), **options)
    assert len(engine_calls) > 3 and max(engine_calls) <= 60
    saved, whole = tv.load("out.h5"), box_flow.covering_grid(R, (9, 6, 5), **options)
    assert saved.ds.frame == whole.ds.frame
    assert list(saved.ds.values.fields) == list(whole.ds.values.fields)
    for name in whole.ds.values.fields:
        expected = whole["tessvel", name].d
        assert_allclose(saved["tessvel", name].d, expected, atol=1e-10 * abs(expected).max())
    provenance = saved.ds.parameters["tessvel"]
    assert provenance.pop("pieces") > 3 and provenance == whole.ds.parameters["tessvel"]
    assert_allclose(yt.load("out.h5").data["grid", "theta"].d, whole[THETA].d, atol=1e-10)


@pytest.mark.slow
def test_the_whole_grid_meets_the_tolerance_and_records_its_error(box_flow, cut):
    cut(40**3 // 2)
    box_flow.save_grid("out.h5", R, 40, only=["theta"], tolerance=0.05)
    saved, exact = tv.load("out.h5"), box_flow.covering_grid(R, 40)[THETA].d
    error = np.sqrt(np.mean((saved[THETA].d - exact) ** 2) / np.mean(exact**2))
    provenance = saved.ds.parameters["tessvel"]
    assert provenance["pieces"] == 2 and list(saved.ds.values.fields) == ["theta"]
    assert error < 0.05 and provenance["errors"]["theta"] == pytest.approx(error, rel=0.3)


def test_errors_are_combined_by_the_squares_of_the_pieces():
    record = streaming.Record()
    for theta, provenance in (
        ([12.0], {"path": "exact", "mesh": None, "errors": None}),
        ([3.0, np.nan], {"path": "fft", "mesh": 64, "errors": {"theta": 0.1, "sigma": 0.2}}),
        ([-4.0], {"path": "fft", "mesh": 80, "errors": {"theta": 0.3, "sigma": 0.1}}),
    ):
        record.add(Values({"theta": TABLE["theta"]}, {"theta": np.array(theta)}, 1), provenance)
    errors = {"theta": pytest.approx(np.hypot(0.3, 1.2) / 13), "sigma": 0.2}
    assert record.combined() == {"path": "fft", "mesh": 80, "errors": errors, "pieces": 3}


def test_an_output_that_cannot_be_written_is_refused_first(
    box_flow, scratch, engine_calls, monkeypatch
):
    (scratch / "old.h5").write_text("kept")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=9e9, free=1e9))
    for path, dims, error, message in (
        ("old.h5", 4, FileExistsError, "overwrite=True"),
        ("nowhere/new.h5", 4, FileNotFoundError, "no folder"),
        ("new.hdf5", 4, ValueError, "must end in"),
        ("new.h5", 1024, OSError, "would take 8 GiB"),
    ):
        with pytest.raises(error, match=message):
            box_flow.save_grid(path, R, dims, only="theta")
    assert not engine_calls and os.listdir() == ["old.h5"]


def test_a_failure_in_a_later_piece_leaves_the_old_file(box_flow, cut, scratch, monkeypatch):
    def first_piece_only(self, cells, request, measure=Engine.measure):
        if any(cells.left):
            raise MemoryError
        return measure(self, cells, request)

    cut(60)
    (scratch / "old.h5").write_text("kept")
    monkeypatch.setattr(Engine, "measure", first_piece_only)
    with pytest.raises(MemoryError):
        box_flow.save_grid("old.h5", R, 6, overwrite=True)
    assert os.listdir() == ["old.h5"] and (scratch / "old.h5").read_text() == "kept"
