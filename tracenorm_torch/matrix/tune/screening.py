"""A part of the classes or targets, on which settings can be compared at a small share of the cost.

The best geometry and ridge hardly depend on how many outputs there are. The best lam does, so it is chosen on all.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.path.held_out import HeldOut

_MOST_OUTPUTS = 384  # up to here, L2 paths on all of them are cheap
_SCREENED_OUTPUTS = 200  # enough held-out rows to tell geometries apart, even with few rows a class
_LEAST_SAVING = 4  # the part has at most a quarter of the outputs, and so of the rows


def choose_outputs(examples: Examples, held_out: list[HeldOut], seed: int) -> Tensor | None:
    """The sorted codes of the outputs to screen on, or None if all are to be used."""
    loss, outputs = examples.loss, examples.outputs
    are_separable = loss.is_built_in and (examples.classes is not None or loss.link != "softmax")
    if outputs <= _MOST_OUTPUTS or not are_separable:
        return None
    eligible = np.arange(outputs)
    if examples.classes is not None:
        counts = torch.zeros(outputs, dtype=torch.long, device="cpu")
        for part in held_out:
            codes = part.examples.codes.cpu() if part.rows is None else part.examples.codes.cpu()[part.rows]
            counts += torch.bincount(codes[codes >= 0], minlength=outputs)
        eligible = examples.matrix.processes.sum(counts).nonzero()[:, 0].numpy()
    chosen = np.random.default_rng(seed).permutation(eligible)[: min(_SCREENED_OUTPUTS, outputs // _LEAST_SAVING)]
    return torch.from_numpy(np.sort(chosen)) if len(chosen) > 1 else None


def restrict_examples(examples: Examples, outputs: Tensor) -> tuple[Examples, Tensor]:
    """The examples with only these outputs, and the rows that are kept: those of these classes, or all."""
    if examples.classes is None:
        targets, outputs = examples.targets, outputs.to(examples.targets.device)
        targets = targets[:, outputs] if isinstance(targets, Tensor) else targets.take_columns(outputs)
        return replace(examples, targets=targets), torch.arange(len(targets), device="cpu")
    rows = torch.isin(examples.codes.cpu(), outputs).nonzero()[:, 0]
    part = examples.take(rows)
    codes = torch.searchsorted(outputs, part.codes.cpu()).to(part.targets.device)
    return replace(part, targets=codes, classes=[examples.classes[code] for code in outputs.tolist()]), rows


def restrict_held_out(part: HeldOut, outputs: Tensor, restricted: Examples, kept: Tensor) -> HeldOut:
    """The same for held-out rows. Those of the training set share the rows that were kept of it."""
    if part.rows is None:
        return HeldOut(restrict_examples(part.examples, outputs)[0])
    return HeldOut(restricted, torch.isin(kept, part.rows).nonzero()[:, 0])
