import numpy as np
import pytest

from tracenorm_torch.losses import Logistic, Multinomial, Poisson, Squared
from tracenorm_torch.vector.risk.data import load_data

X = np.arange(8.0).reshape(4, 2)


@pytest.mark.parametrize(("low", "high"), [("ham", "spam"), (-7, 3), (0.0, 1.0), (0.25, 0.5), (False, True)])
def test_the_later_label_is_positive(low, high):
    data = load_data(X, [high, low, low, high], Logistic())
    assert data.classes == [low, high] and data.targets.tolist() == [1, 0, 0, 1]


def test_other_losses_see_the_numbers_given():
    data = load_data(X, np.array([[3], [-1], [3], [3]]), Squared())
    assert data.classes is None and data.targets.tolist() == [3, -1, 3, 3]


def test_rows_of_zero_weight_are_left_out_with_their_class():
    data = load_data(X, ["a", "c", "b", "a"], Logistic(), [1, 0, 2, 1], offset=[1, 2, 3, 4])
    assert data.classes == ["a", "b"] and data.targets.tolist() == [0, 1, 0] and data.offset.tolist() == [1, 3, 4]
    assert data.weights.tolist() == [0.25, 0.5, 0.25] and data.matrix.to_dense()[:, 0].tolist() == [0, 4, 6]


@pytest.mark.parametrize(
    ("features", "y", "loss", "message"),
    [
        (X, [0, 1, 2, 0], Logistic(), "two classes"),
        (X, [1, 1, 1, 1], Logistic(), "one class"),
        (X, [0, 1, np.nan, 0], Logistic(), "row 2"),
        (X, [0, 1, np.inf, 0], Squared(), "row 2"),
        (X, [0, -1, 1, 0], Poisson(), "row 1"),
        (X, [0, 1, 1], Squared(), "4 rows"),
        (X, X, Squared(), "one value a row"),
        (X[:0], [], Squared(), "no rows"),
        (X, [0, 1, 1, 0], Multinomial(), "tn.fit"),
    ],
)
def test_bad_data_is_refused_by_name(features, y, loss, message):
    with pytest.raises(ValueError, match=message):
        load_data(features, y, loss)
