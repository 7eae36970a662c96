"""A snapshot that the user's own functions read, one piece at a time."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ..._errors import listing
from ..._estimators.particles.source import Chunk, added, checksums
from .. import mpi
from ..aliases import Lengths, QuantityLike
from ..log import only_from
from ..units.quantities import as_quantity
from .arrays import ArraySnapshot, fitted_box, from_arrays
from .snapshot import extent, frame_fields

#: A function that reads some of the particles, and returns their arrays by name.
Piece: TypeAlias = Callable[[], Mapping[str, QuantityLike]]

#: The entries of a piece that are arguments of `from_arrays`. Any other is a scalar field.
_STANDARD = ("positions", "velocities", "masses", "ids", "velocity_errors")


class PieceSnapshot(ArraySnapshot):
    """Particles in pieces, each of which is checked as arrays are. Making one is collective.

    The first piece that holds particles sets the units and the columns of all. No piece is kept.
    `description` holds the options of `from_arrays`.
    """

    is_seen_whole = False

    def __init__(self, pieces: Sequence[Piece], box: Lengths | None, **description: Any) -> None:
        self._pieces, self._box, self._description = _checked(pieces), box, description
        for name in description.keys() & {"ids", "fields"}:
            raise TypeError(f"from_pieces takes no {name}=; let each piece return its own")
        #: For each piece that was read, checksums that do not depend on the particles' order.
        self._checksums: dict[int, dict[str, int]] = {}
        share = mpi.share()
        with mpi.together():
            mpi.require_same(len(self._pieces), "numbers of pieces")
            found = [each for each in mpi.from_all(self._first(share)) if each is not None]
            if not found:
                raise ValueError(f"none of the {len(self._pieces)} pieces holds a particle")
            self._model, attributes, self._layout, self._id_type = min(found, key=lambda f: f[0])
            vars(self).update(attributes, name="pieces")
            if not all(self.frame.periodic):  # an open box must hold every particle
                ends = extent(chunk["position"] for chunk in self.chunks(["position"], share))
                lows, highs = zip(*mpi.from_all(ends), strict=True)
                flags = self.frame.box.periodic
                bounds = fitted_box(box, flags, self.frame, np.min(lows, 0), np.max(highs, 0))
                self.frame = replace(self.frame, **frame_fields(bounds))

    def count_hint(self) -> int | None:
        return None

    def chunks(self, columns: Sequence[str], share: tuple[int, int] = (0, 1)) -> Iterator[Chunk]:
        """Yield these columns of the pieces number rank, rank + size, and so on."""
        for number in range(len(self._pieces))[share[0] :: share[1]]:
            with self._naming(number):
                piece, sums = self._read(number, is_quiet=True), []
                if piece is not None:
                    self._require_like_the_first(piece)
                wanted = list(dict.fromkeys(["position", "velocity", "mass", *columns]))
                for chunk in () if piece is None else piece.chunks(wanted):
                    standard = {name: chunk[name] for name in wanted[:3]}
                    _require_finite(standard)
                    sums.append(checksums(standard))
                    if "id" in chunk:
                        chunk["id"] = self._ids(chunk["id"], number)
                    yield {name: chunk[name] for name in columns}
                if self._checksums.setdefault(number, added(sums)) != added(sums):
                    raise ValueError(
                        "it has changed since its last call, but a piece must always return the "
                        "same particles; if it draws random numbers, give it a seed"
                    )
            del piece  # before the next one takes its memory

    def _first(self, share: tuple[int, int]) -> tuple[int, dict[str, Any], object, type] | None:
        """Describe the first piece of a rank's share that holds particles, if there is one.

        The result holds its number, its attributes without the arrays, its layout, and the type
        of its IDs.
        """
        for number in range(len(self._pieces))[share[0] :: share[1]]:
            with self._naming(number):
                if (piece := self._read(number, is_quiet=False)) is not None:
                    kind = np.uint64 if self._is_unsigned else np.int64
                    return number, vars(piece) | {"_columns": {}}, _layout(piece), kind
        return None

    def _read(self, number: int, *, is_quiet: bool) -> ArraySnapshot | None:
        """Call a piece, and return its particles, or None if it has none."""
        given = self._pieces[number]()
        if not isinstance(given, Mapping):
            raise ValueError(
                'it must return a mapping with "positions" and "velocities", but returned a '
                f"{type(given).__name__}"
            )
        if given and not {"positions", "velocities"} <= set(given):
            raise ValueError(f'it needs "positions" and "velocities", but has {listing(given)}')
        count = np.size(_numbers(given["positions"])) // 3 if given else 0
        if not given or not (np.size(_numbers(given["velocities"])) or count):
            return None
        options = {name: given[name] for name in _STANDARD if name in given}
        for name in options.keys() & self._description.keys():
            raise ValueError(f'it has "{name}", and so has the call of from_pieces; leave one out')
        arguments: dict[str, Any] = self._description | options
        if arguments.get("masses") is not None:
            arguments["masses"] = _for_each(arguments["masses"], count)
        fields = {name: values for name, values in given.items() if name not in _STANDARD}
        self._is_unsigned = getattr(given.get("ids"), "dtype", None) == np.uint64
        with only_from(logging.ERROR) if is_quiet else nullcontext():
            return from_arrays(box=self._box, fields=fields, **arguments)

    def _require_like_the_first(self, piece: ArraySnapshot) -> None:
        """Refuse a piece whose columns or units are not those of the first."""
        if _layout(piece) != self._layout:
            raise ValueError(
                f"its entries or their units differ from those of piece {self._model}; let every "
                "piece that holds particles return the same ones"
            )

    def _ids(self, ids: np.ndarray, number: int) -> np.ndarray:
        """Return a piece's IDs in the type of all. Stand-ins rise with the number of the piece."""
        if not self.has_ids:
            return ids + (number << 36)
        if ids.dtype != self._id_type and ((ids < 0) | (ids >= 2**63)).any():
            raise ValueError(
                f"its IDs do not fit the type of those of piece {self._model}; return int64 from "
                "every piece, or uint64 from every piece"
            )
        return ids.astype(self._id_type, copy=False)

    @contextmanager
    def _naming(self, number: int) -> Iterator[None]:
        """Raise any error of a block again, with the piece that it came from in its message."""
        try:
            yield
        except Exception as error:
            piece = self._pieces[number]
            name = getattr(getattr(piece, "func", piece), "__name__", type(piece).__name__)
            arguments = ", ".join(str(each)[:200] for each in getattr(piece, "args", ()))
            kinds = (FileNotFoundError, OSError, MemoryError, TypeError, ValueError)
            kind = next((kind for kind in kinds if isinstance(error, kind)), None)
            cause = f"{error}" if kind else f"{type(error).__name__}: {error}"
            where = f"piece {number} of the {len(self._pieces)}, {name}({arguments})"
            raise (kind or ValueError)(f"in {where}: {cause}") from error


