"""Write a file whole or not at all, and over another only on request."""

import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..._errors import option
from ..._runtime import resources, signals

_TRIAL_BYTES = 4096  # an empty file can be made on a full disk


def check_output(path: Path, overwrite: bool, size: float = 0) -> None:
    """Refuse a path that cannot, or may not, be written, or that has no room for `size` bytes."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file in it")
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent}; create it first")
    try:
        with tempfile.TemporaryFile(dir=path.parent) as trial:
            trial.write(bytes(_TRIAL_BYTES))
            trial.flush()
            os.fsync(trial.fileno())
    except OSError as error:
        reason = f"cannot write in the folder {path.parent} ({error.strerror}); choose another"
        raise _os_error(error.errno, reason) from None
    if size > (limit := resources.largest_file()):
        raise _os_error(
            errno.EFBIG,
            f"{path} would take {resources.in_words(size)}, but files are limited to "
            f"{resources.in_words(limit)}; raise that with ulimit -f, or save fewer fields",
        )
    check_space(path.parent, size)


def check_space(folder: Path, size: float) -> None:
    """Refuse to put more bytes in a folder than its disk has free. Quotas are not seen."""
    disk = shutil.disk_usage(folder)
    if disk.total and size > disk.free:  # some network disks report no size at all
        raise _os_error(
            errno.ENOSPC,
            f"the output would take {resources.in_words(size)}, but the disk of {folder.resolve()} "
            f"has {resources.in_words(disk.free)} free; choose another, or save fewer fields",
        )


def _os_error(number: int | None, message: str) -> OSError:
    """Return the kind of `OSError` that goes with an error number, with a message of our own."""
    error = type(OSError(number, ""))(message)
    error.errno = number
    return error


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's errors in this block into one that names `path` and the cure."""
    try:
        yield
    except OSError as error:
        if error.strerror is None:  # one of our own
            raise
        raise _os_error(
            error.errno,
            f"cannot write {path} ({error.strerror}), and nothing was changed; make room, choose "
            "another folder, or save fewer fields",
        ) from None


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch name beside `path`, whose file becomes `path` if the block succeeds.

    The scratch file is deleted if the block fails, or if SIGTERM ends the process.
    """
    scratch = path.with_name(f".tessvel-{uuid.uuid4().hex}{path.suffix}").absolute()

    def discard() -> None:
        with suppress(OSError):
            scratch.unlink()

    with signals.before_termination(discard):
        try:
            yield scratch
            publish(scratch, path, overwrite)
        finally:
            discard()


def publish(scratch: Path, path: Path, overwrite: bool) -> None:
    """Give a whole file its name, once it is on the disk. Its scratch name may remain as well."""
    with scratch.open("r+b") as written:
        os.fsync(written.fileno())
    if overwrite or not _link(scratch, path):
        os.replace(scratch, path)


def _link(scratch: Path, path: Path) -> bool:
    """Give the file its name unless another has taken it. Return False if the disk has no links."""
    try:
        os.link(scratch, path)
    except OSError:
        if os.path.lexists(path):
            raise _exists(path) from None
        return False
    return True


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{path} already exists; choose another name, or give {option('overwrite', True)}"
    )
