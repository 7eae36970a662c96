"""Statistics of the fields on our grids, or at points. All of them skip NaN values."""

from collections.abc import Iterable
from dataclasses import replace
from types import EllipsisType
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._errors import option
from ..._estimators.windows import WINDOWS
from ..._stats.binned import Conditional, Pdf, measure_conditional, measure_pdf
from ..._stats.moments import (
    GrowthRate,
    Moments,
    Slopes,
    growth_from_skewness,
    measure_moments,
    measure_slopes,
)
from ..._stats.sample_variance import Blocks, checked, compact_order
from ..aliases import FieldKey, FieldName, YTContainer
from ..log import warn
from ..results.fields import FIELD_TYPE, TABLE
from ..results.profiles import Profiles
from ..results.values import PointValues, Provenance, parts_of
from ..units.cosmology import HUBBLE_100
from ..units.quantities import in_unit

#: The result of `VelocityField.at`, or a grid from `VelocityField.covering_grid`.
Result: TypeAlias = PointValues | YTContainer

_DIVERGENCES = ("theta", "velocity_divergence")


def field_key(field: object) -> FieldKey:
    """Return the yt key of a field. A bare name is one of ours."""
    if isinstance(field, str):
        return (FIELD_TYPE, field)
    if isinstance(field, tuple) and len(field) == 2:
        return field
    raise TypeError(f"field must be a name such as 'theta' or a (type, name) pair, got {field!r}")


def settings(grid: Result) -> Provenance:
    """Return the provenance of a grid, or of the values at points."""
    if isinstance(grid, PointValues):
        return grid.provenance
    parameters = getattr(getattr(grid, "ds", None), "parameters", {})
    if not isinstance(parameters.get(FIELD_TYPE), dict):  # which yt.load leaves as text
        raise TypeError(
            "expected the result of VelocityField.at, or one grid from tv.load or "
            f"VelocityField.covering_grid, got {type(grid).__name__}"
        )
    return parameters[FIELD_TYPE]


def read(grid: Result, field: FieldName) -> tuple[NDArray[np.float64], str]:
    """Return a field as a plain array, and its unit, which is empty if it has none.

    A grid gives three dimensions, and points give one.
    """
    settings(grid)
    if isinstance(grid, Profiles):
        raise TypeError("profiles mix many radii; use their stack(name), or at() with one radius")
    values = grid[field_key(field)]
    if isinstance(grid, PointValues):
        if values.size != grid.positions.size // 3:
            raise ValueError(f"{field!r} is not a scalar field; name one of its components")
        values = values.reshape(-1)
    elif values.ndim != 3:
        raise TypeError(
            f"expected a covering grid, whose fields are 3-D, got a {type(grid).__name__}"
        )
    units = "" if values.units.is_dimensionless else str(values.units)
    return values.to_value(values.units if units else "dimensionless"), units


def why_no_theory(made: Provenance) -> str | None:
    """Return why our perturbation theory does not describe a result, or None if it does."""
    if made.get("redshift_space") is not None:
        return (
            "the theory holds only in real space, but these particles were moved to redshift "
            f"space; leave out {option('redshift_space')}"
        )
    if not (WINDOWS[made["window"]].is_ball and made["radius"]):
        radius = f" and radius {made['radius_label']}" if made.get("radius_label") else ""
        return (
            "the theory holds only for a top-hat window with one radius above 0, but this result "
            f"has {option('window', made['window'])}{radius}; make a top-hat grid"
        )
    return None


def require_top_hat(grid: Result) -> None:
    """Refuse a result that our perturbation theory does not describe."""
    if reason := why_no_theory(settings(grid)):
        raise ValueError(reason)


def _is_wiener(grid: Result) -> bool:
    """Return whether a result is the reconstruction of a `Survey`."""
    return settings(grid)["method"] == "wiener"


def _holds(grid: Result, name: str) -> bool:
    """Return whether a result has one of our fields."""
    if isinstance(grid, PointValues):
        return name in grid
    return (FIELD_TYPE, name) in grid.ds.derived_field_list


def _positions(points: PointValues) -> NDArray[np.float64]:
    return points.positions.to_value("code_length").reshape(-1, 3)


def _order(grid: Result) -> NDArray[np.intp] | EllipsisType:
    """Return an index that arranges what `read` gives for cutting into subvolumes."""
    return compact_order(_positions(grid)) if isinstance(grid, PointValues) else ...


def _blocks(grid: Result, shape: tuple[int, ...]) -> Blocks:
    """Return the small blocks from which the sample variance is estimated."""
    if isinstance(grid, PointValues):
        return Blocks.of_points(
            _positions(grid), float(np.mean(grid.radius.to_value("code_length")))
        )
    return Blocks.of_grid(shape, np.ptp(region(grid), axis=0), settings(grid)["radius"] or 0.0)


