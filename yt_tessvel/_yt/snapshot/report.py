"""What we tell the user about the units that we corrected, and those still in doubt."""

import math
from typing import Any

from ..log import info, warn_once
from ..units.cosmology import HUBBLE_100, KPC_CM
from .convention import Convention, Units, cosmology_from_yt, differs

# Codes round the parsec and the solar mass, so smaller differences from yt are not worth a word.
_WORTH_A_LINE = Units(1e-5, 1e-5, 1e-3)
_WORTH_A_WARNING = Units(1e-2, 1e-2, 1e-2)


def report_units(ds: Any, name: str, found: Convention, from_yt: Units) -> None:
    """Log our units where they are not yt's, and warn once that yt's own results are off."""
    if found.units_known:
        other = _cosmology_faults(ds, found)
        if other or _unit_faults(found.units, from_yt, _WORTH_A_LINE):
            rate = found.hubble or (found.cosmology.hubble_rate if found.cosmology else 0)
            info(
                f"From {name}: code_length is {found.units.length / KPC_CM:.6g} proper kpc, "
                f"the velocity unit {found.units.velocity / 1e5:.6g} km/s"
                + (f" and H(z) = {100 * rate / HUBBLE_100:.6g} km/s/Mpc." if rate else ".")
            )
        faults = _unit_faults(found.units, from_yt, _WORTH_A_WARNING)
        if faults or other:
            warn_once(
                ds,
                f"yt's own units for {name} are wrong: {'; '.join(faults + other)}. The tessvel "
                "fields use the right ones, but regions and plots that you make from this "
                f"dataset do not. To mend those, {found.cure}.",
            )
    for doubt in found.doubts:
        warn_once(ds, doubt)


def _unit_faults(true: Units, from_yt: Units, tolerances: Units) -> list[str]:
    """A phrase for each of yt's units that is off by more than its tolerance."""
    return [
        f"its {name} unit is "
        + (f"{theirs / ours:.4g} times the true one" if math.isfinite(theirs) else "missing")
        for name, ours, theirs, limit in zip(Units._fields, true, from_yt, tolerances, strict=True)
        if math.isfinite(ours) and differs(ours, theirs, limit)
    ]


def _cosmology_faults(ds: Any, found: Convention) -> list[str]:
    """A phrase for a cosmology that yt has lost or assumed, or for its wrong h."""
    ours, theirs = found.cosmology, cosmology_from_yt(ds)
    if (ours is None) != (theirs is None):
        return ["it has lost the cosmology" if ours else "it assumes a cosmology"]
    if ours and theirs and differs(ours.hubble_constant, theirs.hubble_constant):
        return [f"it has h = {theirs.hubble_constant:.4g}"]
    return []
