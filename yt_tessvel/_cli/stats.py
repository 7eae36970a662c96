"""``yt-tessvel stats``: the moments of a field, and the PDF of θ against perturbation theory."""

import math
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .. import theory
from .._errors import option
from .._plots.statistics import plot_pdf
from .._simulation import linear_spectrum
from .._stats.moments import moments_table
from .._stats.tables import table
from .._yt.aliases import YTContainer
from .._yt.analysis.convergence import Convergence
from .._yt.analysis.statistics import moments, pdf, why_no_theory
from .._yt.flow import snapshot_of
from .._yt.io.files import load
from .._yt.log import info, warn
from .._yt.results.fields import FIELD_TYPE
from .._yt.results.grid import dataset_of
from .._yt.results.values import Provenance
from .._yt.units import arguments as checks
from .._yt.units.cosmology import Cosmology
from .._yt.units.frame import Frame
from . import outputs
from .parser import OF_ESTIMATE, OF_GRID, OF_PARTICLES, UsageError, check_radius, given
from .session import choose_fields, grid_keywords, open_flow, say
from .tables.linear_spectrum import read_spectrum

_PANELS_IN_A_ROW = 3
_SAMPLING_ERRORS = ("theta_error", "omega_error", "theta_rms_error", "t3_error", "t4_error")
_FOR_A_SNAPSHOT = (
    *("radius", "dims", "convergence", "load", "load_initial", "initial"),
    *(*OF_PARTICLES, *OF_ESTIMATE, *OF_GRID),
)


class _Prediction(NamedTuple):
    """What perturbation theory expects: f, and the slopes and moments at each radius."""

    f: float
    n: list[float]
    gamma2: list[float]
    t3: list[float]
    t4: list[float]

    def columns(self) -> dict[str, ArrayLike]:
        """Return the values as columns, with a row for each radius."""
        values = self._asdict() | {"f": [self.f] * len(self.n)}
        return {f"theory_{name}": column for name, column in values.items()}

    def __str__(self) -> str:
        rows = {"n": self.n, "gamma2": self.gamma2, "T3": self.t3, "T4": self.t4}
        return table(
            f"Perturbation theory at the same radii, for f = {self.f:.3f}",
            [[name, *(f"{value:.2f}" for value in values)] for name, values in rows.items()],
        )


def run(arguments: Namespace) -> None:
    """Print the tables and write the files, for a snapshot or for saved grids."""
    first = arguments.snapshots[0]
    picture = arguments.output or Path(f"{first.stem}_pdf.png")
    tables = [path for path in (arguments.table, arguments.pdf_table) if path is not None]
    paths = [outputs.checked_name(path, outputs.TABLES) for path in tables]
    outputs.check_outputs([outputs.checked_name(picture, outputs.PICTURES), *paths], arguments)
    if len(arguments.snapshots) > 1 or _is_saved(first):
        outputs.on_root(_of_saved_grids, picture, arguments)
    else:
        _of_snapshot(picture, arguments)


def _is_saved(path: Path) -> bool:
    """Return whether this is a file that `save` wrote, or one by its name that is damaged."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with h5py.File(path, "r") as file:
            return "tessvel_format" in file.attrs
    except OSError:
        return path.suffix == ".h5"


def _of_snapshot(picture: Path, arguments: Namespace) -> None:
    """Compute a snapshot's grids and report on them."""
    check_radius(arguments)
    flow = open_flow(arguments.snapshots[0], arguments)
    frame = snapshot_of(flow).frame
    field = _field(frame, arguments)
    arguments.only = [field]
    asked = choose_fields(flow, arguments, []).asked
    made: Provenance = {"window": "tophat"} | given(arguments, "window", "redshift_space")
    radii = checks.radii(frame, arguments.radius) if arguments.radius else ()
    each = [made | {"radius": r, "radius_label": frame.describe(r)} for r in radii]
    predicted = _predict(frame, field, each or [made], arguments)

    keywords, sampling = grid_keywords(arguments), []
    if arguments.convergence:  # first, since it refuses more than a grid does
        same = {name: value for name, value in keywords.items() if name != "mesh"}
        sampling = [flow.convergence(radius, **same) for radius in arguments.radius or [None]]
    grids = flow.covering_grids(arguments.radius, fields=asked, **keywords)
    outputs.on_root(_report, grids, field, predicted, sampling, picture, arguments)


def _of_saved_grids(picture: Path, arguments: Namespace) -> None:
    """Load saved grids and report on them."""
    if unused := given(arguments, *_FOR_A_SNAPSHOT):
        raise UsageError(
            f"{option(next(iter(unused)))} is for a snapshot, which is named alone; the values of "
            "saved grids are fixed"
        )
    grids = [load(path) for path in arguments.snapshots]
    for grid, path in zip(grids, arguments.snapshots, strict=True):
        if not hasattr(grid, "ds"):
            raise ValueError(f"{path} holds no grid; name files that yt-tessvel grid wrote")
    frames = [dataset_of(grid).frame for grid in grids]
    field, predicted = _field(frames[0], arguments), None
    if len({(frame.cosmology, frame.length_cm) for frame in frames}) == 1:
        made = [grid.ds.parameters[FIELD_TYPE] for grid in grids]
        predicted = _predict(frames[0], field, made, arguments)
    else:
        warn("No theory is shown: the grids differ in their redshift, cosmology or units.")
    _report(grids, field, predicted, [], picture, arguments)


