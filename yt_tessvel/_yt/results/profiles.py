"""The fields in balls of many radii about many centres, and their mean over the centres."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from unyt import unyt_array

from ..._stats.tables import table, with_error
from ..aliases import FieldName, Lengths, Positions
from ..units import arguments
from ..units.frame import Frame
from ..units.quantities import as_floats, has_unit, in_unit
from .fields import Field
from .values import PointValues, file_units, parts_of

_OUTFLOW = Field(
    "radial_velocity",
    "cm/s",
    "v_r",
    "the mean outward peculiar velocity on the sphere, R ∇·v / 3",
    "radial_velocity",
    signed=True,
)


@dataclass(frozen=True, repr=False, eq=False)
class Stack:
    """The mean of a field over the centres of some profiles. It prints as a table.

    Attributes
    ----------
    radii : unyt_array
        The m radii: lengths, or multiples of each centre's scale.
    mean, error : unyt_array
        The mean at each radius, and its standard error for independent centres.
    count, nan_count : array
        At each radius, the centres that were used, and those left out for being NaN.
    """

    field: str
    radii: unyt_array
    mean: unyt_array
    error: unyt_array
    count: np.ndarray
    nan_count: np.ndarray

    def __repr__(self) -> str:
        unit = "km/s" if str(self.mean.units) == "cm/s" else self.mean.units
        mean, error = (each.to_value(unit) for each in (self.mean, self.error))
        length = "scale" if self.radii.units.is_dimensionless else f"({self.radii.units})"
        rows = [[f"R / {length}", "mean", "centres", "NaN"]]
        for k, radius in enumerate(self.radii.d):
            means = ", ".join(map(with_error, np.ravel(mean[k]), np.ravel(error[k])))
            rows.append([f"{radius:.4g}", means, f"{self.count[k]:,}", f"{self.nan_count[k]:,}"])
        within = "" if self.mean.units.is_dimensionless else f" in {unit}"
        return table(f"Stack of {self.field}{within}", rows)


class Profiles(PointValues):
    """The fields in m balls about each of n centres, as `VelocityField.profiles` returns them.

    It is indexed like the result of `VelocityField.at`, and each field has the shape (n, m). Every
    value is an average over a whole ball, not over a shell. There is one more field,
    ``"radial_velocity"``: the mean outflow through the ball's surface, R ∇·v / 3. It is a peculiar
    velocity, and the same in the frame of the centre as in any other.

    Attributes
    ----------
    positions : unyt_array
        The (n, 3) centres.
    radius : unyt_array
        The (n, m) radii of the balls.
    provenance : dict
        How the values were made.
    """

    @property
    def radii(self) -> unyt_array:
        """The m radii that were asked for: lengths, or multiples of each centre's scale."""
        frame, radii = self._frame, np.array(self.provenance["radii"])
        if self.provenance["scaled"]:
            return frame.quantity(radii, "")
        unit = frame.natural_unit(radii.max())
        return frame.quantity(radii / frame.size_of(unit), unit)

    def stack(self, name: FieldName) -> Stack:
        """Return the mean of a field over the centres, with its error, at each radius.

        The error is the scatter over √n, which is too small if the balls overlap much.

        Parameters
        ----------
        name : str
            A field, such as ``"radial_velocity"`` or ``"delta"``.

        Returns
        -------
        Stack
            ``radii``, ``mean`` and ``error``; and ``count`` and ``nan_count``, the numbers of
            centres that were used and that were NaN.

        Examples
        --------
        >>> around = flow.profiles(([[10, 20, 30], [40, 50, 60]], "Mpccm/h"), ([8, 12], "Mpccm/h"))
        >>> around.stack("theta").count
        array([2, 2])
        """
        return stacked(name if isinstance(name, str) else name[1], self.radii, self[name])

    def __repr__(self) -> str:
        count, radii = self.radius.shape
        return f"<profiles of {count:,} centres at {radii} radii: {', '.join(self)}>"


def stacked(name: str, radii: unyt_array, values: unyt_array) -> Stack:
    """Return the mean of (n, m, ...) values over their first axis, without those that are NaN."""
    is_known = ~np.isnan(values.d)
    counts = is_known.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(values.d, axis=0) / counts
        variance = np.nansum((values.d - mean) ** 2, axis=0) / np.maximum(counts - 1, 0)
        error = np.sqrt(variance / counts)
    count = counts.reshape(len(radii), -1).min(axis=1)
    mean, error = (unyt_array(each, values.units) for each in (mean, error))
    return Stack(name, radii, mean, error, count, len(values) - count)


def _checked(
    frame: Frame, centres: Positions, radii: Lengths, scale: Lengths | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Check the arguments of `VelocityField.profiles`. Return n centres, m radii and n scales.

    A ball's radius in code_length is the product of a radius and a scale, which is 1 if not given.
    """
    points = arguments.points(frame, centres)
    if not points.size:
        raise ValueError("centres is empty; give at least one")
    if scale is None:
        steps, scales = np.array(arguments.radii(frame, radii)), np.ones(points.shape[:-1])
    else:
        try:
            steps = as_floats(in_unit(radii, "dimensionless", "radii"), "radii").ravel()
        except ValueError:
            if not has_unit(radii):
                raise
            raise ValueError(
                "with scale=, radii are multiples of it, so give plain numbers such as [0.5, 1, 2]"
            ) from None
        scales = frame.radii(scale, "scale")
        if scales.shape not in ((), points.shape[:-1]):
            raise ValueError(
                f"scale must be one length, or one for each centre, with shape "
                f"{points.shape[:-1]}; got shape {scales.shape}"
            )
    for name, lengths in (("radii", steps), ("scale", scales)):
        if not (lengths.size and np.all(np.isfinite(lengths) & (lengths > 0))):
            raise ValueError(f"{name} must be finite and above 0, since each ball needs a volume")
    return points.reshape(-1, 3).copy(), steps, np.broadcast_to(scales, points.shape[:-1]).ravel()


def measure_profiles(
    at: Callable[[Positions, Lengths], PointValues],
    frame: Frame,
    centres: Positions,
    radii: Lengths,
    scale: Lengths | None,
) -> Profiles:
    """Return the profiles about some centres, from one call of a flow's `at` with all the balls."""
    points, steps, scales = _checked(frame, centres, radii, scale)
    balls = np.outer(scales, steps)
    found = at(np.repeat(points, len(steps), axis=0), (balls.ravel(), "code_length"))
    values, name, units = parts_of(found)[0], _OUTFLOW.name, file_units([_OUTFLOW], frame)
    outflow = values.evaluate("velocity_divergence") * balls.ravel() * frame.length_cm / 3
    values = replace(
        values,
        fields=values.fields | {name: _OUTFLOW},
        stored=values.stored | {name: outflow / units[name].size * units[name].size},  # see Values
        units=values.units | units,
    )
    record = found.provenance | {"radius": None, "radius_label": "several for each point"}
    record |= {"radii": steps.tolist(), "scaled": scale is not None}
    return Profiles(values, frame, points, balls, record)
