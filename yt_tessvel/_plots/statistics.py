"""Plots of statistics and profiles. Each draws on matplotlib axes and returns them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm
from numpy.typing import ArrayLike
from unyt import Unit

from .. import theory
from .._stats.sample_variance import Array, checked
from .._yt.aliases import FieldName
from .._yt.analysis.statistics import (
    Result,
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
from .._yt.results.profiles import Profiles, stacked
from .._yt.results.registration import REDSHIFT_SPACE
from .._yt.results.values import PointValues, parts_of
from .axes import (
    GrowthRate,
    add_legend,
    growth_rate_of,
    label_axis,
    make_axes,
    next_marker,
    short_number,
    thin_tick_labels,
)
from .labels import length_label, method_label, shown_unit, space_labels, unit_label, window_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_THETA = ("tessvel", "theta")


def plot_pdf(
    grid: Result,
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
        f = _growth_rate(grid, growth_rate)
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
        **next_marker(ax),
        label=_recipe(grid) if label is None else label,
    )
    if n is not None:
        name = f"Theory, $n = {n:.3g}$, $f = {f:.3g}$"
        ax.plot(theta, predicted, color="black", linewidth=1.2, zorder=1.5, label=name)
    ax.set(yscale="log", ylim=(min(limits), max(limits)))
    if log:
        ax.set_xscale("log")
    label_axis(ax, "x", *_label(grid, field))
    per_unit = unit_label(grid[field_key(field)].units ** -1) if measured.units else ""
    label_axis(ax, "y", "Probability density", per_unit)
    thin_tick_labels(ax)
    add_legend(ax, None, "best")
    return ax


def plot_comparison(
    grid_x: Result, grid_y: Result, field: FieldName = "theta", *, ax: Axes | None = None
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
    fit = f"Slope {slope:.3f}\nScatter {short_number(float(f'{scatter:.2g}'))}"
    ax.plot(ends, y.mean() + slope * (ends - x.mean()), color="darkred", linewidth=1, label=fit)
    names = [method_label(settings(grid)) for grid in (grid_x, grid_y)]
    radii = [_smoothing(grid) for grid in (grid_x, grid_y)]
    if radii[0] != radii[1]:
        names = [f"{name}, {radius}" for name, radius in zip(names, radii, strict=True)]
    ax.set(xlim=ends, ylim=ends, aspect="equal")
    label_axis(ax, "x", *_label(grid_x, field), more=f", {names[0]}")
    label_axis(ax, "y", *_label(grid_x, field), more=f", {names[1]}")
    thin_tick_labels(ax)
    add_legend(ax, radii[0] if radii[0] == radii[1] else None, "upper left")
    return ax


def plot_conditional(
    grid: Result,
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
        color="darkred",
        markerfacecolor="white",
        markersize=3.5,
        elinewidth=0.8,
        label="Mean and scatter",
    )
    if f is not None:
        line = np.linspace(max(delta.min(), -1), delta.max(), 300)
        predicted = theory.theta_from_delta(line, f)
        name = f"Theory, $f = {f:.3g}$"
        ax.plot(line, predicted, color="black", linewidth=1.2, label=name)
    ax.set(xlim=_padded(delta), ylim=_padded(values))
    label_axis(ax, "x", *_label(grid, "delta"))
    label_axis(ax, "y", *_label(grid, field))
    thin_tick_labels(ax)
    add_legend(ax, _recipe(grid), "upper right" if is_theta else "upper left")
    return ax


def plot_profiles(
    profiles: Profiles,
    field: FieldName = "radial_velocity",
    *,
    growth_rate: GrowthRate | None = "cosmology",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean of some profiles with its error, and for the outflow or θ linear theory.

    Linear theory has θ = −f δ, and so the outflow −f H R δ/3. It is worked out from the measured δ
    of each ball, and stacked over the same centres.

    Parameters
    ----------
    profiles
        The result of `VelocityField.profiles`.
    field
        The name of one of its scalar fields.
    growth_rate
        The theory's f. By default it is the cosmology's, or 1 without one. None leaves the theory
        out, as does redshift space or an unknown Hubble rate.
    label
        The legend's entry; by default the method and the number of centres.
    ax
        The axes to draw on; by default a new figure's. Several stacks can share one.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> around = flow.profiles(([[10, 20, 30], [40, 50, 60]], "Mpccm/h"), ([8, 12], "Mpccm/h"))
    >>> tv.plot_profiles(around).figure.savefig("outflow.png")
    """
    if not isinstance(profiles, Profiles):
        raise TypeError(
            f"expected the result of VelocityField.profiles, got {type(profiles).__name__}"
        )
    name, frame, made = field_key(field)[1], parts_of(profiles)[1], profiles.provenance
    stack = profiles.stack(name)
    if stack.mean.ndim > 1:
        raise ValueError(f"{name!r} is not a scalar field; name one of its components")
    if not stack.count.any():
        raise ValueError(f"{name!r} is NaN in every ball, as it is outside the particles")
    f = None if growth_rate is None else growth_rate_of(frame, growth_rate)
    unit = Unit(text) if (text := shown_unit(frame, stack.mean.units)) else stack.mean.units

    ax, order = make_axes(ax), np.argsort(stack.radii.d)
    radii, count = stack.radii.d[order], len(profiles.positions)
    centres = f"{count:,} centres" if count > 1 else "1 centre"
    bars = ax.errorbar(
        radii,
        stack.mean.to_value(unit)[order],
        stack.error.to_value(unit)[order],
        **next_marker(ax),
        label=label or ", ".join([method_label(made), centres, *space_labels(made)]),
    )
    if f and frame.hubble and name in ("radial_velocity", "theta") and not space_labels(made):
        linear = np.where(np.isnan(profiles[name].d), np.nan, -f * profiles["delta"].d)
        if name == "radial_velocity":
            linear *= frame.hubble * profiles.radius.d * frame.length_cm / 3
        mean = stacked(name, stack.radii, frame.quantity(linear, str(stack.mean.units))).mean
        text = f"Linear theory, $f = {f:.3g}$"
        is_named = text in ax.get_legend_handles_labels()[1]
        colour = bars.lines[0].get_color()
        ax.plot(radii, mean.to_value(unit)[order], "--", color=colour, linewidth=1.2)
        if not is_named:
            ax.plot([], [], "--", color="0.2", linewidth=1.2, label=text)
    length = length_label(str(stack.radii.units))
    ax.set_xlabel("$R$ / scale" if made["scaled"] else f"$R$ ({length})")
    label_axis(ax, "y", *_label(profiles, name, unit))
    thin_tick_labels(ax)
    add_legend(ax, None, "best")
    return ax


