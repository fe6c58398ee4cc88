"""The line or two that every command prints about its record."""

from .._text import listing, printable
from .record import Record
from .table import counted

_NAMES_SHOWN = 8


def _left_out(record: Record) -> str:
    """Those that koopjax left out come first, since the user knows what they did not ask for."""
    names = sorted(record.dropped, key=lambda name: record.dropped[name] == "not in --channels")
    shown = ", ".join(f"{name!r} ({record.dropped[name]})" for name in names[:_NAMES_SHOWN])
    rest = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return f"\nLeft out {shown}{rest}." if names else ""


def what_was_read(record: Record) -> str:
    """Rows, rate and channels, and on a second line the columns that were left out."""
    width = len(record.channels) - record.inputs
    rate = f"at {1 / record.dt:.6g} Hz" if record.dt else "at an unknown rate"
    parts = f" in {len(record.starts):,} segments" if len(record.starts) > 1 else ""
    source = f" from {record.source}" if record.source else ""
    names = f"a grid of {' × '.join(map(str, record.shape))}" if record.shape else ""
    inputs = f"; {counted(record.inputs, 'input')}: {listing(record.channels[width:], _NAMES_SHOWN)}"
    return printable(
        f"Read {counted(len(record.values), 'row')} {rate}{parts}{source}; {counted(width, 'channel')}: "
        f"{names or listing(record.channels[:width], _NAMES_SHOWN)}{inputs if record.inputs else ''}."
        f"{_left_out(record)}"
    )
