"""The two-step method, the older baseline.

First, mass-weighted values on a mesh, by cloud-in-cell weights; a node that no particle reaches
takes the mass-weighted mean of all. Second, the mean over the nodes in a ball of the mesh's
central differences. A ball that holds no node gives NaN.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._runtime.communicator import Communicator
from ..centres import Centres
from ..exact.accumulator import SLACK, Elements, Sums, point_elements
from ..exact.particle_sums import sum_points
from ..fft.mesh import Mesh
from ..particles.store import Particles
from ..request import Reporter
from ..rows import RowLayout

_HARMLESS_EMPTY = 0.01  # the share of nodes; at 3%, T3 is already 10% off
_TILE = 16
#: The nodes of a tile in Morton order, so that consecutive ones are close.
_BITS = (np.arange(_TILE**3)[:, None] >> np.arange(12) & 1).reshape(-1, 4, 3)
_TILE_NODES = (_BITS << np.arange(4)[:, None]).sum(axis=1)


def default_mesh(particles: int, size: np.ndarray) -> int:
    """Cells along the longest side, for eight particles a cell."""
    return max(round(size.max() * (particles / size.prod()) ** (1 / 3) / 2), 2)


def mesh_shape(size: np.ndarray, cells: int) -> np.ndarray:
    return np.maximum(np.rint(cells * size / size.max()), 2).astype(int)


def _node_values(
    mesh: Mesh, particles: Particles, columns: Sequence[str], comm: Communicator, reporter: Reporter
) -> list[np.ndarray]:
    def deposit(*names: str) -> np.ndarray:
        def weigh(piece: slice) -> np.ndarray:
            return particles.rows(names, piece).prod(axis=1, keepdims=True)

        return np.concatenate(comm.allgather(mesh.deposit(particles, weigh, 0, 2, comm)))

    mass = deposit("mass")
    if empty := np.count_nonzero(mass <= 0):
        text = (
            f"{empty} of the {mass.size} nodes of the two-step mesh have no particle near them, "
            "and take the mean velocity."
        )
        if empty > _HARMLESS_EMPTY * mass.size:
            reporter.warn(text + " That lowers θ in voids and skews it; give a smaller mesh=.")
        else:
            reporter.info(text)
    totals = (deposit("mass", name) for name in columns)
    return [
        np.divide(total, mass, out=np.full_like(mass, total.sum() / mass.sum()), where=mass > 0)
        for total in totals
    ]


def _tile(mesh: Mesh, fields: list[np.ndarray], means: bool, corner: np.ndarray) -> Elements:
    """The nodes of one tile, with the rows of a `Layout` and a 1 as their weights."""
    nodes = corner + _TILE_NODES
    nodes = nodes[(nodes < mesh.shape).all(axis=1)]
    weights = np.ones((len(nodes), (3 + means) * len(fields) + 1))
    for axis, size in enumerate(mesh.shape):
        ahead, behind = nodes + np.eye(3, dtype=int)[axis], nodes - np.eye(3, dtype=int)[axis]
        if not mesh.wraps[axis]:
            ahead[:, axis], behind[:, axis] = (
                ahead[:, axis].clip(max=size - 1),
                behind[:, axis].clip(0),
            )
        span = (ahead - behind)[:, axis] * mesh.steps[axis]
        ends = tuple((ahead % mesh.shape).T), tuple((behind % mesh.shape).T)
        for k, field in enumerate(fields):
            weights[:, 3 * k + axis] = (field[ends[0]] - field[ends[1]]) / span
    for k, field in enumerate(fields if means else (), 3 * len(fields)):
        weights[:, k] = field[tuple(nodes.T)]
    return point_elements(mesh.origin + nodes * mesh.steps, weights)


def averages(
    particles: Particles,
    balls: tuple[Centres, Sequence[float]],
    layout: RowLayout,
    cells: int,
    comm: Communicator,
    reporter: Reporter,
) -> list[np.ndarray]:
    """The rows of the layout for each radius. Collective."""
    centres, radii = balls
    mesh = Mesh.over_box(centres.space, mesh_shape(centres.space.size, cells), 0.5)
    fields = _node_values(mesh, particles, layout.columns, comm, reporter)
    corners = _TILE * np.array(list(np.ndindex(*(-(-n // _TILE) for n in mesh.shape))))
    makers = [partial(_tile, mesh, fields, layout.means, corner) for corner in corners]
    sums = Sums(centres, [radius + SLACK for radius in radii], layout.width + 1)
    results = sum_points(sums, makers[comm.rank :: comm.size], comm, reporter)
    for rows in results:
        if empty := np.count_nonzero(rows[-1] == 0):
            reporter.warn(
                f"{empty} balls hold no node of the two-step mesh, and are NaN; give a larger "
                f"radius or a mesh= above {cells}."
            )
        rows[:-1] /= np.where(rows[-1] > 0, rows[-1], np.nan)
    return results
