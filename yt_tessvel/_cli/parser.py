"""The commands and their options.

An option that is left out is None, so that the library's own default holds.
"""

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, TypeAlias

from .._errors import option
from .._estimators.methods import METHODS
from .._estimators.windows import WINDOWS
from .._version import __version__
from .._yt.units.spelling import unit_name
from . import typed

#: The options that are keywords of `VelocityField`, of all its measurements, and of its grids.
OF_PARTICLES = ("particle_type", "hubble", "periodic", "thin", "redshift_space", "velocity_errors")
OF_FLOW = (*OF_PARTICLES, "initial", "workers", "memory_limit", "scratch")
OF_ESTIMATE = ("method", "tolerance", "mesh")
OF_GRID = ("window", "left_edge", "right_edge")

#: The options that take several words, which are read together.
_PHRASES: dict[str, Callable[[str], object]] = {
    "radius": typed.radii,
    "left_edge": typed.corner,
    "right_edge": typed.corner,
    "redshift_space": typed.line_of_sight,
}
_TABLE_OR_H5 = "a table (.csv, .txt, .ecsv, .fits or .hdf5), or .h5 for tv.load"
#: A parser, or a group of its options.
_Group: TypeAlias = argparse._ActionsContainer


class UsageError(Exception):
    """A mistake in the arguments."""


class _Parser(argparse.ArgumentParser):
    """A parser that raises its errors, so that only one MPI rank prints them."""

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the arguments of a command, with lengths and the like converted from their text."""
    arguments = _make_parser().parse_args(argv)
    for name in ("snapshot", "snapshots", "catalogue"):
        if getattr(arguments, name, "") is None:  # an option of several words may have taken it
            raise UsageError(
                f"the {name.removesuffix('s').upper()} is missing (name it before the options); "
                f"see yt-tessvel {arguments.command} --help"
            )
    for name, convert in _PHRASES.items():
        if (words := getattr(arguments, name, None)) is not None:
            try:
                setattr(arguments, name, convert(" ".join(words)))
            except ValueError as error:
                raise UsageError(f"argument {option(name)}: {error}") from None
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


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of these options that the user gave, as keywords."""
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _add_file(parser: _Group, name: str, text: str, nargs: str | None = None) -> None:
    """Add an input file. `parse` reports a missing one, with a better message than argparse's."""
    metavar = name.removesuffix("s").upper()
    how: dict[str, Any] = {"type": typed.path, "nargs": nargs, "metavar": metavar, "help": text}
    parser.add_argument(name, **how).required = False


def _add_snapshots(parser: argparse.ArgumentParser) -> None:
    text = "one file that tv.load_snapshot or yt.load opens, or many with {name} in the output"
    _add_file(parser, "snapshots", text, nargs="+")
    parser.set_defaults(takes_suite=True)


def _add_dtype(parser: _Group) -> None:
    text = "of the fields in an .h5 file; float32 halves its size (default: float64)"
    parser.add_argument("--dtype", choices=("float64", "float32"), help=text)


def _add_resume(parser: _Group) -> None:
    text = "skip what an earlier run has finished, and go on from where it stopped"
    parser.add_argument("--resume", action="store_true", help=text)


def _add_radius(parser: _Group) -> None:
    text = 'one or several, such as "8 Mpccm/h" or 8 12 cMpc/h; as in yt, plain Mpc is proper'
    parser.add_argument("-r", "--radius", nargs="+", action="extend", metavar="R", help=text)


def _add_grid(parser: _Group) -> None:
    """Add the options for the radius and the cells."""
    _add_radius(parser)
    add = parser.add_argument
    text = "cells along each side: one number or three (default: 64)"
    add("--dims", nargs="+", type=int, metavar="N", help=text)
    text = "the lower corner of a part of the box: one length or three, such as 0 0 20 cMpc/h"
    add("--left-edge", nargs="+", metavar="X", help=text)
    add("--right-edge", nargs="+", metavar="X", help="its upper corner (default: the box's own)")


