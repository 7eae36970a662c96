"""The memory that a process may use, and the refusal of work that would need more."""

from .._runtime import resources
from .._runtime.communicator import Communicator

#: Bytes per particle while the particles are read and sorted.
PARTICLE_BYTES = 52
#: Bytes per particle of the arrays that `tessellation()` returns.
TESSELLATION_BYTES = 750
_KERNEL_BYTES = 150 << 20


class Budget:
    """The memory that one process may hold: the user's limit, or else its share of the node."""

    def __init__(self, limit: int | None, comm: Communicator) -> None:
        self._given, self.limit = limit is not None, limit or comm.memory
        self._others = resources.memory_in_use() + _KERNEL_BYTES

    def require(self, size: float, what: str, cure: str) -> None:
        """Raise a MemoryError that names `what` and the `cure` if `size` bytes do not fit."""
        if size > self.limit:
            origin = "memory_limit" if self._given else "the memory that this process may use"
            raise MemoryError(
                f"{what} would take {resources.in_words(size)}, and {origin} is "
                f"{resources.in_words(self.limit)}; {cure}"
            )

    def left(self, size: float) -> int:
        """Return the bytes that remain beside `size` and all that the process held before."""
        return max(int(self.limit - size - self._others), 0)
