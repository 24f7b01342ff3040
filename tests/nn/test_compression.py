import copy
import itertools

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tracenorm_torch as tn
from tests.nn.networks import examples, small_network

INPUTS, LABELS = examples(60)


def measured(network, layer, inputs=INPUTS):
    """A layer's error in the place of the network's last, and the least errors at each rank, by NumPy."""
    with torch.no_grad():
        hidden = network.eval()[:4](inputs)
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
    assert [result.least_error, error] == pytest.approx([least[rank]] * 2, abs=1e-5)
    assert result.layer.rank == rank and result.size == (18 * rank + 8 * bias) / (80 + 8 * bias)


def test_at_a_given_error_the_rank_is_the_least_possible_and_the_network_is_untouched():
    network = small_network()
    weights = copy.deepcopy(network.state_dict())
    result = tn.nn.compress(network, network[4], INPUTS, error=0.3)
    assert_close(network.state_dict(), weights, rtol=0, atol=0)
    assert network.training and not network[4]._forward_pre_hooks
    error, least = measured(network, result.layer)
    assert error <= 0.3 < least[result.layer.rank - 1]


@pytest.mark.parametrize("options", [{"rank": 3}, {"lam_ratio": 0.2, "seed": 0}])
def test_the_error_is_that_on_a_batch_which_the_fit_has_not_seen(options):
    network, (held_out, others) = small_network().eval(), INPUTS.split([12, 48])
    result = tn.nn.compress(network, "4", INPUTS.split(12), softmax=False, **options)
    twin = result.layer if result.fit else tn.nn.compress(network, "4", others, softmax=False, **options).layer
    with torch.no_grad():
        old, new = network(held_out), twin(network[:4](held_out))
        assert result.error == pytest.approx(float((new - old).norm() / (old - network(others).mean(0)).norm()), 1e-4)
    if result.fit:
        assert result.fit.converged and 0 < result.layer.rank < 8
        assert result.least_error == pytest.approx(measured(network, twin, others)[1][twin.rank], abs=1e-5)


def test_the_sample_is_from_all_of_a_loader_that_is_sorted_by_class():
    generator, layer = torch.Generator().manual_seed(0), nn.Linear(32, 32, bias=False)
    layer.load_state_dict({"weight": torch.eye(32)})
    batches = [torch.randn(4, 5, 1, generator=generator) * torch.eye(32)[index // 10] for index in range(80)]
    result = tn.nn.compress(layer, layer, batches, max_rows=200, softmax=False)
    assert result.layer.rank == 8
    assert_close(result.layer(batches[-1]), batches[-1])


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


@pytest.mark.filterwarnings("ignore:at rank")
def test_an_endless_stream_is_cut_short():
    with pytest.warns(UserWarning, match="only the first 480 vectors"):
        tn.nn.compress(small_network(), "4", itertools.cycle(INPUTS.split(10)), rank=5, max_rows=30, softmax=False)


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
