"""The tables of methods and windows are the only places that know their names."""

import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import yt_tessvel as tv
from yt_tessvel._estimators.methods import METHODS
from yt_tessvel._estimators.windows import WINDOWS

R = (5, "Mpccm/h")


def test_no_code_compares_a_name():
    found = [
        f"{file}:{node.lineno}"
        for file in Path(tv.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Compare)
        for part in ast.walk(node)
        if isinstance(part, ast.Constant) and part.value in (*METHODS, *WINDOWS)
    ]
    assert not found


def test_the_tables_import_without_numba_or_numpy():
    script = (
        "import sys, yt_tessvel._estimators.methods, yt_tessvel._estimators.windows;"
        "assert not {'numba', 'numpy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("window", WINDOWS.values(), ids=WINDOWS)
def test_every_combination_is_refused_or_follows_the_flow(box_flow, method, window):
    """The same flow through any window correlates with the ball's, and is not the ball's."""
    options = {"radius": R} if window.has_radius else {}
    options |= {} if window.is_exact else {"tolerance": 0.05}
    try:
        grid = box_flow.covering_grid(dims=4, method=method, window=window.name, **options)
    except ValueError as error:
        assert f'method="{method}"' in str(error) and not window.is_ball
        return
    theta = grid["tessvel", "theta"].d.ravel()
    ball = box_flow.covering_grid(R, 4)["tessvel", "theta"].d.ravel()
    assert np.corrcoef(theta, ball)[0, 1] > 0.7
    assert np.allclose(theta, ball) == (method == "delaunay" and window.is_ball)
