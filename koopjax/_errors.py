"""The errors, and the checks that every entry point shares."""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")


class InputError(ValueError):
    """Input that koopjax cannot use. The message gives the cause and the remedy."""


class RunError(RuntimeError):
    """A run that the machine could not finish, through no fault of the input."""


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that names the closest known word, or all of them."""
    words = list(known)
    close = difflib.get_close_matches(str(word), words, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(words)}."


def check_options(given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"Unknown option {name!r}. {suggest(name, known)}")


def refusing_unknown_options(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """A misspelt keyword is bad input like any other, not a TypeError."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        check_options(keywords, known)
        return function(*arguments, **keywords)

    return checked


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    words = list(choices)
    if not isinstance(value, str) or value not in words:
        raise InputError(f"Unknown {name} {value!r}. {suggest(value, words)}")
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def check_whole(name: str, value: Any, low: int, high: int) -> int:
    """`value` as an int. Floats such as 1e6 are whole numbers too."""
    if not _is_number(value) or value != int(value) or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")
    return int(value)


def check_between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """`value` as a float strictly between the bounds."""
    if not _is_number(value) or not low < value < high:
        bounds = f"above {low:g}" if math.isinf(high) else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be a number {bounds}, not {value!r}.")
    return float(value)
