"""The kernel that filters a mesh's Fourier modes, and adds those that a grid cannot tell apart."""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import kernel


class Modes(NamedTuple):
    """The modes along one axis."""

    #: Their wave numbers, in steps of the window's table.
    k: np.ndarray
    factors: np.ndarray
    #: The indices that the modes k and −k are added to. Along z, −1 stands for none.
    to: np.ndarray
    mirror_to: np.ndarray


@kernel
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
    for i in planes:
        for j in range(len(y.k)):
            across, factor = x.k[i] * x.k[i] + y.k[j] * y.k[j], x.factors[i] * y.factors[j]
            for m in range(len(z.k)):
                k = np.sqrt(across + z.k[m] * z.k[m])
                if k >= len(window) - 1:
                    break
                below = np.uint64(k)
                gain = window[below] + (k - below) * (window[below + np.uint64(1)] - window[below])
                value = spectrum[i, j, m] * (factor * z.factors[m])
                real, imaginary = value.real * gain, value.imag * gain
                if z.to[m] >= 0:
                    out[x.to[i], y.to[j], z.to[m]] += complex(real, imaginary)
                if z.mirror_to[m] >= 0:
                    out[x.mirror_to[i], y.mirror_to[j], z.mirror_to[m]] += complex(real, -imaginary)
