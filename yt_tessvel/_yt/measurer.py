"""What stands behind a `VelocityField`: its particles, its engines, and how each result is made."""

from __future__ import annotations

import gc
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from .._estimators.request import Grid, Measurement, Points, Request
from .._estimators.windows import WINDOWS
from .._runtime.garbage import importing
from .._version import __version__
from . import mpi
from .io import streaming
from .on_demand.sampler import Sampler
from .reporter import YTReporter
from .request import Plan, make_plan
from .results.values import Values
from .snapshot.snapshot import Snapshot
from .units import arguments
from .units.cosmology import HUBBLE_100

if TYPE_CHECKING:
    from .._estimators.engine import Engine

#: Values in physical units, and the record of how they were made.
Result = tuple[Values, dict[str, Any]]


class Measurer:
    """Turns checked options into results. Calls from several threads take turns.

    `ranks` is yt's communicator, over which a call is collective, or None for this process alone.
    """

    def __init__(self, snapshot: Snapshot, thin: Any, workers: Any, memory_limit: Any) -> None:
        self.snapshot = snapshot
        self.frame = self.snapshot.frame
        self.workers = None if workers is None else arguments.whole(workers, "workers")
        self.memory_limit = (
            None if memory_limit is None else arguments.byte_count(memory_limit, "memory_limit")
        )
        self.thin = None if thin is None else self.frame.radius(thin, "thin")
        if self.thin == 0:
            raise ValueError("thin must be above 0; leave it out to keep every particle")
        self._reporter = YTReporter(self.frame)
        # By yt's communicator, which frees its MPI one when dropped; alone, by the snapshot.
        self._engines: WeakKeyDictionary[Any, Engine] = WeakKeyDictionary()
        self._lock = threading.RLock()

    def plan(self, radii: tuple[float, ...], **options: Any) -> Plan:
        """Check the options of one call, which are those of `make_plan`."""
        return make_plan(
            self.snapshot,
            radii,
            thinned=self.thin is not None,
            noisy=self.snapshot.has_velocity_errors,
            **options,
        )

    def plan_grid(
        self,
        radii: Any,
        dims: Any,
        left_edge: Any = None,
        right_edge: Any = None,
        window: Any = "tophat",
        **options: Any,
    ) -> tuple[Grid, Plan]:
        """Check the arguments of a grid, and that all ranks have the same. Collective."""
        has_radius = WINDOWS[arguments.choice(window, "window", WINDOWS)].has_radius
        if has_radius and radii is None:
            raise ValueError(
                'give a radius, such as (8, "Mpccm/h"), or window="cell" for the averages over '
                "the grid's own cells"
            )
        if not has_radius and radii is not None:
            raise ValueError(
                f'window="{window}" takes its size from the grid, and no radius; write '
                f'covering_grid(dims=128, window="{window}")'
            )
        cells = arguments.grid(self.frame, dims, left_edge, right_edge)
        if has_radius:
            sizes = arguments.radii(self.frame, radii)
        else:
            volume = np.prod(np.subtract(cells.right, cells.left) / cells.dims)
            sizes = (float(np.cbrt(3 * volume / (4 * np.pi))),)
        plan = self.plan(sizes, window=window, **options)
        mpi.require_same((cells, plan.request, plan.only), "grids or options")
        return cells, plan

    @contextmanager
    def engine(self, ranks: Any) -> Iterator[Engine]:
        """Lend the engine for some ranks to the calling thread alone."""
        with self._lock:
            key = ranks or self.snapshot
            if key not in self._engines:
                with importing():
                    from .._estimators.engine import Engine  # not at import: numba is slow to load

                self._engines[key] = Engine(
                    self.frame.box,
                    self.snapshot,
                    thin=self.thin,
                    workers=self.workers,
                    memory_limit=self.memory_limit,
                    mpi_comm=ranks and ranks.comm,
                    reporter=self._reporter,
                )
            try:
                yield self._engines[key]
            finally:
                self._reporter.end_progress()

    def measure(self, where: Grid | Points | np.ndarray, plan: Plan, ranks: Any) -> list[Result]:
        """Return the result for each radius of a plan, on a grid or at (n, 3) points."""
        if isinstance(where, Grid) and math.prod(where.dims) > 2**22:
            gc.collect()  # yt's datasets are cyclic, so discarded grids may still hold memory
        with self.engine(ranks) as engine:
            measured = engine.measure(where, plan.request)
        return [
            (plan.values(one), self.provenance(plan.request, radius, one))
            for radius, one in zip(plan.request.radii, measured, strict=True)
        ]

    def measure_each(self, points: np.ndarray, radii: np.ndarray, plan: Plan, ranks: Any) -> Result:
        """Return the result at points with a radius each. The plan has the least and greatest."""
        largest, is_ball = max(plan.request.radii), radii > 0
        balls = Points(points[is_ball], radii[is_ball] / largest)
        ((values, provenance),) = self.measure(balls, plan.changed(radii=(largest,)), ranks)
        if not is_ball.all():
            ((at_points, _),) = self.measure(points[~is_ball], plan.changed(radii=(0.0,)), ranks)
            for name, part in values.stored.items():
                values.stored[name] = whole = np.empty(len(points))
                whole[is_ball], whole[~is_ball] = part, at_points.stored[name]
        return values, provenance | {"radius": None, "radius_label": "one for each point"}

    def sampler(self, radius: Any, **options: Any) -> Sampler:
        """Return what evaluates the fields at any points, in this process alone."""
        size = arguments.radius(self.frame, radius)
        plan = self.plan((size,), **options)
        provenance = self.provenance(plan.request, size, Measurement({}))

        def measure(where: Grid | np.ndarray, **changes: Any) -> Values:
            changed = self.plan((size,), **options | changes) if changes else plan
            return self.measure(where, changed, None)[0][0]

        def is_defined(points: np.ndarray) -> np.ndarray:
            with self.engine(None) as engine:
                return engine.is_defined(points, plan.request)

        return Sampler(self.frame, plan.fields, provenance, measure, is_defined)

    def save(self, paths: list[Path], cells: Grid, plan: Plan, overwrite: bool) -> None:
        """Write the grid of each radius to its file, piece by piece. Collective."""
        from .._estimators.rows import output_bytes  # not at import: numba is slow to load

        def measure(part: Grid) -> list[Result]:
            # Kept blocks would grow to the whole box, and fill the memory that pieces save.
            changed = plan.changed(keep_blocks=part.dims == cells.dims)
            return self.measure(part, changed, mpi.current())

        # Every rank holds a piece, so more ranks take smaller ones where the cuts change no value.
        # Beyond eight, too many of them would lie outside each piece and wait.
        ranks = mpi.current()
        shrinking = min(ranks.size, 8) if ranks and plan.request.tolerance is None else 1
        streaming.save_in_pieces(
            paths,
            self.frame,
            cells,
            measure,
            cell_bytes=output_bytes(1, plan.request) * shrinking,
            field_count=len(plan.only or plan.fields),
            memory_limit=self.memory_limit,
            overwrite=overwrite,
        )

    def origin(self) -> dict[str, Any]:
        """Return the part of a result's provenance that says which particles it came from."""
        hubble, initial = self.frame.hubble, self.snapshot.initial
        return {
            "version": __version__,
            "source": self.snapshot.name,
            "particle_type": self.snapshot.selection,
            "hubble": hubble and 100 * hubble / HUBBLE_100,
            "thin": self.thin,
            "redshift_space": self.snapshot.redshift_space,
            "velocity_errors": self.snapshot.has_velocity_errors,
            "initial": initial and initial.name,
        }

    def provenance(self, request: Request, radius: float, result: Measurement) -> dict[str, Any]:
        """Return the record of how a result was made."""
        has_radius = WINDOWS[request.window].has_radius
        return self.origin() | {
            "radius": radius if has_radius else None,
            "radius_label": self.frame.describe(radius) if has_radius else None,
            "method": request.method,
            "window": request.window,
            "tolerance": request.tolerance,
            "path": result.path and result.path.value,
            "mesh": result.mesh and int(result.mesh),
            "errors": result.errors and {key: float(e) for key, e in result.errors.items()},
            **(result.details or {}),
        }
