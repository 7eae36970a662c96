"""The analysis operator: from particles to averages over windows, as yt grids and fields."""

from __future__ import annotations

import gc
import inspect
import math
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike
from yt.data_objects.construction_data_containers import YTCoveringGrid

from .._errors import option
from .._estimators.methods import METHODS
from .._estimators.request import Grid, Measurement, Points, Request
from .._estimators.windows import WINDOWS
from .._runtime.garbage import importing
from . import mpi, support
from .aliases import (
    Dims,
    FieldNames,
    Length,
    Lengths,
    PathName,
    Positions,
    QuantityLike,
    YTContainer,
    YTDataset,
)
from .analysis.convergence import Convergence, convergence
from .analysis.spectra import power_spectra
from .io import files, streaming
from .on_demand import derived
from .on_demand.sampler import Sampler, digest
from .reporter import YTReporter
from .request import (
    Result,
    field_list,
    fields_of,
    grid_request,
    make_request,
    provenance,
    results_of,
)
from .results.grid import make_grid
from .results.profiles import Profiles, measure_profiles
from .results.spectra import PowerSpectra
from .results.values import PointValues, Values
from .snapshot.arrays import from_arrays
from .snapshot.dataset import open_snapshot
from .snapshot.loading import true_length
from .snapshot.observed import ObservedSnapshot
from .snapshot.physics import check_points
from .snapshot.pieces import Piece, PieceSnapshot
from .snapshot.snapshot import SOURCES
from .units import arguments
from .units.quantities import as_quantity, use_true_lengths

if TYPE_CHECKING:
    from .._estimators.engine import Engine
    from .._estimators.tessellation_arrays import Tessellation

use_true_lengths(true_length)


