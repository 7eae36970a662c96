"""The words with which plots say how a result was made, from its provenance."""

import re

from .._estimators.methods import METHODS
from .._estimators.windows import WINDOWS
from .._yt.results.values import Provenance
from .._yt.units.frame import Frame


def method_label(made: Provenance) -> str:
    """Return the method, such as "Delaunay (thinned)"."""
    if made["method"] == "wiener":  # a survey's, which has no tessellation
        return "Wiener filter" if made.get("seed") is None else "Constrained realisation"
    method = METHODS[made["method"]]
    label = method.label[0].upper() + method.label[1:]
    return label + (" (thinned)" if made.get("thin") and method.is_thinned else "")


def window_label(made: Provenance) -> str:
    """Return the smoothing, such as "$R$ = 8 cMpc/h (Gaussian)"."""
    window = WINDOWS[made["window"]]
    if not window.has_radius:
        return f"{window.label} averages"
    is_one = made["radius"] is not None
    radius = f"$R$ = {length_label(made['radius_label'])}" if is_one else "$R$ varies"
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


def shown_unit(frame: Frame, unit: object) -> str | None:
    """Return km/s for our velocities and km/s per Mpc or kpc for their gradients, else None."""
    length = "Mpc" if frame.cosmology else frame.natural_unit()
    units = {"cm/s": "km/s", "1/s": f"km/s/{length}"}
    return units.get(str(unit)) if length.endswith("pc") else None


def unit_label(unit: object) -> str:
    """Return a unit on one line, such as "g/cm$^{3}$", since a fraction is too small to read."""
    text = re.sub(r"\*\*\(?(-?[\d./]+)\)?", r"$^{\1}$", length_label(str(unit)))
    return text.replace("*", " ")


def letters(text: str) -> int:
    """Return about how many letters wide a label is, once its LaTeX is set."""
    return len(re.sub(r"\\[a-z]+|[${}_^]", "", text))
