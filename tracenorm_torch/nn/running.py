"""Running a user's network over batches, and leaving it as it was."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn


def unwrapped(network: nn.Module) -> nn.Module:
    """The network inside DistributedDataParallel, whose own forward would wait for ranks that have fewer batches."""
    if not isinstance(network, nn.Module):
        raise ValueError(f"the network must be an nn.Module, not {type(network).__name__}")
    return network.module if isinstance(network, nn.parallel.DistributedDataParallel) else network


def device_of(network: nn.Module) -> torch.device | None:
    return next((tensor.device for tensor in chain(network.parameters(), network.buffers())), None)


@contextmanager
def evaluating(network: nn.Module, seed: int | None = None) -> Iterator[None]:
    """Evaluation mode without gradients. It restores each module's own mode, and the generator that a loader uses."""
    modes = [(module, module.training) for module in network.modules()]
    try:
        network.eval()
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            if seed is not None:
                torch.default_generator.manual_seed(seed)
            yield
    finally:
        for module, mode in modes:  # parents come first, so a child's own mode prevails
            if module.training != mode:
                module.train(mode)


def apply(network: nn.Module, inputs: Any) -> Any:
    """The network's output for inputs brought to its device. A mapping is passed as keywords."""
    inputs = _moved(inputs, device_of(network))
    return network(**inputs) if isinstance(inputs, Mapping) else network(inputs)


def host_copy(tensor: Tensor) -> Tensor:
    """A view would keep alive all that it is a view of, such as every token of a batch."""
    return tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)


def _moved(inputs: Any, device: torch.device | None) -> Any:
    if isinstance(inputs, Tensor):
        return inputs if device is None else inputs.to(device, non_blocking=device.type == "cuda")
    if isinstance(inputs, Mapping):
        return {name: _moved(value, device) for name, value in inputs.items()}
    if type(inputs) in (list, tuple):
        return type(inputs)(_moved(value, device) for value in inputs)
    return inputs
