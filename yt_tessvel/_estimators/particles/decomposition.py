"""Domain decomposition: share the particles among MPI ranks, in boxes of about equal cost."""

import numpy as np
import scipy

from ..._runtime.communicator import Communicator
from .store import Columns, is_uniform

_SAMPLE = 1 << 16
_PIECE = 1 << 19


def _costs(sample: np.ndarray) -> np.ndarray:
    """Return the cost of each particle of a sample.

    Tessellating costs the same for each, but its tetrahedra are cut by spheres in proportion to
    their size. The two parts count equally.
    """
    spacing = scipy.spatial.KDTree(sample).query(sample, [min(9, len(sample))])[0][:, 0]
    return 1 + np.minimum(spacing / max(spacing.mean(), 1e-300), 10)


def _bisect(sample: np.ndarray, costs: np.ndarray, ranks: range) -> tuple | int:
    """Return a tree of cuts: a rank, or (axis, value, the tree below it, the tree above it)."""
    if len(ranks) == 1 or not len(sample):
        return ranks[0]
    axis, half = int(np.ptp(sample, axis=0).argmax()), len(ranks) // 2
    order = np.argsort(sample[:, axis])
    running = np.cumsum(costs[order])
    value = sample[order[np.searchsorted(running, running[-1] * half / len(ranks))], axis]
    low = sample[:, axis] < value
    below = _bisect(sample[low], costs[low], ranks[:half])
    return axis, value, below, _bisect(sample[~low], costs[~low], ranks[half:])


def _assign(plan: tuple | int, points: np.ndarray, which: np.ndarray, shares: list[list]) -> None:
    """Append the indices `which` to the shares of the ranks that a tree of cuts gives them to."""
    if isinstance(plan, int):
        shares[plan].append(which)
        return
    axis, value, below, above = plan
    low = points[which, axis] < value
    _assign(below, points, which[low], shares)
    _assign(above, points, which[~low], shares)


def decompose(points: np.ndarray, columns: Columns, comm: Communicator) -> np.ndarray:
    """Exchange the columns in place, and return this rank's new points. Collective."""
    total = sum(comm.allgather(len(points)))
    size = min(len(points), -(-_SAMPLE * len(points) // total))
    drawn = np.random.default_rng(comm.rank).choice(len(points), size, replace=False)
    sample = np.concatenate(comm.allgather(points[drawn]))
    plan = comm.allgather(comm.rank or _bisect(sample, _costs(sample), range(comm.size)))[0]
    parts: list[list[np.ndarray]] = [[np.empty(0, np.uint32)] for _ in range(comm.size)]
    for start in range(0, len(points), _PIECE):
        piece = np.arange(start, min(start + _PIECE, len(points)), dtype=np.uint32)
        _assign(plan, points, piece, parts)
    shares = [np.concatenate(parts.pop(0)) for _ in range(comm.size)]
    count = sum(comm.alltoall([len(share) for share in shares]))

    def moved(column: np.ndarray) -> np.ndarray:
        arrived = comm.alltoall([column[share] for share in shares])
        return np.concatenate([part for part in arrived if len(part)] or arrived[:1])

    for name, column in columns.items():
        firsts = comm.allgather(column[:1] if is_uniform(column) or not len(column) else None)
        if all(first is not None for first in firsts) and len(np.unique(np.hstack(firsts))) == 1:
            columns[name] = np.broadcast_to(next(filter(len, firsts)), count)
        else:
            columns[name] = moved(column)
    received = np.empty((count, 3))
    for axis in range(3):
        received[:, axis] = moved(points[:, axis])
    return received
