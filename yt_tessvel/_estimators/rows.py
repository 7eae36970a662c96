"""Which columns a request interpolates, and where their averages go in the answer."""

from typing import NamedTuple

import numpy as np

from .particles.loading import column_name
from .particles.store import VELOCITY
from .request import Request


def density_column(method: str) -> str:
    return f"density:{method}"


class RowLayout(NamedTuple):
    """An estimator gives rows: three gradients for each column, then with `means` one mean each."""

    request: Request

    @property
    def columns(self) -> list[str]:
        request = self.request
        density = [density_column(request.method)] if "density" in request.quantities else []
        return [*VELOCITY, *map(column_name, request.columns), *density]

    @property
    def means(self) -> bool:
        return len(self.columns) > 3 or "velocity" in self.request.quantities

    @property
    def width(self) -> int:
        return (3 + self.means) * len(self.columns)

    def named(self, rows: np.ndarray, shape: tuple[int, ...], unit: float) -> dict[str, np.ndarray]:
        """Views of the rows as a `Measurement` has them, scaled to the caller's unit of length."""
        count = len(self.columns)
        rows[: 3 * count] /= unit
        gradients = np.moveaxis(rows[: 3 * count].reshape(count, 3, *shape), (0, 1), (-2, -1))
        values = {"gradient": gradients[..., :3, :]}
        if self.means:
            means = np.moveaxis(rows[3 * count : 4 * count].reshape(count, *shape), 0, -1)
            if "velocity" in self.request.quantities:
                values["velocity"] = means[..., :3]
            for k, name in enumerate(self.request.columns, 3):
                values[f"mean:{name}"] = means[..., k]
                values[f"gradient:{name}"] = gradients[..., k, :]
            if "density" in self.request.quantities:
                means[..., -1] /= unit**3
                values["density"] = means[..., -1]
        return values
