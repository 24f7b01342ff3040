"""The softmax loss and its gradient as one Triton kernel. Importing this module loads Triton."""

import torch
import triton
import triton.language as tl
from torch import Tensor

_TILE = 1024  # scores that a program holds at once: eight for each thread, which leaves registers to spare


@triton.jit(do_not_specialize=["row_count"])
def softmax_loss(
    scores: tl.tensor,
    codes: tl.tensor,
    values: tl.tensor,
    gradient: tl.tensor,
    row_count: tl.tensor,
    row_stride: tl.tensor,
    LEAST: tl.constexpr,
    CLASSES: tl.constexpr,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """A program takes HEIGHT rows, WIDTH classes at a time. It reads them three times, twice from the cache."""
    rows = tl.program_id(0).to(tl.int64) * HEIGHT + tl.arange(0, HEIGHT)
    read_rows = tl.minimum(rows, row_count - 1)  # the last program repeats a row, and does not store it
    code = tl.load(codes + read_rows)[:, None]
    starts = scores + read_rows[:, None] * row_stride

    tops = tl.full((HEIGHT, WIDTH), -float("inf"), tl.float32)
    for first in range(0, CLASSES, WIDTH):
        columns = first + tl.arange(0, WIDTH)[None, :]
        tops = tl.maximum(tops, tl.load(starts + columns, columns < CLASSES, -float("inf")))
    top = tl.max(tops, 1)

    # The other classes are summed apart from the true one: 1 − its probability would lose a small loss.
    terms, leads = tl.zeros((HEIGHT, WIDTH), tl.float32), tl.zeros((HEIGHT, WIDTH), tl.float32)
    for first in range(0, CLASSES, WIDTH):
        columns = first + tl.arange(0, WIDTH)[None, :]
        shifted = tl.load(starts + columns, columns < CLASSES, -float("inf")) - top[:, None]
        powers = tl.exp(shifted)
        terms += tl.where((columns == code) | (columns >= CLASSES), 0.0, tl.where(powers < LEAST, LEAST, powers))
        leads += tl.where(columns == code, -shifted, 0.0)
    others, lead = tl.sum(terms, 1), tl.sum(leads, 1)  # `lead` is the top score's over the true class's
    total = others + tl.exp(-lead)

    # log(total) = log1p(excess), by Kahan's correction of the rounding in 1 + excess.
    excess, rounded = tl.where(lead == 0, others, total - 1), total - 1
    logarithm = tl.where(rounded == 0, excess, tl.log(total) * (excess / tl.where(rounded == 0, 1.0, rounded)))
    tl.store(values + rows, lead + logarithm, rows < row_count)

    for first in range(0, CLASSES, WIDTH):
        columns = first + tl.arange(0, WIDTH)[None, :]
        powers = tl.exp(tl.load(starts + columns, columns < CLASSES, -float("inf")) - top[:, None])
        slopes = tl.where(columns == code, -others[:, None], tl.where(powers < LEAST, LEAST, powers)) / total[:, None]
        tl.store(
            gradient + rows[:, None] * CLASSES + columns, slopes, (rows[:, None] < row_count) & (columns < CLASSES)
        )


def tile_for(classes: int) -> dict[str, int]:
    """The kernel's constants for this many classes."""
    width = min(triton.next_power_of_2(classes), _TILE)
    return {"CLASSES": classes, "HEIGHT": _TILE // width, "WIDTH": width}


def launch(scores: Tensor, codes: Tensor, least_probability: float) -> tuple[Tensor, Tensor]:
    """The losses (n,) and their gradient (n, k), for float32 scores (n, k) and class codes (n,)."""
    scores = scores if scores.stride(1) == 1 else scores.contiguous()
    values, gradient, tile = scores.new_empty(len(scores)), scores.new_empty(scores.shape), tile_for(scores.shape[1])
    programs = triton.cdiv(len(scores), tile["HEIGHT"])
    with torch.cuda.device_of(scores):
        softmax_loss[(programs,)](
            scores, codes.contiguous(), values, gradient, len(scores), scores.stride(0), least_probability, **tile
        )
    return values, gradient
