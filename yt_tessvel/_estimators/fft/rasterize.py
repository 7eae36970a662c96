"""Sample a tessellation's field on a lattice."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._geometry.mesh.raster import Samples, View, place_samples
from ..._runtime.thread_pool import checkpoint
from ..exact.averages import METHODS
from ..exact.particle_sums import column_means
from ..tessellation.blocks import BlockTessellation, Patch, Sweep
from .mesh import Mesh

#: Nodes so many steps from the corner lie on no plane through a lattice of particles.
OFFSETS = np.sqrt([2.0, 3.0, 7.0]) % 1
_MOST = 1 << 21  # nodes in the box that one call of a kernel covers


class Sampled(NamedTuple):
    """For each column, this rank's slab of its values less `offsets`; 0 outside the hull."""

    slabs: list[np.ndarray]
    offsets: np.ndarray


def _views(mesh: Mesh, box: np.ndarray) -> Iterator[tuple[View, int]]:
    """Parts of the lattice that cover all images of a box, each with its number of nodes."""
    space, bounds = mesh.space, mesh.bounds
    low, high = (np.where(mesh.wraps, 0, x) for x in (bounds[:3] - box[3:], bounds[3:] - box[:3]))
    for shift in space.shifts_within(low, high):
        origin = mesh.origin - shift
        first = np.floor((box[:3] - origin) / mesh.steps)
        last = np.ceil((box[3:] - origin) / mesh.steps)
        first = np.where(mesh.wraps, first, np.maximum(first, 0))
        last = np.where(mesh.wraps, last, np.minimum(last, np.array(mesh.shape) - 1))
        if (first > last).any():
            continue
        plane = int((last - first + 1)[1:].prod())
        thickness = math.ceil(_MOST / plane)
        for x in np.arange(first[0], last[0] + 1, thickness):
            end = min(x + thickness - 1, last[0])
            ends = (x, *first[1:]), (end, *last[1:])
            view = View(tuple(origin), tuple(1 / mesh.steps), *ends, mesh.shape)
            yield view, plane * int(end - x + 1)


def sample(
    tessellation: BlockTessellation,
    mesh: Mesh,
    method: str,
    columns: Sequence[str],
    also: Callable[[Patch], None] | None = None,
) -> Sampled:
    """`also` gets each patch of the same sweep. Collective."""
    comm, module = tessellation.comm, METHODS[method]
    offsets = column_means(tessellation.particles, columns, comm)
    slabs = [mesh.empty_slab(comm, np.float32) for _ in columns]
    firsts = mesh.slabs(comm) * mesh.shape[1] * mesh.shape[2]

    def place(samples: Samples) -> None:
        for column, slab in enumerate(slabs):
            place_samples(slab.reshape(-1), firsts[comm.rank], samples, column)

    def deliver(samples: Samples) -> None:
        if comm.size == 1:
            return place(samples)
        holders = np.searchsorted(firsts, samples.nodes, side="right") - 1
        shares = {rank: holders == rank for rank in np.flatnonzero(np.bincount(holders)).tolist()}
        calls = {r: (Samples(samples.nodes[at], samples.values[at]),) for r, at in shares.items()}
        comm.call_remote(calls, "place")

    def work(patch: Patch) -> None:
        if also:
            also(patch)
        box = module.extent(patch)
        for view, room in _views(mesh, box) if box is not None else ():
            checkpoint()
            found = room + 1
            while found > room:  # a node on a face may be found twice
                room = found
                out = Samples(np.empty(room, np.int64), np.empty((room, len(columns)), np.float32))
                found = module.sample(patch, offsets, view, out)
            deliver(Samples(out.nodes[:found], out.values[:found]))

    sweep = Sweep("Sampling the tessellation", work, columns, voronoi=module.IS_VORONOI)
    sweep.services = {"place": place}
    sweep.region = None if mesh.wraps.all() else mesh.bounds
    tessellation.sweep(sweep)
    return Sampled(slabs, offsets)
