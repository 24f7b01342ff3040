"""Coordinate descent. Only `methods` is light to import: the other modules load numba."""
