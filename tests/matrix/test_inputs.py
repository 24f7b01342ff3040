"""Whatever holds the data, tn.fit gives the clean result or names the fault."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import tracenorm_torch as tn
from tests import truth

X, y = (part.numpy() for part in truth.blobs())
X = np.round(2 * X) * (np.abs(X) > 0.7)
CLEAN = tn.fit(X, y, tol=1e-8, seed=0)
in_float32 = {"memory_budget": "1GiB"}  # small problems are otherwise solved in float64


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.int16),
        lambda a: a.astype(np.float16),
        lambda a: a.tolist(),
        read_only,
        lambda a: np.repeat(a, 2, 1)[:, ::2],
        lambda a: torch.tensor(a, requires_grad=True),
        lambda a: torch.tensor(a).bfloat16(),
        lambda a: torch.tensor(a).to_sparse(),
        scipy.sparse.csc_array,
        pd.DataFrame,
    ],
)
@pytest.mark.parametrize("options", [{}, in_float32])
def test_any_holder_gives_the_same_fit(convert, options):
    result = tn.fit(convert(X), y, **options)
    assert result.lam == pytest.approx(CLEAN.lam, rel=1e-5)
    assert (
        result.lower_bound <= CLEAN.objective * (1 + 1e-6) <= result.objective * (1 + 1e-5) <= CLEAN.objective * 1.002
    )
    assert (np.asarray(result.model.predict(convert(X))) == CLEAN.model.predict(X)).mean() > 0.95


def test_the_input_is_unchanged():
    given = torch.tensor(X), torch.tensor(X[:, :2]), torch.ones(len(y), dtype=torch.float64)
    copies = [part.clone() for part in given]
    tn.fit(given[0], given[1], sample_weight=given[2], standardize=True)
    assert all(map(torch.equal, given, copies))


@pytest.mark.parametrize("names", [["a", "B", "b", "=1+1"], [-7, 3, 10**12, 4], [0.5, 1.5, 2.0, -1.0]])
@pytest.mark.parametrize("holder", [list, np.array, pd.Series, pd.Categorical])
def test_predictions_use_the_users_labels(names, holder):
    model = tn.fit(X, holder([names[code] for code in y]), tol=1e-5).model
    assert model.classes == sorted(names)
    assert model.predict(X).tolist() == [names[code] for code in CLEAN.model.predict(X)]


@pytest.mark.parametrize("labels", [y > 1, np.where(np.arange(len(y)) == 0, 4, y)], ids=["two", "singleton"])
def test_two_classes_and_a_class_of_one(labels):
    result = tn.fit(X, labels, lam=0.05, tol=1e-7)
    assert result.objective == pytest.approx(truth.optimum(X, labels.astype(int), 0.05), rel=1e-6)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("drops_a_class", [False, True])
def test_weights_equal_repeated_rows(intercept, drops_a_class):
    counts = np.random.default_rng(0).integers(0, 4, len(y)) * ~(drops_a_class & (y == 2))
    weighted = tn.fit(X, y, sample_weight=counts, intercept=intercept, tol=1e-9)
    repeated = tn.fit(X.repeat(counts, 0), y.repeat(counts), intercept=intercept, tol=1e-9)
    assert [weighted.lam, weighted.objective] == pytest.approx([repeated.lam, repeated.objective], rel=1e-8)
    assert weighted.model.classes == repeated.model.classes


@pytest.mark.parametrize("scale, shift", [(1e-6, 0), (1e6, 0), (1, 1000), (1e-12, 0), (1e12, 0)])
@pytest.mark.parametrize("options", [{}, in_float32])
def test_scale_and_mean_do_not_matter(scale, shift, options):
    padded = np.column_stack([X, np.zeros(len(y)), np.full(len(y), 0.1)])
    features = (padded * scale + shift).astype(np.float32)
    result = tn.fit(features, y, **options)
    assert result.converged and result.objective == pytest.approx(CLEAN.objective, rel=1.1e-3)
    assert result.objective == pytest.approx(truth.objective(result, features, y), rel=1e-5)


@pytest.mark.parametrize("options", [{}, in_float32])
def test_standardize_does_not_magnify_the_noise_of_a_constant_column(options):
    features = np.column_stack([X, X[:, 0], np.full(len(y), 1000.1)]).astype(np.float32)
    assert tn.fit(features, y, standardize=True, **options).model.left[-1].abs().max() < 1e-4


@pytest.mark.parametrize("features", [np.zeros((60, 3)), np.full((60, 3), 0.1), scipy.sparse.csr_array((60, 300))])
@pytest.mark.parametrize("options", [{}, {"lam": 0.1}, {"radius": 1.0}])
def test_features_that_say_nothing_give_rank_zero(features, options):
    result = tn.fit(features, y, **options)
    assert result.converged and result.model.rank == 0 and result.objective == pytest.approx(np.log(4))
    assert "lambda_max is 0" in result.note


@pytest.mark.parametrize("value", [0.0, 0.1, 1e6])
def test_constant_targets_converge_at_once(value):
    result = tn.fit(X, np.full((60, 2), value))
    assert result.converged and result.iterations == 0 and result.model.predict(X) == pytest.approx(value)


def test_a_label_column_that_is_never_on_has_no_finite_intercept_yet_converges():
    targets = np.column_stack([y == 0, y == 1, y < 0])
    result, without = (tn.fit(X, t, loss=tn.losses.Logistic(), lam=0.02, tol=1e-6) for t in (targets, targets[:, :2]))
    assert result.converged and result.objective == pytest.approx(without.objective, rel=1e-5)


def test_a_start_with_huge_scores_recovers():
    start = tn.LowRankLinear(-300 * CLEAN.model.left, CLEAN.model.right, CLEAN.model.bias)
    assert tn.fit(X, y, init=start).objective == pytest.approx(CLEAN.objective, rel=1.1e-3)


def spoiled(array, row, value):
    array = array.astype(type(value) if isinstance(value, float) else object)
    array[row] = value
    return array


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"X": spoiled(X, 17, np.nan)}, "X has NaN or infinity in row 17"),
        ({"X": X[:0], "y": y[:0]}, "no rows"),
        ({"X": X[:, :0]}, "no columns"),
        ({"X": X[:, 0]}, "must be a matrix"),
        ({"X": X.astype(complex)}, "complex"),
        ({"X": pd.DataFrame({"age": X[:, 0], "town": "Oslo"})}, "column 'town'"),
        ({"y": y[:-1]}, "60 rows but y has 59"),
        ({"y": 0 * y}, "only one class"),
        ({"y": spoiled(y, 5, np.nan)}, "row 5"),
        ({"y": spoiled(y, 5, None)}, "row 5"),
        ({"y": spoiled(y, 5, "five")}, "mix text and numbers"),
        ({"y": spoiled(X, 9, np.inf)}, "y has NaN or infinity in row 9"),
        ({"y": np.linspace(0, 1, 60)}, "regression"),
        ({"y": X, "loss": tn.losses.Poisson()}, "negative"),
        ({"sample_weight": spoiled(np.ones(60), 3, -1.0)}, "negative in row 3"),
        ({"sample_weight": np.zeros(60)}, "zero in every row"),
        ({"lam": -1.0}, "lam must be at least 0"),
        ({"lam": 1.0, "radius": 1.0}, "only one of"),
        ({"tol": float("nan")}, "tol"),
        ({"tol": "small"}, "tol"),
        ({"max_rank": 0}, "max_rank"),
        ({"loss": tn.losses.Squared}, "instance"),
        ({"solver": "block"}, "solver"),
        ({"device": "cuda:99"}, "no such GPU"),
        ({"memory_budget": "lots"}, "memory_budget"),
        ({"init": tn.LowRankLinear(torch.ones(3, 1), torch.ones(4, 1))}, "init maps 3 features"),
        ({"checkpoint": "no/such/folder/run.ckpt"}, "cannot write"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        tn.fit(**{"X": X, "y": y, **arguments})
