"""Measure a grid tile by tile, and let each rank write its own tiles, so that nobody holds it all.

Until a file is whole it lies in a folder beside its final name, with a record of the job and a
list of the tiles that are safely on the disk. A later run of the same job can go on from there.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from ..._errors import listing, option
from ..._estimators import request as requests
from ..._estimators.request import Grid, Measurement, Request, Tile
from ..._runtime import signals
from ..._version import __version__
from .. import log, mpi
from ..request import fields_of, provenance, results_of
from ..results.fields import Field
from ..results.values import Values, file_units
from ..snapshot.observed import ObservedSnapshot
from . import layout
from .files import saved_record
from .output import check_output, check_space, publish, writing
from .writer import Draft

if TYPE_CHECKING:
    from ..._estimators.engine import Engine

_LONGEST_NAME = 255  # in bytes, on most disks
#: The entries of the provenance that say what was asked for.
_OPTIONS = (
    *("source", "particle_type", "thin", "redshift_space", "velocity_errors", "initial"),
    *("radius", "method", "window", "tolerance"),
)


class GridJob(NamedTuple):
    """The grids to save, one for each radius of a request, and the type of their numbers."""

    snapshot: ObservedSnapshot
    cells: Grid
    request: Request
    dtype: np.dtype

    @property
    def fields(self) -> list[Field]:
        """The fields to write."""
        fields = fields_of(self.snapshot, self.request)
        return [fields[name] for name in self.request.only or fields]

    def record(self, radius: float, particles: str) -> dict[str, Any]:
        """Return all that decides the numbers in the file for one radius, as JSON reads it."""
        made = provenance(self.snapshot, self.request, radius, Measurement({}))
        asked = {key: made.get(key) for key in _OPTIONS} | {
            "mesh": self.request.mesh,
            "particles": particles,
            "frame": layout.described(self.snapshot.frame),
            "grid": vars(self.cells),
            "fields": [field.name for field in self.fields],
            "dtype": self.dtype.name,
        }
        # The last digits of H(z) or the age may differ on the machine that resumes the job.
        return json.loads(layout.to_json(asked), parse_float=lambda x: float(f"{float(x):.13g}"))


def save_tiles(
    paths: Sequence[Path], job: GridJob, engine: Engine, *, overwrite: bool, resume: bool
) -> None:
    """Write the grid for each radius of a job to its path. Collective."""
    size = job.dtype.itemsize * len(job.fields) * math.prod(job.cells.dims)
    with mpi.together(), ExitStack() as stack:
        mpi.warn_of_unjoined_tasks()
        if mpi.is_root():
            _check_paths(paths, overwrite, resume, size)
        particles = engine.fingerprint(job.request)
        files = [
            _GridFile(path, job, number, particles, overwrite) for number, path in enumerate(paths)
        ]
        if resume:
            finished = mpi.from_all([mpi.is_root() and file.is_finished() for file in files])[0]
            files = [file for file, is_done in zip(files, finished, strict=True) if not is_done]
        if not files:
            return
        shape = engine.tiles(job.cells, job.request)[0].dims
        if mpi.is_root():
            for file in files:
                shape = stack.enter_context(file.remains.held(resume)).get("tile", shape)
            for file in files:
                stack.enter_context(file.drafted(tuple(shape)))
        shared = shape, [(file.remains.token, file.arrays, file.done) for file in files]
        shape, states = mpi.from_all(shared)[0]  # the root's; the others' are empty
        for file, state in zip(files, states, strict=True):
            file.remains.token, file.arrays, file.done = state
        tiles = requests.tiles_of(job.cells.dims, tuple(shape))
        missing = [tile for tile in tiles if any(tile.first not in file.done for file in files)]
        if len(missing) < len(tiles):
            log.info(f"Resuming: {len(tiles) - len(missing)} of {len(tiles)} tiles are finished.")
            if mpi.is_root():
                check_space(paths[0].parent, size * len(files) * len(missing) / len(tiles))

        def deliver(tile: Tile, measured: Sequence[Measurement]) -> None:
            results = results_of(job.snapshot, job.request, measured)
            for file in files:
                if tile.first not in file.done:
                    file.write(tile, results[file.number][0], measured[file.number])

        if missing:
            engine.measure_tiles(job.cells, job.request, missing, deliver)
        written = mpi.from_all([file.written for file in files])
        for index, file in enumerate(files if mpi.is_root() else ()):
            notes = file.done | {k: note for rank in written for k, note in rank[index].items()}
            file.finish([notes[tile.first] for tile in tiles])


class _GridFile:
    """The file for one radius. Any rank writes tiles, and the root alone does everything else."""

    def __init__(self, path: Path, job: GridJob, number: int, particles: str, overwrite: bool):
        self.path, self.job, self.number, self.overwrite = path, job, number, overwrite
        self.radius = job.request.radii[number]
        self.record = job.record(self.radius, particles)
        self.remains = _Remains(path)
        self.arrays: layout.FieldArrays = {}
        #: What the engine said of each tile, by its first cell: in earlier runs, and on this rank.
        self.done: dict[tuple[int, ...], dict[str, Any]] = {}
        self.written: dict[tuple[int, ...], dict[str, Any]] = {}

    def is_finished(self) -> bool:
        """Return whether the path holds this job's result. Refuse to replace another unasked."""
        found = saved_record(self.path, layout.JOB)
        if found == self.record:
            log.info(f"{self.path} is finished already.")
            self.remains.remove()
            return True
        if found and not self.overwrite:
            raise FileExistsError(
                f"{self.path} already exists, and is the result of a different job, with other "
                f"{_differences(found, self.record)}; choose another name, or give "
                f"{option('overwrite', True)}"
            )
        check_output(self.path, self.overwrite)
        return False

    @contextmanager
    def drafted(self, tile: tuple[int, ...]) -> Iterator[None]:
        """Lay the file out for tiles of this shape, and find those that are written already."""
        job = self.job
        units = file_units(job.fields, job.snapshot.frame)
        with closing(Draft()) as self._draft:
            self.arrays = layout.reserve_fields(
                self._draft, job.fields, units, job.cells.dims, job.dtype, tile
            )
            offsets = b"".join(array.offsets.tobytes() for array, _ in self.arrays.values())
            making = {
                "version": __version__,
                "radii": list(job.request.radii),
                "tile": list(tile),
                "layout": hashlib.sha256(offsets).hexdigest(),
            }
            with writing(self.path):
                self.done = self.remains.start(self.record | making, self._draft.size)
            yield

    def write(self, tile: Tile, values: Values, measured: Measurement) -> None:
        """Write a tile, and list it as finished once it is on the disk."""
        note = measured._replace(values={})._asdict()
        note["path"] = measured.path and measured.path.value
        with writing(self.path):
            with self.remains.open_cells() as stream:
                layout.write_fields(stream, self.arrays, values, tile.first)
                stream.flush()
                os.fsync(stream.fileno())
            self.remains.add(tile.first, note)
        self.written[tile.first] = note

    def finish(self, notes: list[dict[str, Any]]) -> None:
        """Write the header, from the notes on all the tiles, and give the file its name."""
        job, draft = self.job, self._draft
        parts = [Measurement(**note) for note in notes]
        parts = [part._replace(path=part.path and requests.Path(part.path)) for part in parts]
        made = provenance(job.snapshot, job.request, self.radius, requests.combined(parts))
        if len(parts) > 1:
            made["pieces"] = len(parts)
        derive = job.request.only is None and job.dtype == np.float64
        layout.describe_grid(draft, job.snapshot.frame, job.cells, made, derive)
        draft.set_attributes("/", {layout.JOB: json.dumps(self.record)})
        with writing(self.path):
            with self.remains.open_cells() as stream:
                draft.finish(stream)
            publish(self.remains.cells, self.path, self.overwrite)
        self.remains.remove()


