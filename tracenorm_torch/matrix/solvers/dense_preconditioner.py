"""The L2 solver's guess at the inverse Hessian in dense weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.spectrum import Spectrum
from tracenorm_torch.linalg.operators.base import Sum
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.scatter import Scatter
from tracenorm_torch.matrix.risk.base import Point, positive_diagonal
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.runtime.kernels import product, sum_of_squares
from tracenorm_torch.runtime.memory import chunks, empty_matrix, rows_per_chunk

_LEAST_AXES = 64  # of the covariance, where there are too many features to take them all
_MOST_AXES = 512
_AXES_AN_OUTPUT = 2  # so that finding them costs about four gradients
_DENSE_AXES = 4  # up to this many times as many features, one product with dense rows gives all axes as cheaply
_HARD_ROWS = (16, 128)  # for each output: the fewest that help, and the most that repay their factorisation
_ROWS_A_HARD_ROW = 32  # with fewer rows, applying the hard ones would cost as much as a gradient
_HARD_SHARE = 0.4  # of all curvature: hard rows that hold less save too few iterations
_SHRINKAGE = 0.02  # of an output's curvature stays with the covariance, which keeps the hard rows' system well scaled
_JITTER = 1e-4  # of that system's diagonal, against rounding
_SPILL = 0.5  # an intercept's move also changes the other outputs' gradients, by about this share of its own's square


@dataclass(frozen=True)
class RowCovariance:
    """The rows' covariance about each output's centre: its leading axes, and a diagonal for the rest."""

    spectrum: Spectrum
    rest: Tensor | None  # (d,), or None if the axes span all features


class DensePreconditioner:
    """Each output's Hessian, taken as its own curvature times one covariance, plus the ridge.

    Each intercept follows its output's weights, so that the scores at that output's centre stay put. Under a weak
    ridge a few *hard rows* hold most of an output's curvature. If asked, their terms are taken exactly, by Woodbury's
    identity, and the covariance stands only for the other rows.
    """

    def __init__(
        self, risk: ExampleRisk, ridge: float, point: Point, covariance: RowCovariance | None, wants_hard_rows: bool
    ) -> None:
        self.risk, self.damping = risk, max(ridge, torch.finfo(risk.dtype).tiny ** 0.5)
        hessian = empty_matrix(point.right, len(risk.weights), risk.shape[1])  # the weighted diagonal of each row's
        for rows, scores in risk.scores(point):
            curvature = risk.loss.curvature(scores, risk.targets[rows]).clamp(min=0)
            torch.mul(curvature, risk.weights[rows, None], out=hessian[rows])
        self.diagonal = positive_diagonal(risk.processes.sum(hessian.sum(0)))
        self.centres = risk.pull_back(hessian) / self.diagonal if risk.has_intercept else hessian.new_zeros(risk.shape)
        self.covariance = covariance or self._measure_covariance(hessian.sum(1) / self.diagonal.sum())

        self.axis_scale = self._axis_scale(self.diagonal)
        self.hard_rows: Tensor | None = None  # (k, m, d): each output's inverse loses their Gram matrix, along the axes
        if wants_hard_rows and (count := self._hard_row_count()):
            curvatures, rows_chosen = hessian.topk(count, 0, sorted=False)
            del hessian
            if risk.processes.read(curvatures.sum() / self.diagonal.sum())[0] >= _HARD_SHARE:
                self._take_exactly(rows_chosen.T, curvatures.T)

    def apply(self, in_weights: Tensor, in_bias: Tensor) -> tuple[Tensor, Tensor]:
        """From the gradient's two parts to a step's."""
        axes, rest = self.covariance.spectrum.vectors, self.covariance.rest
        in_weights = without_common_shift(self.risk, in_weights - self.centres * in_bias)
        along = product(axes.T, in_weights)
        moves = along * self.axis_scale
        if self.hard_rows is not None:
            moves -= (along.T.contiguous()[:, None] @ self.hard_rows.mT @ self.hard_rows)[:, 0].T
        if rest is None:
            step = product(axes, moves)
        else:
            step = in_weights.sub_(product(axes, along)).div_(rest[:, None] * self.diagonal + self.damping)
            step += product(axes, moves - product(axes.T, step))
        step = without_common_shift(self.risk, step)
        return step, in_bias / self.diagonal - (self.centres * step).sum(0)

    def estimate_excess(self, in_weights: Tensor, in_bias: Tensor) -> Tensor:
        """The duality gap that is to be expected once the intercept is optimised."""
        change = self.centres * in_bias
        squares = sum_of_squares(in_weights - change) + _SPILL * sum_of_squares(change)
        return (squares / self.damping + in_bias @ (in_bias / self.diagonal)) / 2

    def _axis_scale(self, curvatures: Tensor) -> Tensor:
        """(axes, k): the inverse along each axis, for outputs with these curvatures."""
        variances = self.covariance.spectrum.values.to(curvatures)
        least = torch.finfo(self.risk.dtype).eps * variances[0]
        return 1 / (variances.clamp(min=least)[:, None] * curvatures + self.damping)

    def _hard_row_count(self) -> int:
        """They may take twice the room of X and its scores. Between processes they would cost too much traffic."""
        risk, (features, outputs), (fewest, most) = self.risk, self.risk.shape, _HARD_ROWS
        if self.covariance.rest is not None or risk.processes.size > 1:
            return 0
        room = min(2 * risk.row_count * (features + outputs), risk.budget // (8 * risk.dtype.itemsize))
        count = min(most, risk.row_count // _ROWS_A_HARD_ROW, room // (features * outputs))
        return count if count >= fewest else 0

    def _take_exactly(self, rows: Tensor, curvatures: Tensor) -> None:
        """For each output's hard rows (k, m), and their curvatures."""
        risk, axes = self.risk, self.covariance.spectrum.vectors
        self.axis_scale = self._axis_scale(
            (self.diagonal - curvatures.sum(1)).clamp(min=0) + _SHRINKAGE * self.diagonal
        )
        distinct, positions = rows.unique(return_inverse=True)
        turned, centres = risk.features.take(distinct).matmul(axes), product(self.centres.T, axes)
        roots = self.axis_scale.T.sqrt().contiguous()[:, None]
        identity = torch.eye(rows.shape[1], dtype=risk.dtype, device=risk.device)
        self.hard_rows = turned.new_empty(*rows.shape, len(axes))
        for part in chunks(len(rows), rows_per_chunk(self.hard_rows[0].nbytes, risk.device, risk.budget)):
            block = turned[positions[part]].sub_(centres[part, None]).mul_(roots[part])
            block *= curvatures[part, :, None].sqrt()
            gram = block @ block.mT
            gram.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER).add_(1)
            factors, failures = torch.linalg.cholesky_ex(gram)
            inverses = torch.linalg.solve_triangular(factors, identity, upper=False)
            inverses.masked_fill_(failures[:, None, None] > 0, 0)
            torch.matmul(inverses, block.mul_(roots[part]), out=self.hard_rows[part])

    def _measure_covariance(self, row_shares: Tensor) -> RowCovariance:
        risk = self.risk
        between = self.centres * (self.diagonal / self.diagonal.sum()).sqrt()
        operator = Sum((1.0, Scatter(risk.features, row_shares, None, risk.budget)), (-1.0, Factored(between, between)))
        operator.peers = risk.processes
        count = min(max(_AXES_AN_OUTPUT * risk.shape[1], _LEAST_AXES), _MOST_AXES)
        if risk.shape[0] <= min(_DENSE_AXES * count, 2 * _MOST_AXES) and risk.row_cost >= risk.shape[0]:
            count = risk.shape[0]
        spectrum = Spectrum.of(operator, count)
        if len(spectrum.values) == risk.shape[0]:
            return RowCovariance(spectrum, None)
        assert risk.column_squares is not None
        values = spectrum.values.to(between)
        total = risk.column_squares * (spectrum.mean / risk.column_squares.mean().clamp(min=1e-30))
        rest = total - spectrum.vectors.square() @ values
        return RowCovariance(spectrum, torch.maximum(rest, total / 8).clamp(max=values[-1]))


def without_common_shift(risk: ExampleRisk, weights: Tensor) -> Tensor:
    """Weights less their mean over the outputs, if the loss ignores it. It is 0 at the optimum, and slow to settle."""
    return weights - weights.mean(1, keepdim=True) if risk.ignores_common_shift else weights
