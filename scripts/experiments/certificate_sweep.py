"""Check tn.fit's bound, objective and lambda_max against independent float64, on random hard cases.

    python scripts/experiments/certificate_sweep.py --rows 100000 1000000 --cases 20 [--probabilistic]

A case draws a layout, a number type, a row order, column offsets, weights, a loss and a penalty. With --probabilistic,
the bound is forced to come from Lanczos. The exit code is 1 if any check fails.
"""

import argparse
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import tracenorm_torch as tn

TOLERANCES = {"bound": 1e-7, "objective": 5e-6, "lambda_max": 2e-5}  # relative
CHUNK = 100_000
CHOICES: dict[str, list[Any]] = {
    "layout": ["dense", "columns", "sparse", "disk"],
    "dtype": ["f4", "f4", "f4", "f2", "f8"],
    "order": ["random", "by class", "by feature"],
    "offset": [(0, 1), (7, 1), (2019, 3), (1e5, 1), (1.7e9, 86400)],  # a column's mean and spread
    "weights": ["equal", "whole", "heavy tails"],
    "loss": ["multinomial", "multinomial", "squared"],
    "standardize": [True, True, False],
    "intercept": [True, True, True, False],
    "lam_ratio": [0.5, 0.05, 0.005],
    "tol": [1e-3, 5e-5],
    "extra": [None, None, "ridge", "whiten", "both"],
}


class Errors(NamedTuple):
    """Relative. The first is by how much the bound is above the best objective found; it should not be positive."""

    bound: float
    objective: float
    lambda_max: float

    def failures(self) -> list[str]:
        return [name for name, error in self._asdict().items() if not error <= TOLERANCES[name]]


def draw_case(seed: int) -> dict[str, Any]:
    random = np.random.default_rng(seed)
    case = {name: choices[random.integers(len(choices))] for name, choices in CHOICES.items()}
    if case["dtype"] == "f2" and (case["layout"] == "sparse" or case["offset"][0] > 6e4):
        case["dtype"] = "f4"
    return case | {"seed": seed}


