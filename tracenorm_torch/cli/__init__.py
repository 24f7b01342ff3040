"""The `tracenorm` command."""

from tracenorm_torch.cli.program import main

__all__ = ["main"]
