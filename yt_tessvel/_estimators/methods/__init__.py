"""The table of methods. A method says how the particles define a field everywhere.

To add one, write a module with a class that follows `protocol.Estimator`, and give it a row here.
Argument checks, the command line, plots and docs read this table, which imports without numba.
"""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from ..request import Path
from . import calibration as fitted

if TYPE_CHECKING:
    from .protocol import Estimator


@dataclass(frozen=True)
class Method:
    """What a method can do, and where its code is."""

    name: str
    #: Its name in a plot's label, and one sentence for help texts and the docs.
    label: str
    summary: str
    #: "module.Class" in this folder.
    estimator: str
    #: How it averages when it does not go by FFT.
    path: Path = Path.EXACT
    #: The tolerance when none is given, for a method whose gradient cannot be exact.
    default_tolerance: float | None = None
    #: Whether its field can be sampled on a mesh, as tolerances, the Gaussian and spectra need.
    can_sample: bool = True
    #: Whether its gradient has a value at a point, so that the radius may be 0.
    has_point_values: bool = False
    #: Whether `thin=` applies to it. One that uses every particle ignores or refuses it.
    is_thinned: bool = True
    #: Whether it follows dark matter from its initial positions, which it finds by the IDs.
    is_lagrangian: bool = False
    #: Whether it takes particle fields in ``fields=``.
    takes_columns: bool = True
    #: Scalar quantities that it averages in the same pass as the velocity.
    interpolated: tuple[str, ...] = ()
    #: Scalar quantities that it computes apart from the velocity, in `Estimator.separate`.
    separate: tuple[str, ...] = ()
    #: How its errors follow from subsamples, for `convergence`; None if it does not converge.
    calibration: fitted.Calibration | None = None

    def load(self) -> type[Estimator]:
        """Import and return the method's class."""
        module, _, name = self.estimator.rpartition(".")
        return getattr(import_module(f".{module}", __name__), name)


METHODS = {
    method.name: method
    for method in (
        Method(
            "delaunay",
            "Delaunay",
            "The velocity is linear in each Delaunay tetrahedron, as in the DTFE.",
            "delaunay.Delaunay",
            calibration=fitted.DELAUNAY,
            has_point_values=True,
            interpolated=("density",),
            separate=("theta_noise",),
        ),
        Method(
            "voronoi",
            "Voronoi",
            "The velocity is constant in each Voronoi cell.",
            "voronoi.Voronoi",
            calibration=fitted.VORONOI,
            interpolated=("density",),
            separate=("theta_noise",),
        ),
        Method(
            "two-step",
            "two-step",
            "The older baseline: a mass-weighted mesh, which is then averaged by volume.",
            "two_step.TwoStep",
            path=Path.TWO_STEP,
            can_sample=False,
            is_thinned=False,
        ),
        Method(
            "sharp",
            "sharp",
            "The Delaunay method on corrected values, which keep the jumps at walls and haloes.",
            "sharp.Sharp",
            calibration=fitted.SHARP,
            has_point_values=True,
            interpolated=("density",),
        ),
        Method(
            "sheet",
            "phase-space sheet",
            "The mass-weighted mean velocity of the dark matter's streams.",
            "sheet.Sheet",
            calibration=fitted.SHEET,
            path=Path.QUADRATURE,
            default_tolerance=1e-2,
            has_point_values=True,
            is_thinned=False,
            is_lagrangian=True,
            takes_columns=False,
            interpolated=("stream_dispersion",),
            separate=("density", "streams"),
        ),
    )
}
