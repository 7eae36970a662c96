"""The table of fields. Grids, points, derived fields, files and the docs' list come from it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from unyt import Unit

from ..._errors import closest, option
from ..._stats.web import WEB_THRESHOLD, count_above, eigenvalues
from ..units.frame import AXES

FIELD_TYPE = "tessvel"
#: Names that stand for all the components of a vector.
VECTORS = ("velocity", "mass_weighted_velocity")

#: Gives the values of another field, by name.
Reader = Callable[[str], np.ndarray]


class Field(NamedTuple):
    """A field is one component of what the engine measures, or a formula of other fields."""

    name: str
    unit: str
    display_name: str
    definition: str
    quantity: str = "gradient"  # the engine's name for what it needs
    component: tuple[int, ...] = ()
    formula: Callable[[Reader], np.ndarray] | None = None
    signed: bool = False
    needs_hubble: bool = False  # if so, its formula can read "H"
    log: bool = False

    @property
    def is_default(self) -> bool:
        """Whether it comes without being asked for in ``fields=``."""
        return self.quantity in ("gradient", "sampling")


def _gradient(read: Reader, i: str, j: str) -> np.ndarray:
    return read(f"velocity_{i}_gradient_{j}")


def _strain(read: Reader, i: str, j: str) -> np.ndarray:
    return _gradient(read, i, i) if i == j else (_gradient(read, i, j) + _gradient(read, j, i)) / 2


def _divergence(read: Reader) -> np.ndarray:
    return _gradient(read, "x", "x") + _gradient(read, "y", "y") + _gradient(read, "z", "z")


def _shear(i: str, j: str, read: Reader) -> np.ndarray:
    return _strain(read, i, j) - (read("velocity_divergence") / 3 if i == j else 0)


def _shear_magnitude(read: Reader) -> np.ndarray:
    diagonal = sum(read(f"shear_{pair}") ** 2 for pair in ("xx", "yy", "zz"))
    return np.sqrt(diagonal + 2 * sum(read(f"shear_{pair}") ** 2 for pair in ("xy", "xz", "yz")))


def _curl(j: str, k: str, read: Reader) -> np.ndarray:
    return _gradient(read, k, j) - _gradient(read, j, k)


def _length(vector: str, read: Reader) -> np.ndarray:
    return np.sqrt(sum(read(f"{vector}_{axis}") ** 2 for axis in AXES))


def _over_hubble(name: str, read: Reader) -> np.ndarray:
    return read(name) / read("H")


def _web_eigenvalues(read: Reader) -> np.ndarray:
    pairs = ("xx", "yy", "zz", "xy", "xz", "yz")
    return eigenvalues(np.array([_strain(read, *pair) for pair in pairs]) / -read("H"))


def _web_eigenvalue(rank: int, read: Reader) -> np.ndarray:
    return _web_eigenvalues(read)[rank]


def _usual_web_class(read: Reader) -> np.ndarray:
    """Return the classes from the gradient, which finds the eigenvalues once and not thrice."""
    return count_above(_web_eigenvalues(read), WEB_THRESHOLD)


def _web_class(threshold: float, read: Reader) -> np.ndarray:
    """Return the classes from the eigenvalues' fields, which a grid may hold without G."""
    return count_above(np.array([read(name) for name in ARRAYS["web_eigenvalues"]]), threshold)


def web_class(threshold: float) -> Field:
    """Return the field of web classes for a threshold. The table has that of the usual one."""
    return Field(
        "web_class" if threshold == WEB_THRESHOLD else f"web_class_{threshold!r}",
        "",
        "Web class",
        f"the number of eigenvalues above {threshold:g}: 0 void, 1 sheet, 2 filament, 3 knot",
        formula=partial(_web_class, threshold),
        needs_hubble=True,
    )


def _in_hubble_units() -> Iterator[Field]:
    for name, symbol, of in (
        ("theta", r"\theta=\nabla\cdot{v}/H", "velocity_divergence"),
        ("sigma", r"\sigma/H", "shear_magnitude"),
        ("omega", r"\omega=|\nabla\times{v}|/H", "vorticity_magnitude"),
    ):
        formula = partial(_over_hubble, of)
        signed = name == "theta"
        yield Field(
            name, "", symbol, f"`{of}` / H", formula=formula, signed=signed, needs_hubble=True
        )


