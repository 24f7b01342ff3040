"""A uniform sample of the vectors that reach one layer as a network runs, and some of the batches to run again."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tracenorm_torch.checks import warn_at_caller
from tracenorm_torch.matrix.data.loaders import reading_once
from tracenorm_torch.nn.running import Arguments, Signature, copy_to_host, count_batches, evaluating, list_tensors

_HOLD_OUT_EVERY = 5  # batches, or runs of vectors
_RUNS = 20  # that the vectors of a single batch are cut into. Neighbours stay together, as they may be of one example
_MOST_KEPT_ENTRIES = 2**26  # of the inputs of batches to run again: 256 MiB, or some 400 images
_STREAM_SAMPLES = 16  # times max_rows are read of a stream, which may never end


@dataclass(frozen=True)
class Recording:
    vectors: Tensor  # (n, d) on the CPU
    is_held_out: Tensor  # (n,)
    batches: list[Arguments]  # to run again, in random order
    are_batches_held_out: bool  # whether all their vectors are


class _Vectors(NamedTuple):
    """Vectors, each with a random key and its batch's position. Those of the least keys are a uniform sample."""

    vectors: Tensor
    keys: Tensor
    positions: Tensor


class _KeptBatch(NamedTuple):
    key: float
    arguments: Arguments
    rows: int
    entries: int


def record_inputs(network: nn.Module, linear: nn.Linear, batches: Iterable[Any], max_rows: int) -> Recording:
    """Run the network on all batches, and keep `max_rows` vectors. Tokens that are only padding are left out."""
    signature, generator = Signature(network), torch.Generator().manual_seed(0)
    calls: list[Tensor] = []
    parts: list[_Vectors] = []
    kept: list[_KeptBatch] = []
    position = total = 0

    def record(_: nn.Module, positional: tuple[Tensor, ...], keywords: dict[str, Tensor]) -> None:
        (x,) = (*positional, *keywords.values())
        calls.extend(copy_to_host(part) for part in (x.unbind() if x.is_nested else [x]))

    loader = [batches] if isinstance(batches, Tensor | Mapping) else batches
    most = math.inf if count_batches(loader) is not None else _STREAM_SAMPLES * max_rows
    with linear.register_forward_pre_hook(record, with_kwargs=True), evaluating(network), reading_once(loader) as read:
        for batch in read:
            if total >= most:
                warn_at_caller(f"of a stream with no length, only the first {total:,} vectors are sampled", UserWarning)
                break
            inputs = batch[: signature.count_inputs(batch)] if isinstance(batch, tuple | list) else [batch]
            arguments = signature.bind(inputs)
            # A copy, since the network may work in place.
            original = arguments.to("cpu", copy=True) if position % _HOLD_OUT_EVERY == 0 else None
            calls.clear()
            arguments.call(network)
            if not sum(map(torch.numel, calls)):
                continue
            rows = torch.cat([drop_padding(x, arguments.attention_mask).reshape(-1, linear.in_features) for x in calls])
            keys = torch.rand(len(rows) + 1, generator=generator, dtype=torch.float64, device="cpu")
            parts.append(_Vectors(rows, keys[1:], torch.full((len(rows),), position, device="cpu")))
            if sum(len(part.keys) for part in parts) > 2 * max_rows:
                parts = [_sample(parts, max_rows)]
            if original is not None:
                entries = sum(map(torch.numel, list_tensors([original.positional, original.keywords])))
                kept = _within_limits([*kept, _KeptBatch(float(keys[0]), original, len(rows), entries)], max_rows)
            position, total = position + 1, total + len(rows)
    if not total:
        raise ValueError("the layer was never called: there were no batches, or its parent only reads its weight")
    return _hold_out(_sample(parts, max_rows), [batch.arguments for batch in kept])


def _sample(parts: list[_Vectors], count: int) -> _Vectors:
    whole = _Vectors(*map(torch.cat, zip(*parts, strict=True)))
    if len(whole.keys) <= count:
        return whole
    chosen = whole.keys.topk(count, largest=False).indices.sort().values
    return _Vectors(*(column[chosen] for column in whole))


def _within_limits(kept: list[_KeptBatch], max_rows: int) -> list[_KeptBatch]:
    """Those of the least keys that fit in the limits, and at least one."""
    kept = sorted(kept, key=lambda batch: batch.key)
    while len(kept) > 1 and (sum(b.rows for b in kept) > max_rows or sum(b.entries for b in kept) > _MOST_KEPT_ENTRIES):
        kept.pop()
    return kept


def _hold_out(sample: _Vectors, batches: list[Arguments]) -> Recording:
    """Whole batches, unless those would be most of the vectors or none."""
    count, is_held_out = len(sample.keys), sample.positions % _HOLD_OUT_EVERY == 0
    if count < 2:
        raise ValueError("one vector is too few to fit a layer and to measure it: give more inputs")
    if 0 < 2 * int(is_held_out.sum()) <= count:
        return Recording(sample.vectors, is_held_out, batches, True)
    runs = torch.arange(count, device="cpu") * min(count, _RUNS) // count
    return Recording(sample.vectors, runs % _HOLD_OUT_EVERY == 0, batches, False)


def drop_padding(tokens: Tensor, attention_mask: Tensor | None) -> Tensor:
    """The real tokens (n, d) of a tensor (examples, tokens, d). Any other tensor stays as it is."""
    if attention_mask is None or tokens.shape[:-1] != attention_mask.shape:
        return tokens
    return tokens[attention_mask.to(tokens.device)]
