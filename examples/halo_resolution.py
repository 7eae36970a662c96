"""Which method, and how many particles, do the environments of haloes need?

    python examples/halo_resolution.py snapshot.hdf5

The snapshot's IDs must follow its initial lattice, as those of GADGET-4 and `tv.make_snapshot` do.
Every second and every fourth plane of that lattice stand for coarser runs of the same universe.
"Best" means the sharp method on all the particles. Lengths are in comoving Mpc/h. The columns are:

class     the share of the haloes that have their best web class, under a Gaussian
axis      the median angle in degrees between the third axis of the web and the best one
|cos|     between that axis and the best spins
outflow   the stacked outflow at 1 and 2 times the void radius, over the best
cos       between the vorticity in a ball and the spins that these particles give
control   that with the best spins, once each halo's particles all move at their mean velocity.
          The mean vorticity in a ball depends only on the flow at its surface, so this changes
          nothing real in a ball that is wider than the halo.
"""

import argparse

import numpy as np
import yt
from scipy.ndimage import minimum_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import yt_tessvel as tv

THRESHOLD = 0.1


def read(path):
    """Return the box's side, and the positions and velocities as cubes in the order of the IDs.

    The velocities are scaled to a Hubble rate of 100 km/s for each comoving Mpc/h.
    """
    ds = tv.load_snapshot(path)
    data, box = ds.all_data(), float(ds.domain_width[0].to_value("Mpccm/h"))
    order = np.argsort(data["all", "particle_index"].d)
    shape = (round(len(order) ** (1 / 3)),) * 3 + (3,)
    x = data["all", "particle_position"].to_value("Mpccm/h")[order] % box
    v = data["all", "particle_velocity"].to_value("km/s")[order]
    a = 1 / (1 + ds.current_redshift)
    v /= a * np.sqrt(ds.omega_matter / a**3 + ds.omega_lambda)
    return box, x.reshape(shape), v.reshape(shape)


def find_haloes(x, box, fewest, most):
    """Return the centres of friends-of-friends groups, and radii that hold 100 mean densities."""
    spacing = box / len(x) ** (1 / 3)
    pairs = KDTree(x, boxsize=box).query_pairs(0.2 * spacing, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), pairs.T), shape=(len(x), len(x)))
    group = connected_components(links, directed=False)[1]
    sizes, phases = np.bincount(group), 2 * np.pi * x.T / box
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(sizes >= fewest))[:most]
    sines, cosines = ([np.bincount(group, f(a))[chosen] for a in phases] for f in (np.sin, np.cos))
    centres = np.arctan2(sines, cosines).T * box / (2 * np.pi) % box
    return centres, spacing * np.cbrt(3 * sizes[chosen] / (400 * np.pi))


def members(x, box, centres, radii):
    """Return the indices of the particles in each halo."""
    tree = KDTree(x, boxsize=box, balanced_tree=False, compact_nodes=False)
    return tree.query_ball_point(centres, radii)


def spins(x, v, box, centres, haloes):
    """Return the angular momentum of each halo, or NaN if it has under four particles."""
    found = np.full(centres.shape, np.nan)
    for k, inside in enumerate(haloes):
        if len(inside) >= 4:
            offsets = (x[inside] - centres[k] + box / 2) % box - box / 2
            found[k] = np.cross(offsets, v[inside] - v[inside].mean(0)).sum(0)
    return found


def cosines(a, b):
    """Return the cosines between two sets of vectors, where both are known."""
    found = np.sum(a * b, 1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
    return found[np.isfinite(found)]


def flow_of(x, v, box):
    return tv.VelocityField.from_arrays(
        (x, "Mpc"), (v, "km/s"), box, ids=np.arange(len(x)), hubble=(100, "km/s/Mpc")
    )


def minima(flow, radius, dims=24):
    """Return the local minima of the density under a top-hat."""
    grid = flow.covering_grid((radius, "Mpc"), dims, fields=["delta"], tolerance=0.1)
    delta = grid["tessvel", "delta"].d
    is_lowest = delta == minimum_filter(delta, 3, mode="wrap")
    return np.stack([grid["index", axis].d[is_lowest] for axis in "xyz"], 1)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("snapshot")
    parser.add_argument("--radii", type=float, nargs="+", default=[2, 3, 4], help="of the balls")
    parser.add_argument("--gaussian", type=float, default=3, help="the radius for the web")
    parser.add_argument("--void", type=float, default=8, help="the radius for the minima")
    parser.add_argument("--fewest", type=int, default=24, help="a halo's particles, of every 8th")
    parser.add_argument("--haloes", type=int, default=1000, help="the most to use")
    args = parser.parse_args()
    yt.set_log_level("error")

    box, positions, velocities = read(args.snapshot)
    eighth = positions[::2, ::2, ::2].reshape(-1, 3)
    centres, sizes = find_haloes(eighth, box, args.fewest, args.haloes)
    print(f"{len(centres)} haloes, of median radius {np.median(sizes):.2f}.", end=" ")
    print(f"The error of |cos| is {(12 * len(centres)) ** -0.5:.3f}, and that of cos twice that.")
    print(f"spacing  method    class  axis  |cos|  outflow     cos and control at {args.radii}")
    for stride in (1, 2, 4):
        x, v = (a[::stride, ::stride, ::stride].reshape(-1, 3) for a in (positions, velocities))
        haloes = members(x, box, centres, sizes)
        own, still = spins(x, v, box, centres, haloes), v.copy()
        for inside in filter(len, haloes):
            still[inside] = v[inside].mean(0)
        flow, control = flow_of(x, v, box), flow_of(x, still, box)
        if stride == 1:
            best_spins, voids = own, minima(flow, args.void)
        for method in ("sharp", "delaunay", "sheet"):
            smooth = flow.at(centres, (args.gaussian, "Mpc"), window="gaussian", method=method)
            web = tv.classify_web(smooth, threshold=THRESHOLD)
            around = flow.profiles(voids, [1, 2], (args.void, "Mpc"), method=method)
            outflow = around.stack("radial_velocity").mean.d
            if stride == 1 and method == "sharp":
                best_web, best_outflow = web, outflow
            agreement = np.median(abs(cosines(web.axes[:, 2], best_web.axes[:, 2])))
            row = [
                f"{box / len(positions) * stride:7.2f}  {method:8}",
                f"{np.mean(web.classes == best_web.classes):5.2f}",
                f"{np.degrees(np.arccos(min(agreement, 1))):4.0f}",
                f"{abs(cosines(web.axes[:, 2], best_spins)).mean():5.3f}",
                " ".join(f"{ratio:.2f}" for ratio in outflow / best_outflow) + " ",
            ]
            for each, spin in ((flow, own), (control, best_spins)):
                curls = each.profiles(centres, (args.radii, "Mpc"), method=method)["vorticity"].d
                row.append(
                    " ".join(f"{cosines(spin, c).mean():+.2f}" for c in curls.swapaxes(0, 1))
                )
            print("  ".join(row), flush=True)


if __name__ == "__main__":
    main()
