"""Measure the velocity bias of friends-of-friends haloes, and that which sparse sampling imitates.

The bias is the haloes' θ crossed with the matter's, over the matter's own P_θθ. The control is the
matter's own velocity, smoothed over a particle spacing, at the haloes' places: its bias is 1.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from snapshot import example

import yt_tessvel as tv

UNIT, FEWEST = "Mpccm/h", 10


def find_haloes(x, v, box, linking):
    """Return the mean position and velocity of each group of at least `FEWEST` particles."""
    pairs = KDTree(x, boxsize=box).query_pairs(linking, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), pairs.T), shape=(len(x), len(x)))
    group = connected_components(links, directed=False)[1]
    _, first, sizes = np.unique(group, return_index=True, return_counts=True)
    offsets = (x - x[first[group]] + box / 2) % box - box / 2
    means = np.array([np.bincount(group, column) / sizes for column in (*offsets.T, *v.T)]).T
    return ((x[first] + means[:, :3]) % box)[sizes >= FEWEST], means[sizes >= FEWEST, 3:]


with example(__doc__) as (ds, _):
    matter, data, box = tv.VelocityField(ds), ds.all_data(), ds.domain_width[0].to_value(UNIT)
    x = data["all", "particle_position"].to_value(UNIT) % box
    spacing = box / len(x) ** (1 / 3)
    places, velocities = find_haloes(
        x, data["all", "particle_velocity"].to_value("km/s"), box, 0.2 * spacing
    )
    control = matter.at((places, UNIT), (spacing, UNIT), fields=["velocity"])["velocity"]
    cosmology = {"hubble_constant": ds.hubble_constant, "omega_matter": ds.omega_matter}
    haloes, tracers = (
        tv.VelocityField.from_arrays(
            (places, UNIT), v, box, redshift=ds.current_redshift, **cosmology
        )
        for v in ((velocities, "km/s"), control)
    )
    own = matter.power_spectra(16, corrected=True)
    cases = {
        f"{len(places):,} haloes": (haloes, True, "o", 0.985),
        "Control": (tracers, True, "s", 1),
        "Control, not corrected": (tracers, False, "^", 1.015),
    }
    figure, ax = plt.subplots(figsize=(5, 3.3), layout="constrained")
    for label, (flow, corrected, marker, aside) in cases.items():
        crossed = flow.power_spectra(16, corrected=corrected, cross=matter)
        bias = (crossed.theta_theta / own.theta_theta).d
        error = (crossed.errors["theta_theta"] / own.theta_theta).d
        shown = crossed.k <= max(2 * crossed.k_max, crossed.k[0])
        ax.errorbar(aside * own.k.d[shown], bias[shown], error[shown], fmt=marker, label=label)
        print(f"{label}:", bias[shown].round(3), "±", error[shown].round(3))

ax.axhline(1, color="0.5", linewidth=0.7)
ax.axvline(float(crossed.k_max), color="0.5", linestyle=":", ymin=0.4, label=r"$k_{\rm max}$")
ax.set(xlabel="$k$ (h/Mpc)", ylabel="Velocity bias")
ax.legend(frameon=False, loc="lower left")
figure.savefig("velocity_bias.png")
