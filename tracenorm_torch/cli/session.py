"""Where a command runs, and how it speaks."""

import json
import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from tracenorm_torch.runtime.collectives import Processes


class NoResultError(Exception):
    """A limit ended the run before it had anything worth writing."""


@dataclass(frozen=True)
class Session:
    """Results go to stdout and everything else to stderr, from the first process alone."""

    device: torch.device
    processes: Processes
    quiet: bool = False

    @property
    def progress(self) -> bool:
        """Whether to draw progress bars."""
        return self.processes.is_first and not self.quiet and sys.stderr.isatty()

    def say(self, message: str) -> None:
        """Tell the user what is going on."""
        if self.processes.is_first and not self.quiet:
            print(message, file=sys.stderr, flush=True)

    def show(self, result: str) -> None:
        if self.processes.is_first:
            print(result, flush=True)

    def show_json(self, result: Mapping[str, Any]) -> None:
        """One object of strict JSON, in which a number that is not finite is null."""
        self.show(json.dumps(_finite(result), allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
