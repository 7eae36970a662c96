"""The error from finite sampling, judged by how far subsamples stray from all the particles."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._errors import TooFewParticles
from ..._estimators.methods import METHODS
from ..._estimators.request import Calibration, Grid, Request, Subsample
from ..._estimators.windows import WINDOWS
from ..._stats.moments import cumulants
from ..._stats.sample_variance import Array
from ..._stats.tables import table, with_error
from ..results.values import Values
from ..units.frame import AXES, Frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EIGHTHS = (Subsample(8, 0), Subsample(8, 7))
_SPARSE = Subsample(64, 0)
#: The subsamples are measured at about this many of the centres, if there are far more.
_ENOUGH_CENTRES = 4096

#: The errors of θ below which it is called converged, and usable.
_CONVERGED, _USABLE = 0.05, 0.2
#: The errors of the vorticity below which it is called resolved, and above which mostly noise.
_RESOLVED, _MOSTLY_NOISE = 0.25, 0.5
#: A difference this small against the whole gradient is rounding, as in a linear flow.
_ROUNDING = 1e-9
#: The value of `_slowness` that is assumed where 1/64 of the particles give no result.
_SLOW = 0.7
#: Above this, that ratio only shows that the subsamples have lost the vorticity's small eddies.
_SLOWEST_VORTICITY = 0.4

STATISTICS = {
    "theta_rms": "rms of theta",
    "t3": "T3",
    "t4": "T4",
    "sigma_mean": "mean sigma",
    "omega_mean": "mean omega",
}
_SYMBOLS = (r"$\sigma_\theta$", "$T_3$", "$T_4$", r"mean $\sigma/H$", r"mean $\omega/H$")
_SYMBOLS_IN_SECONDS = (
    r"rms $\nabla\cdot v$ (1/s)",
    "$T_3$ (s)",
    "$T_4$ (s$^2$)",
    r"mean $\sigma$ (1/s)",
    r"mean $\omega$ (1/s)",
)


def convergence(
    measure: Callable[[Grid, Request], list[tuple[Values, dict[str, Any]]]],
    frame: Frame,
    cells: Grid,
    request: Request,
) -> Convergence:
    """Return the errors from sampling of the grid for a request of one radius. Collective."""
    method, window = METHODS[request.method], WINDOWS[request.window]
    assert method.calibration is not None
    request = replace(request, quantities=frozenset(), basics=request.basics - {"sampling"})
    ((values, made),) = measure(cells, request)
    some, index = _fewer(cells, frame.periodic) if window.has_radius else (cells, ...)

    def of_part(subsample: Subsample) -> _Fields:
        return _fields(measure(some, replace(request, subsample=subsample))[0][0])

    whole, eighths = _fields(values, index), [of_part(eighth) for eighth in _EIGHTHS]
    try:
        sparse = of_part(_SPARSE)
    except TooFewParticles:
        sparse = _Fields(*(np.full_like(part, np.nan) for part in whole))
    result = _judge(_fields(values), whole, eighths, sparse, method.calibration)
    size = f" of {made['radius_label']}" if window.has_radius else ""
    label = f"{method.label} method, {window.label} window{size}"
    return replace(result, label=label, units="" if values.hubble else "1/s")


def _fewer(cells: Grid, periodic: Sequence[bool]) -> tuple[Grid, tuple[np.ndarray, ...]]:
    """Return a coarser grid whose centres are among those of a grid, and their index in it."""
    dims, left = np.array(cells.dims), np.array(cells.left)
    stride = max(round((dims.prod() / _ENOUGH_CENTRES) ** (1 / max(int(np.sum(dims > 3)), 1))), 1)
    strides = np.clip(dims // 2, 1, stride)
    sides = (cells.right - left) / dims
    # An even stride shifts the grid by half a cell, which must not take it past an open edge.
    is_even = strides % 2 == 0
    counts = (dims - (is_even & ~np.array(periodic))) // strides
    left = left + is_even * sides / 2
    corners = (tuple(each.tolist()) for each in (left, left + counts * strides * sides, counts))
    index = np.ix_(*(s // 2 + s * np.arange(n) for s, n in zip(strides, counts, strict=True)))
    return Grid(*corners), index


def _fields(values: Values, index: tuple[np.ndarray, ...] | EllipsisType = ...) -> _Fields:
    """Return the fields that are judged at some of the centres, in units of H if that is known."""

    def read(name: str) -> np.ndarray:
        return values.evaluate(name)[index].ravel() / (values.hubble or 1)

    vorticity = np.array([read(f"vorticity_{axis}") for axis in AXES])
    return _Fields(read("velocity_divergence"), read("shear_magnitude"), vorticity)


class _Fields(NamedTuple):
    """θ, the shear σ and the vorticity vector at the same n centres, or NaN outside the hull."""

    theta: Array
    sigma: Array
    #: Of shape (3, n).
    vorticity: Array

    def at(self, centres: np.ndarray) -> _Fields:
        """Return the values at some of the centres."""
        return _Fields(*(values[..., centres] for values in self))

    @property
    def known(self) -> np.ndarray:
        """A mask of the centres that have values."""
        return np.isfinite(self.theta)

    def statistics(self) -> Array:
        """Return the values of `STATISTICS`."""
        if not self.theta.size:
            return np.full(len(STATISTICS), np.nan)
        omega = np.linalg.norm(self.vorticity, axis=0)
        return np.array([*cumulants(self.theta)[1:], self.sigma.mean(), omega.mean()])


@dataclass(frozen=True, repr=False, eq=False)
class Convergence:
    """How far a measurement is from the true flow, for want of particles. It prints as a table.

    Attributes
    ----------
    theta_error, omega_error : float
        The estimated rms error of θ, and of the vorticity vector, over the field's own rms.
        They are at most 1, which means that nothing but noise was measured.
    theta_rms, t3, t4, sigma_mean, omega_mean : float
        The rms, skewness and kurtosis of θ, and the means of σ and ω, from all the particles.
        They are in units of H, or if that is unknown, made from values in `units`.
    theta_rms_error, t3_error, t4_error, sigma_mean_error, omega_mean_error : float
        Their errors from sampling. The sample variance, which `moments` gives, comes on top.
    verdict : str
        What may be trusted, in words.
    fractions : array
        The share of the particles in each of the measurements, from 1 down.
    trend : dict
        For each of the five statistics, its value at each of those shares.
    """

    theta_error: float
    omega_error: float
    theta_rms: float
    t3: float
    t4: float
    sigma_mean: float
    omega_mean: float
    theta_rms_error: float
    t3_error: float
    t4_error: float
    sigma_mean_error: float
    omega_mean_error: float
    verdict: str
    fractions: Array
    trend: dict[str, Array]
    #: The method and the window, in words.
    label: str = ""
    units: str = ""

    def __repr__(self) -> str:
        rows = [["particles", *(f"1/{1 / share:.0f}" for share in self.fractions[:0:-1]), "all"]]
        for name, label in STATISTICS.items():
            best = with_error(getattr(self, name), getattr(self, f"{name}_error"))
            rows.append([label, *(f"{value:.3g}" for value in self.trend[name][:0:-1]), best])
        blanks = [""] * (len(self.fractions) - 1)
        rows.append(["rms error of theta", *blanks, _percent(self.theta_error)])
        rows.append(["rms error of vorticity", *blanks, _percent(self.omega_error)])
        units = f", in {self.units}" if self.units else ""
        text = table(f"Errors from sampling: {self.label}{units}", rows)
        return f"{text}\n{textwrap.fill(self.verdict, 79)}"

    def plot(self, axes: Sequence[Axes] | np.ndarray | None = None) -> Figure:
        """Plot how each statistic moves as particles are added, with its error from sampling.

        Parameters
        ----------
        axes : five matplotlib axes, optional
            Where to draw. By default a new figure, one column wide, which also shows the verdict.

        Returns
        -------
        matplotlib figure

        Examples
        --------
        >>> flow.convergence((12, "Mpccm/h"), 8).plot().savefig("convergence.png")
        """
        count = len(STATISTICS)
        if axes is None:
            import matplotlib.pyplot as plt  # not at import: it would choose a backend

            figure, axes = plt.subplots(count, figsize=(3.5, 7), sharex=True, layout="constrained")
            figure.suptitle(textwrap.fill(f"{self.label}. {self.verdict}", 50), fontsize="small")
        panels = np.asarray(axes).ravel()
        if len(panels) != count:
            raise ValueError(f"axes must be {count}, one for each statistic; got {len(panels)}")
        symbols = _SYMBOLS_IN_SECONDS if self.units else _SYMBOLS
        ticks = ["all", *(f"1/{1 / share:.0f}" for share in self.fractions[1:])]
        for ax, name, symbol in zip(panels, STATISTICS, symbols, strict=True):
            (line,) = ax.plot(self.fractions, self.trend[name], "o-", label=self.label)
            value, error = getattr(self, name), getattr(self, f"{name}_error")
            ax.axhspan(value - error, value + error, color=line.get_color(), alpha=0.2, linewidth=0)
            ax.set(xscale="log", xlabel="Share of the particles", ylabel=symbol)
            ax.set_xticks(self.fractions, ticks)
            ax.tick_params(direction="in", top=True, right=True)
            ax.minorticks_off()
            if len(ax.get_shared_x_axes().get_siblings(ax)) > 1:
                ax.label_outer()
        panels[0].figure.align_ylabels(panels)
        return panels[0].figure


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.095 else f"{100 * share:.2g}%"


def _rms(values: Array) -> float:
    """Return the rms of a scalar, or of the length of a vector whose components come first."""
    return math.sqrt(np.sum(values**2) / values.shape[-1])


def _change(one: Array, others: Sequence[Array]) -> float:
    """Return the rms difference of a field from some others."""
    return _rms(np.concatenate([one - other for other in others], axis=-1))


def _slowness(name: str, whole: _Fields, eighths: Sequence[_Fields], sparse: _Fields) -> float:
    """Return how much a field changes with 1/8 of the particles, over the change with 1/64."""
    if not sparse.known.any():
        return _SLOW
    one, far, *near = (getattr(each.at(sparse.known), name) for each in (whole, sparse, *eighths))
    return _change(one, near) / max(_change(one, [far]), _change(one, near), 1e-300)


def _judge(
    everywhere: _Fields,
    whole: _Fields,
    eighths: Sequence[_Fields],
    sparse: _Fields,
    factors: Calibration,
) -> Convergence:
    """Estimate the errors of the measurement `everywhere` from repeats with fewer particles.

    `whole`, `eighths` and `sparse` use all, two different eighths, and 1/64 of the particles. They
    share their centres, which may be fewer than those of `everywhere`.
    """
    shared = np.all([each.known for each in (whole, *eighths)], axis=0)
    if not shared.any():
        raise ValueError(
            "no window lies inside the hull of an eighth of the particles, so nothing can be "
            "compared; use a smaller radius, or more particles"
        )
    whole, sparse, *eighths = (each.at(shared) for each in (whole, sparse, *eighths))
    floor = _ROUNDING * max(_rms(values) for values in whole)

    def relative(name: str, factor: float, pair: bool = False, slowest: float = 1) -> float:
        one, *others = (getattr(each, name) for each in (whole, *eighths))
        change = _change(others[0], others[1:]) if pair else _change(one, others)
        error = factor * change * min(_slowness(name, whole, eighths, sparse), slowest)
        return min(error / max(_rms(one), floor), 1.0) if change > floor else 0.0

    theta_error = relative("theta", factors.theta, factors.between_eighths)
    least = factors.least if theta_error else 0.0
    theta_error = max(theta_error, least)
    omega_error = relative("vorticity", factors.vorticity, slowest=_SLOWEST_VORTICITY)
    values = everywhere.at(everywhere.known).statistics()
    shifts = np.array([part.statistics() - whole.statistics() for part in eighths])
    far = sparse.at(sparse.known).statistics() - whole.at(sparse.known).statistics()
    errors = np.sqrt(np.mean(shifts**2, axis=0))
    errors *= factors.statistics * _slowness("theta", whole, eighths, sparse)
    errors = np.maximum(errors, least * abs(values))
    errors[-1] = values[-1] * (1 - math.sqrt(1 - omega_error**2))  # noise adds in quadrature
    numbers = dict(zip(STATISTICS, values.tolist(), strict=True))
    numbers |= {f"{name}_error": float(e) for name, e in zip(STATISTICS, errors, strict=True)}
    trend = np.transpose([values, values + shifts.mean(axis=0), values + far])
    return Convergence(
        theta_error,
        omega_error,
        verdict=_verdict(theta_error, omega_error),
        fractions=np.array([1, 1 / 8, 1 / 64]),
        trend=dict(zip(STATISTICS, trend, strict=True)),
        **numbers,
    )


def _verdict(theta_error: float, omega_error: float) -> str:
    """Return a sentence on θ, and one on the vorticity."""
    off = f"about {_percent(theta_error)} off cell by cell"
    if theta_error < _CONVERGED:
        theta = f"Theta has converged: it is {off}."
    elif theta_error < _USABLE:
        theta = f"Theta is usable, but {off}: quote these errors with it."
    else:
        theta = f"The radius is too small for these particles: theta is {off}. Use a larger one."
    if omega_error < _RESOLVED:
        return f"{theta} The vorticity is resolved."
    if omega_error < _MOSTLY_NOISE:
        return f"{theta} The vorticity is only partly resolved."
    return f"{theta} The vorticity is mostly noise: read it as an upper limit."
