"""Which columns a request interpolates, and where their averages go in the answer."""

from typing import NamedTuple

import numpy as np

from .particles.store import VELOCITY, column_name
from .request import PARTICLE_SUMS, Method, Request
from .windows import Window

_COMPONENTS = {"gradient": (3, 3), "velocity": (3,), "mass_weighted_velocity": (3,)}


class RowLayout(NamedTuple):
    """The rows that a path computes: three gradients per column, then with `means` a mean each."""

    request: Request
    method: Method
    window: Window

    @property
    def columns(self) -> list[str]:
        """The velocity's components, the particle fields, and the method's own quantities."""
        return [*VELOCITY, *map(column_name, self.request.columns), *self._interpolated]

    @property
    def quantities(self) -> frozenset[str]:
        """The wanted quantities, and the density if the overdensity needs it."""
        wanted = self.request.quantities
        return wanted | {"density"} if "overdensity" in wanted else wanted

    @property
    def means(self) -> bool:
        return len(self.columns) > 3 or "velocity" in self.request.quantities

    @property
    def width(self) -> int:
        return (3 + self.means) * len(self.columns)

    @property
    def is_wanted(self) -> bool:
        """Whether the request needs any of the rows."""
        return self.means or bool(self.request.basics & {"gradient", "divergence"})

    @property
    def needs_only_divergence(self) -> bool:
        """Whether a path may give the value "divergence" in place of all the rows."""
        return not self.means and "gradient" not in self.request.basics

    @property
    def _interpolated(self) -> list[str]:
        wanted = self.quantities - self.separate
        return [name for name in self.method.interpolated if name in wanted]

    @property
    def separate(self) -> frozenset[str]:
        """The wanted quantities that are left to `Estimator.separate`.

        In a window that is not exact the density is one, since samples would miss its peaks.
        """
        peaked = () if self.window.is_exact else ("density",)
        return self.quantities.intersection(self.method.separate + peaked)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The name of each array in the answer, with the shape of its value at one centre."""
        request = self.request
        names = sorted(request.basics | request.quantities)  # a set's order differs between ranks
        found = {name: _COMPONENTS.get(name, ()) for name in names}
        for name in request.columns:
            found |= {f"mean:{name}": (), f"gradient:{name}": (3,)}
        return found

    def nbytes(self, centres: int, on_mesh: bool) -> int:
        """Return the memory that the answer takes while it is made, by the FFT path or another."""
        radii, sums = self.request.radii, len(self.request.quantities & PARTICLE_SUMS)
        width = 4 * len(self.columns) + 4 if 0 in radii else self.width
        if self.needs_only_divergence and on_mesh:
            width = 1
        return (
            8
            * centres
            * (
                len(radii)
                * (width + 1 + len(self.separate) + ("overdensity" in self.quantities) + 4 * sums)
                + 1
            )
        )

    def named(self, rows: np.ndarray, shape: tuple[int, ...], unit: float) -> dict[str, np.ndarray]:
        """Return views of the rows as a `Measurement` has them, in the caller's unit of length."""
        count = len(self.columns)
        rows[: 3 * count] /= unit
        gradients = np.moveaxis(rows[: 3 * count].reshape(count, 3, *shape), (0, 1), (-2, -1))
        values = {"gradient": gradients[..., :3, :]}
        if self.means:
            means = np.moveaxis(rows[3 * count : 4 * count].reshape(count, *shape), 0, -1)
            values["velocity"] = means[..., :3]
            for k, name in enumerate(self.request.columns, 3):
                values[f"mean:{name}"] = means[..., k]
                values[f"gradient:{name}"] = gradients[..., k, :]
            for k, name in enumerate(self._interpolated, 3 + len(self.request.columns)):
                # None of these can be negative, but rounding or a filter's ringing may say so.
                values[name] = np.maximum(means[..., k], 0, out=means[..., k])
            if "density" in values:
                values["density"] /= unit**3
        return values
