"""Compile the kernels that average, in a second process, while the first compiles and tessellates.

A kernel is compiled for the types of its arguments, which are known only once it is called. So the
second process averages over four tetrahedra that need no tessellating, and drops the result.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._geometry.delaunay.blocks import Block, Ghosts
from .._geometry.delaunay.walls import find_stars
from .._geometry.overlap.culling import LEAF
from .._geometry.space import Space
from .._runtime import second_compiler
from .._runtime.kernel_cache import cache_folder
from .._runtime.thread_pool import Threads
from .centres import GridCentres
from .exact import Averages
from .mesh import Mesh, Rasterizer
from .particles.population import Machine
from .request import Grid, Path, Request
from .rows import RowLayout
from .tessellation import Patch
from .windows import WINDOWS
from .windows.elements import PointMasses, pad_rows

#: The least room in which the second process, of about 0.25 GiB, does not matter.
_ROOM = 2 << 30


def start(layout: RowLayout, machine: Machine) -> None:
    """Begin to compile a request's later kernels, if a core and some memory are to spare."""
    comm, folder = machine.comm, cache_folder()
    is_spare = comm.size == 1 and comm.threads.workers > 1 and machine.budget.room > _ROOM
    if is_spare and folder and layout.method.path is Path.EXACT and layout.is_wanted:
        second_compiler.start(partial(rehearse, layout), folder.parent)


def rehearse(layout: RowLayout) -> None:
    """Call the kernels that a request needs after the tessellation, as it will call them."""
    request, method, kind = layout
    if is_sampled := request.tolerance is not None and kind.has_transform:
        layout = RowLayout(Request(()), method, WINDOWS["tophat"])  # as a mesh is checked
    no_particles: Any = SimpleNamespace(sites=None)
    estimator, grid = method.load()(no_particles), Grid((0, 0, 0), (1, 1, 1), (2, 2, 2))
    space, box = Space(grid.left, grid.right, [True] * 3), np.repeat([0.0, 1.0], 3)
    window = layout.window.load()(GridCentres(space, grid), Threads(1))
    patch = _one_site(len(layout.columns), estimator.is_voronoi)
    radii = [0.4 * bool(radius) for radius in request.radii]
    Averages(window, radii, layout, estimator.elements).add(patch)
    points = patch.points.repeat(LEAF, axis=0)  # enough for a tree with several levels
    window.accumulator(radii, 1).add(PointMasses(points, pad_rows(points[:, :1])))
    if is_sampled:
        sample = partial(estimator.sample_patch, patch, np.zeros(3))
        Rasterizer(Mesh.covering(space, box, 0.25), 3).add(box, sample)


def _one_site(columns: int, with_stars: bool) -> Patch:
    """Return the patch of a site in the middle of four ghosts."""
    corners = 0.5 + 0.25 * np.array([[1, 1, 1], [1, -1, -1], [-1, -1, 1], [-1, 1, -1]])
    points, ghosts = np.vstack([[0.5] * 3, corners]), Ghosts(corners, np.arange(1, 5))
    tets = np.array([[0, 2, 3, 4], [0, 1, 4, 3], [0, 1, 2, 4], [0, 1, 3, 2]], np.uint32)
    block = Block(ghosts, np.empty((0, 3)), tets, np.array([0, 4], np.uint32))
    stars = find_stars(tets, 1) if with_stars else None
    return Patch(block, points, np.zeros((5, columns)), np.arange(1), 0, 1, stars)
