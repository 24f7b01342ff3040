"""Conditional gradient with one atom a step: the paper's method, and its stochastic and online forms."""
