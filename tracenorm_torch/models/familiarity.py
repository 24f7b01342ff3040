"""How like the training data a row is, by its largest score (Hendrycks and others, 2022).

A probability would hide that all scores are low, as they are for an input that belongs to no class.
"""

import numpy as np
from torch import Tensor

SHARES = np.linspace(0, 1, 101) ** 2  # of usual rows that lie below each stored quantile; most are in the low tail
_STANDARD_ERRORS, _MOST_MARGIN = 3, 0.0125  # added to a coverage, since later rows are seldom easier than held-out ones


def familiarity(scores: Tensor, link: str | None) -> Tensor:
    """From untempered scores (..., k). A softmax ignores what they all share, so their mean is taken off."""
    return scores.amax(-1) - scores.mean(-1) if link == "softmax" else scores.amax(-1)


def quantiles_of(values: Tensor, weights: Tensor) -> list[float]:
    """At `SHARES`, each less a margin for its sampling error, so that a coverage is passed rather than missed.

    A new row falls below the i-th least of n values with a chance of i / (n + 1).
    """
    values, order = values.sort()
    shares = (weights[order].cumsum(0) + (weights.mean() - weights[order]) / 2) / (weights.sum() + weights.mean())
    margins = np.minimum(_STANDARD_ERRORS * np.sqrt(SHARES * (1 - SHARES) / len(values)), _MOST_MARGIN)
    return np.interp(SHARES - margins, shares.numpy(), values.numpy()).tolist()
