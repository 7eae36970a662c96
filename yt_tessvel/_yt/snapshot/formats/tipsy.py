"""Tipsy files, from PKDGRAV, pkdgrav3, Gasoline and ChaNGa.

Units have G = 1 and are set by `dKpcUnit` and `dMsolUnit`. A comoving run stores comoving x and
dx/dt, and H0 in code units as `dHubble0`, so θ is known even where the physical units are not.
pkdgrav3 states the box in Mpc/h as `dBoxSize` instead, in a parameter file that is Python.
"""

import ast
import math
import operator
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from unyt import G, Msun
from yt.frontends.tipsy.io import IOHandlerTipsyBinary

from ...._errors import UnreadableFile, listing, option
from ...._estimators.box import Box
from ...aliases import YTDataset
from ...compat.reading import (
    tipsy_auxiliary_offsets,
    tipsy_records,
    use_reader,
    users_cosmology,
    users_unit_base,
)
from ...units.cosmology import HUBBLE_100, KPC_CM, MPC_CM, Cosmology
from ...units.names import is_comoving, parse_unit
from ..convention import Convention, Units, contradiction, differs
from ..files import ParticleFiles, ReadRows
from ..snapshot import cgs_value

NEWTON = float(G.in_cgs())
MSUN = float(Msun.in_cgs())
_USUAL_HUBBLE_0 = math.sqrt(8 * math.pi / 3)  # makes the critical density 1
_CURE = "parameter_file= naming a file that sets dKpcUnit and dMsolUnit"
_COUNTS = {"Gas": "nsph", "DarkMatter": "ndark", "Stars": "nstar"}
_FIELDS = {"position": "Coordinates", "velocity": "Velocities", "mass": "Mass"}


#: The parameters that bear on the units, the cosmology or the box.
_NEEDED = re.compile(
    r"d(Kpc|Msol)Unit|dBoxSize|d[xyz]?Period|bPeriodic"
    r"|bComove|dHubble0|dOmega(0|DE|Rad)|dLambda|h|w[0a]"
)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
}


def snapshot(ds: YTDataset, found: Convention) -> None:
    """Set the box, units and cosmology from the run's parameter file."""
    parameters = ds.parameters
    if parameters["ndim"] != 3:
        raise UnreadableFile(f"{ds.basename} is {parameters['ndim']}-D; a gradient needs 3-D data")
    set_box(found, parameters, comoving=found.cosmology is not None)
    if found.cosmology is None:
        note_units(ds, found, parameters)
    elif str(parameters.get("hydro_model")).upper().endswith("SPH"):
        raise UnreadableFile(
            f"{ds.basename} is from pkdgrav3's SPH, which writes the time where Tipsy has the "
            "scale factor; pass its particles to VelocityField.from_arrays"
        )
    else:
        set_comoving_units(ds, found, parameters, found.cosmology.redshift)


def note_units(ds: YTDataset, found: Convention, parameters: dict[str, Any]) -> None:
    """Note where the units of a run without a cosmology came from, and doubt any guess."""
    user = set(users_unit_base(ds))
    for name, key, given in (
        ("length", "dKpcUnit", {"length"}),
        ("mass", "dMsolUnit", {"mass", "time"}),
    ):
        found.sources[name] = "user" if given & user else "file" if key in parameters else "assumed"
    known = "assumed" not in (found.sources["length"], found.sources["mass"])
    found.sources["velocity"] = "code" if known else "assumed"
    if not any(key[0] in "bd" and key[1:2].isupper() for key in parameters):
        found.doubts.append(
            f"{ds.basename} has no parameter file, so it is read as not cosmological"
            f"{'' if known else ', in kpc and Msun'}. Load it with {_CURE}."
        )
    elif not known:
        found.doubts.append(
            f"{ds.basename} states no units, so yt's kpc and Msun set the scale of lengths and "
            f"rates. Load it with {_CURE}."
        )


def set_box(found: Convention, parameters: dict[str, Any], *, comoving: bool) -> None:
    """Set the box, centred on 0, if the run has one. A period of 0 or infinity is open."""
    keys = [f"d{axis}Period" for axis in "xyz"]
    has_period = any(key in parameters for key in (*keys, "dPeriod"))
    periods = np.array([parameters.get(key, parameters.get("dPeriod", 1.0)) for key in keys])
    periodic = (periods > 0) & (periods < 1e30)
    found.box, found.periodic_in_doubt = None, "bPeriodic" not in parameters
    found.length_cure = _CURE
    if parameters.get("bPeriodic", comoving or has_period) and periodic.any():
        periods[~periodic] = periods[periodic].min()  # to be widened to the particles
        found.box = Box.of(-periods / 2, periods / 2, periodic)


