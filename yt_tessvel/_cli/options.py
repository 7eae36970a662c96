"""The groups of options that several commands share.

An option that is left out is None, so that the library's own default holds.
"""

import argparse
from collections.abc import Callable, Iterable
from typing import Any

from .._estimators.methods import METHODS, Method
from .._estimators.windows import WINDOWS
from . import typed

#: The options that are keywords of `VelocityField`, of all its measurements, and of its grids.
OF_PARTICLES = ("particle_type", "hubble", "periodic", "thin", "redshift_space", "velocity_errors")
OF_FLOW = (*OF_PARTICLES, "initial", "workers", "memory_limit")
OF_ESTIMATE = ("method", "tolerance", "mesh")
OF_GRID = ("window", "left_edge", "right_edge")


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of these options that the user gave, as keywords."""
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def add_snapshot(parser: Any) -> None:
    text = "any file that tv.load_snapshot or yt.load opens"
    parser.add_argument("snapshot", type=typed.path, metavar="SNAPSHOT", help=text)


def add_radius(parser: Any) -> None:
    text = 'one or several, such as "8 Mpccm/h" or 8 12 cMpc/h; as in yt, plain Mpc is proper'
    parser.add_argument("-r", "--radius", nargs="+", action="extend", metavar="R", help=text)


def add_grid(parser: Any) -> None:
    """The radius and the cells."""
    add_radius(parser)
    add = parser.add_argument
    text = "cells along each side: one number or three (default: 64)"
    add("--dims", nargs="+", type=int, metavar="N", help=text)
    text = "the lower corner of a part of the box: one length or three, such as 0 0 20 cMpc/h"
    add("--left-edge", nargs="+", metavar="X", help=text)
    add("--right-edge", nargs="+", metavar="X", help="its upper corner (default: the box's own)")


def add_fields(parser: Any) -> None:
    """Which fields to compute and to write."""
    add = parser.add_argument
    text = "also compute these: delta, density, velocity, ..., or any scalar particle field"
    add("--fields", nargs="+", action="extend", default=[], metavar="NAME", help=text)
    text = "write only these, such as theta"
    add("--only", nargs="+", action="extend", metavar="NAME", help=text)


def add_method(parser: Any, is_offered: Callable[[Method], bool] = lambda method: True) -> None:
    _add_choice(parser, "--method", filter(is_offered, METHODS.values()))


def add_estimate(parser: Any, *, on_grid: bool) -> None:
    """How the fields are defined and averaged. Only a grid has a choice of windows."""
    group = parser.add_argument_group("the estimate")
    add_method(group)
    if on_grid:
        _add_choice(group, "--window", WINDOWS.values())
    text = "allow this relative rms error of theta, such as 0.01, for speed (default: exact)"
    group.add_argument("--tolerance", type=float, metavar="ERROR", help=text)
    group.add_argument("--mesh", type=int, metavar="N", help="cells along the two-step mesh")


def add_particles(parser: Any) -> None:
    """How the snapshot is read, and what may be used to work on it."""
    add = parser.add_argument_group("the particles").add_argument
    text = "default: the dark matter if it is marked, else all particles"
    add("--particle-type", "--type", metavar="TYPE", help=text)
    text = "thin the particles to a few in each cell of this size"
    add("--thin", type=reading(typed.length), metavar="LENGTH", help=text)
    text = "yes, no, or the axes that wrap, such as xy (default: what the file says)"
    add("--periodic", type=reading(typed.periodic), metavar="AXES", help=text)
    text = 'H(z), such as "70 km/s/Mpc" (default: from the cosmology)'
    add("--hubble", type=reading(typed.hubble), metavar="RATE", help=text)
    text = "the line of sight: x, y or z, or for open data the observer's place, as 0 0 0 Mpc"
    add("--redshift-space", nargs="+", metavar="AXIS", help=text)
    text = "the particle field of the velocities' standard errors, or one for each component"
    add("--velocity-errors", nargs="+", metavar="FIELD", help=text)
    text = "the initial conditions, for a method that needs them where the IDs give no lattice"
    add("--initial", type=typed.path, metavar="FILE", help=text)
    keyword: dict[str, Any] = {"action": "append", "metavar": "NAME=VALUE"}
    text = "an argument of yt.load, such as parameter_file=run.param; may be repeated"
    add("--load", type=reading(typed.keyword), help=text, **keyword)
    add("--load-initial", type=reading(typed.keyword), help="the same for --initial", **keyword)

    add = parser.add_argument_group("resources").add_argument
    add("--workers", type=int, metavar="N", help="threads (default: the cores available)")
    add("--memory-limit", metavar="SIZE", help="such as 4GiB (default: what is available)")


def add_output(parser: Any, name: str, text: str) -> Any:
    """Where to write and what to show. Returns the group, which a command may add to."""
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("-o", "--output", type=typed.path, metavar=name, help=text)
    add("--overwrite", action="store_true", help="replace existing files")
    add("-q", "--quiet", action="store_true", help="show only results, warnings and errors")
    add("--debug", action="store_true", help="show the traceback of an error")
    return group


def reading(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    """A type for argparse that keeps a ValueError's message, which argparse would replace."""

    def read(text: str) -> Any:
        try:
            return convert(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return read


def _add_choice(parser: Any, option: str, rows: Iterable[Any]) -> None:
    """An option that names a row of the table of methods or of windows."""
    summaries = {row.name: row.summary.replace("%", "%%") for row in rows}
    text = " ".join(f"{name}: {summary}" for name, summary in summaries.items())
    text += f" (default: {next(iter(summaries))})"
    parser.add_argument(option, type=str.lower, choices=list(summaries), help=text)
