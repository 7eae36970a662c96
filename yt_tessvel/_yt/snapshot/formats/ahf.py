"""The catalogues of the halo finder AHF, whose box and cosmology are only in its log."""

import math
import os
import re
from numbers import Real
from typing import Any

from ...._errors import UnreadableFile, listing
from ...._estimators.box import Box
from ...aliases import YTDataset
from ...units.cosmology import Cosmology
from ..convention import Convention
from . import halo_finders as finders
from .catalogue import Catalogue

#: Under MPI, each rank writes a file with its number, and only the first has a header.
_PARTS = r"(.*\.)(\d{4})(\.z\d+\.\d{3}\.AHF_halos(?:\.gz|\.bz2)?)"
_NAME = r"(.*)\.z(\d+\.\d{3})\.AHF_halos(?:\.gz|\.bz2)?"
#: The log's name for each number. It has h only if the header of a Gadget snapshot does.
_IN_LOG = {
    "box_size": "simu.boxsize",
    "current_redshift": "simu.z_initial",
    "omega_matter": "simu.omega0",
    "omega_lambda": "simu.lambda0",
    "hubble_constant": "Hubble parameter",
}
_NO_H = (
    "{} does not state h. Fields in units of H are right, but those in 1/time and lengths without "
    "h assume h = 1. Load it with hubble_constant=."
)


def read(path: str, arguments: dict[str, Any]) -> Catalogue | None:
    """Return the haloes of a file and of its fellows, or None if it is of another format.

    The arguments `cosmology_parameters`, `hubble_constant` and `box_size` win over the log.
    """
    parts = finders.numbered_files(path, _PARTS)
    if len(parts) > 1 and all(map(finders.read_header, parts.values())):
        parts = {0: path}  # the number counts something else than ranks
    paths = list(parts.values())
    header = finders.read_header(paths[0])
    if header is None and re.fullmatch(_NAME, path):
        raise UnreadableFile(
            f"{paths[0]} does not begin with AHF's names of the columns. A run under MPI writes "
            "them only to its file number 0000, which must lie beside the others",
            path=path,
        )
    if header is None or header.finder != "AHF":
        return None
    stated = _stated(parts)
    given = dict(arguments.pop("cosmology_parameters", None) or {})
    given |= {
        key: arguments.pop(key) for key in ("hubble_constant", "box_size") if key in arguments
    }
    model, side = _cosmology_and_side(path, stated | given)
    columns, units = finders.read_columns(paths, header, ["xc", "yc", "zc"])
    name, has_h = os.path.basename(path), "hubble_constant" in stated | given
    haloes = Catalogue(columns, finders.finder_code_units(model, 1), model, None, paths, units)
    haloes.sources = {
        "cosmology": "assumed" if not has_h else "user" if given.keys() - {"box_size"} else "file",
        "box": "assumed" if side is None else "user" if "box_size" in given else "file",
    }
    haloes.doubts += [] if has_h else [_NO_H.format(name)]
    if side is None:
        haloes.doubts.append(
            f"{name} has no log beside it that states its box, so its edges are open. For a "
            "periodic box, load it with box_size=, in Mpc/h."
        )
    else:
        haloes.box = Box.of(0, 1000 * side, True)
    return haloes


def convention(ds: YTDataset, found: Convention) -> None:
    """Note that yt's own dataset lacks h, unless the user gave it."""
    if ds.hubble_constant == 1:
        found.doubts.append(_NO_H.format(ds.basename))


def _stated(parts: dict[int, str]) -> dict[str, float]:
    """Return the numbers that the files' names and their log state. Refuse a missing file."""
    folder, name = os.path.split(first := next(iter(parts.values())))
    if not (named := re.fullmatch(_NAME, name)):
        return {}
    stated, beside = {"current_redshift": float(named[2])}, sorted(os.listdir(folder))
    logs = [f"{named[1]}.log"] if f"{named[1]}.log" in beside else []
    if not logs:  # each rank has its own
        pattern = re.escape(named[1].removesuffix(".0000")) + r"\.\d+\.log"
        logs = [other for other in beside if re.fullmatch(pattern, other)]
    if name.endswith(f".0000{name[named.end(1) :]}"):
        ranks = max(len(logs), max(parts) + 1)
        if missing := sorted(set(range(ranks)) - set(parts)):
            raise UnreadableFile(
                f"{first} is one of {ranks} files, and number {missing[0]:04d} is not beside it; "
                "copy the others too",
                path=first,
            )
    if not logs:
        return stated
    with open(os.path.join(folder, logs[0]), errors="replace") as file:
        text = file.read(2**22)
    for key, label in _IN_LOG.items():
        if found := re.search(rf"^\s*{label}\s*:\s*([-+]?\d\S*)", text, re.MULTILINE):
            stated[key] = float.fromhex(found[1]) if "x" in found[1] else float(found[1])
    if abs(abs(stated["current_redshift"]) - float(named[2])) > 1e-3:  # a later run wrote the log
        stated["current_redshift"] = float(named[2])
    if not stated.get("hubble_constant", 1) > 0:
        del stated["hubble_constant"]
    return stated


def _cosmology_and_side(path: str, numbers: dict[str, Any]) -> tuple[Cosmology, float | None]:
    """Return the cosmology, and the side of the box in Mpc/h if it is known."""
    for key, value in numbers.items():
        if key not in _IN_LOG:
            keys = listing(list(_IN_LOG)[1:])
            raise ValueError(f"cosmology_parameters has no key {key!r}; its keys are {keys}")
        least = {"current_redshift": -1, "omega_lambda": -math.inf}.get(key, 0)
        if not (isinstance(value, Real) and least < float(value) < math.inf):
            raise ValueError(f"{key} must be a plain number above {least}, got {value!r}")
    if missing := [key for key in ("omega_matter", "current_redshift") if key not in numbers]:
        keys = ", ".join(f'"{key}": ...' for key in [*missing, "hubble_constant"])
        raise UnreadableFile(
            f"{path} does not state its cosmology. Put the .log file of AHF's run beside it, or "
            f"load it with cosmology_parameters={{{keys}}} and box_size=, in Mpc/h",
            path=path,
            needs_arguments=True,
        )
    matter = numbers["omega_matter"]
    redshift, h = numbers["current_redshift"], numbers.get("hubble_constant", 1)
    model = Cosmology(*map(float, (redshift, h, matter, numbers.get("omega_lambda", 1 - matter))))
    return model, numbers.get("box_size")
