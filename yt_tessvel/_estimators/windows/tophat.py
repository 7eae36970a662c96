"""The top-hat window: a ball, with equal weight everywhere in it."""

from collections.abc import Sequence

import numpy as np

from ..exact.ball_sums import BallSums
from .protocol import Accumulator, ExactWindow, FourierWindow


class TopHat(ExactWindow, FourierWindow):
    """A closed ball about each centre."""

    def reach(self, radius: float) -> float:
        return radius

    def volume(self, radius: float) -> float | np.ndarray:
        return 4 / 3 * np.pi * self.centres.scaled(radius) ** 3

    def accumulator(self, radii: Sequence[float], width: int) -> Accumulator:
        return BallSums(self.centres, radii, width)

    def transform(self, x: np.ndarray) -> np.ndarray:
        safe = np.maximum(x, 1e-3)
        general = 3 * (np.sin(safe) - safe * np.cos(safe)) / safe**3
        return np.where(x < 1e-3, 1 - x * x / 10, general)

    def steps_per_radius(self, for_tophat: float) -> float:
        return for_tophat

    def tophats(self, radius: float, step: float) -> tuple[np.ndarray, np.ndarray]:
        return np.array([radius]), np.ones(1)
