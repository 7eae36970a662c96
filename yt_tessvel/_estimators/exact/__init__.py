"""The exact path: averages as sums over the elements that each window overlaps."""
