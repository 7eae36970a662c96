"""The kernel that filters a mesh's Fourier modes, and adds those that a grid cannot tell apart.

Complex arrays are passed as real ones, with the two parts of each number side by side.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import traced_kernel
from ..._runtime.simd import floor, maximum, minimum, sqrt
from ..._runtime.tracing import Int, loop, when
from ..vectors import Pair, times


class Modes(NamedTuple):
    """The modes along one axis."""

    #: Their wave numbers, in steps of the window's table.
    k: np.ndarray
    factors: np.ndarray
    #: The indices that the modes k and −k are added to. Along z, −1 stands for none.
    to: np.ndarray
    mirror_to: np.ndarray


def _factor(modes: Modes, i: Int) -> Pair:
    return modes.factors[2 * i], modes.factors[2 * i + 1]


@traced_kernel
def fold(
    spectrum: np.ndarray,
    axes: tuple[Modes, Modes, Modes],
    window: np.ndarray,
    out: np.ndarray,
    planes: np.ndarray,
) -> None:
    """Add some planes of a real field's modes to `out`, each times its factors and the window.

    The window is interpolated in a table over |k| = 0, 1, …, and is 0 past the table's end.
    """
    x, y, z = axes
    for plane in loop(0, planes.shape[0]):
        i = planes[plane]
        for j in loop(0, y.k.shape[0]):
            across, factor = x.k[i] * x.k[i] + y.k[j] * y.k[j], times(_factor(x, i), _factor(y, j))
            lines = (x.to[i], y.to[j]), (x.mirror_to[i], y.mirror_to[j])
            reach = sqrt(maximum(window.shape[0] * window.shape[0] - across, 0.0)) / z.k[1]
            for m in loop(0, minimum(reach + 1.0, z.k.shape[0])):
                k = sqrt(across + z.k[m] * z.k[m])
                with when(k < window.shape[0] - 1):
                    below = floor(k)
                    gain = window[below] + (k - below) * (window[below + 1.0] - window[below])
                    mode = spectrum[i, j, 2 * m] * gain, spectrum[i, j, 2 * m + 1] * gain
                    real, imaginary = times(mode, times(factor, _factor(z, m)))
                    for line, to, sign in zip(
                        lines, (z.to[m], z.mirror_to[m]), (1.0, -1.0), strict=True
                    ):
                        with when(to >= 0):
                            out[(*line, 2 * to)] += real
                            out[(*line, 2 * to + 1)] += sign * imaginary