def _rates() -> Iterator[Field]:
    """Yield the gradient, and the divergence, shear and vorticity that follow from it."""

    def rate(name: str, symbol: str, text: str, formula: Callable[..., np.ndarray]) -> Field:
        return Field(name, "1/s", symbol, text, formula=formula, signed="magnitude" not in name)

    yield rate("velocity_divergence", r"\nabla\cdot{v}", "G_xx + G_yy + G_zz", _divergence)
    for row, column in np.ndindex(3, 3):
        i, j = AXES[row], AXES[column]
        yield Field(
            f"velocity_{i}_gradient_{j}",
            "1/s",
            rf"\partial{{v_{i}}}/\partial{{{j}}}",
            f"G_{i}{j} = ∂v_{i}/∂{j}",
            component=(row, column),
            signed=True,
        )
    for i, j in combinations_with_replacement(AXES, 2):
        text = f"G_{i}{i} − trace G / 3" if i == j else f"(G_{i}{j} + G_{j}{i}) / 2"
        yield rate(f"shear_{i}{j}", rf"\sigma_{{{i}{j}}}", text, partial(_shear, i, j))
    yield rate("shear_magnitude", r"|\sigma|", "√(Σ_ij shear_ij²)", _shear_magnitude)
    for i, j, k in (("x", "y", "z"), ("y", "z", "x"), ("z", "x", "y")):
        symbol = rf"(\nabla\times{{v}})_{i}"
        yield rate(f"vorticity_{i}", symbol, f"G_{k}{j} − G_{j}{k}", partial(_curl, j, k))
    curl = partial(_length, "vorticity")
    yield rate("vorticity_magnitude", r"|\nabla\times{v}|", "the length of the curl", curl)


def _web() -> Iterator[Field]:
    for rank, word in enumerate(("largest", "middle", "smallest")):
        yield Field(
            f"web_eigenvalue_{rank + 1}",
            "",
            rf"\lambda_{rank + 1}",
            f"the {word} eigenvalue of −(G + Gᵀ) / 2H",
            formula=partial(_web_eigenvalue, rank),
            signed=True,
            needs_hubble=True,
        )
    yield web_class(WEB_THRESHOLD)._replace(formula=_usual_web_class)


def _vector(name: str, unit: str, symbol: str, text: str, quantity: str) -> Iterator[Field]:
    """Yield a vector's components. The axis takes the place of each # in `symbol` and `text`."""
    for index, axis in enumerate(AXES):
        shown, said = symbol.replace("#", axis), text.replace("#", axis)
        yield Field(f"{name}_{axis}", unit, shown, said, quantity, (index,), signed=True)


def _on_request() -> Iterator[Field]:
    """Yield the fields that cost extra, and so come only if they are asked for."""
    text = "the mass of the particles in the ball over its mean, minus 1"
    yield Field("delta", "", r"\delta", text, "delta", signed=True)
    text = "the volume average of the tessellation's density, per proper volume"
    yield Field("density", "g/cm**3", r"\rho", text, "density", log=True)
    text = "`density` over the mean density of the particles"
    yield Field("overdensity", "", r"\rho/\bar{\rho}", text, "overdensity", log=True)
    yield from _vector("velocity", "cm/s", "v_#", "the volume average of v_#", "velocity")
    text, speed = "the length of the volume-averaged velocity", partial(_length, "velocity")
    yield Field("velocity_magnitude", "cm/s", "|v|", text, "velocity", formula=speed)
    name, text = "mass_weighted_velocity", "Σ m v_# / Σ m over the particles in the ball"
    yield from _vector(name, "cm/s", "Mass-weighted v_#", text, name)
    text = "√(Σ m (v − u)² / Σ m) in 3-D, with u the mass-weighted velocity"
    yield Field("velocity_dispersion", "cm/s", r"\sigma_v", text, "velocity_dispersion")
    text = "the volume average of the number of streams in the phase-space sheet"
    yield Field("streams", "", "Streams", text, "streams", log=True)
    text = "the volume average of the 3-D dispersion of the streams' velocities at each point"
    yield Field("stream_dispersion", "cm/s", r"\sigma_{streams}", text, "stream_dispersion")
    text = "the standard deviation of `theta` that the velocities' errors cause"
    yield Field("theta_noise", "", r"\Delta\theta", text, "theta_noise", needs_hubble=True)


_SAMPLING = Field("sampling", "", "R/spacing", "R over the local particle spacing", "sampling")

TABLE = {
    field.name: field
    for field in (*_in_hubble_units(), *_rates(), _SAMPLING, *_web(), *_on_request())
}

