"""Keep compiled kernels on disk, under names that no stale or foreign kernel can have.

numba's own cache notices an edit to a function's file but not to a callee's, and its index is
written without a lock. Here each kernel has one file, which is replaced in one step. Its name
holds a digest of the kernel's module, of every module of ours that this imports, of the argument
types, and of the processor and the versions that it was compiled for.
"""

import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

_PACKAGE = Path(__file__).parents[1]
_RELATIVE_IMPORT = re.compile(r"^\s*from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def cache_folder() -> Path | None:
    """The first writable place for compiled kernels, or None if there is none."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in filter(None, (numba.config.CACHE_DIR, _PACKAGE / "__pycache__", home)):
        folder = Path(parent, "yt_tessvel-kernels")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def is_cold() -> bool:
    """Whether no kernel has been compiled and kept yet."""
    folder = cache_folder()
    return folder is None or not any(folder.glob("*.kernel"))


@cache
def _source(file: Path) -> tuple[str, list[Path]]:
    """A module's text, and the files that it imports by relative name."""
    text, imported = file.read_text(encoding="utf-8"), []
    for dots, module, names in _RELATIVE_IMPORT.findall(text):
        base = file.parents[len(dots) - 1].joinpath(*module.split("."))
        imported += [base.with_suffix(".py"), base / "__init__.py"]
        imported += [base / f"{name}.py" for name in re.findall(r"\w+", names)]
    return text, [path for path in imported if path.is_file()]


@cache
def source_digest(file: Path) -> str:
    """A digest of a module and of all that it imports by relative name, in whatever folder."""
    files = [file]
    for each in files:
        files.extend(path for path in dict.fromkeys(_source(each)[1]) if path not in files)
    return hashlib.sha256("".join(_source(each)[0] for each in files).encode()).hexdigest()


def _describe(kind: Any) -> str:
    """A numba type in words, with the fields of named tuples, which its own name leaves out."""
    if isinstance(kind, tuple | numba.types.BaseTuple):
        return f"{kind}{getattr(kind, 'fields', '')}({', '.join(map(_describe, kind))})"
    return str(kind)


class KernelCache(caching.NullCache):
    """Takes the place of numba's cache for one function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        # Taken now, since the file may change before the kernel is first called.
        self._digest = source_digest(Path(function.__code__.co_filename))

    def _file(self, signature: Any, codegen: Any) -> Path | None:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = codegen.magic_tuple(), numba.config.BOUNDSCHECK, repr(numba.config.OPT)
        key = repr((self._digest, _describe(signature), versions, settings))
        name = f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"
        return folder / name if (folder := cache_folder()) else None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The kept kernel, or None if there is none or its checksum is wrong."""
        context.refresh()
        with suppress(OSError):
            if file := self._file(signature, context.codegen()):
                content = file.read_bytes()
                if hashlib.sha256(content[32:]).digest() == content[:32]:
                    return compiler.CompileResult._rebuild(context, *pickle.loads(content[32:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep a kernel. A full disk costs only the caching."""
        file = self._file(signature, compiled.codegen)
        if file is None or compiled.library.has_dynamic_globals:
            return
        content = serialize.dumps(compiled._reduce())
        scratch = file.with_suffix(f".{os.urandom(8).hex()}")
        try:
            scratch.write_bytes(hashlib.sha256(content).digest() + content)
            scratch.replace(file)
        except OSError:
            with suppress(OSError):
                scratch.unlink()
