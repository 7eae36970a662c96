"""The plot of power spectra against linear theory."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from unyt import unyt_array

from .._yt.aliases import QuantityLike
from .._yt.results.spectra import PowerSpectra
from .._yt.units.quantities import split_quantity
from .axes import GrowthRate, add_legend, growth_rate_of, make_axes, thin_tick_labels
from .labels import method_label, space_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A linear power spectrum: a table of k and P, or a function of k.
Linear: TypeAlias = tuple[QuantityLike, QuantityLike] | Callable[[np.ndarray], QuantityLike]

#: Each spectrum's label, its sign, and the power of f by which linear theory has it follow P_δδ.
_CURVES = {
    "delta_delta": (r"$P_{\delta\delta}$", 1, 0),
    "delta_theta": (r"$-P_{\delta\theta}$", -1, 1),
    "theta_theta": (r"$P_{\theta\theta}$", 1, 2),
    "omega_omega": (r"$P_{\omega\omega}$", 1, None),
}
#: The most decades that are shown below the highest power.
_DECADES = 6


def plot_spectra(
    spectra: PowerSpectra,
    linear: Linear | None = None,
    *,
    growth_rate: GrowthRate | None = "cosmology",
    ax: Axes | None = None,
) -> Axes:
    """Plot power spectra against linear theory, in which −P_δθ = f P and P_θθ = f² P.

    Shells outside the trusted range have open symbols. In redshift space, where the theory does
    not hold, it is left out, and asking for it is an error.

    Parameters
    ----------
    spectra
        The result of `VelocityField.power_spectra`.
    linear
        The linear P(k) at the snapshot's redshift: a table ``(k, power)``, or a function of k.
        Plain numbers are in the units of `spectra`, which with a cosmology are h/Mpc and (Mpc/h)³.
        By default the measured P_δδ stands in for it.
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
    space = space_labels(spectra.provenance)
    if space and growth_rate is not None and (linear is not None or growth_rate != "cosmology"):
        raise ValueError(
            "linear theory needs real space, but these spectra are in redshift space; leave out "
            "linear= and growth_rate="
        )
    f = None if space or growth_rate is None else growth_rate_of(spectra.frame, growth_rate)
    theory = (spectra.k.d, spectra.delta_delta.d) if linear is None else _table(spectra, linear)

    ax, k, trusted = make_axes(ax), spectra.k.d, spectra.trusted
    for name, (label, sign, order) in _CURVES.items():
        power = sign * getattr(spectra, name).d
        power = np.where(power > 0, power, np.nan)
        (line,) = ax.plot(k, power, "o", markersize=3.5, markevery=trusted.tolist(), label=label)
        colour = line.get_color()
        ax.scatter(k[~trusted], power[~trusted], 10, "none", edgecolors=colour, linewidths=0.6)
        if f is not None and order is not None and (order or linear is not None):
            ax.plot(theory[0], f**order * theory[1], color=colour, linewidth=1)
    if f is not None:
        source = r" from $P_{\delta\delta}$" if linear is None else ""
        ax.plot([], [], color="0.3", linewidth=1, label=f"Linear theory{source}, $f = {f:.3g}$")
    ax.set(xscale="log", yscale="log")
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, top / 10**_DECADES) / 50, top)  # with room for the legend
    length = "Mpc/h" if spectra.frame.cosmology else str(spectra.k.units**-1)
    ax.set_xlabel("$k$ (h/Mpc)" if spectra.frame.cosmology else f"$k$ (1/{length})")
    ax.set_ylabel(f"$P(k)$ ({length})$^3$")
    thin_tick_labels(ax)
    add_legend(ax, ", ".join([method_label(spectra.provenance), *space]), "lower left", columns=2)
    return ax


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
