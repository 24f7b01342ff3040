"""A model's best classes and its accuracy, without a matrix of all scores."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.cli.session import Session
from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.io.labels import matched_codes
from tracenorm_torch.io.text import listed
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.memory import chunks, rows_per_chunk
from tracenorm_torch.targets import as_numbers


def score_blocks(model: LowRankLinear, X: Any) -> Iterator[tuple[slice, Tensor]]:
    """The scores of a few rows at a time."""
    dtype = torch.promote_types(model.left.dtype, torch.float32)
    left, right = model.left.detach().to(dtype), model.right.detach().to(dtype)
    bias = None if model.bias is None else model.bias.detach().to(dtype)
    embedded = as_matrix(X, dtype=dtype, device=left.device, check_finite=False).matmul(left)
    for rows in chunks(len(embedded), rows_per_chunk(model.out_features * dtype.itemsize, left.device)):
        yield rows, torch.nn.functional.linear(embedded[rows], right, bias)


def best_classes(scores: Tensor, count: int) -> Tensor:
    """The codes of each row's `count` highest scores. Of tied winners the first leads, as in `model.predict`."""
    return scores.scatter(1, scores.argmax(1, keepdim=True), torch.inf).topk(min(count, scores.shape[1])).indices


def predicted_values(model: LowRankLinear, scores: Tensor) -> Tensor:
    """What a model without classes predicts: values, or the probability of each of many labels."""
    if model.link in ("sigmoid", "sigmoid2", "softmax"):
        return model.probabilities(scores)
    return scores.exp() if model.link == "exp" else scores


def check_targets(data: Dataset, where: str, shape: tuple[int, ...]) -> None:
    """`shape` is that of one row's targets: () for a label, and (k,) for k numbers."""
    assert data.y is not None
    found = data.y.shape[1:]
    if found != shape and not (shape == (1,) and not found and data.y.dtype.kind in "biuf"):
        has, needs = (f"{size[0]} targets" if size else "a label" for size in (found, shape))
        raise ValueError(f"{where} has {has} for each row, but the model is for {needs}")


def measure(model: LowRankLinear, data: Dataset, session: Session) -> dict[str, Any]:
    """A classifier's accuracy, or a regression's error, over all ranks."""
    assert data.y is not None
    names, totals = (_target_totals if model.classes is None else _label_totals)(model, data.X, data.y, session)
    means = dict(zip(names, (session.ranks.sum(totals) / data.total_rows).tolist(), strict=True))
    if "rmse" in means:
        means["rmse"] **= 0.5
    return means | {"examples": data.total_rows, "outputs": model.out_features}


def _label_totals(model: LowRankLinear, X: Any, y: np.ndarray, session: Session) -> tuple[list[str], Tensor]:
    assert model.classes is not None
    codes, unknown = matched_codes(y, model.classes)
    _tell_of_mismatch(model, codes, unknown, session)
    wanted = torch.from_numpy(codes).to(model.left.device)
    hits = torch.zeros(2, dtype=torch.long, device=wanted.device)
    for rows, scores in score_blocks(model, X):
        is_right = best_classes(scores, 5) == wanted[rows, None]
        hits += torch.stack([is_right[:, 0].sum(), is_right.sum()])
    return ["accuracy", "top5"], hits.cpu().double()


def _tell_of_mismatch(model: LowRankLinear, codes: np.ndarray, unknown: list[Any], session: Session) -> None:
    assert model.classes is not None
    parts = session.ranks.gather((unknown, int((codes < 0).sum()), set(codes.tolist())))
    if new := sorted({label for part in parts for label in part[0]}, key=str):
        count = sum(part[1] for part in parts)
        warnings.warn(f"{count:,} examples count as wrong: the model has no class {listed(new)}", stacklevel=1)
    present = set().union(*(part[2] for part in parts))
    if absent := [label for code, label in enumerate(model.classes) if code not in present]:
        session.say(f"the test data has no example of {len(absent):,} of the model's classes: {listed(absent)}")


def _target_totals(model: LowRankLinear, X: Any, y: np.ndarray, session: Session) -> tuple[list[str], Tensor]:
    targets = as_numbers(y.reshape(len(y), model.out_features), "the targets", torch.float64, torch.device("cpu"))
    has_many_labels = model.link in ("sigmoid", "sigmoid2")
    total = targets.new_zeros(1)
    for rows, scores in score_blocks(model, X):
        if has_many_labels:
            total += ((scores.cpu() > 0) == (targets[rows] > 0)).sum()
        else:
            total += (predicted_values(model, scores).cpu() - targets[rows]).square().sum()
    return ["label_accuracy" if has_many_labels else "rmse"], total / model.out_features
