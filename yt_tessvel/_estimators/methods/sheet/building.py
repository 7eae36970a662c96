"""Work out which particles started as neighbours, check that on the data, and build the sheet."""

from typing import NamedTuple

import numpy as np

from ...._errors import TooFewParticles, option
from ...._geometry.sheet import CUBE, group_boxes
from ...job import Loaded
from ...request import Subsample
from . import layouts
from .lattice import Coarsening, Lattice
from .patches import GlassPatches, LatticePatches, Patches
from .table import Table, read_by_id

#: The rms density contrast above which positions are not initial ones. Counting the points of a
#: lattice gives up to 0.25 by itself.
_MOST_CONTRAST = 0.35
#: The edges of the bins in which the lengths of the cubes are counted, in the box's longest side.
_LENGTHS = np.geomspace(1e-6, 2, 300)


class Start(NamedTuple):
    """How the particles were arranged at the start."""

    #: None for a glass.
    lattice: Lattice | None
    #: The mean displacement since then, which includes the lattice's origin.
    shift: np.ndarray
    #: The sides of the lattice's cells, or about those of a glass's largest tetrahedra.
    cell: np.ndarray
    description: str
    #: Whether the sites came from the initial positions, since the IDs are in no order.
    is_renumbered: bool = False


def _give_initial() -> str:
    return f"give the initial conditions as {option('initial')}, or use another method"


def build(loaded: Loaded) -> tuple[Patches, Start]:
    """Return the sheet of all the particles, or raise an error if they have none. Collective."""
    table = read_by_id(loaded.source, loaded.space, loaded.machine)
    if any(loaded.comm.allgather(bool((table.columns.get("mass", np.ones(1)) <= 0).any()))):
        raise ValueError("the phase-space sheet needs every particle to have a mass above 0")
    if loaded.source.initial is None:
        start = _start_from_ids(table, loaded)
    else:
        start = _start_from_initial(table, loaded)
    patches = _patches(table, start, loaded, None)
    _check_stretch(patches, start, loaded)
    return patches, start


def build_part(loaded: Loaded, start: Start) -> tuple[Patches, Start]:
    """Return the sheet of a subsample: a coarser lattice, or a random part of a glass."""
    assert loaded.parent is not None and loaded.subsample is not None
    part = _coarsening(start.lattice, loaded.subsample) if start.lattice else None
    table = read_by_id(loaded.source, loaded.space, loaded.machine)
    if start.is_renumbered:
        _start_from_initial(table, loaded)
    elif start.lattice is None:
        _join_initial(table, loaded)
    which = f"one part in {loaded.subsample.parts} of"
    words = f"{part.coarse}, {which} {part.fine}" if part else f"{which} {start.description}"
    return _patches(table, start, loaded, part), start._replace(description=words)


def _coarsening(lattice: Lattice, subsample: Subsample) -> Coarsening:
    """Return the coarser lattice that stands for a subsample."""
    stride = round(subsample.parts ** (1 / 3))
    if stride**3 != subsample.parts or min(lattice.cells) < 2 * stride:
        raise TooFewParticles(
            f"the sheet's subsamples are coarser lattices of at least 2 cells a side, and "
            f"{lattice} has none with 1/{subsample.parts} of its particles"
        )
    return Coarsening(lattice, stride, subsample.part)


def _patches(table: Table, start: Start, loaded: Loaded, part: Coarsening | None) -> Patches:
    """Return the sheet of a table in the lattice's order, or of a coarser part of it."""
    del table.columns["id"]
    if start.lattice is None:
        return GlassPatches(table, start.shift, loaded)
    table.columns.pop("initial", None)
    return LatticePatches(table, part or Coarsening(start.lattice), start.shift, loaded)


def _start_from_ids(table: Table, loaded: Loaded) -> Start:
    """Return the lattice that the IDs number, or raise an error that says why there is none."""
    if found := layouts.find_layout(table, "position", loaded.space.size):
        if any(lines.has_gap for lines in found.lines):
            raise ValueError(
                f"the IDs of these {table.total:,} particles number {found.lattice}, but it has a "
                "gap across the whole box, so some particles seem to be missing; the phase-space "
                "sheet needs all of them, so give every file of the snapshot, or use another method"
            )
        words = f"{found.lattice}, {found.lattice.numbering}"
        return Start(found.lattice, found.shift, found.cell, words)
    if any(layouts.cubic_cells(table.total, kind, loaded.space.size) for kind in layouts.KINDS):
        cause = (
            "in no known order of the IDs (GADGET-4, monofonIC, MUSIC, or the tiles of N-GenIC and "
            "2LPTic) are the lattice's neighbours close together, as happens if the run began "
            "from a glass or the IDs were renumbered"
        )
    elif "mass" in table.columns:
        cause = "that many fill no lattice, and their masses differ, as in a zoom simulation"
    else:
        cause = "that many fill no lattice, as happens if some are missing or the run used a glass"
    raise ValueError(
        f"the phase-space sheet cannot find the initial lattice from the IDs of these "
        f"{table.total:,} particles: {cause}; {_give_initial()}"
    )


