"""The sheet's values at points: sums over the streams that pass through each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._geometry.sheet import locate
from ..._geometry.space import QUANTUM
from ..centres import Batch, Centres
from .patches import Patches
from .table import own_part

#: The values at a centre: the gradient's nine, then the velocity's three and the dispersion.
GRADIENT, MEANS, VALUES = slice(0, 9), slice(9, 13), 13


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
        return self.sums[:, locate.DENSITY]

    @property
    def number(self) -> np.ndarray:
        """The number of streams."""
        return self.sums[:, locate.NUMBER]

    def velocity(self) -> np.ndarray:
        """Return the (n, 3) mass-weighted mean velocity, less the sheet's drift."""
        return self.sums[:, locate.MOMENTUM : locate.MOMENTUM + 3] / self.density[:, None]

    def means(self) -> np.ndarray:
        """Return the (n, 4) mean velocity, less the sheet's drift, and dispersion."""
        velocity = self.velocity()
        spread = dispersion(self.density, self.sums[:, locate.ENERGY], velocity)
        return np.column_stack([velocity, spread])

    def gradient(self) -> np.ndarray:
        """Return the (n, 9) gradient of the mean velocity v, as (Σ∇(ρ_s v_s) − v Σ∇ρ_s) / ρ."""
        of_density = self.sums[:, None, locate.DENSITY_SLOPE : locate.DENSITY_SLOPE + 3]
        carried = (self.velocity()[:, :, None] * of_density).reshape(-1, 9)
        return (self.sums[:, locate.MOMENTUM_SLOPES :] - carried) / self.density[:, None]


def sums_at(patches: Patches, points: np.ndarray, with_slopes: bool = False) -> PointSums:
    """Return the sums at (n, 3) points, which should be close together. For tasks of a run."""
    bins = locate.sort_into_bins(np.ascontiguousarray(np.rint(points / QUANTUM) * QUANTUM))
    sums = np.zeros((len(points), locate.WIDTH_WITH_SLOPES if with_slopes else locate.WIDTH))
    for patch, shift in patches.meeting(np.array([*bins.low, *bins.high])):
        rises = patch.rises() if with_slopes else None
        locate.add_streams(patches.streams(patch), rises, shift, bins, sums)
    return PointSums(sums)


def batches(centres: Centres) -> list[Batch]:
    """Return all the centres, once each, in compact batches."""
    return list(centres.within(np.zeros(3), centres.space.size - QUANTUM))


def at_centres(
    patches: Patches,
    centres: Centres,
    values: Callable[[PointSums], np.ndarray],
    width: int,
    with_slopes: bool = False,
) -> np.ndarray:
    """Return the (width, centres) values that a function makes of the sums there. Collective."""
    rows = np.zeros((width, centres.count))
    if with_slopes:
        patches.need_slopes()

    def work(batch: Batch) -> None:
        rows[:, batch[1]] = values(sums_at(patches, batch[0].T, with_slopes))

    patches.run("Finding the streams", work, own_part(batches(centres), patches.comm))
    patches.comm.allreduce(rows)
    return rows
