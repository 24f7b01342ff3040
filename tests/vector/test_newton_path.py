import numpy as np
import pandas as pd
import pytest
import torch

import tracenorm_torch as tn
from tests.vector.newton.problems import problem
from tracenorm_torch.losses import Logistic
from tracenorm_torch.penalties import QuadraticForm


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": -1}, "start must be at least 0"),
        ({"stop": float("nan")}, "stop must be a finite number"),
        ({"start": 0, "stop": 1, "step": -0.1}, "step must be above 0"),
        ({"step": 0}, "step must be above 0"),
        ({"step": 1e-18}, "take a longer step"),
        ({"method": "plain"}, "needs a step"),
        ({"hessian_every": 5}, "method='plain'"),
        ({"penalty": tn.penalties.GroupLasso()}, "not GroupLasso: use tn.fit_linear"),
        ({"penalty": "l1"}, "penalty must be an instance"),
        ({"penalty": QuadraticForm(np.eye(3))}, "does not suit 6 features"),
        ({"loss": tn.losses.Multinomial()}, "use tn.fit"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        tn.newton_path(*problem(), **options)


@pytest.mark.parametrize(
    ("matrix", "message"), [(np.ones((2, 3)), "square"), ([[1, 1], [0, 1]], "symmetric"), ([[1, 2], [2, 1]], "-1")]
)
def test_a_quadratic_form_must_be_convex(matrix, message):
    with pytest.raises(ValueError, match=message):
        QuadraticForm(matrix)


@pytest.mark.parametrize("ends", [{"start": 0, "stop": 0.1}, {"start": 0.1, "stop": 0}])
@pytest.mark.parametrize("wholly", [True, False])
def test_separable_data_is_refused_only_at_lam_zero(ends, wholly):
    X, y = problem()
    X = np.c_[X, y if wholly else y * (np.arange(len(y)) < 10)]
    with pytest.raises(ValueError, match="separable.*above 0"):
        tn.newton_path(X, y, loss=Logistic(), **ends)
    assert tn.newton_path(X, y, loss=Logistic(), step=0.05, **{k: v or 1e-4 for k, v in ends.items()}).converged


def test_a_constant_target_gives_a_constant_path():
    X, _ = problem()
    track = tn.newton_path(X, np.full(len(X), 2.5), start=0, stop=1, step=0.5)
    assert track.converged and not track.coefs.any() and track.intercepts.tolist() == pytest.approx([2.5] * 3)
    with pytest.raises(ValueError, match="intercept is infinite"):
        tn.newton_path(X, np.zeros(len(X)), loss=tn.losses.Poisson())


@pytest.mark.parametrize(
    ("start", "stop", "step", "lams"),
    [(0.2, 0.2, 0.1, [0.2]), (0, 0.25, 0.1, [0, 0.1, 0.2, 0.25]), (0.3, 0.1, -0.1, [0.3, 0.2, 0.1])],
)
def test_the_grid_holds_both_ends(start, stop, step, lams):
    assert tn.newton_path(*problem(), start=start, stop=stop, step=step).lams.tolist() == pytest.approx(lams)


def test_a_path_cut_short_warns_and_keeps_its_points():
    with pytest.warns(tn.ConvergenceWarning, match="ends early.*callback") as caught:
        track = tn.newton_path(*problem(), callback=lambda line: line.iteration == 3)
    assert caught[0].filename == __file__
    assert not track.converged and 1 < len(track.lams) == len(track.coefs) <= 4


def test_tol_zero_ends_with_a_truthful_status():
    with pytest.warns(tn.ConvergenceWarning, match="miss tol"):
        track = tn.newton_path(*problem("Squared"), tol=0)
    assert track.status == "stalled" and track.optimality.abs().max() < 1e-12


def test_input_is_neither_changed_nor_needed_afterwards():
    X, y = problem("Squared")
    given, targets = torch.tensor(X, requires_grad=True), y.copy()
    track = tn.newton_path(given, targets, start=0, stop=1, step=1, intercept=False)
    assert np.array_equal(given.detach(), X) and np.array_equal(targets, y)
    before = track.at(0.1)[0]
    given.detach().zero_(), targets.fill(0)
    assert torch.equal(track.at(0.1)[0], before)


def test_a_frame_names_the_columns():
    X, y = problem("Squared")
    assert tn.newton_path(pd.DataFrame(X.astype(np.float32), columns=list("abcdef")), y).columns == list("abcdef")


def test_a_path_runs_inside_inference_mode():
    X, y = problem("Squared")
    with torch.inference_mode():
        track = tn.newton_path(torch.tensor(X), y, penalty=QuadraticForm(torch.eye(6) / 2), start=1, stop=1)
    np.testing.assert_allclose(track.coefs, tn.newton_path(X, y, penalty=tn.penalties.L2(), start=1, stop=1).coefs)
