"""Randomized and Krylov decompositions of an operator."""
