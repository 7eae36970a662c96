"""What perturbation theory expects of the grids that ``yt-tessvel stats`` describes."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import theory
from .._estimators.windows import WINDOWS
from .._simulation import linear_spectrum
from .._stats.tables import table
from .._yt.log import info
from .._yt.units.cosmology import Cosmology
from .._yt.units.frame import Frame
from .tables.linear_spectrum import read_spectrum


class Prediction(NamedTuple):
    """The growth rate, and the linear slopes and moments at each radius. It prints as a table."""

    f: float
    n: list[float]
    gamma2: list[float]
    t3: list[float]
    t4: list[float]

    def columns(self) -> dict[str, Any]:
        """The same as columns with a row for each radius."""
        values = self._asdict() | {"f": [self.f] * len(self.n)}
        return {f"theory_{name}": column for name, column in values.items()}

    def __str__(self) -> str:
        rows = {"n": self.n, "gamma2": self.gamma2, "T3": self.t3, "T4": self.t4}
        return table(
            f"Perturbation theory at the same radii, for f = {self.f:.3f}",
            [[name, *(f"{value:.2f}" for value in values)] for name, values in rows.items()],
        )


def predict(
    frame: Frame, field: str, made: Sequence[Mapping[str, Any]], arguments: Namespace
) -> Prediction | None:
    """The theory for grids that were made so, or None with a note where it does not apply."""
    model, f = frame.cosmology, arguments.growth_rate
    if (need := _unmet_need(frame, field, made, arguments)) is not None:
        info(f"No theory is shown: {need}.")
        return None
    if f is None and model is not None:
        f = model.growth_rate
    if model is None or arguments.index is not None:
        n, gamma2 = [arguments.index] * len(made), [0.0] * len(made)
    else:
        radii = np.array([one["radius"] for one in made]) / frame.code_length((1, "Mpccm/h"), "R")
        slopes = theory.spectral_slopes(radii, *_spectrum(model, arguments.spectrum))
        n, gamma2 = (np.ravel(values).tolist() for values in slopes)
    t3 = [float(theory.t3(index, f)) for index in n]
    t4 = [float(theory.t4(*pair, f)) for pair in zip(n, gamma2, strict=True)]
    return Prediction(f, n, gamma2, t3, t4)


def _unmet_need(
    frame: Frame, field: str, made: Sequence[Mapping[str, Any]], arguments: Namespace
) -> str | None:
    """Why the theory does not apply, if it does not."""
    for one in made:
        if not one["radius"] or ("window" in one and not WINDOWS[one["window"]].is_ball):
            return "it needs a top-hat window with a radius above 0"
        if one.get("redshift_space") is not None:
            return "it holds only in real space"
    if frame.cosmology is None and None in (frame.hubble, arguments.growth_rate, arguments.index):
        return "with no cosmology, it needs --hubble, --index and --growth-rate"
    return None if field == "theta" else "it is that of theta"


def _spectrum(model: Cosmology, path: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """The linear k and P(k): the user's table, else a fit for this cosmology."""
    if path is not None:
        return read_spectrum(path, model.hubble_constant)
    info(
        "The theory's n is from a fit for cold dark matter with no baryons; for the "
        "simulation's own, give --spectrum."
    )
    k = np.geomspace(1e-5, 1e5, 1000)
    return k, linear_spectrum(
        k, omega_matter=min(model.omega_matter, 1), hubble_constant=model.hubble_constant
    )
