"""The table of windows. A window is the weight, about each centre, that a field is averaged with.

To add one, write a module with a subclass of `protocol.WindowFunction`, and give it a row here.
Argument checks, the command line, plots and docs read this table, which imports without numba.
"""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .protocol import WindowFunction


@dataclass(frozen=True)
class Window:
    """What a window can do, and where its code is."""

    name: str
    #: Its name in a plot's label, and one sentence for help texts and the docs.
    label: str
    summary: str
    #: "module.Class" in this folder.
    function: str
    #: Whether its overlap with any element is known exactly, and whether its Fourier transform is.
    is_exact: bool
    has_transform: bool
    #: Whether a radius sets its size. If none does, the grid's cells do.
    has_radius: bool = True
    #: Whether it is the uniform ball, for which the perturbation theory holds.
    is_ball: bool = False
    #: The tolerance when none is given, for a window that cannot be exact.
    default_tolerance: float | None = None

    def load(self) -> type[WindowFunction]:
        """Import and return the window's class."""
        module, _, name = self.function.rpartition(".")
        return getattr(import_module(f".{module}", __name__), name)


WINDOWS = {
    window.name: window
    for window in (
        Window(
            "tophat",
            "top-hat",
            "A ball of the given radius, with equal weight everywhere in it.",
            "tophat.TopHat",
            is_exact=True,
            has_transform=True,
            is_ball=True,
        ),
        Window(
            "gaussian",
            "Gaussian",
            "A Gaussian whose standard deviation is the radius.",
            "gaussian.Gaussian",
            is_exact=False,
            has_transform=True,
            default_tolerance=5e-3,
        ),
        Window(
            "cell",
            "cell",
            "Each cell of the grid itself. It takes no radius.",
            "cell.Cell",
            is_exact=True,
            has_transform=False,
            has_radius=False,
        ),
    )
}
