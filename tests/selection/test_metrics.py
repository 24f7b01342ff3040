import numpy as np
import pytest
import torch
from scipy.special import expit, softmax
from sklearn import metrics as truth

from tracenorm_torch.selection.metrics import (
    ClassMetrics,
    LabelSetMetrics,
    RegressionMetrics,
    average_precision,
    choose_thresholds,
)

pytestmark = pytest.mark.filterwarnings("ignore:y_pred contains classes", "ignore:No positive class")
RANDOM = np.random.default_rng(0)
CODES = RANDOM.integers(1, 8, 300)  # classes 0 and 8 are missing
SCORES = 2 * np.eye(9)[CODES] + 1.5 * RANDOM.normal(size=(300, 9))
LABELS = (RANDOM.random((300, 9)) < expit(SCORES - 2)) & (np.arange(9) != 4)  # label 4 is missing
WEIGHTS = RANDOM.integers(0, 4, 300).astype(float)


def fed(metrics, scores, targets, device="cpu"):
    for rows in (slice(0, 7), slice(7, 7), slice(7, None)):
        metrics.update(*(torch.tensor(part[rows], device=device) for part in (scores, targets, WEIGHTS)))
        metrics.result()
    return metrics


def calibration_error(probabilities, codes):
    confidence, is_right = probabilities.max(1), probabilities.argmax(1) == codes
    bins = [(low / 15 < confidence) & (confidence <= (low + 1) / 15) for low in range(15)]
    return sum(abs(WEIGHTS[rows] @ (confidence - is_right)[rows]) for rows in bins) / WEIGHTS.sum()


def test_class_metrics_match_scikit_learn():
    probabilities, predicted = softmax(SCORES, 1), SCORES.argmax(1)
    assert fed(ClassMetrics(9), SCORES, CODES).result() == pytest.approx(
        {
            "accuracy": truth.accuracy_score(CODES, predicted, sample_weight=WEIGHTS),
            "top5": truth.top_k_accuracy_score(CODES, SCORES, k=5, labels=range(9), sample_weight=WEIGHTS),
            "balanced_accuracy": truth.balanced_accuracy_score(CODES, predicted, sample_weight=WEIGHTS),
            "log_loss": truth.log_loss(CODES, probabilities, labels=range(9), sample_weight=WEIGHTS),
            "ece": calibration_error(probabilities, CODES),
        },
        rel=1e-12,
    )


