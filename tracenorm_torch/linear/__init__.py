"""Entry points for one coefficient vector: `fit_linear`, its path, and `solve_composite`."""