def _stated_h(parameters: dict[str, Any]) -> float | None:
    """Return the h that follows from the units of length and mass, or else pkdgrav3's own."""
    if not {"dKpcUnit", "dMsolUnit"} <= set(parameters):
        return parameters.get("h") or None
    density = parameters["dMsolUnit"] * MSUN / (parameters["dKpcUnit"] * KPC_CM) ** 3
    return parameters.get("dHubble0", _USUAL_HUBBLE_0) * math.sqrt(NEWTON * density) / HUBBLE_100


def cosmology(
    ds: YTDataset, parameters: dict[str, Any], redshift: float, doubts: list[str]
) -> tuple[Cosmology, bool]:
    """Return the cosmology, with the user's values over the file's, and whether h is known."""
    user = users_cosmology(ds)
    values = {
        "hubble_constant": _stated_h(parameters),
        "omega_matter": parameters.get("dOmega0"),
        "omega_lambda": parameters.get("dLambda"),
    }
    for key, stated in values.items():
        if key in user:
            values[key] = user[key]
            if stated and differs(user[key], stated):
                argument = f'cosmology_parameters["{key}"]'
                doubts.append(contradiction(argument, user[key], stated))
    if values["omega_matter"] is None:
        raise UnreadableFile(
            f"{ds.basename} is comoving but states no dOmega0; load it with cosmology_parameters="
            '{"omega_matter": ..., "omega_lambda": ..., "hubble_constant": ...}',
            needs_arguments=True,
        )
    dark = parameters.get("dOmegaDE", 0.0)  # pkdgrav3's dark energy with w0 and wa
    if dark and values["omega_lambda"] and "omega_lambda" not in user:
        raise UnreadableFile(
            f"{ds.basename} has both dLambda and dOmegaDE; pass its particles to "
            f"VelocityField.from_arrays, with {option('hubble')}"
        )
    model = Cosmology(
        redshift,
        float(values["hubble_constant"] or 1),
        float(values["omega_matter"]),
        float(values["omega_lambda"] or dark),
        parameters.get("dOmegaRad", 0.0),
        *((parameters.get("w0", -1.0), parameters.get("wa", 0.0)) if dark else ()),
    )
    return model, values["hubble_constant"] is not None


def set_comoving_units(
    ds: YTDataset, found: Convention, parameters: dict[str, Any], redshift: float
) -> None:
    """Set the units of a comoving run: each is the user's, else the file's, else nominal."""
    user = users_unit_base(ds)
    model, h_known = cosmology(ds, parameters, redshift, found.doubts)
    a, hubble_0 = model.scale_factor, model.hubble_constant * HUBBLE_100
    in_kpc = parameters.get("dKpcUnit", 1e3 * parameters.get("dBoxSize", 0) / model.hubble_constant)
    stated = in_kpc * KPC_CM * a
    length = stated or MPC_CM * a
    if "length" in user:
        length = cgs_value(user["length"], "kpc", model, 'unit_base["length"]')
        unit = user["length"][1] if isinstance(user["length"], tuple) else user["length"].units
        if stated and differs(length, stated):
            found.doubts.append(contradiction('unit_base["length"]', length, stated))
        elif not stated and differs(a, 1) and not is_comoving(parse_unit(str(unit), model, "")):
            found.doubts.append(
                f'Using unit_base["length"] in "{unit}" as a proper length at z = '
                f'{model.redshift:.4g}. Tipsy\'s lengths are comoving, as in "Mpccm/h".'
            )
    time = parameters.get("dHubble0", _USUAL_HUBBLE_0) / hubble_0
    if "time" in user:
        given = cgs_value(user["time"], "s", model, 'unit_base["time"]')
        if differs(given, time):
            found.doubts.append(contradiction('unit_base["time"]', given, time))
        time = given
    found.cosmology = model
    found.units = Units(length, length / time, (length / a) ** 3 / (NEWTON * time**2))
    found.units_known = bool(stated) or "length" in user
    source = "user" if "length" in user else "file" if stated else "assumed"
    is_timed = "dHubble0" in parameters or "dBoxSize" in parameters  # pkdgrav3 has the usual one
    found.sources |= {
        "length": source,
        "mass": "code" if found.units_known else "assumed",
        "velocity": "user" if "time" in user else "code" if is_timed else "assumed",
        "cosmology": "user" if users_cosmology(ds) else "file",
    }
    if parameters.get("bClass"):
        found.assume("cosmology")
        found.doubts.append(
            f"The run of {ds.basename} took its expansion from a table of CLASS, which is not "
            f"read. If that has neutrinos or dark energy, give H(z) as {option('hubble')}."
        )
    if quintessence := parameters.get("dQuintess", 0):  # w = -1/2, taken out of the curvature
        extra = hubble_0**2 * quintessence * (a**-1.5 - a**-2)
        found.hubble = math.sqrt(model.hubble_rate**2 + extra)
    if not (h_known and found.units_known):
        lengths = "" if found.units_known else ', and lengths must be in "code_length" or "unitary"'
        found.doubts.append(
            f"The parameters of {ds.basename} lack dKpcUnit or dMsolUnit. Fields in units of H "
            f"are right, but those in 1/time assume h = {model.hubble_constant:g}{lengths}. "
            f"Load it with {_CURE}."
        )


