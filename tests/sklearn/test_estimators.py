import warnings

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from sklearn.datasets import load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning, UndefinedMetricWarning
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import tracenorm_torch as tn
from tracenorm_torch.sklearn import TraceNormClassifier, TraceNormClassifierCV, TraceNormRegressor, TunedClassifier

FRAME, CODES = load_iris(return_X_y=True, as_frame=True)
X, Y = FRAME.to_numpy(), load_iris().target_names[CODES]
TAGS = (np.random.default_rng(0).normal(X[:, 1:], X[:, 1:].std(0) / 2) > X[:, 1:].mean(0)).astype(np.int8)
EVEN, ODD = np.arange(0, 150, 2), np.arange(1, 150, 2)


def test_the_classifier_is_tn_fit_and_transform_is_its_embedding():
    classifier = TraceNormClassifier(lam_ratio=0.02, tol=1e-7).fit(scipy.sparse.csr_array(X), Y)
    model = tn.fit(X, Y, lam_ratio=0.02, tol=1e-7, seed=0).model
    assert np.allclose(classifier.predict_proba(X), model.predict_proba(X), atol=1e-3) and classifier.gap_ <= 1e-7
    assert np.allclose(abs(classifier.transform(X)), abs(X @ model.left.detach().numpy()), atol=1e-2)
    assert np.allclose(classifier.decision_function(X), X @ classifier.coef_.T + classifier.intercept_)


def test_two_classes_have_one_row_of_coefficients():
    classifier = TraceNormClassifier().fit(X[50:], Y[50:])
    logits = X @ classifier.coef_[0] + classifier.intercept_
    assert classifier.coef_.shape == (1, 4)
    assert np.allclose(classifier.predict_proba(X)[:, 1], 1 / (1 + np.exp(-logits)))


def test_balanced_class_weights_even_out_the_classes_total_sample_weights():
    weights = np.where(Y == "setosa", 7.0, 1.0)
    balanced = TraceNormClassifier(class_weight="balanced").fit(X, Y, weights)
    by_dict = TraceNormClassifier(class_weight={"setosa": 1 / 7}).fit(X, Y, weights)
    for classifier in (balanced, by_dict):
        assert np.allclose(classifier.coef_, TraceNormClassifier().fit(X, Y).coef_, atol=1e-2)
    assert TraceNormClassifier(class_weight={"setosa": 0}).fit(X, Y).classes_.tolist() == ["versicolor", "virginica"]


def test_frames_keep_their_names_as_far_as_the_saved_model(tmp_path):
    classifier = TraceNormClassifier().set_output(transform="pandas").fit(FRAME, Y)
    assert list(classifier.transform(FRAME)) == [f"tracenormclassifier{i}" for i in range(classifier.rank_)]
    classifier.model_.save(tmp_path / "model")
    assert np.array_equal(tn.load(tmp_path / "model").predict(FRAME.iloc[:, ::-1]), classifier.predict(FRAME))
    with pytest.raises(ValueError, match="feature names"):
        classifier.predict(FRAME.iloc[:, ::-1])


def test_a_grid_search_over_a_pipeline_finds_the_better_lam():
    pipeline = make_pipeline(StandardScaler(), TraceNormClassifier())
    search = GridSearchCV(pipeline, {"tracenormclassifier__lam": [10, 0.01]}, cv=2).fit(FRAME, Y)
    assert search.best_estimator_[-1].lam_ == 0.01 and search.best_score_ > 0.9


def test_a_loss_without_probabilities_offers_none():
    assert not hasattr(TraceNormClassifier(loss=tn.losses.SquaredHinge()), "predict_proba")


