"""The box and periodicity to work in, from the file, the load arguments and the user's flags."""

from typing import Any

import numpy as np

from ..._estimators.box import Box
from ..compat.reading import has_bounding_box, is_forced_periodic
from ..log import info, warn
from . import coverage
from .box import axis_names, box_of_domain, with_flags
from .convention import Convention
from .reader import Reader
from .region import Region

_BOUNDING_BOX = "load it with bounding_box=[[x0, x1], [y0, y1], [z0, z1]]"


def loaded_region(reader: Reader, found: Convention, flags: np.ndarray | None) -> Region:
    """The simulation's box, and the part of it that was loaded.

    Only a box with open or doubtful axes costs a whole pass over the positions.
    """
    ds, box, bounds = reader.ds, found.box, found.bounds
    forced = is_forced_periodic(ds)
    if has_bounding_box(ds):
        bounds = box_of_domain(ds, forced if flags is None else flags)
    if box is not None and found.periodic_in_doubt:
        if bounds is not None and (bounds.sides > box.sides * (1 + 1e-7)).any():
            box = found.box = None  # the user knows of a wider box than the header's
        elif flags is not None:
            box = found.box = box._replace(periodic=flags)
    if box is None and bounds is not None:  # the user's box is the only one stated
        return Region(_holding_particles(reader, bounds), bounds)
    if box is None:
        whole = part = _holding_particles(reader, _guessed_box(reader, found, flags))
    else:
        wrapped = np.full(3, forced) if flags is None else flags
        whole, part = _stated_box(reader, found, box, wrapped, ask=flags is None and not forced)
    if bounds is not None:
        part = part.part(bounds.left, bounds.right)
        if part.periodic.any():
            info(f"The bounding box spans the period along {axis_names(part.periodic)}, so wraps.")
    return Region(whole, part)


def with_users_flags(region: Region, found: Convention, flags: np.ndarray | None) -> Box:
    """The frame's box: the region's, with the periodicity that the user asks for."""
    if flags is None:
        return region.box
    own = region.box.periodic & (True if found.box is None else found.box.periodic)
    reason = "the file has" if region.is_whole else "this part of the simulation has"
    return with_flags(region.box._replace(periodic=own), flags, reason)


def _stated_box(
    reader: Reader, found: Convention, box: Box, wrapped: np.ndarray, *, ask: bool
) -> tuple[Box, Box]:
    """The header's box as far as the particles bear it out, and the box that they occupy.

    `wrapped` flags the axes that the user calls periodic. With `ask`, the user has said nothing.
    """
    name, files = reader.ds.basename, reader.files
    if ask and found.periodic_in_doubt and _lie_far_outside(reader, box):
        box = box._replace(periodic=wrapped)
    # An axis that the user opens still has its particles wrapped into the box.
    box = box._replace(periodic=box.periodic | wrapped)
    doubtful = box.periodic & ~wrapped
    if files and doubtful.any() and coverage.overflows(name, coverage.survey(files, box), found):
        box, doubtful = box._replace(periodic=wrapped), np.zeros(3, dtype=bool)
    whole = part = _holding_particles(reader, box)
    if files and doubtful.any():
        part = coverage.occupied_box(name, files, whole, found, doubtful)
    if ask and found.periodic_in_doubt and part.periodic.any():
        info(f"Taking the box in the header of {name} as periodic; if not, give periodic=False.")
    return whole, part


def _lie_far_outside(reader: Reader, box: Box) -> bool:
    """Whether the particles ignore the header's box, as an isolated run's may. Warns if so."""
    low, high = reader.extent()
    slack = 0.1 * np.minimum(box.sides, high - low)
    if (low >= box.left - slack).all() and (high <= box.right + slack).all():
        return False
    warn(
        f"The particles of {reader.ds} lie far outside the box in its header, so its boundaries "
        "are taken as open. Give periodic=True to wrap them into that box."
    )
    return True


def _holding_particles(reader: Reader, box: Box) -> Box:
    """The box, widened along its open axes to hold every particle."""
    if box.periodic.all():
        return box
    low, high = reader.extent()
    if (flat := ~box.periodic & (low == high)).any():
        raise ValueError(
            f"the {reader.ptype} particles of {reader.ds} all have the same {axis_names(flat)}, "
            "and an open boundary there; a velocity gradient needs 3-D data"
        )
    return box.widened(low, high)


def _guessed_box(reader: Reader, found: Convention, flags: np.ndarray | None) -> Box:
    """An open box about the particles of a file that states none."""
    ds: Any = reader.ds
    if flags is not None and flags.any():
        raise ValueError(
            f"{ds} states no periodic box, and yt only guessed its size from the particles. To "
            f"make it periodic, {_BOUNDING_BOX}"
        )
    if flags is None:
        (warn if any(ds.periodicity) or found.cosmology else info)(
            f"{ds} states no periodic box, so its boundaries are open. If it is periodic, "
            f"{_BOUNDING_BOX} and give periodic=True."
        )
    if ds.domain_left_edge is None and reader.files:  # as yt would guess it for its index
        left, right = 1.05 * np.array(reader.files.extent(reader.files.columns))
    else:
        left, right, _ = box_of_domain(ds, False)
    # yt's guess scales the extreme coordinates, which can turn a thin box inside out.
    return Box.of(np.minimum(left, right), np.maximum(left, right), False)
