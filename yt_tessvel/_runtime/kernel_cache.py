"""Keep compiled kernels on disk, under names that no stale or foreign kernel can have.

numba's own cache notices an edit to a function's file but not to a callee's, and its index is
written without a lock. Here each kernel has one checksummed file, which is replaced in one step,
so any number of processes may share a folder. The file's name holds a digest of the kernel's
module, of every module of ours that this imports, of the argument types, and of the processor and
the versions that it was compiled for.
"""

import hashlib
import os
import pickle
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, registry, runtime, serialize

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(
    rf"^\s*from (?:(\.+)|{_PACKAGE.name}\.)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE
)
_DAY = 86_400
_KEPT_DAYS = 30  # a kernel that nobody has loaded for this long is deleted
_caches: list["KernelCache"] = []


def _folders() -> Iterator[Path]:
    """The places for compiled kernels, in order of preference."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in filter(None, (numba.config.CACHE_DIR, _PACKAGE / "__pycache__", home)):
        yield Path(parent, "yt_tessvel-kernels").absolute()


@cache
def cache_folder() -> Path | None:
    """The first writable place for compiled kernels, or None if there is none."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@cache
def _readable_folders() -> list[Path]:
    """The writable folder, and those before it, which may be full or read-only but hold kernels."""
    folders, writable = list(_folders()), cache_folder()
    return folders[: folders.index(writable) + 1] if writable in folders else folders


def is_cold() -> bool:
    """Whether no kernel imported so far is on disk for these sources, versions and processor."""
    prefixes = tuple(each.prefix() for each in _caches)
    for folder in _readable_folders():
        with suppress(OSError):
            if any(n.startswith(prefixes) and n.endswith(".kernel") for n in os.listdir(folder)):
                return False
    return True


@cache
def _delete_unused(folder: Path) -> None:
    """Delete, once in a process, old kernels and what killed processes left half written."""
    with suppress(OSError):
        for file in folder.iterdir():
            days = {".kernel": _KEPT_DAYS, ".part": 1}.get(file.suffix)
            with suppress(OSError):
                if days and file.stat().st_mtime < time.time() - days * _DAY:
                    file.unlink()


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _source(file: Path) -> tuple[str, list[Path]]:
    """A digest of a module's text, and the files that it imports relatively or from our package."""
    text, imported = file.read_text(encoding="utf-8"), []
    for dots, module, names in _IMPORT.findall(text):
        base = (file.parents[len(dots) - 1] if dots else _PACKAGE).joinpath(*module.split("."))
        imported.append(base.with_suffix(".py"))
        if base.is_dir():
            imported += [base / f"{name}.py" for name in ("__init__", *re.findall(r"\w+", names))]
    return _digest(text), [path for path in dict.fromkeys(imported) if path.is_file()]


@cache
def source_digest(file: Path) -> str:
    """A digest of a module and of all that it imports from its package, directly or not."""
    files = [file]
    try:
        for each in files:
            files.extend(path for path in _source(each)[1] if path not in files)
    except OSError:
        return os.urandom(8).hex()  # without the sources, no kept kernel can be trusted
    return _digest(*(_source(each)[0] for each in files))


def _describe(value: Any) -> Any:
    """What identifies a numba type, a compiled function or a constant in every process."""
    if isinstance(value, numba.types.Dispatcher):
        value = value.dispatcher
    if function := getattr(value, "py_func", None) or getattr(value, "_defn", None):
        file = Path(function.__code__.co_filename)
        return function.__module__, name_by_closure(function).__qualname__, source_digest(file)
    if isinstance(value, tuple | numba.types.BaseTuple):
        kind = getattr(value, "instance_class", type(value))
        return kind.__qualname__, getattr(kind, "_fields", None), *map(_describe, value)
    return str(value) if isinstance(value, numba.types.Type) else serialize.dumps(value)


def name_by_closure(function: Any) -> Any:
    """Add a digest of a nested function's free variables to its name, and return the function.

    The functions that one factory returns would otherwise share their files and their symbols.
    """
    if function.__closure__ and "<closure" not in function.__qualname__:
        values = tuple(cell.cell_contents for cell in function.__closure__)
        function.__qualname__ += f"<closure{_digest(_describe(values))}>"
    return function


def _target() -> tuple[Any, ...]:
    """The processor, versions and settings that machine code is made for."""
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    return processor, versions, numba.config.BOUNDSCHECK, repr(numba.config.OPT)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


class KernelCache(caching.NullCache):
    """Takes the place of numba's cache for one function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._label = re.sub(r"\W", "", function.__name__)
        # Taken now, since the file may change before the kernel is first called.
        sources = source_digest(Path(function.__code__.co_filename))
        self._identity = function.__module__, function.__qualname__, sources
        _caches.append(self)

    def prefix(self) -> str:
        """The start of the names of this function's files, whatever the argument types."""
        return f"{self._label}-{_digest(self._identity, _target())}-"

    def _name(self, signature: Any) -> str:
        return f"{self.prefix()}{_digest(_describe(signature))}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The kept kernel, or None if there is none or it is damaged."""
        # Machine code needs only numba's runtime, and not the slow imports of context.refresh().
        runtime.rtsys.initialize(context)
        name = self._name(signature)
        for file in (folder / name for folder in _readable_folders()):
            try:
                content = file.read_bytes()
                if _checksum(name, content[32:]) != content[:32]:
                    continue
                parts = pickle.loads(content[32:])
            except Exception:
                continue
            with suppress(OSError):
                if file.stat().st_mtime < time.time() - _DAY:
                    os.utime(file)  # marks it as still in use
            return compiler.CompileResult._rebuild(context, *parts)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep a kernel. A full disk costs only the caching."""
        folder = cache_folder()
        if folder is None or compiled.library.has_dynamic_globals:
            return
        _delete_unused(folder)
        name, content = self._name(signature), serialize.dumps(compiled._reduce())
        scratch = folder / f"{os.urandom(8).hex()}.part"
        try:
            scratch.write_bytes(_checksum(name, content) + content)
            scratch.replace(folder / name)
        except OSError:
            with suppress(OSError):
                scratch.unlink()
