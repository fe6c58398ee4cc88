"""Parsing the command line, and writing its `--help`."""

import argparse
import re
import shutil
import textwrap
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from .._errors import InputError, check_choice, suggest
from .command import Command, Invocation
from .interface import COMMANDS
from .request import shipped

_INTRODUCTION = (
    "koopjax fits a linear model of a system's dynamics (a Koopman operator, by dynamic mode decomposition "
    "or DMD) to a noisy sensor record, and tells you how far to trust it."
)
_FIRST_STEPS = (
    "koopjax example ringdown --out pmu.csv",
    "koopjax inspect pmu.csv",
    "koopjax fit pmu.csv --window 60.1:80",
    "koopjax modes pmu.csv",
)
# Longer lines of prose are hard to read, however wide the terminal is.
_WIDEST_HELP = 100


class _Parser(argparse.ArgumentParser):
    """A parser whose complaints are `InputError`s, so that they look like every other refusal."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def _help_width() -> int:
    return max(min(shutil.get_terminal_size().columns - 2, _WIDEST_HELP), 40)


def _formatter(prog: str) -> argparse.HelpFormatter:
    return argparse.RawDescriptionHelpFormatter(prog, width=_help_width())


def _wrapped(paragraphs: str) -> str:
    return "\n\n".join(textwrap.fill(paragraph, _help_width()) for paragraph in paragraphs.split("\n\n"))


def _section(heading: str, lines: Sequence[str]) -> str:
    return f"{heading}:\n" + textwrap.indent("\n".join(lines), "  ")


def _overview() -> str:
    """Return the text of `koopjax --help`, which maps users' questions to commands."""
    questions: list[str] = []
    others: list[str] = []
    for command in COMMANDS.values():
        name = f"{command.name:<10}"
        line = textwrap.fill(
            command.summary, _help_width() - 2, initial_indent=name, subsequent_indent=" " * len(name)
        )
        (questions if command.answers_question else others).append(line)
    sections = [
        _wrapped(_INTRODUCTION),
        _section("choose a command by your question", questions),
        _section("other commands", others),
        _section("to try it on a synthetic power-grid recording", _FIRST_STEPS),
        "`koopjax COMMAND --help` explains a command and lists its options.",
    ]
    return "\n\n".join(sections)


def _top_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="koopjax",
        usage="koopjax COMMAND [SOURCE] [options]",
        description=_overview(),
        formatter_class=_formatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"koopjax {__version__}")
    return parser


def _command_parser(command: Command) -> argparse.ArgumentParser:
    """Return the parser of one command. Flags that are not given are left out of what it returns."""
    argument = command.argument
    parser = _Parser(
        prog=f"koopjax {command.name}",
        usage="%(prog)s [options]" if argument is None else f"%(prog)s {argument.placeholder} [options]",
        description=_wrapped(command.description),
        epilog=_section("examples", command.examples),
        formatter_class=_formatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    if argument is not None:
        explanation = argument.help.format(studies=", ".join(shipped()))
        parser.add_argument("argument", metavar=argument.placeholder, help=explanation)
    for heading, flags in command.groups.items():
        group = parser.add_argument_group(heading)
        for flag in flags:
            explanation = flag.help.replace("%", "%%")
            if flag.kind == "switch":
                group.add_argument(flag.spelling, action=argparse.BooleanOptionalAction, help=explanation)
            else:
                group.add_argument(flag.spelling, metavar=flag.placeholder, help=explanation)
    return parser


def _attach_negative_values(words: Sequence[str]) -> list[str]:
    """Join `--snr -10:40:6` into one word, since argparse would take such a value for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _refuse_leftovers(command: Command, leftovers: Sequence[str]) -> None:
    for word in leftovers:
        if word.startswith("-"):
            typed = word.partition("=")[0]
            known = [flag.spelling for flag in command.options.values()]
            raise InputError(f"{command.name} has no option {typed}. {suggest(typed, known)}")
    if leftovers:
        raise InputError(
            f"Unexpected argument {leftovers[0]!r}. Give one source, put commas and no spaces in a list, and "
            "quote names that hold spaces or *."
        )


def parse(words: Sequence[str]) -> Invocation:
    """Parse the words after `koopjax`. For `--help` and `--version`, print and raise `SystemExit`."""
    if not words or words[0].startswith("-"):
        _top_parser().parse_known_args(words[:1] or ["--help"])
        raise InputError("The command comes first, as in `koopjax modes FILE`. See `koopjax --help`.")
    command = COMMANDS[check_choice("command", words[0], COMMANDS)]
    parsed, leftovers = _command_parser(command).parse_known_args(_attach_negative_values(words[1:]))
    _refuse_leftovers(command, leftovers)
    given = vars(parsed)
    argument = given.pop("argument", "")
    flags = {name: command.options[name].convert(value) for name, value in given.items()}
    study_keys = dict.fromkeys(name for each in COMMANDS.values() for name in each.options)
    return Invocation(command, argument, flags, tuple(study_keys))
