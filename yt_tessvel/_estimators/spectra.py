"""The low Fourier modes of the density and the velocity in a periodic box, and their spectra.

The velocity is sampled on a mesh that the particles set, so the spectrum at a given k does not
depend on how far in k it is asked for. Each part of that mesh adds its share to the modes that
were asked for, and is then dropped.

Lengths here are in units of the box's longest side, and a spectrum is the mean square of the modes
in a shell, not yet times the volume. Shell n holds the wave numbers that round to 2πn.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._errors import option
from .._geometry.space import Space
from .._runtime import resources
from .._runtime.thread_pool import Threads
from .job import Loaded, Neighbourhood
from .mesh import OFFSETS, Mesh, fast_length
from .methods import METHODS
from .particles.population import LARGEST_TILE, Population
from .particles.store import VELOCITY, Particles
from .request import Method, Subsample

#: The number of mesh nodes for each particle, and the least number in all.
_NODES_PER_SITE, _FEWEST = 8, 128**3
#: The order of the B-spline that spreads the particles, and the steps that it reaches.
_SPLINE, _PAD = 4, 2
#: The most of the free memory that the modes may take, and the fewest nodes across a tile.
_MODES_SHARE, _THINNEST_TILE = 0.55, 16
#: The highest k that is trusted, times the mesh's step. Past it, aliases add to the spectra.
_UNALIASED = np.pi / 4
#: The number of shells that are always measured, since the corrections are fitted to them.
FITTED_SHELLS = 10
#: The part of the particles that shows the noise, and the fewest particles that it is taken from.
_EIGHTH, _FEWEST_TO_SPLIT = Subsample(8, 0), 512
#: The number of particles that show whether all lie at random, and the loneliest among those.
_INSPECTED, _LONELIEST = 40_000, 300

#: Spectra by name, each with one value for each shell from the first on.
Shells = dict[str, np.ndarray]


class Modes:
    """The Fourier modes of some real fields in the first shells, as far as a mesh resolves them.

    They are kept in one row for each k_y. A row has the shape (fields, k_x, k_z), with k_z ≥ 0,
    and is just large enough to hold its slice of the ball. Phases count from the box's corner.
    """

    def __init__(self, mesh: Mesh, shells: int, fields: int) -> None:
        longest = mesh.space.size.max()
        self.mesh, self.shells, self.fields = mesh, shells, fields
        self.sides = mesh.space.size / longest
        self.nyquist = np.pi * longest / mesh.steps.max()
        self.highest = min(2 * np.pi * (shells + 0.5), 0.999 * self.nyquist)
        self.rows = {
            y: np.zeros((fields, 2 * self._most(0, y) + 1, self._most(2, y) + 1), complex)
            for y in range(-self._most(1, 0), self._most(1, 0) + 1)
        }
        #: The memory of the modes, and that which `add` takes for each plane of a tile.
        self.nbytes = sum(row.nbytes for row in self.rows.values())
        self.plane_bytes = 16 * len(self.rows) * self.rows[0].shape[2]

    def _most(self, axis: int, y: int) -> int:
        """Return the most waves along an axis that a mode in the row `y` can have."""
        left = (self.highest / (2 * np.pi)) ** 2 - (y / self.sides[1]) ** 2
        return int(math.sqrt(max(left, 0)) * self.sides[axis])

    def add(
        self, field: int, mesh: Mesh, values: np.ndarray, spline: int, threads: Threads
    ) -> None:
        """Add the share of a field's values on a mesh, which may be a part of one over the box.

        `spline` is the order of the B-spline that spread the values, or 0 for samples.
        """
        sizes = np.rint(mesh.space.size / mesh.steps).astype(int)
        nx, ny, nz = most = [self._most(axis, 0) for axis in range(3)]
        factors = []
        for n, size, start in zip(most, sizes, mesh.origin / mesh.space.size, strict=True):
            waves = np.arange(-n, n + 1)
            shift = np.exp(-2j * np.pi * waves * start)
            factors.append(shift / (size * np.sinc(waves / size) ** spline))
        across = np.outer(factors[1], factors[2][nz:])
        planes = np.empty((2 * ny + 1, len(values), nz + 1), complex)

        def along_y_and_z(i: int) -> None:
            lines = np.fft.rfft(values[i].astype(float), sizes[2])[:, : nz + 1]
            planes[:, i] = np.fft.fft(lines, sizes[1], 0)[np.arange(-ny, ny + 1)] * across

        def along_x(y: int) -> None:
            row = self.rows[y][field]
            waves = np.arange(len(row)) - len(row) // 2
            lines = np.fft.fft(planes[y + ny, :, : row.shape[1]], sizes[0], 0)
            row += lines[waves] * factors[0][waves + nx, None]

        threads.map(along_y_and_z, range(len(values)))
        threads.map(along_x, self.rows)


class Measured(NamedTuple):
    """What one flow's spectra, their corrections and their errors are made from."""

    #: The velocity's three components, then δ, and then perhaps the momentum's three.
    modes: Modes
    spectra: Shells
    #: The spectra that δ and the momentum would have if the particles lay at random.
    shot_noise: tuple[float, float]
    is_random: bool
    #: The share of the power, over k², that the mesh adds to a linear interpolation. It is zero
    #: unless the particles lie on a lattice that is in step with the mesh.
    in_step: float
    #: The effective and the mean spacing, and the end of the trusted range.
    spacing: float
    mean_spacing: float
    k_max: float
    #: The number of shells that were asked for.
    shells: int
    #: What to record with the result. Its "spacing" is in the caller's unit.
    details: dict[str, object]
    #: If they were measured: the spectra of an eighth of the particles, alone and crossed with
    #: those of all, and the spectra that the Delaunay method gives.
    eighth: tuple[Shells, Shells] | None = None
    delaunay: Shells | None = None


