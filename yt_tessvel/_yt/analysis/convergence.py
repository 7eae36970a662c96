"""Repeat a measurement on subsamples of the particles, to see how far it has converged."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._estimators.methods import METHODS
from ..._estimators.request import Grid, Subsample
from ..._estimators.windows import WINDOWS
from ..._stats.convergence import Convergence, Flow, judge
from .. import support
from ..results.values import Values
from ..units.frame import AXES

if TYPE_CHECKING:
    from ..measurer import Measurer
    from ..request import Plan

_EIGHTHS = (Subsample(8, 0), Subsample(8, 7))
_SPARSE = Subsample(64, 0)
#: The subsamples are measured at about this many of the centres, if there are far more.
_ENOUGH_CENTRES = 4096


def convergence(measurer: Measurer, cells: Grid, plan: Plan, ranks: Any) -> Convergence:
    """Return the errors from sampling of the grid that a plan of one radius gives. Collective."""
    method = METHODS[plan.request.method]
    if method.calibration is None:
        raise ValueError(
            f'method="{method.name}" does not converge with more particles, as its mesh sets its '
            f"error; use {support.methods_that(lambda one: one.calibration is not None)}"
        )
    window = WINDOWS[plan.request.window]
    plan = plan.changed(quantities=frozenset(), basics=plan.request.basics - {"sampling"})
    ((values, made),) = measurer.measure(cells, plan, ranks)
    some, index = _fewer(cells, measurer.frame.periodic) if window.has_radius else (cells, ...)

    def measure(subsample: Subsample) -> Flow:
        return _flow(measurer.measure(some, plan.changed(subsample=subsample), ranks)[0][0])

    whole, eighths = _flow(values, index), [measure(eighth) for eighth in _EIGHTHS]
    try:
        sparse = measure(_SPARSE)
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
