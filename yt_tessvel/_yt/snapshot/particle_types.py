"""The choice of particles, and what it comes to on disk."""

from typing import Any, NamedTuple

from ..._errors import UnreadableFile, listing
from ..aliases import YTDataset
from ..compat.reading import has_index
from .convention import Format, Mark
from .files import ParticleFiles

_SPH_TYPES = ("PartType0", "Gas")  # which yt's union "nbody" leaves out


class ParticleType(NamedTuple):
    """A type, union or filter, resolved into the types on disk and the tests to apply to them."""

    name: str
    stored: str  # the type or union on disk that its filters start from
    members: tuple[str, ...]  # the types on disk in that
    filters: tuple[Any, ...] = ()  # yt's particle filters, the first to apply first
    mark: Mark | None = None

    @property
    def is_partial(self) -> bool:
        """Whether it is only some of the particles of its members."""
        return bool(self.filters or self.mark)

    def __str__(self) -> str:
        if self.mark is None:
            return self.name
        return f"{self.name} with {self.mark.field} {' or '.join(map(str, self.mark.values))}"


def raw_types(ds: YTDataset, files: ParticleFiles | None) -> list[str]:
    """Return the types on disk that have particles with positions."""
    if files:
        return sorted(files.columns)
    return sorted(
        name
        for name in ds.particle_types_raw or ()
        if any((name, f"particle_position{axis}") in ds.field_info for axis in ("", "_x"))
    )


def _unions(ds: YTDataset, files: ParticleFiles | None) -> dict[str, list[str]]:
    """Return the members of each union: the user's, and yt's two even before it makes them."""
    unions = {name: sorted(union) for name, union in ds.particle_unions.items()}
    if not files:
        return unions
    raw = raw_types(ds, files)
    nbody = [name for name in raw if name not in _SPH_TYPES]
    return {"all": raw, **({"nbody": nbody} if nbody else {}), **unions}


def all_types(ds: YTDataset, files: ParticleFiles | None) -> list[str]:
    """Return the names of the types on disk, and of the unions that are made of them."""
    raw = raw_types(ds, files)
    unions = _unions(ds, files).items()
    return sorted(
        {*raw, *(name for name, members in unions if members and set(members) <= set(raw))}
    )


def require_particles(ds: YTDataset, types: list[str]) -> None:
    """Refuse a dataset that has no types of particles."""
    if not types:
        raise UnreadableFile(
            f"yt finds no particles in {ds}, and a tessellation needs some. If it has them in a "
            "form that yt cannot read, pass them to VelocityField.from_arrays"
        )


def named(ds: YTDataset, files: ParticleFiles | None, name: str) -> ParticleType:
    """Return the particles that yt knows by this name."""
    raw, unions = raw_types(ds, files), _unions(ds, files)
    require_particles(ds, raw)
    choices = {*all_types(ds, files), *(ds.particle_types if has_index(ds) else ())}
    if not isinstance(name, str) or name not in choices:
        raise ValueError(
            f"particle_type must be one of {listing(sorted(choices))}, got {name!r}; a filter "
            "must first be added with ds.add_particle_filter"
        )
    stored, filters = name, []
    while stored in getattr(ds, "filtered_particle_types", ()):
        filters.append(ds.known_filters[stored])
        stored = filters[-1].filtered_type
    members = tuple(unions.get(stored, [stored]))
    if not set(members) <= set(raw):
        raise ValueError(
            f'"{name}" is not made of particle types on disk; those are {listing(raw)}. A union '
            "of filters can be written as one filter"
        )
    return ParticleType(name, stored, members, tuple(reversed(filters)))


def default(ds: YTDataset, files: ParticleFiles | None, fmt: Format) -> ParticleType:
    """Return the dark matter where the format marks it, and else all particles."""
    for name in fmt.default_types:
        if name in all_types(ds, files):
            return named(ds, files, name)
    if mark := stored_mark(ds, fmt):
        return named(ds, files, "io")._replace(mark=mark)
    return named(ds, files, "all")


def stored_mark(ds: YTDataset, fmt: Format) -> Mark | None:
    """Return the mark that tells the dark matter from the rest of the type "io", if any."""
    return next((mark for mark in fmt.marks if ("io", mark.field) in ds.field_list), None)
