"""What the numbers in each code's files mean: their units, cosmology and box."""
