import signal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.metrics import accuracy_score, log_loss

import tracenorm_torch as tn
from tests.matrix.path.data import RATIOS, blobs
from tracenorm_torch.selection.splits import Splitter
from tracenorm_torch.selection.stopping import Score, best_index, has_turned

X, Y = blobs()
VALIDATION = blobs(80, seed=1)


def test_each_point_is_the_certified_fit_of_its_lam():
    path = tn.fit_path(X, Y, lam_ratios=RATIOS[::-1], seed=0)
    assert path.lam_ratios == pytest.approx(RATIOS)
    assert (path.best, path.losses, path.status) == (None, None, "complete")
    for ratio, result in zip(RATIOS, path.results, strict=True):
        cold = tn.fit(X, Y, lam_ratio=ratio, tol=1e-6)
        assert result.converged and result.lam == pytest.approx(cold.lam)
        assert result.lower_bound <= cold.objective + 1e-12 and result.objective <= cold.objective * 1.001


def test_validation_scores_are_scikit_learns_and_choose_the_best():
    weights = np.arange(80) % 3
    path = tn.fit_path(X, Y, lam_ratios=RATIOS, validation=(*VALIDATION, weights))
    for result, loss, accuracy in zip(path.results, path.losses, path.accuracies, strict=True):
        chances = result.model.predict_proba(VALIDATION[0])
        assert loss == pytest.approx(log_loss(VALIDATION[1], chances, sample_weight=weights))
        assert accuracy == pytest.approx(accuracy_score(VALIDATION[1], chances.argmax(1), sample_weight=weights))
    assert path.best is path.results[path.best_index] and path.accuracies[path.best_index] == max(path.accuracies)
    assert str(path).splitlines()[1 + path.best_index].endswith("best")


def test_cross_validation_equals_separate_fits_without_each_fold():
    path = tn.fit_path(X, Y, lams=[0.05], folds=3, standardize=True, tol=1e-7, seed=5)
    chances = np.zeros((60, 4))
    for held in (mask.numpy() for mask in Splitter(torch.ones(60), torch.tensor(Y), seed=5).folds(3)):
        model = tn.fit(X[~held], Y[~held], lam=0.05, standardize=True, tol=1e-7).model
        chances[held] = model.predict_proba(X[held])
    assert path.losses == pytest.approx([log_loss(Y, chances)], rel=1e-4)
    assert path.accuracies == pytest.approx([accuracy_score(Y, chances.argmax(1))])


def test_splits_are_stratified_and_leave_every_class_in_training():
    y, weights = np.r_[Y, 7, 8, 8], np.r_[np.zeros(4), np.ones(59)]
    splitter = Splitter(torch.tensor(weights), torch.tensor(y), seed=0)
    folds, share = torch.stack(splitter.folds(5)).numpy(), splitter.share(0.5).numpy()
    assert folds.sum(0).tolist() == [0] * 4 + [1] * 56 + [0, 1, 1]
    assert all(set(np.bincount(y[fold])[:4]) <= {2, 3} for fold in folds)
    assert np.bincount(y[share])[:4].tolist() == [7] * 4
    assert all(set(y[~held]) == set(y) for held in [*folds, share])


def test_the_path_stops_once_the_held_out_score_has_turned():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(130, 20))
    targets = np.outer(inputs[:, 0], [1, -1, 2]) + 2 * rng.normal(size=(130, 3))
    path = tn.fit_path(inputs[:30], targets[:30], validation=(inputs[30:], targets[30:]))
    assert path.status == "turned" and path.accuracies is None
    assert 0 < path.best_index == np.argmin(path.losses) == len(path.results) - 3
    errors = path.best.model.predict(inputs[30:]) - targets[30:]
    assert min(path.losses) == pytest.approx((errors**2).sum(1).mean() / 2)


@pytest.mark.parametrize(
    ("scores", "turned", "best"),
    [
        ([(1, 0.5), (1, 0.5), (1, 0.5)], False, 0),  # above lambda_max
        ([(1, 0.5), (1.001, 0.5), (1.002, 0.5)], False, 0),
        ([(1, 0.9), (0.9, 0.8), (0.8, 0.8)], False, 0),
        ([(1, 0.5), (2, 0.5), (3, 0.6)], False, 2),
        ([(2, 0.7), (1, 0.7), (2, 0.6), (3, 0.7)], True, 1),
    ],
)
def test_a_turn_needs_both_scores_to_stop_improving(scores, turned, best):
    scores = [Score(*score) for score in scores]
    assert (has_turned(scores, 2), best_index(scores)) == (turned, best)
    assert not has_turned(scores, None)


