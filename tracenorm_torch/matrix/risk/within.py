"""The risk of examples inside a subspace. This loop is where a fit spends most of its time."""

import torch
from torch import Tensor

from tracenorm_torch.losses.base import Loss
from tracenorm_torch.matrix.risk.base import Evaluation
from tracenorm_torch.matrix.sparse_targets import Targets
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.memory import chunks
from tracenorm_torch.runtime.summation import RowSum, weighted_total


class ExamplesWithin:
    """The risk of scores rows @ left @ right.T + bias, and its gradient, in one exchange between processes.

    A chunk of rows goes through all its products while it is in cache. Backward products take `backward_dtype`.
    """

    def __init__(
        self,
        rows: Tensor,
        targets: Targets,
        weights: Tensor,
        loss: Loss,
        processes: Processes,
        chunk_rows: int,
        backward_dtype: torch.dtype,
    ) -> None:
        self.rows, self.targets, self.weights, self.loss, self.processes = rows, targets, weights, loss, processes
        self.backward_dtype, self.spans = backward_dtype, list(chunks(len(rows), chunk_rows))
        self.columns = [self._weighted_columns(span) for span in self.spans]

    def __call__(self, left: Tensor, right: Tensor, bias: Tensor | None) -> Evaluation:
        size, rank, outputs = *left.shape, len(right)
        values = left.new_empty(len(self.rows))
        if 2 * size * outputs <= 3 * rank * (size + outputs):  # with few outputs the factors save no work
            in_weights = self._in_weights(product(left, right.T), bias, values)
            value, in_weights = self.processes.sum_each(weighted_total(values, self.weights), in_weights)
            return Evaluation(value, product(in_weights[:-1], right), product(in_weights[:-1].T, left), in_weights[-1])
        in_left, in_right = self._in_factors(left, right, bias, values)
        value, in_left, in_right = self.processes.sum_each(weighted_total(values, self.weights), in_left, in_right)
        return Evaluation(value, in_left[:-1], in_right[:-1].T, in_right[-1])

    def _in_weights(self, weights: Tensor, bias: Tensor | None, values: Tensor) -> Tensor:
        total = RowSum(weights, len(weights) + 1, weights.shape[1])
        for span, columns in zip(self.spans, self.columns, strict=True):
            values[span], gradient = self.loss.value_and_gradient(
                product(self.rows[span], weights, bias), self.targets[span]
            )
            total.add_product(columns, gradient.to(self.backward_dtype))
        return total.total()

    def _in_factors(self, left: Tensor, right: Tensor, bias: Tensor | None, values: Tensor) -> tuple[Tensor, Tensor]:
        in_left = RowSum(left, len(left) + 1, left.shape[1])
        in_right = RowSum(left, left.shape[1] + 1, len(right))
        forward, backward = right.T.contiguous(), right.to(self.backward_dtype).contiguous()
        for span, columns in zip(self.spans, self.columns, strict=True):
            embedded = product(self.rows[span], left)
            values[span], gradient = self.loss.value_and_gradient(product(embedded, forward, bias), self.targets[span])
            gradient = gradient.to(self.backward_dtype)
            in_left.add_product(columns, product(gradient, backward))
            in_right.add_product(self._weighted_columns(span, embedded), gradient)
        return in_left.total(), in_right.total()

    def _weighted_columns(self, span: slice, rows: Tensor | None = None) -> Tensor:
        """[rows, 1]ᵀ times the weights, contiguous as the kernels want it."""
        rows = self.rows[span] if rows is None else rows
        columns = rows.new_empty(rows.shape[1] + 1, len(rows))
        columns[-1] = self.weights[span]
        torch.mul(rows.T, columns[-1], out=columns[:-1])
        return columns.to(self.backward_dtype)