class VelocityField:
    """The velocity field of a set of particles, defined everywhere by their tessellation.

    The particles are read and tessellated at first use, and kept for later calls. A length is
    a ``(value, "unit")`` pair or a quantity; ``code_length`` means the file's coordinates.
    ``print(flow)`` shows each unit and convention, and where it came from. A flow can be pickled.

    Parameters
    ----------
    source : path, yt dataset or yt data object
        A snapshot's path, which `load_snapshot` opens; a dataset; or a region or sphere of one.
    particle_type : str, optional
        A type, filter or union. By default the dark matter if it is marked, else all particles.
    hubble : quantity, optional
        H(z), such as ``(70, "km/s/Mpc")``. By default that of the snapshot's cosmology.
    workers : int, optional
        The number of threads. By default the cores that this process may use.
    periodic : bool or three of them, optional
        Which axes wrap. By default what the file says.
    thin : length, optional
        Thin the particles as Bernardeau & van de Weygaert (1996) did. That leaves a few in each
        cell of this size, so that clusters are sampled no more finely than voids.
    memory_limit : str or int, optional
        Such as ``"4GiB"``, or bytes. By default what this process may use.
    scratch : path, optional
        The folder for particles that do not fit in memory; see :doc:`large`. By default the
        system's temporary folder.
    redshift_space : str or position, optional
        Move each particle along the line of sight by its velocity over H(z). Give an axis such
        as ``"z"``, or for open data the observer's position.
    velocity_errors : str or three of them, optional
        The particle field that holds the standard error of each velocity component, or one for
        each component. Results then have the field ``theta_noise``.
    initial : path or yt dataset, optional
        The run's initial conditions, for the sheet method where the IDs do not give the lattice.

    Examples
    --------
    >>> flow = tv.VelocityField("snapshot.hdf5")
    >>> grid = flow.covering_grid((12, "Mpccm/h"), 16)
    >>> grid["tessvel", "theta"].shape
    (16, 16, 16)
    """

    def __init__(
        self,
        source: PathName | YTDataset | YTContainer,
        particle_type: str | None = None,
        *,
        hubble: QuantityLike | None = None,
        workers: int | None = None,
        periodic: bool | Iterable[bool] | None = None,
        thin: Length | None = None,
        memory_limit: str | int | None = None,
        scratch: PathName | None = None,
        redshift_space: Positions | None = None,
        velocity_errors: FieldNames | None = None,
        initial: PathName | YTDataset | None = None,
    ) -> None:
        snapshot = open_snapshot(source, particle_type, hubble=hubble, periodic=periodic)
        if initial is not None:
            initial = open_snapshot(initial, particle_type, hubble=None, periodic=periodic)
        observed = ObservedSnapshot(
            snapshot,
            thin=thin,
            redshift_space=redshift_space,
            velocity_errors=velocity_errors,
            initial=initial,
        )
        self._start(observed, workers, memory_limit, scratch)

    @classmethod
    def from_arrays(
        cls,
        positions: Positions,
        velocities: QuantityLike,
        box: Lengths | None = None,
        *,
        workers: int | None = None,
        thin: Length | None = None,
        memory_limit: str | int | None = None,
        scratch: PathName | None = None,
        redshift_space: Positions | None = None,
        initial: Positions | None = None,
        **description: Any,
    ) -> VelocityField:
        """Return the field of some positions and peculiar velocities.

        Parameters
        ----------
        positions, velocities : (n, 3) arrays
            Plain arrays, ``(array, "unit")`` pairs or quantities.
        box : number or array, optional
            One side, three sides or ``[[x0, x1], [y0, y1], [z0, z1]]``, in the positions' unit
            unless it has its own. Without one, the data are an open catalogue.
        workers, thin, memory_limit, scratch, redshift_space
            As for the class.
        initial : (n, 3) array, optional
            The same particles' initial positions, in the same order, for the sheet method.
        **description
            ``masses``, ``ids``, and ``fields``, a mapping of further scalars.
            ``velocity_errors``: one value, one for each object, or one for each component.
            ``hubble``, and ``periodic``, which is True if there is a box.
            ``length_unit``, ``velocity_unit`` and ``mass_unit`` for plain arrays.
            A cosmology: ``hubble_constant`` (h) and ``omega_matter``, with ``redshift`` (0),
            ``omega_lambda`` (flat), ``omega_radiation``, ``w_0`` and ``w_a``.

        Returns
        -------
        VelocityField

        Examples
        --------
        A flow that adds a tenth to the Hubble expansion has θ = 0.3.

        >>> x = np.random.default_rng(0).uniform(-50, 50, (500, 3))
        >>> local = tv.VelocityField.from_arrays(
        ...     (x, "Mpc"), (7 * x, "km/s"), hubble=(70, "km/s/Mpc")
        ... )
        >>> round(float(local.at([0, 0, 0], (10, "Mpc"))["theta"]), 9)
        0.3
        """
        if initial is not None and description.get("ids") is None:
            quantity = as_quantity(positions, "positions")
            rows = positions if quantity is None else quantity.numbers
            description["ids"] = np.arange(len(cast(Sized, rows)))
        snapshot, first = from_arrays(positions, velocities, box, **description), None
        if initial is not None:
            start, frame = arguments.coordinates(snapshot.frame, initial, "initial"), snapshot.frame
            edges, ids = np.transpose([frame.left, frame.right]), description["ids"]
            if start.shape != (len(ids), 3):
                raise ValueError(f"initial must have the positions' shape, got {start.shape}")
            first = from_arrays(start, 0 * start, edges, ids=ids, periodic=frame.periodic)
        observed = ObservedSnapshot(
            snapshot, thin=thin, redshift_space=redshift_space, initial=first
        )
        flow = cls.__new__(cls)
        flow._start(observed, workers, memory_limit, scratch)
        return flow

    @classmethod
    def from_pieces(
        cls,
        pieces: Sequence[Piece],
        box: Lengths | None,
        *,
        workers: int | None = None,
        thin: Length | None = None,
        memory_limit: str | int | None = None,
        scratch: PathName | None = None,
        redshift_space: Positions | None = None,
        initial: Sequence[Piece] | None = None,
        **description: Any,
    ) -> VelocityField:
        """Return the field of particles that your own functions read, a piece at a time.

        The call is collective under MPI, where each rank calls only its share of the pieces.
        :doc:`pieces` has recipes for Abacus and MP-Gadget.

        Parameters
        ----------
        pieces : list of functions without arguments
            Each returns a mapping with ``"positions"`` and ``"velocities"``, and perhaps
            ``"masses"``, ``"ids"``, ``"velocity_errors"`` and further scalars. Pieces come in any
            order and may be empty. One that is called again must return the same particles.
        box, workers, thin, memory_limit, scratch, redshift_space
            As for `from_arrays`. A box of None stands for an open catalogue.
        initial : list of functions, optional
            The pieces of the run's initial conditions, in the same units, for the sheet method.
        **description
            The units, cosmology, ``hubble`` and ``periodic``, as for `from_arrays`. ``masses`` and
            ``velocity_errors`` may give one value for all the particles.

        Returns
        -------
        VelocityField

        Examples
        --------
        >>> def piece(seed):
        ...     x = np.random.default_rng(seed).uniform(-50, 50, (250, 3))
        ...     return {"positions": (x, "Mpc"), "velocities": (7 * x, "km/s")}
        >>> pieces = [lambda: piece(0), lambda: piece(1)]
        >>> local = tv.VelocityField.from_pieces(pieces, None, hubble=(70, "km/s/Mpc"))
        >>> round(float(local.at([0, 0, 0], (10, "Mpc"))["theta"]), 9)
        0.3
        """
        observed = ObservedSnapshot(
            PieceSnapshot(pieces, box, **description),
            thin=thin,
            redshift_space=redshift_space,
            initial=None if initial is None else PieceSnapshot(initial, box, **description),
        )
        flow = cls.__new__(cls)
        flow._start(observed, workers, memory_limit, scratch)
        return flow

    def __repr__(self) -> str:
        return f"<VelocityField of {self._snapshot.name} ({self._snapshot.selection})>"

    def __str__(self) -> str:
        """Return each unit and convention that the flow works with, and where it came from."""
        rows = self._snapshot.conventions().items()
        lines = (f"  {name:<10} {row['value']} ({SOURCES[row['source']]})" for name, row in rows)
        return "\n".join([repr(self), *lines])

    def __getstate__(self) -> tuple[Any, ...]:
        """Pickle the snapshot and the options. The copy reads and tessellates for itself."""
        return self._snapshot, self._workers, self._memory_limit, self._scratch

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._start(*state)

    def covering_grid(
        self,
        radius: Length | None = None,
        dims: Dims | None = None,
        *,
        method: str = "delaunay",
        fields: FieldNames = (),
        left_edge: Positions | None = None,
        right_edge: Positions | None = None,
        tolerance: float | None = None,
        window: str = "tophat",
        mesh: int | None = None,
    ) -> YTCoveringGrid:
        """Return a yt covering grid of the averages over a window about each cell's centre.

        All the work is done in this call, which is collective under MPI.

        Parameters
        ----------
        radius : length
            The window's radius. 0 gives the unsmoothed field. ``window="cell"`` takes none.
        dims : int or three of them
            The number of cells along each axis.
        method : str, optional
            How the particles define the field; see :doc:`choosing`.
        fields : list, optional
            Fields that cost extra, such as ``"delta"``, and any scalar particle fields.
        left_edge, right_edge : position, optional
            The corners of a part of the box, which may cross a periodic edge.
        tolerance : float, optional
            Allow this rms error of θ over its rms, for speed. By default the result is exact,
            but the sheet method takes 1e-2, and otherwise the Gaussian window 5e-3.
        window : str, optional
            The weight that the field is averaged with; see :doc:`choosing`.
        mesh : int, optional
            The cells along the longest side of the two-step method's mesh.

        Returns
        -------
        yt covering grid
            Its fields have the type ``"tessvel"``. ``grid.ds`` is a dataset for yt's plots, and
            ``grid.ds.parameters["tessvel"]`` says how it was made.

        Examples
        --------
        >>> part = flow.covering_grid((8, "Mpccm/h"), (8, 8, 1), right_edge=(20, "Mpccm/h"))
        >>> part["tessvel", "vorticity_z"].units
        1/s
        """
        return self.covering_grids(
            None if radius is None else [radius],
            dims,
            method=method,
            fields=fields,
            left_edge=left_edge,
            right_edge=right_edge,
            tolerance=tolerance,
            window=window,
            mesh=mesh,
        )[0]

    @mpi.together()
    def covering_grids(
        self,
        radii: Lengths | None,
        dims: Dims | None,
        *,
        method: str = "delaunay",
        fields: FieldNames = (),
        left_edge: Positions | None = None,
        right_edge: Positions | None = None,
        tolerance: float | None = None,
        window: str = "tophat",
        mesh: int | None = None,
    ) -> list[YTCoveringGrid]:
        """Return one `covering_grid` for each radius, from one pass over the tessellation.

        Parameters
        ----------
        radii : lengths
            A list of lengths, or a list of numbers with one unit.
        dims, method, fields, left_edge, right_edge, tolerance, window, mesh
            As for `covering_grid`.

        Returns
        -------
        list of yt covering grids

        Examples
        --------
        >>> small, large = flow.covering_grids(([8, 16], "Mpccm/h"), 8)
        >>> bool(small["tessvel", "theta"].std() > large["tessvel", "theta"].std())
        True
        """
        options = {"method": method, "fields": fields, "tolerance": tolerance, "mesh": mesh}
        snapshot = self._snapshot
        cells, request = grid_request(
            snapshot, radii, dims, left_edge, right_edge, window, **options
        )
        return [make_grid(snapshot.frame, cells, *each) for each in self._measure(cells, request)]

    def save_grid(
        self,
        path: PathName,
        radius: Length | None = None,
        dims: Dims | None = None,
        *,
        only: FieldNames | None = None,
        overwrite: bool = False,
        resume: bool = False,
        dtype: DTypeLike = "float64",
        **options: Any,
    ) -> Path:
        """Write a `covering_grid` straight to a file, so that no process holds all of it.

        A large grid is measured in tiles, and each rank writes those that it measures. The file
        opens with `load` and ``yt.load``. The call is collective under MPI; see :doc:`large`.

        Parameters
        ----------
        path : path
            The file, whose name ends in ``.h5``.
        radius, dims
            As for `covering_grid`.
        only : list, optional
            Compute and write just these fields. By default all that the grid would have.
        overwrite : bool, optional
            Replace a file that is there, once the new one is complete.
        resume : bool, optional
            Go on from the tiles that an interrupted run of the same job has finished. If the
            file is that job's finished result, return at once.
        dtype : str, optional
            ``"float32"`` halves the file, and keeps seven digits.
        **options
            Any other options of `covering_grid`.

        Returns
        -------
        pathlib.Path

        Examples
        --------
        >>> path = flow.save_grid("theta.h5", (12, "Mpccm/h"), 16, only=["theta"])
        >>> tv.load(path)["tessvel", "theta"].shape
        (16, 16, 16)
        """
        radii = None if radius is None else [radius]
        options |= {"only": only, "overwrite": overwrite, "resume": resume, "dtype": dtype}
        return save_grids(self, [path], radii, dims, **options)[0]

    @mpi.together()
    def at(
        self,
        points: Positions,
        radius: Lengths,
        *,
        method: str = "delaunay",
        fields: FieldNames = (),
        tolerance: float | None = None,
        window: str = "tophat",
        mesh: int | None = None,
    ) -> PointValues:
        """Return the same fields as a grid's, averaged over a window about each of some points.

        Under MPI the call is collective, with the same points on all ranks.

        Parameters
        ----------
        points : positions of shape (..., 3)
            Without a unit, they are in ``code_length``.
        radius : length or lengths
            One radius, or one for each point.
        window : str, optional
            ``"tophat"`` or ``"gaussian"``.
        method, fields, tolerance, mesh
            As for `covering_grid`. At points, only the sheet and the Gaussian use a tolerance.

        Returns
        -------
        mapping
            Arrays with units, by the names of the fields. ``pandas.DataFrame``,
            ``astropy.table.Table``, `moments` and `save` take it as it is.

        Examples
        --------
        >>> haloes = ([[10, 20, 30], [40, 50, 60]], "Mpccm/h")
        >>> flow.at(haloes, ([6, 9], "Mpccm/h"))["theta"].shape
        (2,)
        """
        frame = self._snapshot.frame
        given = arguments.points(frame, points).copy()
        centres = given.reshape(-1, 3)
        radii = arguments.radius_per_point(frame, radius, given.shape[:-1])
        ends = {float(np.min(radii)), float(np.max(radii))} if np.size(radii) else {0.0}
        request = make_request(
            self._snapshot,
            tuple(sorted(ends)),
            method=method,
            fields=fields,
            tolerance=tolerance,
            window=_window_at_points(window),
            mesh=mesh,
        )
        if mpi.current() is not None:
            asked = digest(centres), digest(np.ravel(radii)), request
            mpi.require_same(asked, "points or options")
        check_points(self._snapshot, points, centres)
        if len(ends) > 1:
            values, record = self._measure_each(centres, np.ravel(radii), request)
        else:
            ((values, record),) = self._measure(centres, request)
        return PointValues(values, frame, given, radii, record)

    @mpi.together()
    def profiles(
        self,
        centres: Positions,
        radii: Lengths,
        scale: Lengths | None = None,
        *,
        method: str = "delaunay",
        fields: FieldNames = (),
        tolerance: float | None = None,
        mesh: int | None = None,
    ) -> Profiles:
        """Return the averages over balls of every radius about every centre, from one pass.

        Under MPI the call is collective, with the same centres on all ranks.

        Parameters
        ----------
        centres : positions of shape (n, 3)
            Without a unit, they are in ``code_length``.
        radii : lengths or numbers
            The m radii. With `scale` they are plain multiples of it.
        scale : lengths, optional
            One length for each centre, such as a void's radius.
        method, fields, tolerance, mesh
            As for `at`. The field ``"delta"`` always comes.

        Returns
        -------
        Profiles
            It is indexed like the result of `at`, with shape (n, m), and has the field
            ``"radial_velocity"`` too. Its ``stack`` averages over the centres.

        Examples
        --------
        >>> voids = ([[10, 20, 30], [40, 50, 60]], "Mpccm/h")
        >>> flow.profiles(voids, [0.5, 1, 2], ([9, 12], "Mpccm/h"))["radial_velocity"].shape
        (2, 3)
        """
        wanted = [*field_list(self._snapshot, fields), "delta"]
        at = partial(self.at, method=method, fields=wanted, tolerance=tolerance, mesh=mesh)
        return measure_profiles(at, self._snapshot.frame, centres, radii, scale)

    def add_fields(
        self,
        radius: Length,
        *,
        method: str = "delaunay",
        suffix: str = "",
        fields: FieldNames = (),
        tolerance: float | None = None,
        window: str = "tophat",
        mesh: int | None = None,
    ) -> None:
        """Register the fields on the snapshot itself, to be evaluated on demand.

        Cells and yt's slices and projections get ``("tessvel", "theta")`` and the like, and the
        chosen particles ``(particle_type, "tessvel_theta")``. Under MPI each rank that reads such
        a field reads and tessellates the particles by itself.

        Parameters
        ----------
        radius : length
            The window's radius.
        suffix : str, optional
            Added to the fields' names. A second call with the same one replaces the first.
        method, fields, tolerance, window, mesh
            As for `at`.

        Examples
        --------
        >>> ds = tv.load_snapshot("snapshot.hdf5")
        >>> tv.VelocityField(ds).add_fields((12, "Mpccm/h"))
        >>> ("tessvel", "theta") in ds.derived_field_list
        True
        """
        snapshot = self._snapshot
        if snapshot.ds is None:
            raise ValueError("arrays have no yt dataset to add fields to; use covering_grid or at")
        if snapshot.redshift_space is not None:
            raise ValueError(
                "the dataset's own cells and particles are in real space, so fields in redshift "
                "space cannot be added to it; use covering_grid or at"
            )
        if not isinstance(suffix, str):
            raise TypeError(f'suffix must be a string such as "_8", got {suffix!r}')
        options = {"method": method, "fields": fields, "tolerance": tolerance, "mesh": mesh}
        sampler = sampler_of(self, radius, window=_window_at_points(window), **options)
        derived.register(snapshot.ds, snapshot.particle_type, sampler, suffix)

    @mpi.together()
    def convergence(
        self,
        radius: Length | None = None,
        dims: Dims = 32,
        *,
        method: str = "delaunay",
        left_edge: Positions | None = None,
        right_edge: Positions | None = None,
        tolerance: float | None = None,
        window: str = "tophat",
    ) -> Convergence:
        """Return how far the averages at one radius are from those of the true flow.

        It repeats the measurement on seeded subsamples of the particles, in less than twice the
        time of one grid. The call is collective under MPI. See :doc:`accuracy`.

        Parameters
        ----------
        radius, dims, method, left_edge, right_edge, tolerance, window
            As for `covering_grid`.

        Returns
        -------
        Convergence
            It prints as a table with a verdict, and its ``plot()`` draws it.

        Examples
        --------
        >>> result = flow.convergence((12, "Mpccm/h"), 8)
        >>> bool(0 < result.theta_error < result.omega_error)
        True
        """
        radii, snapshot = None if radius is None else [radius], self._snapshot
        cells, request = grid_request(
            snapshot, radii, dims, left_edge, right_edge, window, method=method, tolerance=tolerance
        )
        support.check_converges(METHODS[method])
        return convergence(self._measure, snapshot.frame, cells, request)

    @mpi.together()
    def power_spectra(
        self,
        dims: int = 128,
        *,
        method: str = "delaunay",
        corrected: bool = False,
        cross: VelocityField | None = None,
        weight: str = "volume",
    ) -> PowerSpectra:
        """Return the spectra of θ, δ, ω and the velocity in a periodic box, with their errors.

        The call is collective under MPI. See :doc:`spectra`.

        Parameters
        ----------
        dims : int, optional
            The shells of k end at the Nyquist wave number of so many cells a side.
        method : str, optional
            As for `covering_grid`, but for the two-step method. "sharp" is the most accurate.
        corrected : bool, optional
            Restore the power that interpolation loses, and take out the noise of sampling.
        cross : VelocityField, optional
            Another flow in the same box, to cross this one with. ``delta_theta`` then has this
            flow's δ and the other's θ.
        weight : "volume" or "mass", optional
            With "mass", the velocity's three spectra are those of the momentum (1 + δ) v.

        Returns
        -------
        PowerSpectra

        Examples
        --------
        >>> spectra = flow.power_spectra(16, method="sharp", corrected=True)
        >>> bool((spectra.delta_theta[spectra.trusted] < 0).all())
        True
        """
        if cross is not None and not isinstance(cross, VelocityField):
            raise TypeError(f"cross must be another VelocityField, got {type(cross).__name__}")
        flows = [(flow._snapshot, flow._engine) for flow in (self, cross) if flow is not None]
        return power_spectra(flows, dims, method, corrected, weight)

    def tessellation(self) -> Tessellation:
        """Return the Delaunay tetrahedra and Voronoi cells, as arrays in the file's units.

        Under MPI, the rank that calls this builds all of it by itself.

        Returns
        -------
        Tessellation

        Examples
        --------
        >>> cells = flow.tessellation()
        >>> round(float(cells.volumes.sum() / cells.box.prod()), 9)
        1.0
        """
        with self._engine(alone=True) as engine:
            return engine.tessellation()

    def _start(
        self,
        snapshot: ObservedSnapshot,
        workers: int | None,
        memory_limit: str | int | None,
        scratch: PathName | None,
    ) -> None:
        """Keep the snapshot and the limits. No particle is read until the first measurement."""
        self._snapshot = snapshot
        self._workers = None if workers is None else arguments.whole(workers, "workers")
        self._memory_limit = (
            None if memory_limit is None else arguments.byte_count(memory_limit, "memory_limit")
        )
        self._scratch = None if scratch is None else Path(scratch).expanduser().absolute()
        if self._scratch is not None and not self._scratch.is_dir():
            raise FileNotFoundError(
                f"there is no folder {scratch} for {option('scratch')}; create it first"
            )
        self._reporter = YTReporter(snapshot.frame)
        # An engine lasts as long as yt's communicator does. That of a lone process is kept under
        # the snapshot.
        self._engines: WeakKeyDictionary[object, Engine] = WeakKeyDictionary()
        self._lock = threading.RLock()

    @contextmanager
    def _engine(self, *, alone: bool = False) -> Iterator[Engine]:
        """Lend the engine of the current ranks, or of this process alone, to one thread."""
        ranks = None if alone else mpi.current()
        with self._lock:
            key = ranks or self._snapshot
            if key not in self._engines:
                is_tight = ranks or self._memory_limit or self._workers == 1
                overlaps = not is_tight and "numba" not in sys.modules
                with importing(), self._snapshot.reading_ahead() if overlaps else nullcontext():
                    from .._estimators.engine import Engine  # not at import: numba is slow to load

                self._engines[key] = Engine(
                    self._snapshot.frame.box,
                    self._snapshot,
                    thin=self._snapshot.thin,
                    workers=self._workers,
                    memory_limit=self._memory_limit,
                    scratch=self._scratch,
                    mpi_comm=ranks and ranks.comm,
                    reporter=self._reporter,
                )
            try:
                yield self._engines[key]
            finally:
                self._reporter.end_progress()

    def _measure(
        self, where: Grid | Points | np.ndarray, request: Request, *, alone: bool = False
    ) -> list[Result]:
        """Return the result for each radius of a request, on a grid or at (n, 3) points."""
        if isinstance(where, Grid) and math.prod(where.dims) > 2**22:
            gc.collect()  # yt's datasets are cyclic, so discarded grids may still hold memory
        with self._engine(alone=alone) as engine:
            return results_of(self._snapshot, request, engine.measure(where, request))

    def _measure_each(self, points: np.ndarray, radii: np.ndarray, request: Request) -> Result:
        """Return the result at points that have a radius each, some of which may be 0."""
        largest, is_ball = max(request.radii), radii > 0
        balls = Points(points[is_ball], radii[is_ball] / largest)
        ((values, record),) = self._measure(balls, replace(request, radii=(largest,)))
        if not is_ball.all():
            ((unsmoothed, _),) = self._measure(points[~is_ball], replace(request, radii=(0.0,)))
            for name, part in values.stored.items():
                values.stored[name] = whole = np.empty(len(points))
                whole[is_ball], whole[~is_ball] = part, unsmoothed.stored[name]
        return values, record | {"radius": None, "radius_label": "one for each point"}


