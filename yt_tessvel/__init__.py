"""Exact volume-weighted velocity gradients from particles, as yt fields.

>>> flow = tv.VelocityField("snapshot.hdf5")
>>> grid = flow.covering_grid(radius=(15, "Mpccm/h"), dims=16)
>>> plot = tv.plot_slice(grid, "theta")

Each name is imported when it is first used, so importing the package loads neither yt nor numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from . import theory
    from ._plots.maps import plot_projection, plot_slice, plot_web
    from ._plots.spectra import plot_spectra
    from ._plots.statistics import plot_comparison, plot_conditional, plot_pdf, plot_profiles
    from ._simulation import linear_spectrum, make_snapshot
    from ._yt.analysis.statistics import conditional, growth_rate, moments, pdf, slopes
    from ._yt.analysis.web import classify_web
    from ._yt.flow import VelocityField
    from ._yt.io.files import load, save
    from ._yt.snapshot.loading import load_snapshot
    from ._yt.survey import Survey

__all__ = [
    "VelocityField",
    "Survey",
    "load_snapshot",
    "save",
    "load",
    "moments",
    "pdf",
    "conditional",
    "slopes",
    "growth_rate",
    "classify_web",
    "theory",
    "plot_slice",
    "plot_projection",
    "plot_web",
    "plot_pdf",
    "plot_comparison",
    "plot_conditional",
    "plot_profiles",
    "plot_spectra",
    "make_snapshot",
    "linear_spectrum",
    "__version__",
]

_MODULES = {
    "._plots.maps": ("plot_projection", "plot_slice", "plot_web"),
    "._plots.spectra": ("plot_spectra",),
    "._plots.statistics": ("plot_comparison", "plot_conditional", "plot_pdf", "plot_profiles"),
    "._simulation": ("linear_spectrum", "make_snapshot"),
    "._yt.io.files": ("load", "save"),
    "._yt.flow": ("VelocityField",),
    "._yt.survey": ("Survey",),
    "._yt.snapshot.loading": ("load_snapshot",),
    "._yt.analysis.statistics": ("conditional", "growth_rate", "moments", "pdf", "slopes"),
    "._yt.analysis.web": ("classify_web",),
}

if not TYPE_CHECKING:  # a type checker would take any misspelt name for one of these

    def __getattr__(name: str) -> Any:
        if name == "theory":
            return import_module(".theory", __name__)
        for module, names in _MODULES.items():
            if name in names:
                from ._runtime.garbage import importing

                with importing():
                    globals()[name] = getattr(import_module(module, __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
