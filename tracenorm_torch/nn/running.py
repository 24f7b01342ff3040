"""Running a user's network over batches, and leaving it as it was."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from tracenorm_torch.matrix.data.batches import find_input_key, have_same_layout

_TOKEN_KEYWORDS = ("attention_mask", "token_type_ids")  # in the order in which a tuple has them after the tokens


@dataclass(frozen=True)
class Arguments:
    """What a network is called with for one batch."""

    positional: tuple[Any, ...]
    keywords: dict[str, Any]
    attention_mask: Tensor | None  # the batch's, even if the network does not take it; False for padding

    def to(self, device: torch.device | str | None, *, copy: bool = False) -> "Arguments":
        return Arguments(*_move((self.positional, self.keywords, self.attention_mask), device, copy))

    def call(self, network: nn.Module, *, copy: bool = False) -> Any:
        """The network's output. With `copy`, a network that works in place leaves these arguments whole."""
        positional, keywords = _move((self.positional, self.keywords), device_of(network), copy)
        return network(*positional, **keywords)


class Signature:
    """Fits a batch's inputs to the parameters of a network's `forward`."""

    def __init__(self, network: nn.Module) -> None:
        forward = getattr(network, "_orig_mod", network).forward  # inside torch.compile
        try:
            parameters = list(inspect.signature(forward).parameters.values())
        except ValueError:  # TorchScript has no signature
            parameters = [inspect.Parameter("keywords", inspect.Parameter.VAR_KEYWORD)]
        self._takes_any_keyword = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._names = {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
        self._positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        self._required_count = max(1, sum(p.default is p.empty for p in self._positional))

    def count_inputs(self, batch: Any) -> int:
        """How many leading items of a tuple are inputs: those that `forward` requires, and then the tokens' masks."""
        if not isinstance(batch, tuple | list) or not batch or isinstance(batch[0], Mapping):
            return 1
        count = self._required_count
        for name, item in zip(self._token_keywords(), batch[count:], strict=False):
            is_flags = have_same_layout(batch[0], item) and item.ndim == 2 and bool(((item == 0) | (item == 1)).all())
            if not is_flags or (name == "attention_mask" and not item.any()):
                break
            count += 1
        return count

    def bind(self, inputs: Sequence[Any]) -> Arguments:
        """The arguments for the inputs that `count_inputs` counted."""
        if len(inputs) == 1 and isinstance(inputs[0], Mapping):
            return self._bind_mapping(dict(inputs[0]))
        count = self._required_count
        keywords = dict(zip(self._token_keywords(), inputs[count:], strict=False))
        named = {parameter.name: value for parameter, value in zip(self._positional, inputs[:count], strict=False)}
        return Arguments(tuple(inputs[:count]), keywords, _find_mask(named | keywords))

    def _token_keywords(self) -> list[str]:
        required = {p.name for p in self._positional[: self._required_count]}
        return [name for name in _TOKEN_KEYWORDS if name in self._names - required]

    def _bind_mapping(self, inputs: dict[str, Any]) -> Arguments:
        """Entries go by name, and those that `forward` does not take are left out."""
        positional: tuple[Any, ...] = ()
        unknown = {name: value for name, value in inputs.items() if name not in self._names}
        if self._positional and self._positional[0].name not in inputs:
            first = self._positional[0]
            if first.default is first.empty or len(unknown) == len(inputs) > 0:
                positional = (inputs.pop(find_input_key(unknown or inputs)),)  # such as "image" for `x`
        keywords = {name: value for name, value in inputs.items() if self._takes_any_keyword or name in self._names}
        return Arguments(positional, keywords, _find_mask(inputs))


def _find_mask(inputs: Mapping[str, Any]) -> Tensor | None:
    mask = inputs.get("attention_mask")
    return mask != 0 if isinstance(mask, Tensor) and mask.ndim == 2 else None


def unwrap(network: nn.Module) -> nn.Module:
    """The network inside DistributedDataParallel, whose own forward would wait for processes with fewer batches."""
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


def count_batches(loader: Any) -> int | None:
    """None for a stream of unknown length."""
    try:
        return len(loader)
    except TypeError:
        return None


def copy_to_host(tensor: Tensor) -> Tensor:
    """A view would keep alive all that it is a view of, such as every token of a batch."""
    return tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)


def list_tensors(value: Any) -> list[Tensor]:
    """The tensors in a nest of mappings, lists and tuples."""
    if isinstance(value, Tensor):
        return [value]
    parts = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    return [tensor for part in parts for tensor in list_tensors(part)]


def _move(inputs: Any, device: torch.device | str | None, copy: bool) -> Any:
    if isinstance(inputs, Tensor):
        target = inputs.device if device is None else torch.device(device)
        return inputs.to(target, non_blocking=target.type == "cuda", copy=copy)
    if isinstance(inputs, Mapping):
        return {name: _move(value, device, copy) for name, value in inputs.items()}
    if type(inputs) in (list, tuple):
        return type(inputs)(_move(value, device, copy) for value in inputs)
    return inputs
