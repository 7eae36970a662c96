"""The rehearsal calls the kernels of the real call, with arguments of the same types."""

import sys

import numpy as np
import pytest
from numba import typeof
from references import engine

from yt_tessvel._estimators.engine import _layout
from yt_tessvel._estimators.rehearsal import rehearse
from yt_tessvel._estimators.request import Grid, Request
from yt_tessvel._runtime.kernel_cache import _KernelCache


def kernels_called(call, *arguments):
    """Return the name of each kernel that a call runs, with the types of its arguments."""
    found = set()

    def noting(kernel):
        def noted(*given):
            found.add((kernel.__name__, *map(typeof, given)))
            return kernel(*given)

        return noted

    with pytest.MonkeyPatch.context() as patch:
        for name, module in list(sys.modules.items()):
            for key, value in vars(module).items() if name.startswith("yt_tessvel.") else ():
                if isinstance(getattr(value, "_cache", None), _KernelCache):
                    patch.setattr(module, key, noting(value))
        call(*arguments)
    return found


@pytest.mark.parametrize(
    ("options", "costly"),
    [
        ({}, "_add_simple_cuts"),
        ({"method": "voronoi"}, "_add_walls"),
        ({"window": "cell"}, "add_to_cells"),
        ({"tolerance": 0.1}, "_sample_tetrahedra"),
    ],
)
def test_the_rehearsal_compiles_what_the_call_needs(options, costly):
    request = Request((0.3,), **options)
    points, velocities = np.random.default_rng(0).random((2, 2000, 3))
    layout, dims = _layout(request), (40 if request.tolerance else 3,) * 3
    rehearse(layout)  # which imports the kernels
    rehearsed = kernels_called(rehearse, layout)
    machine = engine(points, velocities, workers=1)
    needed = kernels_called(machine.measure, Grid((0, 0, 0), (1, 1, 1), dims), request)
    assert costly in {name for name, *_ in rehearsed & needed}
    assert {name for name, *_ in rehearsed - needed} <= {"_add_points", "add_points_to_cells"}
