"""The options of `read`, as Python values or as typed on a command line, and how they pick out columns."""

import difflib
import fnmatch
import math
import numbers
import re
from collections.abc import Container, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, check_between
from .._text import listing, printable

Window = tuple[float, float]
"""A start and an end in seconds. An open side is infinite."""

Selector = str | int | Iterable[str | int]
"""Names, globs or indices of columns: one, several, or text with commas between them."""

_UNIT_AT_END = re.compile(r"\s*[\[(][^\[(]*[\])]$")
# Searching more names than this for a misspelling or a glob takes noticeably long.
_MAX_SEARCHED_NAMES = 5000
# A name with commas in it is recognised if it has at most this many parts.
_MAX_PARTS_OF_NAME = 20
# A window's edges move back by this share of a step, so that a rounded stamp falls on the intended side.
_WINDOW_SLACK = 0.1


class ReadOptions(NamedTuple):
    """The options of `read` after checking; see there for each. They outrank what the file suggests."""

    channels: Selector | None = None
    window: Window | None = None
    dt: float | None = None
    variable: str | None = None
    reference: str | int | None = None
    time: str | int | None = None
    time_unit: str | None = None
    decimal: str | None = None
    time_axis: int | None = None
    runs: str | int | None = None
    inputs: Selector | None = None

    @property
    def takes_every_row(self) -> bool:
        """Whether the record will be as long as the file, so that the limit on rows applies to the file."""
        return self.window is None and self.variable is None


def _brief(value: object) -> str:
    """Return a value as an error message shows it. An array or a long list is described, not printed."""
    shape = getattr(value, "shape", ())
    if shape:
        return f"an array of shape {tuple(shape)}"
    if isinstance(value, list | tuple) and len(value) > 4:
        return f"a list of {len(value):,} items"
    return repr(value)


def is_none(option: object) -> bool:
    """Return whether an option that names a column says that there is no such column."""
    return isinstance(option, str) and option.casefold() == "none"


def parse_axis(axis: object) -> int | None:
    """Return `time_axis` as a whole number, or None if it was not given."""
    if axis is None:
        return None
    if isinstance(axis, str) and re.fullmatch(r"\s*-?[0-9]\s*", axis):
        return int(axis)
    if not isinstance(axis, numbers.Integral) or isinstance(axis, bool):
        raise InputError(
            f"--time-axis must be an axis: 0 for rows, 1 for columns, -1 the last; not {_brief(axis)}."
        )
    return int(axis)


def along_columns(axis: int | None) -> bool:
    """Return whether `time_axis` says that a table has a column for each sample."""
    if axis not in (None, 0, 1, -1, -2):
        raise InputError(
            f"--time-axis {axis}: a table has the axes 0 (rows) and 1 (columns). Give one of them."
        )
    return axis in (1, -1)


def parse_dt(dt: Any) -> float | None:
    """Return a sampling step in seconds, or None if it was not given. Text may be a fraction, as 1/30."""
    if dt is None:
        return None
    refusal = InputError(f"dt (--dt) must be a number of seconds, such as 0.02 or 1/30, not {_brief(dt)}.")
    if isinstance(dt, str):
        numerator, slash, denominator = dt.partition("/")
        try:
            dt = float(numerator) / (float(denominator) if slash else 1.0)
        except (ValueError, ZeroDivisionError):
            raise refusal from None
    elif getattr(dt, "shape", None) == ():
        dt = dt.item()
    elif isinstance(dt, Iterable):
        raise refusal
    return check_between("dt (--dt), in seconds,", dt, 0)


def _window_side(side: Any, if_open: float) -> float:
    is_open = side is None or (isinstance(side, str) and not side.strip())
    return if_open if is_open else float(side)


def parse_window(window: Any, name: str = "--window") -> Window | None:
    """Return (start, end) from a pair or from "START:END". `name` is the option that errors mention."""
    if window is None:
        return None
    try:
        first, second = window.split(":") if isinstance(window, str) else window
        start = _window_side(first, -math.inf)
        end = _window_side(second, math.inf)
    except (ValueError, TypeError):
        raise InputError(
            f"{name} must be START:END in seconds, such as 60:120, 45: or :30, not {_brief(window)}."
        ) from None
    if not start < end:
        raise InputError(f"{name} must start before it ends, not run from {start:g} to {end:g}.")
    return start, end


def window_mask(time: np.ndarray, dt: float | None, window: Window) -> np.ndarray:
    """Return a mask of the rows with start <= time < end, allowing for rounded stamps."""
    slack = _WINDOW_SLACK * (dt or 1.0)
    return (time >= window[0] - slack) & (time < window[1] - slack)


def rows_within(time: np.ndarray, dt: float | None, window: Window, name: str = "--window") -> np.ndarray:
    """Return `window_mask`, but refuse a window that holds fewer than two rows."""
    inside = window_mask(time, dt, window)
    if inside.sum() < 2:
        unit = "s" if dt else "samples (give --dt to count in seconds)"
        raise InputError(
            f"{name} {window[0]:g}:{window[1]:g} holds {inside.sum()} of the rows; the record runs from "
            f"{time.min():.10g} to {time.max():.10g} {unit}. Choose a stretch inside it."
        )
    return inside


