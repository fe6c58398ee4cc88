"""Flags, which are also the keys of studies, and the groups of them that several commands share.

The options of a Python function are declared once, in a dataclass beside that function, and `flag_groups`
turns them into flags. Only the flags that no such table holds are written out here. A flag has no default
of its own: one that is not given is not passed on, so the function's default applies.
"""

import dataclasses
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from .._errors import InputError

# The options in these groups of a table get no flag from it: the first group exists in Python alone, and
# the flags of the second are in `READING`.
_GROUPS_WITHOUT_FLAGS = ("python", "reading")


class Flag(NamedTuple):
    """One option of a command.

    Attributes:
        name: The Python keyword and the study's key, such as "noise_filter".
        kind: How a value is read. A "number" is parsed, a "switch" is on or off, and "text" must be a string.
            With "any", the value goes to the function as it is, and the function parses it.
        placeholder: What stands for the value in `--help`.
        help: The explanation in `--help`.
    """

    name: str
    kind: Literal["number", "switch", "text", "any"]
    placeholder: str
    help: str

    @property
    def spelling(self) -> str:
        """The flag as it is typed, such as "--noise-filter"."""
        return "--" + self.name.replace("_", "-")

    def convert(self, value: object) -> object:
        """Return a value from the command line or from a study in the form that the function takes."""
        if self.kind == "switch" and not isinstance(value, bool):
            raise InputError(f"{self.name} must be true or false, not {value!r}.")
        if self.kind == "text" and not isinstance(value, str):
            raise InputError(f"{self.name} must be text, not {value!r}.")
        if self.kind == "number" and isinstance(value, str):
            for parse in (int, float):
                with suppress(ValueError):
                    return parse(value)
        # A word such as "auto" may stand for a number. The function refuses any that it does not know.
        return value


FlagGroups = dict[str, tuple[Flag, ...]]
"""Flags under their headings in `--help`."""

OptionValues = dict[str, Any]
"""The options that were given, by name. The function that takes them checks their types."""


def flag_groups(table: type) -> FlagGroups:
    """Return the flags of a dataclass of options, grouped and ordered as its fields are.

    Each field's metadata holds its `group`, `kind`, `placeholder` and `help`, as in `koopjax._options`.
    """
    groups: FlagGroups = {}
    for field in dataclasses.fields(table):
        about = field.metadata
        if about["group"] not in _GROUPS_WITHOUT_FLAGS:
            flag = Flag(field.name, about["kind"], about["placeholder"], about["help"])
            groups[about["group"]] = (*groups.get(about["group"], ()), flag)
    return groups


STATED_SIGMA_HELP = (
    "the standard deviation of the sensors' noise: one number, one for each channel, NAME=S pairs, a share "
    "of the reading such as 0.1%, or a total vector error such as tve:1%"
)
SIGMA = Flag(
    "sigma",
    "any",
    "S[,S...]",
    f"{STATED_SIGMA_HELP}. To estimate it from the record, "
    "give difference (default), polynomial[:ORDER], or steady:START:END for a quiet stretch",
)

READING = (
    Flag(
        "channels",
        "any",
        "PATTERN,...",
        "the channels to use: names, patterns such as 'V*', or indices (default: all that hold measurements)",
    ),
    Flag(
        "window", "any", "START:END", "the part of the record to use, in seconds; either end may be left out"
    ),
    Flag("inputs", "any", "PATTERN,...", "the channels that are control inputs, chosen as for --channels"),
    Flag("dt", "any", "SECONDS", "the time between rows, such as 0.02 or 1/30 (default: read from the file)"),
    Flag("variable", "text", "NAME", "the sheet or the arrays to read, where a file holds several"),
    Flag("reference", "any", "CHANNEL", "an angle channel to subtract from the other angles"),
    Flag("time", "any", "COLUMN", "the column that holds the time, or none (default: detected)"),
    Flag("time_unit", "text", "UNIT", "the unit of a numeric time column: s, ms, us, ns, min, h or day"),
    Flag("decimal", "text", "MARK", "the decimal mark, point or comma, where the file leaves it in doubt"),
    Flag("time_axis", "number", "AXIS", "the axis of an array that is time, from 0 (default: detected)"),
    Flag("runs", "any", "COLUMN", "the column that tells separate runs apart, or none (default: detected)"),
)

FIGURES = Flag("figures", "any", "FORMAT,...", "also write each figure as pdf or svg, beside its PNG file")

# The flags of every command that saves a result.
WRITING = (
    Flag("out", "text", "DIR", "the folder for the results (default: one for this study, under out/)"),
    Flag("overwrite", "switch", "", "replace another study's results in that folder (default off)"),
    Flag("report", "switch", "", "write report.html and its figures (default on)"),
    FIGURES,
)

# The same, for commands that check a theory and so have a verdict to exit on.
OUTPUT = (
    *WRITING,
    Flag("strict", "switch", "", "exit with status 1 if the analytic theory disagrees with the Monte Carlo"),
)

HOSTS = (
    Flag(
        "coordinator",
        "text",
        "HOST:PORT",
        "the address at which process 0 waits for the others (default under SLURM: detected)",
    ),
    Flag("processes", "number", "N", "the number of processes that share the run; 1 runs alone under SLURM"),
    Flag("process_id", "number", "K", "the number of this process, from 0"),
)
