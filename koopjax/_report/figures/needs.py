"""What a figure needs of a result, and the remedy when that is missing."""

from collections.abc import Iterable
from typing import Any

from ..._errors import InputError, check_whole, suggest
from ..._results.base import Result
from ..._results.comparison import Comparison
from ..._results.estimates import Eigenvalues, varies
from ..._results.validation import Validation

MOST_PANELS = 16
"""More panels than this would be too small to read on one page."""


class NothingToDraw(InputError):
    """The result is of the right kind but lacks what one figure shows. The report says so and goes on."""


def expect(result: object, kind: type[Result]) -> None:
    """Refuse anything but a result of this kind. With `Result` itself, any kind will do."""
    if not isinstance(result, kind):
        source = "an analysis such as koopjax.validate" if kind is Result else f"koopjax.{kind.kind}"
        found = f"that of {result.kind}" if isinstance(result, Result) else f"a {type(result).__name__}"
        raise InputError(
            f"This needs the result of {source}, not {found}. Run that, or read a saved run with "
            "koopjax.load."
        )


def spectrum(result: Comparison) -> Eigenvalues:
    """Return the moments of the eigenvalues, which a run may have been told to skip."""
    if result.eigenvalues is None:
        raise NothingToDraw("Eigenvalues were switched off in this run. Run it again with eigenvalues=True.")
    return result.eigenvalues


def spread(result: Validation) -> None:
    """Refuse a result in which the noise moved nothing."""
    if not varies(result.empirical).any():
        raise NothingToDraw("No element of K varies. Run it again with a sigma above 0.")


def draws(result: Validation) -> None:
    """Refuse a result that kept too few realizations to show."""
    if len(result.draws) < 2:
        raise NothingToDraw("This run kept no realizations. Run it again with more memory or fewer features.")


def position(name: str, given: object, known: tuple[str, ...]) -> int:
    """Return the index of a channel or feature that a user gave by name or by index. `name` says which."""
    if not isinstance(given, str):
        return check_whole(f"The index of a {name}", given, -len(known), len(known) - 1) % len(known)
    if given not in known:
        raise InputError(f"There is no {name} {given!r}. {suggest(given, known)}")
    return known.index(given)


def several(name: str, given: Any) -> list[Any]:
    """Return a user's choice of one or several panels as a list. `name` says what they show."""
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not 1 <= len(items) <= MOST_PANELS:
        raise InputError(f"A figure shows 1 to {MOST_PANELS} {name}, not {len(items)}. Draw them in parts.")
    return items
