"""The flow that a survey of radial velocities implies, as yt grids and point values."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from yt.data_objects.construction_data_containers import YTCoveringGrid

from .._errors import listing, option
from .._runtime.plain_numbers import plain_numbers
from .._runtime.resources import in_words, memory_share
from .._simulation.cosmology import check_cosmology
from .._survey import distances, prior, tracers
from .._survey.distances import LIGHT, SUN
from .._survey.growth import SurveyGrowthRate, fit_growth
from .._survey.prior import Prior, Window
from .._survey.tracers import HUBBLE, Array, Placing, Tracers
from .._survey.wiener import WienerFilter, settle
from .._version import __version__
from ..theory import GROWTH_INDEX
from .aliases import Dims, FieldNames, Length, Lengths, Positions, QuantityLike
from .log import warn
from .results.fields import ARRAYS, FIELD_TYPE, SURVEY_ERRORS, available
from .results.grid import make_grid
from .results.values import PointValues, Values
from .units import arguments
from .units.cosmology import HUBBLE_100, MPC_CM, Cosmology
from .units.frame import Frame
from .units.quantities import as_floats, as_quantity, in_unit

if TYPE_CHECKING:
    from astropy.coordinates import BaseCoordinateFrame, SkyCoord

_BYTES_PER_CELL = 500


class Survey:
    """The velocity field that measured radial velocities imply, by the Wiener filter.

    The observer is at the origin. The flow is taken to be Gaussian, with a known spectrum and no
    vorticity; see :doc:`survey`. Lengths without a unit are in Mpc/h, and speeds in km/s.

    Parameters
    ----------
    positions : (n, 3) array, or SkyCoord with distances
        Each object at the distance that its redshift gives, and never at its measured distance.
    radial_velocities, errors : (n,) arrays
        The peculiar velocities in the frame of the microwave background, positive away from the
        observer, and their standard errors. One error may stand for all.
    omega_matter, hubble_constant : float
        Ω_m of a flat universe, and h, such as 0.7.
    sigma8 : float, optional
        By default 0.81, or that of `spectrum`, which is otherwise scaled to it.
    spectrum : pair of arrays, optional
        The linear k in h/Mpc and P(k) in (Mpc/h)³ today. By default a fit for our own
        universe. A mock needs that of its simulation, such as `linear_spectrum`.
    scatter : speed, optional
        The rms of the objects' random motions along one axis.
    redshift_space : bool, optional
        False says that the positions are the true ones, as only a mock's can be.

    Attributes
    ----------
    hubble_constant, hubble_constant_error : float
        h, and its error if it was fitted. That leaves out the error of the distances' calibration.
    chi_squared : float
        χ² for each object. It is near 1 if the errors and the model are right.
    unused : dict
        The numbers of the rows that `from_distances` left out, from 0, under each reason.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(0, 30, (400, 3))
    >>> u = np.random.default_rng(1).normal(x @ [300, 0, 0] / np.linalg.norm(x, axis=1), 400)
    >>> survey = tv.Survey((x, "Mpc/h"), u, 300, omega_matter=0.3, hubble_constant=0.7)
    >>> bulk = survey.at([0, 0, 0], (40, "Mpc/h"), fields=["velocity"])
    >>> bool(abs(bulk["velocity_x"].to_value("km/s") - 300) < 100)
    True
    """

    def __init__(
        self,
        positions: Positions | SkyCoord,
        radial_velocities: QuantityLike,
        errors: QuantityLike,
        *,
        omega_matter: float,
        hubble_constant: float,
        sigma8: float | None = None,
        spectrum: tuple[ArrayLike, ArrayLike] | None = None,
        scatter: QuantityLike = 250.0,
        redshift_space: bool = True,
    ) -> None:
        h, scatter = _checked(omega_matter, hubble_constant, sigma8, scatter)
        if h is None:
            raise ValueError("hubble_constant must be given; only Survey.from_distances fits it")
        self._frame, self._sky = _frame(omega_matter, h, 1), None
        if _is_sky(positions):
            self._sky = _axes_of(positions)
        places = self._points(positions)
        if places.ndim != 2 or not len(places):
            raise ValueError(f"positions must have the shape (n, 3), got {places.shape}")
        speeds = _column(radial_velocities, "km/s", "radial_velocities", len(places))
        widths = _column(errors, "km/s", "errors", len(places), may_be_one=True)
        depths = np.linalg.norm(places, axis=1)
        for is_bad, rule in (
            (~(np.abs(speeds) < LIGHT), "radial_velocities must be finite, and in km/s"),
            (~((widths >= 0) & (widths < LIGHT)), "errors must be finite, at least 0 and in km/s"),
            (depths == 0, "positions must not be at the origin, which has no line of sight"),
            (depths > 3000, "positions must lie within 3000 Mpc/h of the origin"),
        ):
            if is_bad.any():
                raise ValueError(
                    f"{rule}, but {is_bad.sum():,} of {len(places):,} rows fail that, the first "
                    f"being row {is_bad.argmax()}; check the unit, or leave those rows out"
                )
        self.unused: distances.Unused = {}
        objects: Placing | Tracers = partial(tracers.place, places, speeds, widths)
        if not redshift_space:
            objects = tracers.singles(places / depths[:, None], depths, speeds, widths, HUBBLE)
        self._fit(objects, omega_matter, h, False, _power(spectrum, omega_matter, sigma8), scatter)

    @classmethod
    def from_distances(
        cls,
        sky: SkyCoord,
        redshifts: QuantityLike,
        moduli: QuantityLike,
        errors: QuantityLike,
        *,
        heliocentric: bool = False,
        omega_matter: float,
        hubble_constant: float | None = None,
        sigma8: float | None = None,
        spectrum: tuple[ArrayLike, ArrayLike] | None = None,
        scatter: QuantityLike = 250.0,
    ) -> Survey:
        """Return the survey of some objects with redshifts and measured distances.

        Rows that cannot be used are left out with a warning, and listed in `unused`.

        Parameters
        ----------
        sky : SkyCoord
            The directions. Their frame gives the Cartesian axes of all results.
        redshifts : (n,) array
            z, or cz with a unit such as km/s.
        moduli, errors : (n,) arrays
            The moduli of the luminosity distances and their standard errors, in magnitudes.
        heliocentric : bool, optional
            Whether the redshifts are in the Sun's frame, and not the microwave background's.
        hubble_constant : float, optional
            h. By default it is fitted, and its uncertainty enters the errors of the results.
        omega_matter, sigma8, spectrum, scatter
            As for the class.

        Returns
        -------
        Survey

        Examples
        --------
        >>> from astropy.coordinates import SkyCoord
        >>> random = np.random.default_rng(0)
        >>> sky = SkyCoord(*random.uniform([0, -90], [360, 90], (300, 2)).T, unit="deg")
        >>> z = random.uniform(0.01, 0.03, 300)
        >>> moduli = random.normal(5 * np.log10(299792 * z * (1 + 0.78 * z) / 70) + 25, 0.2)
        >>> survey = tv.Survey.from_distances(sky, z, moduli, 0.2, omega_matter=0.3)
        >>> round(survey.hubble_constant, 1)
        0.7
        """
        h, scatter = _checked(omega_matter, hubble_constant, sigma8, scatter)
        power = _power(spectrum, omega_matter, sigma8)
        if not _is_sky(sky) or sky.ndim != 1 or not len(sky):
            raise TypeError(f"sky must be one astropy SkyCoord of n directions, got {sky!r:.60}")
        self = cls.__new__(cls)
        self._sky, directions = _axes_of(sky), distances.unit_vectors(sky)
        z = _column(redshifts, "c", "redshifts", len(sky))
        if np.mean(z > 10) > 0.5:
            raise ValueError('redshifts are z, but these look like cz; give them as (cz, "km/s")')
        sun = distances.solar_motion(self._sky)
        if heliocentric:
            z = (1 + z) / (1 - directions @ sun / LIGHT) - 1
        mu = _column(moduli, "mag", "moduli", len(sky))
        widths = _column(errors, "mag", "errors", len(sky), may_be_one=True)
        objects, first_h, self.unused = distances.from_moduli(
            directions, z, mu, widths, omega_matter, h, scatter
        )
        if self.unused:
            used = len(sky) - sum(map(len, self.unused.values()))
            warn(f"Using {used:,} of {len(sky):,} rows. {distances.counts(self.unused)}.")
        if h is None and not 0.4 < first_h < 1.2:
            raise ValueError(
                f"the redshifts and distances give a Hubble constant of {100 * first_h:.3g} "
                "km/s/Mpc; check their columns and units. A modulus is 5 log10(d / Mpc) + 25"
            )
        if doubt := distances.doubt_about_frame(sky):
            warn(doubt)
        self._fit(objects, omega_matter, first_h, h is None, power, scatter)
        share, error = self._filter.dipole(sun)
        # Warn if the other frame of the redshifts would be 1000 times as likely.
        if (2 * abs(share) - 1) / error**2 > 14 and (share > 0) == heliocentric:
            other = "the microwave background's" if heliocentric else "the Sun's"
            cure = f"{'leave out' if heliocentric else 'give'} {option('heliocentric', True)}"
            warn(
                f"The whole survey moves at {share * SUN:.0f} ± {error * SUN:.0f} km/s along the "
                f"Sun's motion. If the frame of the redshifts is {other}, {cure}."
            )
        elif not heliocentric and distances.seems_heliocentric(self._objects, self._sky):
            warn(
                "The nearest objects move as our neighbours do in the Sun's frame. If the "
                f"redshifts are in that frame, give {option('heliocentric', True)}."
            )
        return self

    def _fit(
        self,
        objects: Placing | Tracers,
        omega_matter: float,
        h: float,
        is_free: bool,
        power: Array,
        scatter: float,
    ) -> None:
        """Solve for the flow, and for h if it `is_free`, and check that the model fits."""
        rate, false_flow = omega_matter**GROWTH_INDEX, 0.0
        if callable(objects):
            objects = settle(Prior(power, rate, false_flow=1), objects, scatter, is_free)
            false_flow = tracers.false_flow(objects, scatter)
        self._prior = Prior(power, rate, false_flow)
        self._objects, self._scatter, self._is_free = objects, scatter, is_free
        self._filter = fit = WienerFilter(self._prior, objects, scatter, is_free)
        self.chi_squared = fit.chi_squared
        _check_fit(fit.chi_squared, len(objects.velocities))
        best = h * math.exp(min(fit.zero_point, 10))
        self.hubble_constant = best if is_free else h
        self.hubble_constant_error = best * fit.zero_point_error if is_free else 0.0
        if not is_free and abs(fit.zero_point) > 4 * fit.zero_point_error:
            warn(
                f"The data prefer h = {best:.3f} ± {best * fit.zero_point_error:.3f} to {h:g}, and "
                "the difference will look like a uniform expansion or contraction. Given distances "
                f"and no {option('hubble_constant')}, the zero point is fitted."
            )
        depth = np.quantile(np.linalg.norm(objects.positions, axis=1), 0.9)
        self._frame = _frame(omega_matter, self.hubble_constant, 10 * math.ceil(depth / 10 + 1e-9))

    def __repr__(self) -> str:
        fitted = f" ± {self.hubble_constant_error:.3f}" if self._is_free else ""
        return (
            f"<Survey of {len(self._objects.velocities):,} objects: h = {self.hubble_constant:.3f}"
            f"{fitted}, χ² = {self.chi_squared:.2f} for each>"
        )

    def at(
        self,
        points: Positions | SkyCoord,
        radius: Lengths,
        *,
        window: str = "tophat",
        fields: FieldNames = (),
        seed: int | None = None,
    ) -> PointValues:
        """Return the flow averaged over a window about each of some points, with its errors.

        Parameters
        ----------
        points : positions of shape (..., 3), or SkyCoord with distances
            Without a unit, they are in Mpc/h. A SkyCoord's distances are comoving.
        radius : length or lengths
            One radius, or one for each point.
        window : str, optional
            ``"tophat"`` or ``"gaussian"``.
        fields : list, optional
            ``["velocity"]`` adds the velocity and its errors. At the origin it is the bulk flow.
        seed : int, optional
            Gives a constrained realisation in place of the mean. One seed is one flow, at all
            points and radii and on grids too.

        Returns
        -------
        mapping
            As from `VelocityField.at`, with the posterior standard deviation ``theta_error``.

        Examples
        --------
        >>> x, u = np.random.default_rng(0).normal(0, 30, (2, 200, 3))
        >>> survey = tv.Survey(x, 15 * u[:, 0], 300, omega_matter=0.3, hubble_constant=0.7)
        >>> near, far = survey.at([[0, 0, 0], [500, 0, 0]], (15, "Mpc/h"))["theta_error"]
        >>> bool(near < far)
        True
        """
        has_velocity = _check_options(window, fields, seed)
        given = self._points(points).copy()
        radii = arguments.radius_per_point(self._frame, radius, given.shape[:-1])
        each = np.broadcast_to(radii, given.shape[:-1]).ravel()
        found = self._filter.at(given.reshape(-1, 3), window, each, has_velocity, seed)
        distinct = np.unique(radii)
        made = self._provenance(window, float(distinct[0]) if len(distinct) == 1 else None, seed)
        return PointValues(self._values(found), self._frame, given, radii, made)

    def covering_grid(
        self,
        radius: Length,
        dims: Dims,
        *,
        left_edge: Positions | None = None,
        right_edge: Positions | None = None,
        window: str = "tophat",
        fields: FieldNames = (),
        seed: int | None = None,
    ) -> YTCoveringGrid:
        """Return a yt covering grid of the flow averaged about each cell's centre, with its errors.

        Parameters
        ----------
        radius : length
            The window's radius.
        dims : int or three of them
            The number of cells along each axis.
        left_edge, right_edge : position, optional
            By default the corners of the cube about the sphere that holds nine tenths of the data.
        window, fields, seed
            As for `at`.

        Returns
        -------
        yt covering grid
            As from `VelocityField.covering_grid`, with the field ``theta_error``.

        Examples
        --------
        >>> x, u = np.random.default_rng(0).normal(0, 30, (2, 200, 3))
        >>> survey = tv.Survey(x, 15 * u[:, 0], 300, omega_matter=0.3, hubble_constant=0.7)
        >>> survey.covering_grid((15, "Mpc/h"), 8)["tessvel", "theta_error"].shape
        (8, 8, 8)
        """
        has_velocity = _check_options(window, fields, seed)
        size = arguments.radius(self._frame, radius)
        cells = arguments.grid(self._frame, dims, left_edge, right_edge)
        if (needed := _BYTES_PER_CELL * math.prod(cells.dims)) > memory_share(1):
            raise MemoryError(
                f"a grid of {math.prod(cells.dims):,} cells needs {in_words(needed)}, and only "
                f"{in_words(memory_share(1))} can be had; lower {option('dims')}"
            )
        sides = zip(cells.left, cells.right, cells.dims, strict=True)
        axes = [low + (np.arange(n) + 0.5) * (high - low) / n for low, high, n in sides]
        found = self._filter.on_grid(axes, Window(window, size), has_velocity, seed)
        made = self._provenance(window, size, seed)
        return make_grid(self._frame, cells, self._values(found), made)

    def growth_rate(self, sigma8: float | None = None) -> SurveyGrowthRate:
        """Return fσ8 from the likelihood of the velocities, and Ω_m for a given σ8.

        The shape of the spectrum is held fixed, and the result depends on it; see :doc:`survey`.

        Parameters
        ----------
        sigma8 : float, optional
            The σ8 that turns fσ8 into f and Ω_m. By default the survey's own.

        Returns
        -------
        SurveyGrowthRate
            It prints as a table.

        Examples
        --------
        >>> x, u = np.random.default_rng(0).normal(0, 30, (2, 200, 3))
        >>> survey = tv.Survey(x, 15 * u[:, 0], 300, omega_matter=0.3, hubble_constant=0.7)
        >>> bool(survey.growth_rate().f_sigma8_error > 0)
        True
        """
        _checked(1, None, sigma8, 0)
        model = self._prior
        found = fit_growth(
            model,
            self._objects,
            self._scatter,
            self._is_free,
            sigma8 or model.sigma8,
        )
        assumed = model.growth_rate * model.sigma8
        if abs(found.f_sigma8 - assumed) > 4 * found.f_sigma8_error:
            warn(
                f"The velocities give f sigma8 = {found.f_sigma8:.2f}, but the maps assume "
                f"{assumed:.2f}. Check the coordinates, the redshifts' frame and the cosmology."
            )
        return found

    def _points(self, points: Any) -> Array:
        """Return positions or a SkyCoord as Cartesian coordinates in Mpc/h."""
        if _is_sky(points):
            if self._sky is None:
                raise ValueError(
                    "this survey was made from Cartesian positions, so its axes have no place on "
                    "the sky; give Cartesian points, or make it from a SkyCoord"
                )
            if not points.cartesian.x.unit.is_equivalent("Mpc"):
                raise ValueError("a SkyCoord of points needs distances, as in distance=50 * u.Mpc")
            turned = points.transform_to(self._sky).cartesian.get_xyz(xyz_axis=-1)
            points = turned.to_value("Mpc"), "Mpc"
        return arguments.points(self._frame, points)

    def _values(self, found: dict[str, Array]) -> Values:
        """Return the filter's arrays as fields."""
        fields = available(found, self._frame.hubble)
        fields |= {name: field for name, field in SURVEY_ERRORS.items() if field.quantity in found}
        rate = self._frame.velocity_cm_s / self._frame.length_cm
        factors = {"gradient": rate, "velocity": 1e5, "velocity_error": 1e5}
        return Values.measured(found, fields, factors, self._frame)

    def _provenance(self, window: str, radius: float | None, seed: int | None) -> dict[str, Any]:
        """Return the record of how a result was made. `radius` is None if there are several."""
        model = self._prior
        unknown = None if radius is None else math.sqrt(model.variances(Window(window, radius))[0])
        return {
            "version": __version__,
            "source": "survey",
            "particle_type": f"{len(self._objects.velocities)} radial velocities",
            "hubble": 100 * self.hubble_constant,
            "radius": radius,
            "radius_label": None if radius is None else self._frame.describe(radius),
            "method": "wiener",
            "window": window,
            "seed": None if seed is None else int(seed),
            "axes": None if self._sky is None else self._sky.name,
            "sigma8": model.sigma8,
            "scatter": self._scatter,
            "fitted_zero_point": self._is_free,
            "chi_squared": self.chi_squared,
            "theta_prior": unknown and unknown / HUBBLE,
        }