def _with_zero_mean(grid: Result, field: FieldName) -> list[NDArray[np.float64]]:
    """Return the fields whose mean is 0 in every realisation, which lowers the sample variance.

    On a grid that fills a periodic box those are θ, and `field` if it is δ or a part of G.
    """
    if isinstance(grid, PointValues) or not all(grid.ds.periodicity):
        return []
    if not np.allclose(np.ptp(region(grid), axis=0) / grid.ds.domain_width.d, 1):
        return []
    kind, name = field_key(field)
    names = [each for each in _DIVERGENCES if _holds(grid, each)][:1]
    if kind == FIELD_TYPE and name in TABLE and name not in _DIVERGENCES:
        is_linear = TABLE[name].signed and TABLE[name].unit == "1/s"
        names += [name] if is_linear or name == "delta" else []
    return [read(grid, each)[0] for each in names]


def _noise(grid: Result, field: FieldName) -> NDArray[np.float64] | None:
    """Return the standard deviation that the velocities' errors give a field, if that is known."""
    kind, name = field_key(field)
    if kind != FIELD_TYPE or name not in _DIVERGENCES:
        return None
    if not _holds(grid, "theta_noise"):
        if settings(grid).get("velocity_errors"):
            warn(
                'The velocities have errors, but this result lacks the field "theta_noise", so '
                "their noise stays in the moments. Measure it again with that field and H(z)."
            )
        return None
    hubble = 1 if name == "theta" else HUBBLE_100 * settings(grid)["hubble"] / 100
    return read(grid, "theta_noise")[0] * hubble


def moments(grid: Result, field: FieldName = "theta", *, subvolumes: int | None = None) -> Moments:
    """Return the mean, rms, skewness T3 and kurtosis T4 of a field, with errors.

    If the result has the field ``theta_noise``, that noise is taken out of the moments of θ.

    Parameters
    ----------
    grid : grid or values at points
        From `VelocityField.covering_grid` or `VelocityField.at`. Each value counts equally.
    field : str or tuple, optional
        The name of one of our fields, or any yt field.
    subvolumes : int, optional
        Take the errors from the scatter of this many equal parts. The default is a steadier
        estimate of the scatter between realisations; see :doc:`statistics`.

    Returns
    -------
    Moments
        ``mean``, ``rms``, ``t3``, ``t4``, ``mean_error`` to ``t4_error``, and ``noise``, as floats
        made from values in ``units``. The rms, T3 and T4 are about the mean.

    Examples
    --------
    >>> found = tv.moments(grid)
    >>> found.t3 < 0 < found.rms_error < found.rms
    True
    """
    (values, units), noise = read(grid, field), _noise(grid, field)
    if _is_wiener(grid) and settings(grid).get("seed") is None:
        warn(
            "These are moments of the Wiener filter's mean, which has less variance than the true "
            "flow and is Gaussian by assumption. Give seed= for a constrained realisation."
        )
    if subvolumes is None:
        blocks = _blocks(grid, checked(values).shape)
        result = measure_moments(values, blocks, noise, _with_zero_mean(grid, field))
    else:
        order = _order(grid)
        result = measure_moments(values[order], subvolumes, None if noise is None else noise[order])
    label = settings(grid)["radius_label"] or ""
    return replace(result, field=field_key(field)[1], units=units, radius_label=label)


def pdf(
    grid: Result,
    field: FieldName = "theta",
    *,
    bins: int | ArrayLike = 40,
    log: bool = False,
    subvolumes: int = 4,
) -> Pdf:
    """Return the probability density of a field, with errors from subvolumes.

    Parameters
    ----------
    grid, field
        As for `moments`.
    bins : int or array, optional
        The number of bins over the field's range, or their edges.
    log : bool, optional
        Space the bins evenly in the logarithm. The density is still per unit of the field.
    subvolumes : int, optional
        The errors are the standard error of the mean over this many equal parts.

    Returns
    -------
    Pdf
        The arrays ``edges``, ``centres``, ``density``, ``error`` and ``counts``.

    Examples
    --------
    >>> found = tv.pdf(grid, "omega", bins=10, log=True)
    >>> round(float(found.density @ np.diff(found.edges)), 9)
    1.0
    """
    values, units = read(grid, field)
    edges = in_unit(bins, units or "dimensionless", "bins")
    result = measure_pdf(values[_order(grid)], edges, log, subvolumes)
    return replace(result, field=field_key(field)[1], units=units)


def conditional(
    grid: Result,
    field: FieldName = "theta",
    *,
    given: FieldName = "delta",
    bins: int | ArrayLike = 30,
    subvolumes: int = 4,
) -> Conditional:
    """Return the mean and scatter of a field at given values of another, by default δ.

    Parameters
    ----------
    grid, field, subvolumes
        As for `pdf`. For δ, make the grid with ``fields=["delta"]``.
    given : str or tuple, optional
        The field to bin in.
    bins : int or array, optional
        The number of equal bins over its range, or their edges.

    Returns
    -------
    Conditional
        The arrays ``edges``, ``given`` (its mean in each bin), ``mean``, ``scatter``,
        ``error`` (of the mean) and ``counts``.

    Examples
    --------
    Voids expand, and dense regions contract.

    >>> np.sign(tv.conditional(grid, bins=[-1, 0, 9]).mean)
    array([ 1., -1.])
    """
    (values, units), (other, other_units) = read(grid, field), read(grid, given)
    order, edges = _order(grid), in_unit(bins, other_units or "dimensionless", "bins")
    result = measure_conditional(values[order], other[order], edges, subvolumes)
    return replace(result, field=field_key(field)[1], units=units)


