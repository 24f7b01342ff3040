"""A scikit-learn scorer on one fold, whose training or test rows may lack a class.

Scorers of probabilities match the columns with the labels that the test rows have, and fail if the counts differ.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.sklearn.classifier import LowRankClassifier, TraceNormClassifier

_UNSEEN_SCORE = -1e30  # of a class that the fold never trained on: a probability of 0, yet finite, as metrics demand


def score_fold(
    owner: LowRankClassifier,
    scorer: Callable[..., float],
    model: LowRankLinear,
    X: Any,
    y: np.ndarray,
    weights: np.ndarray | None,
    test: np.ndarray,
) -> float:
    """The score of a fold's model on the rows `test`, or NaN if it is undefined there."""

    def score(classes: np.ndarray, rows: np.ndarray, labels: np.ndarray, row_weights: np.ndarray | None) -> float:
        weighing = {} if row_weights is None else {"sample_weight": row_weights}
        return scorer(_as_estimator(model, classes, owner), X[rows], labels, **weighing)

    classes, labels = owner.classes_, y[test]
    test_weights = None if weights is None else weights[test]
    missing = classes[:0] if y.ndim == 2 else np.setdiff1d(classes, labels)
    if not len(missing):
        return score(classes, test, labels, test_weights)

    # Rows of no weight name the missing classes, and leave a mean over rows, such as the log loss, exact.
    padded_rows = np.pad(test, (0, len(missing)), "edge")
    padded_weights = np.pad(np.ones(len(test)) if test_weights is None else test_weights, (0, len(missing)))
    readings = [
        (classes, test, labels, test_weights),
        (classes, padded_rows, np.concatenate([labels, missing]), padded_weights),
    ]
    # A mean over classes, such as the area under ROC curves, exists only for those that are there.
    if len(present := np.unique(labels)) > 1:
        readings.append((present, test, labels, test_weights))
    errors = []
    for reading in readings:
        try:
            if not np.isnan(value := score(*reading)):
                return value
        except (ValueError, TypeError) as error:  # a TypeError, if the scorer takes no weights
            errors.append(error)
    if len(errors) == len(readings):
        raise errors[0]
    return np.nan


def _as_estimator(model: LowRankLinear, classes: np.ndarray, owner: LowRankClassifier) -> TraceNormClassifier:
    """The model as the fitted estimator that a scorer expects, with exactly these classes."""
    classifier = TraceNormClassifier(loss=owner.loss)
    classifier.model_ = model if model.classes is None else _with_classes(model, classes.tolist())
    classifier.classes_, classifier._indicator_dtype = classes, owner._indicator_dtype
    classifier.n_features_in_, classifier.rank_ = owner.n_features_in_, model.rank
    return classifier


@torch.no_grad()
def _with_classes(model: LowRankLinear, classes: list[Any]) -> LowRankLinear:
    if classes == model.classes:
        return model
    position = {label: code for code, label in enumerate(model.classes or [])}
    codes = [position.get(label, -1) for label in classes]  # −1 is the row added below
    bias = model.right.new_zeros(model.out_features) if model.bias is None else model.bias
    right = torch.cat([model.right, model.right.new_zeros(1, model.rank)])[codes]
    bias = torch.cat([bias, bias.new_full((1,), _UNSEEN_SCORE)])[codes]
    return LowRankLinear(model.left, right, bias, classes, link=model.link)
