"""The FFT path: sample the field on a mesh, filter it, and measure the error."""
