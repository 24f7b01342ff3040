import torch
from torch import nn


def small_network():
    """Six inputs and eight outputs, with layers that act differently in training."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(6, 10), nn.BatchNorm1d(10), nn.Dropout(), nn.Tanh(), nn.Linear(10, 8))


def examples(count=41):
    inputs = torch.randn(count, 6, generator=torch.Generator().manual_seed(0))
    return inputs, inputs[:, :3].argmax(1)
