"""`accepts` passes the stated share of usual rows, and rejects unfamiliar ones."""

import numpy as np
import pytest
import scipy.stats
import torch

import tracenorm_torch as tn
from tracenorm_torch.models.familiarity import SHARES, quantiles_of

RANDOM = np.random.default_rng(0)
CENTRES, CODES = RANDOM.normal(size=(11, 40)), np.arange(7000) % 10
ROWS = (CENTRES[CODES] + 1.2 * RANDOM.normal(size=(7000, 40))).astype("f")
X, y, NEW = ROWS[:2000], CODES[:2000], ROWS[2000:]
STRANGE = (1.2 * RANDOM.normal(size=(500, 40))).astype("f")


@pytest.fixture(scope="module")
def model():
    return tn.tune(X, y, validation=0.4).model


def test_the_share_of_new_rows_that_is_accepted_is_the_coverage(model, tmp_path):
    model.save(tmp_path / "model")
    loaded = tn.load(tmp_path / "model")
    for coverage, error in ((0.5, 0.05), (0.95, 0.02), (1, 0)):
        assert loaded.accepts(NEW, coverage).mean() == pytest.approx(coverage, abs=error)
    assert loaded.accepts(STRANGE).mean() < 0.3
    assert [bool(loaded.accepts(row)) for row in NEW[:50]] == loaded.accepts(torch.tensor(NEW[:50])).tolist()


@pytest.mark.parametrize(
    "labels, options",
    [
        (np.eye(10)[y] + np.eye(10)[(y + 1) % 10], {}),
        (y, {"loss": tn.losses.SquaredHinge()}),
        (y, {"class_weight": {0: 30.0}}),
        (y, {"validation": (np.vstack([NEW[:900], STRANGE]), np.r_[CODES[:900], [99] * 500])}),
    ],
    ids=["many labels", "no probabilities", "class weights", "unknown labels"],
)
def test_the_coverage_holds_for_other_classifiers(labels, options):
    model = tn.tune(X, labels, **{"validation": 0.4} | options).model
    assert model.accepts(NEW, 0.8).mean() == pytest.approx(0.8, abs=0.04)


def test_an_estimator_that_shifts_the_intercept_accepts_the_same_rows(model):
    estimator = tn.sklearn.TunedClassifier(validation_fraction=0.4).fit(X, y)
    assert (estimator.model_.accepts(NEW) == model.accepts(NEW)).mean() > 0.995


def test_evaluate_reports_the_accepted_rows(model):
    rows, labels = np.vstack([NEW, STRANGE]), np.r_[CODES[2000:], [99] * 500]
    with pytest.warns(UserWarning, match="no class 99"):
        report = tn.evaluate(model, rows, labels, coverage=0.9, abstain_below=0.99)
    answered = model.accepts(rows, 0.9) & (model.predict_proba(rows).max(1) >= 0.99)
    assert report["coverage"] == pytest.approx(answered.mean())
    assert report["answered_accuracy"] == pytest.approx((model.predict(rows) == labels)[answered].mean())
    assert report["unknown_answered"] == pytest.approx(answered[-500:].mean())


def test_quantiles_are_weibulls_less_a_margin():
    values = torch.tensor(RANDOM.normal(size=3000))
    found = quantiles_of(values, torch.full_like(values, 3.0))
    shares = (SHARES - (3 * scipy.stats.binom.std(3000, SHARES) / 3000).clip(max=0.0125)).clip(0)
    np.testing.assert_allclose(found, np.quantile(values, shares, method="weibull"))


def test_a_model_without_held_out_scores_says_how_to_get_them(model):
    for other in (tn.fit(X, y).model, tn.tune(X[:200, :5], X[:200, 5:7], validation=0.3).model):
        with pytest.raises(ValueError, match="fit a classifier with tn.tune"):
            other.accepts(X)
    for coverage in (0, 95, float("nan")):
        with pytest.raises(ValueError, match="coverage"):
            model.accepts(X, coverage)
