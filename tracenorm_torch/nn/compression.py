"""Low-rank stand-ins for a trained network's linear layers, fitted to what they take in and give out."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from tracenorm_torch.checks import check_count, check_number, suggestion, warn_at_caller
from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.losses import Loss, Multinomial, Squared
from tracenorm_torch.matrix.fit import fit
from tracenorm_torch.matrix.options import FitOptions
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.nn.effect import Effect, OutputCheck, OutputKind
from tracenorm_torch.nn.recording import record_inputs
from tracenorm_torch.nn.reduced_rank import OutputNorm, ReducedRankRegression
from tracenorm_torch.nn.running import unwrap
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.storage import PathLike, check_writable

_DEFAULT_ERROR = 0.1
_MOST_DIVERGENCE = 0.03  # nats. Perplexity rises by about this share, and by more on text unlike the batches
_ERROR_GROWTH = 2  # the network's output may change by this many times the error that the user accepts in the layer
_RANK_PRECISION = 0.05  # the search for a rank ends within this share of it, as each trial runs the network
_ROUNDING = 1e-6  # a smaller error is that of float32 inputs


@dataclass(frozen=True)
class CompressionResult:
    """A layer to put in a dense one's place, and how good it is.

    Attributes:
        layer: the `LowRankLinear`, with the dense layer's device, type and mode.
        error: ‖new outputs − old outputs‖ / ‖old outputs‖ on held-out vectors, with a layer of the same rank that
            was fitted to the others. If the layer has a bias, the denominator is taken about the outputs' mean. The
            norm is Frobenius's, unless `softmax` is true.
        least_error: the error that no layer of this rank can beat on the vectors that this one was fitted to.
        size: the layer's parameters, as a share of the dense layer's.
        fit: the trace-norm fit, if one was asked for. It is made once, without the held-out vectors.
        softmax: whether the layer was fitted for the softmax that it feeds. Then `error` ignores a shift of all the
            scores, and weighs each class by its mean probability.
        output_error: the relative change of the network's own output, about its mean; for logits, without their
            shift. None if the output holds no tensor of real numbers.
        divergence: the mean Kullback-Leibler divergence of the network's predictions from its old ones, in nats,
            or None if its output cannot be logits or probabilities. This and `output_error` are measured on
            held-out batches in the same way. A single batch cannot be held out, so then they are measured on it.
    """

    layer: LowRankLinear
    error: float
    least_error: float
    size: float
    fit: FitResult | None
    softmax: bool = False
    output_error: float | None = None
    divergence: float | None = None


def compress(
    network: nn.Module,
    layer: str | nn.Linear,
    batches: Iterable[Any],
    *,
    error: float | None = None,
    rank: int | None = None,
    max_rows: int = 65_536,
    softmax: bool | None = None,
    lam: float | None = None,
    lam_ratio: float | None = None,
    radius: float | None = None,
    target_risk: float | None = None,
    loss: Loss | None = None,
    penalty: Penalty | None = None,
    solver: MatrixSolver[Any] | None = None,
    standardize: bool | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_seconds: float | None = None,
    max_rank: int | None = None,
    init: LowRankLinear | FitResult | None = None,
    device: Device = None,
    seed: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    memory_budget: float | str | None = None,
) -> CompressionResult:
    """Fit a `LowRankLinear` to one `nn.Linear` of a network, and check it by the network's own output.

    By default the rank is about the least at which the layer's error is at most 0.1, the network's output changes by
    at most 0.2, and its predictions by at most 0.03 nats. The layer is the best of its rank, by reduced-rank
    regression. The keywords from `lam` on are those of `tn.fit`, and any of them asks for a trace-norm fit instead.

    A UserWarning says when the network's output changes by more than those limits, when the data is too little for
    the error, when the layer is no smaller than the dense one, and when a tied weight keeps the model from shrinking.

    Args:
        network: any module. It runs in evaluation mode, and is not modified.
        layer: the layer, or its name in the network.
        batches: the network's inputs, as tensors, dicts, or tuples such as (inputs, labels); or one tensor or dict.
        error: find the least rank that has at most this error in the layer's own outputs, on held-out vectors.
        rank: find the least error at this rank.
        max_rows: how many of the layer's input vectors to keep, as a uniform sample from all batches. Of a stream with
            no length, 16 times as many are read.
        softmax: whether the network's output is a softmax's logits or probabilities. By default it is taken for that
            if its rows are normalised or a Hugging Face model says so. In doubt, it is checked both ways.
        loss: between new and old outputs: `Squared()`, or with `softmax=True` for the last layer `Multinomial()`.
        device: where to fit; by default where the layer is.

    Returns:
        A `CompressionResult`. Put its `layer` in place with `network.set_submodule(name, result.layer)`.

    Examples:
        >>> import torch, tracenorm_torch as tn
        >>> from torch import nn
        >>> network = nn.Sequential(nn.Linear(32, 32), nn.ReLU())
        >>> inputs = torch.randn(500, 3) @ torch.randn(3, 32)
        >>> tn.nn.compress(network, "0", inputs.split(100), error=0.001).layer.rank
        3
    """
    options = FitOptions.given_in(locals())
    network = unwrap(network)
    linear = _find_linear(network, layer)
    FitOptions(**options)
    if checkpoint is not None:
        check_writable(checkpoint)
    if sum([error is not None, rank is not None, bool(options)]) > 1:
        raise ValueError(f"give only one of error, rank and options of tn.fit (here {', '.join(options) or 'none'})")
    if not isinstance(softmax, bool | None):
        raise ValueError(f"softmax must be True, False or None, not {softmax!r}")
    rank = None if rank is None else check_count("rank", rank, least=0)
    error = None if error is None else check_number("error", error, least=0, most=1)

    # Sample the layer's inputs, and record the network's outputs on the batches that will check the new layer.
    recording = record_inputs(network, linear, batches, check_count("max_rows", max_rows))
    check = OutputCheck(network, linear, recording.batches, softmax)
    inputs, training = recording.vectors, recording.vectors[~recording.is_held_out]
    for_softmax = check.feeds_softmax and (not options or (softmax is True and loss is None))

    # A trial is fitted without the held-out vectors. They measure it, and so the layer of its rank that has seen all.
    with solving():
        norm = OutputNorm(linear, inputs if for_softmax else None)
        trial = ReducedRankRegression(norm, training)
        held_out = trial.summarise(inputs[recording.is_held_out])
        regression = trial if options else ReducedRankRegression(norm, inputs)

    @solving()
    def build(source: ReducedRankRegression, rank: int) -> LowRankLinear:
        return source.build_layer(rank, linear.weight.dtype)

    @cache
    def measure_rank(rank: int) -> Effect:
        return check.measure(build(trial if recording.are_batches_held_out else regression, rank))

    # Fit the layer, and measure its effect.
    fitted, is_out_of_reach = None, False
    if options:
        fitted = _fit_trace_norm(linear, training, for_softmax, options)
        with solving():
            small = LowRankLinear(fitted.model.left, fitted.model.right, fitted.model.bias).to(linear.weight)
        measured, effect = small, check.measure(small)
    else:
        if rank is None:
            with solving():
                errors = trial.list_errors(held_out)
            wanted = max(_DEFAULT_ERROR if error is None else error, _ROUNDING)
            is_out_of_reach = errors[-1] > wanted
            rank = regression.max_rank if is_out_of_reach else sum(found > wanted for found in errors)
            if error is None:
                rank = _search_rank(lambda r: not _describe_harm(measure_rank(r), check), rank, regression.max_rank)
        small, measured, effect = build(regression, rank), build(trial, rank), measure_rank(rank)
    small.train(linear.training).requires_grad_(linear.weight.requires_grad)

    with solving():
        both_errors = trial.measure_error(measured, held_out), regression.get_least_error(small.rank)
    size = _count_parameters(small) / _count_parameters(linear)
    result = CompressionResult(small, *both_errors, size, fitted, for_softmax, *effect)
    # Where the layer's outputs are the network's, `result.error` already tells the user how they change.
    accepted = max(error or 0.0, result.error if check.is_last_layer else 0.0)
    harm = _describe_harm(effect, check, accepted)
    for message in _list_warnings(result, network, linear, harm, len(inputs) if is_out_of_reach else None):
        warn_at_caller(message, UserWarning)
    return result


def _fit_trace_norm(linear: nn.Linear, inputs: Tensor, for_softmax: bool, options: dict[str, Any]) -> FitResult:
    """A penalised regression on the dense layer's outputs, or on their softmax."""
    dtype = torch.promote_types(inputs.dtype, torch.float32)
    with solving():
        bias = None if linear.bias is None else linear.bias.to("cpu", dtype)
        outputs = nn.functional.linear(inputs.to(dtype), linear.weight.to("cpu", dtype), bias)
    defaults: dict[str, Any] = {"loss": Multinomial() if for_softmax else Squared(), "device": linear.weight.device}
    return fit(inputs, outputs.softmax(1) if for_softmax else outputs, intercept=bias is not None, **defaults | options)


