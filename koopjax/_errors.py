"""The package's two errors, and the checks of options that every entry point shares.

Each check returns the value in its plain Python type, or raises an `InputError` that names the option.
"""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable
from typing import ParamSpec, TypeGuard, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")


class InputError(ValueError):
    """Input that koopjax cannot use. The message gives the cause and the remedy."""


class RunError(RuntimeError):
    """A run that the machine could not finish, through no fault of the input."""


def closest_word(word: object, known: Iterable[str]) -> str | None:
    """Return the known word of which this one looks like a misspelling, if there is one."""
    matches = difflib.get_close_matches(str(word), list(known), n=1)
    return matches[0] if matches else None


def suggest(word: object, known: Iterable[str]) -> str:
    """Return a sentence that names the closest known word, or all of them."""
    words = list(known)
    closest = closest_word(word, words)
    return f"Did you mean {closest!r}?" if closest is not None else f"Choose from: {', '.join(words)}."


def check_options(given: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first of the given names that is not a known option."""
    for name in given:
        if name not in known:
            raise InputError(f"Unknown option {name!r}. {suggest(name, known)}")


def refusing_unknown_options(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Make a function refuse a misspelt keyword with an `InputError` and a suggestion, not a TypeError."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        check_options(keywords, known)
        return function(*arguments, **keywords)

    return checked


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of the choices."""
    words = list(choices)
    if not isinstance(value, str) or value not in words:
        raise InputError(f"Unknown {name} {value!r}. {suggest(value, words)}")
    return value


def _is_finite_number(value: object) -> TypeGuard[float]:
    """Return whether this is a finite real number. Python counts True and False as numbers; we do not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def check_whole(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int from `low` to `high`. Floats such as 1e6 are whole numbers too."""
    if not _is_finite_number(value) or value != int(value) or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")
    return int(value)


def check_between(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Return `value` as a float strictly between the bounds."""
    if not _is_finite_number(value) or not low < value < high:
        bounds = f"above {low:g}" if math.isinf(high) else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be a number {bounds}, not {value!r}.")
    return float(value)