def test_the_default_path_goes_deeper_only_while_that_pays():
    inputs = np.random.default_rng(0).normal(size=(200, 3))
    targets = inputs @ [[2.0], [1], [0.3]]
    inputs = inputs[:, :2] * [1, 3e-3]
    assert len(tn.fit_path(inputs, targets).results) == 16
    path = tn.fit_path(inputs, targets, validation=0.5, patience=None, standardize=False)
    assert 16 < len(path.results) < 31 and min(path.losses) < 0.1


def test_validation_is_matched_by_name_and_new_classes_count_as_wrong():
    names, frame = np.array(list("abcd")), pd.DataFrame(VALIDATION[0], columns=list("uvwxyz"))
    training = pd.DataFrame(X, columns=frame.columns)
    plain = tn.fit_path(X, Y, lam_ratios=[0.2], validation=VALIDATION, seed=0)
    doubled = pd.concat([frame, frame]).iloc[:, ::-1], [*names[VALIDATION[1]], *["new"] * 80]
    path = tn.fit_path(training, names[Y], lam_ratios=[0.2], validation=doubled, seed=0)
    assert path.losses == pytest.approx(plain.losses) and path.accuracies == pytest.approx([plain.accuracies[0] / 2])
    assert "80 validation rows count as wrong" in path.note


def test_data_on_disk_and_sparse_data_score_as_dense_data(tmp_path):
    np.save(tmp_path / "X.npy", X)
    dense, *others = (
        tn.fit_path(data, Y, lam_ratios=[0.2], folds=2, tol=1e-6)
        for data in (X, np.load(tmp_path / "X.npy", mmap_mode="r"), scipy.sparse.csr_array(X))
    )
    for path in others:
        assert path.losses == pytest.approx(dense.losses, rel=1e-3) and path.accuracies == dense.accuracies


def test_a_path_out_of_time_keeps_its_finished_points_and_chooses_among_them():
    with pytest.warns(tn.ConvergenceWarning, match="max_seconds"):
        path = tn.fit_path(X, Y, lam_ratios=[2, 0.1, 0.01], validation=VALIDATION, max_seconds=0)
    assert (path.status, path.best_index, len(path.losses)) == ("max_seconds", 0, 1)
    assert [result.converged for result in path.results] == [True, False] and len(str(path).splitlines()) == 3


def test_a_path_runs_on_a_gpu_without_uploading_the_data_again(gpu, tmp_path):
    inputs, labels = blobs(1000, 40)
    on_device = torch.tensor(inputs, device="cuda")
    gpu.upload_bytes = 0
    options = {"validation": 0.2, "checkpoint": tmp_path / "path"}
    tn.fit_path(on_device, labels, lam_ratios=[0.5], **options)
    assert gpu.upload_bytes < inputs.nbytes
    path = tn.fit_path(on_device, labels, lam_ratios=[0.5, 0.4], **options)
    assert path.resumed_points == 1 and all(result.model.left.is_cuda for result in path.results)
    assert min(path.accuracies) > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam_ratios": []}, "at least one number"),
        ({"lam_ratios": 0.1}, "must be a list"),
        ({"lams": [0.1, -1]}, "each of lams must be at least 0"),
        ({"lams": [1], "lam_ratios": [1]}, "not both"),
        ({"folds": 1}, "folds must be"),
        ({"folds": 61}, "only 60 rows"),
        ({"folds": 2, "validation": 0.2}, "not both"),
        ({"validation": 0.001}, "is no row"),
        ({"validation": X}, r"must be \(X, y\)"),
        ({"validation": (X[:, :3], Y)}, "3 features, but X has 6"),
        ({"validation": (X, Y[:5])}, "validation y has 5"),
        ({"validation": (X, X)}, "validation y has shape"),
        ({"validation": (X * np.nan, Y)}, "validation X has NaN"),
        ({"validation": (X[:0], Y[:0])}, "no rows"),
        ({"validation": (X, Y.astype(str))}, "no label of the validation set"),
        ({"patience": 0}, "patience must be"),
    ],
)
def test_bad_arguments_are_refused_before_any_fit(options, message):
    with pytest.raises(ValueError, match=message):
        tn.fit_path(X, Y, callback=lambda line: pytest.fail("it started"), **options)


@pytest.mark.parametrize(
    ("status", "stop"), [("interrupted", lambda: signal.raise_signal(signal.SIGINT)), ("callback", lambda: True)]
)
def test_a_stop_in_a_fits_last_step_ends_the_path(status, stop):
    path = tn.fit_path(X, Y, lam_ratios=[0.5, 0.2, 0.05], callback=lambda line: line.gap <= 1e-3 and stop())
    assert path.status == status
    assert [result.converged for result in path.results] == [True]
