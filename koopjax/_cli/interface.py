"""The list of commands. To add one, write `commands/NAME.py` and put its name here."""

from importlib import import_module

from .command import Command

# In the order of `koopjax --help`.
_NAMES = (
    "fit",
    "validate",
    "sweep",
    "modes",
    "track",
    "budget",
    "inspect",
    "example",
    "report",
    "check",
)

COMMANDS: dict[str, Command] = {
    name: import_module(f".commands.{name}", __package__).COMMAND for name in _NAMES
}
