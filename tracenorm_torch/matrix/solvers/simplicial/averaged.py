"""One step of online conditional gradient, with an averaged gradient (Zhang and others, 2020)."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.dense import dense_point
from tracenorm_torch.matrix.solvers.simplicial.active_set import ActiveSet, Search
from tracenorm_torch.matrix.solvers.simplicial.simplex import Sample, model_minimum
from tracenorm_torch.penalties.atomic import Atom, AtomicNorm


@dataclass(frozen=True)
class Averaged:
    """A model, and the average of all gradients so far, as it was carried to the model before it."""

    weights: Factored
    bias: Tensor | None
    norm: float  # of the weights, or a bound on it
    gradient: Tensor  # (d + 1, k): the last row is the intercept's
    before: tuple[Factored, Tensor | None]
    stiffness: np.ndarray  # the mean curvature along the weights and along the atoms, at unit norm
    diagonal: Tensor  # (k,): the mean Hessian diagonal in the intercept
    leading: Tensor | None = None

    @classmethod
    def at_zero(cls, risk: Risk, fits_intercept: bool) -> "Averaged":
        zero = risk.zero_point()
        zero = risk.with_best_intercept(zero)[0] if fits_intercept else zero
        gradient = zero.right.new_zeros(risk.shape[0] + 1, risk.shape[1])
        return cls(zero.weights, zero.bias, 0.0, gradient, (zero.weights, zero.bias), np.zeros(2), gradient[-1])


@dataclass(frozen=True)
class AveragedSteps:
    """Newton steps on the averaged gradient. One batch may show little curvature, so its running mean is added."""

    norm: AtomicNorm
    lam: float
    radius: float
    max_rank: int | None
    generator: torch.Generator

    def step(self, batch: Risk, now: Averaged, share: float) -> Averaged:
        """Give the batch this share of the average, and move towards the average's atom."""
        point = batch.point(now.weights, now.bias)
        gradient = _gradient(batch, point) + (1 - share) * (now.gradient - _gradient(batch, batch.point(*now.before)))
        atom = self.norm.atom(Dense(gradient[:-1]), self.generator, now.leading)
        active = ActiveSet.at(batch, self.norm, now.weights, now.bias, now.norm).with_atom(batch, atom.weights)
        hessian = active.search(batch, Search(self.lam, math.inf, steps=0)).hessian
        norms = np.maximum(active.norms, 1e-100)
        stiffness = now.stiffness.copy()
        stiffness[-len(norms) :] += share * (hessian.diagonal() / norms**2 - stiffness[-len(norms) :])
        derivatives = on_host(active.hull.pairings(Dense(gradient[:-1]))).numpy() + self.lam * active.norms
        best = self._best_weights(active, derivatives, hessian + np.diag(stiffness[-len(norms) :] * norms**2))
        damping = _damping(batch, atom)
        found = replace(active, weights=active.weights + damping * (best - active.weights))
        diagonal = batch.curvature(point, Dense(point.embedded[:, :0])).diagonal
        mean_diagonal, bias = now.diagonal.lerp(diagonal, share), now.bias
        if bias is not None:
            bias = bias - damping * gradient[-1] / torch.maximum(
                diagonal + mean_diagonal, gradient[-1].abs() / (1 + bias.abs())
            )
        weights, norm = self._compact(batch, found)
        return Averaged(weights, bias, norm, gradient, (now.weights, now.bias), stiffness, mean_diagonal, atom.leading)

    def _best_weights(self, active: ActiveSet, derivatives: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """On the quadratic model. The weights may also grow along themselves, as far as the ball allows."""
        at = Sample(active.weights, 0.0, derivatives)
        return model_minimum(at, hessian, active.norms / self.radius, has_origin=True, eps=1e-7)

    def _compact(self, batch: Risk, active: ActiveSet) -> tuple[Factored, float]:
        if not active.norm_bound:
            return Factored.zeros(batch.shape, batch.dtype, batch.device), 0.0
        if self.norm.is_low_rank:
            point, norms = active.point.recompress(max_rank=self.max_rank)
            return point.weights, float(norms.sum())
        weights = dense_point(batch, active.point.weights.to_dense(), None).weights
        return weights, self.norm.tightened(weights, active.norm_bound)


def _gradient(risk: Risk, point: Point) -> Tensor:
    residual = risk.residual(point).to_dense()
    return torch.cat([risk.pull_back(residual), residual.sum(0, keepdim=True)])


def _damping(batch: Risk, atom: Atom) -> float:
    """The share of signal in the batch's measure of how the gradient changes along the atom.

    The rest is noise that the average keeps, and a longer step would add more of it than the step removes.
    """
    assert batch.column_squares is not None
    direction = atom.weights if isinstance(atom.weights, Tensor) else atom.weights.left
    signal, noise = batch.processes.read(
        batch.embed(direction).square().sum(), batch.column_squares.sum() * direction.square().sum()
    )
    return signal / (signal + noise) if signal > 0 else 0.5
