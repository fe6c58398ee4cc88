"""Progress reports, which let the mathematics announce long work without printing anything.

Long work runs inside `stage`. The command line installs a listener with `listening`, and shows each stage.
With no listener, a stage costs nothing.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

Advance = Callable[[int], None]
"""A function that takes the number of steps done so far."""


class Stage(NamedTuple):
    """One piece of long work.

    Attributes:
        label: What is being done, in a user's words.
        total: The number of steps, where they can be counted.
        seconds: A rough forecast of the duration, where one can be made beforehand.
        remedy: The option that would shorten the work, or nothing.
    """

    label: str
    total: int | None
    seconds: float | None
    remedy: str


Listener = Callable[[Stage], AbstractContextManager[Advance]]
"""A function that returns a context which shows a stage for as long as it lasts."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send every stage that begins within this context to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def stage(
    label: str, total: int | None = None, *, seconds: float | None = None, remedy: str = ""
) -> Iterator[Advance]:
    """Announce the work inside this context as a `Stage`, and yield the function that reports its steps."""
    if (listener := _listener.get()) is None:
        yield lambda done: None
    else:
        with listener(Stage(label, total, seconds, remedy)) as advance:
            yield advance
