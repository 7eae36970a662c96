"""The box and periodicity to work in, from the file, its particles and the user's arguments.

A header's box is not always the particles'. A halo cut-out keeps its parent's box, and a box with
unequal sides may state only one of them. Either leaves a slab of the box without particles of any
type, or has many beyond its far face.
"""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..._errors import option
from ..._estimators.box import Box
from ..aliases import YTDataset
from ..compat.reading import has_bounding_box, is_forced_periodic
from ..log import info, warn
from .convention import Convention, box_of_domain
from .files import ParticleFiles
from .region import Region
from .snapshot import mass_over_cosmic

#: Returns the least and greatest coordinates of the particles, which may take a pass over them.
Limits = Callable[[], tuple[np.ndarray, np.ndarray]]

_BOUNDING_BOX = "load it with bounding_box=[[x0, x1], [y0, y1], [z0, z1]]"
_BINS = 1024
_NARROWEST_GAP = 0.02  # of a side
_SMALL_VOLUME = 0.1  # of the box: no void leaves the particles so little room


def loaded_region(
    ds: YTDataset,
    files: ParticleFiles | None,
    limits: Limits,
    found: Convention,
    flags: np.ndarray | None,
) -> Region:
    """Return the simulation's box, and the part of it that was loaded.

    Only a box with open or doubtful axes costs a whole pass over the positions.
    """
    box, bounds = found.box, found.bounds
    forced = is_forced_periodic(ds)
    if has_bounding_box(ds):
        bounds = box_of_domain(ds, forced if flags is None else flags)
    if box is not None and found.periodic_in_doubt:
        if bounds is not None and (bounds.sides > box.sides * (1 + 1e-7)).any():
            box = found.box = None  # the user knows of a wider box than the header's
        elif flags is not None:
            box = found.box = box._replace(periodic=flags)
    if flags is not None or forced or (box is None and bounds is not None):
        found.sources["box"] = "user"
    elif box is None or found.periodic_in_doubt:
        found.assume("box")
    if box is None and bounds is not None:  # the user's box is the only one stated
        return Region(_holding_particles(ds, limits, bounds), bounds)
    if box is None:
        whole = part = _holding_particles(ds, limits, _guessed_box(ds, files, found, flags))
    else:
        wrapped = np.full(3, forced) if flags is None else flags
        is_unasked = found.periodic_in_doubt and flags is None and not forced
        if is_unasked and _lie_far_outside(ds, limits, box):
            box = box._replace(periodic=wrapped)
        whole, part = _stated_box(ds, files, limits, found, box, wrapped)
        if (part.periodic != box.periodic).any():
            found.assume("box")
        if is_unasked and part.periodic.any():
            info(
                f"Taking the box in the header of {ds.basename} as periodic; if not, give "
                f"{option('periodic', False)}."
            )
    if bounds is not None:
        part = part.part(bounds.left, bounds.right)
        if part.periodic.any():
            info(f"The bounding box spans the period along {_axis_names(part.periodic)}, so wraps.")
    return Region(whole, part)


def with_users_flags(region: Region, found: Convention, flags: np.ndarray | None) -> Box:
    """Return the frame's box: the region's, with the periodicity that the user asks for."""
    if flags is None:
        return region.box
    own = region.box.periodic & (True if found.box is None else found.box.periodic)
    reason = "the file has" if region.is_whole else "this part of the simulation has"
    if (flags != own).any():
        given, stated = (option("periodic", tuple(each.tolist())) for each in (flags, own))
        warn(f"Using {given} as given, though {reason} {stated}.")
    return region.box._replace(periodic=flags)


def _stated_box(
    ds: YTDataset,
    files: ParticleFiles | None,
    limits: Limits,
    found: Convention,
    box: Box,
    wrapped: np.ndarray,
) -> tuple[Box, Box]:
    """Return the header's box as far as the particles agree with it, and the box they occupy.

    `wrapped` flags the axes that the user calls periodic.
    """
    name = ds.basename
    # An axis that the user opens still has its particles wrapped into the box.
    box = box._replace(periodic=box.periodic | wrapped)
    doubtful = box.periodic & ~wrapped
    if files and doubtful.any() and _overflows(name, _coverage(files, box), found):
        box, doubtful = box._replace(periodic=wrapped), np.zeros(3, dtype=bool)
    whole = part = _holding_particles(ds, limits, box)
    if files and doubtful.any():
        part = _occupied_box(name, files, whole, found, doubtful)
    return whole, part


def _lie_far_outside(ds: YTDataset, limits: Limits, box: Box) -> bool:
    """Return whether the particles ignore the header's box, as in an isolated run. Warn if so."""
    low, high = limits()
    slack = 0.1 * np.minimum(box.sides, high - low)
    if (low >= box.left - slack).all() and (high <= box.right + slack).all():
        return False
    warn(
        f"The particles of {ds} lie far outside the box in its header, so its boundaries "
        f"are taken as open. Give {option('periodic', True)} to wrap them into that box."
    )
    return True


