"""What a stand-in for one layer does to the network's own output, measured by running the network with it."""

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.nn.recording import drop_padding
from tracenorm_torch.nn.running import Arguments, copy_to_host, evaluating, list_tensors

_MOST_ENTRIES = 2**26  # of outputs to compare: 256 MiB, or some 1,300 tokens of a language model. Half of it is enough
_ENTRIES_AT_ONCE = 2**22  # bounds the temporaries of a comparison
_ROUNDINGS = 8  # a softmax's rows may miss a sum of 1 by this many eps,
_LEAST_SLACK = 1e-4  # or by this, since its sum over many classes rounds too


class OutputKind(Enum):
    """What a network's output is, as far as can be told."""

    PROBABILITIES = auto()
    LOGITS = auto()  # log-probabilities among them
    PERHAPS_LOGITS = auto()  # a linear layer's outputs, which may as well be a regression's or go to a sigmoid
    VALUES = auto()


class Effect(NamedTuple):
    """How the network's output changes. None stands for what cannot be measured."""

    output_error: float | None  # relative, about the mean output
    divergence: float | None  # the mean Kullback-Leibler divergence of the predictions, in nats


class OutputCheck:
    """The network's outputs on some batches, to compare with those that it gives with a stand-in for one layer.

    Attributes:
        kind: what the output is.
        is_last_layer: whether the layer's outputs are the network's, or the scores of its softmax.
    """

    def __init__(self, network: nn.Module, linear: nn.Linear, batches: list[Arguments], softmax: bool | None):
        self._network = network
        self._linear = linear
        self.kind, self.is_last_layer = _inspect_output(network, linear, batches[0], softmax)
        self._references: list[tuple[Arguments, list[Tensor]]] = []  # of fewer batches, if their outputs are large
        for arguments in batches:
            self._references.append((arguments, self._run(arguments)))
            if 2 * sum(output.numel() for _, outputs in self._references for output in outputs) > _MOST_ENTRIES:
                break

    @property
    def feeds_softmax(self) -> bool:
        """Whether the layer's outputs are known to go straight into a softmax."""
        return self.is_last_layer and self.kind in (OutputKind.PROBABILITIES, OutputKind.LOGITS)

    def measure(self, layer: LowRankLinear) -> Effect:
        """The effect of this layer in the dense one's place. The network is not modified."""

        def replace(_: nn.Module, positional: tuple[Tensor, ...], keywords: dict[str, Tensor], old: Tensor) -> Tensor:
            (x,) = (*positional, *keywords.values())
            return nn.functional.linear(nn.functional.linear(x, layer.left.T), layer.right, layer.bias)

        # Whether to take each row's shift off before comparing. In doubt, the output must be kept both ways.
        ways = [False, True] if self.kind is OutputKind.PERHAPS_LOGITS else [self.kind is not OutputKind.VALUES]
        errors: dict[tuple[int, int, bool], _RelativeError] = defaultdict(_RelativeError)
        divergence, row_count = 0.0, 0
        with self._linear.register_forward_hook(replace, with_kwargs=True, prepend=True):
            for arguments, references in self._references:
                outputs = self._run(arguments)
                if [output.shape for output in outputs] != [reference.shape for reference in references]:
                    return Effect(math.inf, None)  # such as another number of detections
                for position, (reference, output) in enumerate(zip(references, outputs, strict=True)):
                    width = reference.shape[1]
                    size = math.ceil(_ENTRIES_AT_ONCE / width)
                    for old, new in zip(reference.split(size), output.split(size), strict=True):
                        for without_shift in ways:
                            errors[position, width, without_shift].add(old, new, without_shift)
                        if self.kind is not OutputKind.VALUES and position == 0:
                            divergence += _sum_divergences(old, new)
                            row_count += len(old)
        worst = max((error.value for error in errors.values()), default=None)
        return Effect(worst, max(divergence, 0.0) / row_count if row_count else None)

    def _run(self, arguments: Arguments) -> list[Tensor]:
        """The outputs as matrices on the host, with probabilities as their logarithms."""
        with evaluating(self._network, seed=0):  # a network that is random in evaluation must draw alike each time
            tensors = _list_outputs(arguments.call(self._network, copy=True))
        matrices = [_sample_rows(drop_padding(tensor, arguments.attention_mask)) for tensor in tensors]
        if self.kind is OutputKind.PROBABILITIES:
            matrices[0] = _take_logarithms(matrices[0])
        return matrices[:1] if self.kind in (OutputKind.PROBABILITIES, OutputKind.LOGITS) else matrices


class _RelativeError:
    """‖new − old‖ / ‖old − its mean row‖, summed over pieces. Entries of −∞, which mask a class, are left out."""

    def __init__(self) -> None:
        self._changes = self._squares = 0.0
        self._total: Tensor | float = 0.0
        self._count = 0

    def add(self, old: Tensor, new: Tensor, without_shift: bool) -> None:
        is_masked = old.isinf()
        old, new = (part.double().masked_fill(is_masked, 0) for part in (old, new))
        if without_shift:
            old, new = (part - part.mean(1, keepdim=True) for part in (old, new))
        self._changes += float(torch.dist(new, old)) ** 2
        self._squares += float(old.norm()) ** 2
        self._total = self._total + old.sum(0)
        self._count += len(old)

    @property
    def value(self) -> float:
        of_mean = float(torch.as_tensor(self._total).square().sum()) / self._count if self._count > 1 else 0.0
        spread = max(self._squares - of_mean, torch.finfo(torch.float32).eps ** 2 * self._squares)
        if self._changes == 0:
            return 0.0
        return math.sqrt(self._changes / spread) if spread > 0 and math.isfinite(self._changes) else math.inf


