"""A cheap local model of the multinomial risk, in which each row sees only a few of the classes.

A class of probability p is on a row's shortlist with a chance that grows with p, and its score is raised to make up for
those left off, as in sampled softmax (Bengio and Senécal, 2008). So the model's Hessian is about the true one. A term
that is linear in the weights makes its gradient exact at the point where it was drawn, as in SVRG (Johnson and Zhang,
2013). It only gives a direction: whoever follows it must check the true risk at the end.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.linalg.operators.low_precision import NearProducts
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.operators.sparse import csr_tensor, weighted_sums
from tracenorm_torch.matrix.risk.base import LOSS_COST, Evaluation, Point, evaluation_cost
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.memory import empty_matrix_after_trim
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.runtime.summation import weighted_total
from tracenorm_torch.runtime.tensor_cores import is_in_bfloat16

_ENTRY_COST = 24  # dense multiply-adds that one entry costs for each unit of rank, over its three sparse products
_USUAL_ENTRIES = 32  # a row, near an optimum
_BFLOAT16_GAIN = 2  # in the speed of a dense evaluation, whose softmax stays in float32
_HESSIAN_SHARE = 0.75  # their entries, against an evaluation's multiply-adds for each unit of rank
_FIRST_LOOK = 8  # lists that are too long are given up after one part in this many of the rows
_AMPLE_ENTRIES = 2**22  # over all rows: where probabilities are flat, lists are thinned to about so many
_THIN_CLASS = 400  # entries: on thinned lists with fewer, a class would mostly fit their noise
_ENTRY_BYTES = 64  # with the temporaries of a draw
_MOST_ENTRIES = 2**31 - 1  # indices are int32
_LEAST_EXPONENT = -40.0  # below it, products with the probabilities would be denormal


class Sampling(NamedTuple):
    """A class of probability p is listed with the chance p · fineness / impurity, or its share of random entries."""

    fineness: float
    random_entries: int  # a row. They show when a long move lifts the classes that were left off


FINE = Sampling(fineness=256, random_entries=4)  # at a quarter of this fineness, late steps gain half of their forecast
NEAR = Sampling(fineness=80, random_entries=4)  # enough while it is the subspace that limits a step's gain
FAR = Sampling(fineness=32, random_entries=24)

NEAR_GAIN = 0.2  # of the objective: a point is near the minimum if the preconditioner expects to gain less
TRUSTED = 0.35  # of the gain that a model forecast: with less, the true risk takes over


def shortlist_room(size: int, rank: int, outputs: int) -> int:
    """The entries a row at which the model would cost half of the true risk, or 0 if lists are seldom that short."""
    embedding, dense = 2 * size * rank, evaluation_cost(size, rank, outputs)
    room = (dense // 2 - embedding) // (_ENTRY_COST * rank + 4 * LOSS_COST) if rank else 0
    return room if room >= _USUAL_ENTRIES else 0


def dense_shortlist_room(features: int, outputs: int) -> int:
    """The same for dense weights, whose model takes two sparse products."""
    room = (features + LOSS_COST // 2) * outputs // (2 * _ENTRY_COST * features // 3 + 4 * LOSS_COST)
    room //= _BFLOAT16_GAIN if is_in_bfloat16() else 1
    return room if room >= 3 * _USUAL_ENTRIES else 0  # a draw and a check must be repaid in a few iterations


def are_hessians_worthwhile(rows: int, size: int, point: Point, budget: int) -> bool:
    """Whether inverting one for each class costs less than the evaluations that it saves, and they fit."""
    entries, evaluation_cost = len(point.right) * point.rank**2, rows * (2 * size + _ENTRY_COST * _USUAL_ENTRIES)
    return entries <= _HESSIAN_SHARE * evaluation_cost and 16 * entries * point.right.itemsize <= budget


class Shortlists:
    """Each row's classes, its own among them, as the pattern of a sparse (n, k) matrix."""

    def __init__(self, positions: Tensor, offsets: Tensor, codes: Tensor, outputs: int) -> None:
        """`positions` are row · k + class, in order. `offsets` are added to the scores there."""
        self.shape, self.offsets = (len(codes), outputs), offsets
        self.rows, self.classes = (positions // outputs).int(), (positions % outputs).int()
        self.own = torch.searchsorted(positions, torch.arange(len(codes), device="cpu") * outputs + codes)
        self.by_class = self.classes.argsort(stable=True).int()
        self.rows_by_class = self.rows[self.by_class]
        self.row_starts, self.class_starts = _starts(self.rows, len(codes)), _starts(self.classes, outputs)

    @classmethod
    def draw(
        cls,
        scores: Iterable[tuple[slice, Tensor]],
        codes: Tensor,
        weights: Tensor,
        sampling: Sampling,
        impurity: float,
        room: int,
        budget: int,
        on_every_list: Tensor | None = None,
    ) -> Self | None:
        """None if they would have more than `room` entries a row, or outgrow the budget.

        `impurity` is Gini's, the mean of 1 − Σ p². A row of no weight gets only its own class.
        """
        level, most = impurity / sampling.fineness, min(budget // (4 * _ENTRY_BYTES), _MOST_ENTRIES)
        positions, offsets, thresholds, count = [], [], None, 0
        for rows, chunk in scores:
            least_chance = sampling.random_entries / chunk.shape[1]
            if thresholds is None:  # one draw serves every chunk, and keeps successive models alike
                length = float(chunk.softmax(1).div_(level).clamp_(max=1).sum(1).mean())
                ample = max(_AMPLE_ENTRIES / len(codes), _USUAL_ENTRIES)
                if length + sampling.random_entries > ample and ample * len(codes) < _THIN_CLASS * chunk.shape[1]:
                    return None
                level *= max(1.0, length / ample)
                thresholds = torch.rand(chunk.shape, generator=generator_from(0), dtype=chunk.dtype, device="cpu")
                thresholds = thresholds.masked_fill_(thresholds < least_chance, -1).mul_(level)
            probabilities = chunk.softmax(1).index_fill_(0, (weights[rows] == 0).nonzero()[:, 0], -torch.inf)
            probabilities.scatter_(1, codes[rows, None], torch.inf)
            if on_every_list is not None:
                probabilities.index_fill_(1, on_every_list, torch.inf)
            listed = (probabilities > thresholds[: len(chunk)]).flatten().nonzero()[:, 0]
            count += len(listed)
            if count > min(room * max(rows.stop, len(codes) // _FIRST_LOOK), most):
                return None
            positions.append(listed + rows.start * chunk.shape[1])
            offsets.append((level / probabilities.flatten()[listed]).clamp_(1, 1 / least_chance).log_())
        return None if thresholds is None else cls(torch.cat(positions), torch.cat(offsets), codes, thresholds.shape[1])

    def evaluate(self, embedded: Tensor, right: Tensor, bias: Tensor | None, weights: Tensor) -> list[Tensor]:
        """The weighted loss of this process's rows, with each softmax taken over a shortlist.

        After it come its gradients in the right factor, in the intercept and in each entry.
        """
        losses, gradient = self._softmax(embedded, right, bias)
        gradient[self.own] -= 1
        gradient *= weights.index_select(0, self.rows)
        by_class = gradient.index_select(0, self.by_class)
        in_right = weighted_sums(embedded, self.rows_by_class, self.class_starts, by_class)
        in_bias = torch.segment_reduce(by_class, "sum", offsets=self.class_starts)
        return [weighted_total(losses, weights.double()), in_right, in_bias, gradient]

    def hessians(self, point: Point, centres: Tensor, weights: Tensor) -> Tensor:
        """(k, r, r): the embedded rows' scatter about each class's centre, weighted by their curvature in its score."""
        _, probabilities = self._softmax(point.embedded, point.right, point.bias)
        curvatures = probabilities.mul_(1 - probabilities).mul_(weights.index_select(0, self.rows))
        roots, counts = curvatures.index_select(0, self.by_class).sqrt_()[:, None], self.class_starts.diff().tolist()
        hessians = empty_matrix_after_trim(centres, len(centres), point.rank**2).view(-1, point.rank, point.rank)
        by_class = zip(self.rows_by_class.split(counts), roots.split(counts), centres, hessians, strict=True)
        for rows, scales, centre, hessian in by_class:
            deviations = point.embedded.index_select(0, rows).sub_(centre).mul_(scales)
            torch.mm(deviations.T, deviations, out=hessian)
        return hessians

    def _softmax(self, embedded: Tensor, right: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each row's loss, and each entry's probability."""
        constants = self.offsets if bias is None else self.offsets + bias.index_select(0, self.classes)
        pattern = csr_tensor(self.row_starts, self.classes, constants, self.shape)
        scores = torch.sparse.sampled_addmm(pattern, embedded, right.T).values()
        scores -= torch.segment_reduce(scores, "max", offsets=self.row_starts).index_select(0, self.rows)
        powers = scores.clamp(min=_LEAST_EXPONENT).exp_()
        sums = torch.segment_reduce(powers, "sum", offsets=self.row_starts)
        return sums.log() - scores[self.own], powers.div_(sums.index_select(0, self.rows))


class ShortlistModel:
    """A `Within` that agrees with the true one, to first order, at a point with factors U√S and V√S.

    The correction is a matrix A Bᵀ of twice the rank, paired with the weights. One that was linear in each factor would
    reward turning both factors together, which leaves the weights as they are.
    """

    def __init__(
        self,
        lists: Shortlists,
        rows: RowMatrix | NearProducts,
        weights: Tensor,
        processes: Processes,
        point: Point,
        true: Evaluation,
    ) -> None:
        self.lists, self.rows, self.weights, self.processes = lists, rows, weights, processes
        left, right, bias = point.left, point.right, point.bias
        sampled = self._sample(left, right, bias)
        _, in_left, in_right, self.in_bias = (one - other for one, other in zip(true, sampled, strict=True))
        singular_values = right.square().sum(0)
        in_right -= product(right / singular_values, product(right.T, in_right))  # `in_left` has this part
        self.left = torch.cat([in_left / singular_values, left / singular_values], 1)
        self.right = torch.cat([right, in_right], 1)
        self.constant = true.value - sampled.value - self._correction(left, right, bias).value

    def __call__(self, left: Tensor, right: Tensor, bias: Tensor | None) -> Evaluation:
        terms = zip(self._sample(left, right, bias), self._correction(left, right, bias), strict=True)
        value, *gradient = (one + other for one, other in terms)
        return Evaluation(value + self.constant, *gradient)

    def _sample(self, left: Tensor, right: Tensor, bias: Tensor | None) -> Evaluation:
        lists, right = self.lists, right.contiguous()
        value, in_right, in_bias, in_entries = lists.evaluate(self.rows.matmul(left), right, bias, self.weights)
        in_left = self.rows.local_rmatmul(weighted_sums(right, lists.classes, lists.row_starts, in_entries))
        return Evaluation(*self.processes.sum_each(value, in_left, in_right, in_bias))

    def _correction(self, left: Tensor, right: Tensor, bias: Tensor | None) -> Evaluation:
        with_left, with_right = product(self.left.T, left), product(self.right.T, right)
        value = (with_left * with_right).sum(dtype=torch.float64)
        if bias is not None:
            value += self.in_bias @ bias
        return Evaluation(value, product(self.left, with_right), product(self.right, with_left), self.in_bias)


def _starts(indices: Tensor, count: int) -> Tensor:
    """Where each index begins, once they are sorted, and then their number."""
    return F.pad(torch.bincount(indices, minlength=count).cumsum(0), (1, 0)).int()
