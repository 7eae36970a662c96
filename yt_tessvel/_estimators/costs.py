"""Rough running times in seconds on one core, to choose a path and to warn of a long wait.

They depend on the job alone, so that the choice is the same on every machine, and for any number
of threads and ranks.
"""

from collections.abc import Sequence


def tessellation(particles: int) -> float:
    """Return the time to tessellate, which the exact path and the FFT path share."""
    return 3.5e-6 * particles


def exact(centres: int, radii: Sequence[float], spacing: float) -> float:
    """Return the time of exact averages. A sphere cuts about 60 (R/spacing)² elements."""
    return centres * sum(2e-6 + 60 * 30e-9 * (radius / spacing) ** 2 for radius in radii)


def quadrature(balls: int, tolerance: float) -> float:
    """Return the time to sample so many balls, each to a tolerance."""
    return balls * 1.5e-3 * (tolerance / 1e-2) ** -1.4


def mesh(nodes: int, particles: int, centres: int, radii: int, passes: int = 1) -> float:
    """Return the time to sample a mesh in some passes, filter it and sum it at the centres."""
    return passes * (0.7e-6 * particles + 1e-7 * nodes) + radii * (4e-8 * nodes + 2e-7 * centres)


def in_words(seconds: float) -> str:
    """Return a duration as a message would give it."""
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
