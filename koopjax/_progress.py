"""Long work announces itself here, and whoever listens shows it. With no listener it costs nothing."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

Advance = Callable[[int], None]
"""Takes the number of steps done so far."""


class Stage(NamedTuple):
    label: str
    total: int | None  # steps, where they can be counted
    seconds: float | None  # a rough forecast, where one can be made beforehand
    remedy: str  # the option that would shorten it


Listener = Callable[[Stage], AbstractContextManager[Advance]]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def stage(
    label: str, total: int | None = None, *, seconds: float | None = None, remedy: str = ""
) -> Iterator[Advance]:
    if (listener := _listener.get()) is None:
        yield lambda done: None
    else:
        with listener(Stage(label, total, seconds, remedy)) as advance:
            yield advance
