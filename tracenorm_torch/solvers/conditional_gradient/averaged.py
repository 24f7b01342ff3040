"""One step of online conditional gradient, with an averaged gradient (Zhang and others, 2020)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tracenorm_torch.linalg.factored import Factored
from tracenorm_torch.linalg.lbfgs import Probe, descend
from tracenorm_torch.linalg.rows import Dense
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.risk.base import Point, Risk
from tracenorm_torch.risk.dense import dense_point
from tracenorm_torch.solvers.conditional_gradient.memory import Memory, Search


@dataclass(frozen=True)
class Averaged:
    """A model, and the average of all gradients so far, as it was carried to the model before it."""

    weights: Factored
    bias: Tensor | None
    norm: float  # of the weights, or a bound on it
    gradient: Tensor  # (d + 1, k): the last row is the intercept's
    before: tuple[Factored, Tensor | None]
    leading: Tensor | None = None

    @classmethod
    def at_zero(cls, risk: Risk) -> "Averaged":
        zero = risk.point(Factored.zeros(risk.shape, risk.dtype, risk.device))
        gradient = zero.right.new_zeros(risk.shape[0] + 1, risk.shape[1])
        return cls(zero.weights, zero.bias, 0.0, gradient, (zero.weights, zero.bias))


@dataclass(frozen=True)
class AveragedSteps:
    norm: AtomicNorm
    search: Search
    max_rank: int | None
    generator: torch.Generator

    def step(self, batch: Risk, now: Averaged, share: float) -> Averaged:
        """Give the batch this share of the average, and search its risk, tilted to have the average as its gradient."""
        point = batch.point(now.weights, now.bias)
        tilt = (1 - share) * (now.gradient - _gradient(batch, batch.point(*now.before)))
        gradient, damping = _gradient(batch, point) + tilt, share**0.5
        atom = self.norm.atom(Dense(gradient[:-1]), self.generator, now.leading)
        bias = None if now.bias is None else now.bias.lerp(_next_bias(batch, point, tilt[-1]), damping)
        memory = Memory.at(batch, self.norm, now.weights, bias, now.norm).with_atom(batch, atom.weights)
        found = memory.searched(batch, replace(self.search, tilt=Dense(tilt[:-1])))
        found = replace(found, shares=memory.shares + damping * (found.shares - memory.shares))
        if self.norm.is_low_rank:
            moved, sizes = found.point.recompressed(max_rank=self.max_rank)
            norm = float(sizes.sum())
        else:
            moved = dense_point(batch, found.point.weights.to_dense(), bias)
            norm = self.norm.tightened(moved.weights, found.norm_bound)
        return Averaged(moved.weights, bias, norm, gradient, (now.weights, now.bias), atom.leading)


def _gradient(risk: Risk, point: Point) -> Tensor:
    residual = risk.residual(point).to_dense()
    return torch.cat([risk.pull_back(residual), residual.sum(0, keepdim=True)])


def _next_bias(risk: Risk, point: Point, tilt: Tensor) -> Tensor:
    """One damped Newton step on the tilted risk."""
    assert point.bias is not None

    def probe_at(bias: Tensor) -> Probe:
        found = risk.evaluate(replace(point, bias=bias))
        return Probe(bias, found.value + tilt @ bias, found.bias + tilt)

    first, mass = probe_at(point.bias), risk.curvature(point, point.embedded).mass
    mass = torch.maximum(mass, first.gradient.abs() / (1 + point.bias.abs()))  # where the loss is flat
    return next(descend(first, probe_at, mass.reciprocal().mul, 1, risk.ranks), (first, 0.0))[0].position
