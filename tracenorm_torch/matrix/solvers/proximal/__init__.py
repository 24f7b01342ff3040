"""Accelerated proximal gradient, on thin factors or on dense weights."""
