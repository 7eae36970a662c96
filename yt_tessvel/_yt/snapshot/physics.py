"""Tests of units and origins against the physics that every cosmological snapshot obeys.

A wrong unit gives numbers that look sound. But matter flows towards its own overdensities at a
known rate, and haloes sit on the peaks of the density. Each test speaks only on positive evidence,
so that zooms, glasses, sparse tracers and analytic flows pass in silence.
"""

import math
from collections.abc import Iterator
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np
from unyt import unyt_array

from ..._errors import UnreadableFile
from ..._estimators.box import Box
from ..._estimators.particles.source import SAMPLE_ROWS, Chunk, Tally
from .. import mpi
from ..compat.reading import loaded_datasets
from ..log import warn, warn_once
from ..units.cosmology import HUBBLE_100, MPC_CM, Cosmology
from ..units.frame import Frame
from .formats.table import format_of
from .snapshot import Snapshot

#: The wave vectors of the box's longest waves, one of each pair: 0, then z, y, x, then the others.
_MODES = np.array(
    sorted((n for n in product(range(-2, 3), repeat=3) if n >= (0, 0, 0)), key=np.linalg.norm)
)[:29]
_BLOCK_ROWS = 2048  # whose phases stay in the processor's cache
_MOST_HALOES = 4096
_MOST_CELLS = 128  # along an axis of the mesh on which haloes are compared with the particles
_ranks: WeakKeyDictionary[Snapshot, np.ndarray | None] = WeakKeyDictionary()