def _field(frame: Frame, arguments: Namespace) -> str:
    return arguments.field or ("theta" if frame.hubble else "velocity_divergence")


def _predict(
    frame: Frame, field: str, made: list[Provenance], arguments: Namespace
) -> _Prediction | None:
    """Return the theory for grids with this provenance, or say why not and return None."""
    model, f = frame.cosmology, arguments.growth_rate
    reasons = [why_no_theory(one) for one in made]
    if model is None and None in (frame.hubble, f, arguments.index):
        reasons.append("with no cosmology, it needs --hubble, --index and --growth-rate")
    if field != "theta":
        reasons.append("it is that of theta")
    if any(reasons):
        info(f"No theory is shown: {next(filter(None, reasons))}.")
        return None
    if f is None and model is not None:
        f = model.growth_rate
    if model is None or arguments.index is not None:
        n, gamma2 = [arguments.index] * len(made), [0.0] * len(made)
    else:
        radii = np.array([one["radius"] for one in made]) / frame.size_of("Mpccm/h")
        slopes = theory.spectral_slopes(radii, *_spectrum(model, arguments.spectrum))
        n, gamma2 = (np.ravel(values).tolist() for values in slopes)
    t3 = [float(theory.t3(index, f)) for index in n]
    t4 = [float(theory.t4(*pair, f)) for pair in zip(n, gamma2, strict=True)]
    return _Prediction(f, n, gamma2, t3, t4)


def _spectrum(model: Cosmology, path: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the linear k and P(k): the user's table, else a fit for this cosmology."""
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


def _report(
    grids: list[YTContainer],
    field: str,
    predicted: _Prediction | None,
    sampling: list[Convergence],
    picture: Path,
    arguments: Namespace,
) -> None:
    """Print the moments, the theory and any convergence, and write the tables and the picture."""
    measured = [moments(grid, field) for grid in grids]
    say(moments_table(measured))
    for more in filter(None, (predicted, *sampling)):
        say(more)
    if arguments.table:
        rows = [asdict(one) for one in measured]
        names = [name for name in rows[0] if name != "radius_label"]
        columns = _labels(grids, 1) | {name: [row[name] for row in rows] for name in names}
        columns |= predicted.columns() if predicted else {}
        for name in _SAMPLING_ERRORS if sampling else ():
            columns[f"sampling_{name}"] = [getattr(one, name) for one in sampling]
        outputs.write_table(columns, arguments.table, arguments.overwrite)
    if arguments.pdf_table:
        outputs.write_table(_pdf_columns(grids, field), arguments.pdf_table, arguments.overwrite)
    outputs.write_picture(_figure(grids, field, predicted).savefig, picture, arguments.overwrite)


def _labels(grids: list[YTContainer], rows: int | list[int]) -> dict[str, ArrayLike]:
    """Return the columns that tell the grids apart, with so many rows for each."""
    frames = [dataset_of(grid).frame for grid in grids]
    made, unit = [grid.ds.parameters[FIELD_TYPE] for grid in grids], frames[0].natural_unit()
    radii = [
        np.nan if one["radius"] is None else one["radius"] / frame.size_of(unit)
        for one, frame in zip(made, frames, strict=True)
    ]
    columns = {key: [one[key] for one in made] for key in ("source", "method", "window")}
    columns[f"radius [{unit}]"] = radii
    return {name: np.repeat(values, rows) for name, values in columns.items()}


def _pdf_columns(grids: list[YTContainer], field: str) -> dict[str, ArrayLike]:
    """Return the PDFs of all the grids as columns, one grid after another."""
    found = [pdf(grid, field) for grid in grids]
    unit = f" [{found[0].units}]" if found[0].units else ""
    parts: dict[str, list[np.ndarray]] = {
        f"{field}_from{unit}": [one.edges[:-1] for one in found],
        f"{field}_to{unit}": [one.edges[1:] for one in found],
        "probability_density": [one.density for one in found],
        "error": [one.error for one in found],
        "cells": [one.counts for one in found],
    }
    labels = _labels(grids, [len(one.counts) for one in found])
    return labels | {name: np.concatenate(arrays) for name, arrays in parts.items()}


def _figure(grids: list[YTContainer], field: str, predicted: _Prediction | None) -> Figure:
    """Return a figure with the PDF of each grid in a panel of its own."""
    columns, rows = min(len(grids), _PANELS_IN_A_ROW), math.ceil(len(grids) / _PANELS_IN_A_ROW)
    figure = Figure(figsize=(5 * columns, 4 * rows), dpi=130, layout="constrained")
    for place, grid in enumerate(grids):
        ax = figure.add_subplot(rows, columns, place + 1)
        if predicted is not None:
            try:
                plot_pdf(grid, field, n=predicted.n[place], growth_rate=predicted.f, ax=ax)
                continue
            except ValueError as error:
                warn(f"Panel {place + 1} shows no theory: {error}")
        plot_pdf(grid, field, ax=ax)
    return figure
