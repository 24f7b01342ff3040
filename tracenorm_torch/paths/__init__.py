"""Regularisation paths as users call them: `fit_path` for a matrix, and `newton_path` for one vector."""
