"""Total variation on chains and grids."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import check_count
from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.penalties.base import TableRows

_STEPS_BETWEEN_CHECKS = 20  # a check of the prox's duality gap costs about a step, and waits for the device
_MOST_CHECKS = 250
_MOST_WARM_CHECKS = 10  # the next call carries on where this one stops


@dataclass(frozen=True)
class TotalVariation(AtomicNorm):
    """The summed size of the differences between neighbouring features: on a chain, or on a grid of the given `shape`.

    It favours weights that are piecewise constant (Rudin, Osher and Fatemi, 1992). A matrix is a signal per column.

    Args:
        shape: The sides of the grid, whose features are in row-major order. By default the features form a chain.
        isotropic: Whether the forward differences at a point count by their Euclidean norm, and not by their absolute
            values. On a chain the two agree.
    """

    shape: tuple[int, ...] | None = None
    isotropic: bool = True

    def __post_init__(self) -> None:
        if self.shape is not None:
            if not isinstance(self.shape, tuple | list) or not self.shape:
                raise ValueError(f"shape must be a tuple such as (height, width), not {self.shape!r}")
            object.__setattr__(self, "shape", tuple(check_count("each side of shape", side) for side in self.shape))
        if not isinstance(self.isotropic, bool):
            raise ValueError(f"isotropic must be True or False, not {self.isotropic!r}")

    @property
    def is_chain(self) -> bool:
        """Whether the features lie along one axis."""
        return self.shape is None or sum(side > 1 for side in self.shape) <= 1

    def value(self, weights: Tensor) -> Tensor:
        return self._sizes(_differences(self.on_grid(weights))).sum()

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """Minimise step · penalty(x) + ‖x − point‖² / 2, for one step size.

        On a chain it is exact, and computed on the host. On a grid it is iterated on the point's device, to a relative
        duality gap of 1e-10 (1e-5 below float64) or for 5,000 steps.
        """
        grid = self.on_grid(point.detach())
        if float(step) == 0:
            return point.clone()
        if self.is_chain:
            from tracenorm_torch.penalties.chain import denoise_rows

            signals = grid.flatten(0, -2).T.to("cpu", torch.float64).contiguous().numpy()
            result = torch.from_numpy(denoise_rows(signals, float(step))).T
        else:
            grid = grid.to(torch.promote_types(grid.dtype, torch.float32))
            tol = 1e-10 if grid.dtype == torch.float64 else 1e-5
            result = self._denoise(grid, float(step), torch.zeros_like(_differences(grid)), tol, _MOST_CHECKS)[0]
        return result.reshape(point.shape).to(point.device, point.dtype)

    def repeated_prox(self) -> Callable[[Tensor, float, float], Tensor]:
        """On a grid, each call carries on from the last one's dual solution."""
        if self.is_chain:
            return super().repeated_prox()
        unit_dual: Tensor | None = None

        def prox(point: Tensor, step: float, accuracy: float) -> Tensor:
            nonlocal unit_dual
            if step == 0:
                return point
            grid = self.on_grid(point)
            dual = torch.zeros_like(_differences(grid)) if unit_dual is None else unit_dual * step
            result, dual = self._denoise(grid, step, dual, accuracy, _MOST_WARM_CHECKS)
            unit_dual = dual / step
            return result.reshape(point.shape)

        return prox

    def oracle(self, gradient: Tensor) -> tuple[Tensor, float]:
        """A jump on a chain, or the indicator of a set on a grid, in one signal. It is computed on the host.

        A constant costs nothing, so both the gradient and the atom have their means taken off.
        """
        if self.isotropic and not self.is_chain:
            raise ValueError(
                "isotropic total variation on a grid has no oracle: use TotalVariation(shape, isotropic=False), "
                "or tn.fit_linear"
            )
        grid = self.on_grid(on_host(gradient))
        supplies = grid.flatten(0, -2).mean(0) - grid.flatten(0, -2)
        if self.is_chain:
            atom, bound = _steepest_jump(supplies)
        else:
            from tracenorm_torch.penalties.flows import steepest_set

            shape = tuple(grid.shape[:-1])
            indicator, bound = steepest_set(supplies.numpy(), shape, grid_edges(shape))
            atom = torch.from_numpy(indicator)
        return (atom - atom.mean(0)).reshape(gradient.shape).to(gradient), bound

    def free_direction(self, features: int) -> Tensor:
        return torch.ones(features, device="cpu")

    def tabulate(self, features: int) -> TableRows:
        tails, heads = grid_edges(self.on_grid(torch.empty(features, device="cpu")).shape[:-1])
        order = np.argsort(tails, kind="stable")
        blocks = np.unique(tails[order], return_inverse=True)[1] if self.isotropic else None
        return TableRows(norm=1.0, blocks=blocks, edges=(tails[order], heads[order]))

    def on_grid(self, weights: Tensor) -> Tensor:
        """The weights as (*shape, signals)."""
        shape = self.shape or (len(weights),)
        if len(weights) != math.prod(shape) and weights.shape[: len(shape)] != shape:
            raise ValueError(f"a grid of shape {shape} has {math.prod(shape)} features, but there are {len(weights)}")
        return weights.reshape(*shape, -1)

    def _sizes(self, differences: Tensor) -> Tensor:
        return torch.linalg.vector_norm(differences, dim=-1, keepdim=True) if self.isotropic else differences.abs()

    def _denoise(self, grid: Tensor, step: float, dual: Tensor, tol: float, checks: int) -> tuple[Tensor, Tensor]:
        """Accelerated projected gradient on the dual (Beck and Teboulle, 2009), restarted when it turns uphill."""
        ahead, age = dual, grid.new_zeros(())
        for _ in range(checks):
            for _ in range(_STEPS_BETWEEN_CHECKS):
                new = ahead + _differences(grid - _adjoint(ahead)) / (4 * dual.shape[-1])
                new = new / (self._sizes(new) / step).clamp(min=1)
                age = (age + 1) * (((ahead - new) * (new - dual)).sum() <= 0)
                dual, ahead = new, new + age / (age + 3) * (new - dual)
            removed = _adjoint(dual)
            differences = _differences(grid - removed)
            penalty = step * self._sizes(differences).sum()
            if penalty - (dual * differences).sum() <= tol * (penalty + removed.square().sum() / 2):
                break
        return grid - removed, dual


def grid_edges(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of every edge of a grid whose points are numbered in row-major order."""
    points, axes = np.arange(math.prod(shape)).reshape(shape), range(len(shape))
    tails, heads = (np.concatenate([np.delete(points, end, axis).ravel() for axis in axes]) for end in (-1, 0))
    return tails, heads


def _steepest_jump(supplies: Tensor) -> tuple[Tensor, float]:
    """On a chain each edge must carry the sum of the supplies before it."""
    flows, atom = supplies.cumsum(0), torch.zeros_like(supplies)
    edge, signal = divmod(int(flows.abs().argmax()), flows.shape[1])
    atom[: edge + 1, signal] = flows[edge, signal].sign()
    return atom, float(flows.abs().max())


def _differences(grid: Tensor) -> Tensor:
    """(*shape, signals) to (*shape, signals, axes), with zeros at the far edges."""
    return torch.stack([grid.diff(dim=axis, append=grid.narrow(axis, -1, 1)) for axis in range(grid.ndim - 1)], -1)


def _adjoint(differences: Tensor) -> Tensor:
    """The transpose of `_differences`. The zeros at the far edges make rolling safe."""
    return torch.stack([part.roll(1, axis) - part for axis, part in enumerate(differences.unbind(-1))]).sum(0)
