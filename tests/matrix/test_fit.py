"""tn.fit against independent answers, and the promises about how a run ends."""

import os
import signal
from functools import cache

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from torch.testing import assert_close

import tracenorm_torch as tn
from tests import truth

X, y = truth.blobs()
WEIGHTS = np.random.default_rng(0).random(len(y)) + 0.1
quietly = pytest.mark.filterwarnings("ignore::tracenorm_torch.ConvergenceWarning")


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("intercept", [True, False])
@quietly
def test_the_optimum_is_cvxpys_and_no_bound_exceeds_it(intercept, weights):
    options = {"lam": 0.05, "intercept": intercept, "sample_weight": weights, "seed": 0}
    best = truth.optimum(X, y, 0.05, intercept=intercept, weights=weights)
    result = tn.fit(X, y, tol=1e-7, **options)
    assert result.converged and result.gap <= 1e-7 and result.model.rank > 0 and not result.probabilistic
    assert result.objective == pytest.approx(best, rel=1e-6)
    for short in (result, *(tn.fit(X, y, max_iter=count, tol=0, **options) for count in (0, 1, 2))):
        assert 0 < short.lower_bound <= best + 1e-8
        assert short.objective == pytest.approx(truth.objective(short, X, y, weights), rel=1e-12)
        assert short.gap == pytest.approx((short.objective - short.lower_bound) / short.objective)


@pytest.mark.parametrize("intercept", [True, False])
def test_squared_loss_on_white_features_is_singular_value_thresholding(intercept):
    generator = torch.Generator().manual_seed(0)
    white = torch.randn(300, 150, generator=generator, dtype=torch.float64)
    white = torch.linalg.qr(white - white.mean(0)).Q * 300**0.5
    targets = torch.randn(300, 140, generator=generator, dtype=torch.float64) + 3
    U, S, Vh = torch.linalg.svd(white.T @ targets / 300, full_matrices=False)
    lam = float(S[6] + S[7]) / 2
    result = tn.fit(white, targets, lam=lam, intercept=intercept, tol=1e-12, seed=0)
    assert result.model.rank == 7 and result.lambda_max == pytest.approx(float(S[0]))
    assert_close(truth.dense_weights(result.model), U * (S - lam).clamp(min=0) @ Vh, atol=1e-5, rtol=0)


@pytest.mark.parametrize("load", [load_digits, load_wine, load_breast_cancer])
@pytest.mark.parametrize(
    "dtype, tol, ratio", [(np.float32, 1e-3, 0.05), (np.float64, 1e-7, 0.05), (np.float64, 1e-7, 1e-4)]
)
def test_raw_tables_converge(load, dtype, tol, ratio):
    table, labels = load(return_X_y=True)
    result = tn.fit(table.astype(dtype), labels, lam_ratio=ratio, tol=tol, seed=0)
    reached = truth.objective(result, table.astype(dtype), labels)
    assert result.converged and result.objective == pytest.approx(reached, rel=1e-10)
    assert reached - truth.proven_bound(result.model, table.astype(dtype), labels, result.lam) <= 1.1 * tol * reached


@pytest.mark.parametrize(
    ("shape", "seed"), [*(((60, 6, 4), seed) for seed in range(4)), ((100, 140, 16), 0), ((100, 140, 16), 1)]
)
def test_the_three_formulations_give_one_solution(shape, seed):
    features, labels = truth.blobs(*shape, seed=seed)
    penalised = tn.fit(features, labels, lam_ratio=0.1, tol=1e-8, seed=0)
    norm, risk = truth.trace_norm(penalised.model), truth.risk(penalised.model, features, labels)
    ball = tn.fit(features, labels, radius=norm, tol=1e-6, seed=0)
    least = tn.fit(features, labels, target_risk=risk, tol=1e-6, seed=0)
    assert truth.trace_norm(ball.model) <= norm and truth.risk(least.model, features, labels) <= risk
    assert ball.lower_bound - 1e-8 <= risk <= ball.objective + 1e-8 <= risk * (1 + 2e-6)
    assert least.lower_bound - 1e-7 <= norm <= least.objective + 1e-7 <= norm * (1 + 2e-6)
    assert [ball.lam, least.lam] == pytest.approx([penalised.lam] * 2, rel=1e-2)


def test_constraints_hold_for_the_float32_model():
    assert truth.trace_norm(tn.fit(X.float(), y, radius=1.0).model) <= 1.0
    assert truth.risk(tn.fit(X.float(), y, target_risk=0.9).model, X.float(), y) <= 0.9


