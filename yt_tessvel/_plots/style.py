"""The colours, units and captions of a map."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, TwoSlopeNorm
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .._yt.aliases import FieldKey, YTDataset
from .._yt.compat.plots import YTPlot, annotate, make_room_above, rewrite_unit_labels
from .._yt.results.fields import FIELD_TYPE, TABLE
from .labels import letters, shown_unit, space_labels, window_label

_SATURATED = 0.005  # the share of a map that may lie past the colour bar's end
_WEB_COLOURS = ("#f4f1ea", "#a9cbe0", "#4486bb", "#85120f")  # ever darker, so distinct in grey
_LETTER = 0.47  # the mean width of a letter, over the font's size
_BACKING = {"boxstyle": "round,pad=0.3", "fc": "white", "ec": "none", "alpha": 0.85}
#: Signed fields that are positive in clusters, where θ is negative. Clusters are red in all maps.
_RISE_IN_CLUSTERS = ("delta", "web_eigenvalue_1", "web_eigenvalue_2", "web_eigenvalue_3")


def describe(plot: YTPlot, ds: YTDataset, *notes: str, classes: Sequence[str] = ()) -> None:
    """Say on the plot how the field was smoothed, and which lengths are comoving.

    `classes` are the labels of a legend of the velocity web.
    """
    plot.tessvel_dataset = ds  # yt holds it only weakly
    comoving = partial(re.sub, r"(\\rm\{\w+\}.*)\\,\(1\+z\)\^\{-1\}", r"comoving\\ \1")
    rewrite_unit_labels(plot, comoving)
    made, cosmology = ds.parameters[FIELD_TYPE], ds.frame.cosmology
    epoch = [] if cosmology is None else [f"redshift {round(cosmology.redshift, 2) + 0.0:g}"]
    parts = [window_label(made), *notes, *epoch, *space_labels(made)]
    annotate(plot, partial(_draw_caption, plot, parts, classes))


def colour(plot: YTPlot, key: FieldKey) -> None:
    """Choose a field's unit, its colours and their range."""
    ds, name = plot.ds, key[1] if key[0] == FIELD_TYPE else None
    if name and (unit := shown_unit(ds.frame, plot.frb[key].units)):
        plot.set_unit(key, unit)
    image, mask = plot.frb[key], plot.frb.get_mask(key)
    shown = image.d[np.isfinite(image.d) & (True if mask is None else mask)]
    signed = (name in TABLE and TABLE[name].signed) or ((shown < 0).any() and (shown > 0).any())
    plot.set_cmap(key, "magma" if not signed else "RdBu_r" if name in _RISE_IN_CLUSTERS else "RdBu")
    plot.set_background_color(key, "0.6")
    top = float(np.quantile(np.abs(shown), 1 - _SATURATED)) if shown.size else 0.0
    if signed:
        top = top or float(np.abs(shown).max(initial=0)) or 1.0
        if name == "delta" and top > 1:
            plot.set_norm(key, TwoSlopeNorm(0, -1, top))
            annotate(plot, _tick_both_slopes)
        else:
            plot.set_log(key, False)
            plot.set_zlim(key, ds.quan(-top, image.units), ds.quan(top, image.units))
    elif not ds.field_info[key].take_log and top > shown.min(initial=np.inf) >= 0:
        plot.set_zlim(key, ds.quan(shown.min(), image.units), ds.quan(top, image.units))


def colour_web(plot: YTPlot, key: FieldKey) -> None:
    """Give each class of the web its own colour, and hide the colour bar."""
    plot.set_antialias(False)  # the mean of a void and a filament is not a sheet
    plot.set_cmap(key, ListedColormap(_WEB_COLOURS))
    plot.set_zlim(key, -0.5, len(_WEB_COLOURS) - 0.5)
    plot.set_background_color(key, "0.6")
    plot.hide_colorbar()


def _tick_both_slopes(axes: Axes, font: FontProperties) -> None:
    """Give the half of δ's colour bar that runs from −1 to 0 ticks of its own."""
    image = axes.images[0]
    if isinstance(image.norm, TwoSlopeNorm) and image.colorbar is not None:
        top = image.get_clim()[1]
        above = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, top)
        image.colorbar.set_ticks([-1, -0.5, *(tick for tick in above if tick <= top)])


def _draw_caption(
    plot: YTPlot, parts: list[str], classes: Sequence[str], axes: Axes, font: FontProperties
) -> None:
    """Draw the caption, and any legend of the web's classes, above a map if there can be room."""
    size, width = 0.8 * font.get_size_in_points(), 72 * axes.bbox.width / axes.figure.dpi
    font.set_size(size)
    lines = parts[:1]
    for part in parts[1:]:
        if _LETTER * size * letters(f"{lines[-1]},  {part}") > width:
            lines.append(part)
        else:
            lines[-1] += f",  {part}"
    rows = 0 if not classes else 1 if width > 32 * size else 2
    legend_height = 1.5 * size * rows
    is_above = make_room_above(plot, axes, (legend_height + size * (1.3 * len(lines) + 0.9)) / 72)
    inside = {"xytext": (size / 2, -size / 2), "va": "top", "bbox": _BACKING}
    above = {"xytext": (0, legend_height + size / 2), "va": "bottom"}
    place: dict[str, Any] = above if is_above else inside
    axes.annotate(
        "\n".join(lines),
        (0, 1),
        xycoords="axes fraction",
        textcoords="offset points",
        fontproperties=font,
        zorder=10,
        **place,
    )
    if classes:
        font.set_size(0.9 * size)
        axes.legend(
            [Patch(facecolor=colour, edgecolor="0.3") for colour in _WEB_COLOURS],
            classes,
            loc="lower left",
            bbox_to_anchor=(0, int(is_above)),
            ncols=len(classes) // rows,
            prop=font,
            frameon=not is_above,
            borderpad=0 if is_above else 0.4,
            borderaxespad=0.4,
            labelspacing=0.3,
            columnspacing=1,
            handlelength=1,
            handletextpad=0.4,
        )
