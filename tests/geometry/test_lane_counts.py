"""The kernels with the other width of vector, and with no vector instructions of note."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import engine, measure

from yt_tessvel._runtime import simd

PROGRAM = """
import sys, numpy as np
from pathlib import Path
from yt_tessvel._runtime import simd
assert simd.LANES == {lanes}
sys.path[:0] = [{folder!r}, str(Path({folder!r}).parent)]
from test_lane_counts import averages
np.save(sys.argv[1], averages())
"""


def averages():
    random = np.random.default_rng(0)
    machine = engine(random.random((1500, 3)), random.normal(size=(1500, 3)))
    centres = random.random((300, 3))
    return [measure(machine, centres, 0.3, method=m)["gradient"] for m in ("delaunay", "voronoi")]


@pytest.mark.slow
def test_the_other_lane_count_on_a_generic_processor_gives_the_same(tmp_path):
    lanes = 12 - simd.LANES
    # A feature that is switched on and off again sets the lanes, but no instructions.
    features = "+avx512f,-avx512f,-sse3,-fma,-f16c" if lanes == 8 else ""
    settings = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    program = PROGRAM.format(lanes=lanes, folder=os.path.dirname(__file__))
    subprocess.run([sys.executable, "-c", program, tmp_path / "g.npy"], env=settings, check=True)
    assert_allclose(np.load(tmp_path / "g.npy"), averages(), atol=1e-12)