def tally(snapshot: Snapshot, chunk: Chunk) -> Tally:
    """Return a chunk's tally, with the sums and the sample that `check_velocities` needs."""
    frame, count = snapshot.frame, snapshot.count_hint()
    counted, size = Tally.of(chunk), len(chunk["mass"])
    random = np.random.default_rng(size)
    rows = random.choice(size, min(size, -(-SAMPLE_ROWS * size // (count or 8 * size))), False)
    sample = np.hstack([chunk["position"][rows], chunk["velocity"][rows]])
    model, waves = _growing_model(frame), None
    if model and all(frame.periodic):
        # With this many particles, the shot noise has a few per cent of the waves' power.
        growth = _growth(model)
        enough = 4e4 * max(_side_in_mpc_h(frame, model) / 200, 1) ** 3 / growth**2
        wanted = size * enough / count if count else min(enough, max(size / 8, 2**14))
        if wanted < size / 2:
            rows = np.sort(random.integers(size, size=math.ceil(wanted)))
            chunk = {name: chunk[name].take(rows, 0) for name in ("position", "velocity", "mass")}
        # Early on, most particles are needed but few waves, since each follows linear theory.
        modes = _MODES[:14] if growth < 0.2 else _MODES
        waves = _waves(chunk, frame.box, modes) * (size / len(chunk["mass"]))
    return counted._replace(sample=sample, waves=waves)


def _waves(chunk: Chunk, box: Box, modes: np.ndarray) -> np.ndarray:
    """Return Fourier modes of the mass and of the momentum, with the shape (4, modes).

    They are summed over the particles, since a mesh would beat against a lattice.
    """
    mass, sums = chunk["mass"], np.zeros((4, len(modes)), complex)
    k, unit = (2 * np.pi * modes).astype(np.float32), float(mass.max()) or 1.0
    with np.errstate(all="ignore"):  # particles that are not finite are refused afterwards
        places = (chunk["position"].T / box.sides[:, None]).astype(np.float32, order="C")
        weights = np.empty((4, len(mass)), np.float32)
        weights[0] = mass / unit
        np.multiply(chunk["velocity"].T, weights[0], out=weights[1:], casting="same_kind")
        for start in range(0, len(mass), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            phases = k @ places[:, rows]
            sums.real += weights[:, rows] @ np.cos(phases).T
            sums.imag -= weights[:, rows] @ np.sin(phases).T
        return sums * unit


def check_velocities(snapshot: Snapshot, total: Tally) -> None:
    """Object to velocities that are only radial, or that contradict the density or linear theory.

    A contradiction is an error if the unit of length or of velocity was assumed, and a warning if
    somebody stated both. `total` is the sum of `tally` over all the particles.
    """
    if total.sample is None:
        return
    if (observer := _observer(*np.hsplit(total.sample, 2))) is not None:
        place = ", ".join(f"{x:.3g}" for x in observer)
        warn_once(
            snapshot.ds or snapshot,
            f"The velocities of {snapshot.name} all point along lines from [{place}] code_length, "
            "as if they were the radial velocities of a survey. A tessellation needs all three "
            "components, and gives a wrong theta from one. For radial velocities, use tv.Survey.",
        )
    elif len(total.sample) >= 64 and (model := _growing_model(snapshot.frame)):
        _check_speeds(snapshot, model, total.sample, total.waves)


def _check_speeds(
    snapshot: Snapshot, model: Cosmology, sample: np.ndarray, waves: np.ndarray | None
) -> None:
    """Object to velocities of the wrong size, as `check_velocities` describes."""
    frame, name, (positions, velocities) = snapshot.frame, snapshot.name, np.hsplit(sample, 2)
    assumed = "assumed" in (snapshot.sources["length"], snapshot.sources["velocity"])
    cure = "Give the true ones as velocity_unit= and length_unit="
    if snapshot.ds is not None:
        cure = (
            'To set a unit, give tv.load_snapshot units_override={"velocity_unit": (value, "km/s")}'
            ' or {"length_unit": (value, "Mpccm/h")}'
        )
    velocities = (velocities - np.median(velocities, axis=0)) * (frame.velocity_cm_s / 1e5)
    side, unit = _side_in_mpc_h(frame, model), frame.velocity_cm_s / 1e5
    # The median ignores winds and the cores of clusters. The rms of a Gaussian is 1.13 times it.
    speed = 1.13 * float(np.median(np.linalg.norm(velocities, axis=1)))
    linear, usual = _linear_speed(model, side), _linear_speed(model, math.inf)
    taken = f"taken as {unit:.4g} km/s of peculiar velocity"
    ratio = None
    if waves is not None and _fills(positions, frame.box):
        ratio = _theta_over_linear(waves, frame, model)
    # Biased tracers have a ratio of 1/b but ordinary speeds, so the speeds must bear it out. They
    # need not where the box is absurd, since the speed that is expected comes from its size.
    most = 1.8 if _growth(model) < 0.35 else 2.5  # late, nonlinear motions scatter the ratio
    is_fast = ratio is not None and ratio > most and speed > 1.5 * linear
    is_slow = ratio is not None and ratio < 1 / 3 and speed < linear / 3
    if ratio is not None and (is_fast or is_slow or (ratio < 1 / 200 and side > 2e4)):
        text = (
            f"velocities of {name} do not fit its density: on the largest scales theta is "
            f"{ratio:.2g} times -f delta, and the typical speed is {speed:.3g} km/s where linear "
            f"theory gives about {linear:.2g}. {_suspect(ratio, model)}Check the unit of velocity, "
            f"{taken}, and that of length, which makes the box {side:.4g} Mpccm/h wide. {cure}"
        )
        if assumed:
            raise UnreadableFile(f"the {text}", needs_arguments=True)
        warn_once(snapshot.ds or snapshot, f"The {text}.")
    elif assumed and (flow := _ordered_speed(positions, velocities)) > 5 * usual:
        warn_once(
            snapshot.ds or snapshot,
            f"The particles of {name} stream at {flow:.3g} km/s or more, where cosmic flows at "
            f"z = {model.redshift:.3g} have about {usual:.2g}. Their unit of velocity, {taken}, "
            f"is probably wrong. {cure}.",
        )


def _growing_model(frame: Frame) -> Cosmology | None:
    """Return the frame's cosmology if the units are known and structure still grows in it."""
    model = frame.cosmology
    grows = model is not None and model.omega_matter > 0 and model.growth_rate > 0.2
    return model if grows and frame.units_known else None


def _side_in_mpc_h(frame: Frame, model: Cosmology) -> float:
    proper = float(frame.box.sides.max()) * frame.length_cm / MPC_CM
    return proper * model.hubble_constant / model.scale_factor


def _growth(model: Cosmology) -> float:
    """Return the linear growth factor, which is 1 today, to about a tenth."""
    return float(model.scale_factor * model.growth_rate**0.42 / model.omega_matter**0.23)


def _linear_speed(model: Cosmology, side: float) -> float:
    """Return the rms speed in km/s that linear theory gives in a box of this side in Mpc/h.

    The rms displacement is a rough fit for the usual ΛCDM spectrum with σ8 = 0.8.
    """
    displacement = 10 / (1 + (55 / side) ** 0.9) * _growth(model) / model.hubble_constant
    rate = 100 * model.hubble_rate / HUBBLE_100 * model.scale_factor * model.growth_rate
    return float(displacement * rate)


def _fills(positions: np.ndarray, box: Box) -> bool:
    """Return whether a sample of particles reaches most parts of a periodic box."""
    return len(np.unique(_cells(positions, box, 4))) >= 0.8 * 4**3


def _cells(positions: np.ndarray, box: Box, dims: int) -> np.ndarray:
    """Return the number of each position's cell on a mesh over a box that is taken as periodic."""
    index = np.floor((positions - box.left) * (dims / box.sides)).astype(np.intp) % dims
    cells: np.ndarray = (index[:, 0] * dims + index[:, 1]) * dims + index[:, 2]
    return cells


def _theta_over_linear(waves: np.ndarray, frame: Frame, model: Cosmology) -> float | None:
    """Return θ / (-f δ) of the longest waves, or None if they are not those of a cosmic field.

    θ is the divergence of the momentum here. By continuity that is -dδ/dln a, so the ratio stays
    near 1 well into the nonlinear regime.
    """
    if not (np.isfinite(waves).all() and waves[0].all()):
        return None
    modes, density = _MODES[1 : waves.shape[1]], waves[0, 1:]
    momentum = waves[1:, 1:] - density * waves[1:, :1] / waves[0, 0]  # without the box's own motion
    k = 2 * np.pi * modes / frame.box.sides / frame.length_cm
    theta = 1j * (k * momentum.T).sum(axis=1) * frame.velocity_cm_s / model.hubble_rate
    ratios = theta / (-model.growth_rate * density)
    # Unrelated fields would agree this well in phase about once in a million times.
    are_in_phase = np.cos(np.angle(ratios)).sum() > 4.5 * math.sqrt(len(modes) / 2)
    # The harmonics of a symmetric analytic flow take their phases from the three longest waves.
    phases = np.angle(density)
    are_random = np.abs(np.sin(phases - modes[:, ::-1] @ phases[:3]))[3:].mean() > 0.2
    return float(np.median(ratios.real)) if are_in_phase and are_random else None


def _suspect(ratio: float, model: Cosmology) -> str:
    """Return a sentence that names the power of the scale factor that a ratio is near, if any."""
    a = model.scale_factor
    powers = {"1/sqrt(a)": a**-0.5, "sqrt(a)": a**0.5, "1/a": 1 / a, "a": a}
    near = [text for text, factor in powers.items() if abs(math.log(ratio / factor)) < 0.25]
    return f"That is near {near[0]}, a factor that some codes keep in velocities. " if near else ""


def _ordered_speed(positions: np.ndarray, velocities: np.ndarray) -> float:
    """Return a lower limit to the rms speed that neighbouring particles have in common.

    Thermal speeds, such as those of neutrinos, do not count.
    """
    low, high = positions.min(axis=0), positions.max(axis=0)
    cells = _cells(positions, Box.of(low, high + (high == low), False), 4)
    numbers = np.maximum(np.bincount(cells), 1)
    own = np.bincount(cells, (velocities**2).sum(axis=1)) / numbers
    pairs = sum(np.bincount(cells, v) ** 2 for v in velocities.T) / numbers - own
    error = math.sqrt(2 * (own**2).sum())
    return math.sqrt(max(pairs.sum() - 5 * error, 0) / len(cells))


def _observer(positions: np.ndarray, velocities: np.ndarray) -> np.ndarray | None:
    """Return the place from which all velocities point along lines, as in a survey, or None.

    A spherical flow, whose speed follows from the distance alone, is not a survey.
    """
    speeds = np.linalg.norm(velocities, axis=1)
    moves = (speeds > 0.3 * np.median(speeds)) & np.isfinite(speeds)  # rounding turns slow ones
    if np.count_nonzero(moves) < 12:
        return None
    middle = positions[moves].mean(axis=0)
    x, along = positions[moves] - middle, velocities[moves] / speeds[moves, None]

    def across(vectors: np.ndarray) -> np.ndarray:
        return np.asarray(vectors - along * (vectors * along).sum(axis=1, keepdims=True))

    # The point nearest to all the lines. Parallel lines have none.
    matrix = len(x) * np.eye(3) - along.T @ along
    if np.linalg.eigvalsh(matrix)[0] < 1e-5 * len(x):
        return None
    centre = np.linalg.solve(matrix, across(x).sum(axis=0))
    distances = np.linalg.norm(x - centre, axis=1)
    miss = np.quantile(np.linalg.norm(across(x - centre), axis=1), 0.9) / np.median(distances)
    if not miss < 0.02:
        return None
    outflow = (speeds[moves] * np.sign(((x - centre) * along).sum(axis=1)))[np.argsort(distances)]
    steps = np.diff(outflow) / np.median(np.abs(outflow))
    steps[np.abs(steps) < max(1e-4, 5 * miss)] = 0
    # A smooth curve turns a few times, and scattered values do at two steps in three.
    if np.count_nonzero(steps[1:] * steps[:-1] < 0) < 0.25 * len(steps):
        return None
    return np.where(np.abs(centre + middle) > 1e-3 * np.ptp(x), centre + middle, 0.0)


def check_haloes(snapshot: Snapshot, haloes: np.ndarray, name: str, cure: str) -> None:
    """Refuse haloes that lie on a snapshot's density peaks only after a shift or a change of unit.

    `haloes` has the shape (n, 3) and is in code_length. If they miss the peaks and no such change
    helps, that is a warning: they may be from another time. Collective under MPI.
    """
    haloes = haloes[np.isfinite(haloes).all(axis=1)]
    if len(haloes) < 8:
        return
    random, box = np.random.default_rng(0), snapshot.frame.box
    haloes = haloes[random.choice(len(haloes), min(len(haloes), _MOST_HALOES), replace=False)]
    if snapshot not in _ranks:
        _ranks[snapshot] = _density_ranks(snapshot)
    if (ranks := _ranks[snapshot]) is None:
        return
    shifts = random.random((32, 3)) * box.sides
    rank, error = _mean_rank(haloes, ranks, box, shifts)
    best, change = rank + 0.1, None
    for words, mended in _mendings(haloes, snapshot.frame) if best < 1 else ():
        if _mean_rank(mended, ranks, box, shifts[:0])[0] > best:  # most fail this quick look
            better, scatter = _mean_rank(mended, ranks, box, shifts)
            if better > 0.5 + 4.5 * scatter:
                best, change = better, words
    where = (
        f"haloes of {name} do not sit on the snapshot's density peaks: on average their cells are "
        f"denser than {rank:.0%} of all cells, and chance gives 50%"
    )
    if change:
        raise ValueError(
            f"the {where}. They do ({best:.0%}) once their positions are {change}, so their unit "
            f"or their origin is not what it was taken to be. {cure}"
        )
    if abs(rank - 0.5) < 2.5 * error < 0.15:
        warn(f"The {where}. Are they from this run and this time, and is their unit right?")


def check_points(snapshot: Snapshot, given: object, points: np.ndarray) -> None:
    """Apply `check_haloes` to points that were `given` as an array of a catalogue's dataset.

    Other points may lie anywhere. Collective under MPI.
    """
    registry = given.units.registry if isinstance(given, unyt_array) else None
    others = (ds for ds in loaded_datasets() if ds is not snapshot.ds)
    owners = [ds for ds in others if ds.unit_registry is registry and format_of(ds).is_catalogue]
    if all(mpi.from_all(bool(owners))):
        cure = (
            "Rockstar and AHF measure from the corner of the box, so add its left edge if that is "
            'not 0. Points that are meant as they are can be given as (values, "unit")'
        )
        check_haloes(snapshot, points.reshape(-1, 3), owners[0].basename, cure)


def _density_ranks(snapshot: Snapshot) -> np.ndarray | None:
    """Return a mesh that holds, for each cell, the percentage of cells with fewer particles.

    Returns None if the particles are no more clustered than random points.
    """
    box, counts = snapshot.frame.box, np.zeros(_MOST_CELLS**3, np.int64)
    with mpi.together():
        for chunk in snapshot.chunks(["position"], mpi.share()):
            positions = chunk["position"][np.isfinite(chunk["position"]).all(axis=1)]
            counts += np.bincount(_cells(positions, box, _MOST_CELLS), minlength=len(counts))
    if (communicator := mpi.current()) is not None:
        counts = communicator.mpi_allreduce(counts, op="sum")
    counts = counts.reshape((_MOST_CELLS,) * 3)
    while counts.mean() < 0.5 and len(counts) > 4:
        counts = np.sum([counts[i::2, j::2, k::2] for i, j, k in product((0, 1), repeat=3)], axis=0)
    if counts.var() <= 1.5 * counts.mean():
        return None
    _, which, repeats = np.unique(counts, return_inverse=True, return_counts=True)
    percentages = np.rint(100 * (repeats.cumsum() - repeats / 2) / counts.size).astype(np.uint8)
    return np.reshape(percentages[which], counts.shape)


def _mean_rank(
    points: np.ndarray, ranks: np.ndarray, box: Box, shifts: np.ndarray
) -> tuple[float, float]:
    """Return the mean rank in density of the cells that hold points, and its scatter by chance.

    Both are fractions, and chance gives a rank of 0.5. Points outside open edges do not count.
    """
    points = points[(box.periodic | ((box.left <= points) & (points < box.right))).all(axis=1)]
    cells = np.unique(_cells(points, box, len(ranks)))
    if not len(cells):
        return 0.5, math.inf
    by_chance = [ranks.flat[_cells(points + shift, box, len(ranks))].mean() for shift in shifts]
    error = max(float(np.std(by_chance or 0)) / 100, 1 / math.sqrt(12 * len(cells)))
    return float(ranks.flat[cells].mean()) / 100, error


def _mendings(haloes: np.ndarray, frame: Frame) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the usual faults of a catalogue in words, each with the positions that undo it."""
    half = (frame.unitary or frame.box.sides) / 2
    factors = {"": 1.0}
    if model := frame.cosmology:
        a, h = model.scale_factor, model.hubble_constant
        factors |= {"divided by a": 1 / a, "multiplied by a": a}
        factors |= {"multiplied by h": h, "divided by h": 1 / h}
        factors |= {"multiplied by h/a": h / a, "multiplied by a/h": a / h}
    for prefix, words in ((1.0, ""), (1e3, "multiplied by 1000"), (1e-3, "divided by 1000")):
        for more, factor in factors.items():
            scaled, change = prefix * factor, " and ".join(filter(None, (words, more)))
            if change:
                yield change, haloes * scaled
            if change and np.any(frame.left):
                yield change, (haloes - frame.left) * scaled + frame.left
            shifted = " and ".join(filter(None, (change, "shifted by half the box")))
            yield shifted, haloes * scaled - half
            if not all(frame.periodic):
                yield shifted, haloes * scaled + half
