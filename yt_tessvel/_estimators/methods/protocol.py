"""What the engine asks of a method. All lengths here are in the geometry layer's unit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from ..centres import Centres
from ..fft.mesh import Mesh
from ..particles.store import Particles
from ..request import Measurement

if TYPE_CHECKING:
    from ..job import Job
    from ..loaded import LoadedParticles


class Probe(NamedTuple):
    """Top-hat balls, of each radius about each centre, in which a mesh's result is checked."""

    centres: Centres
    radii: Sequence[float]
    #: The weights with which the results for the radii will be mixed.
    weights: Sequence[float]


class Sampled(NamedTuple):
    """A field at the nodes of a mesh."""

    #: For each column, this rank's slab of its values less its offset; 0 outside the hull.
    slabs: list[np.ndarray]
    offsets: np.ndarray
    #: For each probe, the velocity gradient by the method's own path, as (radii, 9, centres).
    references: list[np.ndarray]
    #: If it was asked for, the step of the cubic lattice that would resolve the flow as well.
    spacing: float | None = None


class Estimator(Protocol):
    """A method at work on some particles. It is kept with them, and every call is collective."""

    #: The particles that define the field. They set `sampling`, and the hull at open edges.
    sites: Particles
    #: The bytes of its own that it keeps on this rank once it has worked, and those that it needs
    #: beside them while it prepares. Both are known when it is made.
    nbytes: float = 0
    working_bytes: float = 0
    #: What to record with each result, as plain strings and numbers, once it has worked.
    details: dict[str, Any] | None = None

    def __init__(self, loaded: LoadedParticles) -> None:
        """Take the particles. Long work should wait until a result needs it."""

    def averages(self, job: Job) -> list[Measurement]:
        """Return, for each radius, what `job.layout` lists, by the method's own path."""

    def separate(self, job: Job) -> list[dict[str, np.ndarray]]:
        """Return, for each radius, the wanted quantities of `Method.separate`.

        They have the shape of the centres, and are in the caller's units.
        """
        return [{} for _ in job.radii]


class SamplingEstimator(Estimator, Protocol):
    """An estimator whose field can be sampled on a mesh."""

    #: Mesh steps per top-hat radius that give an error of 1% in θ, and the power of the error
    #: that their number goes with.
    resolution: tuple[float, float]
    #: The end of the spectra's trusted range, as k times the spacing in `Sampled`. It is measured:
    #: up to there, P_θθ is within about a tenth of the truth.
    trusted_k: float = np.pi / 4
    #: Whether `sample` follows `Mesh.passes`.
    can_interlace: bool = False

    def sample(
        self,
        mesh: Mesh,
        columns: Sequence[str],
        probes: Sequence[Probe] = (),
        with_spacing: bool = False,
    ) -> Sampled:
        """Return some columns of a `RowLayout` at the nodes of a mesh."""
