"""The kernels of the sharp method, which corrects the values at the vertices of a tessellation."""

import numpy as np

from .._runtime.jit import kernel
from .vectors import add, cross, dot, edges_from_first, row, scale, sub

_NEAR, _FAR = 0.5854101966249685, 0.1381966011250105


@kernel
def star_volumes(points: np.ndarray, tets: np.ndarray) -> np.ndarray:
    """Return a quarter of the volume of the tetrahedra around each vertex."""
    volumes = np.zeros(len(points))
    for t in range(len(tets)):
        u, v, w = edges_from_first(points, tets, t)
        quarter = abs(dot(cross(u, v), w)) / 24
        for k in range(4):
            volumes[tets[t, k]] += quarter
    return np.maximum(volumes, 1e-60)


@kernel
def fitted_gradients(points: np.ndarray, tets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each vertex's least-squares gradients. Column 0 of `values` holds the volumes."""
    count = values.shape[1] - 1
    sums = np.zeros((len(points), 3 + count, 3))
    for t in range(len(tets)):
        for i in tets[t]:
            for j in tets[t]:
                step = sub(row(points, j), row(points, i))
                weight = min(max(values[j, 0] / values[i, 0], 0.1), 10.0) ** 3
                for a in range(3):
                    for b in range(3):
                        sums[i, a, b] += weight * step[a] * step[b]
                    for c in range(count):
                        sums[i, 3 + c, a] += (
                            weight * step[a] * (values[j, c + 1] - values[i, c + 1])
                        )
    gradients = np.full((len(points), 3 * count), np.nan)
    for i in range(len(points)):
        p, q, r = row(sums[i], 0), row(sums[i], 1), row(sums[i], 2)
        inverse = cross(q, r), cross(r, p), cross(p, q)
        determinant = dot(p, inverse[0])
        if determinant > 1e-5 * (p[0] + q[1] + r[2]) ** 3:
            for c in range(count):
                for a in range(3):
                    gradients[i, 3 * c + a] = dot(inverse[a], row(sums[i], 3 + c)) / determinant
    return gradients


@kernel
def corrections(points: np.ndarray, tets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return what to add to the values, which stand between the volumes and the gradients."""
    count = (values.shape[1] - 1) // 4
    sums, shares = np.zeros((len(points), count)), np.empty(4)
    for t in range(len(tets)):
        u, v, w = edges_from_first(points, tets, t)
        volume = abs(dot(cross(u, v), w)) / 24
        for q in range(4):
            x = middle = (0.0, 0.0, 0.0)
            for k in range(4):
                shares[k] = (_NEAR if k == q else _FAR) * values[tets[t, k], 0] ** 3
            shares /= shares.sum()
            for k in range(4):
                corner = sub(row(points, tets[t, k]), row(points, tets[t, 0]))
                x = add(x, scale(corner, _NEAR if k == q else _FAR))
                middle = add(middle, scale(corner, shares[k]))
            for c in range(count):
                excess, at = 0.0, 1 + count + 3 * c
                for k in range(4):
                    i = tets[t, k]
                    corner = sub(row(points, i), row(points, tets[t, 0]))
                    lever = sub(x, scale(add(corner, middle), 0.5))
                    rise = dot((values[i, at], values[i, at + 1], values[i, at + 2]), lever)
                    jump = values[i, 1 + c] - values[tets[t, 0], 1 + c]
                    excess += shares[k] * (jump + rise) - (_NEAR if k == q else _FAR) * jump
                if np.isfinite(excess):
                    for k in range(4):
                        sums[tets[t, k], c] += (_NEAR if k == q else _FAR) * volume * excess
    return sums / values[:, :1]
