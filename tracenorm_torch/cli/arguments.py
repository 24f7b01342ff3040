"""From the words of a command line, and the config file that it names, to a command's settings."""

from argparse import SUPPRESS, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from tracenorm_torch import __version__
from tracenorm_torch.checks import suggestion
from tracenorm_torch.cli.commands import COMMANDS
from tracenorm_torch.cli.config import Parser, read_config


def parse(argv: Sequence[str]) -> Namespace:
    """The settings of the command that `argv` names: its flags first, then its config file, then the defaults."""
    words = [str(word) for word in argv]
    if not words or words[0] not in COMMANDS:
        _explain_commands(words)
    command, words = words[0], words[1:]
    parser = _parser_of(command)
    given = _given(command, words)
    configured = read_config(given["config"], command, parser) if "config" in given else {}
    for exclusive in parser.exclusive_settings:  # --lam on the command line also overrides a config's lam_ratio
        if exclusive & given.keys():
            configured = {name: value for name, value in configured.items() if name not in exclusive}
        elif len(clash := sorted(exclusive & configured.keys())) > 1:
            raise ValueError(f"{given['config']} sets {' and '.join(clash)}: keep one of them")
    for action in parser.actions:
        action.required = action.required and action.dest not in configured
    settings = vars(parser.parse_intermixed_args(words))
    return Namespace(**settings | configured | given | {"command": command})


def _parser_of(command: str) -> Parser:
    parser = Parser(f"tracenorm {command}", description=COMMANDS[command].summary, allow_abbrev=False)
    import_module(f"{__package__}.commands.{command}").add_arguments(parser)
    group = parser.add_argument_group("every command")
    group.add_argument("--config", metavar="TOML", help="a file of settings, named as these flags; flags override it")
    group.add_argument("--device", help="cpu, cuda or cuda:N (default: a GPU if there is one)")
    group.add_argument("--quiet", action="store_true", help="no progress or messages, only warnings and errors")
    return parser


def _given(command: str, words: list[str]) -> dict[str, str]:
    """Only the settings that the command line itself gives."""
    parser = _parser_of(command)
    if {"-h", "--help"} & set(words):
        parser.parse_args(["--help"])
    for action in parser.actions:
        action.required, action.default = False, SUPPRESS
    given, unknown = parser.parse_known_intermixed_args(words)
    for word in unknown:
        if word.startswith("-"):
            flag = word.partition("=")[0]
            known = [name for action in parser.actions for name in action.option_strings]
            parser.error(f"unknown option {flag}{suggestion(flag, known)}")
    return vars(given)


def _explain_commands(words: list[str]) -> NoReturn:
    listing = "\n".join(f"  {name:<10}{command.summary}" for name, command in COMMANDS.items())
    parser = Parser(
        "tracenorm",
        usage="tracenorm COMMAND ...",
        description=f"Certified low-rank classifiers.\n\ncommands:\n{listing}",
        epilog="Start with `tracenorm demo`. `tracenorm COMMAND --help` lists a command's options.",
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"tracenorm {__version__}")
    if words and not words[0].startswith("-"):
        parser.error(f"unknown command {words[0]!r}{suggestion(words[0], COMMANDS)}")
    parser.parse_known_args(words)
    parser.error(f"start with a command: {', '.join(COMMANDS)}")
