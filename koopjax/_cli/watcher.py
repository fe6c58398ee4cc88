"""Progress on standard error: a bar in a terminal, and a line now and then in a log."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from .._progress import Advance, Stage, listening
from .._text import printable

if TYPE_CHECKING:
    from rich.live import Live

# These times are judgements. They trade silence, which looks like a hang, against noise on the screen.
_QUIET_SECONDS = 2.0  # Work that is shorter than this shows nothing.
_LONG_SECONDS = 60.0  # Work that is longer than this is announced, with the option that would shorten it.
_FIRST_PAUSE = 5.0  # The pause between the lines of a log starts here, and doubles with each line.
_LONGEST_PAUSE = 60.0  # The pause stops doubling here.
_TICK_SECONDS = 0.2  # How often the display is refreshed.
_SECONDS_TO_MEASURE_PACE = 1.0  # Over less time, one slow step would swing the estimate.

_BAR_COLUMNS = 24  # This leaves room for the text in a terminal of 80 columns.


def duration(seconds: float) -> str:
    """Return a time as a whole number of the largest unit in which it rounds to 2 or more."""
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def _capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


class Status(NamedTuple):
    """What a bar shows: a line of text, and the share of the work that is done, where that is known."""

    text: str
    share: float | None


class _Reading(NamedTuple):
    """How many steps of a stage were done at a certain time."""

    time: float
    done: int


@dataclass
class _RunningStage:
    """A stage that is under way.

    Attributes:
        stage: What the work announced.
        began: The time at which it began.
        first: Its first report of progress. The pace counts from there, since a compilation or a resumed
            checkpoint may come before it.
        last: Its latest report.
    """

    stage: Stage
    began: float
    first: _Reading | None = None
    last: _Reading | None = None

    def advance(self, now: float, done: int) -> None:
        self.last = _Reading(now, done)
        self.first = self.first or self.last

    def seconds_left(self, now: float) -> float | None:
        """Estimate the time left from the measured pace, or else from the stage's own forecast."""
        if self.stage.total and self.first and self.last:
            seconds = self.last.time - self.first.time
            steps = self.last.done - self.first.done
            if steps > 0 and seconds >= _SECONDS_TO_MEASURE_PACE:
                seconds_per_step = seconds / steps
                spent_on_this_step = min(now - self.last.time, seconds_per_step)
                return max((self.stage.total - self.last.done) * seconds_per_step - spent_on_this_step, 0)
        elapsed = now - self.began
        if self.stage.seconds is None or self.stage.seconds < elapsed:
            return None
        return self.stage.seconds - elapsed

    def status(self, now: float) -> Status:
        left = self.seconds_left(now)
        text = f"{duration(now - self.began)} so far" if left is None else f"about {duration(left)} left"
        share = None
        if self.stage.total and self.last:
            share = min(self.last.done / self.stage.total, 1)
            text = f"{math.floor(100 * share)}%, {text}"
        return Status(f"{_capitalized(self.stage.label)}: {text}", share)


class Watcher:
    """Follows the stages that are under way, and decides what to show.

    Args:
        say: Writes a line that stays.
        bar: Shows a status in place, or removes it when given None. Without a bar, statuses go to `say`.
        preface: What the user should know before a long wait. It is said once, with the first announcement.
        clock: Gives the time in seconds.
    """

    def __init__(
        self,
        say: Callable[[str], None],
        bar: Callable[[Status | None], None] | None = None,
        preface: str = "",
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._say = say
        self._bar = bar
        self._preface = preface
        self._clock = clock
        self._lock = threading.RLock()
        self._running: list[_RunningStage] = []  # The outermost stage comes first.
        self._announced_labels: set[str] = set()
        self._estimated_labels: set[str] = set()
        self._restart_log()

    def _restart_log(self) -> None:
        self._last_logged = -math.inf
        self._pause = _FIRST_PAUSE / 2  # The first line doubles it.

    @contextmanager
    def follow(self, stage: Stage) -> Iterator[Advance]:
        """Follow one stage while it runs. This is the listener that `koopjax._progress` takes."""
        running = _RunningStage(stage, self._clock())
        with self._lock:
            self._running.append(running)
            self._announce_if_long(running, running.began)
        try:
            yield lambda done: running.advance(self._clock(), done)
        finally:
            with self._lock:
                self._running.remove(running)
                if not self._running:
                    # What follows may print, so the bar must go at once.
                    self._restart_log()
                    self.tick()

    def _announce_if_long(self, running: _RunningStage, now: float) -> None:
        """Say, once for each stage, that it will take long, and which option would shorten it."""
        stage = running.stage
        left = running.seconds_left(now)
        length = now - running.began if left is None else left
        if stage.label in self._announced_labels or length < _LONG_SECONDS:
            return
        # A stage that waits for an inner one is not what takes long.
        if left is None and (not stage.remedy or running is not self._running[-1]):
            return
        self._announced_labels.add(stage.label)
        outlook = "is taking long" if left is None else f"will take about {duration(left)}"
        advice = f" {_capitalized(stage.remedy)} would shorten it." if stage.remedy else ""
        self._say(f"{self._preface}\n{_capitalized(stage.label)}: this {outlook}.{advice}".lstrip())
        self._preface = ""

    def _stage_to_show(self, now: float) -> _RunningStage | None:
        """Choose the outermost stage with an estimate, which covers the most work, or else the innermost."""
        slow = [running for running in self._running if now - running.began >= _QUIET_SECONDS]
        if not slow:
            return None
        estimated = (running for running in self._running if running.seconds_left(now) is not None)
        return next(estimated, slow[-1])

    def _log(self, running: _RunningStage, now: float) -> None:
        """Write a line if this is the stage's first estimate, or if the pause since the last line is over."""
        label = running.stage.label
        left = running.seconds_left(now)
        is_first_estimate = (
            left is not None and left >= _QUIET_SECONDS and label not in self._estimated_labels
        )
        if is_first_estimate or now - self._last_logged >= self._pause:
            self._last_logged = now
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            if left is not None:
                self._estimated_labels.add(label)
            self._say(running.status(now).text)

    def tick(self) -> None:
        """Bring the display up to date."""
        with self._lock:
            now = self._clock()
            for running in self._running:
                self._announce_if_long(running, now)
            shown = self._stage_to_show(now)
            if self._bar is not None:
                self._bar(None if shown is None else shown.status(now))
            elif shown is not None:
                self._log(shown, now)


class _Bar:
    """A progress bar that appears when there is something to show, and leaves no trace."""

    def __init__(self) -> None:
        self._live: Live | None = None

    def __call__(self, status: Status | None) -> None:
        if status is None:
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
        bar = ProgressBar(None if status.share is None else 1, status.share or 0, _BAR_COLUMNS)
        row = Table.grid(padding=(0, 1))
        row.add_row(bar, Text(printable(status.text), no_wrap=True))
        self._live.update(row, refresh=True)


def _say(text: str) -> None:
    # A log that cannot be written must not end the run.
    with suppress(OSError):
        print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def showing_progress(preface: str = "") -> Iterator[None]:
    """Show the progress of the work inside. A thread keeps time, since one call may take minutes."""
    watcher = Watcher(_say, _Bar() if sys.stderr.isatty() else None, preface)
    ended = threading.Event()

    def keep_time() -> None:
        while not ended.wait(_TICK_SECONDS):
            watcher.tick()

    thread = threading.Thread(target=keep_time, daemon=True)
    thread.start()
    try:
        with listening(watcher.follow):
            yield
    finally:
        ended.set()
        thread.join()
