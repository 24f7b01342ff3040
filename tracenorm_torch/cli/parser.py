"""argparse's parser, with errors as exceptions and its flags open to a config file."""

from argparse import Action, ArgumentParser
from typing import NoReturn


class Parser(ArgumentParser):
    @property
    def actions(self) -> list[Action]:
        return self._actions

    @property
    def exclusive_settings(self) -> list[set[str]]:
        """Groups of settings, of which only one may be given."""
        return [{action.dest for action in group._group_actions} for group in self._mutually_exclusive_groups]

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")
