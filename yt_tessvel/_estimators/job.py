"""One request: choose its path, run it, add the sums over particles, and blank what is unknown."""

from collections.abc import Callable

import numpy as np

from .._runtime import resources
from . import costs
from .centres import Centres, GridCentres
from .exact import averages as exact
from .exact import particle_sums
from .fft import error_check as accuracy
from .fft.averages import MeshPath, MeshResult
from .fft.mesh import Mesh
from .limits import Budget
from .loaded import LoadedParticles
from .methods import two_step
from .particles.store import Particles
from .request import Measurement, Request
from .rows import RowLayout

_LONG = 120  # seconds
_SHAPES = {"delta": (), "mass_weighted_velocity": (3,), "velocity_dispersion": ()}


def output_bytes(centres: int, request: Request) -> int:
    layout, sums = RowLayout(request), len(request.quantities & _SHAPES.keys())
    width = 4 * len(layout.columns) + 4 if 0 in request.radii else layout.width
    return 8 * centres * (len(request.radii) * (width + 1 + 4 * sums) + 1)


class Job:
    def __init__(
        self, loaded: LoadedParticles, centres: Centres, request: Request, budget: Budget
    ) -> None:
        self._loaded, self._centres, self._request, self._budget = loaded, centres, request, budget
        self._tessellation, self._layout = loaded.tessellation, RowLayout(request)
        self._comm, self._say = loaded.tessellation.comm, loaded.tessellation.reporter
        self._radii = [radius / loaded.space.unit for radius in request.radii]
        self._sites = (
            loaded.everything if request.method == "two-step" else loaded.tessellation.particles
        )
        self._hull = loaded.hull(self._sites)
        self._spacing = (loaded.volume(self._sites) / self._sites.total) ** (1 / 3)
        self._exact_cost = costs.exact(centres.count, self._radii, self._spacing)
        self._held = loaded.nbytes + output_bytes(centres.count, request)

    @staticmethod
    def nothing(request: Request) -> list[Measurement]:
        """The answer at no centres."""
        layout = RowLayout(request)
        values = layout.named(np.empty((layout.width, 0)), (0,), 1) | {"sampling": np.empty(0)}
        values |= {
            name: np.empty((0, *_SHAPES[name])) for name in request.quantities & _SHAPES.keys()
        }
        return [Measurement(values) for _ in request.radii]

    def run(self) -> list[Measurement]:
        """Collective."""
        request, balls = self._request, (self._centres, self._radii)
        self._warn_of_sparseness()
        mesh, cells = self._try_mesh(), None
        if mesh:
            rows = mesh.rows
            cells = round(self._loaded.space.size.max() / mesh.mesh.steps.max())
        elif request.method == "two-step":
            cells = self._two_step_cells()
            rows = two_step.averages(self._sites, balls, self._layout, cells, self._comm, self._say)
        else:
            self._announce_long_wait()
            self._tessellation.allow(self._budget.left(self._held))
            rows = exact.averages(self._tessellation, self._centres, self._radii, self._layout)
        results = [
            self._layout.named(one, self._centres.shape, self._loaded.space.unit) for one in rows
        ]
        self._add_particle_sums(results, mesh)
        for radius, values in zip(self._radii, results, strict=True):
            self._blank_outside_hull(radius, values)
        errors = mesh.errors if mesh else [None] * len(results)
        return [Measurement(*pair, cells) for pair in zip(results, errors, strict=True)]

    def _length(self, value: float) -> str:
        return self._say.length(value * self._loaded.space.unit)

    def _warn_of_sparseness(self) -> None:
        for radius in self._radii:
            if 0 < radius < self._spacing:
                self._say.warn(
                    f"The radius {self._length(radius)} is below the mean particle spacing of "
                    f"{self._length(self._spacing)}. Trust the result only where the field "
                    '"sampling" is above 1.'
                )

    def _mesh_path(self) -> MeshPath | None:
        if isinstance(self._centres, GridCentres) and 0 not in self._radii:
            return MeshPath(self._tessellation, self._centres, self._radii, self._layout)
        return None

    def _try_mesh(self) -> MeshResult | None:
        request, path = self._request, self._mesh_path()
        if request.tolerance is None or path is None:
            return None
        is_gaussian = request.window == "gaussian"
        if "density" in request.quantities:
            if is_gaussian:
                raise ValueError('"density" has no Gaussian window; ask for "delta" instead')
            self._say.info('A mesh would miss the peaks of "density", so the exact path is used.')
            return None
        result = path.run(request.tolerance, self._hull, self._admitter(path))
        if result is None and is_gaussian:
            raise ValueError(
                f"no mesh brought the error of theta below {request.tolerance:g} of its rms, "
                'which may be 0; give a larger tolerance, or window="tophat"'
            )
        for radius, errors in zip(self._radii, result.errors, strict=True) if result else ():
            found = ", ".join(f"{name} {error:.2g}" for name, error in errors.items())
            self._say.info(f"Measured errors over the rms at {self._length(radius)}: {found}.")
        return result

    def _admitter(self, path: MeshPath) -> Callable[[Mesh], bool]:
        def admit(lattice: Mesh) -> bool:
            size = path.nbytes(lattice)
            # The samples are freed as the results fill, so the two are never whole together.
            held = self._held + size * 2 / 3
            what = f"a mesh of {' by '.join(map(str, lattice.shape))} cells, with the rest,"
            if self._request.window == "gaussian":
                self._budget.require(held, what, "give a larger radius or tolerance")
            elif path.cost(lattice) > self._exact_cost:
                self._say.info("The exact path is cheaper here than a fine enough mesh.")
                return False
            elif any(self._comm.allgather(held > self._budget.limit)):
                self._say.warn(
                    f"Using the exact path, since {what} would take {resources.in_words(held)} "
                    f"of the {resources.in_words(self._budget.limit)} allowed."
                )
                return False
            during = (
                self._loaded.nbytes + 4 * lattice.size * len(self._layout.columns) / self._comm.size
            )
            self._tessellation.allow(self._budget.left(during), self._held + size - during)
            return True

        return admit

    def _announce_long_wait(self) -> None:
        cores = self._comm.workers * self._comm.size
        if self._exact_cost / cores < _LONG:
            return
        shared = costs.tessellation(self._sites.total)
        wait = costs.in_words((shared + self._exact_cost) / cores)
        text = f"The exact averages will take about {wait}"
        path = self._mesh_path()
        if path and self._request.tolerance is None and "density" not in self._request.quantities:
            cost = path.cost(path.first_mesh(1e-2))
            if cost < self._exact_cost / 2:
                text += (
                    f"; tolerance=1e-2 would take about {costs.in_words((shared + cost) / cores)}"
                )
        self._say.info(text + ".")

    def _two_step_cells(self) -> int:
        size = self._loaded.space.size
        cells = self._request.mesh or two_step.default_mesh(self._sites.total, size)
        nodes = float(np.prod(two_step.mesh_shape(size, cells), dtype=float))
        held = self._held + 8 * nodes * (len(self._layout.columns) + 3)
        self._budget.require(
            held, f"a two-step mesh of {cells} cells a side", "give a smaller mesh="
        )
        return cells

    def _densities(
        self,
        particles: Particles,
        weigh: particle_sums.Weigher,
        width: int,
        mesh: MeshResult | None,
    ) -> list[np.ndarray]:
        if mesh and (path := self._mesh_path()):
            spline = 4 if self._request.window == "gaussian" else 2
            return path.densities(mesh.mesh, particles, weigh, width, spline)
        balls = self._centres, self._radii
        return particle_sums.densities(particles, weigh, width, balls, self._comm, self._say)

    def _add_particle_sums(
        self, results: list[dict[str, np.ndarray]], mesh: MeshResult | None
    ) -> None:
        found = self._densities(self._sites, particle_sums.counts, 1, mesh)
        for radius, values, (number,) in zip(self._radii, results, found, strict=True):
            values["sampling"] = np.cbrt(np.maximum(number, 0, out=number), out=number)
            values["sampling"] *= radius
        everything = self._loaded.everything
        moments = particle_sums.Moments(everything, self._request.quantities, self._comm)
        if moments.width:
            smooth = mesh if self._request.window == "gaussian" else None
            found = self._densities(everything, moments, moments.width, smooth)
            for values, rows in zip(results, found, strict=True):
                values |= moments.named(
                    rows, self._loaded.volume(everything), 1e-6 if smooth else 0
                )

    def _blank_outside_hull(self, radius: float, values: dict[str, np.ndarray]) -> None:
        if self._hull is None:
            return
        reach = accuracy.reach(self._request, radius)
        outside = ~accuracy.inside_hull(self._hull, self._centres, reach)
        for array in values.values():
            array[outside.reshape(self._centres.shape)] = np.nan
        if outside.any():
            (self._say.warn if outside.all() else self._say.info)(
                f"{outside.sum():,} of {outside.size:,} values are NaN: at open boundaries, their "
                f"balls of radius {self._length(reach)} are not wholly inside the particles' hull."
            )
