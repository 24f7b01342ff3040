import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import tracenorm_torch as tn

CERTIFICATE = {"objective": 0.5, "lower_bound": 0.4999, "gap": 2e-4, "converged": True}


def certified(kind):
    values = torch.randn(10, generator=torch.Generator().manual_seed(0))
    if kind is tn.LinearModel:
        model = kind(values, 0.3, ["a", "b"], link="sigmoid")
    else:
        model = kind(values[:6].view(3, 2), values[6:].view(2, 2), values[:2], ["a", "b"], link="softmax")
    model.fit_info = {"lam": 0.1} | CERTIFICATE
    return model


@pytest.fixture(params=[tn.LowRankLinear, tn.LinearModel])
def model(request):
    return certified(request.param)


def take_a_step(model):
    model(torch.ones(1, model.in_features)).sum().backward()
    torch.optim.SGD(model.parameters(), lr=1e-3).step()


def edit_and_add_notes(model):
    take_a_step(model)
    model.fit_info |= {"lam": 0.1}
    model.fit_info = {**model.fit_info, "lam": 0.1}


CHANGES = {
    "data": lambda model: next(model.parameters()).data.mul_(1 + 2e-7),
    "numpy": lambda model: [*model.parameters()][-1].detach().numpy().fill(7),
    "optimiser": take_a_step,
    "notes": edit_and_add_notes,
    "state_dict": lambda model: model.load_state_dict({name: -part for name, part in model.named_parameters()}),
    "half": lambda model: model.half(),
    "half and back": lambda model: model.bfloat16().float(),
    "no intercept": lambda model: setattr(model, [*dict(model.named_parameters())][-1], None),
}


@pytest.mark.parametrize("change", CHANGES)
def test_changed_weights_are_saved_without_the_certificate(model, change, reloaded):
    for each in (reloaded(model), pickle.loads(pickle.dumps(model)), model):
        CHANGES[change](each)
        assert reloaded(each).fit_info == {"lam": 0.1}
        assert reloaded(copy.deepcopy(each)).fit_info == {"lam": 0.1}


def test_the_same_weights_keep_it_on_any_device_and_in_a_wider_type(model, reloaded, gpu):
    model.load_state_dict(copy.deepcopy(model.state_dict()))
    model.fit_info |= {"note": "mine"}
    for move in ("cuda", torch.float64, "cpu", torch.float32):
        assert reloaded(model.to(move)).fit_info == {"lam": 0.1, "note": "mine"} | CERTIFICATE


def test_a_new_certificate_belongs_to_the_new_weights(model, reloaded):
    take_a_step(model)
    model.fit_info = CERTIFICATE | {"objective": 0.49995}
    assert reloaded(model).fit_info["objective"] == 0.49995


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning", "ignore:Sparse CSR")
def test_a_released_pickle_keeps_it_until_its_weights_change(reloaded):
    old = pickle.loads((Path(__file__).parents[1] / "formats" / "objects-1.pickle").read_bytes())
    for result in (old["fit"], old["fit_linear"]):
        assert reloaded(result.model).fit_info["gap"] == result.gap
        take_a_step(result.model)
        assert "gap" not in reloaded(result.model).fit_info


def test_an_estimators_choice_of_signs_keeps_it(reloaded):
    y = np.arange(40) % 3
    X = np.random.default_rng(0).normal(size=(40, 4)) - 2 * np.eye(4)[y]
    classifier = tn.sklearn.TraceNormClassifier(tol=1e-2, random_state=0).fit(X, y)
    assert reloaded(classifier.model_).fit_info["gap"] == classifier.gap_
