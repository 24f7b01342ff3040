"""Seeded random numbers that are the same on every device and rank, and leave global state alone."""

import secrets

import torch
from torch import Tensor

from tracenorm_torch.checks import check_count
from tracenorm_torch.runtime.collectives import ALONE, Processes


def generator_from(seed: int | None, processes: Processes = ALONE) -> torch.Generator:
    """A CPU generator. With no seed it is freshly seeded; either way all processes follow the first."""
    seed = secrets.randbits(63) if seed is None else check_count("seed", seed, least=0)
    return torch.Generator().manual_seed(processes.gather(seed)[0] % 2**63)


def gaussian(rows: int, columns: int, generator: torch.Generator, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.randn(rows, columns, generator=generator, dtype=torch.float32, device="cpu").to(device, dtype)
