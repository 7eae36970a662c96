"""Kernels that put fields on a regular mesh, and that filter its Fourier modes."""