def misplaced_fields(ds: YTDataset) -> set[tuple[str, str]]:
    """Return the auxiliary arrays that yt would read from the wrong rows of their files."""
    counts = ds.particle_type_counts
    order = ("Gas", "DarkMatter", "Stars")
    before = {kind: sum(counts[other] for other in order[:i]) for i, kind in enumerate(order)}
    misplaced = set()
    for piece in ds.index.data_files:
        for name, dtype, offsets in tipsy_auxiliary_offsets(ds, piece):
            first, step = (4, dtype.itemsize) if isinstance(dtype, np.dtype) else (1, 1)  # lines
            for kind, offset in offsets.items():
                if offset != first + step * (before[kind] + piece.start):
                    misplaced.add((kind, name))
    return misplaced


class TipsyFiles(ParticleFiles):
    """The one file of a Tipsy snapshot. Its IDs, if any, are in a file of their own."""

    def __init__(self, ds: YTDataset) -> None:
        """Find where each type starts, and refuse a file of another size than yt expects."""
        super().__init__()
        offset, self._records = tipsy_records(ds)
        counts = {ptype: int(ds.parameters[key]) for ptype, key in _COUNTS.items()}
        self.paths, self.counts = [ds.parameter_filename], [counts]
        self.columns = {ptype: set(_FIELDS) for ptype, count in counts.items() if count}
        self._offsets = {}
        for ptype, count in counts.items():
            self._offsets[ptype] = offset
            offset += count * self._records[ptype].itemsize
        if (size := os.path.getsize(ds.parameter_filename)) != offset:
            raise UnreadableFile(
                f"{ds.basename} has {size} bytes where yt expects {offset}, so it would be read "
                "out of step. Open it with tv.load_snapshot and no field_dtypes=, or pass its "
                "particles to VelocityField.from_arrays"
            )
        names = (f"{ds.parameter_filename}.{ending}" for ending in ("iord", "iOrder"))
        if ids := next(filter(os.path.isfile, names), None):
            self.further_paths.add(ids)
            self.columns = {ptype: {*columns, "id"} for ptype, columns in self.columns.items()}

    @cached_property
    def _ids(self) -> dict[str, np.ndarray]:
        """The IDs of each type. Their file has a count and then the values, as text or binary."""
        (path,), counts = self.further_paths, self.counts[0]
        total, size = sum(counts.values()), os.path.getsize(path)
        with open(path, "rb") as file:
            start = file.read(8)
        values: np.ndarray = np.empty(0)
        for first, width, endian in product((4, 8), (4, 8), ("big", "little")):
            if size == first + width * total and start[:first] == total.to_bytes(first, endian):  # type: ignore[arg-type]
                values = np.memmap(path, f"{'>' if endian == 'big' else '<'}i{width}", "r", first)
        if not len(values):
            with suppress(ValueError):
                values = np.loadtxt(path, dtype=np.int64, ndmin=1)[1:]
        if len(values) != total:
            raise UnreadableFile(
                f"{os.path.basename(path)} does not hold the IDs of {total} particles; copy it "
                "again, or move it away to do without IDs",
                path=path,
            )
        return dict(zip(counts, np.split(values, np.cumsum([*counts.values()])), strict=False))

    @contextmanager
    def open(self, number: int) -> Iterator[ReadRows]:
        """Open the file. Its reader picks one column out of whole records."""

        def rows(ptype: str, column: str, start: int, stop: int) -> np.ndarray:
            if column == "id":
                return np.array(self._ids[ptype][start:stop])
            file.seek(self._offsets[ptype] + start * self._records[ptype].itemsize)
            values = np.fromfile(file, self._records[ptype], stop - start)[_FIELDS[column]]
            return values if column == "mass" else np.column_stack([values[a] for a in "xyz"])

        with open(self.paths[number], "rb") as file:
            yield rows


