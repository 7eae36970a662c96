"""The two-step method, the older baseline.

First, mass-weighted values on a mesh, by cloud-in-cell weights; a node that no particle reaches
takes the mass-weighted mean of all. Second, the mean over the nodes in a ball of the mesh's
central differences. A ball that holds no node gives NaN.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._errors import option
from ..._runtime.communicator import Services
from ..exact import sum_points
from ..job import Estimator, Job, Loaded
from ..mesh import Mesh
from ..particles.population import Population
from ..particles.store import Particles
from ..request import Measurement
from ..rows import RowLayout

_HARMLESS_EMPTY = 0.01  # the share of nodes; at 3%, T3 is already 10% off
_BRICK = 16
#: The nodes of a brick in Morton order, so that consecutive ones are close.
_BITS = (np.arange(_BRICK**3)[:, None] >> np.arange(12) & 1).reshape(-1, 4, 3)
_BRICK_NODES = (_BITS << np.arange(4)[:, None]).sum(axis=1)


class TwoStep(Estimator):
    """Uses every particle, and no tessellation. Every rank holds the whole of its mesh."""

    def __init__(self, loaded: Loaded) -> None:
        self.sites = loaded.everything
        #: The last mesh's cells along the longest side and its columns, and their node values.
        self._made: tuple[int, list[str]] = 0, []
        self._fields: list[np.ndarray] = []

    def prepare(self, layout: RowLayout | None) -> Services:
        assert layout is not None
        size, budget = self.sites.space.size, self.sites.machine.budget
        cells = layout.request.mesh or _default_cells(self.sites.distinct, size)
        if layout.is_wanted and self._made != (cells, layout.columns):
            self._made, self._fields, self.nbytes = (0, []), [], 0
            shape = np.maximum(np.rint(cells * size / size.max()), 2).astype(int)
            held = self.sites.nbytes + 8 * shape.prod(dtype=float) * (len(layout.columns) + 2)
            budget.require(held, f"a two-step mesh of {cells} cells a side", _smaller())
            self._mesh = Mesh.over_box(self.sites.space, shape, 0.5)
            self._fields = _node_values(self._mesh, self.sites, layout.columns)
            self._made, self.nbytes = (cells, layout.columns), sum(f.nbytes for f in self._fields)
        return {}

    def averages(self, job: Job) -> list[Measurement]:
        mesh, layout, cells = self._mesh, job.layout, self._made[0]
        corners = _BRICK * np.indices([-(-n // _BRICK) for n in mesh.shape]).reshape(3, -1).T
        boxes = np.hstack([corners, corners + _BRICK]) * np.tile(mesh.steps, 2)
        corners = corners[job.space.meeting(boxes, job.region)]
        makers = [partial(_brick, mesh, self._fields, layout.means, corner) for corner in corners]
        results = sum_points(job, makers, layout.width + 1)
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


def _node_values(mesh: Mesh, particles: Population, columns: Sequence[str]) -> list[np.ndarray]:
    """Return the whole mesh of each column's mass-weighted values, on every rank. Collective."""
    comm, reporter = particles.machine.comm, particles.machine.reporter
    factors = [["mass"], *(["mass", name] for name in columns)]
    mass, *totals = sums = [np.zeros(mesh.shape) for _ in factors]
    for part in particles.parts():
        for names, nodes in zip(factors, sums, strict=True):
            mesh.deposit(part, partial(_product, part, names), 0, 2, comm.threads, nodes)
    for nodes in sums:
        comm.allreduce(nodes)
    if empty := np.count_nonzero(mass <= 0):
        text = (
            f"{empty} of the {mass.size} nodes of the two-step mesh have no particle near them, "
            "and take the mean velocity."
        )
        if empty > _HARMLESS_EMPTY * mass.size:
            reporter.warn(f"{text} That lowers θ in voids and skews it; {_smaller()}.")
        else:
            reporter.info(text)
    for total in totals:
        mean = total.sum() / mass.sum()
        np.divide(total, mass, out=total, where=mass > 0)
        total[mass <= 0] = mean
    return totals


def _product(particles: Particles, names: Sequence[str], piece: slice) -> np.ndarray:
    return particles.rows(names, piece).prod(axis=1, keepdims=True)


def _brick(
    mesh: Mesh, fields: list[np.ndarray], means: bool, corner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of one brick, with the rows of a `RowLayout` and a 1 as their weights."""
    nodes = corner + _BRICK_NODES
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
