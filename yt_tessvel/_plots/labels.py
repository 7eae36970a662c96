"""The words with which plots say how a result was made, from its provenance."""

import re
from collections.abc import Mapping
from typing import Any

from .._estimators.methods import METHODS
from .._estimators.windows import WINDOWS

Provenance = Mapping[str, Any]


def method_label(made: Provenance) -> str:
    """Return the method, such as "Delaunay (thinned)"."""
    method = METHODS[made["method"]]
    label = method.label[0].upper() + method.label[1:]
    return label + (" (thinned)" if made.get("thin") and method.is_thinned else "")


def window_label(made: Provenance) -> str:
    """Return the smoothing, such as "$R$ = 8 cMpc/h (Gaussian)"."""
    window = WINDOWS[made["window"]]
    if not window.has_radius:
        return f"{window.label} averages"
    radius = f"$R$ = {length_label(made['radius_label'])}"
    return radius if window.is_ball else f"{radius} ({window.label})"


def space_labels(made: Provenance) -> list[str]:
    """Return a note such as "redshift space along $z$", or none in real space."""
    seen = made.get("redshift_space")
    if seen is None:
        return []
    return [f"redshift space along ${seen}$" if isinstance(seen, str) else "radial redshift space"]


def length_label(text: str) -> str:
    """Return a length with yt's comoving units spelt as in papers: "cMpc" for "Mpccm"."""
    return re.sub(r"(\w?pc)cm", r"c\1", text)