def _join_initial(table: Table, loaded: Loaded) -> Table:
    """Give the table the column "initial", and return the initial conditions in the same order."""
    assert loaded.source.initial is not None
    initial, comm = read_by_id(loaded.source.initial, loaded.space, loaded.machine), loaded.comm
    matches = initial.total == table.total
    if matches:
        ids = initial.take("id", table.numbers).astype(np.uint64)
        now = table.columns["id"].astype(np.uint64)
        # SWIFT doubles the IDs of the dark matter when it splits gas off the initial conditions.
        matches = any(np.all(comm.allgather([(now == k * ids).all() for k in (1, 2)]), axis=0))
    if not matches:
        raise ValueError(
            f"the IDs of the {initial.total:,} particles in the initial conditions are not those "
            f"of the snapshot's {table.total:,}; give those of the same run and particle type"
        )
    columns = {name: initial.take(name, table.numbers) for name in ("position", "velocity")}
    table.columns["initial"] = columns["position"]
    return Table(columns, comm)


def _start_from_initial(table: Table, loaded: Loaded) -> Start:
    """Return the arrangement in the initial conditions, and sort the table by site if need be."""
    size, initial = loaded.space.size, _join_initial(table, loaded)
    found, is_renumbered = layouts.find_layout(table, "initial", size), False
    if found is None and (nearest := layouts.nearest_sites(initial, size)):
        lattice, sites = nearest
        table.columns["site"] = sites
        table.sort("site")
        is_renumbered = not table.repeats("site")
        found = layouts.fit(table, "initial", lattice, size) if is_renumbered else None
        del table.columns["site"]
    drawn = np.random.default_rng(0).integers(table.total, size=4096)
    mean = layouts.periodic_mean(table.take("position", drawn) - table.take("initial", drawn), size)
    shift = np.where(abs(mean) > 0.5, np.angle(mean) * size / (2 * np.pi), 0)
    if found and found.is_barely_moved:
        words = f"{found.lattice}, from the initial conditions"
        return Start(found.lattice, found.shift + shift, found.cell, words, is_renumbered)
    words = f"the Delaunay tessellation of {table.total:,} initial positions"
    return Start(None, shift, np.full(3, 3 * _spacing_if_uniform(table, loaded)), words)


def _spacing_if_uniform(table: Table, loaded: Loaded) -> float:
    """Return the spacing of the heaviest particles, unless the initial positions are clustered."""
    space, comm, places = loaded.space, loaded.comm, table.columns["initial"]
    masses = table.columns.get("mass", np.broadcast_to(1.0, len(places)))
    sums, greatest = np.transpose(comm.allgather((masses.sum(), masses.max(initial=0))))
    spacing = float(space.volume * greatest.max() / sums.sum()) ** (1 / 3)
    shape = np.clip(space.size / (4 * spacing), 1, 64).astype(int)
    counts = np.histogramdd(places, shape, [(0, side) for side in space.size], weights=masses)[0]
    comm.allreduce(counts := np.ascontiguousarray(counts))
    if (contrast := counts.std() / counts.mean()) > _MOST_CONTRAST:
        raise ValueError(
            f"the density of the positions in {option('initial')} varies by {contrast:.0%} between "
            "cells four particles wide, so they are not initial conditions; give those that the "
            "run began with"
        )
    return spacing


def _check_stretch(patches: Patches, start: Start, loaded: Loaded) -> None:
    """Refuse a sheet with cubes that reach across the box, which wrong IDs give. Collective.

    A cube's length here is the middle one of its three extents, since redshift space rightly draws
    haloes out along one axis.
    """
    size, comm = loaded.space.size, loaded.comm
    counts, torn = np.zeros(len(_LENGTHS) + 1), 0
    for patch in patches.own:
        boxes = group_boxes(patch.points, patch.tets, CUBE)
        x, y, z = extents = boxes[:, 3:].T - boxes[:, :3].T
        torn += int((0.6 * size + start.cell < extents.T).sum())
        middle = np.maximum(np.minimum(x, y), np.minimum(np.maximum(x, y), z)) / size.max()
        counts += np.bincount(np.searchsorted(_LENGTHS, middle), minlength=len(counts))
    comm.allreduce(counts)
    usual = _LENGTHS[min(np.searchsorted(counts.cumsum(), 0.9 * counts.sum()), len(_LENGTHS) - 1)]
    stretched = counts[1:][
        max(1 / 6, 5 * usual, 2 * start.cell.max() / size.max()) < _LENGTHS
    ].sum()
    if count := max(int(stretched), sum(comm.allgather(torn))):
        cure = (
            f"check that {option('initial')} is of this run"
            if loaded.source.initial
            else _give_initial()
        )
        raise ValueError(
            f"the particles seem to have started on {start.description}, but in {count:,} places "
            "its neighbours are now far apart across the box, so some IDs are out of order or "
            f"some particles have moved by more than half the box; {cure}"
        )
