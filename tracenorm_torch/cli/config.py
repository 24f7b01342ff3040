"""TOML files that stand in for flags."""

import tomllib
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any, NoReturn

from tracenorm_torch.checks import suggestion
from tracenorm_torch.cli.commands import COMMANDS

MAX_CONFIG_BYTES = 2**20
_KINDS: dict[object, str] = {int: "a whole number", float: "a number"}


class Parser(ArgumentParser):
    """It raises its errors, and shows its flags, which a config file may set."""

    @property
    def actions(self) -> list[Action]:
        return self._actions

    @property
    def exclusive_settings(self) -> list[set[str]]:
        """Groups of settings, of which only one may be given."""
        return [{action.dest for action in group._group_actions} for group in self._mutually_exclusive_groups]

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def read_config(path: str, command: str, parser: Parser) -> dict[str, Any]:
    """The file's settings for this command, as its parser would store them.

    Keys at the top are for whichever command reads the file. A table such as [train] is for that command alone.
    """
    document = _load(path)
    tables = {name: document.pop(name) for name in COMMANDS if isinstance(document.get(name), dict)}
    return _settings(path, document, parser) | _settings(path, tables.get(command, {}), parser)


def _load(path: str) -> dict[str, Any]:
    with Path(path).open("rb") as file:
        content = file.read(MAX_CONFIG_BYTES + 1)
    if len(content) > MAX_CONFIG_BYTES:
        raise ValueError(f"{path} is over the limit of 1 MiB for a config file")
    try:
        text = content.decode("utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeError as error:
        raise ValueError(f"{path} is not UTF-8 text, as TOML must be: save it as UTF-8") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from error


def _settings(path: str, entries: dict[str, Any], parser: Parser) -> dict[str, Any]:
    options = {
        _key(flag): (flag, action)
        for action in parser.actions
        for flag in action.option_strings or [action.dest]
        if action.dest not in ("help", "config")
    }
    settings: dict[str, Any] = {}
    for key, value in entries.items():
        if isinstance(value, dict):
            raise ValueError(f"{path}: the table [{key}] is not named for a command{suggestion(key, COMMANDS)}")
        if _key(key) not in options:
            raise ValueError(f"{path}: {parser.prog} has no setting {key!r}{suggestion(_key(key), options)}")
        flag, action = options[_key(key)]
        if action.dest in settings:
            raise ValueError(f"{path} sets {action.dest} twice")
        try:
            settings[action.dest] = _stored(value, flag, action, parser)
        except ValueError as error:
            raise ValueError(f"{path}: {key} {error}") from error
    return settings


def as_flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _key(name: str) -> str:
    return name.lstrip("-").replace("-", "_").lower()


def _stored(value: Any, flag: str, action: Action, parser: Parser) -> Any:
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError(f"must be true or false, not {value!r}")
        action(parser, switched := Namespace(), [], flag)
        return getattr(switched, action.dest) == value
    if action.nargs not in (None, "?"):
        return [_converted(entry, action) for entry in (value if isinstance(value, list) else [value])]
    return _converted(value, action)


def _converted(value: Any, action: Action) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"must be one number or piece of text, not {value!r}")
    if action.type is int and isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        converted = action.type(str(value)) if callable(action.type) else str(value)
    except (ValueError, ArgumentTypeError) as error:
        kind = _KINDS.get(action.type)
        raise ValueError(f"must be {kind}, not {value!r}" if kind else f"cannot be {value!r}: {error}") from error
    if action.choices is not None and converted not in action.choices:
        raise ValueError(f"must be one of {', '.join(map(str, action.choices))}, not {value!r}")
    return converted
