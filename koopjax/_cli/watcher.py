"""Progress on standard error: a bar in a terminal, and a line now and then in a log."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from .._progress import Advance, Stage, listening
from .._text import printable

_QUIET_SECONDS = 2.0  # shorter work shows nothing
_LONG_SECONDS = 60.0  # longer work is announced, with its remedy
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 60.0  # between the lines of a log; it doubles
_TICK = 0.2


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def _opening(text: str) -> str:
    return text[:1].upper() + text[1:]


@dataclass
class _Running:
    stage: Stage
    began: float
    # (time, steps done). The rate counts from the first report, which may follow a compilation or a resume.
    first: tuple[float, int] | None = None
    last: tuple[float, int] | None = None

    def advance(self, now: float, done: int) -> None:
        self.last = now, done
        self.first = self.first or self.last

    def seconds_left(self, now: float) -> float | None:
        total, forecast = self.stage.total, self.stage.seconds
        if total and self.first and self.last:
            seconds, steps = self.last[0] - self.first[0], self.last[1] - self.first[1]
            if steps > 0 and seconds >= 1:
                pace = seconds / steps
                return max((total - self.last[1]) * pace - min(now - self.last[0], pace), 0)
        return None if forecast is None or forecast < now - self.began else forecast - (now - self.began)

    @property
    def share(self) -> float | None:
        return min(self.last[1] / self.stage.total, 1) if self.stage.total and self.last else None


class Watcher:
    """Follows the stages that are under way, and decides what to show.

    `bar` takes (text, share), or None to vanish. `preface` is what the user should know before a long wait.
    """

    def __init__(
        self,
        say: Callable[[str], None],
        bar: Callable[[tuple[str, float | None] | None], None] | None = None,
        preface: str = "",
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._say, self._bar, self._preface, self._clock = say, bar, preface, clock
        self._lock, self._running = threading.RLock(), list[_Running]()
        self._announced, self._estimated = set[str](), set[str]()
        self._logged, self._pause = -math.inf, _FIRST_PAUSE / 2

    @contextmanager
    def follow(self, stage: Stage) -> Iterator[Advance]:
        running = _Running(stage, self._clock())
        with self._lock:
            self._running.append(running)
            self._announce(running, running.began)
        try:
            yield lambda done: running.advance(self._clock(), done)
        finally:
            with self._lock:
                self._running.remove(running)
                if not self._running:  # what follows may print
                    self._logged, self._pause = -math.inf, _FIRST_PAUSE / 2
                    self.tick()

    def _announce(self, running: _Running, now: float) -> None:
        label, remedy, left = running.stage.label, running.stage.remedy, running.seconds_left(now)
        if label in self._announced or (now - running.began if left is None else left) < _LONG_SECONDS:
            return
        # A stage that waits for an inner one is not what takes long.
        if left is None and (not remedy or running is not self._running[-1]):
            return
        self._announced.add(label)
        length = "is taking long" if left is None else f"will take about {duration(left)}"
        advice = f" {_opening(remedy)} would shorten it." if remedy else ""
        self._say(f"{self._preface}\n{_opening(label)}: this {length}.{advice}".lstrip())
        self._preface = ""

    def tick(self) -> None:
        with self._lock:
            now = self._clock()
            for running in self._running:
                self._announce(running, now)
            if not (slow := [r for r in self._running if now - r.began >= _QUIET_SECONDS]):
                if self._bar is not None:
                    self._bar(None)
                return
            # The outermost estimate covers the most work. Without any, the innermost stage says most.
            estimates = ((r, left) for r in self._running if (left := r.seconds_left(now)) is not None)
            counted, left = next(estimates, (slow[-1], None))
            parts = [] if counted.share is None else [f"{math.floor(100 * counted.share)}%"]
            parts.append(
                f"{duration(now - counted.began)} so far" if left is None else f"about {duration(left)} left"
            )
            text = f"{_opening(counted.stage.label)}: {', '.join(parts)}"
            if self._bar is not None:
                self._bar((text, counted.share))
                return
            is_news = (
                left is not None and left >= _QUIET_SECONDS and counted.stage.label not in self._estimated
            )
            if is_news or now - self._logged >= self._pause:
                self._logged, self._pause = now, min(2 * self._pause, _LONGEST_PAUSE)
                self._estimated |= set() if left is None else {counted.stage.label}
                self._say(text)


class _Bar:
    """Appears when there is something to show, and leaves no trace."""

    def __init__(self) -> None:
        self._live: Any = None

    def __call__(self, state: tuple[str, float | None] | None) -> None:
        if state is None:
            if self._live is not None:
                self._live.stop()
                self._live = None
            return
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        if self._live is None:
            console = Console(stderr=True)
            self._live = Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False)
            self._live.start()
        text, share = state
        row = Table.grid(padding=(0, 1))
        row.add_row(
            ProgressBar(None if share is None else 1, share or 0, 24), Text(printable(text), no_wrap=True)
        )
        self._live.update(row, refresh=True)


def _say(text: str) -> None:
    # A log that can no longer be written must not end the run.
    with suppress(OSError):
        print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def showing_progress(preface: str = "") -> Iterator[None]:
    """A thread keeps the time, since the work may sit for minutes in one call."""
    watcher, ended = Watcher(_say, _Bar() if sys.stderr.isatty() else None, preface), threading.Event()

    def keep_time() -> None:
        while not ended.wait(_TICK):
            watcher.tick()

    thread = threading.Thread(target=keep_time, daemon=True)
    thread.start()
    try:
        with listening(watcher.follow):
            yield
    finally:
        ended.set()
        thread.join()
