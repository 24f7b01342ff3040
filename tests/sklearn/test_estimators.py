import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_iris
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import tracenorm_torch as tn
from tracenorm_torch.sklearn import TraceNormClassifier, TraceNormClassifierCV, TraceNormRegressor

FRAME, CODES = load_iris(return_X_y=True, as_frame=True)
X, Y = FRAME.to_numpy(), load_iris().target_names[CODES]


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


def test_extreme_class_weights_still_converge():
    assert TraceNormClassifier(class_weight={"setosa": 1e7}).fit(X, Y).gap_ <= 1e-3


def test_an_estimator_on_a_gpu_answers_in_numpy(gpu):
    chooser = TraceNormClassifierCV(lam_ratios=[0.05], cv=2, device="cuda").fit(X, Y)
    assert chooser.model_.left.is_cuda and chooser.score(X, Y) > 0.9
    assert isinstance(chooser.transform(X), np.ndarray) and chooser.coef_.shape == (3, 4)
