"""The phase-space sheet: its lattice, its tetrahedra, and the averages of its streams."""
