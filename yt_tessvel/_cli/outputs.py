"""The files that the commands write: their names, the checks before the work, and the writing."""

from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import ParamSpec

import numpy as np
import yt
from numpy.typing import ArrayLike

from .._yt import mpi
from .._yt.io.output import check_output, replacing
from .._yt.units.frame import Frame
from .session import say
from .tables.writing import FORMATS, write_columns

PICTURES = (".png", ".pdf", ".svg")
TABLES = tuple(FORMATS)
RESULTS = (".h5", *TABLES)
_INPUTS = ("snapshot", "catalogue", "initial", "cross", "spectrum")
_P = ParamSpec("_P")


def checked_name(path: Path, suffixes: Sequence[str]) -> Path:
    """Return the path, or refuse it unless it has one of these endings."""
    if path.suffix not in suffixes:
        raise ValueError(f'the name must end in one of {", ".join(suffixes)}; got "{path}"')
    return path


def check_dtype(path: Path, arguments: Namespace) -> None:
    """Refuse ``--dtype`` for a table, whose numbers keep all their digits."""
    if arguments.dtype and path.suffix != ".h5":
        raise ValueError(f"--dtype is for a file that ends in .h5, and not for the table {path}")


def one_per_radius(path: Path, radii: Sequence[tuple[float, str]] | None) -> list[Path]:
    """Return a path for each radius. With several radii, each is added to the name."""
    if radii is None or len(radii) == 1:
        return [path]
    tags = (
        repr(value).removesuffix(".0") + "".join(c if c.isalnum() else "_" for c in unit)
        for value, unit in radii
    )
    return [path.with_stem(f"{path.stem}_{tag}") for tag in tags]


def check_outputs(paths: Iterable[Path], arguments: Namespace) -> None:
    """Refuse, on every rank, outputs that the root could not write or that are also inputs."""
    inputs = [(name, getattr(arguments, name, None)) for name in _INPUTS]
    inputs += [("snapshot", path) for path in getattr(arguments, "snapshots", ())]
    seen, may_exist = set(), arguments.overwrite or getattr(arguments, "resume", False)
    with mpi.together():
        for path in paths if yt.is_root() else ():
            for name, source in inputs if path.exists() else ():
                if source and source.exists() and path.samefile(source):
                    raise ValueError(f"{path} is the {name} itself; choose another output")
            if path.resolve() in seen:
                raise ValueError(f"{path} is named for two outputs; choose another for one")
            seen.add(path.resolve())
            check_output(path, may_exist)


def still_wanted(paths: Iterable[Path], arguments: Namespace) -> list[Path]:
    """Return the tables and pictures to write: with ``--resume``, those that are not there yet.

    Such a file appears only when it is whole, but it does not say which options made it.
    """
    paths = list(paths)
    if not arguments.resume or arguments.overwrite:
        return paths
    wanted = mpi.from_all([path for path in paths if not path.exists()])[0]
    for path in (path for path in paths if path not in wanted):
        say(f"Kept {path}")
    return wanted


def write_picture(draw: Callable[[str], object], path: Path, overwrite: bool) -> None:
    """Let `draw` save a picture under a name that becomes `path`."""
    with replacing(path, overwrite) as scratch:
        draw(str(scratch))
    say(f"Wrote {path}")


def write_table(columns: Mapping[str, ArrayLike], path: Path, overwrite: bool) -> None:
    """Write columns as a table."""
    write_columns(columns, path, overwrite)
    say(f"Wrote {path}")


def on_root(work: Callable[_P, None], *arguments: _P.args, **keywords: _P.kwargs) -> None:
    """Call `work` on the root rank, while the others wait and share any error."""
    with mpi.together():
        if yt.is_root():
            work(*arguments, **keywords)


def field_columns(
    frame: Frame,
    positions: np.ndarray,
    radius: np.ndarray | float | None,
    fields: Mapping[str, ArrayLike],
) -> dict[str, ArrayLike]:
    """Return a table's columns for fields at (..., 3) positions. Lengths come in code_length."""
    unit = frame.natural_unit()
    lengths = {axis: positions[..., place] for place, axis in enumerate("xyz")}
    if radius is not None:
        lengths["radius"] = radius + 0 * lengths["x"]
    size = frame.size_of(unit)
    columns = {name: frame.quantity(values / size, unit) for name, values in lengths.items()}
    return {**columns, **fields}
