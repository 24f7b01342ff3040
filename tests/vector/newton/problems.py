"""Small problems, and optimality gaps computed from their definition in NumPy."""

import numpy as np
from scipy.special import expit

SLOPES = {
    "Squared": lambda s, y: s - y,
    "Logistic": lambda s, y: expit(s) - y,
    "Poisson": lambda s, y: np.exp(s) - y,
    "Exponential": lambda s, y: -(2 * y - 1) * np.exp(-(2 * y - 1) * s),
    "Huber": lambda s, y: np.clip(s - y, -1, 1),
}


def problem(loss="Logistic", n=120, p=6, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + 0.7 * rng.normal(size=(n, 1)) + 0.2
    scores = X[:, :4] @ [1.0, -1.0, 0.5, 0.3] + 0.3
    if loss in ("Logistic", "Exponential"):
        return X, (scores + rng.logistic(size=n) > 0).astype(float)
    return X, rng.poisson(np.exp(scores / 2)).astype(float) if loss == "Poisson" else scores + rng.normal(size=n)


def true_gaps(track, X, y, loss="Logistic", kink=1.0, smooth=lambda coefs: 0.0):
    """The gaps of the coefficients (T, p) and of the intercept (T,)."""
    lams, coefs = track.lams.cpu().numpy()[:, None], track.coefs.cpu().numpy()
    slopes = SLOPES[loss](coefs @ X.T + track.intercepts.cpu().numpy()[:, None], y) / len(y)
    gradients = slopes @ X + lams * smooth(coefs)
    at_zero = gradients - np.clip(gradients, -lams * kink, lams * kink)
    return np.where(coefs == 0, at_zero, gradients + lams * kink * np.sign(coefs)), slopes.sum(1)
