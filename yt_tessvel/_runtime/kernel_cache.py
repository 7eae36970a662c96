"""Keep compiled kernels on disk, under names that no stale or foreign kernel can have.

numba's own cache notices an edit to a function's file but not to a callee's, and its index is
written without a lock. Here each kernel has one checksummed file, which is replaced in one step,
so any number of processes may share a folder. The file's name holds a digest of the kernel's
module, of every module of ours that this imports, of the argument types, and of the processor and
the versions that it was compiled for.

This takes private parts of numba. If they are missing or fail, the kernels are compiled in each
process. numba's own cache is never used instead, since it could return a stale kernel.
"""

import hashlib
import os
import pickle
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np

from . import second_compiler
from .compile_clock import compiling
from .signals import deferred_signals

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(
    rf"^\s*from (?:(\.+)|{_PACKAGE.name}\.)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE
)
_NO_KERNELS = _PACKAGE / "_errors.py"  # an edit to it changes no machine code
_DAY = 86_400
_KEPT_DAYS = 30  # a kernel that nobody has loaded for this long is deleted
_caches: list["_KernelCache"] = []


def _folders() -> Iterator[Path]:
    """Yield the places for compiled kernels, in order of preference."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in filter(None, (numba.config.CACHE_DIR, _PACKAGE / "__pycache__", home)):
        yield Path(parent, "yt_tessvel-kernels").absolute()


@cache
def cache_folder() -> Path | None:
    """Return the first writable place for compiled kernels, or None if there is none."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@cache
def _readable_folders() -> list[Path]:
    """Return the writable folder and those before it, which may be read-only but hold kernels."""
    folders, writable = list(_folders()), cache_folder()
    return folders[: folders.index(writable) + 1] if writable in folders else folders


def is_cold() -> bool:
    """Return whether none of the kernels imported so far has been kept for this machine."""
    prefixes: tuple[str, ...] = ()
    with _unless_numba_has_changed():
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


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _source(file: Path) -> tuple[str, list[Path]]:
    """Return a digest of a module's text, and the files that it imports from its own package."""
    text, imported = file.read_text(encoding="utf-8"), []
    for dots, module, names in _IMPORT.findall(text):
        base = (file.parents[len(dots) - 1] if dots else _PACKAGE).joinpath(*module.split("."))
        imported.append(base.with_suffix(".py"))
        if base.is_dir():
            imported += [base / f"{name}.py" for name in ("__init__", *re.findall(r"\w+", names))]
    files = [path for path in dict.fromkeys(imported) if path.is_file() and path != _NO_KERNELS]
    return _digest(text), files


@cache
def source_digest(file: Path) -> str:
    """Return a digest of a module and of all that it imports from its package, directly or not."""
    files = [file]
    try:
        for each in files:
            files.extend(path for path in _source(each)[1] if path not in files)
    except OSError:
        return os.urandom(8).hex()  # without the sources, no kept kernel can be trusted
    return _digest(*(_source(each)[0] for each in files))


def _describe(value: Any) -> object:
    """Return what identifies a numba type, a compiled function or a constant in every process."""
    if isinstance(value, numba.types.Dispatcher):
        value = value.dispatcher
    if function := getattr(value, "py_func", None) or getattr(value, "_defn", None):
        file = Path(function.__code__.co_filename)
        return function.__module__, name_by_closure(function).__qualname__, source_digest(file)
    if isinstance(value, tuple | numba.types.BaseTuple):
        kind = getattr(value, "instance_class", type(value))
        return kind.__qualname__, getattr(kind, "_fields", None), *map(_describe, value)
    return str(value) if isinstance(value, numba.types.Type) else numba.core.serialize.dumps(value)


def name_by_closure(function: Any) -> Any:
    """Add a digest of a nested function's free variables to its name, and return the function.

    The functions that one factory returns would otherwise share their files and their symbols.
    """
    if function.__closure__ and "<closure" not in function.__qualname__:
        values = tuple(cell.cell_contents for cell in function.__closure__)
        digest = os.urandom(8).hex()  # matches no kept kernel
        with _unless_numba_has_changed():
            digest = _digest(_describe(values))
        function.__qualname__ += f"<closure{digest}>"
    return function


