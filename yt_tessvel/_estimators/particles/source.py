"""What the engine needs from its caller: a way to read the particles, as often as it likes."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

#: The columns that hold the standard errors of the velocity's components, if there are any.
VELOCITY_ERRORS = ("velocity_error_x", "velocity_error_y", "velocity_error_z")

#: Some of the particles, as arrays by the names of their columns.
Chunk = dict[str, np.ndarray]

#: The most particles that a tally holds as a sample.
SAMPLE_ROWS = 4096
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


class Tally(NamedTuple):
    """Sums over particles, which add across chunks and ranks."""

    count: int = 0  # type: ignore[assignment]
    mass: float = 0.0
    bad_positions: int = 0
    bad_velocities: int = 0
    bad_masses: int = 0
    waves: np.ndarray | None = None  # Fourier modes, if the source measures any
    sample: np.ndarray | None = None  # the positions and velocities of random particles, shuffled

    @classmethod
    def of(cls, chunk: Chunk) -> "Tally":
        """The tally of a chunk with position, velocity and mass."""
        mass = chunk["mass"]
        good = np.isfinite(mass) & (mass >= 0)
        return cls(
            len(mass),
            float(mass.sum(where=good)),
            _non_finite_rows(chunk["position"]),
            _non_finite_rows(chunk["velocity"]),
            len(mass) - int(np.count_nonzero(good)),
        )

    @classmethod
    def total(cls, tallies: Iterable["Tally"]) -> "Tally":
        """The sum of the tallies of several chunks or ranks."""
        parts = list(tallies)
        numbers = zip(*(part[:-2] for part in [cls(), *parts]), strict=True)
        total = cls._make([*map(sum, numbers), None, None])
        if waves := [part.waves for part in parts if part.waves is not None]:
            total = total._replace(waves=np.sum(waves, axis=0))
        random = np.random.default_rng(total.count)  # random rounding keeps a long fold fair
        samples = [
            part.sample[: int(SAMPLE_ROWS * part.count / total.count + random.random())]
            for part in parts
            if part.sample is not None
        ]
        if samples:
            shuffled = random.permutation(np.concatenate(samples))
            total = total._replace(sample=shuffled[:SAMPLE_ROWS])
        return total


def _non_finite_rows(vectors: np.ndarray) -> int:
    finite = np.isfinite(vectors)
    return 0 if finite.all() else int(np.count_nonzero(~finite.all(axis=1)))


def checksums(chunk: Chunk) -> dict[str, int]:
    """Return a sum for each column that ties its values to the positions, but not to the order."""
    words = {
        name: np.asarray(column, np.float64 if column.dtype.kind == "f" else np.int64)
        .view(np.uint64)
        .reshape(len(column), -1)
        for name, column in chunk.items()
    }
    keys = words["position"] @ _MIXERS
    keys ^= keys >> np.uint64(32)
    keys |= np.uint64(1)
    return {name: int((keys @ each) @ _MIXERS[: each.shape[1]]) for name, each in words.items()}


def added(parts: Iterable[dict[str, int]]) -> dict[str, int]:
    """Return the `checksums` of all the particles, from those of their parts."""
    totals: dict[str, int] = {}
    for part in parts:
        for name, value in part.items():
            totals[name] = (totals.get(name, 0) + value) % 2**64
    return totals


class Source(Protocol):
    """The part of the yt layer's `Snapshot` that the engine uses."""

    @property
    def is_seen_whole(self) -> bool:
        """Whether any rank may read any chunk, and not only those of its own share."""

    @property
    def initial(self) -> "Source | None":
        """The same particles in the initial conditions, in the same unit and box, if given."""

    def count_hint(self) -> int | None:
        """Return the number of particles, if it is known without reading them."""

    def chunks(self, columns: Sequence[str], share: tuple[int, int] = (0, 1)) -> Iterator[Chunk]:
        """Yield these columns of one rank's share of the particles, with share=(rank, size)."""

    def tally(self, chunk: Chunk) -> Tally:
        """Return what `check` needs to know of a chunk with position, velocity and mass."""

    def check(self, tally: Tally) -> None:
        """Raise an error if the particles are unfit, given the tally of all of them."""
