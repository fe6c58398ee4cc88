"""Statuses and switches: columns that are no measurements, but whose changes the user should know of."""

from collections.abc import Sequence

import numpy as np

from ..._text import listing
from .. import kinds
from ..formats.text.cells import holds_stamps
from ..record import Switches
from ..table import PROBE, Column, Log, is_whole

_MOST_STATES = 12


def is_status(column: Column) -> bool:
    """Whether a numeric column holds a status, by its name and its values together."""
    is_named = kinds.names_bookkeeping(column.label) == kinds.STATUS
    if not (is_named or kinds.may_name_status(column.label)) or not is_whole(column.data):
        return False
    return is_named or (not column.unit and len(np.unique(column.known)) <= _MOST_STATES)


def _is_switch(column: Column) -> bool:
    if column.data.dtype.kind not in "fb" or (np.abs(column.data[:PROBE] - 0.5) > 0.5).any():
        return False
    on, off = column.data == 1, column.data == 0
    return bool(on.any() and off.any() and (on | off | np.isnan(column.data)).all())


def _changes(column: Column) -> bool:
    """Any text with a few recurring values counts as a status, so no spelling of one is missed."""
    if column.is_numeric:
        return is_status(column) and len(np.unique(column.data)) > 1
    if not column.is_text or holds_stamps(column.data):
        return False
    states = {text.casefold() for text in set(column.data)}
    is_named = kinds.names_bookkeeping(column.label) == kinds.STATUS
    return len(states) > 1 and (is_named or len(states) <= min(_MOST_STATES, len(column.data) // 2))


def _that_change(names: Sequence[str]) -> str:
    return f"column {listing(names)} changes" if len(names) == 1 else f"columns {listing(names)} change"


def switch_warnings(names: Sequence[str]) -> tuple[str, ...]:
    warning = (
        f"The status or 0/1 {_that_change(names)}. What drives the system belongs in --inputs, or the fit "
        "leaves it out. A status removes no row, so check what it flags."
    )
    return (warning,) if names else ()


def watch(left_out: list[Column], rows: np.ndarray, log: Log) -> Switches | None:
    """Warn of the statuses that change, and hold those of 0 and 1 at `rows`, as they may be inputs."""
    switches = [column for column in left_out if _is_switch(column)]
    if changing := [c.name for c in left_out if c not in switches and _changes(c)]:
        log.warnings.append(
            f"The status {_that_change(changing)}, and no row was left out for it. Check what it "
            "flags, and avoid it with --window if need be."
        )
    names = tuple(column.name for column in switches)
    log.warnings += switch_warnings(names)
    return Switches(names, np.array([c.data[rows] for c in switches], np.float32).T) if names else None
