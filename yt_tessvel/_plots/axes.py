"""What the plots on matplotlib axes share: the axes, the legend, and the theory's growth rate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis

from .._yt.units.frame import Frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NARROW = 2.8  # inches
_NARROW_LINE = 30  # characters

Corner = Literal["best", "upper left", "upper right", "lower left", "lower right"]
#: A number, or "cosmology" for the f of the snapshot's own.
GrowthRate = float | Literal["cosmology"]


def make_axes(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure, with ticks on all sides."""
    if ax is None:
        import matplotlib.pyplot as plt  # not at import: it would choose a backend

        ax = plt.subplots(figsize=(5, 4), layout="constrained")[1]
    ax.minorticks_on()
    ax.tick_params(which="both", direction="in", top=True, right=True)
    return ax


def next_marker(ax: Axes) -> dict[str, Any]:
    """Return the options of `errorbar` for one more set of points, which differs in grey too."""
    count = len(ax.containers)
    shape = {"fmt": "os^Dv"[count % 5], "markersize": 3.5, "elinewidth": 0.8}
    return shape | ({"markerfacecolor": "white"} if count % 2 else {})


def thin_tick_labels(ax: Axes) -> None:
    """Keep the horizontal axis's labels few and short, so that they fit in a small panel."""
    if ax.get_xscale() == "log":
        ax.xaxis.set_major_locator(_FewLogTicks())
        ax.xaxis.set_major_formatter(ticker.FuncFormatter(_short_number))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        ax.xaxis.set_major_locator(_FewTicks())
        ax.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)


def add_legend(ax: Axes, title: str | None, corner: Corner, columns: int = 1) -> None:
    """Draw a small legend without a frame. In a narrow panel its lines break at their commas."""
    handles, labels = ax.get_legend_handles_labels()
    is_narrow = ax.bbox.width / ax.figure.dpi < _NARROW
    if is_narrow:
        labels, title = [_broken(label) for label in labels], title and _broken(title)
    size = "x-small" if is_narrow else "small"
    legend = ax.legend(
        handles,
        labels,
        title=title,
        loc=corner,
        ncols=1 if is_narrow else columns,
        frameon=False,
        fontsize=size,
        title_fontsize=size,
        alignment="left",
        handlelength=1.2,
    )
    legend.set_in_layout(False)  # else a long one would squeeze its panel


def growth_rate_of(frame: Frame | None, given: GrowthRate) -> float:
    """Return the f for a theory curve: the given number, or else the cosmology's, or else 1."""
    if isinstance(given, str) and given == "cosmology":
        return 1.0 if frame is None or frame.cosmology is None else frame.cosmology.growth_rate
    if isinstance(given, str) or np.ndim(given) or not 0 < given < np.inf:
        raise ValueError(f'growth_rate must be a number above 0, or "cosmology"; got {given!r}')
    return float(given)


def _broken(label: str) -> str:
    """Return a label with a line for each of its parts, if it is long."""
    return label.replace(", ", ",\n") if len(label) > _NARROW_LINE else label


def _room(axis: Axis) -> int:
    """Return how many labels of six characters fit along an axis, as it is now laid out."""
    return int(np.clip(0.8 * axis.get_tick_space(), 2, 7))


class _FewTicks(ticker.Locator):
    """Places as many round ticks on a linear axis as there is room for."""

    def __call__(self) -> Sequence[float]:
        assert isinstance(self.axis, Axis)
        locator = ticker.MaxNLocator(_room(self.axis), steps=[1, 2, 5, 10])
        return locator.tick_values(*self.axis.get_view_interval())


class _FewLogTicks(_FewTicks):
    """Places round ticks on a logarithmic axis, however narrow its range."""

    def __call__(self) -> Sequence[float]:
        assert isinstance(self.axis, Axis)
        (low, high), room = sorted(self.axis.get_view_interval()), _room(self.axis)
        for subs in ((1, 2, 5), (1, 3), (1,)):
            ticks = np.array(ticker.LogLocator(subs=subs, numticks=999).tick_values(low, high))
            ticks = ticks[(ticks >= low) & (ticks <= high)]
            if len(ticks) <= room:
                break
        return super().__call__() if len(ticks) < 2 else list(ticks[:: -(-len(ticks) // room)])


def _short_number(value: float, position: int | None = None) -> str:
    """Return a tick's label: plain near 1, and otherwise with a power of ten."""
    if 1e-3 <= value < 1e4:
        return f"{value:.4g}"
    digits, power = f"{value:.3e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}{{\times}}"
    return f"${factor}10^{{{int(power)}}}$"