def _checked(
    omega_matter: float, hubble_constant: object, sigma8: float | None, scatter: QuantityLike
) -> tuple[float | None, float]:
    """Refuse an impossible model. Return h, which may come as a rate, and the scatter in km/s."""
    h = None
    if hubble_constant is not None:
        h = float(in_unit(hubble_constant, "km/s/Mpc", "hubble_constant"))
        h /= 100 if as_quantity(hubble_constant, "hubble_constant") else 1
    check_cosmology(omega_matter, 1 if h is None else h, 1 if sigma8 is None else sigma8, 0)
    speed = float(in_unit(scatter, "km/s", "scatter"))
    if not 0 <= speed < 5000:
        raise ValueError(f"{option('scatter')} must be from 0 to 5000 km/s, got {speed:g}")
    return h, speed


def _power(
    spectrum: tuple[ArrayLike, ArrayLike] | None, omega_matter: float, sigma8: float | None
) -> Array:
    """Return the user's spectrum or the default one on the prior's wave numbers, with any σ8."""
    if spectrum is None:
        shape = prior.standard_shape(omega_matter)
        return shape * ((sigma8 or 0.81) / prior.sigma8_of(shape)) ** 2
    if not np.iterable(spectrum) or isinstance(spectrum, str):
        raise TypeError(f"spectrum must be a pair of arrays, k and P; got {spectrum!r:.60}")
    columns: Any = np.transpose(spectrum) if len(spectrum) != 2 else spectrum
    if len(columns) != 2:
        raise ValueError(f"spectrum must be two arrays, k and P; got {len(columns)}")
    k = plain_numbers("the spectrum's k", columns[0], "h/Mpccm")
    power = prior.from_table(k, plain_numbers("the spectrum's P", columns[1], "Mpccm**3/h**3"))
    own = prior.sigma8_of(power)
    if not (0.1 < own < 3 or (sigma8 and own > 1e-9)):
        raise ValueError(
            f"the spectrum has sigma8 = {own:.3g}; give today's P in (Mpc/h)³, or scale it with "
            f"{option('sigma8')}"
        )
    return power * (sigma8 / own) ** 2 if sigma8 else power


