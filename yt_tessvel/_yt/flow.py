"""The analysis operator: from particles to averages over windows, as yt grids and fields."""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from yt.data_objects.construction_data_containers import YTCoveringGrid

from .._estimators.methods import METHODS
from .._stats.convergence import Convergence
from . import mpi, support
from .analysis.convergence import convergence
from .io import files
from .measurer import Measurer
from .on_demand import derived
from .on_demand.sampler import Sampler, digest
from .results.fields import why_missing
from .results.grid import make_grid
from .results.spectra import PowerSpectra, in_units
from .results.values import PointValues
from .snapshot.arrays import from_arrays
from .snapshot.dataset import open_snapshot
from .snapshot.observed import ObservedSnapshot
from .snapshot.snapshot import Snapshot
from .units import arguments

if TYPE_CHECKING:
    from .._estimators.tessellation_arrays import Tessellation

FieldNames = Iterable[str | tuple[str, str]]


class VelocityField:
    """The velocity field of a set of particles, defined everywhere by their tessellation.

    The particles are read and tessellated at first use, and kept for later calls. A length is
    a ``(value, "unit")`` pair or a quantity; ``code_length`` means the file's coordinates.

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
        source: Any,
        particle_type: str | None = None,
        *,
        hubble: Any = None,
        workers: int | None = None,
        periodic: bool | Iterable[bool] | None = None,
        thin: Any = None,
        memory_limit: str | int | None = None,
        redshift_space: Any = None,
        velocity_errors: Any = None,
        initial: Any = None,
    ) -> None:
        snapshot = open_snapshot(source, particle_type, hubble=hubble, periodic=periodic)
        if initial is not None:
            initial = open_snapshot(initial, particle_type, hubble=None, periodic=periodic)
        particles = ObservedSnapshot(snapshot, redshift_space, velocity_errors, initial)
        self._measurer = Measurer(particles, thin, workers, memory_limit)

    @classmethod
    def from_arrays(
        cls,
        positions: Any,
        velocities: Any,
        box: Any = None,
        *,
        workers: int | None = None,
        thin: Any = None,
        memory_limit: str | int | None = None,
        redshift_space: Any = None,
        initial: Any = None,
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
        workers, thin, memory_limit, redshift_space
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
            description["ids"] = np.arange(
                len(positions[0] if type(positions) is tuple else positions)
            )
        snapshot = from_arrays(positions, velocities, box, **description)
        if initial is not None:
            start, frame = arguments.coordinates(snapshot.frame, initial, "initial"), snapshot.frame
            edges, ids = np.transpose([frame.left, frame.right]), description["ids"]
            if start.shape != (len(ids), 3):
                raise ValueError(f"initial must have the positions' shape, got {start.shape}")
            initial = from_arrays(start, 0 * start, edges, ids=ids, periodic=frame.periodic)
        flow = cls.__new__(cls)
        particles = ObservedSnapshot(snapshot, redshift_space, initial=initial)
        flow._measurer = Measurer(particles, thin, workers, memory_limit)
        return flow

    def __repr__(self) -> str:
        snapshot = self._measurer.snapshot
        return f"<VelocityField of {snapshot.name} ({snapshot.selection})>"

    def covering_grid(
        self,
        radius: Any = None,
        dims: int | Iterable[int] | None = None,
        *,
        method: str = "delaunay",
        fields: FieldNames = (),
        left_edge: Any = None,
        right_edge: Any = None,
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
            but for the sheet method, which then takes 1e-2.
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
        radii: Any,
        dims: int | Iterable[int] | None,
        *,
        method: str = "delaunay",
        fields: FieldNames = (),
        left_edge: Any = None,
        right_edge: Any = None,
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
        measurer = self._measurer
        options = {"method": method, "fields": fields, "tolerance": tolerance, "mesh": mesh}
        cells, plan = measurer.plan_grid(radii, dims, left_edge, right_edge, window, **options)
        results = measurer.measure(cells, plan, mpi.current())
        return [make_grid(measurer.frame, cells, *result) for result in results]

    def save_grid(
        self,
        path: Any,
        radius: Any = None,
        dims: int | Iterable[int] | None = None,
        *,
        only: FieldNames | None = None,
        overwrite: bool = False,
        **options: Any,
    ) -> Path:
        """Write a `covering_grid` straight to a file, so that no process holds all of it.

        A large grid is measured in pieces, each of which meets a tolerance by itself. The file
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
        return save_grids(self, [path], radii, dims, only=only, overwrite=overwrite, **options)[0]

    @mpi.together()
    def at(
        self,
        points: Any,
        radius: Any,
        *,
        method: str = "delaunay",
        fields: FieldNames = (),
        tolerance: float | None = None,
        mesh: int | None = None,
    ) -> PointValues:
        """Return the same fields as a grid's, averaged over a ball about each of some points.

        Under MPI the call is collective, with the same points on all ranks.

        Parameters
        ----------
        points : positions of shape (..., 3)
            Without a unit, they are in ``code_length``.
        radius : length or lengths
            One radius, or one for each point.
        method, fields, tolerance, mesh
            As for `covering_grid`. At points, only the sheet method gains from a tolerance.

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
        measurer, frame, ranks = self._measurer, self._measurer.frame, mpi.current()
        given = arguments.points(frame, points).copy()
        centres = given.reshape(-1, 3)
        radii = arguments.radius_per_point(frame, radius, given.shape[:-1])
        ends = {float(np.min(radii)), float(np.max(radii))} if np.size(radii) else {0.0}
        options = {"method": method, "fields": fields, "tolerance": tolerance, "mesh": mesh}
        plan = measurer.plan(tuple(sorted(ends)), **options)
        if ranks is not None:
            asked = digest(centres), digest(np.ravel(radii)), plan.request
            mpi.require_same(asked, "points or options")
        if len(ends) > 1:
            values, provenance = measurer.measure_each(centres, np.ravel(radii), plan, ranks)
        else:
            ((values, provenance),) = measurer.measure(centres, plan, ranks)
        return PointValues(values, frame, given, radii, provenance)

    def add_fields(
        self,
        radius: Any,
        *,
        method: str = "delaunay",
        suffix: str = "",
        fields: FieldNames = (),
        tolerance: float | None = None,
        mesh: int | None = None,
    ) -> None:
        """Register the fields on the snapshot itself, to be evaluated on demand.

        Cells and yt's slices and projections get ``("tessvel", "theta")`` and the like, and the
        chosen particles ``(particle_type, "tessvel_theta")``. Under MPI each rank that reads such
        a field reads and tessellates the particles by itself.

        Parameters
        ----------
        radius : length
            The ball's radius.
        suffix : str, optional
            Added to the fields' names. A second call with the same one replaces the first.
        method, fields, tolerance, mesh
            As for `at`.

        Examples
        --------
        >>> ds = tv.load_snapshot("snapshot.hdf5")
        >>> tv.VelocityField(ds).add_fields((12, "Mpccm/h"))
        >>> ("tessvel", "theta") in ds.derived_field_list
        True
        """
        snapshot = self._measurer.snapshot
        if snapshot.ds is None:
            raise ValueError("arrays have no yt dataset to add fields to; use covering_grid or at")
        if self._measurer.snapshot.redshift_space is not None:
            raise ValueError(
                "the dataset's own cells and particles are in real space, so fields in redshift "
                "space cannot be added to it; use covering_grid or at"
            )
        if not isinstance(suffix, str):
            raise TypeError(f'suffix must be a string such as "_8", got {suffix!r}')
        options = {"method": method, "fields": fields, "tolerance": tolerance, "mesh": mesh}
        sampler = self._measurer.sampler(radius, **options)
        derived.register(snapshot.ds, snapshot.particle_type, sampler, suffix)

    @mpi.together()
    def convergence(
        self,
        radius: Any = None,
        dims: int | Iterable[int] = 32,
        *,
        method: str = "delaunay",
        left_edge: Any = None,
        right_edge: Any = None,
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
        radii, measurer = None if radius is None else [radius], self._measurer
        options = {"method": method, "tolerance": tolerance}
        cells, plan = measurer.plan_grid(radii, dims, left_edge, right_edge, window, **options)
        return convergence(measurer, cells, plan, mpi.current())

    @mpi.together()
    def power_spectra(self, dims: int = 128, *, method: str = "delaunay") -> PowerSpectra:
        """Return the volume-weighted spectra of θ, δ and ω in a periodic box.

        The call is collective under MPI.

        Parameters
        ----------
        dims : int, optional
            The shells of k end at the Nyquist wave number of so many cells a side.
        method : str, optional
            As for `covering_grid`, but for the two-step method.

        Returns
        -------
        PowerSpectra

        Examples
        --------
        >>> spectra = flow.power_spectra(16)
        >>> bool((spectra.delta_theta[spectra.trusted] < 0).all())
        True
        """
        measurer, frame = self._measurer, self._measurer.frame
        dims = arguments.whole(dims, "dims", 4)
        arguments.choice(method, "method", [m.name for m in METHODS.values() if m.can_sample])
        support.check_particles(METHODS[method], measurer.snapshot, measurer.thin is not None)
        if frame.hubble is None:
            raise ValueError(why_missing("theta").partition(", or use")[0])
        if not all(frame.periodic):
            raise ValueError(
                f"power spectra need a whole periodic box, but periodic is {frame.periodic}; "
                "if the data do wrap, give periodic=True"
            )
        mpi.require_same((dims, method), "options")
        with measurer.engine(mpi.current()) as engine:
            return in_units(engine.spectra(dims, method), frame, measurer.origin())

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
        with self._measurer.engine(None) as engine:
            return engine.tessellation()


@mpi.together()
def save_grids(
    flow: VelocityField,
    paths: Iterable[Any],
    radii: Any,
    dims: Any,
    *,
    overwrite: bool = False,
    **options: Any,
) -> list[Path]:
    """Do `VelocityField.save_grid` for several radii in one pass, with a path for each."""
    known = inspect.signature(flow.covering_grid).parameters
    if unknown := options.keys() - {*known, "only"}:
        raise TypeError(f"save_grid() got an unexpected keyword argument {unknown.pop()!r}")
    targets = [files.grid_path(path) for path in paths]
    mpi.require_same((targets, overwrite), "paths")
    cells, plan = flow._measurer.plan_grid(radii, dims, **options)
    flow._measurer.save(targets, cells, plan, overwrite)
    return targets


def snapshot_of(flow: VelocityField) -> Snapshot:
    """Return the particles behind a flow, for the layers above."""
    return flow._measurer.snapshot


def sampler_of(flow: VelocityField, radius: Any, **options: Any) -> Sampler:
    """Return what evaluates a flow's fields at any points, with the options of `at`."""
    return flow._measurer.sampler(radius, **options)
