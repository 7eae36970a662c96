"""The plot of a `Convergence`: each statistic against the share of the particles."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np

from .._stats.convergence import STATISTICS, Convergence
from .axes import make_axes

_SYMBOLS = (r"$\sigma_\theta$", "$T_3$", "$T_4$", r"mean $\sigma$", r"mean $\omega$")


def plot_convergence(result: Convergence, axes: Any = None) -> Any:
    """Draw what `Convergence.plot` describes, and return the figure."""
    if axes is None:
        import matplotlib.pyplot as plt  # not at import: it would choose a backend

        figure, axes = plt.subplots(1, len(STATISTICS), figsize=(12, 3.2), layout="constrained")
        figure.suptitle(textwrap.fill(f"{result.label}. {result.verdict}", 150), fontsize="medium")
    axes = np.ravel(axes)
    if len(axes) != len(STATISTICS):
        raise ValueError(f"axes must be {len(STATISTICS)}, one for each statistic; got {len(axes)}")
    ticks = ["all", *(f"1/{1 / share:.0f}" for share in result.fractions[1:])]
    for ax, name, symbol in zip(axes, STATISTICS, _SYMBOLS, strict=True):
        (line,) = make_axes(ax).plot(result.fractions, result.trend[name], "o-", label=result.label)
        value, error = getattr(result, name), getattr(result, f"{name}_error")
        ax.axhspan(value - error, value + error, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.set(xscale="log", xlabel="Share of the particles", ylabel=symbol)
        ax.set_xticks(result.fractions, ticks)
        ax.minorticks_off()
    return axes[0].figure
