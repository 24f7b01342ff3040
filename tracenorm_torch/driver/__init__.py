"""The one loop behind all solvers, and what a solver says to it."""
