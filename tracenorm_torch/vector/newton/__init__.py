"""Regularisation paths by Newton's method (Rosset, Following Curved Regularized Optimization Solution Paths)."""