def _holding_particles(ds: YTDataset, limits: Limits, box: Box) -> Box:
    """Return the box, widened along its open axes to hold every particle."""
    if box.periodic.all():
        return box
    low, high = limits()
    if (flat := ~box.periodic & (low == high)).any():
        raise ValueError(
            f"the chosen particles of {ds} all have the same {_axis_names(flat)}, "
            "and an open boundary there; a velocity gradient needs 3-D data"
        )
    return box.widened(low, high)


def _guessed_box(
    ds: YTDataset, files: ParticleFiles | None, found: Convention, flags: np.ndarray | None
) -> Box:
    """Return an open box about the particles of a file that states none."""
    if flags is not None and flags.any():
        raise ValueError(
            f"{ds} states no periodic box, and yt only guessed its size from the particles. To "
            f"make it periodic, {_BOUNDING_BOX}"
        )
    if flags is None:
        (warn if any(ds.periodicity) or found.cosmology else info)(
            f"{ds} states no periodic box, so its boundaries are open. If it is periodic, "
            f"{_BOUNDING_BOX} and give {option('periodic', True)}."
        )
    if ds.domain_left_edge is None and files:  # as yt would guess it for its index
        left, right = 1.05 * np.array(files.extent(files.columns))
    else:
        left, right, _ = box_of_domain(ds, False)
    # yt's guess scales the extreme coordinates, which can turn a thin box inside out.
    return Box.of(np.minimum(left, right), np.maximum(left, right), False)


class _Coverage(NamedTuple):
    """Where the particles lie along each axis, in sides of the box from its left edge."""

    low: np.ndarray
    high: np.ndarray
    gap_start: np.ndarray  # of the widest empty slab, which may run on past the right edge
    gap_width: np.ndarray  # 0 if that is no wider than chance or a lattice would leave it
    beyond: np.ndarray  # the fraction of the particles that lie well past the right edge
    spacing: float  # the widest gap that chance could leave


_coverages: WeakKeyDictionary[ParticleFiles, dict[bytes, _Coverage]] = WeakKeyDictionary()


def _coverage(files: ParticleFiles, box: Box) -> _Coverage:
    """Look for empty slabs. The reading stops as soon as the box is seen to be full."""
    known, key = _coverages.setdefault(files, {}), b"".join(map(bytes, box))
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
    known[key] = _Coverage(low, high, start, np.where(is_gap, widest, 0), beyond / count, spacing)
    return known[key]


def _widest_gaps(filled: np.ndarray) -> tuple[float, float, float]:
    """Return the start and width of the longest run of empty bins, and the second's width.

    The bins form a ring, and all three numbers are fractions of it.
    """
    at = np.flatnonzero(filled)
    if not len(at):
        return 0, 0, 0
    widths = np.diff(at, append=at[0] + _BINS) - 1
    second, widest = np.sort(np.append(widths, 0))[-2:]
    return (at[widths.argmax()] + 1) / _BINS, widest / _BINS, second / _BINS


def _overflows(name: str, seen: _Coverage, found: Convention) -> bool:
    """Return whether the box is longer than its header says, with a warning if so."""
    long = (np.abs(seen.low) < seen.spacing) & (seen.beyond > 0.05)
    if found.states_sides or not long.any():
        return False
    warn(
        f"{name} states one side of its box, but along {_axis_names(long)} its particles run on to "
        f"{seen.high[long].max():.3g} times that, so its boundaries are taken as open. For a "
        "periodic box of another shape, use VelocityField.from_arrays with its three sides."
    )
    return True


def _occupied_box(
    name: str, files: ParticleFiles, box: Box, found: Convention, doubtful: np.ndarray
) -> Box:
    """Return the box, opened along the `doubtful` axes that the particles do not fill.

    Along such an axis it keeps its side, but is moved so that no face cuts the particles.
    """
    seen = _coverage(files, box)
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
        f"along {_axis_names(empty)}"
    )
    is_part = has_short_side or (empty.all() and volume < _SMALL_VOLUME)
    is_part |= not has_all_mass and (ratio is not None or reaches_a_face or empty.all())
    if not is_part:
        (info if has_all_mass and not starts_at_a_face else warn)(
            f"{slabs}. That is taken for a void in a periodic box; for a cut-out, give "
            f"{option('periodic', False)}."
        )
        return box

    centre = np.where(in_one_piece, (seen.low + seen.high) / 2, (seen.gap_start - span / 2) % 1)
    is_inside = in_one_piece & (seen.low >= 0) & (seen.high < 1)
    left = box.left + np.where(empty & ~is_inside, centre - 0.5, 0) * box.sides
    middle = ", ".join(f"{value:.6g}" for value in box.left + centre * box.sides)
    warn(
        f"{slabs}, as a cut-out does, or a box with a short side, so the boundaries there are "
        f"taken as open. If it is a whole box, give {option('periodic', True)}."
        + (f" The particles lie about [{middle}] in code_length." if empty.all() else "")
    )
    return Box(left, left + box.sides, box.periodic & ~empty)


def _axis_names(flags: np.ndarray) -> str:
    """Return the letters of the flagged axes, such as "x, z"."""
    return ", ".join(letter for letter, flag in zip("xyz", flags, strict=True) if flag)
