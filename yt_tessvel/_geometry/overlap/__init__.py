"""The exact overlaps of tetrahedra, walls and points with the averaging window."""
