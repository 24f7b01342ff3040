"""The L2 solver's guess at the inverse Hessian in dense weights."""

from collections.abc import Callable

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.covariance import Spectrum
from tracenorm_torch.linalg.operators.base import Sum
from tracenorm_torch.linalg.operators.centered import Centered
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.scatter import Scatter
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.matrix.risk.base import positive_diagonal
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.solvers.row_covariance import RowCovariance
from tracenorm_torch.runtime.kernels import product, sum_of_squares
from tracenorm_torch.runtime.memory import chunks, empty_like, empty_matrix, rows_per_chunk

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


class DensePreconditioner:
    """Each output's Hessian, taken as its own curvature times one covariance, plus the ridge.

    Each intercept follows its output's weights, so that the scores at that output's centre stay put. Under a weak
    ridge a few *hard rows* hold most of an output's curvature. If asked, their terms are taken exactly, by Woodbury's
    identity, and the covariance stands only for the other rows.
    """

    def __init__(
        self,
        risk: ExampleRisk,
        ridge: float,
        weights: Tensor,
        bias: Tensor,
        covariance: RowCovariance | None,
        wants_hard_rows: bool = False,
    ) -> None:
        self.risk, self.damping = risk, max(ridge, torch.finfo(risk.dtype).tiny ** 0.5)
        count = self._hard_row_count() if wants_hard_rows else 0
        has_room = 4 * risk.row_count * bias.nbytes <= risk.budget * risk.processes.size
        is_held = has_room and (risk.is_wide_and_sparse or count > 0)
        held = empty_matrix(bias, len(risk.weights), len(bias)) if is_held else None
        row_curvatures = torch.empty_like(risk.weights)

        def curvature(rows: slice, scores: Tensor) -> Tensor:
            """The weighted diagonal of each row's Hessian."""
            hessian = risk.loss.curvature(scores, risk.targets[rows]).clamp(min=0).mul_(risk.weights[rows, None])
            row_curvatures[rows] = hessian.sum(1)
            if held is not None:
                held[rows] = hessian
            return hessian

        sums, diagonal = risk.processes.sum_each(*risk.local_round_trip(weights, bias, curvature))
        self.diagonal = positive_diagonal(diagonal)
        self.centres = sums.mul_(risk.has_intercept / self.diagonal).contiguous()
        self.height = rows_per_chunk(bias.nbytes, bias.device)  # of the pieces in which dense weights are read
        self.centre_squares = torch.stack([part.square().sum(0) for part in self.centres.split(self.height)]).sum(0)
        self.covariance = covariance or self._measure_covariance(row_curvatures / self.diagonal.sum())
        own = self._own_diagonals(held) if held is not None and risk.is_wide_and_sparse else None
        self.inverse = own or self.covariance.inverse(self.diagonal, self.damping)
        if own is None and held is not None and self.covariance.rest is None:
            curvatures, rows_chosen = held.topk(count, 0, sorted=False)
            held = None
            if risk.processes.read(curvatures.sum() / self.diagonal.sum())[0] >= _HARD_SHARE:
                self._take_exactly(rows_chosen.T, curvatures.T)

    def apply(self, in_weights: Tensor, in_bias: Tensor) -> tuple[Tensor, Tensor]:
        """From the gradient's two parts to a step's."""
        in_weights = torch.addcmul(in_weights, self.centres, in_bias, value=-1, out=empty_like(in_weights))
        step = self.inverse(in_weights)
        in_bias = in_bias / self.diagonal
        for part, centres in zip(step.split(self.height), self.centres.split(self.height), strict=True):
            in_bias -= (centres * part).sum(0)
        return remove_common_shift(self.risk, step), in_bias

    def estimate_excess(self, in_weights: Tensor, in_bias: Tensor) -> Tensor:
        """The duality gap that is to be expected once the intercept is optimised."""
        squares = self.spill(in_bias)
        for part, centres in zip(in_weights.split(self.height), self.centres.split(self.height), strict=True):
            squares += sum_of_squares(torch.addcmul(part, centres, in_bias, value=-1))
        return (squares / self.damping + in_bias @ (in_bias / self.diagonal)) / 2

    def spill(self, in_bias: Tensor) -> Tensor:
        """What optimising the intercept adds to the squared gradient in the weights, through the other outputs."""
        return _SPILL * sum_of_squares(self.centre_squares.sqrt() * in_bias)

    def _own_diagonals(self, curvatures: Tensor) -> Callable[[Tensor], Tensor] | None:
        """A word's curvature lies in the few outputs whose rows have it, so half of the guess is each weight's own."""
        features, shared = self.risk.features, self.covariance.rest
        if not (isinstance(features, Centered) and isinstance(features.matrix, Sparse)) or shared is None:
            return None
        squares, scale = features.matrix.squared.rmatmul(curvatures), features.scale
        means = features.mean if scale is None else features.mean * scale
        squares = squares if scale is None else squares.mul_(scale[:, None] ** 2)
        squares.sub_((self.centres + means[:, None]).square_().mul_(self.diagonal)).clamp_(min=0)
        squares.addr_(shared, self.diagonal).div_(2).add_(self.damping)
        return lambda block: block.div_(squares)

    def _hard_row_count(self) -> int:
        """They may take twice the room of X and its scores. Between processes they would cost too much traffic."""
        risk, (features, outputs), (fewest, most) = self.risk, self.risk.shape, _HARD_ROWS
        if risk.processes.size > 1:
            return 0
        room = min(2 * risk.row_count * (features + outputs), risk.budget // (8 * risk.dtype.itemsize))
        count = min(most, risk.row_count // _ROWS_A_HARD_ROW, room // (features * outputs))
        return count if count >= fewest else 0

    def _take_exactly(self, rows: Tensor, curvatures: Tensor) -> None:
        """For each output's hard rows (k, m), and their curvatures."""
        risk, axes = self.risk, self.covariance.axes
        others = (self.diagonal - curvatures.sum(1)).clamp(min=0) + _SHRINKAGE * self.diagonal
        axis_scale = 1 / (self.covariance.variances[:, None] * others + self.damping)
        distinct, positions = rows.unique(return_inverse=True)
        turned, centres = risk.features.take(distinct).matmul(axes), product(self.centres.T, axes)
        roots = axis_scale.T.sqrt().contiguous()[:, None]
        identity = torch.eye(rows.shape[1], dtype=risk.dtype, device=risk.device)
        hard_rows = turned.new_empty(*rows.shape, len(axes))  # each output's inverse loses their Gram matrix
        for part in chunks(len(rows), rows_per_chunk(hard_rows[0].nbytes, risk.device, risk.budget)):
            block = turned[positions[part]].sub_(centres[part, None]).mul_(roots[part])
            block *= curvatures[part, :, None].sqrt()
            gram = block @ block.mT
            gram.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER).add_(1)
            factors, failures = torch.linalg.cholesky_ex(gram)
            inverses = torch.linalg.solve_triangular(factors, identity, upper=False)
            inverses.masked_fill_(failures[:, None, None] > 0, 0)
            torch.matmul(inverses, block.mul_(roots[part]), out=hard_rows[part])

        def inverse(block: Tensor) -> Tensor:
            along = product(axes.T, block)
            return product(
                axes, along * axis_scale - (along.T.contiguous()[:, None] @ hard_rows.mT @ hard_rows)[:, 0].T
            )

        self.inverse = inverse

    def _measure_covariance(self, row_shares: Tensor) -> RowCovariance:
        risk = self.risk
        assert risk.column_squares is not None
        if risk.is_wide_and_sparse:
            return RowCovariance.of_diagonal(risk.column_squares)
        between = self.centres * (self.diagonal / self.diagonal.sum()).sqrt()
        operator = Sum((1.0, Scatter(risk.features, row_shares, None, risk.budget)), (-1.0, Factored(between, between)))
        operator.peers = risk.processes
        count = min(max(_AXES_AN_OUTPUT * risk.shape[1], _LEAST_AXES), _MOST_AXES)
        if risk.shape[0] <= min(_DENSE_AXES * count, 2 * _MOST_AXES) and risk.row_cost >= risk.shape[0]:
            count = risk.shape[0]
        spectrum = Spectrum.of(operator, count)
        diagonal = risk.column_squares * (spectrum.mean / risk.column_squares.mean().clamp(min=1e-30))
        return RowCovariance.of_axes(spectrum.vectors, spectrum.values, diagonal)


def remove_common_shift(risk: ExampleRisk, weights: Tensor) -> Tensor:
    """Take off the mean over the outputs, in place, if the loss ignores it. Its optimum is 0, and slow to settle."""
    return weights.sub_(weights.mean(1, keepdim=True)) if risk.ignores_common_shift else weights
