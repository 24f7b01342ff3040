"""Scores of models on rows that they were not fitted to."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.models.inputs import columns_by_name
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.selection.stopping import Score
from tracenorm_torch.targets import as_array, as_numbers, as_weights, codes_of


@dataclass(frozen=True)
class HeldOut:
    """Examples to score, or those of them that `rows` lists. A class code of −1 is a label unknown to the model."""

    examples: Examples
    rows: Tensor | None = None

    @solving()
    def totals(self, model: LowRankLinear) -> Tensor:
        """Weighted sums over all ranks: the loss, the weight of the rows that have one, the hits, and all weight."""
        data = self.examples if self.rows is None else self.examples.take(self.rows)
        matrix, has_labels = data.matrix, data.classes is not None
        risk = ExampleRisk(matrix, data.targets, data.weights, data.loss, data.outputs, True, data.budget)
        left, right = (part.detach().to(matrix.dtype) for part in (model.left, model.right))
        point = risk.point(Factored(left, right), None if model.bias is None else model.bias.detach().to(right))
        losses, hits = risk.weights.new_zeros(2, matrix.shape[0])
        for rows, scores in risk.scores(point):
            targets = data.targets[rows]
            losses[rows] = data.loss.values(scores, targets.clamp(min=0) if has_labels else targets)
            if has_labels:
                hits[rows] = scores.argmax(1) == targets
        known = data.weights * (data.targets.cpu() >= 0) if has_labels else data.weights
        loss = losses.cpu().double().masked_fill(known == 0, 0) @ known
        return matrix.ranks.sum(
            torch.stack([loss, known.sum(), hits.cpu().double() @ data.weights, data.weights.sum()])
        )


def pooled_score(parts: list[HeldOut], models: list[LowRankLinear]) -> Score:
    """The mean over all held-out rows, each scored by the model that did not see it."""
    totals = torch.stack([part.totals(model) for part, model in zip(parts, models, strict=True)])
    loss, known, hits, weight = totals.sum(0).tolist()
    return Score(loss / known, None if models[0].classes is None else hits / weight)


def validation_set(given: Any, training: Examples) -> tuple[HeldOut, int]:
    """A user's (X, y) or (X, y, sample_weight), checked, and how many of its rows have a class that training lacks."""
    ranks = training.matrix.ranks
    with ranks.failing_together():
        examples = _like(training, *given)
    counted = examples.weights > 0
    is_unknown = torch.zeros_like(counted) if examples.classes is None else examples.targets.cpu() < 0
    rows, unknown = ranks.sum(torch.stack([counted.sum(), (counted & is_unknown).sum()])).tolist()
    if rows == 0:
        raise ValueError("the validation set has no rows, or none of positive weight")
    if training.classes and unknown == rows:
        raise ValueError(
            f"no label of the validation set is among the training classes, such as {training.classes[0]!r}"
        )
    return HeldOut(examples), unknown


def _like(training: Examples, X: Any, y: Any, sample_weight: Any = None) -> Examples:
    like = training.matrix
    X = columns_by_name(X, training.columns)
    matrix = as_matrix(
        X, "the validation X", dtype=like.dtype, device=like.device, ranks=like.ranks, budget=training.budget
    )
    if matrix.shape[1] != like.shape[1]:
        raise ValueError(f"the validation X has {matrix.shape[1]} features, but X has {like.shape[1]}")
    values = as_array(y, "the validation y", matrix.shape[0])
    if values.shape[1:] != training.targets.shape[1:]:
        raise ValueError(f"the validation y has shape {values.shape}, unlike y's {tuple(training.targets.shape)}")
    if training.classes is None:
        targets = as_numbers(values, "the validation y", like.dtype, like.device)
        training.loss.check_targets(targets)
    else:
        targets = codes_of(values, training.classes).to(like.device)
    weights = as_weights(sample_weight, matrix.shape[0])
    if training.class_factors is not None:
        weights = weights * torch.where(targets.cpu() >= 0, training.class_factors[targets.cpu()], 1.0)
    return replace(training, matrix=matrix, targets=targets, weights=weights)
