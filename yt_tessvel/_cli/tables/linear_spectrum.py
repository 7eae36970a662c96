"""The table of the linear power spectrum that ``--spectrum`` names."""

import re
from pathlib import Path

import numpy as np

from ..._yt.log import info, warn
from .reading import read_table
from .table import Table, plain

_K = re.compile(r"(log(10)?|ln)?(k(h|mid|mean|3d)?|wave(number|vector)k?)")
_POWER = re.compile(
    r"(log(10)?|ln)?(lin(ear)?|matter)*(p|power(spectrum)?|spectrum)(k|l|lin(ear)?|m+|z0)*"
)
#: Columns that are often found beside k, and are not P(k).
_OTHER = re.compile(r"(log|ln).*|(delta|δ)(2|sq).*|k3p.*|t|tk|transfer.*|cdm|deltacdm|dg|tcdmk2")


def read_spectrum(path: Path, h: float) -> tuple[np.ndarray, np.ndarray]:
    """Return k in h/Mpc, ascending, and P(k) in (Mpc/h)³.

    A header may give the order of the columns, and units without h. Otherwise the first two columns
    are k and P(k) in those units, as CAMB and CLASS write them.
    """
    table = read_table(
        path, lambda name: bool(_K.fullmatch(name.key) or _POWER.fullmatch(name.key)), report=info
    )
    if len(table) == 2 and len(table.numeric) > 3:  # as np.savetxt(path, [k, power]) has it
        k, power = table.numbers(table.numeric)
        k, power = _usable(table, None, k, power)
    else:
        places = _places(table)
        k, power = _usable(table, places, *table.numbers(places).T)
        is_remark = _K.fullmatch(table.columns[places[1]].key)
        k_unit, power_unit = ("" if is_remark else table.columns[place].unit for place in places)
        k_is_plain = _lacks_h(k_unit, path)
        if not k_unit and re.search(
            r"1 ?/ ?Mpc|(?<!h)(?<!h )Mpc ?\^? ?-1", plain(" ".join(table.comments))
        ):
            warn(f'Taking k in {path} to be in h/Mpc; if it is not, head it "k [1/Mpc]".')
        power_is_plain = _lacks_h(power_unit, path) if "pc" in power_unit.lower() else k_is_plain
        k, power = k / h**k_is_plain, power * h ** (3 * power_is_plain)
    k, power = np.unique(np.column_stack([k, power]), axis=0).T
    if (repeated := k[1:][np.diff(k) == 0]).size:
        raise ValueError(
            f"{path} has several values of P(k) at k = {repeated[0]:g}; keep one redshift, and "
            "enough digits of k"
        )
    if len(k) < 4:
        raise ValueError(f"{path} has only {len(k)} values of k; a spectrum needs at least 4")
    return k, power


def _usable(
    table: Table, places: list[int] | None, k: np.ndarray, power: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values without empty rows, and without the zeros at either end of k's range.

    Those come from underflow, or from too few digits. Any other gap is refused. `places` are the
    two columns, or None if k and P(k) are rows.
    """
    inside = k[(k > 0) & (power > 0)]
    is_end = (k < inside.min(initial=np.inf)) | (k > inside.max(initial=0))
    is_left_out = np.isnan(k) & np.isnan(power) | is_end & (k >= 0) & (power >= 0)
    for n in np.flatnonzero(~is_left_out & ~((k > 0) & (power > 0)))[:1]:
        which = int(k[n] > 0)
        row, place = (n, places[which]) if places else (which, table.numeric[n])
        if np.isnan([k[n], power[n]][which]):
            raise table.fault(row, place, "the value is missing; give it or remove the row")
        rule = "k and P(k) must be above 0, and not logarithms"
        raise table.fault(row, place, f"{rule}, got {k[n]:g} and {power[n]:g}")
    return k[~is_left_out], power[~is_left_out]


def _places(table: Table) -> list[int]:
    """Return the places of k and P(k): by their names if they have any, else the first two."""
    data, keys = table.numeric, [column.key for column in table.columns]
    if len(data) > 2 and len(table) > 2 and table.counts_rows(data[0]):
        data = data[1:]
    if not data:
        raise ValueError(f"{table.path} holds no columns of numbers; {table.describe()}")
    k = next((place for place, key in enumerate(keys) if _K.fullmatch(key)), None)
    powers = [place for place, key in enumerate(keys) if _POWER.fullmatch(key)]
    if k is None or (k == data[-1] and not powers):  # the header may be only a remark on k
        k, powers = data[0], [place for place in powers if place != data[0]]
    powers.sort(key=lambda place: "lin" not in keys[place])
    power = next(iter(powers or [place for place in data if place > k]), None)
    if power is None:
        raise ValueError(f"{table.path} must hold columns of k and P(k), but {table.describe()}")
    for place in (k, power):
        if _OTHER.fullmatch(keys[place]):
            raise ValueError(
                f'{table.path} has "{table.columns[place].name}" where k and P(k) themselves are '
                "needed, and not logarithms, Δ² or transfer functions. Of CAMB's files give "
                "matterpower.dat, and of CLASS's pk.dat"
            )
    if not powers and len(data) > 2:
        warn(f"Taking columns {k + 1} and {power + 1} of {table.path} for k and P(k).")
    return [k, power]


def _lacks_h(unit: str, path: Path) -> bool:
    """Return whether a unit is a power of plain Mpc. No unit stands for one of Mpc/h."""
    bare = re.sub(r"\\[a-z]+|physical", "", unit.lower())  # "\mathrm" has an h too
    parsecs = re.findall(r"[kmg]?pc", bare)
    if set(parsecs) - {"mpc"}:
        raise ValueError(f'{path} has a column in "{unit}"; give k in h/Mpc or 1/Mpc')
    return bool(parsecs) and "h" not in bare
