"""The solvers that peers.py compares. Each hands its weights to `job.record` as it goes, to be scored off the clock."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import probe
import scipy.sparse
import torch
from isolation import Job
from linear_models import dense

import tracenorm_torch as tn

RECORDING_RATIO = 1.25  # of one record's time to the last one's, which is how finely a peer's time is known
SETTLED = 1e-5  # the relative gain from four times the iterations, below which more are of no use


@dataclass
class Problem:
    """All but lam describes the default solver's answer, as help for the peers that need it."""

    lam: float
    good_enough: float = 0.0
    radius: float = 0.0
    bias: list[float] | None = None  # for centred features


class Recorder:
    """Records an iterative peer's weights at growing intervals."""

    def __init__(self, job: Job, problem: Problem) -> None:
        self.job, self.problem, self.due, self.is_done = job, problem, 0.0, False
        job.start()

    def offer(self, weights: Callable[[], np.ndarray]) -> None:
        if not self.is_done and self.job.seconds >= min(self.due, self.job.cap):
            point = self.job.record(model=(weights().astype(np.float32), None))
            self.due = RECORDING_RATIO * point["seconds"]
            self.is_done = point["objective"] <= self.problem.good_enough or point["seconds"] >= self.job.cap


def ours(job: Job, problem: Problem, solver: Any = None) -> None:
    """The default solver runs to its certificate. Another is stopped at the equal objective."""
    fit = tn.fit  # loads its modules
    job.start()
    with warnings.catch_warnings(action="ignore", category=tn.ConvergenceWarning):
        result = fit(
            job.X,
            job.y,
            lam=problem.lam,
            solver=solver,
            max_seconds=job.cap if problem.good_enough else None,
            callback=lambda line: line.objective <= problem.good_enough,
            seed=0,
        )
    job.record(model=result.model, bound=result.lower_bound)
    for line in result.history:
        job.record(seconds=line.seconds, objective=line.objective)


def proximal(job: Job, problem: Problem) -> None:
    ours(job, problem, tn.ProximalGradient())


def spams_fista(job: Job, problem: Problem) -> None:
    """It has no callback, so it starts afresh with more iterations each time, and only that run's time counts."""
    import spams

    if scipy.sparse.issparse(job.X):
        X, squares = job.X.tocsc(), job.X.power(2).sum()  # centring would make it dense
    else:
        X = np.asfortranarray(job.X - job.X.mean(0))
        squares = np.einsum("ij,ij->", X, X, dtype=np.float64)
    classes, labels = job.y.max() + 1, np.asfortranarray(job.y[:, None].astype(X.dtype))
    first_curvature = float(squares) / X.shape[0] / classes / min(X.shape[1], 100)  # low: backtracking only raises it
    options = {
        "loss": "multi-logistic",
        "regul": "trace-norm",
        "lambda1": problem.lam,
        "L0": first_curvature,
        "gamma": 2.0,
    }

    def attempt(iterations: int) -> tuple[float, float]:
        job.start()
        zero = np.zeros((X.shape[1], classes), X.dtype, order="F")
        weights = spams.fistaFlat(labels, X, zero, max_it=iterations, it0=10**6, tol=0.0, **options)
        point = job.record(model=(weights, None))
        return point["objective"], point["seconds"]

    too_few, earlier_objective, earlier_seconds, iterations = 0, math.inf, 0.0, 1
    while True:
        objective, seconds = attempt(iterations)
        if objective <= problem.good_enough:
            break
        if iterations >= 4 * too_few >= 256 and objective > (1 - SETTLED) * earlier_objective:
            job.record(objective=objective, has_settled=True)  # at the optimum without an intercept
            return
        if seconds >= job.cap:
            return
        each = max(seconds - earlier_seconds, seconds / 10) / (iterations - too_few)
        too_few, earlier_objective, earlier_seconds = iterations, objective, seconds
        iterations += min(3 * iterations, math.ceil((1.05 * job.cap - seconds) / each))
    while iterations > max(RECORDING_RATIO * too_few, too_few + 1):  # bisect for the fewest that do
        middle = (too_few + iterations) // 2
        if attempt(middle)[0] <= problem.good_enough:
            iterations = middle
        else:
            too_few = middle


