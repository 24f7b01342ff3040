"""Whether a solver's state fits a GPU, and what to tell a user if it does not. `memory_budget` does not limit it."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from tracenorm_torch.matrix.risk.base import Risk
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.runtime.memory import GIB, free_bytes, state_bytes

# What no solver does without, so that a job that could run is never refused.
_LEAST_COLUMNS = 32  # of an oracle's block
_LEAST_COPIES = 2  # of the factors and of X @ left: the iterate's, and the next one's
_LEAST_DENSE_COPIES = 6  # of dense weights, in L-BFGS: two positions, their gradients, and two directions
_REMEDIES = "use more GPUs or fewer rows, or a smaller memory_budget, which keeps less of X on the GPU"


def check_room(risk: Risk, is_dense: bool, rank: int) -> None:
    """Refuse a fit from this rank whose first step cannot fit some process's GPU. All must ask together."""
    rows, (features, outputs) = _own_rows(risk), risk.shape
    if is_dense:
        entries = (rows + _LEAST_DENSE_COPIES * features) * outputs
    else:
        entries = _LEAST_COPIES * (rows + features + outputs) * min(max(rank, _LEAST_COLUMNS), features, outputs)
    needed = entries * risk.dtype.itemsize
    free = free_bytes(risk.device) if risk.device.type == "cuda" else needed  # a host may swap
    needed, free = max(risk.processes.gather((needed, free)), key=lambda sizes: sizes[0] - sizes[1])
    if needed > free:
        raise ValueError(
            f"the solver needs at least {needed / GIB:.3g} GiB of GPU memory beside X, and {free / GIB:.3g} GiB is "
            f"free: {_REMEDIES}"
        )


@contextmanager
def advising_on_memory(risk: Risk) -> Iterator[None]:
    """If a GPU runs out of memory as the rank grows, torch's error also says what would fit."""
    free = free_bytes(risk.device) if risk.device.type == "cuda" else None
    try:
        yield
    except torch.OutOfMemoryError as error:
        if free is not None:
            rank = max(1, free // state_bytes(_own_rows(risk), risk.shape, 0, risk.dtype))
            error.add_note(
                f"The fit began with {free / GIB:.3g} GiB free, which holds a rank of about {rank:,}. Limit the rank "
                f"by max_rank or a larger lam, or {_REMEDIES}."
            )
        raise


def _own_rows(risk: Risk) -> int:
    return risk.features.shape[0] if isinstance(risk, ExampleRisk) else 0
