"""``yt-tessvel survey``: from a table of distances to a grid, a map, the bulk flow and fσ8."""

from __future__ import annotations

import re
from argparse import Namespace
from pathlib import Path

import numpy as np
from astropy.coordinates import Angle, SkyCoord

from .._errors import option
from .._stats.tables import table as as_text
from .._stats.tables import with_error
from .._survey.distances import LIGHT, doubt_about_frame
from .._survey.prior import SHAPE_H
from .._yt.aliases import YTContainer
from .._yt.io.files import save
from .._yt.log import info, warn
from .._yt.survey import Survey
from . import outputs
from .parser import OF_GRID, given
from .session import say
from .tables import Table, read_table
from .tables.linear_spectrum import read_spectrum

#: The names of columns, as patterns of `Column.key`. Of several, the first that is there is used.
_SKY = (
    (
        "galactic",
        "glon|gl|lgal|gall|galactic(l|lon|longitude)",
        "glat|gb|bgal|galb|galactic(b|lat|latitude)",
    ),
    ("equatorial", "(ra|rightascension)(j?2000|j|icrs)?", "(dec?|declination)(j?2000|j|icrs)?"),
    ("galactic", "l|lon|long|longitude", "b|lat|latitude"),
    ("supergalactic", "sgl|sglon", "sgb|sglat"),
)
_SPEED = "(c?z|v|vel|velocity|redshift)"
_CMB, _SUN = (
    f"{_SPEED}(cmb|3k)|cmb{_SPEED}",
    f"{_SPEED}(h|hel|helio|heliocentric|sun)|helio{_SPEED}|hrv",
)
_MODULUS = "mu|μ|dm|mm|modulus|moduli|distmod|distancemodulus"
_DISTANCE = "d|dl|dist|distance|lumdist|luminositydistance"
_ERROR = "(e|d|err|error|sig|sigma|unc|uncertainty|std)"

_MAP_CELLS = 200
_BULK_RADII = (20, 50, 100)  # Mpc/h


def run(arguments: Namespace) -> None:
    """Print what the survey says of the flow, and write its grid and its map."""
    output = arguments.output or Path(f"{arguments.catalogue.stem}_tessvel.h5")
    picture = output.with_name(f"{outputs.checked_name(output, ('.h5',)).stem}_theta.png")
    outputs.check_outputs([output, picture], arguments)
    if len(radii := arguments.radius or [(15, "Mpccm/h")]) > 1:
        raise ValueError(f"a survey takes one {option('radius')}, got {len(radii)}")
    dims = arguments.dims or [64]

    survey = _read(arguments)
    options = given(arguments, *OF_GRID, "fields", "seed")
    grid = survey.covering_grid(radii[0], dims[0] if len(dims) == 1 else dims, **options)
    say(f"Wrote {save(grid, output, overwrite=arguments.overwrite)}")
    outputs.on_root(_draw, survey, grid, radii[0], picture, arguments)
    say(f"\n{_summary(survey)}\n\n{survey.growth_rate()}")


def _read(arguments: Namespace) -> Survey:
    """Return the survey in a table, along supergalactic axes, and say how the table was read."""
    names = [name for _, *pair in _SKY for name in pair] + [_CMB, _SUN, _SPEED, _MODULUS, _DISTANCE]
    known = _named("|".join(names))
    table = read_table(arguments.catalogue, lambda column: bool(known.fullmatch(column.key)))
    if not len(table):
        raise ValueError(f"{table.path} has no rows")
    places = [table.find(name) for name in arguments.columns or ()] or _places(table)
    frame, sky = _sky(table, places[:2], arguments.coordinates)
    redshifts, is_heliocentric = _redshifts(table, places[2], arguments.heliocentric)
    kind, moduli, errors = _moduli(table, places[3:], arguments.hubble_constant)
    titles = [f'"{table.columns[place].name or place + 1}"' for place in places]
    info(
        f"Read {len(table):,} rows: {frame} coordinates from {titles[0]} and {titles[1]}, "
        f"{'heliocentric' if is_heliocentric else 'CMB-frame'} redshifts from {titles[2]}, and "
        f"{kind} from {titles[3]} and {titles[4]}."
    )
    if doubt := doubt_about_frame(sky):  # the survey sees only the turned coordinates
        warn(doubt)
    model = given(arguments, "omega_matter", "hubble_constant", "sigma8", "scatter")
    if arguments.spectrum:
        model["spectrum"] = read_spectrum(arguments.spectrum, SHAPE_H)
    survey = Survey.from_distances(
        sky.supergalactic, redshifts, moduli, errors, heliocentric=is_heliocentric, **model
    )
    for reason, rows in survey.unused.items():
        info(f"The first row {reason}: {table.where(int(rows[0]))}.")
    return survey