def _normalised(name: str) -> str:
    return " ".join(name.split()).casefold()


def _glob_positions(glob: str, names: Iterable[str]) -> list[int]:
    matches = re.compile(fnmatch.translate(glob)).match
    return [position for position, name in enumerate(names) if matches(name)]


def _loose_matches(pattern: str, names: Sequence[str]) -> list[int]:
    """Return the positions that a glob matches, under the strictest reading of it that matches any."""
    # Brackets hold a unit more often than a character class, so they are first read literally.
    literal = pattern.replace("[", "[[]")
    if found := _glob_positions(literal, names):
        return found
    normalised = [_normalised(name) for name in names]
    without_units = (_UNIT_AT_END.sub("", name) if name.endswith(("]", ")")) else name for name in normalised)
    return (
        _glob_positions(_normalised(literal), normalised)
        or _glob_positions(_normalised(literal), without_units)
        or _glob_positions(pattern, names)
        or _glob_positions(_normalised(pattern), normalised)
        # The name of an array stands for its columns, and that of a struct or a table for its fields.
        or _glob_positions(f"{literal}_[0-9]*", names)
        or _glob_positions(f"{literal}.[!0-9]*", names)
    )


def _no_match(pattern: str, names: Sequence[str], flag: str) -> InputError:
    close = difflib.get_close_matches(pattern, names[:_MAX_SEARCHED_NAMES], n=1)
    remedy = f"Did you mean {close[0]!r}?" if close else f"Choose from {listing(names, 12)}."
    return InputError(f"{flag}: nothing matches {pattern!r}. {remedy}")


def matching(pattern: object, names: Sequence[str], flag: str) -> list[int]:
    """Return the positions that `pattern` picks out as a name, a glob or an index, tried in that order."""
    if isinstance(pattern, str):
        if pattern in names:
            return [names.index(pattern)]
        is_index = re.fullmatch(r"\s*-?[0-9]{1,18}\s*", pattern)
        is_worth_searching = not is_index or len(names) <= _MAX_SEARCHED_NAMES
        if is_worth_searching and (found := _loose_matches(printable(" ".join(pattern.split())), names)):
            return found
        if not is_index:
            raise _no_match(pattern, names, flag)
        pattern = int(pattern)
    if not isinstance(pattern, numbers.Integral) or isinstance(pattern, bool):
        raise InputError(f"{flag} takes names, globs or indices, not {_brief(pattern)}.")
    if not -len(names) <= int(pattern) < len(names):
        raise InputError(f"{flag}: there is no index {pattern}. Indices run from 0 to {len(names) - 1}.")
    return [int(pattern) % len(names)]


def _split_at_commas(text: str, names: Container[str]) -> list[str]:
    """Split text at its commas, except those inside a channel's name."""
    parts = text.split(",")
    patterns = []
    while parts:
        counts = range(min(len(parts), _MAX_PARTS_OF_NAME), 1, -1)
        taken = next((count for count in counts if ",".join(parts[:count]).strip() in names), 1)
        patterns.append(",".join(parts[:taken]).strip())
        del parts[:taken]
    return [pattern for pattern in patterns if pattern]


def _patterns(selector: Selector, names: Container[str]) -> Sequence[object]:
    if isinstance(selector, str):
        return _split_at_commas(selector, names)
    if isinstance(selector, Iterable):
        return selector.tolist() if isinstance(selector, np.ndarray) else list(selector)
    return [selector]


def choose_channels(selector: Selector, names: Sequence[str], flag: str = "--channels") -> list[int]:
    """Return the positions that an option asks for, once each and in the order asked."""
    first_position = {name: position for position, name in reversed(list(enumerate(names)))}
    patterns = _patterns(selector, first_position)
    if not patterns:
        raise InputError(f"{flag} is empty. Give names, globs or indices, or leave it out.")
    positions = []
    for pattern in patterns:
        if isinstance(pattern, str) and pattern in first_position:
            positions.append(first_position[pattern])
        else:
            positions += matching(pattern, names, flag)
    return list(dict.fromkeys(positions))


def named_by(selector: Selector | None, names: Sequence[str]) -> list[int]:
    """Return the positions that an option's names and globs pick out, ignoring indices and misses."""
    if selector is None or is_none(selector):
        return []
    patterns = _patterns(selector, set(names))
    globs = [glob for glob in patterns if isinstance(glob, str) and not glob.lstrip("-").isdigit()]
    return [position for glob in globs for position in _loose_matches(glob, names)]


def spelled_out(names: Sequence[str], *selectors: Selector | None) -> set[str]:
    """Return the names that stand in full in any of these options."""
    known = set(names)
    given = (part for selector in selectors if selector is not None for part in _patterns(selector, known))
    return {pattern for pattern in given if isinstance(pattern, str) and pattern in known}
