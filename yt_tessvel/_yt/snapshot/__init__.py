"""Particles from a yt dataset, a data container or arrays, as plain columns in a known frame."""