def _frame(omega_matter: float, h: float, depth: float) -> Frame:
    """Return the frame of a cube about the observer, today, whose code_length is Mpc/h."""
    cosmology = Cosmology(0.0, float(h), float(omega_matter), 1.0 - omega_matter)
    left, right, length = (-float(depth),) * 3, (float(depth),) * 3, MPC_CM / h
    return Frame(left, right, (False,) * 3, length, 1e5, 1.0, 1.0, cosmology, h * HUBBLE_100)


def _column(value: Any, unit: str, name: str, count: int, may_be_one: bool = False) -> Array:
    """Return a number for each object in "km/s", "mag" or, for a redshift, "c". NaN is missing."""
    if hasattr(value, "filled") and hasattr(value, "mask"):
        value = value.astype(float).filled(np.nan)
    if unit == "mag" and str(getattr(value, "unit", "")) == "mag":  # astropy's, which yt lacks
        value = np.asarray(value)
    found = as_quantity(value, name)
    if found is None or found.text in ("dimensionless", "redshift", unit):
        numbers = as_floats(value if found is None else found.numbers, name)
    elif unit == "mag":
        raise ValueError(f'{name} must be in magnitudes, got the unit "{found.text}"')
    else:
        numbers = in_unit(value, "km/s", name) / (LIGHT if unit == "c" else 1)
    if np.shape(numbers) != (count,) and (np.ndim(numbers) or not may_be_one):
        raise ValueError(
            f"{name} must be one number for each of the {count:,} objects, got the shape "
            f"{np.shape(numbers)}"
        )
    return np.broadcast_to(numbers, count).copy()