def _inspect_output(
    network: nn.Module, linear: nn.Linear, arguments: Arguments, softmax: bool | None
) -> tuple[OutputKind, bool]:
    """What the network's output is, and whether it comes straight from this layer."""
    last: dict[str, Any] = {}

    def remember(module: nn.Module, _: Any, scores: Tensor) -> None:
        last.update(module=module, scores=None if scores.is_nested else scores.clone())  # a ReLU may overwrite them

    with ExitStack() as hooks, evaluating(network, seed=0):
        for module in network.modules():
            if isinstance(module, nn.Linear | LowRankLinear):
                hooks.enter_context(module.register_forward_hook(remember))
        result = arguments.call(network, copy=True)
    output = next(iter(_list_outputs(result)), None)
    if output is None or output.ndim > 3 or output.shape[-1] < 2:
        if softmax:
            raise ValueError("softmax=True needs a network whose output has a score for each class along its last axis")
        return OutputKind.VALUES, output is not None and last["module"] is linear and _is_same(output, last["scores"])

    rows = _sample_rows(output, _ENTRIES_AT_ONCE).float()
    slack = max(_ROUNDINGS * torch.finfo(output.dtype).eps, _LEAST_SLACK)
    is_linear_output = _is_same(output, last["scores"])
    if softmax is False:
        kind = OutputKind.VALUES
    elif rows.min() >= 0 and (rows.sum(1) - 1).abs().max() <= slack:
        kind = OutputKind.PROBABILITIES
    elif softmax or rows.logsumexp(1).abs().max() <= slack:
        kind = OutputKind.LOGITS
    elif _find_logits(result) is not None:
        kind = _ask_model_for_kind(network)
    else:
        kind = OutputKind.PERHAPS_LOGITS if is_linear_output else OutputKind.VALUES

    if last["module"] is not linear or last["scores"] is None or last["scores"].numel() != output.numel():
        return kind, False
    if is_linear_output or kind not in (OutputKind.PROBABILITIES, OutputKind.LOGITS):
        return kind, is_linear_output
    predicted = rows if kind is OutputKind.PROBABILITIES else rows.softmax(1)
    own = _sample_rows(last["scores"].reshape(output.shape), _ENTRIES_AT_ONCE).float().softmax(1)
    return kind, bool((own - predicted).abs().sum(1).max() <= slack)


def _ask_model_for_kind(network: nn.Module) -> OutputKind:
    """A Hugging Face model calls its output logits whatever follows, but its head or its settings may tell."""
    problem = getattr(getattr(network, "config", None), "problem_type", None)
    if problem is not None:
        return OutputKind.LOGITS if problem == "single_label_classification" else OutputKind.VALUES
    predicts_tokens = getattr(network, "get_output_embeddings", lambda: None)() is not None
    return OutputKind.LOGITS if predicts_tokens else OutputKind.PERHAPS_LOGITS


def _find_logits(result: Any) -> Tensor | None:
    logits = result.get("logits") if isinstance(result, Mapping) else getattr(result, "logits", None)
    return logits if isinstance(logits, Tensor) else None


def _list_outputs(result: Any) -> list[Tensor]:
    """The logits if the output names some, and else all its tensors of real numbers but scalars such as a loss."""
    logits = _find_logits(result)
    tensors = [logits] if logits is not None else list_tensors(result) or list_tensors(getattr(result, "__dict__", ()))
    tensors = [tensor.to_padded_tensor(0.0) if tensor.is_nested else tensor for tensor in tensors]
    outputs = [tensor for tensor in tensors if tensor.is_floating_point() and tensor.ndim and tensor.numel()]
    return [output[:, None] if output.ndim == 1 else output for output in outputs]


def _sample_rows(tensor: Tensor, most_entries: int = _MOST_ENTRIES) -> Tensor:
    """Evenly spaced rows on the host. A map (n, c, height, width) has a row for each pixel."""
    rows = (tensor.movedim(1, -1) if tensor.ndim > 3 else tensor).flatten(0, -2)
    return copy_to_host(rows[:: max(1, math.ceil(rows.numel() / most_entries))])


def _is_same(output: Tensor, scores: Tensor | None) -> bool:
    if scores is None or scores.numel() != output.numel():
        return False
    return torch.equal(scores.reshape(output.shape).to(output), output)


def _take_logarithms(probabilities: Tensor) -> Tensor:
    wide = probabilities.to(torch.promote_types(probabilities.dtype, torch.float32))
    return wide.clamp(min=torch.finfo(wide.dtype).tiny).log()


def _sum_divergences(old: Tensor, new: Tensor) -> float:
    """Σ KL(softmax(old) ‖ softmax(new)) over the rows."""
    old, new = old.float().log_softmax(1), new.float().log_softmax(1)
    total = float((old.exp() * (old - new)).masked_fill_(old.isinf(), 0).sum())
    return math.inf if math.isnan(total) else total
