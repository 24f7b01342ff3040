"""A few rows take a shorter way, to the same answers."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import tracenorm_torch as tn

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(40, 6)).astype("f")


def model_of(link="softmax", classes="abcd"):
    parts = (torch.tensor(RANDOM.normal(size=shape), dtype=torch.float32) for shape in ((6, 3), (4, 3), (4,)))
    model = tn.LowRankLinear(*parts, classes and list(classes), link=link)
    model.temperature = 0.7
    return model


DENSE = [np.array, np.float64, np.ndarray.tolist, torch.tensor, pd.DataFrame]
SPARSE = [scipy.sparse.csr_array, scipy.sparse.coo_matrix, lambda rows: torch.tensor(rows).relu().to_sparse()]


@pytest.mark.parametrize("kind", DENSE + SPARSE)
def test_one_row_gets_what_it_gets_among_many(kind):
    linear = tn.LinearModel(torch.arange(6.0), 0.5, ["no", "yes"], link="sigmoid2")
    classifiers = model_of(), model_of("sigmoid"), model_of("sigmoid2", None), linear
    calls = [model.predict_proba for model in classifiers] + [model_of("exp", None).predict]
    for call in calls + [model.predict for model in classifiers]:
        one, many = call(kind(X[:1])), call(kind(X))
        assert type(one) is type(many) and one.dtype == many.dtype and one.shape == many[:1].shape
        is_text = np.asarray(one).dtype.kind == "U"
        assert one[0] == many[0] if is_text else np.allclose(one[0].tolist(), many[0].tolist(), 1e-4, 1e-6)


def test_columns_that_cancel_keep_their_digits_after_the_weights_have_changed():
    model = tn.LowRankLinear(torch.full((2, 1), 1e-9), torch.ones(1, 1), link="identity")
    row = np.array([[1.7e9 + 3, 1.7e9]])
    model.predict(row)
    model.load_state_dict({"left": torch.tensor([[0.5], [-0.5]]), "right": torch.ones(1, 1)})
    assert model.predict(row).tolist() == [[1.5]]


def test_a_row_of_a_table_is_matched_by_name_and_has_its_gaps_filled():
    frame = pd.DataFrame(X, columns=list("uvwxyz"))
    model = tn.fit(tn.features.TableEncoder.fit(frame).encode(frame), np.arange(40) % 3).model
    for rows in (frame, frame[list("zyxwvu")], frame.assign(u=np.nan)):
        np.testing.assert_allclose(model.predict_proba(rows[:1]), model.predict_proba(rows)[:1], rtol=1e-5)


def test_labels_follow_an_edit_of_the_classes():
    model = model_of()
    code = model.classes.index(model.predict(X[0]))
    model.classes[code] = "other"
    assert model.predict(X[0]) == "other"


@pytest.mark.parametrize(
    "row, message",
    [(X[:1] * np.nan, "NaN"), (np.ma.masked_all((1, 6)), "NaN"), (np.ones((2, 3)), "3 features"), ("a", "numbers")],
)
def test_a_bad_row_is_refused(row, message):
    with pytest.raises(ValueError, match=message):
        model_of().predict(row)
