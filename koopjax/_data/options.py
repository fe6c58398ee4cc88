"""The reading options, as Python values or as typed on a command line."""

import fnmatch
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._errors import InputError, check_between, suggest
from .._text import listing

Window = tuple[float, float]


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


def matching(pattern: Any, names: Sequence[str], flag: str) -> list[int]:
    """The positions that a name, a glob or an index picks out, tried in that order."""
    if isinstance(pattern, str):
        if pattern in names:
            return [names.index(pattern)]
        wanted, loose = _loose(pattern), [_loose(name) for name in names]
        bare = [re.sub(r"\s*[\[(][^\[(]*[\])]$", "", name) for name in loose]
        # Brackets are more often a unit than a character class, so that reading comes first.
        literal = pattern.replace("[", "[[]")
        for candidates, glob in (
            (names, literal),
            (loose, _loose(literal)),
            (bare, _loose(literal)),
            (names, pattern),
            (loose, wanted),
        ):
            if found := [i for i, name in enumerate(candidates) if fnmatch.fnmatchcase(name, glob)]:
                return found
        if not re.fullmatch(r"-?[0-9]{1,18}", wanted):
            hint = suggest(pattern, names)
            hint = hint if hint.startswith("Did") else f"Choose from {listing(names, 12)}."
            raise InputError(f"{flag}: nothing matches {pattern!r}. {hint}")
        pattern = int(wanted)
    if not isinstance(pattern, numbers.Integral) or isinstance(pattern, bool):
        raise InputError(f"{flag} takes names, globs or indices, not {pattern!r}.")
    if not -len(names) <= int(pattern) < len(names):
        raise InputError(f"{flag}: there is no index {pattern}. Indices run from 0 to {len(names) - 1}.")
    return [int(pattern) % len(names)]


def _split(text: str, names: Sequence[str]) -> list[str]:
    """Split at commas, except those inside a channel's name."""
    pieces, patterns = text.split(","), []
    while pieces:
        count = next((n for n in range(len(pieces), 1, -1) if ",".join(pieces[:n]).strip() in names), 1)
        patterns.append(",".join(pieces[:count]).strip())
        del pieces[:count]
    return [pattern for pattern in patterns if pattern]


def choose_channels(channels: Any, names: Sequence[str], flag: str = "--channels") -> list[int]:
    """The positions that `--channels` asks for, in the order asked."""
    if isinstance(channels, str):
        patterns: list[Any] = _split(channels, names)
    elif isinstance(channels, Iterable):
        patterns = channels.tolist() if isinstance(channels, np.ndarray) else list(channels)
    else:
        patterns = [channels]
    if not patterns:
        raise InputError(f"{flag} is empty. Give names, globs or indices, or leave it out.")
    return list(dict.fromkeys(i for pattern in patterns for i in matching(pattern, names, flag)))