def _target() -> tuple[object, ...]:
    """Return the processor, versions and settings that machine code is made for."""
    processor = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    return processor, versions, numba.config.BOUNDSCHECK, repr(numba.config.OPT)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def keep_on_disk(kernel: numba.core.dispatcher.Dispatcher) -> None:
    """Make numba look for a kernel on disk before it compiles it, and keep it there afterwards."""
    if hasattr(kernel, "_cache"):
        kernel._cache = _KernelCache(kernel.py_func, kernel._cache)
    else:
        _warn_of_no_cache()


def _warn_of_no_cache() -> None:
    warnings.warn(
        f"yt_tessvel cannot keep its compiled kernels with numba {numba.__version__}, so each "
        "process compiles them anew; for a quick start, update yt_tessvel or use an older numba",
        RuntimeWarning,
        stacklevel=1,  # so that Python shows it once
    )


@contextmanager
def _unless_numba_has_changed() -> Iterator[None]:
    """Turn a failure in numba's private parts into a warning, after which the caller goes on."""
    try:
        yield
    except Exception:
        _warn_of_no_cache()


class _KernelCache:
    """The files of one kernel. It takes the place of numba's cache that keeps nothing."""

    def __init__(self, function: FunctionType, replaced: object) -> None:
        self._replaced, self._label = replaced, re.sub(r"\W", "", function.__name__)
        # Taken now, since the file may change before the kernel is first called.
        sources = source_digest(Path(function.__code__.co_filename))
        self._identity = function.__module__, function.__qualname__, sources
        _caches.append(self)

    def __getattr__(self, name: str) -> object:
        return getattr(self._replaced, name)

    def prefix(self) -> str:
        """Return the start of the names of this kernel's files, whatever the argument types."""
        return f"{self._label}-{_digest(self._identity, _target())}-"

    def _name(self, signature: object) -> str:
        return f"{self.prefix()}{_digest(_describe(signature))}.kernel"

    def load_overload(self, signature: object, context: object, *_: object) -> object:
        """Return the kept kernel, or None if there is none or it cannot be used."""
        with _unless_numba_has_changed():
            # Machine code needs only numba's runtime, not the slow imports of context.refresh().
            with deferred_signals():  # LLVM calls back into Python, where Ctrl-C would be lost
                numba.core.runtime.rtsys.initialize(context)
            if not (parts := _read(name := self._name(signature))):
                with compiling():
                    second_compiler.wait_for(name)
            if parts := parts or _read(name):
                code, *parts = parts
                with deferred_signals():
                    loaded = numba.core.compiler.CompileResult._rebuild(context, *parts)
                if code:  # in case a kernel should call this one
                    loaded.library._get_module_for_linking = partial(llvm.parse_bitcode, code)
                return loaded
            second_compiler.announce(name)
        return None

    def save_overload(
        self, signature: object, compiled: numba.core.compiler.CompileResult, *_: object
    ) -> None:
        """Keep a kernel that has just been compiled."""
        with _unless_numba_has_changed():
            if (folder := cache_folder()) and not compiled.library.has_dynamic_globals:
                content = numba.core.serialize.dumps(_with_code_apart(*compiled._reduce()))
                _write(folder / self._name(signature), content)
        second_compiler.announce("")


def _with_code_apart(library: object, *rest: object) -> list[Any]:
    """Return a kernel's LLVM code, and its parts with only the names that this code defines.

    numba would parse all of the code to find those names, which takes half of a kernel's loading.
    """
    match library:
        case (name, "object", (machine_code, bytes(code))):
            module = llvm.parse_bitcode(code)
            values = (*module.functions, *module.global_variables)
            names = (v.name for v in values if v.name.isidentifier() and not v.is_declaration)
            stub = llvm.parse_assembly("".join(f'@"{each}" = global i8 0\n' for each in names))
            return [code, (name, "object", (machine_code, stub.as_bitcode())), *rest]
    return [None, library, *rest]


def _read(name: str) -> list[Any]:
    """Return the parts of the first undamaged kernel of this name, or nothing."""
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
        return parts
    return []


def _write(file: Path, content: bytes) -> None:
    """Write a kernel's file in one step. A full disk costs only the caching."""
    _delete_unused(file.parent)
    scratch = file.with_name(f"{os.urandom(8).hex()}.part")
    try:
        scratch.write_bytes(_checksum(file.name, content) + content)
        scratch.replace(file)
    except OSError:
        with suppress(OSError):
            scratch.unlink()
