"""The table of methods. A method says how the particles define a field everywhere.

To add one, write a module with a class that follows `job.Estimator`, and give it a row here.
Argument checks, the command line, plots and docs read this table, which imports without numba.
"""

from ..request import Calibration, Method, Path

METHODS = {
    method.name: method
    for method in (
        Method(
            "delaunay",
            "Delaunay",
            "The velocity is linear in each Delaunay tetrahedron, as in the DTFE.",
            "delaunay.Delaunay",
            calibration=Calibration(1.8, 1.3, 1.8),
            has_point_values=True,
            interpolated=("density",),
            separate=("theta_noise",),
        ),
        Method(
            "voronoi",
            "Voronoi",
            "The velocity is constant in each Voronoi cell.",
            "voronoi.Voronoi",
            calibration=Calibration(1.85, 1.3, 2.2),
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
            calibration=Calibration(1.05, 1.0, 0.7, between_eighths=True, least=0.003),
            has_point_values=True,
            interpolated=("density",),
        ),
        Method(
            "sheet",
            "phase-space sheet",
            "The mass-weighted mean velocity of the dark matter's streams.",
            "sheet.estimator.Sheet",
            calibration=Calibration(1.3, 1.1, 1.0),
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
