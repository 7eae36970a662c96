"""An image of a smoothed field from as few of its pixels as give it to 1% of its rms.

A coarse lattice of pixels is evaluated first. Each step then halves its spacing by cubic
interpolation, and evaluates the new pixels only near places where the last step's interpolation
was wrong. So kinks, jumps and the edges of NaN are followed down to single pixels.
"""

from collections.abc import Callable

import numpy as np
import scipy  # which loads scipy.ndimage at first use, so that only plots wait for it

#: A miss is the error of an interpolated pixel. One of this share of the image's scale is
#: refined. The rms error ends several times lower.
_MISS = 0.035
#: Refining ends when the largest miss, and their rms over the whole image, are below these shares.
_SHARP, _ENOUGH = 0.2, 0.013
_MARGIN = 2  # coarse nodes past each edge, since every step of interpolation uses up one
_FEWEST_NODES = 8


def refined_image(
    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray],
    size: tuple[int, int],
    smooth_over: float,
    *,
    noise: float = 0.0,
    is_log: bool = False,
) -> np.ndarray:
    """Return the image, indexed by column and row.

    Parameters
    ----------
    evaluate
        Gives the values at columns and rows, which may lie past the image's edges.
    size
        The numbers of columns and of rows.
    smooth_over
        The smoothing radius in pixels. Below 4, every pixel is evaluated.
    noise
        Misses below this are never refined.
    is_log
        The image is for a logarithmic scale, so its low values must be accurate too.
    """
    widest = min(smooth_over / 2, min(size) / _FEWEST_NODES)
    if widest < 2:
        return evaluate(*np.indices(size).reshape(2, -1)).reshape(size)
    stride = 2 ** int(np.log2(widest))
    first = -_MARGIN * stride
    shape = [2 * (-(-count // stride) + 2 * _MARGIN) + 1 for count in size]
    # The first step needs all of its pixels, and every call of `evaluate` has a cost of its own.
    ahead = evaluate(*(first + stride // 2 * np.indices(shape).reshape(2, -1))).reshape(shape)
    image, scale = ahead[::2, ::2], scale_of(ahead)
    allowed = max(_MISS * scale, noise)
    low, high = np.fmin.reduce(image, None), np.fmax.reduce(image, None)
    is_whole = np.array_equal(image, image.round(), equal_nan=True)  # classes, say
    doubtful = np.ones(image.shape, bool)
    while stride > 1:
        first, stride = first + stride, stride // 2
        near_values = _halved(np.isfinite(image).astype(float), 1, 1) > 0
        image = _halved(image, 9 / 16, -1 / 16)
        wanted = (_halved(doubtful.astype(float), 1, 0) > 0) | np.isnan(image)
        wanted = (wanted | (is_whole & (image != image.round()))) & near_values
        wanted[::2, ::2] = False
        doubtful = np.zeros(image.shape, bool)
        if wanted.any():
            if ahead.size:
                found, ahead = ahead[2:-2, 2:-2][wanted], np.empty(0)
            else:
                found = evaluate(*(first + stride * np.array(np.nonzero(wanted))))
            misses = np.abs(found - image[wanted])
            limit = np.minimum(allowed, _MISS * np.abs(found)) if is_log else allowed
            doubtful[wanted] = np.isfinite(found) & ~(misses <= limit)
            doubtful = scipy.ndimage.binary_dilation(doubtful)
            if not is_log and _are_slight(misses[np.isfinite(found)], image.size, scale):
                doubtful[:] = False
            image[wanted] = found
            low, high = np.fmin.reduce(found, initial=low), np.fmax.reduce(found, initial=high)
    # Cubics overshoot, which could make a magnitude negative.
    return image[-first : size[0] - first, -first : size[1] - first].clip(low, high)


def scale_of(values: np.ndarray) -> float:
    """Return the scale for an image's errors: its standard deviation, or at least half its rms."""
    finite = values[np.isfinite(values)]
    return float(max(finite.std(), np.sqrt(np.mean(finite**2)) / 2)) if finite.size else 0.0


def _are_slight(misses: np.ndarray, pixels: int, scale: float) -> bool:
    """Return whether the interpolation's errors are all so small that refining may stop."""
    is_mild = (misses <= _SHARP * scale).all()
    return bool(is_mild and np.sum(misses**2) <= pixels * (_ENOUGH * scale) ** 2)


def _halved(nodes: np.ndarray, near: float, far: float) -> np.ndarray:
    """Return a lattice of half the spacing, without the outermost nodes.

    Each new node is `near` times its two nearest neighbours in line, plus `far` times the next two.
    """
    for _ in range(2):
        finer = np.empty((2 * len(nodes) - 5, nodes.shape[1]))
        finer[::2] = nodes[1:-1]
        finer[1::2] = near * (nodes[1:-2] + nodes[2:-1]) + far * (nodes[:-3] + nodes[3:])
        nodes = finer.T
    return nodes
