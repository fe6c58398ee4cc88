"""The reading options, as Python values or as typed on a command line."""

import fnmatch
import math
import numbers
import re
from collections.abc import Container, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, check_between, suggest
from .._text import listing, printable

Window = tuple[float, float]
_UNIT_AT_END = re.compile(r"\s*[\[(][^\[(]*[\])]$")
_MOST_SUGGESTED = 5000  # names among which a misspelling is looked for


class Request(NamedTuple):
    """The options of `read`, checked. Each outranks whatever the file seems to say."""

    channels: Any = None
    window: Window | None = None
    dt: float | None = None
    variable: str | None = None
    reference: Any = None
    time: Any = None
    time_unit: str | None = None
    decimal: str | None = None
    time_axis: int | None = None
    runs: Any = None
    inputs: Any = None


def is_none(option: Any) -> bool:
    """Whether an option that names a column says that there is none."""
    return isinstance(option, str) and option.casefold() == "none"


def parse_axis(axis: Any) -> int | None:
    if isinstance(axis, str) and re.fullmatch(r"\s*-?[0-9]\s*", axis):
        return int(axis)
    if axis is not None and (not isinstance(axis, numbers.Integral) or isinstance(axis, bool)):
        raise InputError(
            f"--time-axis must be an axis: 0 for rows, 1 for columns, -1 the last; not {axis!r}."
        )
    return None if axis is None else int(axis)


def along_columns(axis: int | None) -> bool:
    """Whether `time_axis` says that a table has a column for each sample."""
    if axis not in (None, 0, 1, -1, -2):
        raise InputError(
            f"--time-axis {axis}: a table has the axes 0 (rows) and 1 (columns). Give one of them."
        )
    return axis in (1, -1)


def parse_dt(dt: Any) -> float | None:
    """A step in seconds. Text may be a fraction, such as 1/30."""
    if dt is None:
        return None
    if isinstance(dt, str):
        top, slash, bottom = dt.partition("/")
        try:
            dt = float(top) / (float(bottom) if slash else 1.0)
        except (ValueError, ZeroDivisionError):
            raise InputError(f"dt (--dt) must be in seconds, such as 0.02 or 1/30, not {dt!r}.") from None
    elif getattr(dt, "shape", None) == ():
        dt = dt.item()
    return check_between("dt (--dt), in seconds,", dt, 0)


def parse_window(window: Any, name: str = "--window") -> Window | None:
    """(start, end) from a pair or "START:END". An open side is infinite."""
    if window is None:
        return None
    try:
        start, end = (
            default if side is None or (isinstance(side, str) and not side.strip()) else float(side)
            for side, default in zip(
                window.split(":") if isinstance(window, str) else window, (-math.inf, math.inf), strict=True
            )
        )
    except (ValueError, TypeError):
        raise InputError(
            f"{name} must be START:END in seconds, such as 60:120, 45: or :30, not {window!r}."
        ) from None
    if not start < end:
        raise InputError(f"{name} must start before it ends, not run from {start:g} to {end:g}.")
    return start, end


def rows_within(time: np.ndarray, dt: float | None, window: Window, name: str = "--window") -> np.ndarray:
    """A mask of the rows with start <= time < end, allowing for rounded stamps."""
    slack = 0.1 * (dt or 1.0)
    inside = (time >= window[0] - slack) & (time < window[1] - slack)
    if inside.sum() < 2:
        unit = "s" if dt else "samples (give --dt to count in seconds)"
        raise InputError(
            f"{name} {window[0]:g}:{window[1]:g} holds {inside.sum()} of the rows; the record runs from "
            f"{time.min():.10g} to {time.max():.10g} {unit}. Choose a stretch inside it."
        )
    return inside


def _loose(name: str) -> str:
    return " ".join(name.split()).casefold()


