"""Choosing among models on held-out rows. It knows neither matrices of weights nor vectors."""