def _growth_rate(grid: Result, given: GrowthRate) -> float:
    frame = parts_of(grid)[1] if isinstance(grid, PointValues) else getattr(grid.ds, "frame", None)
    return growth_rate_of(frame, given)


def _conditional_theory(grid: Result, growth_rate: GrowthRate) -> float | None:
    """Return the f of the curve of θ against δ, or None if the theory does not hold here."""
    f = _growth_rate(grid, growth_rate)
    if space_labels(settings(grid)) and growth_rate != "cosmology":
        require_top_hat(grid)
    if reason := why_no_theory(settings(grid)):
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
        cmap=ListedColormap(colormaps["Blues"](np.linspace(0.25, 0.75, 128))),
        norm=LogNorm(1, max(counts.max(), 2)),
        rasterized=True,
        zorder=0,
    )


def _label(grid: Result, field: FieldName, unit: Unit | None = None) -> tuple[str, str]:
    """Return a field's symbol and its unit, by default the one in which `read` returns it."""
    key = field_key(field)
    if isinstance(grid, PointValues):
        symbol = parts_of(grid)[0].fields[key[1]].display_name.replace(" ", r"\ ")
        name = rf"$\rm{{{symbol}}}$"
    else:
        name = grid.ds.field_info[key].get_latex_display_name()
        name = name.replace(REDSHIFT_SPACE.replace(" ", r"\ "), "")  # the legend says it
    unit = unit or grid[key].units
    return name, "" if unit.is_dimensionless else unit_label(unit)


def _smoothing(grid: Result) -> str:
    """Return the window and, if it is not real space, the space."""
    made = settings(grid)
    return ", ".join([window_label(made), *space_labels(made)])


def _recipe(grid: Result) -> str:
    return f"{method_label(settings(grid))}, {_smoothing(grid)}"
