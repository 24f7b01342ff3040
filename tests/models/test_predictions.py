import numpy as np
import pytest
import safetensors.torch
import scipy.sparse
import scipy.special
import torch
from torch.testing import assert_close

import tracenorm_torch as tn
from tracenorm_torch.models.low_rank import score_blocks

SCORES = torch.randn(20, 3, generator=torch.Generator().manual_seed(0))


def passing_scores(link, classes=None):
    return tn.LowRankLinear(torch.eye(3), torch.eye(3), None, classes, link=link)


def test_probabilities_divide_by_the_temperature_once():
    softmax, sigmoid = passing_scores("softmax", [0, 1, 2]), passing_scores("sigmoid")
    softmax.temperature = sigmoid.temperature = 2.5
    assert_close(softmax.predict_proba(SCORES), (SCORES / 2.5).softmax(1))
    assert_close(softmax.probabilities(softmax(SCORES)), (SCORES / 2.5).softmax(1))
    assert_close(sigmoid.predict_proba(SCORES), (SCORES / 2.5).sigmoid())
    assert_close(next(score_blocks(softmax, SCORES))[1], SCORES)


def through_a_state_dict(model):
    network = torch.nn.Sequential(tn.LowRankLinear.from_sizes(3, 3, 1))
    network.load_state_dict(safetensors.torch.load(safetensors.torch.save(torch.nn.Sequential(model).state_dict())))
    return network


WAYS = {
    "itself": lambda model: model,
    "arrays": lambda model: lambda x: model(x.numpy()),
    "to_linear": lambda model: model.to_linear(),
    "state_dict": through_a_state_dict,
    "head": tn.nn.ProbeHead.from_model,
    "fx": torch.fx.symbolic_trace,
    "compile": lambda model: torch.compile(model, backend="eager", fullgraph=True),
    "export": lambda model: torch.export.export(model, (SCORES,)).module(),
}


@pytest.mark.parametrize("way", WAYS)
def test_scores_are_calibrated_wherever_they_go_and_the_factors_are_not_scaled(way):
    model = tn.LowRankLinear(torch.eye(3), torch.eye(3), torch.ones(3))
    model.temperature = 2.5
    assert_close(WAYS[way](model)(SCORES), (SCORES + 1) / 2.5)
    assert_close((model.weight, model.bias), (torch.eye(3), torch.ones(3)))


def test_a_state_dict_without_a_temperature_loads_and_one_of_an_untuned_model_resets_it():
    model = passing_scores("softmax")
    model.temperature = 0.3
    model.load_state_dict({"left": 2 * torch.eye(3), "right": torch.eye(3)})
    assert model.temperature == 0.3
    model.load_state_dict(passing_scores("softmax").state_dict())
    assert_close(model(SCORES), SCORES)


def test_thresholds_apply_to_the_tempered_probabilities_and_are_saved(tmp_path):
    model = passing_scores("sigmoid")
    model.temperature, model.thresholds = np.float32(2), np.array([0.4, 0.6, 1.0])
    model.save(tmp_path / "model")
    expected = ((SCORES / 2).sigmoid() > torch.tensor([0.4, 0.6, 1.0])).long()
    assert torch.equal(model.predict(SCORES), expected)
    assert torch.equal(tn.load(tmp_path / "model").predict(SCORES), expected)


@pytest.mark.parametrize(
    ("name", "value"), [("temperature", 0), ("temperature", np.nan), ("thresholds", [0.5]), ("thresholds", [0, 1, 2])]
)
def test_a_senseless_temperature_or_threshold_is_neither_used_nor_saved(name, value, tmp_path):
    model = passing_scores("sigmoid")
    model.thresholds = [0.5] * 3
    setattr(model, name, value)
    with pytest.raises(ValueError, match=name[:9]):
        model.predict(SCORES)
    with pytest.raises(ValueError, match=f"cannot save.*{name[:9]}"):
        model.save(tmp_path / "model")


@pytest.mark.parametrize("layout", [np.asarray, np.float32, np.int64, scipy.sparse.csr_array, torch.tensor])
@pytest.mark.parametrize("rows", [1, 500])
def test_a_float32_model_of_time_stamps_predicts_as_in_float64(layout, rows):
    random = np.random.default_rng(0)
    X = np.c_[1.7e9 + 128 * random.integers(-30, 30, rows), random.integers(-2, 3, (rows, 2))]
    left = torch.tensor(random.normal(size=(3, 2)) * [[1e-3], [1], [1]]).float()
    right = torch.tensor(random.normal(size=(4, 2))).float()
    bias = (-1.7e9 * right.double() @ left[0].double()).float()
    model = tn.LowRankLinear(left, right, bias, [0, 1, 2, 3], link="softmax")
    scores = X @ left.double().numpy() @ right.double().numpy().T + bias.numpy()
    probabilities = np.asarray(model.predict_proba(layout(X)))
    assert probabilities.dtype == np.float32
    np.testing.assert_allclose(probabilities, scipy.special.softmax(scores, 1), atol=1e-6)
    np.testing.assert_array_equal(model.predict(layout(X)), scores.argmax(1))
    np.testing.assert_allclose(torch.cat([block for _, block in score_blocks(model, layout(X))]), scores, atol=1e-6)
    np.testing.assert_allclose(model(X).detach(), scores, atol=1e-5)


def test_the_difference_of_two_time_stamps_is_predicted_accurately():
    start = 1.7e9 + np.random.default_rng(0).uniform(0, 3e7, 300)
    durations = np.linspace(0, 60, 300)
    model = tn.LinearModel(torch.tensor([-0.25, 0.25]))
    np.testing.assert_allclose(model.predict(np.c_[start, start + durations]), durations / 4, atol=1e-5)


def test_ordinary_features_stay_in_float32():
    assert next(score_blocks(passing_scores("softmax"), SCORES + 3))[1].dtype == torch.float32
