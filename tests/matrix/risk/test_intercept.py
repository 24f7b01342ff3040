import pytest
import torch

from tests import truth
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.losses import Multinomial
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.risk.intercept import ListedHessian
from tracenorm_torch.runtime.collectives import ALONE


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("class_weights", [[1, 2, 3, 4], [1e3, 1, 1e-4, 1], [1, 1, 2, 0]])
@pytest.mark.parametrize(
    "limits",
    [{}, {"examples._FEW_CLASSES": 2}, {"examples._FEW_CLASSES": 2, "examples._LONG_PASS": 0, "intercept.LISTED": 2}],
    ids=["whole Hessian", "diagonal", "listed"],
)
def test_the_best_intercept_gives_each_class_its_share(class_weights, dtype, limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(f"tracenorm_torch.matrix.risk.{name}", value)
    X, y = truth.blobs(dtype=dtype)
    shares = torch.tensor(class_weights, dtype=torch.float64) / sum(class_weights)
    risk = ExampleRisk(Dense(X), y, shares[y] / 15, Multinomial(), 4, True, 2**20)
    point, allowance = risk.with_best_intercept(risk.point(Factored(X[:2].T / 4, X[:4, :2])))
    masses = shares[y] / 15 @ (point.embedded @ point.right.T + point.bias).double().softmax(1)
    assert (masses - shares).abs().max() < 100 * torch.finfo(dtype).eps and allowance < 1e4 * torch.finfo(dtype).eps


def test_a_hessian_that_lists_every_class_gives_newtons_step():
    generator = torch.Generator().manual_seed(0)
    scores, gradient = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((40, 6), (6,)))
    hessian = torch.autograd.functional.hessian(lambda bias: (scores + bias).logsumexp(1).mean(), 0 * gradient)
    probabilities, classes = scores.softmax(1).sort(1)
    solve = ListedHessian(hessian.diagonal(), classes, probabilities / 40**0.5).solver(1 / hessian.diagonal(), ALONE)
    gradient -= gradient.mean()
    torch.testing.assert_close(hessian @ solve(gradient), gradient, atol=0.01, rtol=0)  # it is damped


@pytest.mark.parametrize("scale", [40, 50])
def test_a_listed_hessian_copes_with_probabilities_that_round_to_one(scale, monkeypatch):
    monkeypatch.setattr("tracenorm_torch.matrix.risk.examples._LONG_PASS", 0)
    generator, y = torch.Generator().manual_seed(0), torch.arange(600) % 300
    centres = torch.nn.functional.normalize(torch.randn(300, 32, generator=generator))
    X = centres[y] + 0.03 * torch.randn(600, 32, generator=generator)
    risk = ExampleRisk(Dense(X), y, torch.ones(600).double() / 600, Multinomial(), 300, True, 2**26)
    assert risk.with_best_intercept(risk.point(Factored(scale * torch.eye(32), centres)))[1] < 1e-9