#: The errors of a survey's fields. They are not in the table, since particles never give them.
SURVEY_ERRORS = {
    field.name: field._replace(signed=False)
    for field in (
        Field(
            "theta_error",
            "",
            r"\Delta\theta",
            "the posterior standard deviation of `theta`",
            "theta_error",
            needs_hubble=True,
        ),
        *(
            part._replace(name=f"{part.name}_error")
            for part in _vector(
                "velocity",
                "cm/s",
                r"\Delta{v_#}",
                "the posterior standard deviation of `velocity_#`",
                "velocity_error",
            )
        ),
    )
}

#: The fields in each vector and tensor, row by row. The web's axes follow from their fields.
ARRAYS = {
    "velocity_gradient": [f"velocity_{i}_gradient_{j}" for i in AXES for j in AXES],
    "shear": [f"shear_{min(i, j)}{max(i, j)}" for i in AXES for j in AXES],
    **{name: [f"{name}_{axis}" for axis in AXES] for name in ("vorticity", *VECTORS)},
    "web_eigenvalues": [f"web_eigenvalue_{rank}" for rank in (1, 2, 3)],
}
ARRAYS["web_axes"] = ARRAYS["velocity_gradient"]

#: The field that says how noisy another is. Statistics and maps would mislead without it.
_NOISE = {
    "theta": ("theta_noise", "theta_error"),
    "velocity_divergence": ("theta_noise", "theta_error"),
    **{f"velocity_{axis}": (f"velocity_{axis}_error",) for axis in AXES},
}


def of_particle_field(column: str, unit: str) -> list[Field]:
    """Return the fields of a particle field's volume average and of its proper gradient."""
    taken = column in TABLE or f"{column}_gradient_x" in TABLE or column == "H"
    name = f"particle_{column}" if taken else column
    shown = "".join(letter if letter.isalnum() else " " for letter in name)
    return [
        Field(name, unit, shown, f"the volume average of {column}", f"mean:{column}"),
        *_vector(
            f"{name}_gradient",
            str(Unit(unit) / Unit("cm")),
            rf"\partial({shown})/\partial{{#}}",
            f"the volume average of ∂({column})/∂#",
            f"gradient:{column}",
        ),
    ]


def available(quantities: Iterable[str], hubble: float | None) -> dict[str, Field]:
    """Return the table's fields that follow from some of the engine's quantities."""
    have = set(quantities)
    return {
        name: field
        for name, field in TABLE.items()
        if field.quantity in have and (hubble or not field.needs_hubble)
    }


def chosen(fields: Mapping[str, Field], only: object) -> list[str]:
    """Return the names that ``only=`` picks from some fields, with those of their noise.

    The name of a vector or a tensor picks its components.
    """
    is_one = isinstance(only, str) or (isinstance(only, tuple) and only[:1] == (FIELD_TYPE,))
    names: list[str] = []
    for entry in [only] if is_one or not isinstance(only, Iterable) else only:
        name = entry[-1] if isinstance(entry, tuple) and len(entry) == 2 else entry
        parts = [str(name)] if str(name) in fields else ARRAYS.get(str(name), [str(name)])
        if not isinstance(name, str) or not all(part in fields for part in parts):
            why = f"the closest are {closest(str(name), fields)}"
            raise ValueError(
                f"{option('only')} names {name!r}, which is not among the fields; {why}"
            )
        names += parts
    if not names:
        example = option("only", ["theta"])
        raise ValueError(f"{option('only')} is empty; name at least one field, such as {example}")
    noise = [other for name in names for other in _NOISE.get(name, ()) if other in fields]
    return list(dict.fromkeys(names + [name for name in noise if not is_average(fields[name])]))


def is_average(field: Field) -> bool:
    """Return whether a field is the volume average of a particle field, whatever its name."""
    return field.definition == f"the volume average of {field.name}"


def why_missing(name: str, has_hubble: bool = False) -> str:
    """Return why a field of the table is not there, and what to do about it."""
    if name == "theta_noise":
        return f'"theta_noise" needs a flow with {option("velocity_errors")} and a Hubble rate'
    if TABLE[name].needs_hubble and not has_hubble:
        return (
            f'"{name}" is in units of the Hubble rate H(z), and the data have no cosmology. Give '
            f"VelocityField a {option('hubble', (..., 'km/s/Mpc'))}, or use a field in 1/s such "
            'as "velocity_divergence"'
        )
    only, fields = option("only"), option("fields", [name])
    if TABLE[name].is_default:
        return f'"{name}" was left out by {only}, or this method and window do not give it'
    return f'"{name}" was not asked for, or {only} left it out; add {fields} to the call'
