"""What `compress` does to the network's own output, and what it says about that."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tracenorm_torch as tn


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def linear_with(weight, bias=None):
    layer = nn.Linear(weight.shape[1], len(weight), bias=bias is not None, device="meta")
    layer.weight = nn.Parameter(weight)
    layer.bias = None if bias is None else nn.Parameter(bias)
    return layer


def shifted_head():
    """Scores of rank 4 and a little noise, under a far larger shift of all classes."""
    weight = random(60, 4) @ random(4, 32, seed=1) / 6 + 0.01 * random(60, 32, seed=2) + 20 * random(32, seed=3)
    return linear_with(weight, random(60, seed=4))


def divergence(old, new):
    return nn.functional.kl_div(new.log_softmax(-1), old.softmax(-1), reduction="batchmean").item()


class LanguageModel(nn.Module):
    """As a Hugging Face model with a head is called, and as it answers."""

    def __init__(self, tied=False):
        super().__init__()
        self.head = shifted_head()
        self.embedding = nn.Embedding.from_pretrained(random(60, 32, seed=5))
        if tied:
            self.embedding.weight = self.head.weight

    def get_output_embeddings(self):
        return self.head

    def forward(self, input_ids, attention_mask=None):
        return {"logits": self.head(self.embedding(input_ids))}


INPUTS, UNSEEN = random(2, 500, 32, seed=6)
TOKENS = torch.randint(50, (40, 12), generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("batches", [INPUTS, INPUTS.split(100)], ids=["one batch", "five"])
@pytest.mark.parametrize(
    ("link", "softmax", "rank"),
    [(nn.Identity(), None, 5), (nn.Identity(), True, 4), (nn.Softmax(1), None, 4), (nn.LogSoftmax(1), None, 4)],
)
def test_the_default_keeps_the_predictions_under_a_large_shift(link, softmax, rank, batches):
    head = shifted_head()
    result = tn.nn.compress(nn.Sequential(head, link), "0", batches, softmax=softmax)
    assert result.layer.rank == rank  # in doubt, the shift is kept too
    assert result.softmax == (rank == 4)
    assert divergence(head(UNSEEN), result.layer(UNSEEN)) < 0.01


def test_an_error_that_the_shift_hides_gets_a_warning_unless_there_is_no_softmax():
    head = shifted_head()
    with pytest.warns(UserWarning, match="at rank 1, the network's predictions change.*softmax=True"):
        result = tn.nn.compress(head, head, INPUTS, error=0.1)
    assert result.divergence == pytest.approx(divergence(head(INPUTS), result.layer(INPUTS)), rel=1e-3)
    result = tn.nn.compress(head, head, INPUTS, softmax=False)
    assert result.layer.rank == 1
    assert result.divergence is None


@pytest.mark.filterwarnings("ignore:at rank 2, the network's predictions")
def test_a_softmax_layer_has_the_least_weighted_error():
    head = shifted_head().double()
    result = tn.nn.compress(head, head, INPUTS.double(), rank=2, softmax=True)
    old, new = head(INPUTS.double()).detach(), result.layer(INPUTS.double()).detach()
    weights = 0.9 * old.softmax(1).mean(0) + 0.1 / 60

    def weigh(scores):
        return ((scores - (scores @ weights)[:, None]) * weights.sqrt()).numpy()

    values = np.linalg.svd(weigh(old - old.mean(0)), compute_uv=False)
    least = np.linalg.norm(values[2:]) / np.linalg.norm(values)
    measured = np.linalg.norm(weigh(new - old)) / np.linalg.norm(values)
    assert [result.least_error, measured] == pytest.approx([least] * 2, rel=1e-4)


def test_a_trace_norm_fit_for_a_softmax_keeps_the_predictions():
    head = shifted_head()
    result = tn.nn.compress(head, head, INPUTS, softmax=True, lam_ratio=0.01, tol=0.05, seed=0)
    assert result.fit.converged
    assert divergence(head(UNSEEN), result.layer(UNSEEN)) < 0.03


def test_a_hidden_layer_keeps_a_faint_direction_that_the_network_needs():
    scales = torch.tensor([10.0, 10.0, 0.5] + [0.0] * 29)
    network = nn.Sequential(linear_with(scales.diag()), linear_with(torch.eye(32)[2:3]))
    result = tn.nn.compress(network, "0", INPUTS.split(100))
    assert result.layer.rank == 3
    with pytest.warns(UserWarning, match="at rank 2, the network's output changes"):
        result = tn.nn.compress(network, "0", INPUTS, error=0.1)
    old, new = network(INPUTS), network[1](result.layer(INPUTS))
    assert result.output_error == pytest.approx(((new - old).norm() / (old - old.mean()).norm()).item(), rel=1e-4)


@pytest.mark.parametrize("size", [2, 10])
def test_a_layer_that_only_fits_its_few_inputs_reports_its_true_error(size):
    network = nn.Sequential(linear_with(random(60, 32)), nn.Tanh())
    with pytest.warns(UserWarning, match="10 vectors are too few"):
        result = tn.nn.compress(network, "0", INPUTS[:10].split(size))
    old, new = network[0](UNSEEN), result.layer(UNSEEN)
    assert result.error == pytest.approx(((new - old).norm() / old.norm()).item(), abs=0.15)


@pytest.mark.filterwarnings("ignore:at rank")
def test_a_tied_weight_gets_a_warning():
    with pytest.warns(UserWarning, match="tied, as head.weight and embedding.weight.*grows"):
        tn.nn.compress(LanguageModel(tied=True), "head", TOKENS, rank=4)


def test_a_language_models_head_is_fitted_for_its_softmax_and_without_padding():
    network = LanguageModel()
    padded = nn.functional.pad(TOKENS, (0, 20), value=59)
    result = tn.nn.compress(network, "head", [{"input_ids": padded, "attention_mask": padded != 59, "id": 0}])
    assert result.softmax
    assert_close(result.layer.weight, tn.nn.compress(network, "head", TOKENS).layer.weight)


def test_logits_for_many_labels_keep_their_shift():
    network = LanguageModel()
    network.config = SimpleNamespace(problem_type="multi_label_classification")
    result = tn.nn.compress(network, "head", TOKENS)
    assert not result.softmax
    assert result.divergence is None


def test_a_network_that_works_in_place_is_checked_on_the_batches_as_they_were_given():
    class Doubling(nn.Module):
        def forward(self, x):
            return x.mul_(2)

    network = nn.Sequential(Doubling(), linear_with(random(60, 3) @ random(3, 32)), nn.ReLU(inplace=True))
    result = tn.nn.compress(network, "1", copy.deepcopy(INPUTS).split(100))
    assert result.output_error < 1e-5
    assert result.divergence is None
    assert not any(module._forward_hooks for module in network.modules())
