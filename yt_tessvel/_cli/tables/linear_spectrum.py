"""The table of the linear power spectrum that ``--spectrum`` names."""

import re
from pathlib import Path

import numpy as np

from ..._yt.log import warn
from .table import Table, read_table

_K = re.compile(r"(log(10)?|ln)?(k(h|mid|mean|3d)?|wave(number|vector)k?)")
_POWER = re.compile(
    r"(log(10)?|ln)?(lin(ear)?|matter)*(p|power(spectrum)?|spectrum)(k|l|lin(ear)?|m+|z0)*"
)
#: Columns that are often found beside k, and are not P(k).
_OTHER = re.compile(r"(log|ln).*|(delta|δ)(2|sq).*|k3p.*|t|tk|transfer.*|cdm|deltacdm|dg|tcdmk2")


def read_spectrum(path: Path, h: float) -> tuple[np.ndarray, np.ndarray]:
    """k in h/Mpc, ascending, and P(k) in (Mpc/h)³.

    A header may give the order of the columns, and units without h. Otherwise the first two columns
    are k and P(k) in those units, as CAMB and CLASS write them.
    """
    table = read_table(
        path, lambda name: bool(_K.fullmatch(name.key) or _POWER.fullmatch(name.key))
    )
    if len(table) == 2 and len(table.data_columns()) > 3:  # as np.savetxt(path, [k, power]) has it
        k, power = table.numbers(table.data_columns())
    else:
        places = _places(table)
        k, power = table.numbers(places).T
        is_remark = _K.fullmatch(table.columns[places[1]].key)
        k_unit, power_unit = ("" if is_remark else table.columns[place].unit for place in places)
        k_is_plain = _lacks_h(k_unit, path)
        if not k_unit and re.search(
            r"1 ?/ ?Mpc|(?<!h)(?<!h )Mpc ?\^? ?-1", " ".join(table.comments)
        ):
            warn(f'Taking k in {path} to be in h/Mpc; if it is not, head it "k [1/Mpc]".')
        power_is_plain = _lacks_h(power_unit, path) if "pc" in power_unit.lower() else k_is_plain
        k, power = k / h**k_is_plain, power * h ** (3 * power_is_plain)
        if (bad := np.flatnonzero((k <= 0) | (power <= 0))).size:
            raise ValueError(
                f"{path}, line {table.line_number(bad[0])}: k and P(k) must be above 0, and not "
                f"logarithms, got {k[bad[0]]:g} and {power[bad[0]]:g}"
            )
    k, power = np.unique(np.column_stack([k, power]), axis=0).T
    if (repeated := k[1:][np.diff(k) == 0]).size:
        raise ValueError(
            f"{path} has several values of P(k) at k = {repeated[0]:g}; keep one redshift, and "
            "enough digits of k"
        )
    if len(k) < 4:
        raise ValueError(f"{path} has only {len(k)} values of k; a spectrum needs at least 4")
    return k, power


def _places(table: Table) -> list[int]:
    """The places of k and P(k): by their names where the header has them, else the first two."""
    data, keys = table.data_columns(), [column.key for column in table.columns]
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
    """Whether a column's unit is a power of plain Mpc. Without a unit it is one of Mpc/h."""
    plain = re.sub(r"\\[a-z]+|physical", "", unit.lower())  # "\mathrm" has an h too
    parsecs = re.findall(r"[kmg]?pc", plain)
    if set(parsecs) - {"mpc"}:
        raise ValueError(f'{path} has a column in "{unit}"; give k in h/Mpc or 1/Mpc')
    return bool(parsecs) and "h" not in plain