def test_a_ball_that_holds_the_unpenalised_optimum_gives_it():
    noise = truth.blobs(200, 3, 3, signal=0.2)
    free = tn.fit(*noise, lam=0.0, tol=1e-8)
    assert free.converged and free.status == "stationary" and "residual" in free.note
    assert tn.fit(*noise, radius=1e3).objective == pytest.approx(free.objective, rel=1e-3)
    with pytest.raises(ValueError, match=f"least risk on this data is about {str(free.objective)[:5]}"):
        tn.fit(*noise, target_risk=free.objective - 0.01)
    with pytest.raises(ValueError, match="never below 0"):
        tn.fit(*noise, target_risk=-1.0)


@pytest.mark.parametrize("options", [{"lam_ratio": 1.0}, {"lam_ratio": 7.0}, {"radius": 0.0}, {"target_risk": 2.0}])
def test_a_strong_enough_penalty_gives_rank_zero_and_says_why(options):
    result = tn.fit(X, y, init=tn.fit(X, y), **options)
    assert result.converged and result.model.rank == 0 and "rank 0" in result.note
    assert_close(result.model.predict_proba(X), torch.full((60, 4), 0.25, dtype=torch.float64))


@pytest.mark.parametrize("shape", [(60, 6, 4), (600, 300, 280)])
def test_lambda_max_is_the_gradients_top_singular_value(shape):
    features, labels = truth.blobs(*shape)
    residual = F.one_hot(labels).double()
    expected = torch.linalg.matrix_norm(features.T @ (residual - residual.mean(0)) / len(labels), 2)
    assert tn.lambda_max(features, labels) == pytest.approx(float(expected), rel=1e-9)


class Smoothed(tn.losses.Loss):
    def forward(self, scores, targets):
        return F.cross_entropy(scores, targets, label_smoothing=self.amount, reduction="none")


@pytest.mark.parametrize("amount", [0.0, 0.2])
def test_a_users_loss_needs_only_forward(amount):
    loss = Smoothed()
    loss.amount = amount
    own = tn.fit(X, y, loss=loss, lam=0.02, tol=1e-7)
    soft = F.one_hot(y).double() * (1 - amount) + amount / 4
    built_in = tn.fit(X, soft, loss=tn.losses.Multinomial(), lam=0.02, tol=1e-9)
    best = built_in.objective + float(torch.special.entr(soft).sum(1).mean())
    assert own.lower_bound <= best <= own.objective + 1e-9 <= best * (1 + 2e-7)


def test_a_loss_below_its_minimum_is_refused():
    class Shifted(tn.losses.Multinomial):
        def forward(self, scores, targets):
            return super().forward(scores, targets) - 1

    with pytest.raises(ValueError, match="below its declared minimum"):
        tn.fit(X, y, loss=Shifted())
    Shifted.minimum = -1.0
    assert tn.fit(X, y, loss=Shifted(), tol=1e-6).objective == pytest.approx(
        tn.fit(X, y, tol=1e-6).objective - 1, abs=1e-5
    )


@pytest.mark.parametrize("name", ["Squared", "Huber", "Logistic", "SquaredHinge", "Exponential", "Poisson"])
@pytest.mark.parametrize("form", ["labels", "columns"])
def test_every_loss_meets_the_optimality_conditions(name, form):
    loss = getattr(tn.losses, name)()
    targets = y if form == "labels" else (X[:, :3] > 0).double()
    result = tn.fit(X, targets, loss=loss, tol=1e-9, seed=0)
    weights, bias = truth.dense_weights(result.model).requires_grad_(), result.model.bias.detach().requires_grad_()
    in_weights, in_bias = torch.autograd.grad(loss(X @ weights + bias, targets).mean(), [weights, bias])
    assert result.model.rank > 0 and in_bias.abs().max() < 1e-8
    assert float(torch.linalg.matrix_norm(in_weights, 2)) == pytest.approx(result.lam, rel=1e-5)
    assert -float((in_weights * weights.detach()).sum()) == pytest.approx(
        result.lam * truth.trace_norm(result.model), rel=1e-5
    )


def test_a_warm_start_at_the_answer_takes_no_step():
    first = tn.fit(X + 50, y, standardize=True, tol=1e-6)
    again = tn.fit(X + 50, y, standardize=True, init=first.model, tol=1e-5)
    assert first.iterations > 0 and again.iterations == 0 and again.objective == pytest.approx(first.objective)


