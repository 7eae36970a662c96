"""An array of a saved grid that stays on disk, and is read in the parts that are asked for."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

_BLOCK = 64  # scattered cells are read in cubes of this side


def damaged(path: Path, error: Exception) -> ValueError:
    """Return the error for a file that cannot be read."""
    return ValueError(
        f"{path} is truncated or damaged; copy it again, or compute it anew ({error})"
    )


class DiskArray:
    """A read-only three-dimensional array, indexed by slices or by three arrays of indices.

    It keeps its file open. A pickle of it is an ordinary array with all the numbers.
    """

    def __init__(self, dataset: h5py.Dataset, path: Path) -> None:
        self._dataset, self._path = dataset, path
        self.shape, self.nbytes = dataset.shape, dataset.nbytes

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple) and all(isinstance(part, np.ndarray) for part in index):
            cells = np.stack(np.broadcast_arrays(*index))
            return self._scattered(cells.reshape(3, -1)).reshape(cells.shape[1:])
        try:
            return self._dataset[index]
        except OSError as error:
            raise damaged(self._path, error) from error

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self[...],)

    def _scattered(self, cells: np.ndarray) -> np.ndarray:
        """Return the values at (3, n) indices, reading the box around those in each block."""
        found = np.empty(cells.shape[1])
        blocks = np.ravel_multi_index(tuple(cells // _BLOCK), self.shape)
        order = np.argsort(blocks, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1):
            if len(members):
                some = cells[:, members]
                low, high = some.min(axis=1), some.max(axis=1) + 1
                found[members] = self[tuple(map(slice, low, high))][tuple(some - low[:, None])]
        return found