def _globbed(pattern: str, names: Sequence[str]) -> list[int]:
    def among(candidates: Iterable[str], glob: str) -> list[int]:
        fits = re.compile(fnmatch.translate(glob)).match
        return [i for i, name in enumerate(candidates) if fits(name)]

    # Brackets are more often a unit than a character class, so that reading comes first.
    literal = pattern.replace("[", "[[]")
    if found := among(names, literal):
        return found
    loose = [_loose(name) for name in names]
    bare = (_UNIT_AT_END.sub("", name) if name.endswith(("]", ")")) else name for name in loose)
    return (
        among(loose, _loose(literal))
        or among(bare, _loose(literal))
        or among(names, pattern)
        or among(loose, _loose(pattern))
        or among(names, f"{literal}_[0-9]*")  # an array's name stands for its columns
    )


def matching(pattern: Any, names: Sequence[str], flag: str) -> list[int]:
    """The positions that a name, a glob or an index picks out, tried in that order."""
    if isinstance(pattern, str):
        if pattern in names:
            return [names.index(pattern)]
        is_index = re.fullmatch(r"\s*-?[0-9]{1,18}\s*", pattern)
        if not (is_index and len(names) > _MOST_SUGGESTED) and (
            found := _globbed(printable(" ".join(pattern.split())), names)
        ):
            return found
        if not is_index:
            hint = suggest(pattern, names[:_MOST_SUGGESTED])
            hint = hint if hint.startswith("Did") else f"Choose from {listing(names, 12)}."
            raise InputError(f"{flag}: nothing matches {pattern!r}. {hint}")
        pattern = int(pattern)
    if not isinstance(pattern, numbers.Integral) or isinstance(pattern, bool):
        raise InputError(f"{flag} takes names, globs or indices, not {pattern!r}.")
    if not -len(names) <= int(pattern) < len(names):
        raise InputError(f"{flag}: there is no index {pattern}. Indices run from 0 to {len(names) - 1}.")
    return [int(pattern) % len(names)]


def _split(text: str, names: Container[str]) -> list[str]:
    """Split at commas, except those inside a channel's name."""
    pieces, patterns = text.split(","), []
    while pieces:
        counts = range(min(len(pieces), 20), 1, -1)
        count = next((n for n in counts if ",".join(pieces[:n]).strip() in names), 1)
        patterns.append(",".join(pieces[:count]).strip())
        del pieces[:count]
    return [pattern for pattern in patterns if pattern]


def _patterns(channels: Any, names: Container[str]) -> list[Any]:
    if isinstance(channels, str):
        return _split(channels, names)
    if isinstance(channels, Iterable):
        return channels.tolist() if isinstance(channels, np.ndarray) else list(channels)
    return [channels]


def choose_channels(channels: Any, names: Sequence[str], flag: str = "--channels") -> list[int]:
    """The positions that `--channels` asks for, in the order asked."""
    place = dict(zip(reversed(names), range(len(names) - 1, -1, -1), strict=True))
    if not (patterns := _patterns(channels, place)):
        raise InputError(f"{flag} is empty. Give names, globs or indices, or leave it out.")
    found = ([place[p]] if isinstance(p, str) and p in place else matching(p, names, flag) for p in patterns)
    return list(dict.fromkeys(i for positions in found for i in positions))


def named_by(option: Any, names: Sequence[str]) -> list[int]:
    """The positions that the names and globs of an option pick out. Indices and misses are passed over."""
    patterns = [] if option is None or is_none(option) else _patterns(option, set(names))
    words = [p for p in patterns if isinstance(p, str) and not p.lstrip("-").isdigit()]
    return [i for word in words for i in _globbed(word, names)]


def spelled_out(names: Sequence[str], *options: Any) -> set[str]:
    """The names that stand in full in any of these options."""
    known = set(names)
    given = (p for option in options if option is not None for p in _patterns(option, known))
    return {pattern for pattern in given if isinstance(pattern, str) and pattern in known}
