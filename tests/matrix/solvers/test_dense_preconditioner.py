"""The L2 solver's hard rows and its estimate of the gap, against dense Hessians, scikit-learn and the proof."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import LogisticRegression

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.matrix.data.examples import examples_from
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.solvers import dense_preconditioner
from tracenorm_torch.matrix.solvers.dense_preconditioner import DensePreconditioner

L2 = tn.penalties.L2()
X, y = truth.blobs(1600, 40, 24, signal=2, dtype=torch.float32)  # nearly separable
LAMS = [1e-3, 1e-4, 1e-5, 1e-6]


@pytest.fixture
def counts(monkeypatch):
    """Of gradients and of steps with hard rows, in a problem that does not count as cheap."""
    counted = {}

    def count(owner, name):
        original = getattr(owner, name)

        def counting(*arguments):
            counted[name] = counted.get(name, 0) + 1
            return original(*arguments)

        monkeypatch.setattr(owner, name, counting)

    monkeypatch.setattr("tracenorm_torch.matrix.risk.examples._CHEAP_WORK", 0)
    count(ExampleRisk, "evaluate_dense")
    count(DensePreconditioner, "_take_exactly")
    return counted


@pytest.mark.parametrize("loss", [tn.losses.Logistic(), tn.losses.Multinomial()])
def test_with_all_rows_taken_exactly_it_inverts_each_outputs_hessian(monkeypatch, loss):
    for name in ("_SHRINKAGE", "_JITTER"):
        monkeypatch.setattr(dense_preconditioner, name, 0.0)
    monkeypatch.setattr(DensePreconditioner, "_hard_row_count", lambda _: 60)
    rows, labels = truth.blobs()
    data = TrainingSet.prepare(examples_from(rows, labels, loss))
    model = tn.fit(rows, labels, loss=loss, penalty=L2, lam=0.1).model
    weights, bias = data.weights_of(model)
    inverse = DensePreconditioner(data.risk, 0.01, weights.to_dense(), bias, None, wants_hard_rows=True)
    gradient = torch.randn(7, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    step, bias_step = inverse.apply(gradient[:-1], gradient[-1])

    design = torch.cat([rows - rows.mean(0), torch.ones(60, 1)], 1)
    scores, ridge = truth.scores(model, rows), torch.tensor([0.01] * 6 + [0], dtype=torch.float64).diag()
    probabilities = scores.softmax(1) if loss.link == "softmax" else scores.sigmoid()
    hessians = torch.stack([design.T * (p * (1 - p) / 60) @ design + ridge for p in probabilities.T])
    expected = torch.linalg.solve(hessians, gradient.T).T
    if loss.link == "softmax":  # a shift that all classes share changes no probability, so the intercept ignores it
        expected[:-1] -= expected[:-1].mean(1, keepdim=True)
    torch.testing.assert_close(torch.cat([step, bias_step[None]]), expected)


def test_hard_rows_save_gradients_on_a_path_to_scikit_learns_optimum(counts, monkeypatch):
    last = tn.fit_path(X, y, penalty=L2, lams=LAMS).results[-1]
    used = counts.pop("evaluate_dense")
    monkeypatch.setattr(dense_preconditioner, "_HARD_SHARE", 2.0)
    tn.fit_path(X, y, penalty=L2, lams=LAMS)
    assert used < 0.92 * counts["evaluate_dense"]

    peer = LogisticRegression(C=1 / (LAMS[-1] * len(y)), tol=1e-10, solver="newton-cg").fit(X.double().numpy(), y)
    risk = -peer.predict_log_proba(X.double().numpy())[np.arange(len(y)), y].mean()
    best = risk + LAMS[-1] / 2 * np.square(peer.coef_).sum()
    assert last.converged and last.lower_bound <= best <= last.objective * (1 + 1e-6)


@pytest.mark.parametrize(
    "case", ["uneven scales", "repeated columns", "rows of no weight", "no intercept", "sparse", "on disk"]
)
def test_hard_rows_reach_a_proof_on_awkward_data(counts, case, tmp_path):
    np.save(tmp_path / "X.npy", X.half().numpy())
    rows, options = {
        "uneven scales": (X * torch.logspace(-3, 1, 40), {}),
        "repeated columns": (torch.cat([X, X[:, :9], torch.ones(1600, 1)], 1), {}),
        "rows of no weight": (X, {"sample_weight": (torch.arange(1600) < 1200) * (y > 0)}),
        "no intercept": (X, {"intercept": False}),
        "sparse": (scipy.sparse.csr_array(X.relu().numpy()), {}),
        "on disk": (np.load(tmp_path / "X.npy", mmap_mode="r"), {}),
    }[case]
    assert tn.fit(rows, y, penalty=L2, lam=1e-5, **options).converged
    assert counts["_take_exactly"]


@pytest.fixture
def on_cpu(counts):
    """Named before `gpu`, it is fitted outside the model of CUDA, which slows every operator."""
    result = tn.fit(X, y, penalty=L2, lam=1e-5)
    counts.clear()
    return result


def test_hard_rows_on_a_gpu(counts, on_cpu, gpu):
    on_gpu = tn.fit(X.cuda(), y, penalty=L2, lam=1e-5)
    assert on_gpu.converged and counts["_take_exactly"]
    assert on_gpu.lower_bound <= on_cpu.objective <= on_gpu.objective * 1.002


def test_a_start_whose_classes_share_a_shift_is_rid_of_it():
    best = tn.fit(X, y, penalty=L2, lam=1e-2)
    shifted = tn.LowRankLinear(best.model.left, best.model.right + 1, best.model.bias, best.model.classes)
    again = tn.fit(X, y, penalty=L2, lam=1e-2, init=shifted)
    assert again.converged and again.iterations == 0


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_foresees_the_proof_among_similar_classes(seed):
    """An estimate that is too low starts proofs that fail, and each costs a dozen passes."""
    generator, classes = torch.Generator().manual_seed(seed), torch.arange(100)
    y = torch.cat([classes, torch.multinomial(1 / (1.0 + classes), 900, True, generator=generator)])
    means = torch.randn(100, 6, generator=generator) @ torch.randn(6, 32, generator=generator) / 3
    X = torch.nn.functional.normalize(means[y] + torch.randn(len(y), 32, generator=generator) / 2).double()
    last = tn.fit(X, y, penalty=L2, lam=1e-5, tol=1e-6).history[-1]
    assert last.gap <= last.estimated_gap <= 3 * last.gap