def find_precision(path: str, arguments: dict[str, Any]) -> None:
    """Tell yt of positions in double precision, if the file is too long for single ones."""
    with open(path, "rb") as file:
        header = file.read(28)
    _, dimensions, *counts = np.frombuffer(header, "<i4", offset=8)
    if not 1 <= dimensions <= 3:
        counts = list(np.frombuffer(header, ">i4", offset=16))
    if os.path.getsize(path) > 32 + int(np.dot(np.array(counts, dtype=np.int64), [48, 36, 44])):
        arguments.setdefault("field_dtypes", {"Coordinates": "d"})


def parameter_file_beside(path: str) -> str | None:
    """Return the parameter file in a snapshot's folder. Of several, it is the one that names it."""
    folder, name = Path(path).parent, os.path.basename(path)
    found = {}
    for file in sorted([*folder.glob("*.param"), *folder.glob("*.par")]):
        text = file.read_text(errors="replace")
        if file.suffix == ".param" or re.search(r"^(bComove|achOutName)\s*=", text, re.MULTILINE):
            found[str(file)] = re.findall(
                r"""^ach(?:OutName|InFile)\s*=\s*["']?([^"'\s]+)""", text, re.MULTILINE
            )
    own = [
        file
        for file, stems in found.items()
        if any(f"{name}.".startswith(f"{os.path.basename(stem)}.") for stem in stems)
    ]
    if len(found) > 1 and len(own) != 1:
        raise UnreadableFile(
            f"{name} lies beside several parameter files, {listing(map(os.path.basename, found))}; "
            "name its own with parameter_file=",
            path=path,
            needs_arguments=True,
        )
    return next(iter(own or found), None)


def read_parameters(path: str) -> dict[str, Any]:
    """Return the values in a parameter file. One that is Python is parsed, and never run."""
    text, values = Path(path).read_text(errors="replace"), dict[str, Any]()
    for indent, key, sign, value in re.findall(
        r"^([ \t]*)(\w+)[ \t]*([-+*/]?)=(.*)", text, re.MULTILINE
    ):
        value = value.split("#")[0].strip()
        try:
            is_plain = not sign and not (indent and path.endswith(".par"))  # not within an `if`
            values[key] = _value(value, values) if is_plain else None
        except (ArithmeticError, KeyError, SyntaxError, TypeError, ValueError):
            values[key] = None
        if values[key] is None or isinstance(values[key], str):
            if _NEEDED.fullmatch(key):
                raise UnreadableFile(
                    f"{os.path.basename(path)} sets {key} to {value} in a way that only running it "
                    "would tell; load the snapshot with parameter_file= naming a copy that has "
                    "plain numbers",
                    path=path,
                    needs_arguments=True,
                )
            values[key] = values[key] or value
    if isinstance(values.get("dPeriod"), list):
        values |= zip(("dxPeriod", "dyPeriod", "dzPeriod"), values["dPeriod"], strict=False)
        values["dPeriod"] = max(values["dPeriod"])
    return values


def _value(source: str | ast.expr, known: dict[str, Any]) -> Any:
    """Return the value of a constant, or of arithmetic on numbers and earlier parameters."""
    match source:
        case str() if re.fullmatch(r"[-+]?\d+", source):
            return int(source)
        case str():
            return _value(ast.parse(source, mode="eval").body, known)
        case ast.Constant(value):
            return value
        case ast.List(parts) | ast.Tuple(parts):
            return [_value(part, known) for part in parts]
        case ast.Name("pi") | ast.Attribute(attr="pi"):
            return math.pi
        case ast.Name(name):
            return known[name]
        case ast.Call(ast.Name("sqrt") | ast.Attribute(attr="sqrt"), [part]):
            return math.sqrt(_value(part, known))
        case ast.UnaryOp(sign, part):
            return _OPERATORS[type(sign)](float(_value(part, known)))
        case ast.BinOp(left, sign, right):
            return _OPERATORS[type(sign)](float(_value(left, known)), float(_value(right, known)))
    return None


class MendedTipsy:
    """Finds and reads the parameter files that yt's class does not."""

    def _parse_parameter_file(self: YTDataset) -> None:
        use_reader(self, IOHandlerTipsyBinary)
        name = self._param_file or parameter_file_beside(self.parameter_filename)
        self.parameters |= read_parameters(name) if name else {}
        self._param_file = os.devnull
        super()._parse_parameter_file()  # type: ignore[misc]
        self._param_file = name