def test_the_regressor_is_least_squares_without_a_penalty_and_the_lasso_on_one_feature():
    free, truth = (
        TraceNormRegressor(lam=0, tol=1e-8).fit(X[:, :2], X[:, 2:]),
        LinearRegression().fit(X[:, :2], X[:, 2:]),
    )
    assert np.allclose(free.coef_, truth.coef_) and np.allclose(free.intercept_, truth.intercept_)
    single, lasso = TraceNormRegressor(lam=0.3, tol=1e-8).fit(X[:, :1], X[:, 2]), Lasso(0.3).fit(X[:, :1], X[:, 2])
    assert single.coef_ == pytest.approx(lasso.coef_, 1e-3) and single.intercept_ == pytest.approx(
        lasso.intercept_, 1e-3
    )


def test_cross_validated_scores_are_those_of_separate_fits():
    options = {"cv": ShuffleSplit(2, train_size=0.4, test_size=0.3, random_state=0), "scoring": "neg_log_loss"}
    chooser = TraceNormClassifierCV(lam_ratios=[0.02, 0.3], tol=1e-7, **options).fit(FRAME, Y)
    separate = [cross_val_score(TraceNormClassifier(lam=lam, tol=1e-7), X, Y, **options) for lam in chooser.lams_]
    assert np.allclose(chooser.scores_, separate, atol=1e-3)
    assert chooser.lam_ratio_ == 0.02 and chooser.lam_ == pytest.approx(0.02 * tn.lambda_max(X, Y))


def test_the_path_stops_soon_on_labels_that_are_noise():
    rng = np.random.default_rng(0)
    chooser = TraceNormClassifierCV(cv=2, scoring="neg_log_loss").fit(rng.normal(size=(40, 20)), np.arange(40) % 2)
    assert chooser.lam_ratio_ == 0.5 and chooser.scores_.shape == (3, 2)


def test_a_class_may_be_missing_from_a_fold():
    labels = np.where(np.arange(150) == 0, "rare", Y)
    chooser = TraceNormClassifierCV(lam_ratios=[0.05], cv=GroupKFold(2)).fit(X, labels, groups=np.arange(150) % 2)
    assert len(chooser.classes_) == 4 and chooser.best_score_ > 0.85
    with pytest.raises(ValueError, match="no fold of cv tests on a class that it trains on"):
        TraceNormClassifierCV(cv=KFold(3)).fit(X, Y)


def test_a_number_of_folds_keeps_groups_together():
    random, groups = np.random.default_rng(0), np.tile(np.arange(40), 3)
    copies, labels = random.normal(size=(40, 50))[groups], groups % 2  # only memory can tell the labels
    assert TraceNormClassifierCV(lam_ratios=[0.05], cv=3).fit(copies, labels, groups=groups).best_score_ < 0.8


def test_log_loss_is_exact_where_training_or_test_rows_lack_a_class():
    labels = np.where(np.arange(150) == 0, "rare", Y)
    folds = [(EVEN, ODD), (ODD, EVEN)]
    chooser = TraceNormClassifierCV(lam_ratios=[0.05], cv=folds, scoring="neg_log_loss", tol=1e-7).fit(X, labels)
    for (train, test), score in zip(folds, chooser.scores_[0], strict=True):
        probabilities = TraceNormClassifier(lam=chooser.lam_, tol=1e-7).fit(X[train], labels[train]).predict_proba(X)
        probabilities = np.pad(probabilities, ((0, 0), (4 - probabilities.shape[1], 0)))  # "rare" sorts first
        assert -score == pytest.approx(log_loss(labels[test], probabilities[test], labels=chooser.classes_), abs=1e-3)


def test_the_area_under_roc_curves_is_over_the_classes_that_a_fold_has():
    folds = [(EVEN, ODD[25:]), (EVEN, ODD[:25])]  # two classes, and then one
    with pytest.warns(UndefinedMetricWarning):
        chooser = TraceNormClassifierCV(lam_ratios=[0.05], cv=folds, scoring="roc_auc_ovr", tol=1e-7).fit(X, Y)
    scores = TraceNormClassifier(lam=chooser.lam_, tol=1e-7).fit(X[EVEN], Y[EVEN]).decision_function(X[ODD[25:]])
    assert chooser.best_score_ == pytest.approx(roc_auc_score(Y[ODD[25:]], scores[:, 2] - scores[:, 1]))
    assert np.isnan(chooser.scores_[0, 1])


