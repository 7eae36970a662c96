"""Map the streams of the phase-space sheet, and the vorticity that arises where they cross.

    python examples/streams.py snapshot.hdf5
    python examples/streams.py                      # simulate a small box first

The maps show a third of the box, around the place with the most streams. They go to streams.png.
"""

import argparse
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import yt_tessvel as tv


def draw(path: Path, pixels: int) -> None:
    """Print the mean number of streams, and draw the three maps."""
    ds = tv.load_snapshot(path)
    flow, side = tv.VelocityField(ds), float(ds.domain_width[0].to("Mpccm/h"))
    options = {"method": "sheet", "fields": ["streams"]}
    streams = flow.covering_grid(0, pixels // 8, **options)["tessvel", "streams"].d
    print(f"{streams.mean():.3f} streams on average; one in {np.mean(streams == 1):.3f} of the box")

    centre = (np.array(np.unravel_index(streams.argmax(), streams.shape)) + 0.5) / len(streams)
    half = np.array([1, 1, 1 / pixels]) / 6
    options |= {"left_edge": (centre - half, "unitary"), "right_edge": (centre + half, "unitary")}
    began = time.process_time()
    sharp = flow.covering_grid(0, (pixels, pixels, 1), **options)
    print(f"{pixels}² values at points took {time.process_time() - began:.1f} s of processor time")
    radius, options["fields"] = side / 100, []
    smooth = flow.covering_grid((radius, "Mpccm/h"), (pixels // 4, pixels // 4, 1), **options)

    top = np.percentile(smooth["tessvel", "omega"].d, 99.5)
    panels = (
        (sharp, "streams", "number of streams", "bone_r", LogNorm(1, 300)),
        (sharp, "omega", "ω / H at points", "magma", LogNorm(1, 1000, clip=True)),
        (smooth, "omega", f"ω / H in balls of {radius:.2g} Mpc/h", "magma", plt.Normalize(0, top)),
    )
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), layout="compressed", sharey=True)
    extent = side / 6 * np.array([-1, 1, -1, 1])
    for axis, (grid, name, title, colours, norm) in zip(axes, panels, strict=True):
        values = np.maximum(grid["tessvel", name].d[..., 0].T, 1e-9)
        image = axis.imshow(values, colours, norm, origin="lower", extent=extent)
        axis.set(title=title, xlabel="Δx, comoving Mpc/h")
        figure.colorbar(image, pad=0.01)
    axes[0].set_ylabel("Δy, comoving Mpc/h")
    figure.savefig("streams.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("snapshot", nargs="?", type=Path)
    parser.add_argument("--pixels", type=int, default=800, help="along a side of the sharp maps")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        made = arguments.snapshot or tv.make_snapshot(
            Path(scratch, "run.hdf5"), particles=64, box=100.0
        )
        draw(made, arguments.pixels)
