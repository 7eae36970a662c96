"""The Delaunay tessellation of one block of particles, and its Voronoi walls."""
