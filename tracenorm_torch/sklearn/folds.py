"""The folds of a scikit-learn splitter, and their scores. A fold's training or test rows may lack a class."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch

from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.options import FitOptions
from tracenorm_torch.matrix.path.held_out import HeldOut
from tracenorm_torch.matrix.sparse_targets import as_codes, dense_chunks, take_rows
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.sklearn.classifier import LowRankClassifier, TraceNormClassifier

_UNSEEN_SCORE = -1e30  # of a class that the fold never trained on: a probability of 0, yet finite, as metrics demand


class SplitterFold(NamedTuple):
    fitter: Fitter
    held_out: HeldOut
    test: np.ndarray
    lacks_a_class: bool  # among its test rows


def make_folds(
    data: TrainingSet, options: FitOptions, splits: Iterable[Any], is_scored: np.ndarray
) -> list[SplitterFold]:
    """A fold gives no weight to the rows that it must not see, so that all folds share one copy of X."""
    examples, settings = data.examples, {name: data.settings[name] for name in ("intercept", "standardize", "whiten")}
    rows, folds, can_score = np.arange(len(is_scored)), [], False
    for train, test in splits:
        counts, test = torch.from_numpy(np.bincount(rows[train], minlength=len(rows))), rows[test][is_scored[test]]
        if not len(test):
            continue
        seen = training = examples
        if examples.classes is not None:
            seen = _with_classes_of(examples, examples.weights * counts > 0)
            training = replace(seen, targets=seen.codes.clamp(min=0))
        with solving():
            part = TrainingSet.prepare(replace(training, weights=examples.weights * counts), **settings)
        held_out = HeldOut(seen, torch.from_numpy(test))
        folds.append(SplitterFold(Fitter(part, options), held_out, test, _lacks_a_class(examples, test)))
        can_score |= examples.classes is None or bool((seen.codes.cpu()[test] >= 0).any())
    if not can_score:
        raise ValueError("no fold of cv tests on a class that it trains on: use a stratified or shuffled splitter")
    return folds


def score_fold(
    owner: LowRankClassifier,
    scorer: Callable[..., float],
    model: LowRankLinear,
    X: Any,
    y: np.ndarray,
    weights: np.ndarray | None,
    test: np.ndarray,
) -> float:
    """The score of a fold's model on the rows `test`, or NaN if it is undefined there.

    Scorers of probabilities match the columns with the labels that the test rows have, and fail if the counts differ.
    """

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
    attempts = [
        (classes, test, labels, test_weights),
        (classes, padded_rows, np.concatenate([labels, missing]), padded_weights),
    ]
    # A mean over classes, such as the area under ROC curves, exists only for those that are there.
    if len(present := np.unique(labels)) > 1:
        attempts.append((present, test, labels, test_weights))
    errors = []
    for attempt in attempts:
        try:
            if not np.isnan(value := score(*attempt)):
                return value
        except (ValueError, TypeError) as error:  # a TypeError, if the scorer takes no weights
            errors.append(error)
    if len(errors) == len(attempts):
        raise errors[0]
    return np.nan


def mean_score(scores: list[float], folds: list[SplitterFold]) -> float:
    """A fold that has no score for lack of a class is left out. Any other NaN rules the point out."""
    kept = [score for score, fold in zip(scores, folds, strict=True) if not (fold.lacks_a_class and np.isnan(score))]
    return float(np.mean(kept)) if kept and not np.isnan(kept).any() else -np.inf


def _lacks_a_class(examples: Examples, rows: np.ndarray) -> bool:
    """Whether these rows miss a class, or with many labels a row, either value of some label."""
    targets = take_rows(examples.targets, torch.from_numpy(rows))
    if examples.classes is not None:
        return len(as_codes(targets).unique()) < examples.outputs
    first = targets[:1]
    return not reduce(torch.logical_or, ((chunk != first).any(0) for _, chunk in dense_chunks(targets))).all()


def _with_classes_of(examples: Examples, rows: torch.Tensor) -> Examples:
    """The examples with only the classes that these rows have. Any other gets the code −1."""
    present, classes = examples.codes.cpu()[rows].unique(), examples.classes or []
    codes = torch.full((len(classes),), -1, device="cpu").index_put_((present,), torch.arange(len(present)))
    targets = codes.to(examples.codes.device)[examples.codes]
    return replace(examples, targets=targets, classes=[classes[code] for code in present.tolist()])


def _as_estimator(model: LowRankLinear, classes: np.ndarray, owner: LowRankClassifier) -> TraceNormClassifier:
    """The model as the fitted estimator that a scorer expects, with exactly these classes."""
    classifier = TraceNormClassifier(loss=owner.loss)
    classifier.model_ = model if model.classes is None else _model_for_classes(model, classes.tolist())
    classifier.classes_, classifier._indicator_dtype = classes, owner._indicator_dtype
    classifier.n_features_in_, classifier.rank_ = owner.n_features_in_, model.rank
    return classifier


@torch.no_grad()
def _model_for_classes(model: LowRankLinear, classes: list[Any]) -> LowRankLinear:
    if classes == model.classes:
        return model
    position = {label: code for code, label in enumerate(model.classes or [])}
    codes = [position.get(label, -1) for label in classes]  # −1 is the row added below
    bias = model.right.new_zeros(model.out_features) if model.bias is None else model.bias
    right = torch.cat([model.right, model.right.new_zeros(1, model.rank)])[codes]
    bias = torch.cat([bias, bias.new_full((1,), _UNSEEN_SCORE)])[codes]
    return LowRankLinear(model.left, right, bias, classes, link=model.link)
