"""What each process of `test_distributed` runs."""

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import tracenorm_torch as tn
from tests.linalg.on_processes import gathered
from tests.nn.networks import examples, small_network

INPUTS, LABELS = examples()


def assert_identical_on_all_ranks(module):
    first, second = gathered(torch.cat([part.detach().flatten() for part in module.parameters()]))
    assert torch.equal(first, second)


def probe(rank):
    data, wrapped = TensorDataset(INPUTS, LABELS), DistributedDataParallel(small_network())
    alone = tn.nn.linear_probe(wrapped, [(INPUTS, LABELS)], lam_ratio=0.05, tol=1e-6, process_group=None)
    shared = tn.nn.linear_probe(
        small_network(), DataLoader(data, 8, sampler=DistributedSampler(data)), lam_ratio=0.05, tol=1e-6
    )
    lopsided = tn.nn.linear_probe(wrapped, DataLoader(data, 8) if rank else [], lam_ratio=0.05, tol=1e-6)
    for head in (shared, lopsided):
        assert head.fit_info["objective"] == pytest.approx(alone.fit_info["objective"], rel=1e-5)
        assert_identical_on_all_ranks(head)
    with pytest.raises(ValueError, match="rank 1: the loader must yield pairs"):
        tn.nn.linear_probe(wrapped, [INPUTS] if rank else [(INPUTS, LABELS)])


def train(rank, optimizer_class, **options):
    torch.manual_seed(rank)
    network = DistributedDataParallel(torch.nn.Sequential(torch.nn.Linear(6, 48), torch.nn.Linear(48, 40)))
    optimizer, losses = optimizer_class(network.parameters(), 0.1, **options), []
    for _ in range(4):
        optimizer.zero_grad()
        losses.append(torch.nn.functional.cross_entropy(network(INPUTS[rank::2]), LABELS[rank::2]))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    assert_identical_on_all_ranks(network)


def run(group):
    rank = group.rank()
    probe(rank)
    train(rank, tn.optim.FrankWolfe, radius=5)
    train(rank, tn.optim.FrankWolfe, radius=5, seed=rank, process_group=group)
    train(rank, tn.optim.ProximalSGD, lam=0.01)
