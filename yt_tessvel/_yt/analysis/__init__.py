"""Statistics, convergence and the velocity web of results, with their units."""
