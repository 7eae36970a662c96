"""What the plots on matplotlib axes share: the axes, the legend, and the theory's growth rate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection, PathCollection, QuadMesh

from .._yt.units.frame import Frame
from .labels import letters

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NARROW = 2.8  # inches
_NARROW_LINE = 30  # characters

Corner = Literal["best", "upper left", "upper right", "lower left", "lower right"]
_CORNERS: tuple[Corner, ...] = ("upper left", "upper right", "lower left", "lower right")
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
        ax.xaxis.set_major_formatter(ticker.FuncFormatter(short_number))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        ax.xaxis.set_major_locator(_FewTicks())


def label_axis(
    ax: Axes, which: Literal["x", "y"], symbol: str, unit: str = "", more: str = ""
) -> None:
    """Label an axis whose limits are set. A power of ten that all ticks share joins the unit."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    power = int(np.floor(np.log10(np.abs(axis.get_view_interval()).max())))
    if axis.get_scale() == "linear":
        power = 0 if -3 < power < 4 else power
        ax.ticklabel_format(
            axis=which, scilimits=(power, power) if power else (-9, 9), useOffset=False
        )
        axis.get_offset_text().set_visible(False)  # it would collide with the label
        if power:
            unit = f"$10^{{{power}}}$ {unit}".replace("$ 1/", "$/").strip()
    axis.set_label_text(f"{symbol} ({unit}){more}" if unit else symbol + more)


def add_legend(ax: Axes, title: str | None, corner: Corner, columns: int = 1) -> None:
    """Draw a small legend without a frame, clear of the data, and in this corner if it is free.

    If no corner is free, the vertical axis is extended. In a narrow panel, long lines are broken.
    """
    handles, labels = ax.get_legend_handles_labels()
    is_narrow = ax.bbox.width / ax.figure.dpi < _NARROW
    if is_narrow:
        labels, title = [_broken(label) for label in labels], title and _broken(title)
    size = "x-small" if is_narrow else "small"
    legend = ax.legend(
        handles,
        labels,
        title=title,
        loc="upper left",
        ncols=1 if is_narrow else columns,
        frameon=False,
        fontsize=size,
        title_fontsize=size,
        alignment="left",
        handlelength=1.2,
    )
    legend.set_in_layout(False)  # else a long one would squeeze its panel
    box = legend.get_window_extent().transformed(ax.transAxes.inverted())
    x, y = _drawn_points(ax)
    # The margins allow for a panel that shrinks when the figure is laid out.
    width, height = 1.1 * (box.x1 + 0.01), min(1.1 * (1.01 - box.y0), 0.7)
    growth: dict[Corner, float] = {}
    for place in (corner, *_CORNERS):
        if place != "best":
            is_beside = (x if "left" in place else 1 - x) < width
            reach = (y if "upper" in place else 1 - y)[is_beside].max(initial=0)
            growth[place] = max(reach / (1 - height), 1)
    chosen = min(growth, key=growth.__getitem__)
    legend.set_loc(chosen)
    if (factor := growth[chosen]) > 1:
        low = 0 if "upper" in chosen else 1 - factor
        ends = np.array([[0, low], [0, low + factor]])
        ax.set_ylim(*(ax.transAxes - ax.transData).transform(ends)[:, 1])


def _drawn_points(ax: Axes) -> np.ndarray:
    """Return the x and y of points all over what is drawn, in fractions of the axes."""
    ax.get_xlim(), ax.get_ylim()  # which applies any scaling that is pending
    paths: list[np.ndarray] = []
    found = [np.empty((0, 2))]
    for line in ax.lines:
        if line.get_transform() is ax.transData:  # so not one that only marks a level
            points = np.asarray(line.get_xydata(), float)
            (found if line.get_linestyle() == "None" else paths).append(points)
    for drawn in ax.collections:
        if isinstance(drawn, LineCollection):
            paths += [np.reshape(segment, (-1, 2)) for segment in drawn.get_segments()]
        elif isinstance(drawn, QuadMesh):
            corners = np.asarray(drawn.get_coordinates())[:-1, :-1].reshape(-1, 2)
            found.append(corners[~np.ma.getmaskarray(np.ma.asarray(drawn.get_array())).ravel()])
        elif isinstance(drawn, PathCollection):
            found.append(np.asarray(drawn.get_offsets()))
    to_axes, shares = ax.transData - ax.transAxes, np.linspace(0, 1, 30)[:, None, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        found = [to_axes.transform(points) for points in found]
        for path in map(to_axes.transform, paths):
            path = path.clip(-1, 2)
            found.append((path[:-1] + shares * np.diff(path, axis=0)).reshape(-1, 2))
    points = np.concatenate(found)
    return points[((points >= 0) & (points <= 1)).all(axis=1)].T


def growth_rate_of(frame: Frame | None, given: GrowthRate) -> float:
    """Return the f for a theory curve: the given number, or else the cosmology's, or else 1."""
    if isinstance(given, str) and given == "cosmology":
        return 1.0 if frame is None or frame.cosmology is None else frame.cosmology.growth_rate
    if isinstance(given, str) or np.ndim(given) or not 0 < given < np.inf:
        raise ValueError(f'growth_rate must be a number above 0, or "cosmology"; got {given!r}')
    return float(given)


def _broken(label: str) -> str:
    """Return a label with a line for each of its parts, if it is long."""
    return label.replace(", ", ",\n") if letters(label) > _NARROW_LINE else label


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


def short_number(value: float, position: int | None = None) -> str:
    """Return a number for a label: plain near 1, and otherwise with a power of ten."""
    if 1e-3 <= value < 1e4 or not value:
        return f"{value:.4g}"
    digits, power = f"{value:.3e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}{{\times}}"
    return f"${factor}10^{{{int(power)}}}$"
