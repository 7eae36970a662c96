"""Plots of a grid's statistics. Each draws on matplotlib axes and returns them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm
from numpy.typing import ArrayLike

from .. import theory
from .._stats.sample_variance import Array, checked
from .._yt.aliases import FieldName, YTContainer
from .._yt.analysis.statistics import (
    conditional,
    field_key,
    moments,
    pdf,
    read,
    region,
    require_top_hat,
    settings,
    why_no_theory,
)
from .._yt.log import info
from .._yt.results.grid import grid_of
from .._yt.results.registration import REDSHIFT_SPACE
from .axes import GrowthRate, add_legend, growth_rate_of, make_axes, thin_tick_labels
from .labels import method_label, space_labels, window_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_THETA = ("tessvel", "theta")


def plot_pdf(
    grid: YTContainer,
    field: FieldName = "theta",
    *,
    n: float | None = None,
    growth_rate: GrowthRate = "cosmology",
    bins: int | ArrayLike = 40,
    log: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the PDF of a field with its error bars, and for θ the theory.

    Parameters
    ----------
    grid, field, bins, log
        As for `pdf`. With ``log`` the horizontal axis is logarithmic too.
    n
        The index of the linear spectrum. With it, `theory.theta_pdf` is drawn for the measured rms,
        which needs a top-hat window and real space.
    growth_rate
        The theory's f. By default it is the cosmology's, or 1 without one.
    label
        The legend's entry; by default the grid's method and radius.
    ax
        The axes to draw on; by default a new figure's. Several PDFs can share one.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> tv.plot_pdf(grid, n=-1).figure.savefig("pdf.png")
    """
    grid = grid_of(grid)
    measured = pdf(grid, field, bins=bins, log=log)
    seen = measured.counts > 0
    if not seen.any():
        raise ValueError(f"no cell lies in the bins, from {measured.edges[[0, -1]].tolist()}")
    if n is not None:
        if field_key(field) != _THETA:
            raise ValueError(f"the theory is for 'theta' only, not {field!r}; leave out n")
        require_top_hat(grid)
        f = growth_rate_of(getattr(grid.ds, "frame", None), growth_rate)
        margin = 0.06 * np.ptp(measured.edges)
        theta = np.linspace(measured.edges[0] - margin, measured.edges[-1] + margin, 400)
        predicted = theory.theta_pdf(theta, moments(grid).rms, n, f)

    ax = make_axes(ax)
    limits = [0.4 * measured.density[seen].min(), 2.5 * measured.density.max()]
    if ax.has_data() and ax.get_yscale() == "log":
        limits += ax.get_ylim()
    ax.errorbar(
        measured.centres[seen],
        measured.density[seen],
        measured.error[seen],
        fmt="o",
        markersize=3.5,
        elinewidth=0.8,
        label=_recipe(grid) if label is None else label,
    )
    if n is not None:
        name = f"Theory, $n = {n:.3g}$, $f = {f:.3g}$"
        ax.plot(theta, predicted, color="black", linewidth=1.2, zorder=1.5, label=name)
    ax.set(yscale="log", ylim=(min(limits), max(limits)))
    ax.set(xlabel=_label(grid, field), ylabel="Probability density")
    if log:
        ax.set_xscale("log")
    thin_tick_labels(ax)
    add_legend(ax, None, "best")
    return ax


def plot_comparison(
    grid_x: YTContainer, grid_y: YTContainer, field: FieldName = "theta", *, ax: Axes | None = None
) -> Axes:
    """Plot a field of one grid against the same field of another, cell by cell.

    The shading is the logarithm of the number of cells. The legend gives the least-squares
    slope of y on x, and the rms scatter about that line.

    Parameters
    ----------
    grid_x, grid_y
        Grids with the same cells, such as those of two methods.
    field
        The name of one of our fields, or any yt field tuple.
    ax
        The axes to draw on; by default a new figure's.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> other = flow.covering_grid((12, "Mpccm/h"), 16, method="voronoi")
    >>> tv.plot_comparison(grid, other).figure.savefig("methods.png")
    """
    grid_x, grid_y = grid_of(grid_x), grid_of(grid_y)
    (x, units), (y, _) = read(grid_x, field), read(grid_y, field)
    if x.shape != y.shape or not np.allclose(region(grid_x), region(grid_y), rtol=1e-9, atol=0):
        raise ValueError(
            f"the grids must have the same cells, got {x.shape} over {region(grid_x)} and "
            f"{y.shape} over {region(grid_y)}"
        )
    if units:
        y = grid_y[field_key(field)].to_value(units)
    x, y = _both_defined(x, y)
    if np.ptp(x) == 0:
        raise ValueError(f"{field!r} is {x[0]:g} everywhere in grid_x: there is nothing to fit")
    slope = np.mean((x - x.mean()) * y) / x.var()
    scatter = np.std(y - slope * x)

    ax = make_axes(ax)
    ends = _padded(np.concatenate([x, y]))
    _shade(ax, x, y, ends, ends)
    ax.plot(ends, ends, color="black", linewidth=0.8, linestyle="--", label="Equality")
    fit = f"Slope {slope:.3f}, scatter {scatter:.2g}"
    ax.plot(ends, y.mean() + slope * (ends - x.mean()), color="C3", linewidth=1, label=fit)
    names = [method_label(settings(grid)) for grid in (grid_x, grid_y)]
    radii = [_smoothing(grid) for grid in (grid_x, grid_y)]
    if radii[0] != radii[1]:
        names = [f"{name}, {radius}" for name, radius in zip(names, radii, strict=True)]
    ax.set_xlabel(f"{_label(grid_x, field)}, {names[0]}")
    ax.set_ylabel(f"{_label(grid_x, field)}, {names[1]}")
    ax.set(xlim=ends, ylim=ends, aspect="equal")
    thin_tick_labels(ax)
    add_legend(ax, radii[0] if radii[0] == radii[1] else None, "upper left")
    return ax


