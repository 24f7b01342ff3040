"""Low-rank stand-ins for a trained network's linear layers, fitted to what they take in and give out."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from tracenorm_torch.checks import check_count, check_number, suggestion
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.matrix.fit import fit
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.nn.options import check_fit_options
from tracenorm_torch.nn.running import apply, evaluating, host_copy, unwrapped
from tracenorm_torch.runtime.kernels import solving, summing_dtype

_DEFAULT_ERROR = 0.1


@dataclass(frozen=True)
class CompressionResult:
    """A layer to put in a dense one's place, and how good it is on the inputs that it was fitted to.

    An error is ‖new outputs − old outputs‖ / ‖old outputs‖ in the Frobenius norm. If the layer has a bias, the
    denominator is taken about the outputs' mean.
    """

    layer: LowRankLinear
    error: float
    least_error: float  # no layer of this rank does better
    size: float  # its parameters, as a share of the dense layer's
    fit: FitResult | None  # the trace-norm fit, if one was asked for


def compress(
    network: nn.Module,
    layer: str | nn.Linear,
    batches: Iterable[Any],
    *,
    error: float | None = None,
    rank: int | None = None,
    max_rows: int = 65_536,
    **options: Any,
) -> CompressionResult:
    """Fit a `LowRankLinear` to one `nn.Linear` of a network, which is not modified.

    Args:
        layer: the layer, or its name in the network.
        batches: the network's inputs: tensors, mappings of keywords, or tuples such as (inputs, labels).
        error: find the least rank that has at most this error. The default is 0.1.
        rank: find the least error at this rank. Both are exact, by reduced-rank regression.
        max_rows: stop reading once the layer has seen this many vectors.
        options: keywords of `tn.fit`, such as `lam_ratio`, for a trace-norm fit instead.
    """
    network = unwrapped(network)
    linear = _linear_in(network, layer)
    check_fit_options(options, without=["intercept", "process_group", "sample_weight"])
    if sum([error is not None, rank is not None, bool(options)]) > 1:
        raise ValueError(f"give only one of error, rank and options of tn.fit (here {', '.join(options) or 'none'})")
    rank = None if rank is None else check_count("rank", rank, least=0)
    error = _DEFAULT_ERROR if error is None else check_number("error", error, least=0, most=1)
    inputs = _inputs_of(linear, network, batches, check_count("max_rows", max_rows))
    with solving():
        outputs, result = _Outputs(linear, inputs), None
        if options:
            fixed: dict[str, Any] = {"intercept": linear.bias is not None, "device": linear.weight.device}
            result = fit(*outputs.examples(inputs), **fixed | options)
            small = LowRankLinear(result.model.left, result.model.right, result.model.bias)
        else:
            small = outputs.best_layer(int((outputs.least_errors > error).sum()) if rank is None else rank)
        small.to(linear.weight.device, linear.weight.dtype)
        size = sum(part.numel() for part in small.parameters()) / sum(part.numel() for part in linear.parameters())
        errors = outputs.error_of(small), float(outputs.least_errors[: small.rank + 1][-1])
    small.train(linear.training).requires_grad_(linear.weight.requires_grad)
    return CompressionResult(small, *errors, size, result)


class _Outputs:
    """The layer's outputs on some inputs, known through the inputs' second moments."""

    def __init__(self, linear: nn.Linear, inputs: Tensor) -> None:
        self.has_bias, wide = linear.bias is not None, summing_dtype(linear.weight.device)
        self.weight = linear.weight.to(wide)  # (k, d)
        self.bias = linear.bias.to(wide) if self.has_bias else self.weight.new_zeros(linear.out_features)
        rows = as_matrix(inputs, "the layer's input", device=self.weight.device)
        total = torch.stack([part.sum(0, dtype=wide) for _, part in rows.blocks()]).sum(0)
        self.mean = total * self.has_bias / len(inputs)
        self.root = self.weight.new_zeros(0, linear.in_features)  # rootᵀ root is the covariance
        for _, part in rows.blocks():
            self.root = torch.linalg.qr(torch.cat([self.root, (part - self.mean) / len(inputs) ** 0.5]), mode="r").R
        _, values, self.axes = Factored(self.root, self.weight).svd()
        self.spread = max(float(values.norm()), torch.finfo(wide).tiny)
        left_out = torch.cat([values.square().flip(0).cumsum(0).flip(0), values.new_zeros(1)])
        self.least_errors = left_out.sqrt().cpu() / self.spread  # at each rank, by Eckart and Young

    def examples(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        dtype = torch.promote_types(inputs.dtype, torch.float32)
        return inputs, torch.addmm(self.bias.to("cpu", dtype), inputs.to(dtype), self.weight.T.to("cpu", dtype))

    def best_layer(self, rank: int) -> LowRankLinear:
        """The old layer, followed by the projection on its outputs' leading axes."""
        axes = self.axes[:rank].T
        weights = Factored(self.weight.T @ axes, axes).recompressed()
        return LowRankLinear(weights.left, weights.right, self._bias_for(weights) if self.has_bias else None)

    def error_of(self, layer: LowRankLinear) -> float:
        weights = Factored(layer.left.to(self.weight), layer.right.to(self.weight))
        about_mean = (self.root @ (weights.to_dense() - self.weight.T)).norm()
        at_mean = 0 if layer.bias is None else (layer.bias - self._bias_for(weights)).norm()
        return float((about_mean**2 + at_mean**2).sqrt()) / self.spread

    def _bias_for(self, weights: Factored) -> Tensor:
        """The one that keeps the mean output."""
        return self.bias + self.weight @ self.mean - weights.T @ self.mean


def _linear_in(network: nn.Module, layer: str | nn.Linear) -> nn.Linear:
    layers = {name: m for name, m in network.named_modules(remove_duplicate=False) if isinstance(m, nn.Linear)}
    if isinstance(layer, str) and layer in layers:
        return layers[layer]
    if isinstance(layer, nn.Linear) and layer in layers.values():
        return layer
    raise ValueError(f"{layer!r} is not an nn.Linear of this network{suggestion(str(layer), layers)}")


def _inputs_of(linear: nn.Linear, network: nn.Module, batches: Iterable[Any], max_rows: int) -> Tensor:
    """The first vectors that reach the layer, (n, d) on the CPU."""
    seen: list[Tensor] = []

    def keep(_: nn.Module, args: tuple[Tensor, ...], keywords: dict[str, Tensor]) -> None:
        (x,) = (*args, *keywords.values())
        seen.extend(host_copy(part.reshape(-1, linear.in_features)) for part in (x.unbind() if x.is_nested else [x]))

    with linear.register_forward_pre_hook(keep, with_kwargs=True), evaluating(network):
        for batch in [batches] if isinstance(batches, Tensor) else batches:
            apply(network, batch[0] if isinstance(batch, tuple | list) else batch)
            if sum(map(len, seen)) >= max_rows:
                break
    if not sum(map(len, seen)):
        raise ValueError("the layer was never called: there were no batches, or its parent only reads its weight")
    return torch.cat(seen)[:max_rows]
