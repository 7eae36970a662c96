"""Plot the power spectra of δ, θ and ω, with their errors."""

from snapshot import example

import yt_tessvel as tv

with example(__doc__) as (ds, _):
    spectra = tv.VelocityField(ds).power_spectra(64, method="sharp", corrected=True)

tv.plot_spectra(spectra, growth_rate=None).figure.savefig("spectra.png")
