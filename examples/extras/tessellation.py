"""Draw the Delaunay edges in a slab, and count the walls of each Voronoi cell."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from snapshot import example

import yt_tessvel as tv

with example(__doc__) as (ds, _):
    cells = tv.VelocityField(ds).tessellation()

# Each Voronoi wall is crossed by one Delaunay edge. Lengths here are in sides of the box.
ends = (cells.points[cells.ridge_points] - cells.points.min(axis=0)) / cells.box
ends[:, 1] += cells.ridge_offsets
in_slab = (abs(ends[..., 2] - 0.5) < 0.8 * len(cells.points) ** (-1 / 3)).all(axis=1)
walls = np.bincount(cells.ridge_points.ravel())

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.8), layout="constrained")
left.add_collection(LineCollection(ends[in_slab, :, :2], color="#1d4668", linewidth=0.35))
left.set(xlim=(0.2, 0.8), ylim=(0.2, 0.8), aspect=1, xlabel="$x/L$", ylabel="$y/L$")
left.set_title("Delaunay edges in a slab")
right.hist(walls, np.arange(3.5, 31), color="#2f6b9e", rwidth=0.85)
right.set(
    xlabel="Walls", ylabel="Cells", title=f"Voronoi cells: {walls.mean():.1f} walls on average"
)
figure.savefig("maps_tessellation.png")
