"""Parsing the command line."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from .._errors import InputError, check_choice, suggest
from .interface import COMMANDS
from .request import shipped

_EXAMPLES = """examples:
  koopjax validate three_bus
  koopjax example ringdown --out pmu.csv
  koopjax inspect pmu.csv
  koopjax modes pmu.csv --window 60.1:80 --min-damping 0.03

`koopjax COMMAND --help` lists a command's options."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="koopjax",
        description="How far to trust a Koopman operator fitted to noisy sensor records.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"koopjax {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        label, text = command.argument or ("", "")
        sub = commands.add_parser(
            name,
            prog=f"koopjax {name}",
            usage=" ".join(filter(None, ["%(prog)s", label, "[options]"])),
            help=command.help,
            description=f"{command.help[0].upper()}{command.help[1:]}.",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        if label:
            sub.add_argument("source", metavar=label, help=text.format(studies=", ".join(shipped())))
        for title, options in command.groups.items():
            group = sub.add_argument_group(title)
            for option in options:
                text = option.help.replace("%", "%%")
                if option.kind == "switch":
                    group.add_argument(option.spelling, action=argparse.BooleanOptionalAction, help=text)
                else:
                    group.add_argument(option.spelling, metavar=option.placeholder, help=text)
    return parser


def _attach_negatives(words: Sequence[str]) -> list[str]:
    """argparse would take the value in `--snr -10:40:6` for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def parse(words: Sequence[str]) -> tuple[str, str, dict[str, Any]]:
    """The command, its source, and the options that were given."""
    if words and not words[0].startswith("-"):
        check_choice("command", words[0], COMMANDS)
    found, extra = _parser().parse_known_args(_attach_negatives(words) or ["--help"])
    given = vars(found)
    command, source = given.pop("command"), given.pop("source", "")
    options = COMMANDS[command].options
    for word in extra:
        if word.startswith("-"):
            flag, known = word.partition("=")[0], [option.spelling for option in options.values()]
            raise InputError(f"{command} has no option {flag}. {suggest(flag, known)}")
    if extra:
        raise InputError(
            f"Unexpected argument {extra[0]!r}. Give one source, put commas and no spaces in a list, and "
            "quote names that hold spaces or *."
        )
    return command, source, {name: options[name].convert(value) for name, value in given.items()}
