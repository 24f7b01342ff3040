import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tracenorm_torch as tn
from tests.nn.networks import examples, small_network

INPUTS, LABELS = examples(60)


def measured(network, layer):
    """A layer's error in the place of the network's last, and the least errors at each process, by NumPy."""
    with torch.no_grad():
        hidden = network.eval()[:4](INPUTS)
        old, new = network[4](hidden).double().numpy(), layer(hidden).double().numpy()
    values = np.linalg.svd(old if layer.bias is None else old - old.mean(0), compute_uv=False)
    tails = [np.linalg.norm(values[rank:]) for rank in range(9)]
    return np.linalg.norm(new - old) / tails[0], np.array(tails) / tails[0]


@pytest.mark.filterwarnings("ignore:at rank 8 the new layer is no smaller")
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("rank", [0, 3, 8])
def test_at_a_given_rank_the_error_is_the_least_possible(rank, bias):
    network = small_network()
    network[4].bias = network[4].bias if bias else None
    result = tn.nn.compress(network, "4", [(x, None) for x in INPUTS.split(25)], rank=rank, softmax=False)
    error, least = measured(network, result.layer)
    assert [result.error, result.least_error, error] == pytest.approx([least[rank]] * 3, abs=1e-5)
    assert result.layer.rank == rank and result.size == (18 * rank + 8 * bias) / (80 + 8 * bias)


def test_at_a_given_error_the_rank_is_the_least_possible_and_the_network_is_untouched():
    network = small_network()
    weights = copy.deepcopy(network.state_dict())
    result = tn.nn.compress(network, network[4], INPUTS, error=0.3)
    assert_close(network.state_dict(), weights, rtol=0, atol=0)
    assert network.training and not network[4]._forward_pre_hooks
    error, least = measured(network, result.layer)
    assert error <= 0.3 < least[result.layer.rank - 1]


def test_a_trace_norm_fit_reports_its_certificate_and_its_true_error():
    network = small_network()
    result = tn.nn.compress(network, "4", INPUTS, lam_ratio=0.2, seed=0)
    error, least = measured(network, result.layer)
    assert result.fit.converged and 0 < result.layer.rank < 8
    assert [result.error, result.least_error] == pytest.approx([error, least[result.layer.rank]], abs=1e-5)


def test_a_transformer_runs_with_a_compressed_layer():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        block = nn.TransformerEncoderLayer(6, 2, 16, batch_first=True).eval().requires_grad_(False)
    tokens = INPUTS.view(12, 5, 6)
    expected = block(tokens)
    with pytest.warns(UserWarning, match="no smaller than the original, with 1.32 times.*at most 4"):
        block.linear1 = tn.nn.compress(block, "linear1", [{"src": tokens}], rank=6).layer
    assert_close(block(tokens), expected, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="never called"):
        tn.nn.compress(block, "self_attn.out_proj", tokens)


def test_reading_stops_at_max_rows():
    batches = (batch for batch in INPUTS.split(10))
    with pytest.warns(UserWarning, match="at rank 3, the network's output changes"):
        assert tn.nn.compress(small_network(), "4", batches, error=1e-5, max_rows=4).layer.rank == 3
    assert len(list(batches)) == 5


def test_the_layer_has_the_old_ones_device_and_type(gpu):
    layer = tn.nn.compress(small_network().to("cuda", torch.bfloat16), "4", INPUTS.bfloat16(), rank=2).layer
    assert layer.left.is_cuda and layer.left.dtype == torch.bfloat16 and gpu.syncs <= 20


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [("1", {}, "not an nn.Linear"), ("4", {"rank": 2, "lam": 1}, "only one"), ("4", {"error": 5}, "at most 1")],
)
def test_bad_arguments_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        tn.nn.compress(small_network(), name, INPUTS, **options)