def test_the_table_and_the_confusions_match_scikit_learn():
    metrics, options = (
        fed(ClassMetrics(9, confusions=True), SCORES, CODES),
        {"labels": range(9), "sample_weight": WEIGHTS},
    )
    table = truth.precision_recall_fscore_support(CODES, SCORES.argmax(1), zero_division=0, **options)
    np.testing.assert_allclose(list(metrics.per_class().values()), table)
    mistakes = truth.confusion_matrix(CODES, SCORES.argmax(1), **options) * (1 - np.eye(9))
    worst = np.argsort(-mistakes.ravel(), kind="stable")[:5]
    assert metrics.most_confused(5) == [(at // 9, at % 9, mistakes.flat[at]) for at in worst]


def test_unknown_labels_are_wrong_and_have_no_log_loss():
    codes = np.where(CODES > 5, 5 - CODES, CODES)
    result, known = fed(ClassMetrics(9), SCORES, codes).result(), codes >= 0
    balanced = truth.balanced_accuracy_score(codes, SCORES.argmax(1), sample_weight=WEIGHTS)
    loss = truth.log_loss(codes[known], softmax(SCORES[known], 1), labels=range(9), sample_weight=WEIGHTS[known])
    assert result["balanced_accuracy"] == pytest.approx(balanced)
    assert result["log_loss"] == pytest.approx(loss)
    assert result["ece"] == pytest.approx(calibration_error(softmax(SCORES, 1), codes))


def test_huge_scores_give_finite_metrics():
    for metrics, targets in ((ClassMetrics(9), CODES), (LabelSetMetrics(9), LABELS)):
        assert np.isfinite(list(fed(metrics, 1000 * SCORES.astype("f4"), targets).result().values())).all()


@pytest.mark.parametrize("thresholds", [None, np.linspace(0.2, 0.8, 9)])
def test_label_set_metrics_match_scikit_learn(thresholds):
    predicted = expit(SCORES) > (0.5 if thresholds is None else thresholds)
    ranked, each = np.take_along_axis(LABELS, np.argsort(-SCORES), 1), np.repeat(WEIGHTS, 9)
    expected = {f"precision_at_{k}": np.average(ranked[:, :k].mean(1), weights=WEIGHTS) for k in (1, 3, 5)} | {
        "map": truth.average_precision_score(LABELS, SCORES, sample_weight=WEIGHTS),
        "micro_f1": truth.f1_score(LABELS, predicted, average="micro", sample_weight=WEIGHTS),
        "macro_f1": truth.f1_score(LABELS, predicted, average="macro", sample_weight=WEIGHTS),
        "log_loss": truth.log_loss(LABELS.ravel(), expit(SCORES).ravel(), sample_weight=each),
        "label_accuracy": 1 - truth.hamming_loss(LABELS, predicted, sample_weight=WEIGHTS),
    }
    assert fed(LabelSetMetrics(9, thresholds=thresholds), SCORES, LABELS).result() == pytest.approx(expected, rel=1e-12)


def test_average_precision_with_ties_and_scores_on_disk(monkeypatch):
    monkeypatch.setattr(average_precision, "_MOST_BYTES_IN_MEMORY", 1000)
    expected = truth.average_precision_score(LABELS, SCORES.round(), average=None, sample_weight=WEIGHTS)
    found = fed(LabelSetMetrics(9), SCORES.round(), LABELS).per_class()["average_precision"]
    assert found == pytest.approx(expected, rel=1e-12)


def test_the_regression_error_matches_scikit_learn():
    rmse = truth.mean_squared_error(LABELS, np.exp(SCORES), sample_weight=WEIGHTS) ** 0.5
    r2 = truth.r2_score(LABELS, np.exp(SCORES), sample_weight=WEIGHTS)
    assert fed(RegressionMetrics(9, link="exp"), SCORES, LABELS).result() == pytest.approx({"rmse": rmse, "r2": r2})


def test_r2_is_right_for_targets_of_any_mean_and_unit_and_for_constant_ones():
    units, means = np.logspace(-4, 4, 9), np.logspace(1, 9, 9)
    targets, predicted = (means + units * values for values in (SCORES, SCORES + LABELS))
    expected = truth.r2_score(targets, predicted, sample_weight=WEIGHTS, multioutput="raw_values")
    targets[:, :2] = predicted[:, 0] = 0.1
    assert fed(RegressionMetrics(9), predicted, targets).per_class()["r2"] == pytest.approx([1, 0, *expected[2:]])


def test_a_gpu_gives_the_same_metrics(gpu):
    for kind, targets in ((ClassMetrics, CODES), (LabelSetMetrics, LABELS), (RegressionMetrics, LABELS)):
        assert fed(kind(9), SCORES, targets, "cuda").result() == pytest.approx(fed(kind(9), SCORES, targets).result())


def test_thresholds_come_near_the_best_f1():
    def best_f1(labels, probabilities, weights):
        precision, recall, _ = truth.precision_recall_curve(labels, probabilities, sample_weight=weights)
        return (2 * precision * recall / np.maximum(precision + recall, 1e-9)).max()

    probabilities = expit(SCORES - 3 - np.arange(9) / 3)
    blocks = list(zip(*(torch.tensor(part).split(70) for part in (probabilities, LABELS, WEIGHTS)), strict=True))
    shared, own = (choose_thresholds(blocks, 9, metric).numpy() for metric in ("micro_f1", "macro_f1"))
    micro = truth.f1_score(LABELS, probabilities > shared, average="micro", sample_weight=WEIGHTS)
    assert micro == pytest.approx(best_f1(LABELS.ravel(), probabilities.ravel(), np.repeat(WEIGHTS, 9)), abs=0.01)
    each = truth.f1_score(LABELS, probabilities > own, average=None, sample_weight=WEIGHTS, zero_division=0)
    assert each == pytest.approx([best_f1(LABELS[:, j], probabilities[:, j], WEIGHTS) for j in range(9)], abs=0.03)
    assert own[4] == shared[4]


def test_without_positives_the_thresholds_are_a_half():
    block = torch.full((4, 2), 0.3), torch.zeros(4, 2), torch.ones(4).double()
    assert choose_thresholds([block], 2, "micro_f1").tolist() == pytest.approx([0.5, 0.5])
