"""What a flow returns: the table of fields, grids, values at points and spectra."""
