"""The two-step method, the older baseline.

First, mass-weighted values on a mesh, by cloud-in-cell weights; a node that no particle reaches
takes the mass-weighted mean of all. Second, the mean over the nodes in a ball of the mesh's
central differences. A ball that holds no node gives NaN.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._errors import option
from ..._runtime.communicator import Communicator
from ..exact import sum_points
from ..job import Estimator, Job, LoadedParticles
from ..mesh import Mesh
from ..particles.store import Particles
from ..reporter import Reporter
from ..request import Measurement

_HARMLESS_EMPTY = 0.01  # the share of nodes; at 3%, T3 is already 10% off
_TILE = 16
#: The nodes of a tile in Morton order, so that consecutive ones are close.
_BITS = (np.arange(_TILE**3)[:, None] >> np.arange(12) & 1).reshape(-1, 4, 3)
_TILE_NODES = (_BITS << np.arange(4)[:, None]).sum(axis=1)


class TwoStep(Estimator):
    """Uses every particle, and no tessellation."""

    def __init__(self, loaded: LoadedParticles) -> None:
        self.sites = loaded.everything

    def averages(self, job: Job) -> list[Measurement]:
        size, layout, comm = job.space.size, job.layout, job.comm
        cells = job.request.mesh or _default_cells(self.sites.total, size)
        shape = np.maximum(np.rint(cells * size / size.max()), 2).astype(int)
        held = job.held_bytes + 8 * shape.prod(dtype=float) * (len(layout.columns) + 3)
        job.budget.require(held, f"a two-step mesh of {cells} cells a side", _smaller())
        mesh = Mesh.over_box(job.space, shape, 0.5)
        fields = _node_values(mesh, self.sites, layout.columns, comm, job.reporter)
        corners = _TILE * np.array(list(np.ndindex(*(-(-n // _TILE) for n in mesh.shape))))
        makers = [partial(_tile, mesh, fields, layout.means, corner) for corner in corners]
        results = sum_points(job, makers[comm.rank :: comm.size], layout.width + 1)
        for rows in results:
            if empty := np.count_nonzero(rows[-1] == 0):
                job.reporter.warn(
                    f"{empty} balls hold no node of the two-step mesh, and are NaN; give a larger "
                    f"radius or a {option('mesh')} above {cells}."
                )
            rows[:-1] /= np.where(rows[-1] > 0, rows[-1], np.nan)
        return [Measurement(job.named(rows), mesh=cells) for rows in results]


def _smaller() -> str:
    return f"give a smaller {option('mesh')}"


def _default_cells(particles: int, size: np.ndarray) -> int:
    """Return the cells along the longest side that give eight particles a cell."""
    return max(round(size.max() * (particles / size.prod()) ** (1 / 3) / 2), 2)


def _node_values(
    mesh: Mesh, particles: Particles, columns: Sequence[str], comm: Communicator, reporter: Reporter
) -> list[np.ndarray]:
    """Return the whole mesh of each column's mass-weighted values, on every rank."""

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
            reporter.warn(f"{text} That lowers θ in voids and skews it; {_smaller()}.")
        else:
            reporter.info(text)
    totals = (deposit("mass", name) for name in columns)
    return [
        np.divide(total, mass, out=np.full_like(mass, total.sum() / mass.sum()), where=mass > 0)
        for total in totals
    ]


def _tile(
    mesh: Mesh, fields: list[np.ndarray], means: bool, corner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of one tile, with the rows of a `RowLayout` and a 1 as their weights."""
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
    return mesh.origin + nodes * mesh.steps, weights
