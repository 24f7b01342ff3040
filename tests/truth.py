"""Independent answers for the matrix problems: cvxpy, and dense float64 arithmetic."""

import numpy as np
import torch
import torch.nn.functional as F


def blobs(rows=60, features=6, classes=4, seed=0, signal=1.0, dtype=torch.float64):
    """Overlapping classes with means of low rank, off centre, and every class present."""
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    y = torch.arange(rows) % classes
    rank = min(features, max(2, classes // 4))
    means = draw(classes, rank) @ draw(rank, features) / rank**0.5
    return (signal * means[y] + draw(rows, features) + 0.5).to(dtype), y


def dense_weights(model):
    return model.left.detach().cpu().double() @ model.right.detach().cpu().double().T


def trace_norm(model):
    return float(torch.linalg.svdvals(dense_weights(model)).sum())


def scores(model, X):
    product = torch.as_tensor(X).cpu().double() @ dense_weights(model)
    return product if model.bias is None else product + model.bias.detach().cpu().double()


def risk(model, X, y, weights=None):
    """The multinomial risk for labels 0..k−1."""
    losses = F.cross_entropy(scores(model, X), torch.as_tensor(y).cpu(), reduction="none")
    return float(np.average(losses.numpy(), weights=weights))


def objective(result, X, y, weights=None):
    return risk(result.model, X, y, weights) + result.lam * trace_norm(result.model)


def optimum(X, y, lam, *, intercept=True, weights=None):
    """The penalised multinomial optimum, by an interior-point solver."""
    import cvxpy as cp

    X, y = np.asarray(X, dtype=float), np.asarray(y)
    shares = np.full(len(y), 1 / len(y)) if weights is None else np.asarray(weights) / np.sum(weights)
    W, b = cp.Variable((X.shape[1], y.max() + 1)), cp.Variable((1, y.max() + 1))
    S = X @ W + np.ones((len(y), 1)) @ b if intercept else X @ W
    losses = cp.log_sum_exp(S, axis=1) - cp.sum(cp.multiply(np.eye(y.max() + 1)[y], S), axis=1)
    constraints = [cp.sum(b) == 0] if intercept else []
    return cp.Problem(cp.Minimize(shares @ losses + lam * cp.normNuc(W)), constraints).solve(solver="CLARABEL")


def proven_bound(model, X, y, lam):
    """A lower bound on the penalised multinomial optimum with an intercept, from a full SVD."""
    X, y = torch.as_tensor(X).cpu().double(), torch.as_tensor(y).cpu()
    probabilities, labels = scores(model, X).softmax(1), F.one_hot(y).double()
    sizes, odds = labels.sum(0), torch.ones_like(labels[0])
    for _ in range(10_000):  # the best intercept gives each class its share
        ratio = sizes / (odds * ((probabilities @ odds).reciprocal() @ probabilities))
        if (ratio - 1).abs().max() < 1e-12:
            break
        odds = odds * ratio
    probabilities = F.normalize(probabilities * odds, p=1, dim=1)
    top = torch.linalg.matrix_norm((X - X.mean(0)).T @ (probabilities - labels) / len(y), 2)
    shrink = min(1.0, lam / float(top))
    return float(torch.special.entr(shrink * probabilities + (1 - shrink) * labels).sum(1).mean())
