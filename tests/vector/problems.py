"""Small problems in one coefficient vector, and their optima by other means."""

import numpy as np
import torch
from scipy.optimize import minimize

import tracenorm_torch as tn

SOLVERS = [
    tn.CoordinateDescent(working_set=2),
    tn.RandomCoordinateDescent(),
    tn.AcceleratedCoordinateDescent(tau=4),
    tn.PrimalDualCoordinateDescent(),
]


class SmoothAbsolute(tn.losses.Loss):
    def forward(self, scores, targets):
        return torch.sqrt(1 + (scores - targets) ** 2) - 1


def problem(loss=None, rows=60, width=12, seed=0):
    """Correlated features with a mean, and targets that suit the loss."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, width)) + 0.4 * random.normal(size=(rows, 1))
    scores = X[:, :4] @ [1.0, 0.8, -1.2, 0.5] + random.normal(size=rows)
    if isinstance(loss, tn.losses.Poisson):
        return X + 1, random.poisson(np.exp(scores / 3)).astype(float)
    return X + 1, (scores > 0).astype(float) if loss is not None and loss.two_class else scores


def risk(loss, X, y, coef, intercept, weights=None, offset=0.0):
    scores = torch.from_numpy(X @ np.asarray(coef, dtype=float) + intercept + offset)
    return np.average(loss(scores, torch.from_numpy(y)).numpy(), weights=weights)


def l1_optimum(loss, X, y, lams, weights=None, offset=0.0):
    """By L-BFGS-B on the positive and negative parts: the objective of a real point, so never below the optimum."""
    width, shares = X.shape[1], torch.from_numpy(np.ones(len(y)) if weights is None else weights)

    def objective(parts):
        parts = torch.tensor(parts, requires_grad=True)
        up, down = parts[:width], parts[width:-1]
        scores = torch.from_numpy(X) @ (up - down) + parts[-1] + torch.as_tensor(offset)
        value = shares @ loss(scores, torch.from_numpy(y)) / shares.sum() + (
            torch.tensor(lams * np.ones(width)) @ (up + down)
        )
        return value.item(), torch.autograd.grad(value, parts)[0].numpy()

    bounds, options = [(0, None)] * 2 * width + [(None, None)], {"ftol": 1e-15, "gtol": 1e-10}
    return minimize(objective, np.zeros(2 * width + 1), jac=True, bounds=bounds, options=options).fun
