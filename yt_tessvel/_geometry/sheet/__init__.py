"""Kernels for tetrahedra that overlap, as those of the phase-space sheet do."""
