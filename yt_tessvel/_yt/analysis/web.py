"""The velocity web of a grid, at any threshold."""

import math
from functools import partial
from numbers import Real

import numpy as np

from ..._stats.web import WEB_THRESHOLD, Web, count_above, measure_web
from ..aliases import FieldKey, YTContainer, YTDataset
from ..results.fields import FIELD_TYPE, Reader, web_class
from ..results.grid import TessvelDataset, dataset_of, grid_of

_EIGENVALUES = [f"web_eigenvalue_{rank}" for rank in (1, 2, 3)]


def classify_web(grid: YTContainer, *, threshold: float = WEB_THRESHOLD) -> Web:
    """Class each cell as void, sheet, filament or knot, and give their volume fractions.

    The class, 0 to 3, is the number of eigenvalues of −(G + Gᵀ)/2H above the threshold
    (Hoffman et al. 2012). The grid gains a field of them, if it has none for this threshold.

    Parameters
    ----------
    grid
        A grid from `VelocityField.covering_grid` or `load`, or its dataset.
    threshold
        The eigenvalue above which the flow counts as collapsing along an axis, in units of H(z).

    Returns
    -------
    Web
        ``fractions`` by the name of the class, ``field``, ``threshold`` and ``cells``.

    Examples
    --------
    >>> web = tv.classify_web(grid, threshold=0.2)
    >>> list(web.fractions), grid[web.field].shape
    (['void', 'sheet', 'filament', 'knot'], (16, 16, 16))
    """
    ds, threshold = dataset_of(grid_of(grid)), checked_threshold(threshold)
    key = web_field(ds, threshold)
    return measure_web(ds.values.evaluate(key[1]), threshold, key)


def web_field(ds: YTDataset, threshold: float) -> FieldKey:
    """Return the key of a dataset's field of classes for a threshold, which is added if need be."""
    field = web_class(threshold)._replace(formula=partial(_count_above, threshold))
    key = FIELD_TYPE, field.name
    if key in ds.derived_field_list:
        return key
    if isinstance(ds, TessvelDataset):
        for name in _EIGENVALUES:
            if name not in ds.values.fields:
                raise ds.values.missing(name if "web_class" in ds.values.fields else "web_class")
        ds.register(field)
    else:

        def classes(field: object, data: YTContainer) -> np.ndarray:
            return ds.arr(_count_above(threshold, lambda name: data[FIELD_TYPE, name].d), "")

        ds.add_field(key, function=classes, sampling_type="cell", units="", take_log=False)
    return key


def checked_threshold(threshold: object) -> float:
    """Return a threshold as a float, and refuse one that is not a finite number."""
    if not (isinstance(threshold, Real) and math.isfinite(threshold)):
        raise ValueError(f"threshold must be a finite number, in units of H(z); got {threshold!r}")
    return float(threshold) + 0.0


def _count_above(threshold: float, read: Reader) -> np.ndarray:
    """Return the classes from the eigenvalues' fields, which a grid may hold without G."""
    return count_above(np.array([read(name) for name in _EIGENVALUES]), threshold)
