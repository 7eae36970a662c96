"""Reproduce Tables 1 and 2 and figures 6 to 11 of Bernardeau & van de Weygaert (1996).

    python examples/reproduce_paper.py                   # our own 128³ particle-mesh run
    python examples/reproduce_paper.py snapshot.hdf5     # your run of the paper's set-up
    python examples/reproduce_paper.py --particles 24 --dims 10      # a quick trial

The set-up is Ω_m = 1 cold dark matter with h = 0.5 and σ8 = 1 in a box of 200 Mpc/h, at z = 0.
The paper thinned its 128³ particles to about 40,000; the tables add a row for all of them,
and so do figures 6 and 10, where a method that is not marked "thinned" uses every particle.
For a named snapshot the theory uses the paper's spectral slopes, and for our run its own.
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yt
from matplotlib.figure import Figure

import yt_tessvel as tv

UNIT = "Mpccm/h"
RADII = (7.5, 10, 12.5, 15)
SMALL_RADII = (2.5, 5)

# The paper's numbers at RADII. Where it gives one error for both methods, both carry it here.
PAPER_N = (-1.16, -0.98, -0.86, -0.73)
PAPER_GAMMA2 = (-0.51, -0.57, -0.60, -0.64)
PAPER = {
    "rms delta": {"": ("0.99", "0.74", "0.57", "0.47")},
    "rms theta": {
        "delaunay": ("0.63 ± 0.02", "0.53 ± 0.02", "0.45 ± 0.015", "0.38 ± 0.015"),
        "voronoi": ("0.67 ± 0.02", "0.55 ± 0.02", "0.46 ± 0.015", "0.39 ± 0.015"),
    },
    "t3 theta": {
        "theory": ("-1.87", "-1.69", "-1.57", "-1.44"),
        "delaunay": ("-1.74 ± 0.06", "-1.66 ± 0.06", "-1.58 ± 0.10", "-1.50 ± 0.12"),
        "voronoi": ("-1.70 ± 0.05", "-1.64 ± 0.07", "-1.56 ± 0.09", "-1.48 ± 0.12"),
    },
    "t4 theta": {
        "theory": ("5.35", "4.04", "3.25", "2.47"),
        "delaunay": ("4.9 ± 0.6", "4.6 ± 0.6", "4.5 ± 1.5", "4.5 ± 2"),
        "voronoi": ("4.6 ± 0.4", "4.3 ± 0.9", "4.2 ± 1.5", "4.3 ± 2"),
    },
    "mean omega": {
        "delaunay": ("0.183", "0.118", "0.081", "0.059"),
        "voronoi": ("0.243", "0.147", "0.098", "0.070"),
    },
    "mean sigma": {
        "delaunay": ("0.50", "0.41", "0.347", "0.297"),
        "voronoi": ("0.55", "0.45", "0.366", "0.310"),
    },
}

Grids = dict[str, dict[float, Any]]
"""Covering grids, by estimate and then by radius."""


def measure(snapshot: Path, dims: int) -> Grids:
    """Every grid that the tables and figures need."""
    ds = yt.load(snapshot)
    thinned, whole = tv.VelocityField(ds, thin=(10, UNIT)), tv.VelocityField(ds)

    def at(flow: Any, radii: Sequence[float], **options: Any) -> dict[float, Any]:
        grids = flow.covering_grids([(radius, UNIT) for radius in radii], dims, **options)
        return dict(zip(radii, grids, strict=True))

    return {
        "delaunay": at(thinned, SMALL_RADII + RADII, fields=["delta"]),
        "voronoi": at(thinned, SMALL_RADII + RADII, method="voronoi"),
        "two-step": at(whole, [15], method="two-step"),
        "all": at(whole, RADII, tolerance=0.01),
    }


def row(label: str, cells: Iterable[str]) -> str:
    return f"{label:<34}" + "".join(f"{cell:>17}" for cell in cells)


def tables(grids: Grids, n: Sequence[float], gamma2: Sequence[float]) -> str:
    """The paper's numbers, each above ours."""

    def ours(estimate: str, quantity: str) -> list[str]:
        statistic, field = quantity.split()
        found = [tv.moments(grids[estimate][radius], field, subvolumes=4) for radius in RADII]
        digits = 2 if statistic in ("t3", "t4") else 3
        pairs = [(getattr(m, statistic), getattr(m, f"{statistic}_error")) for m in found]
        return [f"{value:.{digits}f} ± {error:.{digits}f}" for value, error in pairs]

    predicted = {"t3 theta": tv.theory.t3(n), "t4 theta": tv.theory.t4(n, gamma2)}
    lines = [row(f"Radius, {UNIT}", map(str, RADII))]
    for name, paper, used in (("n", PAPER_N, n), ("gamma2", PAPER_GAMMA2, gamma2)):
        lines += ["", name, row("  paper", (f"{value:.2f}" for value in paper))]
        lines.append(row("  used here", (f"{value:.2f}" for value in used)))
    for quantity, published in PAPER.items():
        lines += ["", quantity]
        for estimate, cells in published.items():
            label = f"  {estimate.capitalize()}, " if estimate else "  "
            if estimate == "theory":
                found = [f"{value:.2f}" for value in predicted[quantity]]
            else:
                found = ours(estimate or "delaunay", quantity)
            lines += [row(label + "paper", cells), row(label + "ours", found)]
        if "delaunay" in published:
            lines.append(row("  Delaunay, ours, all particles", ours("all", quantity)))
    return "\n".join(lines)


