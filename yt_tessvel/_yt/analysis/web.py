"""The velocity web of a grid or at points, at any threshold."""

import math
from functools import partial
from numbers import Real

import numpy as np

from ..._stats.web import WEB_THRESHOLD, Web, class_fractions
from ..aliases import FieldKey, YTContainer, YTDataset
from ..results.fields import ARRAYS, FIELD_TYPE, web_class
from ..results.grid import TessvelDataset, dataset_of, grid_of
from ..results.values import PointValues, Values, parts_of


def classify_web(grid: YTContainer | PointValues, *, threshold: float = WEB_THRESHOLD) -> Web:
    """Class each cell or point as void, sheet, filament or knot, and give their fractions.

    The class, 0 to 3, is the number of eigenvalues of −(G + Gᵀ)/2H above the threshold
    (Hoffman et al. 2012). The grid, or the values at the points, gain a field of them if they have
    none for this threshold.

    Parameters
    ----------
    grid
        A grid from `VelocityField.covering_grid` or its dataset, or the result of
        `VelocityField.at`. Either may come from `load`.
    threshold
        The eigenvalue above which the flow counts as collapsing along an axis, in units of H(z).

    Returns
    -------
    Web
        ``fractions`` by the name of the class, ``classes``, ``axes``, ``field``, ``threshold``
        and ``cells``.

    Examples
    --------
    >>> web = tv.classify_web(grid, threshold=0.2)
    >>> list(web.fractions), grid[web.field].shape
    (['void', 'sheet', 'filament', 'knot'], (16, 16, 16))
    >>> haloes = flow.at(([[10, 20, 30], [40, 50, 60]], "Mpccm/h"), (8, "Mpccm/h"))
    >>> tv.classify_web(haloes).axes.shape
    (2, 3, 3)
    """
    threshold = checked_threshold(threshold)
    field = web_class(threshold)
    if isinstance(grid, PointValues):
        values, shape = parts_of(grid)[0], np.shape(grid.radius) or grid.positions.shape[:-1]
        if field.name not in grid:
            _require_eigenvalues(values)
            values.fields[field.name] = field
            dict.__setitem__(grid, field.name, None)  # pandas reads the dict's own keys
    else:
        ds = dataset_of(grid_of(grid))
        web_field(ds, threshold)
        values, shape = ds.values, ds.values.shape
    return Web(
        threshold,
        *class_fractions(values.evaluate(field.name)),
        (FIELD_TYPE, field.name),
        partial(_read, values, field.name, shape),
        partial(_read, values, "web_axes", (*shape, 3, 3)),
        not isinstance(grid, PointValues),
    )


def web_field(ds: YTDataset, threshold: float) -> FieldKey:
    """Return the key of a dataset's field of classes for a threshold, which is added if need be."""
    field = web_class(threshold)
    key = FIELD_TYPE, field.name
    if key in ds.derived_field_list:
        return key
    if isinstance(ds, TessvelDataset):
        _require_eigenvalues(ds.values)
        ds.register(field)
    elif formula := field.formula:

        def classes(field: object, data: YTContainer) -> np.ndarray:
            return ds.arr(formula(lambda name: data[FIELD_TYPE, name].d), "")

        ds.add_field(key, function=classes, sampling_type="cell", units="", take_log=False)
    return key


def checked_threshold(threshold: object) -> float:
    """Return a threshold as a float, and refuse one that is not a finite number."""
    if not (isinstance(threshold, Real) and math.isfinite(threshold)):
        raise ValueError(f"threshold must be a finite number, in units of H(z); got {threshold!r}")
    return float(threshold) + 0.0


def _require_eigenvalues(values: Values) -> None:
    for name in ARRAYS["web_eigenvalues"]:
        if name not in values.fields:
            raise values.missing(name if "web_class" in values.fields else "web_class")


def _read(values: Values, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return a field, or the web's axes, in the shape of the cells or points."""
    return (values.array if name == "web_axes" else values.evaluate)(name).reshape(shape)
