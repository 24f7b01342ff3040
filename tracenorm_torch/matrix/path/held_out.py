"""Scores of models on rows that they were not fitted to."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.labels import encode_label_lists
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.matrix.data.examples import Examples, place_targets, read_targets
from tracenorm_torch.matrix.sparse_targets import as_codes, check_targets
from tracenorm_torch.models.inputs import columns_by_name
from tracenorm_torch.models.low_rank import LowRankLinear, score_blocks
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.memory import trim_heap
from tracenorm_torch.runtime.summation import weighted_total
from tracenorm_torch.selection.metrics.base import host_zeros
from tracenorm_torch.selection.stopping import Score
from tracenorm_torch.targets import as_weights

_MANY_SCORES = 2**25  # a reader's small results lie between the freed blocks, and the heap would grow by all of these
_TAKEN_ENTRIES = 2**23  # of a dense X that are copied at once


@dataclass(frozen=True)
class HeldOut:
    """Examples to score, or those of them that `rows` lists. A class code of −1 is a label unknown to the model."""

    examples: Examples
    rows: Tensor | None = None

    @property
    def count(self) -> int:
        return len(self.examples.targets if self.rows is None else self.rows)

    def blocks(self, model: LowRankLinear) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The model's scores, the targets, and the weights on the host, a few rows at a time."""
        examples = self.examples
        size = _TAKEN_ENTRIES // examples.matrix.shape[1] if isinstance(examples.matrix, Dense) else self.count
        for part in [examples] if self.rows is None else map(examples.take, self.rows.split(max(1, size))):
            for rows, scores in score_blocks(model, part.matrix, examples.budget):
                yield scores, part.targets[rows], part.weights[rows]
                if self.count * examples.outputs > _MANY_SCORES:
                    trim_heap()

    @solving()
    def totals(self, model: LowRankLinear) -> Tensor:
        """Weighted sums over all processes: the loss, the weight of the rows that have one, the hits, all weight."""
        totals, has_labels = host_zeros(4), self.examples.classes is not None
        for scores, targets, weights in self.blocks(model):
            scores = scores.to(self.examples.matrix.dtype)
            losses = self.examples.loss.values(scores, targets.clamp(min=0) if has_labels else targets)
            known = weights * (targets.cpu() >= 0) if has_labels else weights
            hits = weights @ (scores.argmax(1) == targets).cpu().double() if has_labels else host_zeros()
            totals += torch.stack([weighted_total(losses.cpu(), known), known.sum(), hits, weights.sum()])
        return self.examples.matrix.processes.sum(totals)


def pooled_score(parts: list[HeldOut], models: list[LowRankLinear]) -> Score:
    """The mean over all held-out rows, each scored by the model that did not see it."""
    totals = torch.stack([part.totals(model) for part, model in zip(parts, models, strict=True)])
    loss, known, hits, weight = totals.sum(0).tolist()
    return Score(loss / known, None if models[0].classes is None else hits / weight)


def validation_set(given: Any, training: Examples) -> tuple[HeldOut, int]:
    """A user's (X, y) or (X, y, sample_weight), checked, and how many of its rows have a class that training lacks."""
    processes = training.matrix.processes
    with processes.failing_together():
        examples = _like(training, *given)
    counted = examples.weights > 0
    is_unknown = torch.zeros_like(counted) if examples.classes is None else examples.codes.cpu() < 0
    rows, unknown = processes.sum(torch.stack([counted.sum(), (counted & is_unknown).sum()])).tolist()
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
        X, "the validation X", dtype=like.dtype, device=like.device, processes=like.processes, budget=training.budget
    )
    if matrix.shape[1] != like.shape[1]:
        raise ValueError(f"the validation X has {matrix.shape[1]} features, but X has {like.shape[1]}")
    y = encode_label_lists(y, training.inputs.get("label_names"), like.processes)
    values = read_targets(y, "the validation y", matrix.shape[0])
    if tuple(values.shape[1:]) != tuple(training.targets.shape[1:]):
        raise ValueError(f"the validation y has shape {values.shape}, unlike y's {tuple(training.targets.shape)}")
    targets = place_targets(values, "the validation y", training.classes, like)
    if training.classes is None:
        check_targets(training.loss, targets)
    weights = as_weights(sample_weight, matrix.shape[0])
    if training.class_factors is not None:
        codes = as_codes(targets).cpu()
        weights = weights * torch.where(codes >= 0, training.class_factors[codes], 1.0)
    return replace(training, matrix=matrix, targets=targets, weights=weights)