def _named(pattern: str) -> re.Pattern[str]:
    """Return the pattern of some names, which may also say whose the values are, or their unit."""
    return re.compile(f"(group|gal|galaxy)?({pattern})(group|gal|galaxy|obs)?(deg|kms|mag)?")


def _places(table: Table) -> list[int]:
    """Return the places of the two coordinates, the redshift, the distance and its error."""
    keys = [re.sub("group", "", column.key) for column in table.columns]

    def first(what: str, choices: list[tuple[str, ...]]) -> list[int]:
        for choice in choices:
            found = [[n for n, key in enumerate(keys) if _named(p).fullmatch(key)] for p in choice]
            if all(len(places) == 1 for places in found):
                return [places[0] for places in found]
        raise ValueError(
            f"cannot tell which columns of {table.path} hold {what}; {table.describe()}. Give "
            "their names or numbers with --columns LON LAT REDSHIFT DISTANCE ERROR"
        )

    distances: list[tuple[str, ...]] = [
        (name, error)
        for error_of in (f"{_ERROR}({{0}})|({{0}}){_ERROR}", "err|error|sigma|uncertainty")
        for name in (_MODULUS, _DISTANCE)
        for error in [error_of.format(name)]
    ]
    return [
        *first("the coordinates", [pair[1:] for pair in _SKY]),
        *first("the redshift", [(_CMB,), (_SUN,), ("cz",), ("z|redshift",), (_SPEED,)]),
        *first("the distance or modulus and its error", distances),
    ]


def _is_named(table: Table, place: int, pattern: str) -> bool:
    return bool(_named(pattern).fullmatch(re.sub("group", "", table.columns[place].key)))


def _sky(table: Table, places: list[int], frame: str | None) -> tuple[str, SkyCoord]:
    """Return the name of the coordinates' frame, and the directions."""
    frame = frame or next((name for name, lon, _ in _SKY if _is_named(table, places[0], lon)), None)
    if frame is None:
        raise ValueError("say which frame the coordinates are in, with --coordinates")
    lon, lat = (
        _degrees(table, place, may_be_hours=frame == "equatorial" and place == places[0])
        for place in places
    )
    for place, is_bad, rule in (
        (places[0], np.abs(lon) > 360, "a longitude must be at most 360°"),
        (places[1], np.abs(lat) > 90, "a latitude must lie between -90° and 90°"),
    ):
        if is_bad.any():
            cause = f"{rule}; check the columns, their order and their unit"
            raise table.fault(int(is_bad.argmax()), place, cause)
    if len(table) > 30 and not table.columns[places[0]].unit and not (np.abs(lon) > 24).any():
        name = table.columns[places[0]].name or "lon"
        raise ValueError(
            f"no longitude in {table.path} is above 24, so they may be in hours or radians; head "
            f'their column "{name}[deg]", "{name}[hour]" or "{name}[rad]"'
        )
    return frame, SkyCoord(lon, lat, unit="deg", frame="icrs" if frame == "equatorial" else frame)


def _degrees(table: Table, place: int, may_be_hours: bool) -> np.ndarray:
    """Return a column of angles, which may be sexagesimal."""
    (cells,) = table.text([place])
    is_sexagesimal = np.array([bool(re.search(r"\d[:hd ] ?\d+[:m ]", cell)) for cell in cells])
    if is_sexagesimal.any():
        degrees, unit = np.full(len(cells), np.nan), "hourangle" if may_be_hours else "deg"
        for row in np.flatnonzero(is_sexagesimal).tolist():
            try:
                degrees[row] = Angle(cells[row], unit).degree
            except ValueError:
                raise table.fault(row, place, f'"{cells[row]}" is no angle in {unit}') from None
        return degrees
    unit = table.columns[place].unit.lower()
    size = 15 if unit.startswith("h") else 180 / np.pi if unit.startswith("rad") else 1
    return size * table.numbers([place])[:, 0]


