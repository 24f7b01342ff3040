"""The weighted mean of a loss over examples. Scores exist only a chunk of rows at a time."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.covariance import Covariance
from tracenorm_torch.linalg.operators.low_precision import has_low_precision, in_low_precision
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.losses.base import Loss
from tracenorm_torch.matrix.risk.base import Curvature, Evaluation, Point, Risk, centred_moments
from tracenorm_torch.matrix.risk.intercept import best_intercept, invert_link
from tracenorm_torch.matrix.risk.residual import Gradient, Residual
from tracenorm_torch.matrix.risk.within import ExamplesWithin
from tracenorm_torch.matrix.sparse_targets import Targets, sample_of
from tracenorm_torch.runtime.kernels import product, summing_dtype
from tracenorm_torch.runtime.memory import MIB, chunks, rows_per_chunk
from tracenorm_torch.runtime.summation import RowSum, row_product, weighted_total

_CHEAP_WORK = 2**25  # n·d·k of a problem whose certificate takes about as long as a step's overhead


class ExampleRisk(Risk):
    """Σ wᵢ · loss(xᵢ W + b, yᵢ), for weights that sum to one over all processes."""

    def __init__(
        self,
        features: RowMatrix,
        targets: Targets,
        weights: Tensor,
        loss: Loss,
        outputs: int,
        intercept: bool,
        budget: int,
        column_squares: Tensor | None = None,
    ) -> None:
        self.column_squares = column_squares
        self.features, self.targets, self.loss = features, targets, loss
        self.shape, self.has_intercept, self.budget = (features.shape[1], outputs), intercept, budget
        self.dtype, self.device, self.processes = features.dtype, features.device, features.processes
        self.weights, self.minimum = weights.to(self.device, self.dtype), float(loss.minimum)
        self.ignores_common_shift = loss.is_built_in and loss.link == "softmax" and outputs > 1
        self.backward_dtype = self.dtype
        self._exact_weights = weights.to(self.device, summing_dtype(self.device))
        has_all_rows = weights.device.type == "cpu" and bool(weights.all())
        self._is_left_out = None if has_all_rows else (self._exact_weights == 0)[:, None]
        self._chunk_rows = rows_per_chunk(outputs * self.dtype.itemsize, self.device, budget, cpu_bytes=4 * MIB)
        if self.device.type == "cpu":  # a chunk must be worth the pass over the right factor
            self._chunk_rows = max(self._chunk_rows, min(64, budget // (16 * outputs * self.dtype.itemsize)))
        self.row_cost = self.processes.agree(features.row_cost)
        self.row_count = sum(self.processes.gather(len(targets)))
        self.is_cheap = self.row_count * features.shape[1] * outputs <= _CHEAP_WORK

    def embed(self, left: Tensor) -> Tensor:
        """X @ left, with zeros in the rows of no weight: their loss might overflow, and 0 times that is NaN."""
        if not left.shape[1]:
            return left.new_zeros(self.features.shape[0], 0)
        embedded = self.features.matmul(left)
        return embedded if self._is_left_out is None else embedded.masked_fill_(self._is_left_out, 0)

    def pull_back(self, block: Tensor) -> Tensor:
        return self.features.rmatmul(block)

    def scores(self, point: Point) -> Iterator[tuple[slice, Tensor]]:
        """The scores, in chunks that the caller may overwrite."""
        right = point.right.T.contiguous()
        for rows in chunks(len(self.targets), self._chunk_rows):
            yield rows, product(point.embedded[rows], right, point.bias)

    def value(self, point: Point) -> Tensor:
        values = torch.empty_like(self.weights)
        for rows, scores in self.scores(point):
            values[rows] = self.loss.values(scores, self.targets[rows])
        return self.processes.sum(self._total(values))

    def evaluate(self, point: Point) -> Evaluation:
        values, in_embedded = torch.empty_like(self.weights), torch.empty_like(point.embedded)
        weighted = torch.cat([point.embedded, torch.ones_like(values)[:, None]], 1).mul_(self.weights[:, None])
        in_factor, right = RowSum(values, point.rank + 1, self.shape[1]), point.right.contiguous()
        for rows, scores in self.scores(point):
            values[rows], gradient = self.loss.value_and_gradient(scores, self.targets[rows])
            in_embedded[rows] = product(gradient, right)
            in_factor.add_product(weighted[rows].T, gradient)
        value, in_right = self.processes.sum_each(self._total(values), in_factor.total())
        return Evaluation(value, in_embedded.mul_(self.weights[:, None]), in_right[:-1].T, in_right[-1])

    def evaluate_dense(self, weights: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The value at dense weights (d, k), and its gradient in them and in the intercept."""
        values, residual = torch.empty_like(self.weights), self.embed(weights)
        for rows, scores in self.dense_scores(residual, bias):
            values[rows], gradient = self.loss.value_and_gradient(scores, self.targets[rows])
            torch.mul(gradient, self.weights[rows, None], out=residual[rows])
        value, in_bias = self.processes.sum_each(self._total(values), residual.sum(0))
        return value, self.pull_back(residual), in_bias

    def dense_scores(self, products: Tensor, bias: Tensor | None) -> Iterator[tuple[slice, Tensor]]:
        """The scores in chunks, from X @ W, which they overwrite."""
        for rows in chunks(len(self.targets), self._chunk_rows):
            yield rows, products[rows] if bias is None else products[rows].add_(bias)

    def within(self, rows: Tensor) -> ExamplesWithin:
        size = min(self._chunk_rows, rows_per_chunk(rows.shape[1] * self.dtype.itemsize, self.device, None, 2 * MIB))
        return ExamplesWithin(
            rows, self.targets, self._exact_weights, self.loss, self.processes, size, self.backward_dtype
        )

    def residual(self, point: Point) -> Residual:
        def gradients() -> Iterator[tuple[slice, Tensor]]:
            return ((rows, self.loss.value_and_gradient(s, self.targets[rows])[1]) for rows, s in self.scores(point))

        return Residual(gradients, self.weights, self.shape[1], self.processes)

    def gradient(self, point: Point) -> Gradient:
        return Gradient(self.features, self.residual(point), self.budget)

    def dual_value(self, point: Point, shrink: float) -> float:
        values = torch.empty_like(self.weights)
        for rows, scores in self.scores(point):
            values[rows] = self.loss.dual_values(scores, self.targets[rows], shrink)
        return float(self.processes.sum(self._total(values)))

    def curvature(self, point: Point, rows: Tensor) -> Curvature:
        moments, along = rows.new_zeros(rows.shape[1] + 1, self.shape[1]), rows.new_zeros(point.rank)
        row_curvatures, squares = torch.empty_like(self.weights), rows.new_zeros(rows.shape[1], rows.shape[1])
        sample = rows.new_zeros(2)  # 1ᵀ H 1 and the trace of H, over the first chunk
        for part, scores in self.scores(point):
            diagonal = self.loss.curvature(scores, self.targets[part])
            if part.start == 0:
                common = self.loss.hessian_product(scores, self.targets[part], torch.ones_like(scores))
                sample += self.weights[part] @ torch.stack([common.sum(1), diagonal.sum(1)], 1)
            weighted = torch.cat([rows[part] * self.weights[part, None], self.weights[part, None]], 1)
            moments += row_product(weighted, diagonal)
            row_curvatures[part] = diagonal.sum(1).clamp_(min=0)
            squares += row_product(weighted, rows[part] * row_curvatures[part, None])[:-1]
            along += self.weights[part] @ self.loss.curvature_along(scores, self.targets[part], point.right)
        moments, squares, along, sample = self.processes.sum_each(moments, squares, along, sample)
        totals, centres, covariance = centred_moments(moments[-1], moments[:-1].T, squares, self.has_intercept)
        share = (sample[0] / sample[1]).abs().nan_to_num(1.0, 1.0)
        return Curvature(
            totals, centres, covariance, along.clamp(min=0), self.weights * row_curvatures / totals.sum(), share
        )

    def covariance(self, row_shares: Tensor, width: int, generator: torch.Generator) -> Covariance:
        return Covariance.sketched(self.features, row_shares, width, generator)

    def atom_curvatures(self, point: Point, embedded: Tensor, right: Tensor) -> Tensor:
        total = right.new_zeros(right.shape[1])
        for rows, scores in self.scores(point):
            along = self.loss.curvature_along(scores, self.targets[rows], right)
            total += self.weights[rows] @ (along * embedded[rows] ** 2)
        return self.processes.sum(total)

    def guess_intercept(self) -> Tensor | None:
        """The scores that predict the mean target."""
        if not self.has_intercept:
            return None
        means = self._exact_weights.new_zeros(self.shape[1])
        if self.targets.ndim == 1:
            means.index_add_(0, self.targets[:], self._exact_weights)
        else:
            for rows in chunks(len(self.targets), self._chunk_rows):
                targets = self.targets[rows] > 0 if self.loss.two_class else self.targets[rows]
                means += self._exact_weights[rows] @ targets.to(means.dtype)
        return invert_link(self.loss.link, self.processes.sum(means)).to(self.dtype)

    def with_best_intercept(self, point: Point) -> tuple[Point, float]:
        if point.bias is None:
            return point, 0.0
        # Near a probability of 1, a value or slope rounds as 1 does, however small it is. The search must know.
        unit = float(self.loss.link == "softmax")

        def evaluate(bias: Tensor, with_sizes: bool) -> tuple[Tensor, Tensor, Tensor | None]:
            values, sums = torch.empty_like(self.weights), self._exact_weights.new_zeros(2, self.shape[1])
            for rows, scores in self.scores(replace(point, bias=bias)):
                values[rows], terms = self.loss.value_and_gradient(scores, self.targets[rows])
                sums[0] += terms.mul_(self.weights[rows, None]).sum(0)  # a matrix product would round more
                if with_sizes:
                    sums[1] += terms.abs_().sum(0)
            sums[1] += unit * self.weights.norm() / self.shape[1]
            value, sums = self.processes.sum_each(self._total(values), sums)
            gradient, term_sizes = sums.to(self.dtype)
            return value + unit, gradient, term_sizes if with_sizes else None

        def hessian_diagonal(bias: Tensor) -> Tensor:
            diagonal = bias.new_zeros(self.shape[1])
            for rows, scores in self.scores(replace(point, bias=bias)):
                diagonal += self.weights[rows] @ self.loss.curvature(scores, self.targets[rows])
            return self.processes.sum(diagonal)

        bias, allowance = best_intercept(evaluate, hessian_diagonal, point.bias, self.processes)
        return replace(point, bias=bias), allowance

    def check_closed_forms(self, origin: Point) -> None:
        scores = self.weights.new_zeros(self.shape[1]) if origin.bias is None else origin.bias
        with self.processes.failing_together():
            if not self.loss.is_built_in:
                sample = sample_of(self.targets)
                self.loss.check_closed_forms(scores.expand(len(sample), -1), sample)

    def check_minimum(self, point: Point) -> None:
        """Refuse a loss that goes below the minimum it declares, or is not finite: a bound would be false."""
        if self.loss.is_built_in:
            return
        extremes = self.weights.new_tensor([-torch.inf, 0.0])
        for rows, scores in self.scores(point):
            values = self.loss.values(scores, self.targets[rows])
            extremes = torch.maximum(extremes, torch.stack([-values.min(), values.isnan().any().to(self.dtype)]))
        lowest, has_nan = self.processes.max(extremes.nan_to_num(0.0, torch.inf, -torch.inf)).tolist()
        if has_nan:
            raise ValueError(f"{type(self.loss).__name__} gave NaN on this data")
        self.loss.check_value(-lowest, self.dtype)

    def in_low_precision(self) -> "ExampleRisk":
        quick = copy(self)
        quick.features = in_low_precision(self.features)
        quick.backward_dtype = torch.bfloat16 if has_low_precision(self.dtype, self.device) else self.dtype
        return quick

    def _total(self, values: Tensor) -> Tensor:
        return weighted_total(values, self._exact_weights)