class _Remains:
    """The folder of an unfinished file.

    It holds the job's record, the file itself, and from each process a list of the tiles that it
    has finished. The last two are named by a random token, so that a process that is left over
    from another job can never add to them.
    """

    def __init__(self, path: Path) -> None:
        name = f"{path.name}.unfinished"
        if len(os.fsencode(name)) > _LONGEST_NAME:
            name = f"{hashlib.sha256(os.fsencode(name)).hexdigest()}.unfinished"
        self.folder, self._path = path.absolute().with_name(name), path
        self.token = self._process = uuid.uuid4().hex
        self._record: dict[str, Any] = {}

    @property
    def cells(self) -> Path:
        """The file that the tiles are written in."""
        return self.folder / f"{self.token}.cells"

    def open_cells(self) -> BinaryIO:
        """Open that file to write in, without emptying it.

        It is not opened for reading too, or NFS would write back whole pages with others' bytes.
        """
        return open(os.open(self.cells, os.O_WRONLY | getattr(os, "O_BINARY", 0)), "wb")

    @contextmanager
    def held(self, resume: bool) -> Iterator[Mapping[str, Any]]:
        """Keep other jobs out of the folder, and yield the record of the job to resume, if any.

        Finished tiles outlast an interruption, and with `resume` an error too.
        """
        with writing(self._path):
            self.folder.mkdir(exist_ok=True)
            lock = (self.folder / "lock").open("ab")
        with lock:
            _lock(lock.fileno(), self._path)
            if resume and self._has_tiles():
                self._record = self._read_record()
            elif self._has_tiles():
                log.warn(
                    f"An earlier run left {self._path} unfinished, and this one starts again from "
                    f"nothing. With {option('resume', True)} a run goes on from the finished tiles."
                )
            try:
                with signals.before_termination(self._remove_if_empty):
                    yield self._record
            except Exception:
                if not resume:
                    self.remove()
                raise
            finally:
                self._remove_if_empty()

    def start(self, record: dict[str, Any], size: int) -> dict[tuple[int, ...], dict[str, Any]]:
        """Make a file of `size` bytes or take up the same job's, and return its finished tiles."""
        if not self._record:
            self._empty()
            with self.cells.open("xb") as stream:
                stream.truncate(size)
            with (self.folder / "job.json").open("x", encoding="utf-8") as text:
                json.dump(record | {"token": self.token}, text, indent=1)
                text.flush()
                os.fsync(text.fileno())
            return {}
        self.token = self._record.pop("token")
        if self._record != record:
            raise self._refusal(f"a different job, with other {_differences(self._record, record)}")
        if not self.cells.exists() or self.cells.stat().st_size < size:
            raise self._refusal("a job whose file is gone or truncated")
        done = {}
        for file in self.folder.glob(f"{self.token}.*.tiles"):
            for line in file.read_bytes().splitlines():
                with suppress(ValueError):  # a line that was cut short
                    first, note = json.loads(line)
                    done[tuple(first)] = note
        return done

    def add(self, first: tuple[int, ...], note: dict[str, Any]) -> None:
        """List a tile as finished."""
        with (self.folder / f"{self.token}.{self._process}.tiles").open("a") as text:
            text.write(layout.to_json([first, note]) + "\n")

    def remove(self) -> None:
        """Delete the folder, unless someone else has put files in it."""
        with suppress(OSError):
            self._empty()
            (self.folder / "lock").unlink(missing_ok=True)
            self.folder.rmdir()

    def _empty(self) -> None:
        for pattern in ("*.tiles", "job.json", "*.cells"):
            for file in self.folder.glob(pattern):
                file.unlink()

    def _has_tiles(self) -> bool:
        return any(self.folder.glob("*.tiles"))

    def _remove_if_empty(self) -> None:
        if not self._has_tiles():
            self.remove()

    def _read_record(self) -> dict[str, Any]:
        with suppress(OSError, ValueError):
            record = json.loads((self.folder / "job.json").read_bytes())
            if isinstance(record, dict) and {"token", "tile"} <= record.keys():
                return record
        raise self._refusal("a job whose record is gone or damaged")

    def _refusal(self, whose: str) -> ValueError:
        return ValueError(
            f"cannot resume {self._path}: {self.folder} holds the remains of {whose}. Choose "
            "another name, or delete that folder to start again"
        )


def _lock(descriptor: int, path: Path) -> None:
    """Lock an open file until it is closed, on systems and disks that have locks."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise OSError(f"another job is writing {path}; wait for it, or choose another") from None
    except (ImportError, OSError):
        pass


def _differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> str:
    """Return the entries in which the records of two jobs differ, for a message."""
    keys = [key for key in {**one, **other} if one.get(key) != other.get(key)]
    echoes = {"radii", "layout", "tile"}  # these change with the others
    return listing([key for key in keys if key not in echoes] or keys)


def _check_paths(paths: Sequence[Path], overwrite: bool, resume: bool, size: int) -> None:
    """Refuse outputs that cannot be written, before any work. Each takes `size` bytes if new."""
    new = [p for p in paths if not (_Remains(p).folder.exists() or (resume and p.exists()))]
    for path in paths:
        if not (resume and saved_record(path, layout.JOB)):  # which may prove to be this job's
            check_output(path, overwrite, size * (path in new))
            check_space(path.parent, size * sum(other.parent == path.parent for other in new))
