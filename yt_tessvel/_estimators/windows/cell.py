"""The cell window: each cell of the grid itself, with equal weight everywhere in it."""

from collections.abc import Sequence

import numpy as np

from ..._geometry.hull import Hull
from ..centres import GridCentres
from ..exact.cell_sums import CellSums
from .protocol import Accumulator, ExactWindow


class Cell(ExactWindow):
    """A box about each centre. The grid sets its sides, so the radius plays no part."""

    centres: GridCentres

    def reach(self, radius: float) -> float:
        return float(self.centres.steps.max()) / 2

    def fits(self, hull: Hull, numbers: np.ndarray, radius: float) -> np.ndarray:
        return hull.holds(self.centres.positions(numbers), 0, self.centres.steps / 2)

    def volume(self, radius: float) -> float:
        return float(self.centres.steps.prod())

    def accumulator(self, radii: Sequence[float], width: int) -> Accumulator:
        return CellSums(self.centres, width)
