"""How like the training data a row is, by its largest score (Hendrycks and others, 2022).

A probability would hide that all scores are low, as they are for an input that belongs to no class.
"""

import numpy as np
from torch import Tensor

SHARES = np.linspace(0, 1, 101) ** 2  # of usual rows that lie below each stored quantile; most are in the low tail
_LEAST_ROWS = 2500  # fewer count as this many in a standard error, which then adds at most a point to a coverage


def familiarity(scores: Tensor, link: str | None) -> Tensor:
    """From untempered scores (..., k). A softmax ignores what they all share, so their mean is taken off."""
    return scores.amax(-1) - scores.mean(-1) if link == "softmax" else scores.amax(-1)


def quantiles_of(values: Tensor, weights: Tensor) -> list[float]:
    """At `SHARES`, each less its standard error, so that a coverage is more likely to be passed than missed.

    A new row falls below the i-th least of n values with a chance of i / (n + 1).
    """
    values, order = values.sort()
    shares = (weights[order].cumsum(0) + (weights.mean() - weights[order]) / 2) / (weights.sum() + weights.mean())
    errors = np.sqrt(SHARES * (1 - SHARES) / max(len(values), _LEAST_ROWS))
    return np.interp(SHARES - errors, shares.numpy(), values.numpy()).tolist()