def slopes(grids: Iterable[Result], field: FieldName = "theta", *, subvolumes: int = 4) -> Slopes:
    """Return the slopes γ1 = d ln σ²/d ln R and γ2 = d² ln σ²/d(ln R)² of a field's variance.

    Each comes from the parabola through a radius and its two neighbours. They describe the
    evolved field; the theory wants the linear ones, from `theory.spectral_slopes`.

    Parameters
    ----------
    grids : list
        Grids that differ only in radius, as from `VelocityField.covering_grids`: at least two
        for γ1 and three for γ2.
    field, subvolumes
        As for `pdf`.

    Returns
    -------
    Slopes
        The arrays ``radius`` (in ``code_length``), ``gamma1``, ``gamma2``, ``n``,
        ``gamma1_error`` and ``gamma2_error``, in the order of the grids.

    Examples
    --------
    >>> grids = flow.covering_grids(([10, 15], "Mpccm/h"), 8)
    >>> bool(tv.slopes(grids).gamma1[0] < 0)
    True
    """
    if hasattr(grids, "ds") or isinstance(grids, PointValues):
        raise TypeError("slopes needs a list of grids at several radii, got one grid")
    grids = list(grids)
    made = [settings(grid) for grid in grids]
    if any(each["radius"] is None for each in made):
        raise ValueError("slopes needs one radius for each grid; make them with covering_grids")
    recipes = [_recipe(grid) for grid in grids]
    for recipe in recipes[1:]:
        for name, value in recipe.items():
            if value != recipes[0][name]:
                raise ValueError(
                    f"the grids must differ only in radius, but one has {name} {recipes[0][name]} "
                    f"and another {value}; make them with one call of covering_grids"
                )
    values = [read(grid, field)[0][_order(grid)] for grid in grids]
    return replace(
        measure_slopes([each["radius"] for each in made], values, subvolumes),
        field=field_key(field)[1],
        radius_labels=tuple(each["radius_label"] for each in made),
    )


def growth_rate(grid: Result, n: float, *, subvolumes: int | None = None) -> GrowthRate:
    """Return the growth rate f, and Ω_m, from the skewness of θ: T3 = −(26/7 + γ1)/f.

    This is leading-order perturbation theory. The errors cover the sample variance of T3, but not
    the bias from nonlinearity, or that from sparse sampling, which `VelocityField.convergence`
    estimates. If the result has the field ``theta_noise``, that noise is taken out.

    Parameters
    ----------
    grid, subvolumes
        As for `moments`. The window must be the top hat, in real space. Points must be spread
        evenly through the volume, so not at haloes.
    n : float
        The index of the linear spectrum at the grid's radius, from `theory.spectral_slopes`.

    Returns
    -------
    GrowthRate
        ``f`` at the snapshot's redshift; ``omega_matter`` today, from f = Ω_m(z)^0.55 in flat
        ΛCDM; ``f_error`` and ``omega_matter_error``; and ``noise``.

    Examples
    --------
    >>> found = tv.growth_rate(grid, n=-1.4)
    >>> 0 < found.f_error < found.f < 1
    True
    """
    if _is_wiener(grid):
        raise ValueError(
            "a survey's reconstruction is Gaussian by assumption, so its skewness says nothing of "
            "the growth rate; use survey.growth_rate(), which fits the velocities themselves"
        )
    require_top_hat(grid)
    return growth_from_skewness(moments(grid, subvolumes=subvolumes), n, _redshift(grid))


def _redshift(grid: Result) -> float:
    if isinstance(grid, PointValues):
        return float(getattr(parts_of(grid)[1].cosmology, "redshift", 0))
    return float(grid.ds.current_redshift or 0)


def region(grid: Result) -> list[list[float]]:
    """Return the two corners of a grid, or of the box around points, in ``code_length``."""
    if isinstance(grid, PointValues):
        return [_positions(grid).min(axis=0).tolist(), _positions(grid).max(axis=0).tolist()]
    return [edge.to_value("code_length").tolist() for edge in (grid.left_edge, grid.right_edge)]


def _recipe(grid: Result) -> dict[str, object]:
    """Return what must match for grids to be compared across radii."""
    made = settings(grid)
    shared = {name: made.get(name) for name in ("method", "window", "thin", "redshift_space")}
    return shared | {"redshift": _redshift(grid), "corners": region(grid)}