def plot_conditional(
    grid: YTContainer,
    field: FieldName = "theta",
    *,
    growth_rate: GrowthRate | None = "cosmology",
    bins: int | ArrayLike = 30,
    ax: Axes | None = None,
) -> Axes:
    """Plot a field against δ: the cells, their mean and scatter, and for θ the theory.

    Parameters
    ----------
    grid, field, bins
        As for `conditional`. Make the grid with ``fields=["delta"]``.
    growth_rate
        The f of `theory.theta_from_delta`, which is drawn for θ under a top hat in real space. By
        default it is the cosmology's, or 1 without one. None leaves the theory out.
    ax
        The axes to draw on; by default a new figure's.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> tv.plot_conditional(grid).figure.savefig("theta_delta.png")
    """
    grid = grid_of(grid)
    binned = conditional(grid, field, bins=bins)
    delta, values = _both_defined(read(grid, "delta")[0], read(grid, field)[0])
    is_theta = field_key(field) == _THETA
    f = _conditional_theory(grid, growth_rate) if is_theta and growth_rate is not None else None

    ax = make_axes(ax)
    _shade(ax, delta, values, _padded(delta), _padded(values))
    seen = binned.counts > 1
    ax.errorbar(
        binned.given[seen],
        binned.mean[seen],
        binned.scatter[seen],
        fmt="o",
        color="C3",
        markersize=3,
        elinewidth=0.8,
        label="Mean and scatter",
    )
    if f is not None:
        line = np.linspace(max(delta.min(), -1), delta.max(), 300)
        predicted = theory.theta_from_delta(line, f)
        name = f"Theory, $f = {f:.3g}$"
        ax.plot(line, predicted, color="black", linewidth=1.2, label=name)
    bottom, top = _padded(values)
    headroom = 0 if is_theta else 0.12 * (top - bottom)  # for the legend
    ax.set(xlim=_padded(delta), ylim=(bottom, top + headroom))
    ax.set(xlabel=_label(grid, "delta"), ylabel=_label(grid, field))
    thin_tick_labels(ax)
    add_legend(ax, _recipe(grid), "upper right" if is_theta else "upper left")
    return ax


def _conditional_theory(grid: YTContainer, growth_rate: GrowthRate) -> float | None:
    """Return the f of the curve of θ against δ, or None if the theory does not hold here."""
    f = growth_rate_of(getattr(grid.ds, "frame", None), growth_rate)
    if space_labels(settings(grid)) and growth_rate != "cosmology":
        require_top_hat(grid)
    if reason := why_no_theory(grid):
        info(f"No theory is drawn: {reason}.")
    return None if reason else f


def _both_defined(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the values of the cells in which neither field is NaN."""
    keep = ~np.isnan(checked(x + y))
    return x[keep], y[keep]


def _padded(values: Array) -> Array:
    """Limits for an axis that leave a margin about the values."""
    margin = 0.04 * (np.ptp(values) or 1)
    return np.array([values.min() - margin, values.max() + margin])


def _shade(ax: Axes, x: Array, y: Array, x_ends: Array, y_ends: Array) -> None:
    """Shade by the number of points, starting from a blue in which a single one can be seen."""
    counts, x_edges, y_edges = np.histogram2d(x, y, bins=150, range=np.array([x_ends, y_ends]))
    ax.pcolormesh(
        x_edges,
        y_edges,
        np.ma.masked_equal(counts.T, 0),
        cmap=ListedColormap(colormaps["Blues"](np.linspace(0.3, 0.95, 128))),
        norm=LogNorm(1, max(counts.max(), 2)),
        rasterized=True,
        zorder=0,
    )


def _label(grid: YTContainer, field: FieldName) -> str:
    """Return the field's display name, with the unit in which `read` returns it."""
    key = field_key(field)
    name = grid.ds.field_info[key].get_latex_display_name()
    name = name.replace(REDSHIFT_SPACE.replace(" ", r"\ "), "")  # the legend says it
    units = grid[key].units
    return name if units.is_dimensionless else f"{name} (${units.latex_repr}$)"


def _smoothing(grid: YTContainer) -> str:
    """Return the window and, if it is not real space, the space."""
    made = settings(grid)
    return ", ".join([window_label(made), *space_labels(made)])


def _recipe(grid: YTContainer) -> str:
    return f"{method_label(settings(grid))}, {_smoothing(grid)}"
