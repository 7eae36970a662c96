"""The sheet's values at points and at the nodes of a mesh: sums over the streams at each."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ...._geometry import sheet as kernels
from ...._geometry.sheet import Tile, add_to_tile
from ...._geometry.space import QUANTUM
from ...centres import Batch, Centres
from ...job import Neighbourhood
from ...mesh import Mesh
from .patches import Patches

#: The values at a centre: the gradient's nine, then the velocity's three and the dispersion.
GRADIENT, MEANS, VALUES = slice(0, 9), slice(9, 13), 13

_SIDE = 80  # the most nodes along a side of the part of a mesh that one task fills


def dispersion(density: np.ndarray, energy: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return the streams' dispersion, from Σρ, Σρ|v|² and their (n, 3) mean velocity."""
    squares = np.einsum("nk,nk->n", velocity, velocity)
    variance = energy / density - squares
    return np.sqrt(np.where(variance > 1e-14 * squares, variance, 0))  # less is only rounding


class PointSums(NamedTuple):
    """A row of sums over the streams at each point, with the columns that `locate` names."""

    sums: np.ndarray

    @property
    def density(self) -> np.ndarray:
        """The sum of the streams' densities."""
        return self.sums[:, kernels.DENSITY]

    @property
    def number(self) -> np.ndarray:
        """The number of streams."""
        return self.sums[:, kernels.NUMBER]

    def velocity(self) -> np.ndarray:
        """Return the (n, 3) mass-weighted mean velocity, less the sheet's drift."""
        return self.sums[:, kernels.MOMENTUM : kernels.MOMENTUM + 3] / self.density[:, None]

    def means(self) -> np.ndarray:
        """Return the (n, 4) mean velocity, less the sheet's drift, and dispersion."""
        velocity = self.velocity()
        spread = dispersion(self.density, self.sums[:, kernels.ENERGY], velocity)
        return np.column_stack([velocity, spread])

    def gradient(self) -> np.ndarray:
        """Return the (n, 9) gradient of the mean velocity v, as (Σ∇(ρ_s v_s) − v Σ∇ρ_s) / ρ."""
        of_density = self.sums[:, None, kernels.DENSITY_SLOPE : kernels.DENSITY_SLOPE + 3]
        carried = (self.velocity()[:, :, None] * of_density).reshape(-1, 9)
        return (self.sums[:, kernels.MOMENTUM_SLOPES :] - carried) / self.density[:, None]


def sums_at(patches: Patches, points: np.ndarray, with_slopes: bool = False) -> PointSums:
    """Return the sums at (n, 3) points, which should be close together."""
    bins = kernels.sort_into_bins(np.ascontiguousarray(np.rint(points / QUANTUM) * QUANTUM))
    sums = np.zeros((len(points), kernels.WIDTH_WITH_SLOPES if with_slopes else kernels.WIDTH))
    for patch, shift in patches.meeting(np.array([*bins.low, *bins.high])):
        rises = patch.rises() if with_slopes else None
        kernels.add_streams(patches.streams(patch), rises, shift, bins, sums)
    return PointSums(sums)


def velocity_at(patches: Patches, points: np.ndarray) -> np.ndarray:
    """Return the velocity, less the sheet's drift, at (n, 3) points that are close together."""
    return sums_at(patches, points).velocity()


def batches(centres: Centres) -> list[Batch]:
    """Return all the centres, once each, in compact batches."""
    return list(centres.within(np.zeros(3), centres.space.size - QUANTUM))


def at_centres(
    patches: Patches,
    near: Neighbourhood,
    centres: Centres,
    values: Callable[[PointSums], np.ndarray],
    width: int,
    with_slopes: bool = False,
) -> np.ndarray:
    """Return the (width, centres) values that a function makes of the sums there."""
    rows = np.zeros((width, centres.count))

    def work(batch: Batch) -> None:
        rows[:, batch[1]] = values(sums_at(patches, batch[0].T, with_slopes))

    near.map("Finding the streams", work, batches(centres))
    return rows


def _spans(size: int) -> list[tuple[int, int]]:
    """Return nearly equal parts of `range(size)`."""
    ends = np.linspace(0, size, -(-size // _SIDE) + 1).astype(int).tolist()
    return list(itertools.pairwise(ends))


def _shifts(passes: int) -> np.ndarray:
    """Return at least so many shifts within a cell, in steps, evenly spaced along every axis.

    They are multiples of one vector, modulo 1, which is chosen to leave the axes uncorrelated.
    """
    if passes == 1:
        return np.zeros((1, 3))
    count = next(n for n in itertools.count(max(passes, 7)) if all(n % k for k in range(2, n)))
    multiples = (np.outer(range(1, count), range(count)) + count // 2) % count - count // 2
    overlaps = (multiples @ multiples.T) ** 2
    y, z = divmod(int(np.argmin(overlaps[0] + overlaps[0][:, None] + overlaps)), count - 1)
    return multiples[[0, y, z]].T / count


def _sample(
    patches: Patches, origin: np.ndarray, steps: np.ndarray, ends: np.ndarray, which: Sequence[int]
) -> list[np.ndarray]:
    """Return some columns at the nodes origin + i·steps, from i = ends[0] to ends[1]."""
    sums = np.zeros((*(ends[1] - ends[0] + 1), 4))
    tile = Tile(tuple(origin), tuple(steps), tuple(ends[0] * 1.0), tuple(ends[1] * 1.0), sums)
    energies = np.zeros(sums.size // 4) if 3 in which else None
    for patch, shift in patches.meeting((origin + steps * ends).ravel()):
        add_to_tile(patches.streams(patch), shift, tile, energies)
    density, momentum = sums.reshape(-1, 4)[:, 0], sums.reshape(-1, 4)[:, 1:]
    density[density == 0] = 1  # a node that rounding left out moves with the drift
    columns = {k: momentum[:, k] / density for k in which if k < 3}
    if energies is not None:
        columns[3] = dispersion(density, energies, momentum / density[:, None])
    return [columns[k].reshape(sums.shape[:3]) for k in which]


def sample_nodes(
    patches: Patches, near: Neighbourhood, mesh: Mesh, which: Sequence[int]
) -> list[np.ndarray]:
    """Return some of the columns of `PointSums.means` at the nodes of a mesh.

    A mesh places a jump only to within a step. Along a curved caustic those errors cancel, but
    along a plane of nodes they add up. So a mesh may be sampled in several passes, each shifted by
    a different part of a step. Their mean resolves such planes more finely, in no more memory.
    """
    shifts, slabs = _shifts(mesh.passes), [np.zeros(mesh.shape, np.float32) for _ in which]

    def fill(spans: tuple[tuple[int, int], ...]) -> None:
        first, stop = np.transpose(spans)
        rim = int(len(shifts) > 1)
        ends, origins = np.array([first - rim, stop - 1 + rim]), mesh.origin + shifts * mesh.steps
        totals = _sample(patches, origins[0], mesh.steps, ends, which)
        for origin in origins[1:]:
            more = _sample(patches, origin, mesh.steps, ends, which)
            totals = [total + one for total, one in zip(totals, more, strict=True)]
        place = tuple(map(slice, first, stop))
        for slab, total in zip(slabs, totals, strict=True):
            if rim:  # the mean over the shifts smooths the field; undo that to second order
                total -= shifts.var() / 2 * scipy.ndimage.laplace(total)
                total = total[1:-1, 1:-1, 1:-1] / len(shifts)
            slab[place] = total

    parts = itertools.product(*map(_spans, mesh.shape))
    near.map("Sampling the sheet", fill, list(parts))
    return slabs
