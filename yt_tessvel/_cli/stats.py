"""``yt-tessvel stats``: the moments of a field, and the PDF of θ against perturbation theory."""

import math
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from matplotlib.figure import Figure

from .._plots.statistics import plot_pdf
from .._stats.moments import moments_table
from .._yt.analysis.statistics import moments, pdf
from .._yt.flow import snapshot_of
from .._yt.io.files import load
from .._yt.log import warn
from .._yt.results.fields import FIELD_TYPE
from .._yt.results.grid import dataset_of
from .._yt.units import arguments as checks
from .._yt.units.frame import Frame
from . import options, outputs
from .parser import UsageError, check_radius, flag
from .prediction import Prediction, predict
from .session import choose_fields, grid_keywords, open_flow, say

_PANELS_IN_A_ROW = 3
_SAMPLING_ERRORS = ("theta_error", "omega_error", "theta_rms_error", "t3_error", "t4_error")
_FOR_A_SNAPSHOT = (
    *("radius", "dims", "convergence", "load", "load_initial", "initial"),
    *(*options.OF_PARTICLES, *options.OF_ESTIMATE, *options.OF_GRID),
)


def run(arguments: Namespace) -> None:
    """Print the tables and write the files, for a snapshot or for saved grids."""
    first = arguments.snapshots[0]
    picture = arguments.output or Path(f"{first.stem}_pdf.png")
    tables = [path for path in (arguments.table, arguments.pdf_table) if path is not None]
    paths = [outputs.checked_name(path, [".csv"]) for path in tables]
    outputs.check_outputs([outputs.checked_name(picture, outputs.PICTURES), *paths], arguments)
    if len(arguments.snapshots) > 1 or _is_saved(first):
        outputs.on_root(_of_saved_grids, picture, arguments)
    else:
        _of_snapshot(picture, arguments)


def _is_saved(path: Path) -> bool:
    """Whether this is a file that `save` wrote, or one by its name that is damaged."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with h5py.File(path, "r") as file:
            return "tessvel_format" in file.attrs
    except OSError:
        return path.suffix == ".h5"


def _of_snapshot(picture: Path, arguments: Namespace) -> None:
    check_radius(arguments)
    flow = open_flow(arguments.snapshots[0], arguments)
    frame = snapshot_of(flow).frame
    field = _field(frame, arguments)
    arguments.only = [field]
    asked = choose_fields(flow, arguments, []).asked
    radii = checks.radii(frame, arguments.radius) if arguments.radius else [None]
    made = options.given(arguments, "window", "redshift_space")
    predicted = predict(frame, field, [{"radius": radius, **made} for radius in radii], arguments)

    keywords, sampling = grid_keywords(arguments), []
    if arguments.convergence:  # first, since it refuses more than a grid does
        same = {name: value for name, value in keywords.items() if name != "mesh"}
        sampling = [flow.convergence(radius, **same) for radius in arguments.radius or [None]]
    grids = flow.covering_grids(arguments.radius, fields=asked, **keywords)
    outputs.on_root(_report, grids, field, predicted, sampling, picture, arguments)


def _of_saved_grids(picture: Path, arguments: Namespace) -> None:
    if unused := options.given(arguments, *_FOR_A_SNAPSHOT):
        raise UsageError(
            f"{flag(next(iter(unused)))} is for a snapshot, which is named alone; the values of "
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
        predicted = predict(frames[0], field, made, arguments)
    else:
        warn("No theory is shown: the grids differ in their redshift, cosmology or units.")
    _report(grids, field, predicted, [], picture, arguments)


def _field(frame: Frame, arguments: Namespace) -> str:
    return arguments.field or ("theta" if frame.hubble else "velocity_divergence")


def _report(
    grids: list[Any],
    field: str,
    predicted: Prediction | None,
    sampling: list[Any],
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


def _labels(grids: list[Any], rows: Any) -> dict[str, Any]:
    """The columns that tell the grids apart, with so many rows for each."""
    frames = [dataset_of(grid).frame for grid in grids]
    made, unit = [grid.ds.parameters[FIELD_TYPE] for grid in grids], frames[0].natural_unit()
    radii = [
        np.nan if one["radius"] is None else one["radius"] / frame.code_length((1, unit), "radius")
        for one, frame in zip(made, frames, strict=True)
    ]
    columns = {key: [one[key] for one in made] for key in ("source", "method", "window")}
    columns[f"radius [{unit}]"] = radii
    return {name: np.repeat(values, rows) for name, values in columns.items()}


def _pdf_columns(grids: list[Any], field: str) -> dict[str, Any]:
    """The PDFs of all the grids, one after another."""
    found = [pdf(grid, field) for grid in grids]
    unit = f" [{found[0].units}]" if found[0].units else ""
    parts: dict[str, list[Any]] = {
        f"{field}_from{unit}": [one.edges[:-1] for one in found],
        f"{field}_to{unit}": [one.edges[1:] for one in found],
        "probability_density": [one.density for one in found],
        "error": [one.error for one in found],
        "cells": [one.counts for one in found],
    }
    labels = _labels(grids, [len(one.counts) for one in found])
    return labels | {name: np.concatenate(arrays) for name, arrays in parts.items()}


def _figure(grids: list[Any], field: str, predicted: Prediction | None) -> Figure:
    """A panel for each grid."""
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
