"""The cores and memory that this process may really use."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from .._errors import option

_RANKS_ON_NODE = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)
_THREAD_LIMITS = ("SLURM_CPUS_PER_TASK", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
_SPECIAL_STEPS = 0xFFFFFFF0  # Slurm numbers the batch script and interactive shells from here on
#: What Python, its libraries and the compiled kernels take, and the part of it that is the kernels.
_OWN_BYTES, _KERNEL_BYTES = 400 << 20, 100 << 20
#: The least room that a limit leaves, however much of it the process has already taken.
_LEAST_ROOM = 48 << 20
_PROC, _CGROUP = Path("/proc"), Path("/sys/fs/cgroup")


def _numbers(file: Path) -> list[int]:
    """Return the whole numbers in a file, or none if it cannot be read."""
    with suppress(OSError):
        return [int(word) for word in file.read_text().split() if word.isdigit()]
    return []


def _from_environment(name: str) -> int:
    """Return the number that a variable starts with, as in "4(x2)" or "4,2", or else 0."""
    match = re.match(r"\s*\d+", os.environ.get(name, ""))
    return int(match[0]) if match else 0


def _soft_limit(name: str) -> float:
    """Return one of the limits of ``ulimit`` in bytes, or infinity if psutil knows of none."""
    with suppress(AttributeError, psutil.Error):
        soft = psutil.Process().rlimit(getattr(psutil, name))[0]
        if soft != psutil.RLIM_INFINITY:
            return soft
    return math.inf


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control groups and their parents, in both versions."""
    with suppress(OSError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                yield from (_CGROUP / controllers / part for part in (group, *group.parents))


def allowed_cores(process: int = 0) -> set[int]:
    """Return the numbers of the cores that a process, by default this one, may run on."""
    with suppress(AttributeError, OSError, psutil.Error):  # macOS has no affinity
        return set(psutil.Process(process or None).cpu_affinity())
    return set(range(os.cpu_count() or 1))


def ranks_on_node() -> int:
    """Return how many processes the MPI launcher says that it started here."""
    return next(filter(None, map(_from_environment, _RANKS_ON_NODE)), 1)


def slurm_tasks() -> int:
    """Return how many copies of this process ``srun`` started, or 1 if it started none.

    A batch script knows the job's number of tasks too, but runs only once.
    """
    if "SLURM_PTY_PORT" in os.environ:  # an interactive shell, which only the first task runs
        return 1
    steps = [_from_environment(n) for n in ("SLURM_STEP_ID", "SLURM_STEPID") if n in os.environ]
    if steps and min(steps) >= _SPECIAL_STEPS:
        return 1
    rank = _from_environment("SLURM_PROCID")
    of_job = _from_environment("SLURM_NTASKS") if steps or rank else 0
    return max(_from_environment("SLURM_STEP_NUM_TASKS") or of_job, rank + 1)


def core_share(sharers: int, pooled: set[int]) -> int:
    """Return the default number of threads for one of `sharers` processes on this node.

    `pooled` holds the cores that those processes are known to run on.
    """
    node = len(pooled | allowed_cores() | allowed_cores(os.getppid()))
    for group in _cgroups("cpu"):
        old = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for quota in (_numbers(group / "cpu.max"), old):
            if len(quota) == 2:
                node = min(node, -(-quota[0] // quota[1]))
    asked = filter(None, map(_from_environment, _THREAD_LIMITS))
    return max(1, min(len(allowed_cores()), node // sharers, *asked))


def memory_in_use() -> int:
    """Return the bytes of memory that this process holds."""
    return psutil.Process().memory_info().rss


def memory_share(sharers: int) -> int:
    """Return the bytes that one of `sharers` processes on this node may hold in all."""
    machine, own = psutil.virtual_memory(), psutil.Process().memory_info()
    node = [machine.total, machine.available + sharers * own.rss]
    for group in _cgroups("memory"):
        node += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    per_core = _from_environment("SLURM_MEM_PER_CPU") * _from_environment("SLURM_CPUS_ON_NODE")
    node += [size << 20 for size in (_from_environment("SLURM_MEM_PER_NODE"), per_core) if size]
    return int(min(min(node) // sharers, _soft_limit("RLIMIT_AS") - own.vms + own.rss))


def largest_file() -> float:
    """Return the bytes that ``ulimit -f`` allows a file, which is usually infinite."""
    return _soft_limit("RLIMIT_FSIZE")


def in_words(size: float) -> str:
    """Return a number of bytes as text, such as "1.5 GiB"."""
    units = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB"]
    while size >= 1000 and len(units) > 1:
        size, units = size / 1024, units[1:]
    return f"{size:.3g} {units[0]}"


class Budget:
    """The memory that one process may hold: the user's limit, or else its share of the node.

    `room` is what that leaves for particles, meshes and results. What the process holds already
    is counted in coarse steps, so that the room is the same from run to run.
    """

    def __init__(self, limit: int | None, share: int) -> None:
        self._given, self.limit = limit is not None, limit or share
        held, step = memory_in_use() + _KERNEL_BYTES, 128 << 20
        more = -(-max(held - _OWN_BYTES, 0) // step) * step if held < self.limit else 0
        self.room = max(self.limit - _OWN_BYTES - more, min(self.limit, _LEAST_ROOM))

    def require(self, size: float, what: str, cure: str) -> None:
        """Raise a MemoryError that names `what` and the `cure` if `size` bytes do not fit."""
        if size > self.room:
            given = option("memory_limit").rstrip("=")
            origin = given if self._given else "the memory that this process may use"
            rest = f", which leaves {in_words(self.room)}" if self.room < self.limit else ""
            raise MemoryError(
                f"{what} would take {in_words(size)}, and {origin} is "
                f"{in_words(self.limit)}{rest}; {cure}"
            )

    def left(self, size: float) -> int:
        """Return the bytes of the room that remain beside `size`."""
        return max(int(self.room - size), 0)
