"""Save grids, values at points and spectra, and load them. docs/file-format.md has the layout."""

import errno
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from types import EllipsisType
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import DTypeLike
from yt.data_objects.construction_data_containers import YTCoveringGrid

from ..._errors import option
from ..._runtime import resources
from ..._version import __version__
from .. import mpi
from ..aliases import FieldNames, PathName
from ..results.fields import Field, chosen
from ..results.grid import dataset_of
from ..results.spectra import PowerSpectra
from ..results.values import Index, PointValues, Values, parts_of
from . import layout
from .output import check_output, replacing, writing
from .writer import CHECKSUMS, Draft, check_attributes

#: The arrays of a grid stay on disk if they take more than this, or a quarter of the memory.
LARGEST_IN_MEMORY = 512 << 20
_BLOCK = 64  # scattered cells of an array on disk are read in cubes of this side
_ENOTSUPP = 524  # Linux's own number for it, which Lustre and Cray's DVS pass on
_CHUNK_CACHE = {"rdcc_nbytes": 32 << 20, "rdcc_nslots": 10_007}  # for each array left on disk


def save(
    grid: YTCoveringGrid | PointValues | PowerSpectra,
    path: PathName,
    *,
    only: FieldNames | None = None,
    overwrite: bool = False,
    dtype: DTypeLike = "float64",
) -> Path:
    """Write a result to an HDF5 file, with a record of how it was made.

    The file appears whole or not at all, and opens with `load` and with plain ``yt.load``.
    Under MPI the root rank writes, and the other ranks that make the same call wait for it and
    share its error. The root may also call this alone.

    Parameters
    ----------
    grid
        A result of `VelocityField.covering_grid`, `VelocityField.at`,
        `VelocityField.power_spectra` or `load`.
    path
        The file's name, which must end in ``.h5``.
    only
        The names of the fields to write. By default all are written. A field's noise, such as
        ``theta_noise``, goes with it.
    overwrite
        Whether to replace an existing file.
    dtype
        ``"float32"`` halves the file, and keeps seven digits. Positions stay float64.

    Returns
    -------
    pathlib.Path

    Raises
    ------
    OSError
        If the file cannot be written. An older file of that name is then unchanged.

    Examples
    --------
    >>> tv.save(grid, "theta.h5", only=["theta", "delta"], overwrite=True).name
    'theta.h5'
    """
    target = grid_path(path)

    def write() -> None:
        fill = _contents(grid, only, dtype)
        check_output(target, overwrite)
        with (
            writing(target),
            replacing(target, overwrite) as scratch,
            scratch.open("xb") as stream,
            closing(Draft()) as draft,
        ):
            fill(draft, stream)
            draft.finish(stream)

    mpi.on_root(f"save {target}", write)
    return target


def load(path: PathName) -> Any:
    """Open a file that `save` or `VelocityField.save_grid` wrote.

    A grid of more than 512 MiB stays on disk, and is read in the parts that are used. It can be
    plotted and sliced even if it is larger than the memory.

    Parameters
    ----------
    path
        The file's name.

    Returns
    -------
    grid, fields at points, or spectra
        The same kind of result as was saved, with the same numbers.

    Examples
    --------
    >>> path = tv.save(grid, "out.h5", overwrite=True)
    >>> tv.load(path)["tessvel", "theta"].shape
    (16, 16, 16)
    """
    source = _as_path(path)
    with _opened(source) as (file, cleanup):
        kind = file.attrs.get("tessvel_kind")
        if kind is not None:
            return layout.read_spectra(file) if kind == "spectra" else layout.read_points(file)
        grid = layout.read_grid(file, partial(_read_or_leave, source))
        if any(isinstance(array, DiskArray) for array in dataset_of(grid).values.stored.values()):
            cleanup.pop_all()  # the file is closed when the last of its arrays is dropped
        return grid


def saved_record(path: Path, attribute: str) -> dict[str, Any] | None:
    """Return a JSON attribute of one of our files, or None if no sound header there has it."""
    with suppress(OSError, ValueError), _opened(path) as (file, _):
        return json.loads(file.attrs[attribute])
    return None


def is_saved(path: Path, record: Mapping[str, object]) -> bool:
    """Return whether a path holds one of our files, whose provenance has all of these entries."""
    found = saved_record(path, "tessvel")
    return found is not None and json.loads(layout.to_json(record)).items() <= found.items()


def float_type(dtype: DTypeLike) -> np.dtype:
    """Return the type of the numbers that are to be saved, and refuse all but the two floats."""
    with suppress(TypeError, ValueError):
        if (name := np.dtype(dtype).name) in ("float32", "float64"):
            return np.dtype(name)
    raise ValueError(f'dtype must be "float64" or "float32", got {dtype!r}')


def grid_path(path: object) -> Path:
    """Return the path of a file that is to be saved, and refuse one that yt could not open."""
    target = _as_path(path)
    if target.suffix != ".h5":
        raise ValueError(f'the file name must end in ".h5", or yt cannot open it; got "{target}"')
    return target


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'path must be a file name such as "out.h5", got {type(path).__name__}')
    return Path(path).expanduser()