def test_a_scorer_that_suits_no_fold_gives_its_own_error():
    with pytest.raises(ValueError, match="average"):
        TraceNormClassifierCV(cv=[(EVEN, ODD)], scoring="f1").fit(X, Y)


def test_l2_is_logistic_regression_and_ridge_regression():
    options = {"penalty": tn.penalties.L2(), "lam": 1 / 150, "tol": 1e-9}
    truth = LogisticRegression(tol=1e-9, max_iter=1000).fit(X, Y)
    assert np.allclose(TraceNormClassifier(**options).fit(X, Y).coef_, truth.coef_, atol=1e-3)
    assert np.allclose(TraceNormRegressor(**options).fit(X, X**2).coef_, Ridge().fit(X, X**2).coef_, atol=1e-2)


def test_the_l2_grid_is_that_of_the_path():
    chooser = TraceNormClassifierCV(penalty=tn.penalties.L2(), cv=[(EVEN, ODD)]).fit(X, Y)
    assert chooser.lams_[:3] == pytest.approx(tn.fit_path(X, Y, penalty=tn.penalties.L2(), tol=0.5).lams[:3])
    assert chooser.lam_ == pytest.approx(chooser.lam_ratio_ * tn.lambda_max(X, Y))
    assert chooser.best_score_ > 0.93


def test_each_fold_has_the_ridge_and_its_own_whitening():
    options = {"ridge": 0.05, "whiten": 1.0, "tol": 1e-7}
    chooser = TraceNormClassifierCV(lam_ratios=[0.05], cv=[(EVEN, ODD)], scoring="neg_log_loss", **options).fit(X, Y)
    alone = tn.fit(X[EVEN], Y[EVEN], lam=chooser.lam_, **options).model
    assert -chooser.best_score_ == pytest.approx(log_loss(Y[ODD], alone.predict_proba(X[ODD])), abs=1e-3)
    whole = TraceNormClassifier(lam_ratio=0.05, **options).fit(X, Y)
    assert chooser.result_.objective == pytest.approx(whole.result_.objective)


@pytest.mark.parametrize("labels", [2, 3])
def test_a_sparse_matrix_of_labels_is_a_logistic_regression_for_each(labels):
    classifier = TraceNormClassifier(penalty=tn.penalties.L2(), lam=1 / 150, tol=1e-9)
    classifier.fit(X, scipy.sparse.csr_array(TAGS[:, :labels]))
    truths = [LogisticRegression(tol=1e-9).fit(X, column) for column in TAGS.T[:labels]]
    assert np.allclose(classifier.coef_, [truth.coef_[0] for truth in truths], atol=1e-3)
    assert np.allclose(classifier.predict_proba(X).T, [truth.predict_proba(X)[:, 1] for truth in truths], atol=1e-3)
    assert np.array_equal(classifier.predict(X), classifier.decision_function(X) > 0)
    assert classifier.fit(X, Y).predict(X).shape == (150,)


def test_cross_validation_scores_many_labels_as_separate_fits_do():
    options = {"cv": [(EVEN, ODD)], "scoring": "average_precision"}
    chooser = TraceNormClassifierCV(lam_ratios=[0.05], tol=1e-7, **options).fit(X, TAGS)
    separate = cross_val_score(TraceNormClassifier(lam=chooser.lam_, tol=1e-7), X, TAGS, **options)
    assert chooser.scores_[0] == pytest.approx(separate, abs=1e-3)


