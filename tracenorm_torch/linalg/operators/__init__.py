"""Matrices known through their products: dense, sparse, streamed, centred or factored."""