def _search_rank(is_harmless: Callable[[int], bool], least: int, most: int) -> int:
    """About the least harmless rank in a range, by bisection; the highest if none is."""
    if is_harmless(least):
        return least
    harmful, chosen = least, most
    while chosen - harmful > max(1, _RANK_PRECISION * chosen):
        middle = (harmful + chosen) // 2
        if is_harmless(middle):
            chosen = middle
        else:
            harmful = middle
    return chosen


def _describe_harm(effect: Effect, check: OutputCheck, accepted_error: float = 0.0) -> str | None:
    """How the network's output changes by more than is allowed, if it does."""
    in_doubt = check.kind is OutputKind.PERHAPS_LOGITS
    doubt = " (pass softmax=True if its outputs are logits, and softmax=False if not)" if in_doubt else ""
    if effect.divergence is not None and effect.divergence > _MOST_DIVERGENCE:
        return f"the network's predictions change by a divergence of {effect.divergence:.2g} nats{doubt}"
    limit = _ERROR_GROWTH * max(accepted_error, _DEFAULT_ERROR)
    # A layer fitted for its softmax neglects the scores of unlikely classes on purpose.
    if effect.output_error is not None and effect.output_error > limit and not check.feeds_softmax:
        return f"the network's output changes by a relative error of {effect.output_error:.2g}{doubt}"
    return None


