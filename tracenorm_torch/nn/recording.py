"""The vectors that reach one layer as a network runs, and some of the batches that they came from."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from tracenorm_torch.matrix.data.loaders import reading_once
from tracenorm_torch.nn.running import Arguments, Signature, copy_to_host, evaluating, list_tensors

_KEEP_EVERY = 5  # a fifth of the batches can be run again, to check a layer on data that it was not fitted to
_MOST_KEPT_ENTRIES = 2**26  # of their inputs: 256 MiB, or some 400 images


@dataclass(frozen=True)
class Recording:
    vectors: list[Tensor]  # (n, d) on the CPU, for each batch
    kept: dict[int, Arguments]  # by the batch's position

    def join(self, without: Collection[int] = ()) -> Tensor:
        """The vectors of all batches but these."""
        return torch.cat([rows[:0] if index in without else rows for index, rows in enumerate(self.vectors)])


def record_inputs(network: nn.Module, linear: nn.Linear, batches: Iterable[Any], max_rows: int) -> Recording:
    """Run the network until `max_rows` vectors have reached the layer. Tokens that are only padding are left out."""
    signature = Signature(network)
    recording = Recording([], {})
    calls: list[Tensor] = []
    row_count = kept_entries = 0

    def record(_: nn.Module, positional: tuple[Tensor, ...], keywords: dict[str, Tensor]) -> None:
        (x,) = (*positional, *keywords.values())
        calls.extend(copy_to_host(part) for part in (x.unbind() if x.is_nested else [x]))

    loader = [batches] if isinstance(batches, Tensor | Mapping) else batches
    with linear.register_forward_pre_hook(record, with_kwargs=True), evaluating(network), reading_once(loader) as read:
        for batch in read:
            inputs = batch[: signature.count_inputs(batch)] if isinstance(batch, tuple | list) else [batch]
            arguments = signature.bind(inputs)
            index = len(recording.vectors)
            is_kept = index % _KEEP_EVERY == 0 and kept_entries < _MOST_KEPT_ENTRIES
            unspoilt = arguments.to("cpu", copy=True) if is_kept else None
            calls.clear()
            arguments.call(network)
            if not sum(map(torch.numel, calls)):
                continue
            mask = arguments.attention_mask
            rows = torch.cat([drop_padding(x, mask).reshape(-1, linear.in_features) for x in calls])
            recording.vectors.append(rows[: max_rows - row_count])
            row_count += len(recording.vectors[-1])
            if unspoilt is not None:
                recording.kept[index] = unspoilt
                kept_entries += sum(map(torch.numel, list_tensors([unspoilt.positional, unspoilt.keywords])))
            if row_count == max_rows:
                break
    if not row_count:
        raise ValueError("the layer was never called: there were no batches, or its parent only reads its weight")
    return recording


def drop_padding(tokens: Tensor, attention_mask: Tensor | None) -> Tensor:
    """The real tokens (n, d) of a tensor (examples, tokens, d). Any other tensor stays as it is."""
    if attention_mask is None or tokens.shape[:-1] != attention_mask.shape:
        return tokens
    return tokens[attention_mask.to(tokens.device)]
