"""The solvers that peers.py compares. Each gets a `Job`, and hands its weights to `job.record` as it goes."""

import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch

import tracenorm_torch as tn


@dataclass
class Job:
    X: Any
    y: np.ndarray
    lam: float
    cap: float  # seconds
    folder: Path
    radius: float = 0.0  # these three describe the default solver's answer, as help for the peers that need it
    bias: np.ndarray | None = None
    good_enough: float = 0.0
    points: list[dict[str, Any]] = field(default_factory=list)
    capped: bool = False

    def record(self, seconds: float, weights: np.ndarray, bias: np.ndarray | None = None, **more: Any) -> None:
        """Keep dense weights, to be scored once the clock has stopped."""
        file = self.folder / f"{len(self.points)}.npz"
        np.savez(file, weights=weights.astype(np.float32), **({} if bias is None else {"bias": bias}))
        self.points.append({"seconds": seconds, "file": file, "bytes": 4 * weights.size, **more})


def ours(job: Job, solver: Any = None) -> None:
    """The default solver runs to its certificate. Another is stopped at the equal objective."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=tn.ConvergenceWarning):
        result = tn.fit(
            job.X,
            job.y,
            lam=job.lam,
            solver=solver,
            max_seconds=job.cap if job.good_enough else None,
            callback=lambda line: line.objective <= job.good_enough,
            seed=0,
        )
    seconds = time.perf_counter() - start
    job.points += [{"seconds": line.seconds, "objective": line.objective} for line in result.history]
    result.model.save(job.folder / "model")
    size = 4 * sum(part.numel() for part in result.model.parameters())
    job.points.append({"seconds": seconds, "model": job.folder / "model", "bytes": size, "bound": result.lower_bound})
    job.capped = result.status == "max_seconds"


def proximal(job: Job) -> None:
    ours(job, tn.ProximalGradient())


def spams_fista(job: Job) -> None:
    """It has no callback, so it starts afresh with more iterations each time, and only that run's time counts."""
    import spams

    if scipy.sparse.issparse(job.X):
        X, squares = job.X.tocsc(), job.X.power(2).sum()  # centring would make it dense
    else:
        X = np.asfortranarray(job.X - job.X.mean(0))
        squares = np.einsum("ij,ij->", X, X, dtype=np.float64)
    classes, labels = job.y.max() + 1, np.asfortranarray(job.y[:, None].astype(X.dtype))
    first_curvature = float(squares) / X.shape[0] / classes / min(X.shape[1], 100)  # low: backtracking only raises it
    options = {"loss": "multi-logistic", "regul": "trace-norm", "lambda1": job.lam, "L0": first_curvature, "gamma": 2.0}
    iterations, is_last = 1, False
    while iterations <= 20_000:
        start, zero = time.perf_counter(), np.zeros((X.shape[1], classes), X.dtype, order="F")
        weights = spams.fistaFlat(labels, X, zero, max_it=iterations, it0=10**6, tol=0.0, **options)
        job.record(seconds := time.perf_counter() - start, weights)
        growth = min(4.0, job.cap / seconds)
        if is_last or int(growth * iterations) <= 1.2 * iterations:
            break
        iterations, is_last = int(growth * iterations), growth < 4
    job.capped = True


def copt_frank_wolfe(job: Job) -> None:
    """Backtracking Frank-Wolfe on the ball of the right radius, with the right intercept, and gradients by torch."""
    import copt

    shape, mean = (job.X.shape[1], job.y.max() + 1), np.asarray(job.X.mean(0)).ravel()
    X = job.X if scipy.sparse.issparse(job.X) else torch.from_numpy(job.X)
    labels, start, unclocked, due = torch.from_numpy(job.y), time.perf_counter(), 0.0, 0.0

    def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = flat.reshape(shape).astype(np.float32)
        products = X @ torch.from_numpy(weights) if torch.is_tensor(X) else torch.from_numpy(X @ weights)
        scores = (products + torch.from_numpy(job.bias - mean @ weights)).requires_grad_()
        value = torch.nn.functional.cross_entropy(scores, labels, reduction="none").double().mean()
        slopes = torch.autograd.grad(value, scores)[0]
        gradient = np.asarray(X.T @ (slopes if torch.is_tensor(X) else slopes.numpy()))
        return value.item(), (gradient - np.outer(mean, slopes.sum(0).numpy())).ravel().astype(float)

    def watch(state: dict[str, Any]) -> bool:
        nonlocal unclocked, due
        now = time.perf_counter()
        seconds = now - start - unclocked
        if not job.capped and seconds >= min(due, job.cap):
            step = state["step_size"] or 0.0
            job.record(seconds, (state["x"] + step * state["update_direction"]).reshape(shape))
            due, job.capped = 2 * seconds, seconds >= job.cap
        unclocked += time.perf_counter() - now
        return not job.capped

    ball = copt.constraint.TraceBall(job.radius, shape)
    zero = np.zeros(shape).ravel()
    copt.minimize_frank_wolfe(value_and_gradient, zero, ball.lmo, jac=True, max_iter=10**7, tol=0, callback=watch)


def scikit_learn(job: Job) -> None:
    """L2-penalised L-BFGS, a different model. It is fitted at three strengths, and the most accurate counts."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    squares = job.X.power(2).sum() if scipy.sparse.issparse(job.X) else np.einsum("ij,ij->", job.X, job.X, dtype=float)
    unit = job.X.shape[0] / float(squares) if job.X.shape[1] > 100 else 0.1
    tol = min(1e-4, 1e-3 * job.lam)  # its default is absolute, and on small gradients stops it before the first step

    def timed(strength: float, iterations: int) -> tuple[float, LogisticRegression]:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model = LogisticRegression(C=strength * unit, max_iter=iterations, tol=tol).fit(job.X, job.y)
        return time.perf_counter() - start, model

    each = timed(10, 1)[0] / 3  # a fit of one iteration takes about three gradients
    if each < job.cap / 100:  # that was mostly overhead
        each = timed(10, 10)[0] / 12
    iterations = max(1, int(job.cap / each))
    for strength in (100, 10, 1):
        seconds, model = timed(strength, iterations)
        weights, bias, job.capped = model.coef_.T, model.intercept_, bool(model.n_iter_.max() >= iterations)
        if weights.shape[1] == 1:
            weights, bias = np.hstack([-weights, weights]) / 2, np.hstack([-bias, bias]) / 2
        job.record(seconds, weights, bias, capped=job.capped)
        if job.capped:
            break


CONTENDERS = {
    "tn.fit": ours,
    "tn.ProximalGradient": proximal,
    "SPAMS FISTA": spams_fista,
    "copt Frank-Wolfe": copt_frank_wolfe,
    "scikit-learn L2": scikit_learn,
}
