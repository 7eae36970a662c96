"""Repeat a measurement on subsamples of the particles, to see how far it has converged."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._estimators.methods import METHODS
from .._estimators.request import Grid, Subsample
from .._stats.convergence import Convergence, Flow, judge
from . import support
from .fields import AXES
from .values import Values

if TYPE_CHECKING:
    from .measurer import Measurer
    from .plan import Plan

_EIGHTHS = (Subsample(8, 0), Subsample(8, 7))
_SPARSE = (Subsample(64, 0),)


def convergence(measurer: Measurer, cells: Grid, plan: Plan, ranks: Any) -> Convergence:
    """Return the errors from sampling of the grid that a plan of one radius gives. Collective."""
    method = METHODS[plan.request.method]
    if method.calibration is None:
        raise ValueError(
            f'method="{method.name}" does not converge with more particles, as its mesh sets its '
            f"error; use {support.methods_that(lambda one: one.calibration is not None)}"
        )
    plan = plan.changed(quantities=frozenset(), basics=plan.request.basics - {"sampling"})
    ((values, provenance),) = measurer.measure(cells, plan, ranks)
    flows = [_flow(values)]
    for subsample in (*_EIGHTHS, *_SPARSE):
        flows.append(_flow(measurer.measure(cells, plan.changed(subsample=subsample), ranks)[0][0]))
    known = np.all([np.isfinite(flow.theta) for flow in flows], axis=0)
    whole, *parts = (flow.at(known) for flow in flows)
    result = judge(whole, parts[: len(_EIGHTHS)], parts[len(_EIGHTHS) :], method.calibration)
    label = f"{method.label} method, R = {provenance['radius_label']}"
    return replace(result, label=label, units="" if values.hubble else "1/s")


def _flow(values: Values) -> Flow:
    """Return the fields that are judged, in units of H if that is known."""

    def read(name: str) -> np.ndarray:
        return values.evaluate(name).ravel() / (values.hubble or 1)

    vorticity = np.array([read(f"vorticity_{axis}") for axis in AXES])
    return Flow(read("velocity_divergence"), read("shear_magnitude"), vorticity)
