"""The weighted mean of a loss over examples. Scores exist only a chunk of rows at a time."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.factored import is_large_identity
from tracenorm_torch.linalg.operators.low_precision import has_low_precision, in_low_precision
from tracenorm_torch.linalg.operators.rows import RowMap, RowMatrix
from tracenorm_torch.linalg.operators.views import Masked, TwoWay
from tracenorm_torch.losses.base import Loss
from tracenorm_torch.losses.multinomial import Multinomial, entropy_terms, shrunk_entropies
from tracenorm_torch.matrix.risk.base import Curvature, Evaluation, Point, Risk, Within, centred_moments, product_costs
from tracenorm_torch.matrix.risk.intercept import (
    LISTED,
    ListedHessian,
    Scores,
    best_intercept,
    invert_link,
    listed_hessian,
    softmax_hessian,
)
from tracenorm_torch.matrix.risk.residual import Gradient, NullResidual, Residual
from tracenorm_torch.matrix.risk.shortlist import shortlist_room
from tracenorm_torch.matrix.sparse_targets import Targets, as_codes, sample_of
from tracenorm_torch.runtime.deadline import has_deadline
from tracenorm_torch.runtime.kernels import backward_product, product, wants_contiguous_operand
from tracenorm_torch.runtime.memory import MIB, chunks, rows_per_chunk
from tracenorm_torch.runtime.summation import RowSum, row_product, weighted_total
from tracenorm_torch.runtime.tensor_cores import aligned_columns, is_in_bfloat16, reduced_precision

_CHEAP_WORK = 2**25  # n·d·k of a problem whose certificate takes about as long as a step's overhead
_FEW_CLASSES = 256  # up to here the intercept's whole Hessian costs less than the evaluations that it saves
_SAMPLED_ROWS = 4096  # they give the curvature along an atom closely enough for a first step
_ALONG_STRIDE = 3  # with many rows and outputs, one in so many gives the curvature along the right factor
_PASSES_COST = 500  # multiply-adds that outlast the passes over one dense weight in a product with sparse rows
NARROW = 1024  # features, whose whole covariance is cheap
_COSTLY_RANK = 32  # from here on, computing scores again takes longer than reading them
_LONG_PASS = 2**27  # scores, which take a CPU a good part of a second
_MOST_HELD = 256 * MIB
_TINY_ENTRIES = 2**20  # of an X whose centring and scaling would cost more in calls than a copy does in memory


def is_wide_and_sparse(rows: RowMatrix) -> bool:
    """Whether products with X cost less than those with a basis of its columns would, as for text. All must ask."""
    return not rows.processes.any(not rows.is_sparse or rows.shape[1] <= max(NARROW, 2 * rows.row_cost))


def has_plain_labels(loss: Loss, targets: Targets) -> bool:
    """Whether the loss is the cross-entropy of one label a row, for which much is known in closed form."""
    return type(loss) is Multinomial and loss.is_built_in and not loss.label_smoothing and targets.ndim == 1


class ExampleRisk(Risk):
    """Σ wᵢ · loss(xᵢ W + b, yᵢ), for weights that sum to one over all processes."""

    _held: tuple[Point, Tensor] | None = None  # a point, and its scores without the intercept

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
        self.has_plain_labels = has_plain_labels(loss, targets)
        self.may_cancel = not loss.is_built_in or (loss.link in ("softmax", "exp") and not self.has_plain_labels)
        self._exact_weights = weights.to(self.device, torch.float64)
        has_all_rows = weights.device.type == "cpu" and bool(weights.all())
        # A row of no weight is made zero: its loss might overflow, and 0 times that is NaN.
        self._rows = features if has_all_rows else Masked(features, self._exact_weights == 0)
        self._chunk_rows = rows_per_chunk(outputs * self.dtype.itemsize, self.device, budget, cpu_bytes=4 * MIB)
        if self.device.type == "cpu":  # a chunk must be worth the pass over the right factor
            self._chunk_rows = max(self._chunk_rows, min(64, budget // (16 * outputs * self.dtype.itemsize)))
        self.row_cost = self.processes.agree(features.row_cost)
        self.is_wide_and_sparse = is_wide_and_sparse(features)
        counts, are_on_gpus = zip(
            *self.processes.gather((len(targets), features.is_resident and self.device.type != "cpu")), strict=True
        )
        self.row_count, self.is_on_gpus = sum(counts), all(are_on_gpus)
        self.is_half = features.is_half and features.is_resident
        self.is_cheap = self.row_count * features.shape[1] * outputs <= _CHEAP_WORK

    @property
    def codes(self) -> Tensor:
        """The targets, where they are labels."""
        return as_codes(self.targets)

    def embed(self, left: Tensor) -> Tensor:
        return self._rows.matmul(left) if left.shape[1] else left.new_zeros(self.features.shape[0], 0)

    def pull_back(self, block: Tensor) -> Tensor:
        return self.features.rmatmul(block)

    def scores(self, point: Point) -> Scores:
        """The scores, in chunks that the caller may overwrite."""
        spans, held = chunks(len(point.embedded), self._chunk_rows), self._held
        if held is None or held[0].embedded is not point.embedded or held[0].right is not point.right:
            held = (point, point.embedded) if is_large_identity(point.right) else None
        if held is not None:
            return ((rows, held[1][rows] + (0 if point.bias is None else point.bias)) for rows in spans)
        right = point.right.T.contiguous()
        return ((rows, product(point.embedded[rows], right, point.bias)) for rows in spans)

    @contextmanager
    def holding(self, point: Point) -> Iterator[None]:
        size = len(point.embedded) * self.shape[1] * self.dtype.itemsize
        if point.rank >= _COSTLY_RANK and not self.is_cheap and size <= min(self.budget // 8, _MOST_HELD):
            self._held = point, product(point.embedded, point.right.T)
        try:
            yield
        finally:
            self._held = None

    def value(self, point: Point) -> Tensor:
        if self.has_plain_labels and not point.rank and not self.is_cheap:  # all rows have the same scores
            logs = self._null_scores(point).to(self._exact_weights.dtype).log_softmax(0)
            return self.processes.sum(self._total(-logs[self.codes]))
        values = torch.empty_like(self.weights)
        for rows, scores in self.scores(point):
            targets = self.targets[rows]
            if self.has_plain_labels:  # torch's own cross-entropy rounds a tiny loss as it does 1
                values[rows], _ = self.loss.value_and_gradient(scores, targets)
            else:
                values[rows] = self.loss.values(scores, targets)
        return self.processes.sum(self._total(values))

    def evaluate(self, point: Point) -> Evaluation:
        in_embedded = torch.empty_like(point.embedded)
        value, in_right = self.processes.sum_each(*self._backward(point, in_embedded))
        return Evaluation(value, in_embedded, in_right[:-1].T, in_right[-1])

    def evaluate_dense(self, weights: Tensor, bias: Tensor | None, rows: RowMatrix | None = None) -> list[Tensor]:
        """The value at dense weights, and its gradient in them and in the intercept. `rows` stand in for X."""
        values = torch.empty_like(self.weights)

        def residual(part: slice, scores: Tensor) -> Tensor:
            values[part], gradient = self.loss.value_and_gradient(scores, self.targets[part])
            return gradient.mul_(self.weights[part, None])

        gradients = self.local_round_trip(weights, bias, residual, rows)
        return self.processes.sum_each(self._total(values), *gradients)

    def local_round_trip(
        self, weights: Tensor, bias: Tensor | None, of_scores: RowMap, rows: RowMatrix | None = None
    ) -> tuple[Tensor, Tensor]:
        """This process's Xᵀ B and B's column sums, for a function B of the scores, which it gets a chunk at a time."""

        def through(part: slice, scores: Tensor) -> Tensor:
            if len(scores) <= self._chunk_rows:
                return of_scores(part, scores)
            for chunk in chunks(len(scores), self._chunk_rows):
                scores[chunk] = of_scores(slice(part.start + chunk.start, part.start + chunk.stop), scores[chunk])
            return scores

        bias = weights.new_zeros(self.shape[1]) if bias is None else bias
        return (self._rows if rows is None else rows).local_round_trip(weights, bias, through, self.budget)

    def all_rows(self) -> RowMatrix:
        """X itself where the device holds it dense, and else the one dense copy."""
        is_tiny = self.device.type == "cpu" and self.features.shape[0] * self.shape[0] <= _TINY_ENTRIES
        return self._rows if self.features.is_resident and not is_tiny else super().all_rows()

    @property
    def given_rows(self) -> RowMatrix:
        return self._rows

    def within(self, rows: RowMatrix) -> Within:
        """A fit spends most of its time here. Processes make one exchange for each evaluation."""
        back = cache(lambda: self._for_pull_backs(rows))

        def evaluate(left: Tensor, right: Tensor, bias: Tensor | None) -> Evaluation:
            rank = left.shape[1]
            if self._suits_dense_weights(rows, rank):
                with reduced_precision(False, is_in_bfloat16()):  # TF32 must not round the weights
                    weights = product(left, right.T)
                value, in_weights, in_bias = self.evaluate_dense(weights, bias, rows)
                return Evaluation(value, product(in_weights, right), product(in_weights.T, left), in_bias)
            left, right = aligned_columns(left), aligned_columns(right)
            embedded = rows.matmul(left)
            value, in_right = self._backward(Point(left, right, bias, embedded), in_embedded=embedded)
            value, in_left, in_right = self.processes.sum_each(value, back().local_rmatmul(embedded), in_right)
            return Evaluation(value, in_left[:, :rank], in_right[:rank].T, in_right[-1])

        return evaluate

    def gradient_within(self, point: Point, rows: RowMatrix) -> Tensor:
        total = RowSum(self.weights, rows.shape[1], self.shape[1])
        for part, block, scores in self._scores_beside(point, rows):
            _, gradient = self.loss.value_and_gradient(scores, self.targets[part])
            total.add_product((block * self.weights[part, None]).T, gradient)
        return self.processes.sum(total.total())

    def cost_of(self, rows: RowMatrix) -> float:
        """Their `row_cost`, the same on every process."""
        return self.row_cost if rows is self._rows or rows.is_sparse else rows.shape[1]

    def has_local_model(self, size: int, rank: int) -> bool:
        """Whether shortlists of classes are likely to pay, in a subspace of this size.

        They are for plain labels on CPUs. A GPU's dense products are too quick to gain by sparse ones.
        """
        if self.is_cheap or not self.has_plain_labels or not shortlist_room(size, rank, self.shape[1]):
            return False
        return not self.processes.any(self.device.type != "cpu")

    def residual(self, point: Point) -> Residual:
        def gradients() -> Iterator[tuple[slice, Tensor]]:
            return ((rows, self.loss.value_and_gradient(s, self.targets[rows])[1]) for rows, s in self.scores(point))

        residual = Residual(gradients, self.weights, self.shape[1], self.processes)
        if self.has_plain_labels and not point.rank and self.shape[1] > _FEW_CLASSES:
            return NullResidual(residual, self._null_scores(point).softmax(0), self.codes)
        return residual

    def gradient(self, point: Point) -> Gradient:
        return Gradient(self.features, self.residual(point), self.budget)

    def dual_value(self, point: Point, shrink: float) -> float:
        values = torch.empty_like(self.weights)
        for rows, scores in self.scores(point):
            values[rows] = self.loss.dual_values(scores, self.targets[rows], shrink)
        return float(self.processes.sum(self._total(values)))

    def dual_function(self, point: Point) -> Callable[[float], float]:
        """For plain labels, one pass serves every shrink."""
        if not self.has_plain_labels:
            return super().dual_function(point)
        terms = self.weights.new_empty(len(self.weights), 2)
        for rows, scores in self.scores(point):
            terms[rows] = entropy_terms(scores, self.codes[rows])
        terms = terms.to(self._exact_weights.dtype)
        return lambda shrink: float(self.processes.sum(self._total(shrunk_entropies(terms, shrink))))

    def pass_seconds(self, rank: int | None) -> float:
        if self.row_count * self.shape[1] < _LONG_PASS or not self.processes.any(has_deadline()):
            return 0.0
        if rank is None:  # the rank that costs as much
            rank = int(self.row_cost + _PASSES_COST * self.shape[0] / self.row_count)
        targets, seconds = self.targets[: min(self._chunk_rows, len(self.weights))], []
        embedded = self.weights.new_zeros(len(targets), rank + 1)
        right = self.weights.new_zeros(rank + 1, self.shape[1])
        for _ in range(3):
            began = time.perf_counter()
            float(product(self.loss.value_and_gradient(product(embedded, right), targets)[1], right.T).sum())
            seconds.append((time.perf_counter() - began) * len(self.weights) / max(len(targets), 1))
        return max(self.processes.gather(min(seconds)))

    def curvature(self, point: Point, rows: RowMatrix) -> Curvature:
        like, size = point.right, rows.shape[1]
        totals, moments = like.new_zeros(self.shape[1]), like.new_zeros(size, self.shape[1])
        row_curvatures, squares = torch.empty_like(self.weights), like.new_zeros(size, size)
        along, sample = like.new_zeros(point.rank), like.new_zeros(2)  # 1ᵀ H 1 and H's trace, over the first chunk
        stride = _ALONG_STRIDE if self.row_count > 2 * _SAMPLED_ROWS and self.shape[1] > _FEW_CLASSES else 1
        for part, block, scores in self._scores_beside(point, rows):
            weights, targets = self.weights[part], self.targets[part]
            if stride == 1:
                diagonal, along_right = self.loss.curvatures(scores, targets, point.right)
            else:
                diagonal = self.loss.curvature(scores, targets)
                along_right = stride * self.loss.curvature_along(scores[::stride], targets[::stride], point.right)
            if part.start == 0:
                common = self.loss.hessian_product(scores, targets, torch.ones_like(scores))
                sample += weights @ torch.stack([common.sum(1), diagonal.sum(1)], 1)
            weighted = diagonal * weights[:, None]
            totals += weighted.sum(0)
            moments += row_product(block, weighted)
            row_curvatures[part] = weighted.sum(1).clamp_(min=0)
            squares += row_product(block, block * row_curvatures[part, None])
            along += weights[::stride] @ along_right
        totals, moments, squares, along, sample = self.processes.sum_each(totals, moments, squares, along, sample)
        totals, centres, covariance = centred_moments(totals, moments.T, squares, self.has_intercept)
        share = (sample[0] / sample[1]).abs().nan_to_num(1.0, 1.0)
        return Curvature(totals, centres, covariance, along.clamp(min=0), row_curvatures / totals.sum(), share)

    def atom_curvatures(self, point: Point, embedded: Tensor, right: Tensor) -> Tensor:
        total, risk = right.new_zeros(right.shape[1]), self
        if self.has_plain_labels and self.shape[1] > _FEW_CLASSES:
            risk, rows = self.sample(min(max(_SAMPLED_ROWS, 2 * self.shape[1]), 2 * _SAMPLED_ROWS))
            point, embedded = replace(point, embedded=point.embedded[rows]), embedded[rows]
        for part, scores in self.scores(point):
            along = self.loss.curvature_along(scores, risk.targets[part], right)
            total += risk.weights[part] @ (along * embedded[part] ** 2)
        return self.processes.sum(total)

    def sample(self, count: int) -> tuple["ExampleRisk", Tensor | slice]:
        """For labels: the risk of about so many of each process's rows, and their places. It serves only for scores."""
        if len(self.weights) <= 2 * count:
            return self, slice(None)
        part, rows = copy(self), _stratified_sample(self._exact_weights, count)
        part.targets = self.codes[rows]
        part._exact_weights = self._exact_weights.sum().expand(count) / count
        part.weights = part._exact_weights.to(self.dtype)
        return part, rows

    def guess_intercept(self) -> Tensor | None:
        """The scores that predict the mean target."""
        if not self.has_intercept:
            return None
        means = self._exact_weights.new_zeros(self.shape[1])
        if self.targets.ndim == 1:
            means.index_add_(0, self.codes, self._exact_weights)
        else:
            for rows in chunks(len(self.targets), self._chunk_rows):
                targets = self.targets[rows] > 0 if self.loss.two_class else self.targets[rows]
                means += self._exact_weights[rows] @ targets.to(means.dtype)
        return invert_link(self.loss.link, self.processes.sum(means)).to(self.dtype)

    def with_best_intercept(self, point: Point) -> tuple[Point, float]:
        if point.bias is None:
            return point, 0.0
        # Near a probability of 1, a value or slope rounds as 1 does, however small it is. The search must know.
        unit = float(self.loss.link == "softmax" or (self.may_cancel and self.targets.ndim == 1))
        outputs = self.shape[1]
        is_long = point.rank and outputs > _FEW_CLASSES and self.row_count * outputs >= _LONG_PASS / 2
        # 64 bytes for each listed class of a row: its root, its index and the temporaries of a sweep.
        has_room = self.device.type == "cpu" and 64 * LISTED * len(self.weights) <= self.budget
        is_listed = self.has_plain_labels and is_long and not self.processes.any(not has_room)

        def evaluate(bias: Tensor, with_sizes: bool) -> tuple[Tensor, Tensor, Tensor | None]:
            values, sums = torch.empty_like(self.weights), self._exact_weights.new_zeros(2, outputs)
            for rows, scores in self.scores(replace(point, bias=bias)):
                values[rows], terms = self.loss.value_and_gradient(scores, self.targets[rows])
                sums[0] += terms.mul_(self.weights[rows, None]).sum(0)  # a matrix product would round more
                if with_sizes:
                    sums[1] += terms.abs_().sum(0)
            if not self.has_plain_labels:  # whose slopes keep their digits, so that a tiny objective can be proved
                sums[1] += unit * self.weights.norm() / outputs
            value, sums = self.processes.sum_each(self._total(values), sums)
            gradient, term_sizes = sums.to(self.dtype)
            return value + unit, gradient, term_sizes if with_sizes else None

        def hessian(bias: Tensor) -> Tensor | ListedHessian:
            scores = self.scores(replace(point, bias=bias))
            if self.has_plain_labels and 2 < outputs <= _FEW_CLASSES:
                return softmax_hessian(scores, self.weights, outputs, self.processes)
            if is_listed:
                return listed_hessian(scores, self.loss, self.codes, self.weights, outputs, self.processes)
            diagonal = bias.new_zeros(outputs)
            for rows, chunk in scores:
                diagonal += self.weights[rows] @ self.loss.curvature(chunk, self.targets[rows])
            return self.processes.sum(diagonal)

        bias, allowance = best_intercept(evaluate, hessian, point.bias, self.processes)
        return replace(point, bias=bias), allowance

    def check_closed_forms(self, null: Point) -> None:
        with self.processes.failing_together():
            if not self.loss.is_built_in:
                sample = sample_of(self.targets)
                self.loss.check_closed_forms(self._null_scores(null).expand(len(sample), -1), sample)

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

    def _backward(self, point: Point, in_embedded: Tensor) -> tuple[Tensor, Tensor]:
        """This process's terms of the value, and of the gradient in [right, bias]ᵀ. It fills in `in_embedded`.

        That may be `point.embedded` itself: a chunk goes through all its products before the next is read.
        """
        values, in_factor = torch.empty_like(self.weights), RowSum(self.weights, point.rank + 1, self.shape[1])
        right = point.right.to(self.backward_dtype).contiguous()
        for rows, scores in self.scores(point):
            values[rows], gradient = self.loss.value_and_gradient(scores, self.targets[rows])
            gradient, weights = gradient.to(self.backward_dtype), self.weights[rows]
            columns = scores.new_empty(point.rank + 1, len(scores))  # contiguous, as the kernels want it
            columns[-1] = weights
            torch.mul(point.embedded[rows].T, weights, out=columns[:-1])
            in_factor.add_product(columns.to(self.backward_dtype), gradient)
            torch.mul(backward_product(gradient, right), weights[:, None], out=in_embedded[rows])
        return self._total(values), in_factor.total()

    def _null_scores(self, point: Point) -> Tensor:
        return self.weights.new_zeros(self.shape[1]) if point.bias is None else point.bias

    def _suits_dense_weights(self, rows: RowMatrix, rank: int) -> bool:
        """Whether the factors save no work: there are few outputs, or sparse rows outnumber the features."""
        size, outputs = rows.shape[1], self.shape[1]
        by_weights, by_factors = product_costs(self.cost_of(rows), rank, outputs)
        forming = (3 * rank + _PASSES_COST * rows.is_sparse) * size * outputs * self.processes.size / self.row_count
        return by_weights + forming <= by_factors and 8 * size * outputs * self.dtype.itemsize <= self.budget

    def _for_pull_backs(self, rows: RowMatrix) -> RowMatrix:
        """The rows in the form whose products with blocks of gradients are quickest. X itself is never copied."""
        if rows is self._rows or rows.is_sparse:
            return self.features  # such a block is zero in the masked rows
        if is_in_bfloat16():
            return rows
        if wants_contiguous_operand(self.dtype, self.device) and not self.is_cheap:
            return TwoWay(rows, self.backward_dtype)
        return rows if self.backward_dtype == self.dtype else in_low_precision(rows)

    def _scores_beside(self, point: Point, rows: RowMatrix) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Chunks of `rows`, each with its scores."""
        right = point.right.T.contiguous()
        for part, block in rows.pieces(self._chunk_rows):
            yield part, block, product(point.embedded[part], right, point.bias)

    def _total(self, values: Tensor) -> Tensor:
        return weighted_total(values, self._exact_weights)


def _stratified_sample(weights: Tensor, count: int) -> Tensor:
    """One row from each of `count` equal parts of the weight. The golden ratio keeps it out of step with any order."""
    parts, sums = torch.arange(count, dtype=weights.dtype, device=weights.device), weights.cumsum(0)
    places = (parts + (parts * (5**0.5 - 1) / 2).frac()) / count * sums[-1]
    return torch.searchsorted(sums, places, right=True).clamp_(max=len(sums) - 1)