def _add_fields(parser: _Group) -> None:
    """Add the options that choose the fields to compute and to write."""
    add = parser.add_argument
    text = "also compute these: delta, velocity, web_axes at points, ..., or a particle field"
    add("--fields", nargs="+", action="extend", default=[], metavar="NAME", help=text)
    text = "write only these, such as theta"
    add("--only", nargs="+", action="extend", metavar="NAME", help=text)


def _add_estimate(parser: _Group, *, on_grid: bool) -> None:
    """Add the options for how the fields are defined and averaged."""
    group = parser.add_argument_group("the estimate")
    _add_choice(group, "--method", {name: row.summary for name, row in METHODS.items()})
    windows = {name: row.summary for name, row in WINDOWS.items() if on_grid or row.has_radius}
    _add_choice(group, "--window", windows)
    text = "allow this relative rms error of theta, such as 0.01 (default: exact where possible)"
    group.add_argument("--tolerance", type=float, metavar="ERROR", help=text)
    group.add_argument("--mesh", type=int, metavar="N", help="cells along the two-step mesh")


def _add_particles(parser: _Group) -> None:
    """Add the options for reading the snapshot, and for the threads and memory to use."""
    add = parser.add_argument_group("the particles").add_argument
    text = "default: the dark matter if it is marked, else all particles"
    add("--particle-type", "--type", metavar="TYPE", help=text)
    text = "thin the particles to a few in each cell of this size"
    add("--thin", type=_reading(typed.length), metavar="LENGTH", help=text)
    text = "yes, no, or the axes that wrap, such as xy (default: what the file says)"
    add("--periodic", type=_reading(typed.periodic), metavar="AXES", help=text)
    text = 'H(z), such as "70 km/s/Mpc" (default: from the cosmology)'
    add("--hubble", type=_reading(typed.hubble), metavar="RATE", help=text)
    text = "the line of sight: x, y or z, or for open data the observer's place, as 0 0 0 Mpc"
    add("--redshift-space", nargs="+", metavar="AXIS", help=text)
    text = "the particle field of the velocities' standard errors, or one for each component"
    add("--velocity-errors", nargs="+", metavar="FIELD", help=text)
    text = "the initial conditions, for a method that needs them where the IDs give no lattice"
    add("--initial", type=typed.path, metavar="FILE", help=text)
    keyword: dict[str, Any] = {"action": "append", "metavar": "NAME=VALUE"}
    text = "an argument of yt.load, such as parameter_file=run.param; may be repeated"
    add("--load", type=_reading(typed.keyword), help=text, **keyword)
    add("--load-initial", type=_reading(typed.keyword), help="the same for --initial", **keyword)

    add = parser.add_argument_group("resources").add_argument
    add("--workers", type=int, metavar="N", help="threads (default: the cores available)")
    add("--memory-limit", metavar="SIZE", help="such as 4GiB (default: what is available)")
    text = "where to keep particles that do not fit in memory (default: the system's temporary one)"
    add("--scratch", type=typed.path, metavar="FOLDER", help=text)


def _add_output(parser: _Group, name: str, text: str) -> _Group:
    """Add the options for where to write and what to show, and return their group."""
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("-o", "--output", type=typed.path, metavar=name, help=text)
    add("--overwrite", action="store_true", help="replace existing files")
    add("-q", "--quiet", action="store_true", help="show only results, warnings and errors")
    add("--debug", action="store_true", help="show the traceback of an error")
    return group


