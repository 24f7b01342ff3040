import numpy as np

RATIOS = [0.6, 0.2, 0.05]


def blobs(n=60, d=6, k=4, seed=0, noise=1.0):
    """Overlapping classes, with the same centres for every seed."""
    y = np.arange(n) % k
    return np.random.default_rng(99).normal(size=(k, d))[y] + noise * np.random.default_rng(seed).normal(size=(n, d)), y
