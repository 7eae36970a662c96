"""Names for the types of what users pass, and of the objects that yt hands us untyped."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

#: A number or an array, perhaps with a unit: a ``(value, "unit")`` pair, a string such as
#: "8 Mpccm/h", a quantity of unyt, astropy, pynbody or swiftsimio, or a sequence of those.
QuantityLike: TypeAlias = ArrayLike | tuple[ArrayLike, object] | Sequence["QuantityLike"]
#: One length, and one or more of them.
Length: TypeAlias = QuantityLike
Lengths: TypeAlias = QuantityLike
#: Coordinates of shape (..., 3). Those without a unit are in code_length.
Positions: TypeAlias = QuantityLike
#: The number of cells along all three axes, or along each.
Dims: TypeAlias = int | Iterable[int]
#: A field as yt knows it, such as ("tessvel", "theta").
FieldKey: TypeAlias = tuple[str, str]
#: A field by its bare name or its key, and one or more of them.
FieldName: TypeAlias = str | FieldKey
FieldNames: TypeAlias = FieldName | Iterable[FieldName]
PathName: TypeAlias = str | os.PathLike[str]

# yt adds most attributes of these objects while it runs, so a type checker cannot know them.
#: A yt dataset.
YTDataset: TypeAlias = Any
#: A yt data container, such as a region, a slice or a covering grid.
YTContainer: TypeAlias = Any
