"""Plain-text tables of measurements."""

import math
from collections.abc import Sequence


def with_error(value: float, error: float) -> str:
    """Return ``value ± error``, both rounded to the error's second digit."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.4g} ± {error:.2g}"
    size = math.floor(math.log10(max(abs(value), error)))
    decimals = min(1 - math.floor(math.log10(error)), 6 - size)
    if -5 < size < 5:
        decimals = max(decimals, 0)
        return f"{round(value, decimals) + 0.0:.{decimals}f} ± {error:.{decimals}f}"
    digits, scale = decimals + size, 10.0**size
    return f"({value / scale:.{digits}f} ± {error / scale:.{digits}f})e{size}"


def table(title: str, rows: Sequence[Sequence[str]]) -> str:
    """Return ``rows`` under a title, with the first column set left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    return "\n".join([title, *("  " + line for line in lines)])
