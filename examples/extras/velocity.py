"""Draw streamlines of the volume-averaged velocity over a slice of θ."""

from snapshot import example

import yt_tessvel as tv

with example(__doc__) as (ds, resolution):
    flow = tv.VelocityField(ds)
    plot = tv.plot_slice(
        flow, "theta", radius=(8, "Mpccm/h"), resolution=resolution, fields=["velocity"]
    )
    plot.annotate_streamlines(
        ("tessvel", "velocity_x"), ("tessvel", "velocity_y"), color="0.15", linewidth=0.8, density=2
    )
    plot.save("maps_velocity.png")
