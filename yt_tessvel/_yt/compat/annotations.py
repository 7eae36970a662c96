"""Changes to one of yt's plots that last when yt draws it again."""

from collections.abc import Callable
from typing import Any


def annotate(plot: Any, draw: Callable[[Any, Any], None]) -> None:
    """Call `draw(axes, font)` on each of a plot's panels whenever it is drawn."""
    plot._callbacks.append(_Annotation(draw))


def rewrite_unit_labels(plot: Any, rewrite: Callable[[str], str]) -> None:
    """Pass the LaTeX for the unit of each axis through a function."""
    by_yt = plot._get_axes_unit_labels
    plot._get_axes_unit_labels = lambda *units: [rewrite(label) for label in by_yt(*units)]


class _Annotation:
    """What yt expects of an annotation."""

    _type_name = "tessvel"

    def __init__(self, draw: Callable[[Any, Any], None]) -> None:
        self._draw = draw

    def __call__(self, panel: Any) -> None:
        self._draw(panel._axes, panel.font_properties.copy())