@pytest.mark.parametrize(
    ("classifier", "y", "message"),
    [
        (TraceNormClassifier(), np.array(["a", None] * 75), "None in row 1"),
        (TraceNormClassifier(), 2 * TAGS, "only 0 and 1"),
        (TraceNormClassifier(class_weight="balanced"), TAGS, "class_weight needs one label"),
        (TraceNormClassifier(loss=tn.losses.Multinomial()), TAGS, "two-class loss"),
        (TraceNormClassifierCV(penalty=tn.penalties.L2(), ridge=1), Y, "lam is the ridge"),
        (TunedClassifier(validation_fraction=0.2, folds=2), Y, "either validation_fraction or folds"),
    ],
)
def test_bad_labels_and_pairings_are_refused_by_name(classifier, y, message):
    with pytest.raises(ValueError, match=message):
        classifier.fit(X, y)


def test_the_tuned_classifier_is_tn_tune_with_its_temperature():
    weights = {"setosa": 2.0}
    classifier = TunedClassifier(validation_fraction=0.3, metric="balanced_accuracy", class_weight=weights).fit(X, Y)
    tuned = tn.tune(X, Y, validation=0.3, metric="balanced_accuracy", class_weight=weights)
    assert classifier.tuning_.trials == tuned.trials
    assert classifier.tuning_.settings["class_weight"] == weights
    assert classifier.temperature_ != 1
    tempered = scipy.special.softmax(classifier.decision_function(X), axis=1)
    np.testing.assert_allclose(classifier.decision_function(X), X @ classifier.coef_.T + classifier.intercept_)
    assert np.allclose(classifier.predict_proba(X), tempered)
    assert np.allclose(tempered, tuned.model.predict_proba(X))


def test_the_tuned_classifier_predicts_many_labels_by_its_thresholds():
    classifier = TunedClassifier(validation_fraction=0.3).fit(X, TAGS)
    assert np.array_equal(classifier.predict(X), classifier.predict_proba(X) > classifier.model_.thresholds)


@pytest.mark.parametrize(
    "estimator",
    [
        TraceNormClassifier(max_iter=0),
        TraceNormClassifierCV(lam_ratios=[0.1], cv=2, max_iter=0),
        TraceNormRegressor(max_iter=0),
        TunedClassifier(validation_fraction=0.3, max_seconds=0),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_a_filter_on_either_convergence_warning_catches_ours(estimator):
    for category in (ConvergenceWarning, tn.ConvergenceWarning):
        with warnings.catch_warnings(action="error"):  # what the filter misses is raised
            warnings.simplefilter("ignore", category)
            estimator.fit(X, CODES)
    with pytest.warns(ConvergenceWarning) as seen:
        estimator.fit(X, CODES)
    assert {warning.filename for warning in seen} == {__file__}


def test_extreme_class_weights_still_converge():
    assert TraceNormClassifier(class_weight={"setosa": 1e7}).fit(X, Y).gap_ <= 1e-3


def test_an_estimator_on_a_gpu_answers_in_numpy(gpu):
    chooser = TraceNormClassifierCV(lam_ratios=[0.05], cv=2, device="cuda").fit(X, Y)
    assert chooser.model_.left.is_cuda and chooser.score(X, Y) > 0.9
    assert isinstance(chooser.transform(X), np.ndarray) and chooser.coef_.shape == (3, 4)


@pytest.mark.parametrize("make", [TraceNormClassifier, lambda: TraceNormClassifierCV(cv=2, patience=1, tol=0.1)])
def test_a_dominant_column_is_standardised_by_default(make):
    features, labels = load_wine(return_X_y=True)
    classifier = make().fit(features[::3], labels[::3])
    assert classifier.score(features, labels) > 0.9
    assert "standardised" in classifier.result_.note


def test_the_tuned_classifier_hands_on_its_groups(monkeypatch):
    def tune(X, y, groups, **options):
        raise LookupError(groups)

    monkeypatch.setattr("tracenorm_torch.sklearn.tuned.tune", tune)
    with pytest.raises(LookupError, match="ann.*bob"):
        TunedClassifier().fit([[0.0], [1.0]], [0, 1], groups=["ann", "bob"])
