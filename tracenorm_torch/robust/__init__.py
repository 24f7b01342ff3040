"""Robust PCA: a matrix as low rank plus sparse."""
