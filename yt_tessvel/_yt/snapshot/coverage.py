"""Whether a snapshot's particles fill the periodic box that its header states.

A halo cut-out keeps its parent's box, and a box with unequal sides may state only one of them.
Either leaves a slab of the box without particles of any type, or has many beyond its far face.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..._estimators.box import Box
from ..log import info, warn
from .box import axis_names
from .convention import Convention
from .files.base import ParticleFiles
from .snapshot import mass_over_cosmic

_BINS = 1024
_NARROWEST_GAP = 0.02  # of a side
_SMALL_VOLUME = 0.1  # of the box: no void leaves the particles so little room


class Survey(NamedTuple):
    """Where the particles lie along each axis, in sides of the box from its left edge."""

    low: np.ndarray
    high: np.ndarray
    gap_start: np.ndarray  # of the widest empty slab, which may run on past the right edge
    gap_width: np.ndarray  # 0 if that is no wider than chance or a lattice would leave it
    beyond: np.ndarray  # the fraction of the particles that lie well past the right edge
    spacing: float  # the widest gap that chance could leave


_surveys: WeakKeyDictionary[ParticleFiles, dict[bytes, Survey]] = WeakKeyDictionary()


def survey(files: ParticleFiles, box: Box) -> Survey:
    """Look for empty slabs. A box that is full shows so after a few pieces, and is not read on."""
    known, key = _surveys.setdefault(files, {}), b"".join(map(bytes, box))
    if key in known:
        return known[key]
    total = files.count(files.columns)
    spacing = max(_NARROWEST_GAP, 1.1 * total ** (-1 / 3), 20 / total)
    filled, beyond, count = np.zeros((3, _BINS), dtype=bool), np.zeros(3), 0
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for number, positions in enumerate(files.scattered_positions()):
        for axis in range(3):
            x = (positions[:, axis] - box.left[axis]) / box.sides[axis]
            if not (usable := np.abs(x) < 2**40).all():
                x = x[usable]
            low[axis], high[axis] = x.min(initial=low[axis]), x.max(initial=high[axis])
            beyond[axis] += np.count_nonzero(x > 1.1)
            x *= _BINS
            filled[axis, np.floor(x, out=x).astype(np.int64) & (_BINS - 1)] = True
        count += len(positions)
        gaps = np.array([_widest_gaps(row) for row in filled])
        if number and (gaps[box.periodic, 1] <= spacing).all():
            break
    start, widest, second = gaps.T
    is_gap = box.periodic & (widest > spacing) & (widest > 1.5 * second)
    known[key] = Survey(low, high, start, np.where(is_gap, widest, 0), beyond / count, spacing)
    return known[key]


def _widest_gaps(filled: np.ndarray) -> tuple[float, float, float]:
    """The start and width of the longest run of empty bins on a ring, and the next one's width."""
    at = np.flatnonzero(filled)
    if not len(at):
        return 0, 0, 0
    widths = np.diff(at, append=at[0] + _BINS) - 1
    second, widest = np.sort(np.append(widths, 0))[-2:]
    return (at[widths.argmax()] + 1) / _BINS, widest / _BINS, second / _BINS


def overflows(name: str, seen: Survey, found: Convention) -> bool:
    """Whether the box is longer than its header says, with a warning if so."""
    long = (np.abs(seen.low) < seen.spacing) & (seen.beyond > 0.05)
    if found.states_sides or not long.any():
        return False
    warn(
        f"{name} states one side of its box, but along {axis_names(long)} its particles run on to "
        f"{seen.high[long].max():.3g} times that, so its boundaries are taken as open. For a "
        "periodic box of another shape, use VelocityField.from_arrays with its three sides."
    )
    return True


def occupied_box(
    name: str, files: ParticleFiles, box: Box, found: Convention, doubtful: np.ndarray
) -> Box:
    """The box, opened along those `doubtful` axes where the particles are only a part of it.

    Along such an axis it keeps its side, but is moved so that no face cuts the particles.
    """
    seen = survey(files, box)
    empty = (seen.gap_width > 0) & doubtful
    if not empty.any():
        return box
    span = 1 - seen.gap_width
    in_one_piece = seen.high - seen.low < span + 4 / _BINS
    reaches_a_face = (empty & in_one_piece).any()
    starts_at_a_face = (empty & in_one_piece & (np.abs(seen.low) < seen.spacing)).any()
    has_short_side = starts_at_a_face and not found.states_sides
    volume, mass_g = float(span.prod()), (files.mass(files.columns) or 0) * found.units.mass
    ratio = mass_over_cosmic(mass_g, box.sides * found.units.length, found.cosmology)
    has_all_mass = ratio is not None and (1 + volume) / 2 < ratio < 2
    slabs = (
        f"The particles of {name} leave {np.max(seen.gap_width[empty]):.0%} of the box empty "
        f"along {axis_names(empty)}"
    )
    is_part = has_short_side or (empty.all() and volume < _SMALL_VOLUME)
    is_part |= not has_all_mass and (ratio is not None or reaches_a_face or empty.all())
    if not is_part:
        (info if has_all_mass and not starts_at_a_face else warn)(
            f"{slabs}. That is taken for a void in a periodic box; for a cut-out, give "
            "periodic=False."
        )
        return box

    centre = np.where(in_one_piece, (seen.low + seen.high) / 2, (seen.gap_start - span / 2) % 1)
    is_inside = in_one_piece & (seen.low >= 0) & (seen.high < 1)
    left = box.left + np.where(empty & ~is_inside, centre - 0.5, 0) * box.sides
    middle = ", ".join(f"{value:.6g}" for value in box.left + centre * box.sides)
    warn(
        f"{slabs}, as a cut-out does, or a box with a short side, so the boundaries there are "
        "taken as open. If it is a whole box, give periodic=True."
        + (f" The particles lie about [{middle}] in code_length." if empty.all() else "")
    )
    return Box(left, left + box.sides, box.periodic & ~empty)
