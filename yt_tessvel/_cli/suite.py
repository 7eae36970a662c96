"""Running a command on each of many snapshots, which MPI ranks share."""

import gc
import glob
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

import yt

from .._errors import option
from .._yt import mpi
from .._yt.log import warn
from .parser import UsageError
from .session import about

_NAME = "{name}"
_OUTPUTS = ("output", "plot")


def run_each(
    run: Callable[[Namespace], None], arguments: Namespace, describe: Callable[[Exception], str]
) -> None:
    """Call `run` with each of ``arguments.snapshots`` as ``snapshot``, and with its ``name``.

    With several, one that fails does not stop the others, and they are listed at the end with the
    cause that `describe` gives.
    """
    snapshots = _expanded(arguments.snapshots)
    jobs = list(zip(snapshots, names_of(snapshots), strict=True))
    arguments.snapshots = snapshots
    if len(jobs) == 1:
        run(_arguments_for(*jobs[0], arguments))
        return
    for key in _OUTPUTS:
        if isinstance(path := getattr(arguments, key, None), Path) and _NAME not in str(path):
            example = path.with_name(f"{_NAME}_{path.name}")
            raise UsageError(
                f"{option(key)} needs {_NAME} in it, as in '{example}', to give each of the "
                f"{len(jobs)} snapshots its own file"
            )

    failures = {}
    ranks = mpi.current()
    # With more ranks than snapshots, several ranks work on each.
    for snapshot, name in yt.parallel_objects(jobs, min(len(jobs), ranks.size)) if ranks else jobs:
        with about(snapshot):
            try:
                with mpi.together():
                    run(_arguments_for(snapshot, name, arguments))
            except Exception as error:
                failures[snapshot] = describe(error)
                warn(f"Failed, and going on: {failures[snapshot]}")
        gc.collect()  # yt's datasets refer to themselves, and would pile up

    failures = {path: cause for some in mpi.from_all(failures) for path, cause in some.items()}
    if failures:
        for snapshot in filter(failures.get, snapshots if yt.is_root() else ()):
            print(f"failed: {snapshot}: {failures[snapshot]}", file=sys.stderr)
        raise ValueError(
            f"{len(failures)} of {len(jobs)} snapshots failed, as listed above; with --resume, "
            "another run skips those that are done"
        )


def names_of(paths: Sequence[Path]) -> list[str]:
    """Return a different name for each snapshot: the file's, without an ending such as .hdf5.

    If two are alike, all the names begin with the folders in which the paths differ.
    """
    whole = [Path(os.path.abspath(path)) for path in paths]
    shared = {
        part for part in enumerate(whole[0].parts) if all(part in enumerate(p.parts) for p in whole)
    }
    folders = [[part[1] for part in enumerate(p.parent.parts) if part not in shared] for p in whole]
    stems = [path.name if path.suffix[1:].isdecimal() else path.stem for path in whole]
    for names in (
        stems,
        ["_".join([*above, stem]) for above, stem in zip(folders, stems, strict=True)],
        ["_".join([*above, path.name]) for above, path in zip(folders, whole, strict=True)],
    ):
        if len({name.casefold() for name in names}) == len(names):  # as some disks compare them
            return names
    alike = [str(path) for path, name in zip(paths, names, strict=True) if names.count(name) > 1]
    raise ValueError(f"{' and '.join(alike[:2]) or 'two snapshots'} get one name; run them apart")


def _expanded(paths: Sequence[Path]) -> list[Path]:
    """Return each path once, and in place of a pattern such as 'snap_*' the files that match."""
    found: dict[str, Path] = {}
    for path in paths:
        matches = [] if path.exists() else sorted(glob.glob(str(path)))
        for one in map(Path, matches or [str(path)]):
            found.setdefault(os.path.abspath(one), one)
    mpi.require_same(list(found.values()), "snapshots")
    return list(found.values())


def _arguments_for(snapshot: Path, name: str, arguments: Namespace) -> Namespace:
    """Return the arguments for one snapshot, and make the folders of outputs that take its name."""
    own = Namespace(**vars(arguments), snapshot=snapshot)
    own.name = name if len(arguments.snapshots) > 1 else snapshot.stem
    for key, path in vars(arguments).items():
        if isinstance(path, Path) and _NAME in str(path):
            setattr(own, key, Path(str(path).replace(_NAME, name)))
            if key in _OUTPUTS:
                getattr(own, key).parent.mkdir(parents=True, exist_ok=True)
    return own
