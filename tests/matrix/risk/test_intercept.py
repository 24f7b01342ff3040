import pytest
import torch

from tests import truth
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.losses import Multinomial
from tracenorm_torch.matrix.risk.examples import ExampleRisk


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("class_weights", [[1, 2, 3, 4], [1e3, 1, 1e-4, 1], [1, 1, 2, 0]])
@pytest.mark.parametrize("is_cheap", [True, False], ids=["diagonal", "whole Hessian"])
def test_the_best_intercept_gives_each_class_its_share(class_weights, dtype, is_cheap):
    X, y = truth.blobs(dtype=dtype)
    shares = torch.tensor(class_weights, dtype=torch.float64) / sum(class_weights)
    risk = ExampleRisk(Dense(X), y, shares[y] / 15, Multinomial(), 4, True, 2**20)
    risk.is_cheap = is_cheap
    point, allowance = risk.with_best_intercept(risk.point(Factored(X[:2].T / 4, X[:4, :2])))
    masses = shares[y] / 15 @ (point.embedded @ point.right.T + point.bias).double().softmax(1)
    assert (masses - shares).abs().max() < 100 * torch.finfo(dtype).eps and allowance < 1e4 * torch.finfo(dtype).eps
