"""The particles: how they are read, shared among MPI ranks, thinned and stored."""
