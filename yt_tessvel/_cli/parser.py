"""The commands and their options."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from .._estimators.windows import WINDOWS
from .._version import __version__
from .._yt.units.spelling import unit_name
from . import options, typed

_KEYWORDS = re.compile(
    r"\b(particle_type|hubble|periodic|thin|workers|memory_limit|method|tolerance|window|mesh"
    r"|fields|only|radius|dims|initial|redshift_space|velocity_errors|left_edge|right_edge)"
    r"=(\[.*?\]|\(.*?\)|\"[\w-]*\"|\w*)"
)
#: The options that take several words, which are read together.
_PHRASES: dict[str, Any] = {
    "radius": typed.radii,
    "left_edge": typed.corner,
    "right_edge": typed.corner,
    "redshift_space": typed.line_of_sight,
}


class UsageError(Exception):
    """A mistake in the arguments."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        hint = " (name it before the options)" if re.search("SNAPSHOT|CATALOGUE", message) else ""
        raise UsageError(f"{message}{hint}; see {self.prog} --help")


def flag(name: str) -> str:
    """The option for a keyword, such as "--left-edge" for "left_edge"."""
    return f"--{name.replace('_', '-')}"


def in_options(message: str) -> str:
    """A message of the library, with its keywords spelt as options."""

    def option(match: re.Match[str]) -> str:
        value = re.sub(r"[][()\",]", "", match[2])
        value = f'"{value}"' if match[2].startswith("(") else value
        return f"{flag(match[1])} {value}".strip()

    return _KEYWORDS.sub(option, message.replace("overwrite=True", "--overwrite"))


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments of a command. An option that was not given is None, if it has a value."""
    arguments = _make_parser().parse_args(argv)
    for name, convert in _PHRASES.items():
        if (words := getattr(arguments, name, None)) is not None:
            try:
                setattr(arguments, name, convert(" ".join(words)))
            except ValueError as error:
                raise UsageError(f"argument {flag(name)}: {error}") from None
    if arguments.command == "grid":
        check_radius(arguments)
    return arguments


def check_radius(arguments: argparse.Namespace) -> None:
    """Refuse a grid without a radius where its window needs one, or with one where it does not."""
    if arguments.window is None or WINDOWS[arguments.window].has_radius:
        others = [f"--window {name}" for name, window in WINDOWS.items() if not window.has_radius]
        if arguments.radius is None:
            raise UsageError(", or ".join(['give --radius, such as "8 Mpccm/h"', *others]))
    elif arguments.radius is not None:
        raise UsageError(f"--window {arguments.window} takes its size from --dims; drop --radius")


def _demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--particles", type=int, default=64, metavar="N", help="along each side (default: 64)")
    text = "cells across a map (default: 400)"
    add("--resolution", type=int, default=400, metavar="N", help=text)
    options.add_output(parser, "FOLDER", "the folder to write in (default: a new tessvel_demo)")


def _grid(parser: argparse.ArgumentParser) -> None:
    options.add_snapshot(parser)
    options.add_grid(parser)
    options.add_fields(parser)
    text = "write a slice of each field beside the grid (default: theta, sigma and omega)"
    parser.add_argument("--plots", "--plot", nargs="*", metavar="NAME", help=text)
    options.add_estimate(parser, on_grid=True)
    options.add_particles(parser)
    options.add_output(parser, "FILE", "ends in .h5 or .csv; each of several radii is added to it")


def _at(parser: argparse.ArgumentParser) -> None:
    options.add_snapshot(parser)
    text = "the points: a text table, or any file that yt opens"
    parser.add_argument("catalogue", type=typed.path, metavar="CATALOGUE", help=text)
    radius = parser.add_mutually_exclusive_group(required=True)
    options.add_radius(radius)
    text = "a radius for each point: its column or field, then the unit unless the file gives it"
    radius.add_argument("--radius-column", nargs="+", metavar=("NAME", "UNIT"), help=text)
    options.add_fields(parser)

    add = parser.add_argument_group("the catalogue").add_argument
    text = "the names of a table's coordinates, or their numbers from 1 (default: x, y and z)"
    add("--columns", nargs=3, metavar=("X", "Y", "Z"), help=text)
    text = "of a table's coordinates, such as cMpc/h (default: the one in its header)"
    add("--unit", type=options.reading(unit_name), help=text)
    text = "which of a yt dataset's types (default: the haloes)"
    add("--catalogue-type", metavar="TYPE", help=text)
    text = "columns or fields to copy to a CSV file (default: the IDs)"
    add("--keep", nargs="+", action="extend", metavar="NAME", help=text)
    options.add_estimate(parser, on_grid=False)
    options.add_particles(parser)
    options.add_output(parser, "FILE", "ends in .csv or .h5; each of several radii is added to it")


def _spectra(parser: argparse.ArgumentParser) -> None:
    options.add_snapshot(parser)
    add = parser.add_argument
    text = "the shells end at the Nyquist wave number of so many cells a side (default: 128)"
    add("--dims", type=int, metavar="N", help=text)
    options.add_method(parser, lambda method: method.can_sample)
    text = "also draw the spectra, in a PNG, PDF or SVG file (default: beside the output)"
    add("--plot", "--plots", nargs="?", const=True, type=typed.path, metavar="FILE", help=text)
    text = "a table of the linear k (h/Mpc) and P(k) at the snapshot's redshift, for the plot"
    add("--spectrum", type=typed.path, metavar="FILE", help=text)
    options.add_particles(parser)
    options.add_output(parser, "FILE", "ends in .csv or .h5")


def _stats(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = "a snapshot; or grids that were saved, which take no options of how to compute them"
    add("snapshots", nargs="+", type=typed.path, metavar="SNAPSHOT", help=text)
    options.add_grid(parser)
    add("--field", metavar="NAME", help="default: theta")
    text = "also estimate the sampling errors, from subsamples of the particles"
    add("--convergence", action="store_true", default=None, help=text)
    options.add_estimate(parser, on_grid=True)
    options.add_particles(parser)

    theory = parser.add_argument_group("the theory")
    add = theory.add_mutually_exclusive_group().add_argument
    text = "a table of the linear k (h/Mpc) and P(k) (default: a fit for cold dark matter)"
    add("--spectrum", type=typed.path, metavar="FILE", help=text)
    add("--index", type=float, metavar="N", help="the linear spectral index n at every radius")
    text = "f (default: Omega_m(z)^0.55)"
    theory.add_argument("--growth-rate", type=float, metavar="F", help=text)

    add = options.add_output(parser, "FILE.png", "the plot, as PNG, PDF or SVG").add_argument
    text = "also write the moments and the theory, with a row for each radius"
    add("--table", type=typed.path, metavar="FILE.csv", help=text)
    text = "also write the PDF, with a row for each bin"
    add("--pdf-table", type=typed.path, metavar="FILE.csv", help=text)


#: For each command, which is a module here: what adds its options, its summary, and an example.
COMMANDS = {
    "demo": (_demo, "simulate a small universe, and measure and plot its flow", "-o demo"),
    "grid": (
        _grid,
        "compute the fields on a grid and save them",
        'snapshot.hdf5 --radius "8 Mpccm/h" --dims 64 -o out.h5',
    ),
    "at": (
        _at,
        "compute the fields at the points of a catalogue",
        "snapshot.hdf5 haloes.csv --unit Mpccm/h --radius 8 Mpccm/h -o out.csv",
    ),
    "spectra": (
        _spectra,
        "measure the power spectra of theta, delta and the vorticity",
        "snapshot.hdf5 -o spectra.csv --plot",
    ),
    "stats": (
        _stats,
        "print the moments of theta and plot its PDF against theory",
        "snapshot.hdf5 --radius 10 15 Mpccm/h",
    ),
}


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="yt-tessvel",
        description="Volume-weighted velocity divergence, shear and vorticity from particles.",
    )
    parser.add_argument("--version", action="version", version=f"yt-tessvel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_options, summary, example) in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example: yt-tessvel {name} {example}",
            allow_abbrev=False,
        )
        add_options(command)
    return parser
