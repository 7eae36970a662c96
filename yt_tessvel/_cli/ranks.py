"""Running under ``mpirun`` or ``srun``: joining the other ranks, and ending all of them at once."""

import os
import sys
import time
from typing import Any

from .._runtime.resources import slurm_tasks

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("PMIX_RANK", "PALS_RANKID")  # of launchers that do not say how many there are
_GRACE = 10  # seconds for the other ranks to meet the same error


def connect() -> Any:
    """A communicator of our own if an MPI launcher started several processes, else None."""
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


def fail(world: Any, message: str, status: int) -> int:
    """Print the message once and return the status. If other ranks carry on, abort them."""
    together = world is None or _all_arrive(world)
    if world is None or world.rank == 0 or not together:
        print(message, file=sys.stderr, flush=True)
    if not together:
        world.Abort(status)
    if world is not None:
        world.Barrier()  # the launcher ends every rank as soon as one leaves
    return status


def _all_arrive(world: Any) -> bool:
    """Whether all the other ranks come to fail too, within the time of grace."""
    arrival, deadline = world.Ibarrier(), time.monotonic() + _GRACE
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True
