"""Slices and projections of a field that has no cells, but can be evaluated at any point."""
