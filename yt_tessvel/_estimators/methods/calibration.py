"""How each method's true errors compare with the changes that subsampling makes."""

from typing import NamedTuple


class Calibration(NamedTuple):
    """The factors c in: error = c × (change to 1/8) × (change to 1/8) / (change to 1/64).

    A change is the rms difference from the result of all the particles. The last ratio is small
    where the result converges fast, and near 1 where even all the particles miss the flow. The
    factors are fitted to flows whose truth is known; docs/accuracy.md shows how well they do.
    """

    theta: float
    vorticity: float
    #: For the moments of θ and the mean shear.
    statistics: float
    #: Whether θ's first change is that between two eighths. That suits a method which removes its
    #: bias on all the particles, but cannot on an eighth of them.
    between_eighths: bool = False
    #: The least relative error of θ to claim, for a bias that subsamples share and cannot show.
    least: float = 0.0


DELAUNAY = Calibration(1.8, 1.3, 1.8)
VORONOI = Calibration(1.85, 1.3, 2.2)
SHARP = Calibration(1.05, 1.0, 0.7, between_eighths=True, least=0.003)
SHEET = Calibration(1.3, 1.1, 1.0)