def _redshifts(table: Table, place: int, is_heliocentric: bool | None) -> tuple[np.ndarray, bool]:
    """Return z from a column of z or cz, and whether it is in the Sun's frame.

    The two differ by 300,000 times, and the Hubble constant that follows checks the choice.
    """
    values, name = table.numbers([place])[:, 0], table.columns[place].name or place + 1
    named = _is_named(table, place, _SUN) or (False if _is_named(table, place, _CMB) else None)
    if is_heliocentric is None and named is None:
        warn(
            f'The column "{name}" does not name its frame, so it is taken to be that of the '
            "microwave background. Say which with --heliocentric or --no-heliocentric."
        )
    elif None not in (is_heliocentric, named) and is_heliocentric != named:
        warn(f'The name of the column "{name}" says that its frame is not the one that was given.')
    is_speed = np.mean(values > 10) > np.mean(values <= 10)
    return values / (LIGHT if is_speed else 1), bool(
        named if is_heliocentric is None else is_heliocentric
    )


def _moduli(table: Table, places: list[int], h: float | None) -> tuple[str, np.ndarray, np.ndarray]:
    """Return what two columns hold, and the moduli and their errors that follow from them."""
    values, errors = table.numbers(places).T
    unit, error_unit = (table.columns[place].unit.lower() for place in places)
    is_known = (values > 0) & (errors > 0)
    is_distance = "pc" in unit or (unit != "mag" and _is_named(table, places[0], _DISTANCE))
    if not is_distance and unit != "mag" and not _is_named(table, places[0], _MODULUS):
        is_distance = np.sum((values > 22) & (values < 45)) < 0.9 * np.sum(values > 0)
    if not is_distance or not is_known.any():
        return "moduli and their errors", values, errors
    logs = np.log([values[is_known], errors[is_known]])
    # An error in the distance's own unit grows with the distance, and a relative one does not.
    is_absolute = "pc" in error_unit or (
        not error_unit and np.std(logs[1] - logs[0]) < np.std(logs[1])
    )
    values = np.where(values > 0, values, np.nan)
    if error_unit != "mag":
        errors = (
            errors / (values if is_absolute else 100 if "%" in error_unit else 1) * 5 / np.log(10)
        )
    size = (1e-3 if "kpc" in unit else 1) / (h or 1 if "h" in unit else 1)
    kind = f"luminosity distances in {table.columns[places[0]].unit or 'Mpc'} and their"
    return (
        f"{kind} {'' if is_absolute else 'relative '}errors",
        5 * np.log10(size * values) + 25,
        errors,
    )


def _summary(survey: Survey) -> str:
    """Return the fit and the bulk flows as text."""
    rows = [["within, Mpc/h", "km/s", "towards l", "b", "SGX", "SGY", "SGZ"]]
    found = survey.at(np.zeros((len(_BULK_RADII), 3)), (_BULK_RADII, "Mpccm/h"), fields="velocity")
    flows = found["velocity"].to_value("km/s")
    errors = np.transpose([found[f"velocity_{axis}_error"].to_value("km/s") for axis in "xyz"])
    for radius, flow, error in zip(_BULK_RADII, flows, errors, strict=True):
        apex = SkyCoord(*flow, frame="supergalactic", representation_type="cartesian").galactic
        parts = [f"{value:.0f} ± {width:.0f}" for value, width in zip(flow, error, strict=True)]
        angles = f"{apex.l.degree:.0f}°", f"{apex.b.degree:.0f}°"
        rows.append([str(radius), f"{np.linalg.norm(flow):.0f}", *angles, *parts])
    rate, error = 100 * survey.hubble_constant, 100 * survey.hubble_constant_error
    fit = [
        ["H0, km/s/Mpc", with_error(rate, error) if error else f"{rate:g}, as given"],
        ["χ² for each object", f"{survey.chi_squared:.2f}"],
    ]
    return f"{as_text('The fit', fit)}\n\n{as_text('Bulk flow', rows)}"


def _draw(
    survey: Survey, grid: YTContainer, radius: tuple[float, str], path: Path, arguments: Namespace
) -> None:
    """Write a map of θ in the supergalactic plane, as wide as the grid."""
    from .._plots.maps import plot_slice  # only here: matplotlib is slow to load

    frame = grid.ds.frame
    options = given(arguments, "window", "seed")
    options |= {"left_edge": [*frame.left[:2], -1], "right_edge": [*frame.right[:2], 1]}
    plot = plot_slice(survey.covering_grid(radius, (_MAP_CELLS, _MAP_CELLS, 1), **options))
    plot.set_xlabel("SGX (Mpc/$h$)").set_ylabel("SGY (Mpc/$h$)")
    outputs.write_picture(plot.save, path, arguments.overwrite)
