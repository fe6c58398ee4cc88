"""The line or two that every command prints about its record."""

from .._text import listing, printable
from .record import Record
from .table import NOT_REQUESTED, counted

# About as many names as fit on a line of the terminal.
_NAMES_SHOWN = 8


def _left_out(record: Record) -> str:
    """Return a line that names the columns left out, starting with those that the user did not exclude."""
    names = sorted(record.dropped, key=lambda name: record.dropped[name] == NOT_REQUESTED)
    shown = ", ".join(f"{name!r} ({record.dropped[name]})" for name in names[:_NAMES_SHOWN])
    rest = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return f"\nLeft out {shown}{rest}." if names else ""


def what_was_read(record: Record) -> str:
    """Return a line with the rows, rate and channels, and a second with the columns that were left out."""
    states = len(record.channels) - record.inputs
    line = f"Read {counted(len(record.values), 'row')}"
    line += f" at {1 / record.dt:.6g} Hz" if record.dt else " at an unknown rate"
    if len(record.starts) > 1:
        line += f" in {len(record.starts):,} segments"
    if record.source:
        line += f" from {record.source}"
    line += f"; {counted(states, 'channel')}: "
    if record.shape:
        line += f"a grid of {' × '.join(map(str, record.shape))}"
    else:
        line += listing(record.channels[:states], _NAMES_SHOWN)
    if record.inputs:
        line += f"; {counted(record.inputs, 'input')}: {listing(record.channels[states:], _NAMES_SHOWN)}"
    return printable(f"{line}.{_left_out(record)}")
