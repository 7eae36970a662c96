"""The marks on a survey's map that show where its data say nothing."""

import weakref
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from scipy import ndimage

from .._yt.aliases import YTDataset
from .._yt.compat.plots import YTPlot, annotate
from .._yt.results.fields import FIELD_TYPE

_UNKNOWN = 0.95
"""An error of θ above this share of its rms leaves over nine tenths of its variance unknown."""


def hatch_unknown(plot: YTPlot, ds: YTDataset) -> None:
    """Hatch the parts of a slice where θ is hardly better known than without the survey."""
    before, key = ds.parameters[FIELD_TYPE].get("theta_prior"), (FIELD_TYPE, "theta_error")
    if not before or key not in ds.derived_field_list:
        return
    shown = weakref.proxy(plot)  # which holds this annotation

    def draw(axes: Axes, font: FontProperties) -> None:
        pixels = shown.frb[key].d / before
        cell = len(pixels) // max(ds.domain_dimensions) + 1  # so that the outline has no steps
        smooth = ndimage.uniform_filter(np.where(pixels > 0, pixels, 1), cell)
        shares = np.ma.masked_where(~(pixels > 0), smooth)
        if not (shares > _UNKNOWN).any():
            return
        where: dict[str, Any] = {"extent": axes.images[0].get_extent(), "origin": "lower"}
        with rc_context({"hatch.color": "0.45", "hatch.linewidth": 0.6}):
            axes.contourf(shares, [_UNKNOWN, np.inf], colors="none", hatches=["//"], **where)
        axes.contour(shares, [_UNKNOWN], colors="0.45", linewidths=0.8, **where)
        font.set_size(0.8 * font.get_size_in_points())
        box = {"boxstyle": "round,pad=0.3", "fc": "white", "ec": "none", "alpha": 0.85}
        note = "hatched: the data say little"
        axes.text(0.975, 0.95, note, font=font, ha="right", transform=axes.transAxes, bbox=box)

    annotate(plot, draw)