def copt_frank_wolfe(job: Job, problem: Problem) -> None:
    """Backtracking Frank-Wolfe on the ball of the right radius, with the right intercept, and gradients by torch."""
    import copt

    shape, mean = (job.X.shape[1], job.y.max() + 1), np.asarray(job.X.mean(0)).ravel()
    X = job.X if scipy.sparse.issparse(job.X) else torch.from_numpy(job.X)
    labels, bias = torch.from_numpy(job.y), np.array(problem.bias, np.float32)

    def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = flat.reshape(shape).astype(np.float32)
        products = X @ torch.from_numpy(weights) if torch.is_tensor(X) else torch.from_numpy(X @ weights)
        scores = (products + torch.from_numpy(bias - mean @ weights)).requires_grad_()
        value = torch.nn.functional.cross_entropy(scores, labels, reduction="none").double().mean()
        slopes = torch.autograd.grad(value, scores)[0]
        gradient = np.asarray(X.T @ (slopes if torch.is_tensor(X) else slopes.numpy()))
        return value.item(), (gradient - np.outer(mean, slopes.sum(0).numpy())).ravel().astype(float)

    def watch(state: dict[str, Any]) -> bool:
        recorder.offer(lambda: (state["x"] + (state["step_size"] or 0.0) * state["update_direction"]).reshape(shape))
        return not recorder.is_done

    ball = copt.constraint.TraceBall(problem.radius, shape)
    zero, recorder = np.zeros(shape).ravel(), Recorder(job, problem)
    copt.minimize_frank_wolfe(value_and_gradient, zero, ball.lmo, jac=True, max_iter=10**7, tol=0, callback=watch)


def rlaopt_proximal(job: Job, problem: Problem) -> None:
    """Accelerated proximal gradient with backtracking, on centred features: its quickest solver for this problem.

    The features are also scaled, and lam with them, which leaves the problem as it is and halves the steps.
    """
    if scipy.sparse.issparse(job.X):
        raise ValueError("rlaopt takes no sparse X")
    from rlaopt.atoms import MultinomialRegression, NucNorm
    from rlaopt.data import DataLoader, Dataset
    from rlaopt.expression import Variable
    from rlaopt.solvers import ProxGrad, ProxGradConfig

    torch.set_flush_denormal(True)  # a softmax over many classes underflows, and denormals slow the next product
    X, y, classes = torch.from_numpy(job.X), torch.from_numpy(job.y), int(job.y.max()) + 1
    scale = probe.normalise(X)[1]
    weights = Variable((X.shape[1], classes), name="beta")
    risk = MultinomialRegression(weights, DataLoader(Dataset(X, y), batch_size=len(y)))
    objective = risk + NucNorm(weights, scaling=problem.lam / scale)
    solver = ProxGrad(objective, ProxGradConfig(use_acceleration=True))
    values = objective.variable_values
    solver.step(values, solver.init_state(values))  # the first step loads many modules
    state, recorder = solver.init_state(values), Recorder(job, problem)
    while not recorder.is_done:
        # With more classes than features its prox returns a transposed view, which it later fails to flatten.
        values, state = solver.step(values.apply(torch.Tensor.contiguous), state)
        recorder.offer(lambda values=values: values["beta"].numpy() / scale)


def scikit_learn(job: Job, problem: Problem) -> None:
    """L2-penalised L-BFGS, a different model. It is fitted at three strengths, and the most accurate counts."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression
    from threadpoolctl import threadpool_limits

    squares = job.X.power(2).sum() if scipy.sparse.issparse(job.X) else np.einsum("ij,ij->", job.X, job.X, dtype=float)
    unit = job.X.shape[0] / float(squares) if job.X.shape[1] > 100 else 0.1
    tol = min(
        1e-4, 1e-3 * problem.lam
    )  # its default is absolute, and on small gradients stops it before the first step

    def fitted(strength: float, iterations: int, threads: int | None) -> LogisticRegression:
        with threadpool_limits(threads), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            job.start()
            return LogisticRegression(C=strength * unit, max_iter=iterations, tol=tol).fit(job.X, job.y)

    def seconds_an_iteration(threads: int | None) -> float:
        fitted(10, 1, threads)
        if job.seconds / 3 >= job.cap / 100:  # a fit of one iteration takes about three gradients
            return job.seconds / 3
        steps = fitted(10, 10, threads).n_iter_.max()  # that was mostly overhead
        return job.seconds / (steps + 2)

    paces = {threads: seconds_an_iteration(threads) for threads in (None, 1)}  # it is often quicker on one thread
    threads = min(paces, key=paces.__getitem__)
    iterations = max(1, int(job.cap / paces[threads]))
    for strength in (100, 10, 1):
        model = fitted(strength, iterations, threads)
        while model.n_iter_.max() >= iterations and job.seconds < job.cap:  # it was quicker than its trial
            iterations = math.ceil(1.1 * iterations * job.cap / job.seconds)
            model = fitted(strength, iterations, threads)
        is_capped = bool(model.n_iter_.max() >= iterations)
        job.record(model=dense(model.coef_.T, model.intercept_), capped=is_capped)
        if is_capped:
            break


CONTENDERS = {
    "tn.fit": ours,
    "tn.ProximalGradient": proximal,
    "SPAMS FISTA": spams_fista,
    "copt Frank-Wolfe": copt_frank_wolfe,
    "rlaopt": rlaopt_proximal,
    "scikit-learn L2": scikit_learn,
}