def _check_fit(chi_squared: float, count: int) -> None:
    """Refuse data that cannot be what they are said to be, and warn of a poor fit."""
    found, chance = f"χ² is {chi_squared:.3g} for each object, and not 1", math.sqrt(18 / count)
    cure = "Check the columns and their units, above all those of the errors"
    if not chi_squared < 10 + chance:
        raise ValueError(f"{found}: the velocities are far larger than their errors allow. {cure}")
    if not 0.6 - chance < chi_squared < 1.5 + chance:
        size = "small" if chi_squared > 1 else "large"
        warn(f"{found}, so the errors or {option('scatter')} are too {size}. {cure}.")


def _check_options(window: str, fields: FieldNames | None, seed: int | None) -> bool:
    """Check the options that points and grids share, and return whether the velocity is wanted."""
    arguments.choice(window, "window", prior.TRANSFORMS)
    if seed is not None:
        arguments.whole(seed, "seed", 0)
    known = available(("gradient", "velocity"), HUBBLE_100) | SURVEY_ERRORS
    is_one = isinstance(fields, str) or (isinstance(fields, tuple) and fields[:1] == (FIELD_TYPE,))
    entries: Any = [fields] if is_one else fields or ()
    names = [entry[-1] if isinstance(entry, tuple) else entry for entry in entries]
    parts = [ARRAYS.get(name, [name])[0] for name in names]
    if unknown := [name for name, part in zip(names, parts, strict=True) if part not in known]:
        raise ValueError(
            f"a survey has no field {listing(unknown)}. It gives the gradient and what follows "
            f"from it, and with {option('fields', ['velocity'])} the velocity"
        )
    return any(known[part].quantity.startswith("velocity") for part in parts)


def _is_sky(value: object) -> bool:
    """Return whether this is a SkyCoord or one of astropy's frames, without importing astropy."""
    return hasattr(value, "transform_to") and hasattr(value, "cartesian")


def _axes_of(sky: Any) -> BaseCoordinateFrame:
    return getattr(sky, "frame", sky).replicate_without_data()
