import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LassoCV
from sklearn.model_selection import PredefinedSplit

import tracenorm_torch as tn
from tests.vector.problems import problem
from tracenorm_torch.losses import Logistic

X, y = problem()
RATIOS = np.geomspace(1, 1e-3, 12)


def test_cross_validation_on_wide_sparse_data_matches_scikit_learn():
    wide, target = problem(width=300)
    wide, folds, lams = sparse.csc_matrix(np.where(wide > 1.5, wide, 0)), np.arange(60) % 3, np.geomspace(0.6, 0.05, 6)
    path = tn.fit_linear_path(wide, target, lams=lams, folds=folds, tol=1e-10)
    reference = LassoCV(alphas=lams, cv=PredefinedSplit(folds), tol=1e-10, max_iter=10**5).fit(wide, target)
    assert path.losses.numpy() == pytest.approx(reference.mse_path_.mean(1) / 2, rel=1e-4)
    assert path.best.lam == reference.alpha_ <= path.best_1se.lam and path.best.coef.any()
    assert path.best.coef.numpy() == pytest.approx(reference.coef_, abs=1e-4)


def test_a_path_survives_a_fold_that_lacks_a_class():
    path = tn.fit_linear_path(X, np.arange(60) == 7, loss=Logistic(), lam_ratios=[1, 0.5], folds=np.arange(60) % 2)
    assert path.losses.isfinite().all() and path.coefs.shape == (2, 12)


def test_drawn_folds_never_hold_out_the_only_example_of_a_class():
    path = tn.fit_linear_path(X, np.arange(60) == 7, loss=Logistic(), lam_ratios=[100], folds=2)
    assert path.losses.item() == pytest.approx(-np.log(1 - 1 / 30.5), rel=0.05)


def test_patience_stops_after_the_turn_with_the_same_choice():
    wide, target = problem(width=40)
    whole = tn.fit_linear_path(wide, target, lam_ratios=RATIOS, folds=3)
    short = tn.fit_linear_path(wide, target, lam_ratios=RATIOS, folds=3, patience=2)
    count = int(whole.losses.argmin()) + 3
    assert len(short.results) == count < len(whole.results)
    assert short.losses.tolist() == pytest.approx(whole.losses[:count].tolist())
    assert short.best.lam == whole.best.lam
    assert short.complete


def test_patience_without_folds_is_refused():
    with pytest.raises(ValueError, match="patience needs folds"):
        tn.fit_linear_path(X, y, folds=None, patience=2)


def test_a_path_out_of_time_keeps_the_lams_that_all_folds_reached():
    with pytest.warns(tn.ConvergenceWarning, match="with 1 of 2 lams cross-validated: max_seconds"):
        path = tn.fit_linear_path(X, y, lam_ratios=[10, 0.1], max_seconds=0)  # the first needs no step
    assert len(path.results) == len(path.losses) == 1
    assert path.best.converged
    assert not path.complete


def test_a_path_that_the_callback_ends_keeps_its_fits():
    with pytest.warns(tn.ConvergenceWarning, match="ends early.*callback"):
        path = tn.fit_linear_path(X, y, lam_ratios=[1, 0.1, 0.01], tol=1e-12, callback=lambda line: True)
    assert [result.status for result in path.results] == ["converged", "callback"]
    assert path.losses is None


def test_held_out_losses_ignore_a_large_mean():
    near, far = (tn.fit_linear_path(X + level, y, lams=[0.3, 0.03], folds=2, tol=1e-10) for level in (0, 1e8))
    assert far.losses.tolist() == pytest.approx(near.losses.tolist(), rel=1e-5)
