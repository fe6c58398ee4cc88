"""What a command declares about itself, and what it is given when it runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .flags import Flag, FlagGroups, OptionValues


class Argument(NamedTuple):
    """The one positional argument of a command. In `help`, "{studies}" stands for the shipped studies."""

    placeholder: str
    help: str


SOURCE = Argument(
    "SOURCE", "a data file, a study (a TOML file of options), or the name of a shipped study: {studies}"
)


@dataclass(frozen=True, kw_only=True)
class Command:
    """One command of `koopjax`.

    Attributes:
        name: The word that is typed.
        summary: Its line in `koopjax --help`. For a command that answers a question, this is the question.
        answers_question: Whether `koopjax --help` lists it among the questions, or among the other commands.
        description: The paragraphs that open its own `--help`, separated by blank lines.
        examples: The command lines that close its `--help`.
        argument: Its positional argument, or None.
        groups: Its flags, under their headings.
        resumes: Whether it keeps a checkpoint, from which the same command continues after a stop. Its
            function then takes the keywords `checkpoint` and `overwrite`.
        run: Does the work, and returns the exit status.
    """

    name: str
    summary: str
    answers_question: bool = False
    description: str
    examples: tuple[str, ...]
    argument: Argument | None = SOURCE
    groups: FlagGroups
    resumes: bool = False
    run: Callable[["Invocation"], int]

    @property
    def options(self) -> dict[str, Flag]:
        """All of its flags, by name."""
        return {flag.name: flag for group in self.groups.values() for flag in group}


class Invocation(NamedTuple):
    """A parsed command line.

    Attributes:
        command: The command that was named.
        argument: Its positional argument as typed, or "" if it takes none.
        flags: The flags that were given, converted to what the function takes.
        study_keys: The options of all commands. A study may set any of them, so that it can serve several.
    """

    command: Command
    argument: str
    flags: OptionValues
    study_keys: tuple[str, ...]
