"""How every rival is tuned: its strength is chosen on held-out training rows, and then it is refitted."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import torch
import torch.nn.functional as F

MOST_HELD_OUT = 50_000  # rows, about


@dataclass
class Linear:
    weights: torch.Tensor  # (d, k)
    bias: torch.Tensor

    def __call__(self, X):
        if torch.is_tensor(X):
            return torch.addmm(self.bias, X.to(self.weights), self.weights)
        return torch.from_numpy(X @ self.weights.numpy()) + self.bias

    @property
    def nbytes(self):
        """Dense, or as values and indices if that is less."""
        return min(self.weights.nbytes, 8 * int(self.weights.count_nonzero())) + self.bias.nbytes


@dataclass
class Choice:
    """The best model so far. `model(X)` gives scores, and `held_scores` are from before it saw those rows."""

    model: Any
    C: float
    held_scores: torch.Tensor
    held_labels: torch.Tensor

    def temperature(self):
        def loss(log_temperature):
            return float(F.cross_entropy(self.held_scores / math.exp(log_temperature), self.held_labels))

        return math.exp(scipy.optimize.minimize_scalar(loss, bounds=(-5, 3), options={"xatol": 0.01}).x)


def split(y):
    """The rows to fit and the rows to hold out: a tenth of each class, and never a class's only row."""
    y = np.asarray(y)
    order = np.lexsort((np.random.default_rng(0).random(len(y)), y))
    is_held = np.arange(len(y)) % max(10, len(y) // MOST_HELD_OUT) == 1
    is_held[1:] &= y[order[1:]] == y[order[:-1]]
    return np.sort(order[~is_held]), np.sort(order[is_held])


def rising_from(first):
    """Two values of C a decade. C weighs the summed loss against ‖W‖²/2."""
    return [first * 10 ** (step / 2) for step in range(14)]


def logistic_strengths(variance):
    """For features of this mean variance. They begin on the strong side, where fits are cheap."""
    return rising_from(0.003 / variance)


def sweep(fit, strengths, X_held, y_held, watch_loss=True):
    """Yield each choice that is the best so far, and last its refit.

    `fit(C, start, on_all_rows)` returns a model, and may begin from the model `start`. C rises through `strengths`
    until neither the held-out accuracy nor, with `watch_loss`, the held-out loss gains. If the first is still the best,
    C then falls by the same ratios.
    """
    model, best, most_right, least_loss = None, None, -1, math.inf
    first = strengths[0]
    for walk in (strengths, [first**2 / C for C in strengths[1:]]):
        for C in walk:
            model = fit(C, model, False)
            scores = model(X_held)
            right, loss = int((scores.argmax(1) == y_held).sum()), float(F.cross_entropy(scores, y_held))
            if right > most_right:
                best, most_right = Choice(model, C, scores, y_held), right
                yield best
            elif not watch_loss or loss > 0.99 * least_loss:
                break
            least_loss = min(least_loss, loss)
        if first != best.C:
            break
        model = best.model
    yield Choice(fit(best.C, best.model, True), best.C, best.held_scores, y_held)