def _checked(pieces: Sequence[Piece]) -> tuple[Piece, ...]:
    """Return the pieces as a tuple, and refuse anything but functions."""
    usage = "such as [functools.partial(read, path) for path in paths]"
    if isinstance(pieces, str | Mapping) or not np.iterable(pieces):
        raise TypeError(f"pieces must be a list of functions, {usage}; got {type(pieces).__name__}")
    found = tuple(pieces)
    for number, piece in enumerate(found):
        if not callable(piece):
            raise TypeError(
                f"piece {number} is a {type(piece).__name__}, but each must be a function without "
                f"arguments, {usage}"
            )
    return found


def _layout(piece: ArraySnapshot) -> object:
    """Return all that must be the same in every piece: its columns, units and cosmology."""
    frame = replace(piece.frame, left=(0, 0, 0), right=(1, 1, 1))
    return frame, set(piece._columns), piece._units


def _numbers(values: Any) -> Any:
    """Return an array or a quantity without its unit."""
    found = as_quantity(values, "each array")
    return values if found is None else found.numbers


def _for_each(masses: Any, count: int) -> Any:
    """Return one mass as that of each of so many particles. An array stays as it is."""
    if np.ndim(numbers := _numbers(masses)):
        return masses
    found, spread = as_quantity(masses, "masses"), np.broadcast_to(numbers, count)
    return spread if found is None else found._replace(numbers=spread)


def _require_finite(chunk: Chunk) -> None:
    """Refuse a chunk with numbers that can give no answer, while its piece is still known."""
    for name, values in chunk.items():
        is_mass = name == "mass"
        if not (good := np.isfinite(values) & (values >= 0 if is_mass else True)).all():
            count = np.count_nonzero(~good.reshape(len(good), -1).all(axis=1))
            what = "negative or non-finite" if is_mass else "non-finite"
            raise ValueError(f"{count} particles have a {what} {name}; leave them out")