def test_standardize_equals_scaling_by_hand_and_the_model_takes_raw_features():
    raw = X * torch.logspace(-6, 6, 6, dtype=torch.float64)
    scaled = (raw - raw.mean(0)) / raw.std(0, correction=0)
    ours, theirs = tn.fit(raw, y, standardize=True, tol=1e-9), tn.fit(scaled, y, tol=1e-9)
    assert_close(ours.model.predict_proba(raw), theirs.model.predict_proba(scaled), atol=1e-4, rtol=0)


@cache
def least_objective():
    return tn.fit(X, y, tol=1e-10).objective


def interrupt(line):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "options, status",
    [
        ({"max_iter": 1}, "max_iter"),
        ({"max_seconds": 0}, "max_seconds"),
        ({"max_rank": 1}, "max_rank"),
        ({"tol": 0}, "stalled"),
        ({"callback": lambda line: line.iteration == 1}, "callback"),
        ({"callback": interrupt}, "interrupted"),
        ({"callback": lambda line: os.kill(os.getpid(), signal.SIGINT)}, "interrupted"),
    ],
)
def test_a_run_cut_short_warns_and_keeps_a_true_gap(options, status):
    best = least_objective()
    with pytest.warns(tn.ConvergenceWarning, match="short of tol") as caught:
        result = tn.fit(X, y, **{"tol": 1e-9, **options})
    assert result.status == status and not result.converged and caught[0].filename == __file__
    assert 0 < result.lower_bound <= best <= result.objective + 1e-9
    assert result.objective == pytest.approx(truth.objective(result, X, y))
    assert result.model.rank <= options.get("max_rank", 3) and len(result.history) == result.iterations
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_seed_repeats_a_run_and_global_state_is_left_alone():
    wide = truth.blobs(200, 300, 150)
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    with torch.inference_mode(), torch.autocast("cpu"):
        first = tn.fit(*wide, lam_ratio=0.4, seed=3)
    assert torch.equal(first.model.left, tn.fit(*wide, lam_ratio=0.4, seed=3).model.left)
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()
    assert torch.is_grad_enabled() and not first.model.left.is_inference()


def test_progress_shows_objective_gap_and_rank_on_stderr(capsys):
    tn.fit(X, y, progress=True)
    out, err = capsys.readouterr()
    assert not out and all(word in err for word in ("objective", "gap", "rank"))


def test_rounded_class_probabilities_converge():
    rounded = np.where(y[:, None] == np.unique(y), 1.0, 0.0) * 0.999996
    result = tn.fit(X, rounded, loss=tn.losses.Multinomial(), lam=0.05, tol=1e-6)
    assert result.converged and result.objective == pytest.approx(tn.fit(X, y, lam=0.05, tol=1e-7).objective, rel=2e-6)


@quietly
def test_the_objective_counts_the_rounding_of_an_intercept_that_cancels_a_large_mean():
    far = (X + 2e6).float()
    result = tn.fit(far, y, lam=0.01, memory_budget="1GiB", seed=0)  # a budget keeps the work in float32
    model = result.model.double().requires_grad_(False)
    risk = F.cross_entropy(model(far), y)
    assert result.objective == pytest.approx(float(risk + 0.01 * torch.linalg.svdvals(model.weight).sum()), rel=1e-5)


def mixed_units():
    X, y = truth.blobs(60, 6, 3)
    return np.asarray(X) * [1000, 1, 1, 1, 1, 1], y


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_with_no_strength_a_dominant_column_is_standardised_and_the_result_says_so(layout):
    X, y = mixed_units()
    result = tn.fit(layout(X), y)
    assert result.objective == pytest.approx(tn.fit(X / X.std(0), y, lam_ratio=0.05).objective, rel=2e-3)
    assert "standardised" in result.note
    assert tn.fit(layout(X / X.std(0)), y).note is None


@pytest.mark.parametrize(
    "stated", [{"lam_ratio": 0.05}, {"ridge": 0.1}, {"standardize": False}, {"penalty": tn.penalties.NonNegative()}]
)
def test_a_stated_problem_is_solved_on_the_features_as_given(stated):
    X, y = mixed_units()
    result = tn.fit(X, y, tol=0.5, **stated)
    assert result.lambda_max == pytest.approx(tn.lambda_max(X, y, penalty=stated.get("penalty")), rel=1e-3)


def test_a_checkpoint_of_unscaled_features_resumes_its_own_problem(tmp_path):
    X, y = mixed_units()
    first = tn.fit(X, y, standardize=False, checkpoint=tmp_path / "run")
    again = tn.fit(X, y, checkpoint=tmp_path / "run")
    assert again.resumed_from == first.iterations > 0
    assert again.objective == pytest.approx(first.objective, rel=1e-3)
