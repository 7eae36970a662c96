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
    found = []
    for method in ("delaunay", "voronoi"):  # with the velocity, the rows of weights are wider
        found.append(measure(machine, centres, 0.3, method=method)["gradient"])
        both = measure(machine, centres, 0.3, "velocity", method=method)
        found += [both["gradient"], both["velocity"]]
    return np.concatenate([values.ravel() for values in found])


# A feature that is switched on and off again sets the lanes, but no instructions.
GENERIC = {4: "", 8: "+avx512f,-avx512f,-sse3,-fma,-f16c"}
OTHER = 12 - simd.LANES


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lanes", "changes"),
    [
        (OTHER, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": GENERIC[OTHER]}),
        (4, {"NUMBA_ENABLE_AVX": "0"}),
    ],
)
def test_other_vector_instructions_give_the_same(tmp_path, lanes, changes):
    settings = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_CPU")} | changes
    program = PROGRAM.format(lanes=lanes, folder=os.path.dirname(__file__))
    subprocess.run([sys.executable, "-c", program, tmp_path / "g.npy"], env=settings, check=True)
    assert_allclose(np.load(tmp_path / "g.npy"), averages(), atol=1e-12)


def test_a_missing_feature_with_a_longer_name_does_not_narrow_the_vectors():
    program = "from yt_tessvel._runtime import simd; print(simd.LANES, simd.ROUGH_LANES)"
    settings = os.environ | {"NUMBA_CPU_FEATURES": "+avx512f,-avx512fp16"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=settings, text=True)
    assert printed.split() == ["8", "16"]
