"""The catalogues of the halo finders Rockstar and AHF."""

import numpy as np

from ...._errors import option
from ...aliases import YTDataset
from ..convention import Convention


def rockstar(ds: YTDataset, found: Convention) -> None:
    """Doubt a catalogue whose files cover only a part of the box: yt reads those that it finds."""
    bounds = {
        file.filename: np.reshape(file.header["bounds"], (2, 3)) for file in ds.index.data_files
    }
    covered = sum(np.prod(high - low) for low, high in bounds.values()) / np.prod(ds.domain_width.d)
    if 0 < covered < 0.99:
        found.doubt_if_periodic = (
            f"The files of {ds.basename} cover {covered:.0%} of the box, and elsewhere velocities "
            "are interpolated across the gap. Put the catalogue's other files beside it, or give "
            f"{option('periodic', False)}."
        )


def ahf(ds: YTDataset, found: Convention) -> None:
    """Note that h is missing, unless the user gave it."""
    if ds.hubble_constant == 1:
        found.doubts.append(
            f"{ds.basename} does not state h. Fields in units of H are right, but those in 1/time "
            "and lengths without h assume h = 1. Load it with hubble_constant=."
        )
