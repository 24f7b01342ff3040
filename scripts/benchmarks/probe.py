"""A tuned linear probe as a skilled user of torch would write it: L2 logistic regression, with half-precision products.

choice = probe.tune(X, y)      # dense X and integer y, on any one device
scores = choice.model(X_test)
"""

from collections import deque

import torch
from sweep import Linear, logistic_strengths, split, sweep

WIDEST_ROTATED = 2048  # features; for more, the covariance costs more than it saves
LEAST_GAIN = 5e-4  # of the objective in a step: accuracy has settled by then
MOST_STEPS, MEMORY = 200, 10
LEAST_LOG = -30.0  # smaller probabilities would lead to denormals, which slow a CPU's products


def product_dtype(device):
    """Half precision where the device has it."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.get_device_capability(device)[0] >= 8 else torch.float16
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


class Probe:
    """Holds the rows centred, on their principal axes and at unit mean variance, with the held-out ones last."""

    def __init__(self, X, y, dtype=None):
        self.chunk, self.classes = 32768 if X.is_cuda else 2048, int(y.max()) + 1
        self.fitted, self.held = (torch.from_numpy(rows).to(X.device) for rows in split(y.cpu()))
        order = torch.cat([self.fitted, self.held])
        self.y, self.mean, self.axes = y[order], X.mean(0, dtype=torch.float32), None
        sample = X[:: max(1, len(X) // self.chunk)] - self.mean
        self.variance = float(sample.square().mean())
        if X.shape[1] <= WIDEST_ROTATED:
            covariance = sum((rows := part - self.mean).T @ rows for part in X.split(self.chunk))
            self.axes = torch.linalg.eigh(covariance.double()).eigenvectors.float()
        self.Z = X.new_empty(X.shape, dtype=dtype or product_dtype(X.device))
        for part, rows in zip(self.Z.split(self.chunk), order.split(self.chunk), strict=True):
            centred = (X[rows] - self.mean) / self.variance**0.5
            part.copy_(centred if self.axes is None else centred @ self.axes)

    def fit(self, C, start, on_all_rows):
        """L-BFGS from `start`. A point is the weights on Z with the intercepts as a last row."""
        rows = len(self.y) if on_all_rows else len(self.fitted)
        l2 = 1 / (C * self.variance * rows)
        if start is None:
            point = self.mean.new_zeros(len(self.mean) + 1, self.classes)
            point[-1] = torch.bincount(self.y).clamp(min=1).log()
        else:
            weights = start.weights if self.axes is None else self.axes.T @ start.weights
            point = torch.vstack([weights * self.variance**0.5, start.bias + self.mean @ start.weights])
        point = lbfgs(lambda point: self._objective(point, rows, l2), point, self._preconditioner(point, rows, l2))
        weights = (point[:-1] if self.axes is None else self.axes @ point[:-1]) / self.variance**0.5
        return Linear(weights, point[-1] - self.mean @ weights)

    def _log_probabilities(self, point, rows):
        weights = point[:-1].to(self.Z.dtype)
        for Z, y in zip(self.Z[:rows].split(self.chunk), self.y[:rows].split(self.chunk), strict=True):
            yield Z, y[:, None], (Z @ weights).float().add_(point[-1]).log_softmax(1)

    def _objective(self, point, rows, l2):
        loss, gradient = 0.0, torch.zeros_like(point)
        for Z, y, logs in self._log_probabilities(point, rows):
            loss -= logs.gather(1, y).sum(dtype=torch.float64)
            residual = logs.clamp_(min=LEAST_LOG).exp_().scatter_add_(1, y, logs.new_full(y.shape, -1))
            gradient[:-1] += Z.T @ residual.to(Z.dtype)
            gradient[-1] += residual.sum(0)
        gradient.div_(rows)[:-1].add_(point[:-1], alpha=l2)
        return float(loss / rows + l2 / 2 * point[:-1].square().sum()), gradient

    def _preconditioner(self, point, rows, l2):
        """Inverts each class's Hessian, taken as its own mass and centre with variances that all classes share."""
        mass, sums, squares = torch.full_like(point[-1], 1e-6), torch.zeros_like(point[:-1]), 0.0
        for Z, _, logs in self._log_probabilities(point, rows):
            curvature = logs.clamp_(min=LEAST_LOG).exp_().addcmul_(logs, logs, value=-1)  # p (1 - p)
            mass += curvature.sum(0)
            sums += Z.T @ curvature.to(Z.dtype)
            squares += curvature.sum(1) @ Z.float().square()
        centres = sums / mass
        variances = (squares - (sums * centres).sum(1)).clamp(min=0) / mass.sum()
        diagonal = torch.outer(variances, mass / rows) + l2

        def solve(gradient):
            step = torch.addcmul(gradient[:-1], centres, gradient[-1], value=-1).div_(diagonal)
            return torch.vstack([step, gradient[-1] * rows / mass - (centres * step).sum(0)])

        return solve


def lbfgs(objective, point, precondition):
    """With backtracking. torch's own takes no preconditioner, and its Wolfe search stalls on half precision's noise."""

    def dot(a, b):
        return float(torch.dot(a.ravel(), b.ravel()))

    (value, gradient), history, scale = objective(point), deque(maxlen=MEMORY), 1.0
    for _ in range(MOST_STEPS):
        direction, alphas = -gradient, []
        for s, y, sy in reversed(history):
            alphas.append(dot(s, direction) / sy)
            direction.sub_(y, alpha=alphas[-1])
        direction = precondition(direction).mul_(scale)
        for s, y, sy in history:
            direction.add_(s, alpha=alphas.pop() - dot(y, direction) / sy)
        while not (trial := objective(point + direction))[0] < value:
            slope = dot(gradient, direction)
            if not -slope > LEAST_GAIN * value / 10:
                return point
            direction *= max(0.1, slope / (slope + value - trial[0]) / 2)  # to the least of a parabola
        change, gain = trial[1] - gradient, value - trial[0]
        point, (value, gradient) = point + direction, trial
        if gain < LEAST_GAIN * value and history:
            break
        if (sy := dot(direction, change)) > 0:
            history.append((direction, change, sy))
            scale = sy / dot(change, precondition(change))
    return point


def choices(X, y, dtype=None):
    """Each best choice so far, and last the refit. A caller that is short of time may stop early."""
    probe = Probe(X, y, dtype)
    return sweep(probe.fit, logistic_strengths(probe.variance), X[probe.held], y[probe.held])


def tune(X, y, dtype=None):
    return deque(choices(X, y, dtype), maxlen=1)[0]
