"""Rough running times in seconds on one core, to choose a path and to warn of a long wait.

They depend on the job alone, so that the choice is the same on every machine, and for any number
of threads and ranks.
"""

from collections.abc import Sequence

from .request import Path


def tessellation(particles: int) -> float:
    return 3.5e-6 * particles


def exact(centres: int, radii: Sequence[float], spacing: float) -> float:
    """A sphere cuts about 60 (R/spacing)² elements of a clustered set."""
    return centres * sum(2e-6 + 60 * 30e-9 * (radius / spacing) ** 2 for radius in radii)


def direct(path: Path, centres: int, radii: Sequence[float], spacing: float) -> float:
    """Return the time of a method's own path, for which the FFT path may stand in."""
    return (
        centres * len(radii) * 5e-3 if path is Path.QUADRATURE else exact(centres, radii, spacing)
    )


def mesh(nodes: int, particles: int, centres: int, radii: int) -> float:
    return 0.7e-6 * particles + 1e-7 * nodes + radii * (4e-8 * nodes + 2e-7 * centres)


def in_words(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
