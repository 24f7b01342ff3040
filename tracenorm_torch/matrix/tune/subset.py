"""The rows of a stage of the search: all of them, a sample, or those of a part of the classes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.linalg.operators.streamed import Streamed
from tracenorm_torch.matrix.data.columns import UsedColumns
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.path.held_out import HeldOut
from tracenorm_torch.matrix.risk.examples import NARROW, has_plain_labels

_MOST_ROWS, _ROWS_AN_OUTPUT = 50_000, 30  # more rows than both of these change no setting's place in the order
_HELD_OUT_SHARE = 0.25  # of a sample's training rows
_MOST_OUTPUTS = 384  # up to here, trials on all of them are cheap
_PART_OUTPUTS, _PART_ROWS = 200, 1800  # enough to tell settings apart
VERY_MANY, _LARGE_PART, _MOST_PART_OUTPUTS = 3000, 4, 1500  # classes; a quarter of them is then screened, up to so many
_LEAST_HELD = 20  # rows; a part with fewer could not be scored
_LEAST_SAVING = 3  # a part has at most a third of the outputs


@dataclass(frozen=True)
class Subset:
    """Examples, and what each fold holds out of them. Beside a validation set there is one fold, which holds none."""

    examples: Examples
    masks: list[Tensor]
    groups: Tensor  # each row's
    validation: HeldOut | None
    has_own_vocabulary: bool = False
    share: float = 1.0  # of the data's training rows
    width: float = 1.0  # the share of the data's columns that are left

    def fewer_rows(self, seed: int) -> Self | None:
        """A bounded number, or None if there are not many more than that."""
        examples, most = self.examples, max(_MOST_ROWS, _ROWS_AN_OUTPUT * self.examples.outputs)
        is_held = self.masks[0] if len(self.masks) == 1 else torch.zeros_like(self.groups, dtype=torch.bool)
        training, held = count_rows(examples, ~is_held), count_rows(examples, is_held)
        if training <= 2 * most:
            return None
        shares = torch.where(is_held, min(1.0, _HELD_OUT_SHARE * most / max(held, 1)), most / training)
        (examples, rows), validation = draw_rows(examples, shares, seed), self.validation
        if validation is not None:
            share = _HELD_OUT_SHARE * most / count_rows(validation.examples)
            validation = HeldOut(draw_rows(validation.examples, share, seed)[0])
        return replace(self._at(examples, rows), validation=validation, share=most / training)

    def fewer_outputs(self, seed: int) -> Self | None:
        """A part of the classes or targets, or None if there are few. Settings rank alike on it."""
        examples, loss, outputs = self.examples, self.examples.loss, self.examples.outputs
        are_separable = loss.is_built_in and (examples.classes is not None or loss.link != "softmax")
        if outputs <= _MOST_OUTPUTS or not are_separable:
            return None
        matrix = examples.matrix
        count = _PART_OUTPUTS // (2 if matrix.processes.any(matrix.row_cost > NARROW) else 1)  # such rows cost more
        if examples.classes is not None:
            count = max(count, _PART_ROWS * outputs // count_rows(examples))
        if has_very_many_classes(examples):
            count = max(count, min(outputs // _LARGE_PART, _MOST_PART_OUTPUTS))
        order = np.random.default_rng(seed).permutation(outputs)
        chosen = torch.from_numpy(np.sort(order[: min(count, outputs // _LEAST_SAVING)]))
        part = self._at(*_with_outputs(examples, chosen))
        columns, held = UsedColumns.of(part.examples), sum(count_rows(part.examples, mask) for mask in part.masks)
        if self.validation is not None:
            scored = columns.restrict(_with_outputs(self.validation.examples, chosen)[0])
            part, held = replace(part, validation=HeldOut(scored)), count_rows(scored)
        narrow = columns.restrict(part.examples)
        part = replace(part, examples=narrow, width=narrow.matrix.shape[1] / columns.width)
        return part if held >= _LEAST_HELD else None

    def _at(self, examples: Examples, rows: Tensor) -> Self:
        return replace(self, examples=examples, masks=[mask[rows] for mask in self.masks], groups=self.groups[rows])


def has_very_many_classes(examples: Examples) -> bool:
    """Whether even one trial on them all costs more than a whole search on a large part of them."""
    return examples.outputs > VERY_MANY and has_plain_labels(examples.loss, examples.targets)


def count_rows(examples: Examples, mask: Tensor | bool = True) -> int:
    """Those of positive weight, over all processes."""
    return int(examples.matrix.processes.sum(((examples.weights > 0) & mask).sum()))


def draw_rows(examples: Examples, shares: Tensor | float, seed: int, least_a_class: int = 8) -> tuple[Examples, Tensor]:
    """Each row with its chance, or a greater one in a small class, weighted to stand for the rest; and their places."""
    processes, chances = examples.matrix.processes, shares * torch.ones_like(examples.weights)
    if examples.classes is not None:
        codes = examples.codes.cpu().clamp(min=0)
        sizes = processes.sum(torch.bincount(codes[examples.weights > 0], minlength=examples.outputs))
        chances = torch.maximum(chances, least_a_class / sizes[codes].clamp(min=1))
    rows = ((row_draws(examples, seed) < chances) & (examples.weights > 0)).nonzero()[:, 0]
    return gathered(replace(examples, weights=examples.weights / chances.clamp(max=1)), rows), rows


def row_draws(examples: Examples, seed: int) -> Tensor:
    """A uniform number for each row, the same however processes share the rows."""
    processes, count, random = examples.matrix.processes, len(examples.weights), np.random.default_rng(seed)
    random.bit_generator.advance(sum(processes.gather(count)[: processes.index]))  # type: ignore[attr-defined]
    return torch.from_numpy(random.random(count))


def gathered(examples: Examples, rows: Tensor) -> Examples:
    """These rows, brought from the disk once if there is room for them."""
    taken = examples.take(rows)
    matrix = taken.matrix
    if isinstance(matrix, Streamed) and 4 * len(rows) * matrix.shape[1] * matrix.dtype.itemsize <= examples.budget:
        return replace(taken, matrix=Dense(matrix.to_dense(), examples.budget).distributed_over(matrix.processes))
    return taken


def _with_outputs(examples: Examples, outputs: Tensor) -> tuple[Examples, Tensor]:
    """The examples with only these outputs, and the rows that are kept: those of these classes, or all."""
    if examples.classes is None:
        targets, outputs = examples.targets, outputs.to(examples.targets.device)
        targets = targets[:, outputs] if isinstance(targets, Tensor) else targets.take_columns(outputs)
        return replace(examples, targets=targets), torch.arange(len(targets), device="cpu")
    rows = torch.isin(examples.codes.cpu(), outputs).nonzero()[:, 0]
    part = gathered(examples, rows)
    codes = torch.searchsorted(outputs, part.codes.cpu()).to(part.targets.device)
    return replace(part, targets=codes, classes=[examples.classes[code] for code in outputs.tolist()]), rows
