"""The table of commands.

Each is the module of its name in this package, with `add_arguments(parser)` and `run(args, session)`. It gets
`--config`, `--device` and `--quiet` for free. It reports a user's mistake by raising ValueError or OSError.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Command:
    summary: str
    spreads: bool = False  # whether every rank of a torchrun job takes part; otherwise the first works alone


COMMANDS: dict[str, Command] = {
    # One line a command, in the order that --help shows.
}
