"""Repeat a measurement on subsamples of the particles, to see how far it has converged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._estimators.methods import METHODS
from ..._estimators.request import Grid, Request, Subsample
from ..._estimators.windows import WINDOWS
from ..._stats.convergence import Convergence, Flow, judge
from ..results.values import Values
from ..units.frame import AXES, Frame

_EIGHTHS = (Subsample(8, 0), Subsample(8, 7))
_SPARSE = Subsample(64, 0)
#: The subsamples are measured at about this many of the centres, if there are far more.
_ENOUGH_CENTRES = 4096


def convergence(
    measure: Callable[[Grid, Request], list[tuple[Values, dict[str, Any]]]],
    frame: Frame,
    cells: Grid,
    request: Request,
) -> Convergence:
    """Return the errors from sampling of the grid for a request of one radius. Collective."""
    method, window = METHODS[request.method], WINDOWS[request.window]
    assert method.calibration is not None
    request = replace(request, quantities=frozenset(), basics=request.basics - {"sampling"})
    ((values, made),) = measure(cells, request)
    some, index = _fewer(cells, frame.periodic) if window.has_radius else (cells, ...)

    def of_part(subsample: Subsample) -> Flow:
        return _flow(measure(some, replace(request, subsample=subsample))[0][0])

    whole, eighths = _flow(values, index), [of_part(eighth) for eighth in _EIGHTHS]
    try:
        sparse = of_part(_SPARSE)
    except ValueError:  # too few particles to define a field
        sparse = Flow(*(np.full_like(part, np.nan) for part in whole))
    result = judge(_flow(values), whole, eighths, sparse, method.calibration)
    size = f" of {made['radius_label']}" if window.has_radius else ""
    label = f"{method.label} method, {window.label} window{size}"
    return replace(result, label=label, units="" if values.hubble else "1/s")


def _fewer(cells: Grid, periodic: Any) -> tuple[Grid, Any]:
    """Return a coarser grid whose centres are among those of a grid, and their index in it."""
    dims, left = np.array(cells.dims), np.array(cells.left)
    stride = max(round((dims.prod() / _ENOUGH_CENTRES) ** (1 / max(int(np.sum(dims > 3)), 1))), 1)
    strides = np.clip(dims // 2, 1, stride)
    sides = (cells.right - left) / dims
    # An even stride shifts the grid by half a cell, which must not take it past an open edge.
    is_even = strides % 2 == 0
    counts = (dims - (is_even & ~np.array(periodic))) // strides
    left = left + is_even * sides / 2
    corners = (tuple(each.tolist()) for each in (left, left + counts * strides * sides, counts))
    index = np.ix_(*(s // 2 + s * np.arange(n) for s, n in zip(strides, counts, strict=True)))
    return Grid(*corners), index


def _flow(values: Values, index: Any = ...) -> Flow:
    """Return the fields that are judged at some of the centres, in units of H if that is known."""

    def read(name: str) -> np.ndarray:
        return values.evaluate(name)[index].ravel() / (values.hubble or 1)

    vorticity = np.array([read(f"vorticity_{axis}") for axis in AXES])
    return Flow(read("velocity_divergence"), read("shear_magnitude"), vorticity)
