"""A user's smooth convex function of a dense matrix, differentiated by autograd."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.small import placed, svd
from tracenorm_torch.matrix.risk.base import Curvature, Evaluation, Point, Risk
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.randomness import gaussian, generator_from

_CHEAP_WORK = 2**25  # of the gradient's Gram matrix
_MOST_PROBES = 8


class FunctionRisk(Risk):
    """function(W), never below `minimum`."""

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        shape: tuple[int, int],
        dtype: torch.dtype,
        device: torch.device,
        budget: int,
        minimum: float,
    ) -> None:
        self.function, self.shape, self.dtype, self.device, self.budget = function, shape, dtype, device, budget
        self.minimum = minimum
        self.is_cheap = math.prod(shape) * min(shape) <= _CHEAP_WORK

    def value(self, point: Point) -> Tensor:
        return self._call(_matrix(point)).detach().to(torch.float64)

    def evaluate(self, point: Point) -> Evaluation:
        value, gradient = self._value_and_gradient(_matrix(point))
        in_left, in_right = product(gradient, point.right), product(gradient.T, point.embedded)
        return Evaluation(value, in_left, in_right, gradient.new_zeros(self.shape[1]))

    def residual(self, point: Point) -> Dense:
        return Dense(self._value_and_gradient(_matrix(point))[1])

    def dual_value(self, point: Point, shrink: float) -> float:
        """The conjugate is convex, known at the gradient (Fenchel), and bounded at zero by the minimum."""
        matrix = _matrix(point)
        value, gradient = self._value_and_gradient(matrix)
        rise = (gradient * matrix.detach()).sum(dtype=value.dtype)
        offset = float(value - rise - 4 * torch.finfo(self.dtype).eps * (value.abs() + rise.abs()))  # less any rounding
        return offset if shrink == 1 else shrink * offset + (1 - shrink) * self.minimum

    def curvature(self, point: Point, rows: RowMatrix) -> Curvature:
        """Fit H(Z) ≈ C Z diag(m) to a few products. Their Gram matrix is about C², and their columns scale as m."""
        (width, outputs), times, generator = (rows.shape[1], self.shape[1]), self._hessian(point), generator_from(0)
        count = min(_MOST_PROBES, 1 + 2 * width // outputs)
        probes = gaussian(width, count * outputs, generator, self.dtype, self.device)
        products = placed(torch.cat([rows.rmatmul(times(rows @ probe)) for probe in probes.split(outputs, 1)], 1))
        trace = float((products * probes.to(products)).sum()) / count
        if 0 < trace < math.inf:
            axes, values, _ = svd(products)
            values = values.to(axes)
            least = values[-1] * (len(values) < width)  # for the directions that the products did not reach
            covariance = (axes * (values - least)) @ axes.T + least * torch.eye(width, device=axes.device)
            diagonal = products.reshape(-1, outputs).norm(dim=0)
            covariance, diagonal = covariance / covariance.trace(), diagonal * (trace / diagonal.sum())
        else:
            covariance, diagonal = products.new_zeros(width, width), products.new_ones(outputs)
        covariance = covariance.to(point.right)
        diagonal = diagonal.clamp(min=1e-8 * float(diagonal.max())).to(point.right)
        return Curvature(diagonal, point.right.new_zeros(outputs, width), covariance, diagonal @ point.right.square())

    def atom_curvatures(self, point: Point, embedded: Tensor, right: Tensor) -> Tensor:
        """From one product, along all the atoms at once. It counts their couplings too, so it errs high."""
        return (embedded.T @ self._hessian(point)(embedded @ right.T) @ right).norm(dim=1)

    def check_minimum(self, point: Point) -> None:
        value, gradient = self._value_and_gradient(_matrix(point))
        lowest, is_finite = self.processes.read(value, value.isfinite() & gradient.isfinite().all())
        if not is_finite:
            where = "a matrix that the solver reached" if point.rank else "the zero matrix, where every run begins"
            raise ValueError(f"the function or its gradient is not finite at {where}")
        if lowest < self.minimum - 64 * torch.finfo(self.dtype).eps * (1 + abs(self.minimum)):
            raise ValueError(f"the function gave {lowest:.6g}, below minimum={self.minimum:g}")

    def _value_and_gradient(self, matrix: Tensor, create_graph: bool = False) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            value, gradient = self._call(matrix.requires_grad_()), None
            if value.requires_grad:
                (gradient,) = torch.autograd.grad(value, matrix, create_graph=create_graph, allow_unused=True)
        if gradient is None:
            raise ValueError(
                "the function must compute its result from the matrix, in torch, so that it has a gradient"
            )
        return value.detach().to(torch.float64), gradient.to_dense()

    def _hessian(self, point: Point) -> Callable[[Tensor], Tensor]:
        """Products with the Hessian. They only precondition, so zeros will do where autograd has none."""
        matrix = _matrix(point)
        gradient = self._value_and_gradient(matrix, create_graph=True)[1]

        def times(direction: Tensor) -> Tensor:
            try:
                return torch.autograd.grad(gradient, matrix, direction, retain_graph=True)[0].nan_to_num(0, 0, 0)
            except RuntimeError:
                return torch.zeros_like(direction)

        return times

    def _call(self, matrix: Tensor) -> Tensor:
        value = self.function(matrix)
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.is_floating_point():
            found = (
                f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            )
            raise ValueError(f"the function must return a tensor of one real number, not {found}")
        return value.reshape(())


def _matrix(point: Point) -> Tensor:
    return product(point.embedded, point.right.T).contiguous()
