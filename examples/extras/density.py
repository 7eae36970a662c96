"""Map the unsmoothed Delaunay density."""

from snapshot import example

import yt_tessvel as tv

with example(__doc__) as (ds, resolution):
    plot = tv.plot_slice(tv.VelocityField(ds), "density", radius=0, resolution=2 * resolution)
    plot.set_unit(("tessvel", "density"), "Msun/kpc**3")
    plot.save("maps_density.png")
