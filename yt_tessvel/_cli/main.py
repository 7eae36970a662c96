"""The entry point: join any MPI ranks, run a command, and turn its error into an exit status.

It loads neither yt nor numpy until the arguments are understood.
"""

import gc
import os
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import TYPE_CHECKING

from .._errors import UnusableSetup, on_command_line
from .._runtime.garbage import importing
from .._runtime.resources import slurm_tasks
from .._yt.compat.without_plots import plots_left_out
from .parser import UsageError, parse

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("PMIX_RANK", "PALS_RANKID")  # of launchers that do not say how many there are
_MAY_DRAW_NOTHING = ("grid", "at", "spectra")
_GRACE = 10  # seconds for the other ranks to meet the same error


@on_command_line()
def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its status: 0, or 2 for wrong arguments, or 1 for another error."""
    world, debug = None, False
    try:
        world = _join_ranks()
        arguments = parse(argv)
        debug = arguments.debug
        with _importing(arguments) if argv is None else nullcontext():
            from .session import session
            from .suite import run_each

            command = import_module(f".{arguments.command}", __package__)
        with session(is_parallel=world is not None, quiet=arguments.quiet):
            if "takes_suite" in arguments:
                run_each(command.run, arguments, _traceback if debug else _one_line)
            else:
                command.run(arguments)
        if argv is None:
            gc.freeze()  # or Python would collect everything once more on leaving
    except KeyboardInterrupt:
        return _fail(world, "yt-tessvel: interrupted", 130)
    except UsageError as error:
        return _fail(world, f"yt-tessvel: error: {error}", 2)
    except Exception as error:
        line = f"yt-tessvel: error: {_one_line(error)}"
        return _fail(world, _traceback(error) if debug else line, 1)
    return 0


@contextmanager
def _importing(arguments: Namespace) -> Iterator[None]:
    """Import quickly, in ways that only a process of our own may take."""
    pictures = (getattr(arguments, name, None) for name in ("plot", "plots"))
    draws = arguments.command not in _MAY_DRAW_NOTHING or any(p is not None for p in pictures)
    with importing(), nullcontext() if draws else plots_left_out():
        yield


def _one_line(error: Exception) -> str:
    """Return an error as one line. One that is not about the input also says where to look."""
    text = " ".join(str(error).split())
    is_expected = isinstance(error, ValueError | OSError | MemoryError | KeyError | UnusableSetup)
    if not (text and is_expected):
        text = f"{type(error).__name__}: {text} (--debug shows where)"
    return text


def _traceback(error: Exception) -> str:
    return "".join(traceback.format_exception(error))


def _join_ranks() -> "Intracomm | None":
    """Return a communicator of our own if an MPI launcher started several processes, else None."""
    told = max(int(os.environ.get(name) or 0) for name in _SIZES)
    size = told or slurm_tasks()
    if size == 1 and (told or not any(name in os.environ for name in _RANKS)):
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if size == 1 and all(os.environ.get(name, "0") == "0" for name in _RANKS):
            return None  # perhaps the only process; any other one will complain
        raise ValueError(
            f"running as several tasks of mpirun or srun needs mpi4py ({error}); install it with "
            "pip install mpi4py, or start one task"
        ) from error
    if size > MPI.COMM_WORLD.size and told:
        raise ValueError(
            f"{size} processes were started, but mpi4py sees {MPI.COMM_WORLD.size}; use the "
            "mpirun of the MPI library that mpi4py was built with"
        )
    if size > MPI.COMM_WORLD.size:
        raise ValueError(
            f"srun started {size} tasks that MPI does not join, and each would do the whole job; "
            "give srun --mpi=pmix (srun --mpi=list shows the choices), or --ntasks=1"
        )
    return MPI.COMM_WORLD.Dup() if MPI.COMM_WORLD.size > 1 else None


def _fail(world: "Intracomm | None", message: str, status: int) -> int:
    """Print the message once and return the status. If other ranks carry on, abort them."""
    together = world is None or _all_arrive(world)
    if world is None or world.rank == 0 or not together:
        print(message, file=sys.stderr, flush=True)
    if world is not None and not together:
        world.Abort(status)
    if world is not None:
        world.Barrier()  # the launcher ends every rank as soon as one leaves
    return status


def _all_arrive(world: "Intracomm") -> bool:
    """Return whether all the other ranks fail too, within `_GRACE` seconds."""
    arrival, deadline = world.Ibarrier(), time.monotonic() + _GRACE
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


if __name__ == "__main__":
    sys.exit(main())