@mpi.together()
def save_grids(
    flow: VelocityField,
    paths: Iterable[PathName],
    radii: Lengths | None,
    dims: Dims | None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    dtype: DTypeLike = "float64",
    **options: Any,
) -> list[Path]:
    """Do `VelocityField.save_grid` for several radii in one pass, with a path for each."""
    known = inspect.signature(flow.covering_grid).parameters
    if unknown := options.keys() - {*known, "only"}:
        raise TypeError(f"save_grid() got an unexpected keyword argument {unknown.pop()!r}")
    targets = [files.grid_path(path) for path in paths]
    kind = files.float_type(dtype)
    mpi.require_same((targets, overwrite, resume, kind), "paths or options")
    cells, request = grid_request(flow._snapshot, radii, dims, **options)
    job = streaming.GridJob(flow._snapshot, cells, request, kind)
    with flow._engine() as engine:
        streaming.save_tiles(targets, job, engine, overwrite=overwrite, resume=resume)
    return targets


def _window_at_points(window: str) -> str:
    """Return the name of a window, and refuse one that only the cells of a grid define."""
    return arguments.choice(window, "window", [w.name for w in WINDOWS.values() if w.has_radius])


def snapshot_of(flow: VelocityField) -> ObservedSnapshot:
    """Return the particles behind a flow, for the layers above."""
    return flow._snapshot


def sampler_of(flow: VelocityField, radius: Length, **options: Any) -> Sampler:
    """Return what evaluates a flow's fields at any points, in this process alone.

    The options are those of `VelocityField.at`.
    """
    snapshot = flow._snapshot
    size = arguments.radius(snapshot.frame, radius)
    request = make_request(snapshot, (size,), **options)

    def measure(where: Grid | np.ndarray, **changes: Any) -> Values:
        changed = make_request(snapshot, (size,), **options | changes) if changes else request
        return flow._measure(where, changed, alone=True)[0][0]

    def is_defined(points: np.ndarray) -> np.ndarray:
        with flow._engine(alone=True) as engine:
            return engine.is_defined(points, request)

    record = provenance(snapshot, request, size, Measurement({}))
    return Sampler(snapshot.frame, fields_of(snapshot, request), record, measure, is_defined)
