import pytest
from sklearn.utils.estimator_checks import check_estimator, check_sample_weight_equivalence_on_dense_data

from tracenorm_torch.sklearn import (
    FisherVectorizer,
    TraceNormClassifier,
    TraceNormClassifierCV,
    TraceNormRegressor,
    TunedClassifier,
)

# The last two get less work than their defaults give, since the checks make about eighty fits of each.
ESTIMATORS = [
    TraceNormClassifier(),
    TraceNormRegressor(),
    TraceNormClassifierCV(cv=2, lam_ratios=[0.4], tol=0.03),
    FisherVectorizer(components=2, descriptor_dim=4, image_size=8, scales=1),
]


@pytest.mark.filterwarnings("ignore:rows of .* are no square images", "ignore:.*SCIPY_ARRAY_API is not set")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: type(estimator).__name__)
def test_every_check_of_scikit_learn_passes(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"} == {}
    assert sum(result["status"] == "passed" for result in results) >= 40


@pytest.mark.filterwarnings("ignore:.*SCIPY_ARRAY_API is not set")
def test_the_tuned_classifier_passes_every_check_that_a_random_hold_out_allows(monkeypatch):
    # The search would cost five times all the rest. Without it, the usual settings are fitted.
    monkeypatch.setattr("tracenorm_torch.matrix.tune.run.search", lambda *stages: None)
    reason = "the ridge is in units of the number of rows, which copies change and weights do not"
    excused = {f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")}
    results = check_estimator(TunedClassifier(validation_fraction=0.3, tol=0.1), expected_failed_checks=excused)
    assert sum(result["status"] == "passed" for result in results) >= 40


def test_weights_equal_repeated_rows_at_the_small_lams_that_cross_validation_chooses():
    check_sample_weight_equivalence_on_dense_data("TraceNormClassifierCV", TraceNormClassifierCV(lam_ratios=[2**-10]))
