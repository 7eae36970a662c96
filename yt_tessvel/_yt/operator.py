"""The analysis operator: from particles to averages over balls, as yt grids and fields."""

from __future__ import annotations

import gc
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from unyt import UnitRegistry, unyt_array
from yt.data_objects.construction_data_containers import YTCoveringGrid

from .._estimators.request import Grid, Measurement, Request, Source
from .._version import __version__
from . import arguments, derived, parallel, reading
from .companion import TessvelDataset, make_grid
from .fields import why_missing
from .frame import HUBBLE_100
from .plan import Plan, make_plan
from .reporter import YTReporter
from .spectra import PowerSpectra, with_units
from .values import PointValues, Values

if TYPE_CHECKING:
    from .._estimators.engine import Engine
    from .._estimators.tessellation.arrays import Tessellation

FieldNames = Iterable[str | tuple[str, str]]


class VelocityField:
    """The velocity field of a set of particles, defined everywhere by their tessellation.

    >>> flow = tv.VelocityField(yt.load("snapshot.hdf5"))
    >>> grid = flow.covering_grid((8, "Mpccm/h"), 64)
    >>> yt.SlicePlot(grid.ds, "z", ("tessvel", "theta")).save()

    The particles are read and tessellated at first use, and kept for later calls. A length is
    a ``(value, "unit")`` pair or a quantity; ``code_length`` means the file's coordinates.

    Parameters
    ----------
    source
        A yt dataset, or a region or sphere of one.
    particle_type
        A type, filter or union. By default the dark matter if it is marked, else all particles.
    hubble
        H(z), such as ``(70, "km/s/Mpc")``. By default that of the snapshot's cosmology.
    workers
        The number of threads. By default the cores that this process may use.
    periodic
        One flag or three. By default what the file says.
    thin
        A cell size, to keep only the first particle of each cell of eight shifted grids.
    memory_limit
        Such as ``"4GiB"``, or bytes. By default what this process may use.
    """

    def __init__(
        self,
        source: Any,
        particle_type: str | None = None,
        *,
        hubble: Any = None,
        workers: int | None = None,
        periodic: bool | Iterable[bool] | None = None,
        thin: Any = None,
        memory_limit: str | int | None = None,
    ) -> None:
        self._set_resources(workers, memory_limit)
        snapshot = reading.open_snapshot(source, particle_type, hubble=hubble, periodic=periodic)
        self._set_particles(snapshot, thin)

    @classmethod
    def from_arrays(
        cls,
        positions: Any,
        velocities: Any,
        box: Any,
        *,
        workers: int | None = None,
        thin: Any = None,
        memory_limit: str | int | None = None,
        **description: Any,
    ) -> VelocityField:
        """The field of (n, 3) positions and peculiar velocities, plain or with units.

        >>> flow = tv.VelocityField.from_arrays((x, "Mpc"), (v, "km/s"), 100)

        Parameters
        ----------
        box
            One side, three sides or ``[[x0, x1], [y0, y1], [z0, z1]]``, in the positions' unit
            unless it has its own.
        workers, thin, memory_limit
            As for the class.
        **description
            ``masses``, ``ids``, and ``fields``, a mapping of further scalars; ``hubble``;
            ``periodic`` (True); ``length_unit``, ``velocity_unit`` and ``mass_unit`` for plain
            arrays; and a cosmology: ``hubble_constant`` (h) and ``omega_matter``, with
            ``redshift`` (0), ``omega_lambda`` (flat), ``omega_radiation``, ``w_0`` and ``w_a``.
        """
        flow = cls.__new__(cls)
        flow._set_resources(workers, memory_limit)
        flow._set_particles(reading.from_arrays(positions, velocities, box, **description), thin)
        return flow

    def __repr__(self) -> str:
        return f"<VelocityField of {self._snapshot.name} ({self._snapshot.selection})>"

    def covering_grid(
        self,
        radius: Any,
        dims: int | Iterable[int],
        *,
        method: str = "delaunay",
        fields: FieldNames = (),
        left_edge: Any = None,
        right_edge: Any = None,
        tolerance: float | None = None,
        window: str = "tophat",
        mesh: int | None = None,
    ) -> YTCoveringGrid:
        """A yt covering grid of the averages over a ball about each cell's centre.

        Its fields have the type ``"tessvel"``, and ``grid.ds`` is a dataset for yt's plots.
        All the work is done in this call, which is collective under MPI.

        Parameters
        ----------
        radius
            The ball's. 0 gives the unsmoothed Delaunay field.
        dims
            The number of cells: one number or three.
        method
            ``"delaunay"``, ``"voronoi"``, or the older baseline ``"two-step"``.
        fields
            Those that cost extra, such as ``"delta"``, and any scalar particle fields.
        left_edge, right_edge
            The corners of a part of the box, which may cross a periodic edge.
        tolerance
            Allow this rms error of θ over its rms, for speed. By default the result is exact.
        window
            ``"tophat"``, or with a tolerance ``"gaussian"``, whose deviation is the radius.
        mesh
            The cells along the longest side of the two-step method's mesh.
        """
        return self.covering_grids(
            [radius],
            dims,
            method=method,
            fields=fields,
            left_edge=left_edge,
            right_edge=right_edge,
            tolerance=tolerance,
            window=window,
            mesh=mesh,
        )[0]

    def covering_grids(
        self,
        radii: Any,
        dims: int | Iterable[int],
        *,
        method: str = "delaunay",
        fields: FieldNames = (),
        left_edge: Any = None,
        right_edge: Any = None,
        tolerance: float | None = None,
        window: str = "tophat",
        mesh: int | None = None,
    ) -> list[YTCoveringGrid]:
        """One `covering_grid` for each radius, from one pass over the tessellation.

        >>> grids = flow.covering_grids(([8, 12, 16], "Mpccm/h"), 64)
        """
        frame = self._snapshot.frame
        with parallel.together():
            cells = arguments.grid(frame, dims, left_edge, right_edge)
            sizes = arguments.radii(frame, radii)
            plan = self._plan(sizes, method, fields, mesh, tolerance=tolerance, window=window)
        parallel.require_same((cells, plan.request), "grids or options")
        if math.prod(cells.dims) > 2**22:
            gc.collect()  # yt's datasets are cyclic, so discarded grids may still hold memory
        with self._engine(parallel.current()) as engine:
            measured = engine.measure(cells, plan.request)
        with parallel.together():
            return [
                make_grid(frame, cells, plan.values(one), self._record(plan.request, size, one))
                for size, one in zip(sizes, measured, strict=True)
            ]

    def at(
        self,
        points: Any,
        radius: Any,
        *,
        method: str = "delaunay",
        fields: FieldNames = (),
        mesh: int | None = None,
    ) -> Mapping[str, unyt_array]:
        """The same fields as a grid's, by name, at points of shape (..., 3).

        >>> flow.at(([[10, 20, 30]], "Mpccm/h"), (8, "Mpccm/h"))["theta"]

        Points without a unit are in ``code_length``. The other arguments are as for
        `covering_grid`. Under MPI the call is collective, with the same points on all ranks.
        """
        frame = self._snapshot.frame
        with parallel.together():
            given = arguments.points(frame, points)
            centres = np.ascontiguousarray(given.reshape(-1, 3))
            plan = self._plan((arguments.radius(frame, radius),), method, fields, mesh)
        if parallel.current() is not None:
            parallel.require_same((derived.digest(centres), plan.request), "points or options")
        values = self._measure(centres, plan, parallel.current())
        return PointValues(values, given.shape[:-1], self._registry)

    def add_fields(
        self,
        radius: Any,
        *,
        method: str = "delaunay",
        suffix: str = "",
        fields: FieldNames = (),
        mesh: int | None = None,
    ) -> None:
        """Register the fields on the snapshot itself, to be evaluated on demand.

        Cells get ``("tessvel", "theta")`` and the like, and the chosen particles
        ``(particle_type, "tessvel_theta")``. `suffix` is added to the names; a second call with
        the same one replaces the first. The other arguments are as for `covering_grid`. Under
        MPI each rank that reads such a field reads and tessellates the particles by itself.
        """
        snapshot = self._snapshot
        if snapshot.ds is None:
            raise ValueError("arrays have no yt dataset to add fields to; use covering_grid or at")
        if not isinstance(suffix, str):
            raise TypeError(f'suffix must be a string such as "_8", got {suffix!r}')
        plan = self._plan((arguments.radius(snapshot.frame, radius),), method, fields, mesh)
        derived.add_fields(
            snapshot.ds,
            snapshot.particle_type,
            plan.fields,
            suffix,
            lambda centres: self._measure(centres, plan, None),
        )

    def power_spectra(self, dims: int = 128, *, method: str = "delaunay") -> PowerSpectra:
        """The volume-weighted spectra of θ, δ and ω in a periodic box. Collective under MPI.

        `dims` is the number of cells along the longest side of the mesh, and `method` is
        ``"delaunay"`` or ``"voronoi"``.
        """
        frame = self._snapshot.frame
        with parallel.together():
            dims = arguments.whole(dims, "dims", 4)
            arguments.choice(method, "method", ("delaunay", "voronoi"))
            if frame.hubble is None:
                raise ValueError(why_missing("theta").partition(", or use")[0])
            if not all(frame.periodic):
                raise ValueError(
                    f"power spectra need a whole periodic box, but periodic is {frame.periodic}; "
                    "if the data do wrap, give periodic=True"
                )
        parallel.require_same((dims, method), "options")
        with self._engine(parallel.current()) as engine:
            return with_units(engine.spectra(dims, method), frame, frame.hubble, self._registry)

    def tessellation(self) -> Tessellation:
        """The Delaunay tetrahedra and Voronoi cells, as read-only arrays in the file's units.

        Under MPI, the rank that calls this builds all of it by itself.
        """
        with self._engine(None) as engine:
            return engine.tessellation()

    def _set_resources(self, workers: Any, memory_limit: Any) -> None:
        self._workers = None if workers is None else arguments.whole(workers, "workers")
        self._memory_limit = (
            None if memory_limit is None else arguments.byte_count(memory_limit, "memory_limit")
        )

    def _set_particles(self, snapshot: reading.Snapshot, thin: Any) -> None:
        self._snapshot = snapshot
        self._thin = None if thin is None else snapshot.frame.radius(thin, "thin")
        if self._thin == 0:
            raise ValueError("thin must be above 0; leave it out to keep every particle")
        self._reporter = YTReporter(snapshot.frame)
        # By yt's communicator, which frees its MPI one when dropped; alone, by the snapshot.
        self._engines: WeakKeyDictionary[Any, Engine] = WeakKeyDictionary()

    @contextmanager
    def _engine(self, ranks: Any) -> Iterator[Engine]:
        """The engine for yt's communicator `ranks`, or with None for this process alone."""
        from .._estimators.engine import Engine  # not at import: numba is slow to load

        key, snapshot = ranks or self._snapshot, self._snapshot
        if key not in self._engines:
            self._engines[key] = Engine(
                snapshot.frame.left,
                snapshot.frame.right,
                snapshot.frame.periodic,
                Source(
                    snapshot.chunks,
                    snapshot.count_hint,
                    reading.Tally.of,
                    lambda tallies: snapshot.check(reading.Tally.total(tallies)),
                ),
                thin=self._thin,
                workers=self._workers,
                memory_limit=self._memory_limit,
                mpi_comm=ranks and ranks.comm,
                reporter=self._reporter,
            )
        try:
            yield self._engines[key]
        finally:
            self._reporter.end_progress()

    def _plan(
        self, radii: tuple[float, ...], method: Any, fields: Any, mesh: Any, **more: Any
    ) -> Plan:
        options = {"method": method, "fields": fields, "mesh": mesh, **more}
        return make_plan(self._snapshot, radii, thinned=self._thin is not None, **options)

    def _measure(self, centres: Grid | np.ndarray, plan: Plan, ranks: Any) -> Values:
        with self._engine(ranks) as engine:
            return plan.values(engine.measure(centres, plan.request)[0])

    @cached_property
    def _registry(self) -> UnitRegistry:
        """yt's units, with the corrected code_length, h and scale factor."""
        return TessvelDataset(self._snapshot.frame, (1, 1, 1), "units").unit_registry

    def _record(self, request: Request, radius: float, result: Measurement) -> dict[str, Any]:
        """How a grid was made."""
        snapshot, frame = self._snapshot, self._snapshot.frame
        return {
            "version": __version__,
            "source": snapshot.name,
            "particle_type": snapshot.selection,
            "hubble": frame.hubble and 100 * frame.hubble / HUBBLE_100,
            "thin": self._thin,
            "radius": radius,
            "radius_label": frame.describe(radius),
            "method": request.method,
            "window": request.window,
            "tolerance": request.tolerance,
            "mesh": result.mesh and int(result.mesh),
            "errors": result.errors and {key: float(e) for key, e in result.errors.items()},
        }


def snapshot_of(flow: VelocityField) -> reading.Snapshot:
    """The particles behind a flow, for the layer above."""
    return flow._snapshot
