"""The device that a user names."""

import torch

Device = torch.device | str | int | None


def as_device(device: torch.device | str | int) -> torch.device:
    """A device that exists on this machine and can do the work, with its index."""
    try:
        wanted = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device must be something like 'cpu' or 'cuda:0', not {device!r}") from error
    if wanted.type == "mps":
        raise ValueError("Apple's MPS is not supported, since it has no float64: use device='cpu', or data on the CPU")
    if wanted.type == "cuda" and (not torch.cuda.is_available() or (wanted.index or 0) >= torch.cuda.device_count()):
        raise ValueError(f"device {str(wanted)!r} was asked for, but torch finds no such GPU")
    try:
        return torch.empty(0, device=wanted).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {str(wanted)!r} is not available on this machine") from error
