"""Map a particle field of our own, its gradient, and the particles' velocity dispersion."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from snapshot import example

import yt_tessvel as tv


def energy(field: Any, data: Any) -> Any:
    return data["all", "particle_velocity_magnitude"] ** 2 / 2


PANELS = (
    ("energy", "km**2/s**2", "viridis", r"Mean of $e = v^2/2$ (km$^2$/s$^2$)"),
    ("energy_gradient_x", "km**2/s**2/Mpc", "RdBu", r"$\partial e/\partial x$ (km$^2$/s$^2$/Mpc)"),
    ("velocity_dispersion", "km/s", "magma", "Velocity dispersion (km/s)"),
)

with example(__doc__) as (ds, resolution):
    ds.add_field(("all", "energy"), energy, sampling_type="particle", units="km**2/s**2")
    across = (np.arange(resolution) + 0.5) / resolution
    points = np.stack(np.broadcast_arrays(across, across[:, None], 0.5), -1)
    at = tv.VelocityField(ds, "all").at(
        (points, "unitary"), (8, "Mpccm/h"), fields=["energy", "velocity_dispersion"]
    )

figure, panels = plt.subplots(1, 3, figsize=(11, 4.3), layout="constrained")
for axes, (name, unit, colours, label) in zip(panels, PANELS, strict=True):
    values = at[name].to_value(unit)
    top = np.nanquantile(abs(values), 0.995)
    bottom = -top if "gradient" in name else 0
    image = axes.imshow(values, colours, origin="lower", vmin=bottom, vmax=top)
    bar = figure.colorbar(image, location="bottom", label=label, pad=0.02, shrink=0.9)
    bar.ax.locator_params(nbins=4)
    axes.set_axis_off()
figure.savefig("maps_particle_field.png")
