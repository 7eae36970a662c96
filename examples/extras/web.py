"""Class a box as voids, sheets, filaments and knots, and map a slice of it."""

from snapshot import example

import yt_tessvel as tv

RADIUS, THRESHOLD = (5, "Mpccm/h"), 0.2

with example(__doc__) as (ds, resolution):
    flow = tv.VelocityField(ds)
    print(
        tv.classify_web(flow.covering_grid(RADIUS, max(resolution // 10, 4)), threshold=THRESHOLD)
    )
    plot = tv.plot_web(flow, threshold=THRESHOLD, radius=RADIUS, resolution=resolution)
    plot.save("maps_web.png")
