"""The check that a FoF or Subfind catalogue is complete, which yt does not make."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from .base import all_files, require_counts
from .hdf5 import open_hdf5, require_readable


def halo_counts(header: Mapping[str, Any], scope: str) -> dict[str, int]:
    """The numbers of groups and subhaloes in the scope "ThisFile" or "Total" of a header."""
    subhaloes = header.get(f"Nsubhalos_{scope}", header.get(f"Nsubgroups_{scope}", 0))
    return {"Group": int(header.get(f"Ngroups_{scope}", 0)), "Subhalo": int(subhaloes)}


def require_whole_catalogue(ds: Any) -> None:
    """Refuse a catalogue that lacks a file or is empty, and load any compressor that it needs."""
    found: Counter[str] = Counter()
    for path in all_files(ds, ds.parameters["NumFiles"]):
        with open_hdf5(path) as file:
            found.update(halo_counts(file["Header"].attrs, "ThisFile"))
            require_readable([file[name] for k in found if (name := f"{k}/{k}Pos") in file])
    require_counts(ds, halo_counts(ds.parameters, "Total"), found, "Restore the rest of its files")
    if not found.total():
        raise ValueError(f"there are no haloes in {ds.basename}")
