"""Learning from a stream, one batch at a time."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from tracenorm_torch.checks import check_number
from tracenorm_torch.linalg.operators.centered import Moments, center_columns, column_moments
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.losses import Loss, Multinomial, Squared
from tracenorm_torch.losses.base import check_loss
from tracenorm_torch.matrix.options import FitOptions
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.solvers.simplicial.averaged import Averaged, AveragedSteps
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.memory import budget_bytes
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.targets import Label, as_array, as_numbers, as_weights, codes_of, distinct_labels, sorted_classes


class OnlineConditionalGradient:
    """Conditional gradient that sees each batch once: call `partial_fit(X, y)`, and read `model` at any time.

    It keeps an average of the gradients as a dense matrix (Zhang, Shen, Mokhtari, Hassani and Karbasi, 2020), and no
    examples, so it proves no gap.

    Args:
        lam: The penalty's weight. Give this or `radius`.
        radius: A limit on the norm.
        classes: All the labels, if y holds labels.
        loss: `Multinomial()` for labels and `Squared()` for targets by default.
        penalty: The norm, `TraceNorm()` by default.
        intercept: Whether to fit one.
        max_rank: A limit on the rank.
        device: Where to work; by default where the first batch is.
        seed: Makes the run repeatable.

    Attributes:
        examples_seen: The rows of all batches so far.
        model: A copy of the model so far.

    Raises:
        ValueError: If an argument is bad.
    """

    def __init__(
        self,
        *,
        lam: float | None = None,
        radius: float | None = None,
        classes: Sequence[Label] | None = None,
        loss: Loss | None = None,
        penalty: Penalty | None = None,
        intercept: bool = True,
        max_rank: int | None = None,
        device: Device = None,
        seed: int | None = None,
    ) -> None:
        if (lam is None) == (radius is None):
            raise ValueError("give one of lam and radius")
        weight_of_norm = 0.0 if lam is None else check_number("lam", lam, least=0)
        limit = math.inf if radius is None else check_number("radius", radius, above=0) * (1 - 1e-6)
        options = FitOptions(penalty=penalty, max_rank=max_rank, seed=seed)
        options.refuse_l2()
        if options.norm.free_direction(1) is not None:
            raise ValueError(f"{type(penalty).__name__} leaves a part of the weights free: use tn.fit")
        self.classes = None if classes is None else _checked_classes(classes)
        self.loss = check_loss((Squared() if classes is None else Multinomial()) if loss is None else loss)
        self.examples_seen = 0
        self._intercept, self._device, self._weight_seen = intercept, device, 0.0
        self._steps = AveragedSteps(options.norm, weight_of_norm, limit, max_rank, generator_from(seed))
        self._state: Averaged | None = None
        self._centre: Tensor | None = None  # the first batch's mean: any fixed centre keeps the intercept apart

    @solving()
    def partial_fit(self, X: Any, y: Any, *, sample_weight: Any = None) -> Self:
        """Take one step on a batch, in any form that `tn.fit` takes, and return this learner.

        A batch that is bad, or unlike the earlier ones, is a ValueError and changes nothing.
        """
        matrix = self._checked_features(X)
        targets, weights = self._checked_targets(y, matrix), as_weights(sample_weight, matrix.shape[0])
        if (weight := float(weights.sum())) == 0:
            return self
        centre, weights = self._centre, weights / weight
        if centre is None:
            centre = column_moments(matrix, weights.to(matrix.device, matrix.dtype)).mean.to(matrix.dtype)
            centre = centre * self._intercept
        variance = matrix.column_squares(weights.to(centre), centre)
        features = center_columns(matrix, Moments(centre, variance))
        outputs = targets.shape[1] if self.classes is None else len(self.classes)
        budget = budget_bytes(None, matrix.device)
        batch = ExampleRisk(features, targets, weights, self.loss, outputs, self._intercept, budget, variance)
        share = 2 * weight / (self._weight_seen + 2 * weight)  # later batches, met nearer the optimum, count more
        # Real targets may lie far from 0. Classes that the first batch lacks would have no finite intercept.
        state = self._state or Averaged.at_zero(batch, fits_intercept=self.loss.link == "identity")
        self._state = self._steps.step(batch, state, share)
        self._centre, self._weight_seen = centre, self._weight_seen + weight
        self.examples_seen += matrix.shape[0]
        return self

    @property
    def model(self) -> LowRankLinear:
        """A copy of the model so far."""
        if self._state is None or self._centre is None:
            raise ValueError("there is no model before the first call of partial_fit")
        weights, bias = self._state.weights, self._state.bias
        bias = None if bias is None else bias - weights.T @ self._centre
        return LowRankLinear(weights.left, weights.right, bias, self.classes, link=self.loss.link)

    def _checked_features(self, X: Any) -> RowMatrix:
        if self._centre is None:
            return as_matrix(X, device=self._device)
        matrix = as_matrix(X, dtype=self._centre.dtype, device=self._centre.device)
        if matrix.shape[1] != len(self._centre):
            raise ValueError(f"X has {matrix.shape[1]} features, but earlier batches had {len(self._centre)}")
        return matrix

    def _checked_targets(self, y: Any, matrix: RowMatrix) -> Tensor:
        values = as_array(y, "y", matrix.shape[0])
        if (values.ndim == 1) != (self.classes is not None):
            raise ValueError("for labels (n,) give classes=, and for targets (n, k) leave it out")
        if self.classes is None:
            targets = as_numbers(values, "y", matrix.dtype, matrix.device)
            if self._state is not None and targets.shape[1] != (outputs := self._state.weights.shape[1]):
                raise ValueError(f"y has {targets.shape[1]} columns, but earlier batches had {outputs}")
        else:
            codes = codes_of(values, self.classes)
            if len(unknown := torch.nonzero(codes < 0)):
                raise ValueError(f"the label {values.tolist()[int(unknown[0])]!r} is not among the classes")
            targets = codes.to(matrix.device)
        self.loss.check_targets(targets)
        return targets


def _checked_classes(classes: Sequence[Label]) -> list[Label]:
    return sorted_classes(distinct_labels(as_array(classes, "classes", len(classes)).ravel(), "classes")[0])