def make_data(case: dict[str, Any], rows: int, features: int, classes: int) -> tuple[np.ndarray, ...]:
    """X, y and weights. Half the columns are 0/1, as their equal terms round the same way every time."""
    random = np.random.default_rng(case["seed"])
    y = np.minimum(random.geometric(1.5 / classes, rows) - 1, random.integers(classes, size=rows))
    y[:classes] = np.arange(classes)
    means = (random.normal(size=(classes, 3)) @ random.normal(size=(3, features)) / 3).astype("f4")
    X = random.standard_normal((rows, features), dtype="f4")
    X += means[y]
    X[:, : features // 2] = X[:, : features // 2] > 1
    mean, spread = case["offset"]
    last = mean + spread * X[:, -1].astype("f8")
    X = X.astype(case["dtype"], copy=False)
    X[:, -1] = last.round() if spread > 1 else last
    weights = {
        "equal": np.ones,
        "whole": lambda n: random.integers(3, size=n),
        "heavy tails": lambda n: random.lognormal(0, 2, n),
    }
    weights = weights[case["weights"]](rows).astype("f8")
    weights[:classes] = 1
    if case["order"] != "random":
        order = np.argsort(y if case["order"] == "by class" else X[:, -1], kind="stable")
        X, y, weights = X[order], y[order], weights[order]
    if case["loss"] == "squared":
        return X, (np.eye(classes, dtype="f4")[y] + random.choice([0, 20, 5000])).astype("f4"), weights
    return X, y, weights


def lay_out(X: np.ndarray, layout: str, folder: Path) -> Any:
    if layout == "disk":
        np.save(folder / "X.npy", X)
        return np.load(folder / "X.npy", mmap_mode="r")
    return scipy.sparse.csr_array(X) if layout == "sparse" else np.asfortranarray(X) if layout == "columns" else X


@dataclass
class Truth:
    """The problem in plain float64, on features (X − centre) @ metric."""

    X: np.ndarray
    y: np.ndarray
    weights: Tensor
    has_intercept: bool
    centre: Tensor
    metric: Tensor

    def chunks(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for start in range(0, len(self.X), CHUNK):
            X, y = (torch.from_numpy(part[start : start + CHUNK]) for part in (self.X, self.y))
            yield (X.double() - self.centre) @ self.metric, y, self.weights[start : start + CHUNK]

    def residual(self, scores: Tensor, y: Tensor) -> Tensor:
        if y.ndim == 2:
            return scores - y
        residual = scores.softmax(1)
        residual[torch.arange(len(y)), y] -= 1
        return residual

    def best_intercept(self, W: Tensor, bias: Tensor) -> Tensor:
        """By Newton's method."""
        for _ in range(50 if self.has_intercept else 0):
            gradient, hessian = torch.zeros_like(bias), torch.zeros(len(bias), len(bias), dtype=torch.float64)
            for Z, y, w in self.chunks():
                scores = Z @ W + bias
                gradient += w @ self.residual(scores, y)
                p = scores.softmax(1)
                hessian += w.sum() * torch.eye(len(bias)) if y.ndim == 2 else (w @ p).diag() - (p.T * w) @ p
            step = torch.linalg.pinv(hessian, rtol=1e-12, hermitian=True) @ gradient
            bias = bias - step / max(1.0, float(step.abs().max()) * (self.y.ndim == 1))
            if step.abs().max() < 1e-5:  # the next would be its square
                break
        return bias

    def gradient_spectrum(self, W: Tensor, bias: Tensor) -> Tensor:
        return torch.linalg.svdvals(sum((Z.T * w) @ self.residual(Z @ W + bias, y) for Z, y, w in self.chunks()))

    def lambda_max(self, outputs: int) -> float:
        W, bias = torch.zeros(self.X.shape[1], outputs).double(), torch.zeros(outputs).double()
        if self.has_intercept and self.y.ndim == 1:
            bias = torch.bincount(torch.from_numpy(self.y), self.weights).log()
        return float(self.gradient_spectrum(W, self.best_intercept(W, bias))[0])

    def unpack(self, model: Any) -> tuple[Tensor, Tensor]:
        raw = model.left.detach().double() @ model.right.detach().double().T
        bias = self.centre @ raw + (0 if model.bias is None else model.bias.detach().double())
        return torch.linalg.solve(self.metric, raw), bias

    def objective(self, W: Tensor, bias: Tensor, lam: float, ridge: float) -> float:
        risk = 0.0
        for Z, y, w in self.chunks():
            scores = Z @ W + bias
            is_squared = y.ndim == 2
            losses = (
                (scores - y).square().sum(1) / 2 if is_squared else -scores.log_softmax(1).gather(1, y[:, None])[:, 0]
            )
            risk += float(w @ losses)
        return risk + lam * float(torch.linalg.svdvals(W).sum()) + ridge * float(W.square().sum()) / 2


def truth_of(X: np.ndarray, y: np.ndarray, weights: np.ndarray, case: dict[str, Any], whitening: Any) -> Truth:
    shares, zero, identity = (
        torch.from_numpy(weights / weights.sum()),
        torch.zeros(X.shape[1]).double(),
        torch.eye(X.shape[1]).double(),
    )
    truth = Truth(X, y, shares, case["intercept"], zero, identity)
    for _ in range(2):
        truth.centre = truth.centre + sum(w @ Z for Z, _, w in truth.chunks())
    spread = sum(w @ Z.square() for Z, _, w in truth.chunks()).sqrt()
    truth.centre = truth.centre * case["intercept"]
    if whitening is not None:
        truth.metric = whitening.to_dense().double()
    elif case["standardize"]:
        truth.metric = torch.where(spread > 0, 1 / spread, 1).diag()
    return truth


def check(case: dict[str, Any], rows: int, probabilistic: bool = False) -> tuple[Errors, Any]:
    """The errors of one fit, and its result. Its bound is held against a model that was polished in float64."""
    features, classes = (40, 36) if probabilistic else (6, 4)
    X, y, weights = make_data(case, rows, features, classes)
    options = {name: case[name] for name in ("standardize", "intercept")} | {"sample_weight": weights, "seed": 0}
    options |= {"ridge": 0.01} if case["extra"] in ("ridge", "both") else {}
    options |= {"whiten": 1.0} if case["extra"] in ("whiten", "both") else {}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as patches:
        patches.enter_context(warnings.catch_warnings(action="ignore", category=tn.ConvergenceWarning))
        given = lay_out(X, case["layout"], Path(folder))
        with ExitStack() as forcing:
            for module in ("linalg.bounds.spectral_bound", "matrix.risk.ridge") * probabilistic:
                forcing.enter_context(patch(f"tracenorm_torch.{module}.suits_gram_matrix", force_lanczos))
            result = tn.fit(given, y, lam_ratio=case["lam_ratio"], tol=case["tol"], **options)
        del given
        polished = tn.fit(X.astype("f8"), y, lam=result.lam, tol=1e-7, max_iter=3, init=result, **options)
    truth = truth_of(X, y, weights, case, getattr(result, "whitening", None))
    own, best = (
        truth.objective(*truth.unpack(fit.model), result.lam, options.get("ridge", 0)) for fit in (result, polished)
    )
    errors = Errors(
        bound=result.lower_bound / min(own, best) - 1,
        objective=abs(result.objective / own - 1),
        lambda_max=abs(result.lambda_max / truth.lambda_max(classes) - 1),
    )
    return errors, result


def force_lanczos(operator: Any, slack: float, budget: int, count: int) -> bool:
    """In place of the choice of a Gram matrix: only lambda_max, which is no bound, may still take one."""
    return slack < 1e-9


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000])
    parser.add_argument("--cases", type=int, default=20, help="for each number of rows")
    parser.add_argument("--seed", type=int, default=1000, help="the first case's")
    parser.add_argument("--probabilistic", action="store_true")
    args = parser.parse_args()
    found = []
    for seed, rows in enumerate((rows for rows in args.rows for _ in range(args.cases)), args.seed):
        case = draw_case(seed)
        errors, result = check(case, rows, args.probabilistic)
        found.append(errors)
        print(
            f"{rows:>10,} {result.status} gap {result.gap:.0e}{' (probabilistic)' * result.probabilistic}",
            *(f"{name} {error:.0e}" for name, error in errors._asdict().items()),
            *(f"FAILS: {name}" for name in errors.failures()),
            list(case.values()),
            flush=True,
        )
    failed = sum(bool(errors.failures()) for errors in found)
    print(f"{failed} of {len(found)} cases fail. The worst: {Errors(*map(max, zip(*found, strict=True)))}")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