def measure(loaded: Loaded, method: Method, dims: int, momentum: bool = False) -> Measured:
    """Measure the modes up to the Nyquist k of `dims` cells, or that of the mesh. Collective."""
    space, estimator = loaded.space, loaded.estimator(method)
    sites, longest = estimator.sites, space.size.max()
    mesh = _mesh_of(space, max(_NODES_PER_SITE * sites.total, _FEWEST))
    fields = 7 if momentum else 4
    shells = _affordable_shells(loaded, mesh, (dims + 1) // 2 - 1, fields + 3)
    modes = Modes(mesh, max(shells, FITTED_SHELLS), fields)
    spacing = _fill(loaded, method, modes)
    limits = estimator.trusted_k / spacing, _UNALIASED / mesh.steps.max()
    details = {"method": method.name, "dims": dims, "mesh": max(mesh.shape)}
    return Measured(
        modes,
        shell_spectra(modes, modes),
        *_inspect(loaded.everything, mesh),
        spacing / longest,
        sites.spacing / longest,
        min(min(limits) * longest, 2 * np.pi * (shells + 0.5)),
        shells,
        details | {"spacing": spacing * space.unit, **(estimator.details or {})},
    )


def measure_eighth(loaded: Loaded, method: Method, whole: Modes) -> tuple[Shells, Shells] | None:
    """Return the `eighth` of `Measured`, unless there are too few particles. Collective."""
    if loaded.estimator(method).sites.total < _FEWEST_TO_SPLIT:
        return None
    part = Modes(_mesh_of(loaded.space, whole.mesh.size / 8), whole.shells, 3)
    _fill(loaded.subsampled(_EIGHTH, method), method, part, whole.nbytes)
    return shell_spectra(part, part), shell_spectra(whole, part)


def measure_delaunay(loaded: Loaded, like: Modes) -> Shells:
    """Return the Delaunay method's spectra, in the shells of some other modes. Collective."""
    modes = Modes(like.mesh, like.shells, 3)
    _fill(loaded, METHODS["delaunay"], modes, like.nbytes)
    return shell_spectra(modes, modes)


def _mesh_of(space: Space, nodes: float) -> Mesh:
    """Return a mesh over the box with about this number of nodes."""
    step = (space.volume / nodes) ** (1 / 3)
    shape = [fast_length(max(round(side / step), 2)) for side in space.size]
    return Mesh.over_box(space, np.array(shape), OFFSETS)


def _affordable_shells(loaded: Loaded, mesh: Mesh, wanted: int, fields: int) -> int:
    """Return the number of shells wanted or, with a warning, the most that fit. Collective."""
    wanted = min(wanted, max(mesh.shape) // 2)
    # The modes up to n waves fill two thirds of a box of 2n by 2n by n complex numbers.
    per_cube = 16 * fields * 8 / 3 * np.prod(mesh.space.size / mesh.space.size.max())
    room = _MODES_SHARE * max(_room(loaded), 0)
    most = max(int((room / per_cube) ** (1 / 3)), FITTED_SHELLS)
    if most < wanted:
        loaded.reporter.warn(
            f"Memory allows the spectra {most} shells in place of {wanted}, whose modes would take "
            f"{resources.in_words(per_cube * wanted**3)} in each process. Their values are "
            f"unchanged. For all the shells, raise {option('memory_limit').rstrip('=')}, or give "
            "each process more memory."
        )
    return min(most, wanted)


def _room(loaded: Loaded) -> float:
    """Return the memory that every rank has left beside its particles. Collective."""
    return min(loaded.comm.allgather(min(loaded.room, loaded.budget.left(loaded.nbytes))))


def _fill(loaded: Loaded, method: Method, modes: Modes, held: int = 0) -> float:
    """Sum a flow's modes tile by tile, and return its effective spacing. Collective.

    `held` is the memory that the caller takes meanwhile.
    """
    held += modes.nbytes
    squares, everything = np.zeros(1), loaded.everything

    def mesh_bytes(tile: Mesh) -> float:
        return 4 * len(VELOCITY) * tile.size + tile.shape[0] * modes.plane_bytes

    def work(number: int, near: Neighbourhood) -> None:
        tile = tiles[number]
        slabs, _, _, spacing, _ = near.sample(tile, VELOCITY, with_spacing=True)
        squares[0] += (spacing or 0) ** 2
        for field in range(3):
            modes.add(field, tile, slabs.pop(0), 0, near.threads)
        padded = _padded(tile)
        weigh = partial(_mass_and_momentum, near.everything, modes.fields > 4)
        inner = tuple(slice(None) if wraps else slice(_PAD, -_PAD) for wraps in tile.wraps)
        for column in range(modes.fields - 3):
            values = padded.deposit(near.everything, weigh, column, _SPLINE, near.threads)[inner]
            values *= everything.space.volume / everything.mass
            modes.add(3 + column, tile, values, _SPLINE, near.threads)
            del values

    if not everything.mass > 0:
        raise ValueError("the particles have no mass, so nothing can be weighted by it")
    room = min(_room(loaded) - held, 2 * LARGEST_TILE)
    tiles = _tiles(loaded, method, modes.mesh, mesh_bytes, room)
    regions = [_padded(tile).bounds for tile in tiles]
    loaded.visit(method, regions, work, "Sampling the tiles", held + max(map(mesh_bytes, tiles)))
    for array in (squares, *modes.rows.values()):
        loaded.comm.allreduce(array)
    return math.sqrt(squares[0])


def _tiles(
    loaded: Loaded, method: Method, mesh: Mesh, mesh_bytes: Callable[[Mesh], float], room: float
) -> list[Mesh]:
    """Cut a mesh into parts that fit in some room, and among which all ranks find work. Collective.

    The parts are long along z, since their transforms then cost least.
    """
    comm, tiles, waiting = loaded.comm, [], [mesh]
    largest = mesh.size / (2 * comm.size - 1)
    while waiting and comm.rank == 0:
        tile = waiting.pop()
        near = Neighbourhood(loaded, method, _padded(tile).bounds, loaded.reporter, False)
        fits = tile.size <= largest and mesh_bytes(tile) + near.particle_bytes <= room
        axis = int(np.argmax(np.multiply(tile.shape, (1, 1, 0.25))))
        if fits or tile.shape[axis] < 2 * _THINNEST_TILE:
            tiles.append(tile)
            continue
        is_cut = np.arange(3) == axis
        half = is_cut * (tile.shape[axis] // 2)
        for first, shape in (
            (0 * half, np.where(is_cut, half, tile.shape)),
            (half, tile.shape - half),
        ):
            origin, wraps = tile.origin + first * tile.steps, tile.wraps & ~is_cut
            waiting.append(tile._replace(origin=origin, shape=tuple(shape.tolist()), wraps=wraps))
    return comm.allgather(tiles)[0]


def _padded(tile: Mesh) -> Mesh:
    """Return a part of a mesh with the further nodes between which its particles may lie."""
    pad = _PAD * ~tile.wraps
    shape = tuple((tile.shape + 2 * pad).tolist())
    return tile._replace(origin=tile.origin - pad * tile.steps, shape=shape)


def _mass_and_momentum(particles: Particles, momentum: bool, piece: slice) -> np.ndarray:
    """Return the masses of some particles as a column, and perhaps their momenta as three more."""
    rows = particles.rows(["mass", *VELOCITY * momentum], piece)
    rows[:, 1:] *= rows[:, :1]
    return rows


def _inspect(population: Population, mesh: Mesh) -> tuple[tuple[float, float], bool, float]:
    """Return the `shot_noise`, `is_random` and `in_step` of `Measured`. Collective."""
    comm, sums, inspected = population.machine.comm, np.zeros(5), [np.empty((0, 3))]
    corner = mesh.space.size * min(_INSPECTED / population.read, 1) ** (1 / 3)
    for part in population.parts():
        for piece in part.pieces(1 << 15):
            points, weights = part.tree.points[piece], _mass_and_momentum(part, True, piece)
            inspected.append(points[(points < corner).all(axis=1)])
            sums[:4] += np.einsum("ij,ij->j", weights, weights) / population.mass**2
            # At a fraction f between two points a line misses by f(1 − f), which is 1/6 on average.
            for x, start, step in zip(points.T, mesh.origin, mesh.steps, strict=True):
                f = (x - start) / step
                f -= np.floor(f)
                sums[4] += (len(f) / 6 - f @ (1 - f)) * step**2 / 3
    comm.allreduce(sums)
    is_random = _lie_at_random(np.concatenate(comm.allgather(np.concatenate(inspected))), corner)
    in_step = sums[4] / population.read / mesh.space.size.max() ** 2
    return (sums[0], sums[1:4].sum()), is_random, in_step


def _lie_at_random(points: np.ndarray, corner: np.ndarray) -> bool:
    """Return whether the points in a box from the origin to a corner are a random sample.

    Matter that started on a lattice or a glass keeps its distance in the voids. In a random sample,
    however it is clustered, the 11 nearest neighbours lie anywhere in the ball that reaches to the
    twelfth. That gives the nearest one's distance a known distribution, which is tested.
    """
    distances = KDTree(points).query(points, [2, 13])[0]
    near, far = distances[distances[:, 1] < np.minimum(points, corner - points).min(axis=1)].T
    ranks = (1 - (1 - (near / far) ** 3) ** 11)[np.argsort(-far)[:_LONELIEST]]
    return len(ranks) > 10 and bool(ranks.mean() < 0.5 + 4.5 / math.sqrt(12 * len(ranks)))


def shell_spectra(one: Modes, other: Modes) -> Shells:
    """Return the cross-spectra of the fields that both hold, in the shells that both reach.

    "delta_theta" has the δ of `one`. "modes" and "k" are the shells' counts and mean wave numbers.
    """
    highest = min(one.highest, other.highest)
    shells = int(highest / (2 * np.pi)) + 2
    sums: Shells = defaultdict(lambda: np.zeros(shells))
    for y in sorted(one.rows.keys() & other.rows.keys()):
        rows = one.rows[y], other.rows[y]
        fields, across, along = np.min([row.shape for row in rows], axis=0)
        a, b = (row[:, (row.shape[1] - across) // 2 :][:, :across, :along] for row in rows)
        waves = np.arange(across)[:, None] - across // 2, np.array(y), np.arange(along)
        k = [2 * np.pi * n / side for n, side in zip(waves, one.sides, strict=True)]
        square = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
        size, inverse = np.sqrt(square), 1 / np.maximum(square, 1)
        products, terms = _product(a[:fields], b[:fields]), {"modes": size**0, "k": size}
        for first, suffix in ((4, "_momentum"), (0, ""))[int(fields <= 4) :]:
            dots = [k[0] * v[first] + k[1] * v[first + 1] + k[2] * v[first + 2] for v in (a, b)]
            terms["compressive" + suffix] = part = _product(*dots) * inverse
            rest = products[first : first + 3].sum(axis=0) - part
            terms["solenoidal" + suffix] = abs(rest) if one is other else rest  # despite rounding
        terms["theta_theta"] = terms["compressive"] * square
        terms["omega_omega"] = terms["solenoidal"] * square
        if fields > 3:
            terms |= {"delta_delta": products[3], "delta_theta": _product(a[3], 1j * dots[1])}
        counts = ((square > 0) & (size < highest)) * (1.0 + (k[2] > 0))
        shell = np.minimum(np.rint(size / (2 * np.pi)).astype(int), shells - 1).ravel()
        for name, values in terms.items():
            sums[name] += np.bincount(shell, (counts * values).ravel(), shells)
    filled = np.flatnonzero(modes := sums.pop("modes"))
    return {"modes": modes[filled]} | {name: sums[name][filled] / modes[filled] for name in sums}


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the real part of one array times the conjugate of another."""
    return a.real * b.real + a.imag * b.imag
