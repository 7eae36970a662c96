"""The plot of power spectra, with their errors, against linear theory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from unyt import unyt_array

from .._errors import listing
from .._yt.aliases import QuantityLike
from .._yt.results.spectra import GRADIENT_SPECTRA, VELOCITY_SPECTRA, PowerSpectra
from .._yt.units.quantities import split_quantity
from .axes import GrowthRate, add_legend, growth_rate_of, make_axes, thin_tick_labels
from .labels import method_label, space_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

#: A linear power spectrum: a table of k and P, or a function of k.
Linear: TypeAlias = tuple[QuantityLike, QuantityLike] | Callable[[np.ndarray], QuantityLike]

#: Each spectrum's label, marker and sign, and the power of f by which linear theory has it follow
#: P_δδ. They are drawn in this order.
_CURVES = {
    "delta_delta": (r"$P_{\delta\delta}$", "o", 1, 0),
    "delta_theta": (r"$-P_{\delta\theta}$", "s", -1, 1),
    "theta_theta": (r"$P_{\theta\theta}$", "D", 1, 2),
    "omega_omega": (r"$P_{\omega\omega}$", "p", 1, None),
    "velocity": ("Total", "o", 1, None),
    "compressive": ("Compressive", "s", 1, None),
    "solenoidal": ("Solenoidal", "p", 1, None),
}
#: The largest relative error of a shell that is drawn as trusted.
_TRUSTED_ERROR = 0.15
#: The most decades that are shown below the highest power.
_DECADES = 6


def plot_spectra(
    spectra: PowerSpectra,
    linear: Linear | None = None,
    *,
    names: str | Sequence[str] | None = None,
    growth_rate: GrowthRate | None = "cosmology",
    ax: Axes | None = None,
) -> Axes:
    """Plot power spectra and their errors against linear theory: −P_δθ = f P and P_θθ = f² P.

    A shell has a filled symbol if it is in the trusted range and its error is under 15%, and
    otherwise an open one. If it lies within two errors of zero, a triangle marks its upper limit,
    two errors above it. The theory is for θ and δ of one flow in real space. For other spectra it
    is left out, and asking for it is an error.

    Parameters
    ----------
    spectra
        The result of `VelocityField.power_spectra`.
    linear
        The linear P(k) at the snapshot's redshift: a table ``(k, power)``, or a function of k.
        Plain numbers are in the units of `spectra`, which with a cosmology are h/Mpc and (Mpc/h)³.
        By default the measured P_δδ stands in for it.
    names
        The spectra to draw. By default those of δ, θ and ω, but with ``weight="mass"`` or without
        a Hubble rate, "velocity", "compressive" and "solenoidal".
    growth_rate
        The theory's f. By default it is the cosmology's, or 1 without one. None leaves the theory
        out.
    ax
        The axes to draw on; by default a new figure's.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> k = np.geomspace(0.01, 10, 200)
    >>> power = tv.linear_spectrum(k, omega_matter=0.3)
    >>> tv.plot_spectra(flow.power_spectra(16), (k, power)).figure.savefig("spectra.png")
    """
    if not isinstance(spectra, PowerSpectra):
        raise TypeError(
            f"expected the result of VelocityField.power_spectra, got {type(spectra).__name__}"
        )
    made, chosen = spectra.provenance, _chosen(spectra, names)
    is_velocity, space = chosen[0] in VELOCITY_SPECTRA, space_labels(made)
    obstacles = {
        "needs real space, but these spectra are in redshift space": space,
        "is drawn for one flow, but these spectra cross two": made.get("cross"),
        "is drawn for θ and δ, but these spectra are of the velocity": is_velocity,
    }
    obstacle = next((text for text, holds in obstacles.items() if holds), None)
    if obstacle and growth_rate is not None and (linear is not None or growth_rate != "cosmology"):
        raise ValueError(f"linear theory {obstacle}; leave out linear= and growth_rate=")
    f = None if obstacle or growth_rate is None else growth_rate_of(spectra.frame, growth_rate)
    theory = (spectra.k.d, spectra.delta_delta.d) if linear is None else _table(spectra, linear)

    ax, has_limits = make_axes(ax), False
    for name in chosen:
        colour, limits = _draw(ax, spectra, name)
        has_limits, order = has_limits or limits, _CURVES[name][3]
        if f is not None and order is not None and (order or linear is not None):
            ax.plot(theory[0], f**order * theory[1], color=colour, linewidth=1)
    if has_limits:
        ax.plot([], [], "v", color="0.3", markersize=4, fillstyle="none", label="Upper limit")
    if f is not None:
        source = r" from $P_{\delta\delta}$" if linear is None else ""
        ax.plot([], [], color="0.3", linewidth=1, label=f"Linear theory{source}, $f = {f:.3g}$")
    ax.set(xscale="log", yscale="log")
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, top / 10**_DECADES) / 50, top)  # with room for the legend
    _label_axes(ax, spectra, is_velocity)
    notes = ["corrected"] * made.get("corrected", False) + ["two flows"] * bool(made.get("cross"))
    add_legend(ax, ", ".join([method_label(made), *notes, *space]), "lower left", columns=2)
    return ax


def _chosen(spectra: PowerSpectra, names: str | Sequence[str] | None) -> list[str]:
    """Return the names of the spectra to draw, which have the same unit."""
    if names is None:
        is_of_mass = spectra.provenance.get("weight") == "mass"
        has_theta = "theta_theta" in spectra.powers
        names = GRADIENT_SPECTRA if has_theta and not is_of_mass else VELOCITY_SPECTRA
    wanted = {names} if isinstance(names, str) else set(names)
    if not wanted or not (wanted <= set(GRADIENT_SPECTRA) or wanted <= set(VELOCITY_SPECTRA)):
        raise ValueError(
            f"names must be some of {listing(GRADIENT_SPECTRA)}, or some of "
            f"{listing(VELOCITY_SPECTRA)}, which have another unit; got {names!r}"
        )
    for name in wanted:
        getattr(spectra, name)  # this refuses one that is missing
    return [name for name in _CURVES if name in wanted]


def _draw(ax: Axes, spectra: PowerSpectra, name: str) -> tuple[ColorType, bool]:
    """Draw one spectrum. Return its colour, and whether any shell is an upper limit."""
    label, marker, sign, _ = _CURVES[name]
    k, power = spectra.k.d, sign * spectra.powers[name].d
    if name in spectra.errors:
        error, trusted = spectra.errors[name].d, spectra.trusted
    else:  # an older file, in which nothing says whether the vorticity is noise
        error, trusted = 0 * power, spectra.trusted & (name != "omega_omega")
    limit = (abs(power) <= 2 * error) & (error > 0)
    shown = ~limit & (power > 0)
    filled = shown & trusted & (error < _TRUSTED_ERROR * power)
    (line,) = ax.plot(k[filled], power[filled], marker, markersize=3.5, label=label)
    colour = line.get_color()
    heights = np.where(limit, np.maximum(power, 0) + 2 * error, power)
    for at, shape in ((shown & ~filled, marker), (limit, "v")):
        ax.scatter(k[at], heights[at], 12, "none", marker=shape, edgecolors=colour, linewidths=0.6)
    ax.vlines(k[shown], (power - error)[shown], (power + error)[shown], colour, linewidth=0.7)
    return colour, bool(limit.any())


def _label_axes(ax: Axes, spectra: PowerSpectra, is_velocity: bool) -> None:
    """Give each axis its symbol and its unit."""
    frame, symbol, speed = spectra.frame, "P", ""
    length = "Mpc/h" if frame.cosmology else str(spectra.k.units**-1)
    if is_velocity:
        symbol = r"P_{(1+\delta)v}" if spectra.provenance["weight"] == "mass" else "P_v"
        speed = f"({'km/s' if frame.units_known else 'code_velocity'})$^2$ "
    ax.set_xlabel("$k$ (h/Mpc)" if frame.cosmology else f"$k$ (1/{length})")
    ax.set_ylabel(f"${symbol}(k)$ {speed}({length})$^3$")
    thin_tick_labels(ax)


def _table(spectra: PowerSpectra, linear: Linear) -> tuple[np.ndarray, np.ndarray]:
    """Return the linear spectrum over the measured wave numbers, in the spectra's units."""

    def plain(values: QuantityLike, like: unyt_array) -> np.ndarray:
        numbers, unit = split_quantity(values) or (values, str(like.units))
        return spectra.frame.quantity(np.asarray(numbers, float), unit).to_value(like.units)

    shown = np.geomspace(spectra.k.d[0], spectra.k.d[-1], 200)
    if callable(linear):
        linear = shown, linear(shown)
    if not isinstance(linear, tuple | list | np.ndarray) or len(linear) != 2:
        raise TypeError("linear must be a table (k, power), or a function of k")
    k, power = plain(linear[0], spectra.k), plain(linear[1], spectra.delta_delta)
    if k.ndim != 1 or k.shape != power.shape or (np.diff(k) <= 0).any() or (power <= 0).any():
        raise ValueError("linear must hold ascending k, and as many powers above 0")
    shown = shown[(shown >= k[0]) & (shown <= k[-1])]
    if len(shown) < 2:
        raise ValueError(
            f"linear has k from {k[0]:.3g} to {k[-1]:.3g}, but the spectra from "
            f"{spectra.k[0]:.3g} to {spectra.k[-1]:.3g}; check its unit"
        )
    return shown, np.exp(np.interp(np.log(shown), np.log(k), np.log(power)))