def _reading(convert: Callable[[str], object]) -> Callable[[str], object]:
    """Return a type for argparse that shows the message of a ValueError, and not its own."""

    def read(text: str) -> object:
        try:
            return convert(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return read


def _add_choice(parser: _Group, flag: str, summaries: Mapping[str, str]) -> None:
    """Add an option that names a method or a window. The first is the default."""
    text = " ".join(f"{name}: {summary.replace('%', '%%')}" for name, summary in summaries.items())
    text += f" (default: {next(iter(summaries))})"
    parser.add_argument(flag, type=str.lower, choices=list(summaries), help=text)


def _demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--particles", type=int, default=64, metavar="N", help="along each side (default: 64)")
    text = "cells across a map (default: 400)"
    add("--resolution", type=int, default=400, metavar="N", help=text)
    _add_output(parser, "FOLDER", "the folder to write in (default: a new tessvel_demo)")


def _grid(parser: argparse.ArgumentParser) -> None:
    """Add the options of ``yt-tessvel grid``."""
    _add_snapshots(parser)
    _add_grid(parser)
    _add_fields(parser)
    text = "write a slice of each field beside the grid (default: theta, sigma and omega)"
    parser.add_argument("--plots", "--plot", nargs="*", metavar="NAME", help=text)
    _add_estimate(parser, on_grid=True)
    _add_particles(parser)
    text = "ends in .h5, .csv or .ecsv; {name} is the snapshot's; each of several radii is added"
    output = _add_output(parser, "FILE", text)
    _add_dtype(output)
    _add_resume(output)


def _at(parser: argparse.ArgumentParser) -> None:
    """Add the options of ``yt-tessvel at``."""
    _add_file(parser, "snapshot", "any file that tv.load_snapshot or yt.load opens")
    _add_file(
        parser,
        "catalogue",
        "the points: a table, a halo finder's output, or any file that yt opens",
    )
    radius = parser.add_mutually_exclusive_group(required=True)
    _add_radius(radius)
    text = "a radius for each point: its column or field, then the unit unless the file gives it"
    radius.add_argument("--radius-column", nargs="+", metavar=("NAME", "UNIT"), help=text)
    _add_fields(parser)

    add = parser.add_argument_group("the catalogue").add_argument
    text = "the names of a table's coordinates, or their numbers from 1 (default: x, y and z)"
    add("--columns", nargs=3, metavar=("X", "Y", "Z"), help=text)
    text = "of a table's coordinates, such as cMpc/h (default: the one in its header)"
    add("--unit", type=_reading(unit_name), help=text)
    text = "which of a yt dataset's types (default: the haloes)"
    add("--catalogue-type", metavar="TYPE", help=text)
    text = "columns or fields to copy to the table (default: the IDs)"
    add("--keep", nargs="+", action="extend", metavar="NAME", help=text)
    _add_estimate(parser, on_grid=False)
    _add_particles(parser)
    text = f"{_TABLE_OR_H5}; each of several radii is added to it"
    _add_dtype(_add_output(parser, "FILE", text))


def _spectra(parser: argparse.ArgumentParser) -> None:
    """Add the options of ``yt-tessvel spectra``."""
    _add_snapshots(parser)
    add = parser.add_argument
    text = "the shells end at the Nyquist wave number of so many cells a side (default: 128)"
    add("--dims", type=int, metavar="N", help=text)
    methods = {name: row.summary for name, row in METHODS.items() if row.can_sample}
    _add_choice(parser, "--method", methods)
    text = "undo the loss from sampling, and take out the shot noise of a random sample"
    add("--corrected", action="store_true", default=None, help=text)
    text = "of the velocity's spectra; mass gives those of the momentum (default: volume)"
    add("--weight", choices=("volume", "mass"), help=text)
    text = "cross the flow with that of this snapshot or catalogue, which has the same box"
    add("--cross", type=typed.path, metavar="SNAPSHOT", help=text)
    text = "the type of the other flow's particles, by default in the same snapshot"
    add("--cross-particle-type", "--cross-type", metavar="TYPE", help=text)
    keyword: dict[str, Any] = {"action": "append", "metavar": "NAME=VALUE"}
    add("--load-cross", type=_reading(typed.keyword), help="as --load, for --cross", **keyword)
    text = "also draw the spectra, in a PNG, PDF or SVG file (default: beside the output)"
    add("--plot", "--plots", nargs="?", const=True, type=typed.path, metavar="FILE", help=text)
    text = "a table of the linear k (h/Mpc) and P(k) at the snapshot's redshift, for the plot"
    add("--spectrum", type=typed.path, metavar="FILE", help=text)
    _add_particles(parser)
    _add_resume(_add_output(parser, "FILE", f"{_TABLE_OR_H5}; {{name}} is the snapshot's"))


def _stats(parser: argparse.ArgumentParser) -> None:
    """Add the options of ``yt-tessvel stats``."""
    add = parser.add_argument
    text = "a snapshot; or grids that were saved, which take no options of how to compute them"
    _add_file(parser, "snapshots", text, nargs="+")
    _add_grid(parser)
    add("--field", metavar="NAME", help="default: theta")
    text = "also estimate the sampling errors, from subsamples of the particles"
    add("--convergence", action="store_true", default=None, help=text)
    _add_estimate(parser, on_grid=True)
    _add_particles(parser)

    theory = parser.add_argument_group("the theory")
    add = theory.add_mutually_exclusive_group().add_argument
    text = "a table of the linear k (h/Mpc) and P(k) (default: a fit for cold dark matter)"
    add("--spectrum", type=typed.path, metavar="FILE", help=text)
    add("--index", type=float, metavar="N", help="the linear spectral index n at every radius")
    text = "f (default: Omega_m(z)^0.55)"
    theory.add_argument("--growth-rate", type=float, metavar="F", help=text)

    add = _add_output(parser, "FILE.png", "the plot, as PNG, PDF or SVG").add_argument
    text = "also write the moments and the theory, with a row for each radius"
    add("--table", type=typed.path, metavar="FILE.csv", help=text)
    text = "also write the PDF, with a row for each bin"
    add("--pdf-table", type=typed.path, metavar="FILE.csv", help=text)


def _survey(parser: argparse.ArgumentParser) -> None:
    """Add the options of ``yt-tessvel survey``."""
    text = "a table of sky coordinates, redshifts, and moduli or distances with their errors"
    _add_file(parser, "catalogue", text)
    _add_grid(parser)
    add = parser.add_argument
    add("--window", type=str.lower, choices=["tophat", "gaussian"], help="default: tophat")
    add("--fields", nargs="+", metavar="NAME", help="velocity adds the velocity and its errors")
    add("--seed", type=int, metavar="N", help="a constrained realisation in place of the mean")

    add = parser.add_argument_group("the table").add_argument
    text = "the names of these columns, or their numbers from 1 (default: found by their names)"
    add("--columns", nargs=5, metavar=("LON", "LAT", "REDSHIFT", "DISTANCE", "ERROR"), help=text)
    frames = ["equatorial", "galactic", "supergalactic"]
    add("--coordinates", type=str.lower, choices=frames, help="default: from the columns' names")
    text = "whether the redshifts are in the Sun's frame (default: from the column's name)"
    add("--heliocentric", action=argparse.BooleanOptionalAction, help=text)

    add = parser.add_argument_group("the model").add_argument
    add("--omega-matter", type=float, default=0.31, metavar="OMEGA", help="default: 0.31")
    add("--hubble-constant", type=float, metavar="H", help="h, such as 0.75 (default: fitted)")
    add("--sigma8", type=float, metavar="SIGMA", help="default: 0.81, or that of --spectrum")
    text = "a table of today's linear k (h/Mpc) and P(k) (default: a fit for our universe)"
    add("--spectrum", type=typed.path, metavar="FILE", help=text)
    text = "the objects' random motions along one axis, in km/s (default: 250)"
    add("--scatter", type=float, metavar="SPEED", help=text)
    _add_output(parser, "FILE.h5", "the grid, along supergalactic axes; the map goes beside it")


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
    "survey": (
        _survey,
        "map the flow, and measure the growth rate, from a survey of distances",
        "groups.csv --radius 15 Mpc/h -o local.h5",
    ),
}


def _make_parser() -> argparse.ArgumentParser:
    """Return the parser of all the commands."""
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