def _list_warnings(
    result: CompressionResult, network: nn.Module, linear: nn.Linear, harm: str | None, too_few: int | None
) -> Iterator[str]:
    """`too_few` counts the vectors, if no rank met the error on those that were held out."""
    rank = result.layer.rank
    if too_few is not None:
        yield f"{too_few:,} vectors are too few: at rank {rank} the error is {result.error:.2g}. Give more batches"
    elif harm is not None:
        yield f"at rank {rank}, {harm}: allow a higher rank, or give more batches"
    if result.size >= 1:
        highest = (linear.weight.numel() - 1) // (linear.in_features + linear.out_features)
        yield (
            f"at rank {rank} the new layer is no smaller than the original, with {result.size:.2f} times its "
            f"parameters: keep the original, since only a rank of at most {highest} saves any"
        )
    if tied := _find_tied_names(network, linear):
        yield (
            f"the layer's weight is tied, as {' and '.join(tied)}: the dense matrix stays in the model, "
            f"which grows by {_count_parameters(result.layer):,} parameters if only this layer is replaced"
        )


def _find_tied_names(network: nn.Module, linear: nn.Linear) -> list[str]:
    """All the names of the layer's weight in the network, if it has more than one."""
    parameters = network.named_parameters(remove_duplicate=False)
    weight = linear.weight
    names = [name for name, other in parameters if other.device == weight.device and _share_memory(other, weight)]
    return names if len(names) > 1 else []


def _share_memory(first: Tensor, second: Tensor) -> bool:
    return first is second or (first.numel() == second.numel() and first.data_ptr() == second.data_ptr() != 0)


def _count_parameters(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _find_linear(network: nn.Module, layer: str | nn.Linear) -> nn.Linear:
    layers = {name: m for name, m in network.named_modules(remove_duplicate=False) if isinstance(m, nn.Linear)}
    if isinstance(layer, str) and layer in layers:
        return layers[layer]
    if isinstance(layer, nn.Linear) and layer in layers.values():
        return layer
    raise ValueError(f"{layer!r} is not an nn.Linear of this network{suggestion(str(layer), layers)}")
