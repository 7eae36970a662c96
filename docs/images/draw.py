"""Draw the pictures of the README, and of the pages on the method, statistics and large runs.

python docs/images/draw.py [SNAPSHOT]    # draw them
python docs/images/draw.py PICTURE.png   # add a small copy of a picture that an example drew
"""

import contextlib
import os
import re
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from PIL import Image
from scipy.spatial import Delaunay, Voronoi

import yt_tessvel as tv
from yt_tessvel._estimators import tiling

HERE = Path(__file__).resolve().parent


def overview(snapshot):
    """Slices of θ, the shear and the vorticity."""
    ds = tv.load_snapshot(snapshot)
    side, cells = float(ds.domain_width[0]), 400
    plane = tv.VelocityField(ds).covering_grid(
        (side / 50, "code_length"), (cells, cells, 1), right_edge=[side, side, side / cells]
    )
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.75), layout="constrained")
    titles = {"theta": "divergence θ", "sigma": "shear σ", "omega": "vorticity ω"}
    for axis, (name, title) in zip(axes, titles.items(), strict=True):
        values = plane["tessvel", name].d[..., 0].T
        top = np.percentile(abs(values), 99)
        low, colours = (-top, "RdBu") if name == "theta" else (0, "magma")
        image = axis.imshow(values, colours, vmin=low, vmax=top, origin="lower")
        axis.set(title=f"{title}, in units of H", xticks=[], yticks=[])
        figure.colorbar(image, pad=0.01, shrink=0.95)
    figure.savefig(HERE / "overview.png", dpi=100)


def method():
    """The two methods in two dimensions."""
    points, radius = np.random.default_rng(3).uniform(-3, 3, (190, 2)), 1.15
    flow = np.c_[np.sin(1.3 * points[:, 1] + 1), np.cos(1.1 * points[:, 0])] + points / 2
    figure, axes = plt.subplots(1, 2, figsize=(9, 4.9), layout="constrained")
    triangles = points[Delaunay(points).simplices]
    steps = np.linspace(0, 1, 60)[:, None, None, None]
    rims = np.linalg.norm(triangles + steps * (np.roll(triangles, 1, 1) - triangles), axis=-1)
    inside, cut = rims.max((0, 2)) < radius, rims.min((0, 2)) < radius
    axes[0].add_collection(PolyCollection(triangles, fc="none", ec="0.55", lw=0.7, zorder=2))
    axes[0].add_collection(PolyCollection(triangles[inside], fc="#b9d7ee"))
    shares = axes[0].add_collection(PolyCollection(triangles[cut & ~inside], fc="#f6b26b"))
    cells = Voronoi(points)
    walls = cells.vertices[[ridge for ridge in cells.ridge_vertices if -1 not in ridge]]
    inside = np.linalg.norm(walls, axis=2).max(axis=1) < radius
    axes[1].add_collection(LineCollection(walls, color="0.55", lw=0.7))
    axes[1].add_collection(LineCollection(walls[inside], color="#3d85c6", lw=2.5))
    parts = axes[1].add_collection(LineCollection(walls[~inside], color="#e69138", lw=3.5))
    titles = "Delaunay: gradient × volume in the ball", "Voronoi: jump × area in the ball"
    for axis, title, clipped in zip(axes, titles, (shares, parts), strict=True):
        clipped.set_clip_path(
            axis.add_patch(plt.Circle((0, 0), radius, fill=False, lw=2, zorder=3))
        )
        axis.quiver(*points.T, *flow.T, scale=28, width=0.004, zorder=4)
        axis.plot(*points.T, "k.", zorder=4)
        axis.set(xlim=(-1.8, 1.8), ylim=(-1.8, 1.8), xticks=[], yticks=[], title=title, aspect=1)
    figure.savefig(HERE / "method.png", dpi=100)


def tiles(snapshot, folder):
    """A slice of θ that was saved within a small limit, and the tiles that it was made in."""
    flow = tv.VelocityField(ds := tv.load_snapshot(snapshot), memory_limit="550MiB")
    side, outlines, lattice = float(ds.domain_width[0]), [], tiling.lattice
    with patch.object(tiling, "lattice", lambda job: outlines.extend(lattice(job)) or outlines):
        options = {"only": ["theta"], "tolerance": 1e-2}
        path = flow.save_grid(f"{folder}/theta.h5", (side / 25, "code_length"), 128, **options)
    figure, axis = plt.subplots(figsize=(5.4, 4.6), layout="constrained")
    theta, edges = tv.load(path)["tessvel", "theta"].d[..., 64].T, (0, 128, 0, 128)
    image = axis.imshow(theta, "RdBu", vmin=-2, vmax=2, origin="lower", extent=edges)
    for tile in outlines:
        axis.add_patch(plt.Rectangle(tile.first[:2], *tile.dims[:2], fill=False, ls=":", lw=0.8))
    axis.set(title=f"One grid from {len(outlines)} tiles", xticks=[], yticks=[])
    figure.colorbar(image, label="θ, in units of H", extend="min", pad=0.02)
    figure.savefig(HERE / "tiles.png", dpi=100)


def statistics(folder):
    """Run the lines that open the statistics page, on a small simulation."""
    text = (HERE.parent / "statistics.md").read_text(encoding="utf-8")
    with contextlib.ExitStack() as stack:
        stack.callback(os.chdir, os.getcwd())
        os.chdir(folder)
        tv.make_snapshot("snapshot.hdf5", particles=64, omega_matter=0.3)
        exec(re.search(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[1], {})
        keep(Path("statistics.png"))


def keep(path):
    """Put a copy here that has 256 colours, and is at most 1,200 pixels wide or 640 high."""
    picture = Image.open(path).convert("RGB")
    picture.thumbnail((1200, 640), Image.Resampling.LANCZOS)
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3).save(
        HERE / path.name, optimize=True
    )


if __name__ == "__main__":
    given = Path(sys.argv[1]) if sys.argv[1:] else None
    if given and given.suffix == ".png":
        keep(given)
    else:
        with tempfile.TemporaryDirectory() as folder:
            statistics(folder)
            overview(given := given or tv.make_snapshot(f"{folder}/run.hdf5", particles=128))
            tiles(given, folder)
        method()
        for name in ("overview.png", "tiles.png", "method.png"):
            keep(HERE / name)