def draw_figures(grids: Grids, n: Sequence[float], folder: Path) -> None:
    delaunay, voronoi = grids["delaunay"], grids["voronoi"]
    figures = {}

    def panels(name: str, items: Sequence[Any]) -> Iterable[tuple[Any, Any]]:
        figures[name] = Figure(figsize=(4.4 * len(items), 4.1), layout="constrained")
        return zip(figures[name].subplots(1, len(items)), items, strict=True)

    pairs = [("delaunay", "two-step"), ("delaunay", "voronoi"), ("all", "two-step")]
    for ax, (x, y) in panels("figure06_methods", pairs):
        tv.plot_comparison(grids[x][15], grids[y][15], ax=ax)
    for ax, radius in panels("figure07_radii", [2.5, 5, 10]):
        tv.plot_comparison(delaunay[radius], voronoi[radius], ax=ax)
    for ax, radius in panels("figure08_theta_pdf", [10, 15]):
        tv.plot_pdf(voronoi[radius], ax=ax)
        tv.plot_pdf(delaunay[radius], n=n[RADII.index(radius)], ax=ax)
        ax.set_ylim(1e-4, 20)
    for ax, field in panels("figure09_shear_vorticity", ["sigma", "omega"]):
        tv.plot_comparison(delaunay[15], voronoi[15], field, ax=ax)
    for ax, field in panels("figure10_shear_vorticity_pdf", ["sigma", "omega"]):
        tv.plot_pdf(voronoi[15], field, ax=ax)
        tv.plot_pdf(delaunay[15], field, ax=ax)
        tv.plot_pdf(grids["all"][15], field, ax=ax)
    for ax, field in panels("figure11_against_delta", ["theta", "omega", "sigma"]):
        tv.plot_conditional(delaunay[15], field, ax=ax)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("snapshot", nargs="?", type=Path, help="default: simulate one")
    parser.add_argument("--output", type=Path, default=Path("paper"), help="folder for results")
    parser.add_argument("--particles", type=int, default=128, help="per side, when simulating")
    parser.add_argument("--dims", type=int, default=50, help="centres per side")
    arguments = parser.parse_args()
    if arguments.snapshot and not arguments.snapshot.exists():
        parser.error(f"there is no file {arguments.snapshot}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    yt.set_log_level("warning")

    if arguments.snapshot:
        n, gamma2 = PAPER_N, PAPER_GAMMA2
        grids = measure(arguments.snapshot, arguments.dims)
    else:
        k = np.geomspace(1e-4, 100, 400)
        n, gamma2 = tv.theory.spectral_slopes(RADII, k, tv.linear_spectrum(k))
        print(f"Simulating {arguments.particles}³ particles", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            snapshot = tv.make_snapshot(Path(scratch, "run.hdf5"), particles=arguments.particles)
            grids = measure(snapshot, arguments.dims)

    text = tables(grids, n, gamma2)
    print(text)
    (arguments.output / "tables.txt").write_text(text + "\n", encoding="utf-8")
    draw_figures(grids, n, arguments.output)
    print(f"\nThe tables and figures are in {arguments.output}")


if __name__ == "__main__":
    main()
