"""Refuse a combination of method, window and options, from what their tables declare."""

from collections.abc import Callable
from functools import partial

from .._errors import listing, option
from .._estimators.methods import METHODS, Method
from .._estimators.request import PARTICLE_SUMS, Path, Request
from .._estimators.windows import WINDOWS, Window
from .snapshot.observed import ObservedSnapshot


def check_request(request: Request, snapshot: ObservedSnapshot) -> None:
    """Raise a ValueError that gives the reason if a request cannot be answered."""
    method, window = METHODS[request.method], WINDOWS[request.window]
    check_particles(method, snapshot)
    if "theta_noise" in request.quantities:
        _check_noise(request, method, window)
    _check_window(request, method, window)
    _check_quantities(request, method)
    if 0 in request.radii:
        _check_unsmoothed(request, method)
    for name in sorted(request.quantities & {"density", "overdensity"}):
        _check_density(snapshot, name)


def methods_that(test: Callable[[Method], bool]) -> str:
    """Return the methods that pass a test, as a message would list them."""
    return " or ".join(option("method", name) for name, method in METHODS.items() if test(method))


def has_gradient(method: Method, window: Window) -> bool:
    """Return whether a method can average the velocity and its gradient with a window."""
    if not window.is_exact:
        return method.can_sample
    return method.path is Path.EXACT or window.is_ball


def check_particles(method: Method, snapshot: ObservedSnapshot) -> None:
    """Refuse particles that a method cannot follow from their initial positions."""
    if not method.is_lagrangian:
        return
    name = option("method", method.name)
    if snapshot.thin is not None:
        raise ValueError(
            f"{name} joins each particle to its initial neighbours; leave out {option('thin')}"
        )
    if snapshot.is_gas:
        raise ValueError(
            f"{name} holds for collisionless dark matter, and the particles of {snapshot.name} "
            f"({snapshot.selection}) include other kinds; choose it with {option('particle_type')}"
        )
    if not snapshot.has_ids:
        raise ValueError(
            f"{name} finds each particle's initial neighbours by its ID, and the particles of "
            f"{snapshot.name} have none; give from_arrays ids="
        )


def check_converges(method: Method) -> None:
    """Refuse a method whose error does not fall with the number of particles."""
    if method.calibration is None:
        raise ValueError(
            f"{option('method', method.name)} does not converge with more particles, as its mesh "
            f"sets its error; use {methods_that(lambda one: one.calibration is not None)}"
        )


def _check_window(request: Request, method: Method, window: Window) -> None:
    """Refuse a window, tolerance or mesh that the method cannot work with."""
    named, used = option("window", window.name), option("method", method.name)
    tolerance = option("tolerance")
    if request.mesh is not None and method.path is not Path.TWO_STEP:
        raise ValueError(
            f"{option('mesh')} belongs to {methods_that(lambda m: m.path is Path.TWO_STEP)}, not "
            f'"{method.name}"; for a faster, approximate grid, give {tolerance}'
        )
    if not method.can_sample and (request.tolerance is not None or not window.is_ball):
        raise ValueError(
            f"{used} has no exact answer to approach, so it takes neither {tolerance} nor any "
            f"window but the ball; set its resolution with {option('mesh')}"
        )
    if not window.has_transform and request.tolerance is not None:
        raise ValueError(f"{named} is always exact; leave out {tolerance}")
    if not has_gradient(method, window):
        exact = PARTICLE_SUMS.union(method.separate)
        if not request.quantities or request.quantities - exact or request.columns:
            raise ValueError(
                f"with {named}, {used} gives only {listing(method.separate)} and sums over the "
                f"particles, so ask for those in {option('fields')}; for the velocity and its "
                f"gradient, give a radius and leave out {option('window')}"
            )


def _check_noise(request: Request, method: Method, window: Window) -> None:
    """Refuse a method or window through which velocity errors cannot be carried."""
    cure = f"or leave out {option('velocity_errors')}, and the noise stays in the result unmeasured"
    if "theta_noise" not in method.separate:
        others = methods_that(lambda one: "theta_noise" in one.separate)
        raise ValueError(
            f"{option('method', method.name)} cannot carry velocity errors through to θ; use "
            f"{others}, {cure}"
        )
    if not window.is_exact or 0 in request.radii:
        raise ValueError(
            "velocity errors are carried through the exact average over a ball or a cell; use "
            f"one of those, with a radius above 0, {cure}"
        )


def _check_quantities(request: Request, method: Method) -> None:
    """Refuse a field that the method does not give, and name the methods that do."""
    used = option("method", method.name)

    def offers(name: str, one: Method) -> bool:
        name = "density" if name == "overdensity" else name
        return name in (*PARTICLE_SUMS, "velocity", *one.interpolated, *one.separate)

    for name in sorted(request.quantities):
        if not offers(name, method):
            others = methods_that(partial(offers, name))
            raise ValueError(
                f'{used} does not give "{name}", which needs a tessellation of '
                f"all the particles by {others}"
            )
    if request.columns and not method.takes_columns:
        raise ValueError(
            f"{used} cannot average the particle fields "
            f"{listing(request.columns)}; use {methods_that(lambda one: one.takes_columns)}"
        )


def _check_unsmoothed(request: Request, method: Method) -> None:
    """Refuse what has no meaning at a radius of 0."""
    zero = option("radius", 0)
    if not method.has_point_values:
        raise ValueError(
            f"{zero} needs {methods_that(lambda one: one.has_point_values)}: the "
            f'"{method.name}" method has a gradient only as an average over a ball'
        )
    if request.tolerance is not None and method.default_tolerance is None:
        raise ValueError(
            f"{zero} is always exact; leave out {option('tolerance')}, or give a radius above 0"
        )
    if not WINDOWS[request.window].is_exact:
        raise ValueError(f"{option('window', request.window)} needs a radius above 0")
    if sums := request.quantities & PARTICLE_SUMS:
        raise ValueError(
            f"{listing(sorted(sums))}: a sum over the particles in a ball needs a radius above 0"
        )


def _check_density(snapshot: ObservedSnapshot, name: str) -> None:
    """Refuse the density of particles that are thinned or have no masses."""
    if snapshot.thin is not None:
        raise ValueError(
            f'"{name}" needs a tessellation of all the particles, so it does not go with '
            f'{option("thin")}; "delta" does'
        )
    if name == "density" and snapshot.frame.units_known and not snapshot.has_masses:
        raise ValueError(
            f'"density" needs masses, and the particles of {snapshot.name} have none; ask for '
            '"delta" or "overdensity", or give from_arrays masses='
        )
