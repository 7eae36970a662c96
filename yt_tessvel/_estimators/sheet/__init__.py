"""The parts of the phase-space sheet method: finding the lattice, and summing the streams."""
