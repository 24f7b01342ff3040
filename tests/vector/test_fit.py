from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import tracenorm_torch as tn
from tests.vector.problems import SOLVERS, l1_optimum, problem, risk
from tracenorm_torch.losses import Logistic, Poisson, Squared
from tracenorm_torch.models.files import load_low_rank
from tracenorm_torch.penalties import L1, Box, GroupLasso, TraceNorm

X, y = problem()


@pytest.mark.parametrize(
    "convert", [np.asfortranarray, sparse.csc_matrix, sparse.coo_array, torch.tensor, pd.DataFrame]
)
def test_every_container_gives_the_same_fit(convert):
    expected = tn.fit_linear(X, y, standardize=True, tol=1e-12).coef
    assert torch.allclose(tn.fit_linear(convert(X), y, standardize=True, tol=1e-12).coef, expected, atol=1e-6)


def test_a_memory_map_gives_the_same_fit(tmp_path):
    np.save(tmp_path / "X.npy", X)
    fit = tn.fit_linear(np.load(tmp_path / "X.npy", mmap_mode="r"), y)
    assert fit.objective == pytest.approx(tn.fit_linear(X, y).objective)


def test_float32_input_gets_a_float32_model_and_a_float64_certificate():
    narrow = (X + 100).astype(np.float32)
    fit, wide = tn.fit_linear(narrow, y, lam=0.05), narrow.astype(float)
    value = risk(Squared(), wide, y, fit.coef, fit.intercept) + 0.05 * fit.coef.double().abs().sum().item()
    assert fit.coef.dtype == torch.float32 and fit.objective == pytest.approx(value, rel=1e-12)
    assert fit.gap <= 1e-6 and fit.lower_bound <= l1_optimum(Squared(), wide - 100, y, 0.05) + 1e-13
    assert tn.fit_linear(narrow, y, penalty=Box(-0.1, 0.1)).coef.double().abs().max() <= 0.1


def test_whole_weights_equal_repeated_rows():
    counts = np.arange(60) % 3
    weighted = tn.fit_linear(X, y, sample_weight=counts, standardize=True, tol=1e-12)
    repeated = tn.fit_linear(X.repeat(counts, 0), y.repeat(counts), standardize=True, tol=1e-12)
    assert weighted.lambda_max == pytest.approx(repeated.lambda_max)
    assert torch.allclose(weighted.coef, repeated.coef, atol=1e-6)


def test_standardising_ignores_units_and_keeps_bounds_in_the_users_own():
    units = np.logspace(-6, 6, 12)
    fit, expected = tn.fit_linear(X * units, y, lam=0.1, standardize=True), tn.fit_linear(X / X.std(0), y, lam=0.1)
    assert fit.model.predict(X * units) == pytest.approx(expected.model.predict(X / X.std(0)), abs=1e-4)
    assert tn.fit_linear(X / 5, y, penalty=[L1(), Box(-1, 2)], standardize=True).coef.max() == pytest.approx(2)


@pytest.mark.parametrize("solver", SOLVERS[:3], ids=repr)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_idle_columns_units_and_large_means_change_nothing(solver, scale):
    awkward = np.column_stack([X + 1000, np.zeros(60), np.full(60, 0.1), X[:, 0]]) * scale
    fit = tn.fit_linear(awkward, y, lam=0.05 * scale, solver=solver)
    assert fit.objective == pytest.approx(tn.fit_linear(X, y, lam=0.05).objective, rel=2e-6)
    assert not fit.coef[12:14].any()


@pytest.mark.parametrize("loss", [Squared(), Poisson()], ids=repr)
@pytest.mark.parametrize("level", [0.0, 0.1, 7.0])
@pytest.mark.parametrize("lam", [None, 0.1])
def test_a_constant_target_converges_at_once(loss, level, lam):
    fit = tn.fit_linear(X, np.full(60, level), loss=loss, lam=lam)
    assert fit.gap <= 1e-6 and fit.iterations == 0 and not fit.coef.any() and "lambda_max" in fit.note
    assert fit.model.predict(X) == pytest.approx(level)


@pytest.mark.parametrize("penalty", [L1(), GroupLasso(3)], ids=repr)
def test_lambda_max_is_the_least_lam_that_selects_nothing(penalty):
    options = {"penalty": penalty, "penalty_factor": [0] * 3 + [2] * 9, "tol": 1e-10}
    at, below = (tn.fit_linear(X, y, lam_ratio=ratio, **options) for ratio in (1, 0.99))
    assert at.iterations == 0 and at.coef[:3].all() and not at.coef[3:].any() and below.coef[3:].any()


def test_a_warm_start_from_the_answer_takes_no_step_and_tol_zero_ends():
    fit = tn.fit_linear(X, y, standardize=True, tol=1e-10)
    assert tn.fit_linear(X, y, standardize=True, init=fit).iterations == 0
    with pytest.warns(tn.ConvergenceWarning, match="stalled"):
        assert tn.fit_linear(X, y, lam=0, tol=0).residual < 1e-12


def test_an_intercept_makes_up_for_a_far_offset():
    counts = problem(Poisson())[1]
    far = tn.fit_linear(X, counts, loss=Poisson(), offset=np.full(60, -300.0))
    assert far.intercept - 300 == pytest.approx(tn.fit_linear(X, counts, loss=Poisson()).intercept, abs=1e-4)


class Negative(tn.losses.Loss):
    def forward(self, scores, targets):
        return (scores - targets) ** 2 - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": -1}, "lam"),
        ({"lam": 1, "lam_ratio": 1}, "only one"),
        ({"penalty": TraceNorm()}, "TraceNorm"),
        ({"solver": tn.BlockConditionalGradient()}, "solver"),
        ({"penalty_factor": -np.ones(12)}, "negative"),
        ({"penalty_factor": np.arange(12), "penalty": GroupLasso(3)}, "same for all"),
        ({"init": np.ones(3)}, "12 features"),
        ({"offset": np.full(60, np.nan)}, "offset"),
        ({"loss": Negative()}, "minimum"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        tn.fit_linear(X, y, **options)


def test_the_model_predicts_labels_by_column_name_and_survives_saving(tmp_path):
    frame, labels = pd.DataFrame(X).add_prefix("x"), np.where(y > 0, "spam", "ham")
    fit = tn.fit_linear(frame, labels, loss=Logistic())
    fit.model.save(tmp_path / "model.safetensors")
    model, scores = tn.load(tmp_path / "model.safetensors"), X @ fit.coef.numpy() + fit.intercept
    assert (model.predict(frame.iloc[:, ::-1]) == np.where(scores > 0, "spam", "ham")).all()
    assert model.predict_proba(X, offset=y)[:, 1] == pytest.approx(1 / (1 + np.exp(-scores - y)))
    assert model(torch.from_numpy(X)).detach().numpy() == pytest.approx(scores)
    assert load_low_rank(tmp_path / "model.safetensors").predict_proba(X) == pytest.approx(model.predict_proba(X))


def test_the_first_format_of_linear_models_still_loads():
    model = tn.load(Path(__file__).parents[1] / "formats" / "linear-model-1.safetensors")
    assert isinstance(model, tn.LinearModel) and model.predict(np.eye(2)).tolist() == ["yes", "no"]


def test_a_false_minimum_is_refused_even_if_the_loss_has_a_conjugate():
    class Overstated(Squared):
        minimum = 1.0

    with pytest.raises(ValueError, match="below its declared minimum"):
        tn.fit_linear(X, y, loss=Overstated())