def _contents(result: object, only: object, dtype: DTypeLike) -> Callable[[Draft, BinaryIO], None]:
    """Check a result and the choice of its fields, and return the function that writes them."""
    kind = float_type(dtype)
    if isinstance(result, PowerSpectra):
        if only is not None or kind != np.float64:
            raise ValueError(
                f"{option('dtype' if only is None else 'only')} is for the fields of a grid or of "
                "points; spectra are saved whole"
            )
        return partial(layout.write_spectra, spectra=result)
    if isinstance(result, PointValues):
        fields = _chosen(parts_of(result)[0], only)
        return partial(layout.write_points, points=result, fields=fields, dtype=kind)
    if not isinstance(result, YTCoveringGrid):
        raise TypeError(
            "expected one result of covering_grid, at, power_spectra or load, got "
            f"{type(result).__name__}"
        )
    ds = dataset_of(result)
    return partial(layout.write_grid, ds=ds, fields=_chosen(ds.values, only), dtype=kind)


def _chosen(values: Values, only: object) -> list[Field]:
    names = values.fields if only is None else chosen(values.fields, only)
    return [values.fields[name] for name in names]


@contextmanager
def _opened(path: Path) -> Iterator[tuple[h5py.File, ExitStack]]:
    """Yield one of our files with its header checked, and the stack that will close it.

    Errors in the block that come of a damaged file are reported as such.
    """
    _check_readable(path)
    try:
        with ExitStack() as cleanup:
            try:
                file = h5py.File(path, "r", **_CHUNK_CACHE)
            except OSError as error:
                if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, _ENOTSUPP):
                    raise
                file = h5py.File(path, "r", locking=False, **_CHUNK_CACHE)  # a disk without locks
            names = list(cleanup.enter_context(file).attrs)  # `get` would hide a failed checksum
            if "tessvel_format" not in names:
                raise _foreign(path)
            if (version := file.attrs["tessvel_format"]) > layout.FORMAT_VERSION:
                raise ValueError(
                    f"{path} has the newer format version {version}, and yt_tessvel {__version__} "
                    f"reads up to {layout.FORMAT_VERSION}; upgrade yt_tessvel"
                )
            if version >= 3 or CHECKSUMS in names:
                check_attributes(path)
            yield file, cleanup
    except BlockingIOError as error:
        raise OSError(f"{path} is locked by a program that writes to it; close that") from error
    except (OSError, LookupError, TypeError, RuntimeError, json.JSONDecodeError) as error:
        raise _damaged(path, error) from error


def _check_readable(path: Path) -> None:
    """Refuse a path that holds no HDF5 file. An empty file is left to be called truncated."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file that yt_tessvel saved")
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    with path.open("rb") as stream:
        if stream.read(1) and not h5py.is_hdf5(path):
            raise _foreign(path)


def _damaged(path: Path, error: Exception) -> ValueError:
    """Return the error for a file that cannot be read."""
    return ValueError(
        f"{path} is truncated or damaged; copy it again, or compute it anew ({error})"
    )


def _foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not a grid that yt_tessvel saved; if it is a snapshot, open it with yt.load"
    )


def _read_or_leave(path: Path, arrays: list[tuple[h5py.Dataset, float]]) -> list[Any]:
    """Return the numbers of a grid's arrays, or a `DiskArray` for each if they are too large."""
    room = min(LARGEST_IN_MEMORY, resources.memory_share(resources.ranks_on_node()) // 4)
    if sum(8 * array.size for array, _ in arrays) <= room:
        return layout.read_whole(arrays)
    return [DiskArray(array, factor, path) for array, factor in arrays]


class DiskArray:
    """A read-only three-dimensional array, indexed by slices or by three arrays of indices.

    It keeps its file open. A pickle of it is an ordinary array with all the numbers.
    """

    def __init__(self, dataset: h5py.Dataset, factor: float, path: Path) -> None:
        self._dataset, self._factor, self._path = dataset, factor, path
        self.shape, self.nbytes = dataset.shape, 8 * dataset.size
        self._descriptor = dataset.file.id.get_vfd_handle()
        self._stamp = self._file_stamp()

    def __getitem__(self, index: Index | EllipsisType) -> np.ndarray:
        if isinstance(index, tuple) and all(isinstance(part, np.ndarray) for part in index):
            cells = np.stack(np.broadcast_arrays(*index))
            return self._scattered(cells.reshape(3, -1)).reshape(cells.shape[1:])
        try:
            return layout.scaled(self._dataset[index], self._factor)
        except OSError as error:
            raise _damaged(self._path, error) from error
        finally:
            if self._file_stamp() != self._stamp:
                raise ValueError(f"{self._path} has changed since it was loaded; load it again")

    def _file_stamp(self) -> tuple[int, int]:
        """Return the open file's size and time. A new file under its name changes neither."""
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __reduce__(self) -> tuple[object, ...]:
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
