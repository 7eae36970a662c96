"""``yt-tessvel grid``: compute grids and save them."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._errors import closest
from .._yt.aliases import YTContainer
from .._yt.flow import save_grids
from .._yt.io.files import load
from .._yt.results.fields import FIELD_TYPE, TABLE
from . import outputs
from .parser import given
from .session import FieldChoice, choose_fields, grid_keywords, open_flow, say

_ENDINGS = (".h5", ".csv", ".ecsv")  # in .fits or .hdf5 people would expect arrays, not a table
_PLOTS = ("theta", "sigma", "omega")
_PLOTS_WITHOUT_HUBBLE = ("velocity_divergence", "shear_magnitude", "vorticity_magnitude")


def run(arguments: Namespace) -> None:
    """Write a file for each radius, and then any pictures."""
    output = arguments.output or Path(f"{arguments.name}_tessvel.h5")
    paths = outputs.one_per_radius(outputs.checked_name(output, _ENDINGS), arguments.radius)
    is_table = output.suffix in outputs.TABLES
    outputs.check_dtype(output, arguments)
    outputs.check_outputs(paths, arguments)

    flow = open_flow(arguments.snapshot, arguments)
    fields = [*arguments.fields, *(name for name in arguments.plots or () if name in TABLE)]
    choice = choose_fields(flow, arguments, fields)
    plots = _plots(choice, arguments.plots)
    pictures = [_picture(path, name) for path in paths for name in plots]
    outputs.check_outputs(pictures, arguments)
    wanted = outputs.still_wanted(pictures + paths * is_table, arguments)

    keywords, radii, overwrite = grid_keywords(arguments), arguments.radius, arguments.overwrite
    grids: Sequence[YTContainer | None] = [None] * len(paths)
    if is_table:
        grids = flow.covering_grids(radii, fields=choice.asked, **keywords) if wanted else []
        for grid, path in zip(grids, paths, strict=bool(wanted)):
            if path in wanted:
                outputs.on_root(_write_cells, grid, choice.written, path, overwrite)
    else:
        keywords |= given(arguments, "only", "overwrite", "resume", "dtype")
        before = list(map(_stamp, paths))
        save_grids(flow, paths, radii, fields=fields, **keywords)
        for path, stamp in zip(paths, before, strict=True):
            say(f"{'Kept' if stamp and stamp == _stamp(path) else 'Wrote'} {path}")
    for grid, path in zip(grids, paths, strict=False):
        names = [name for name in plots if _picture(path, name) in wanted]
        outputs.on_root(_draw, grid, path, names, overwrite)


def _stamp(path: Path) -> tuple[int, int] | None:
    """Return what tells a file from one that replaces it, or None if there is no file."""
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else None


def _write_cells(grid: YTContainer, names: list[str], path: Path, overwrite: bool) -> None:
    """Write a grid as a table with a row for each cell. z varies fastest."""
    frame = grid.ds.frame
    axes = zip(frame.left, frame.right, grid.ActiveDimensions, strict=True)
    centres = (low + (np.arange(n) + 0.5) * (high - low) / n for low, high, n in axes)
    positions = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1)
    fields = {name: grid[FIELD_TYPE, name] for name in names}
    radius = grid.ds.parameters[FIELD_TYPE]["radius"]
    columns = outputs.field_columns(frame, positions, radius, fields)
    outputs.write_table(columns, path, overwrite)


def _draw(grid: YTContainer | None, path: Path, plots: list[str], overwrite: bool) -> None:
    """Write the central slices of a grid, or without one of the grid that is saved at `path`."""
    if not plots:
        return
    from .._plots.maps import plot_slice, plot_web  # only here: matplotlib is slow to load

    grid = load(path) if grid is None else grid
    for name in plots:
        plot = plot_web(grid) if name == "web_class" else plot_slice(grid, name)
        outputs.write_picture(plot.save, _picture(path, name), overwrite)


def _picture(grid_path: Path, field: str) -> Path:
    return grid_path.with_name(f"{grid_path.stem}_{field}.png")


def _plots(choice: FieldChoice, named: list[str] | None) -> list[str]:
    """Return the fields to draw, and refuse one that the saved grid will not have."""
    if named is None:
        return []
    for name in named:
        if name not in choice.computed:
            raise ValueError(
                f'there is no field "{name}" to plot; the closest are '
                f"{closest(name, {*TABLE, *choice.computed})}. Name a particle field in "
                "--fields too"
            )
        if name not in choice.written:
            raise ValueError(f'"{name}" is plotted from the saved grid; name it in --only too')
    usual = _PLOTS if _PLOTS[0] in choice.computed else _PLOTS_WITHOUT_HUBBLE
    by_default = [name for name in usual if name in choice.written] or choice.written[:1]
    return list(dict.fromkeys(named or by_default))
