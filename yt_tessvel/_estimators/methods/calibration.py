"""How a method's true errors compare with the changes that subsampling makes."""

from typing import NamedTuple


class Calibration(NamedTuple):
    """Each true error, over the rms change from all the particles to an eighth of them.

    The numbers are fitted to flows whose truth is known; docs/accuracy.md shows how well they do.
    """

    theta: float
    vorticity: float
    #: For the moments of θ and the mean shear.
    statistics: float

    def ratio(self, saturation: float) -> float:
        """Return the factor for θ, given the change to 1/8 over the change to 1/64."""
        return self.theta


DELAUNAY = Calibration(0.6, 0.5, 0.7)
VORONOI = Calibration(0.6, 0.5, 0.7)
SHARP = Calibration(0.4, 0.5, 0.5)
SHEET = Calibration(0.4, 0.5, 0.5)
