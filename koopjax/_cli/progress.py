"""Progress on standard error: a bar in a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 30


@contextmanager
def progress(shown: bool) -> Iterator[Callable[[int, int], None] | None]:
    if not shown:
        yield None
    elif not sys.stderr.isatty():
        yield _logger()
    else:
        from rich import progress as bars
        from rich.console import Console

        parts = "{task.description}", bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeRemainingColumn()
        with bars.Progress(*parts, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("working", total=None)
            yield lambda done, total: bar.update(
                task, description=f"{done:,} drawn", completed=done, total=total
            )


def _logger() -> Callable[[int, int], None]:
    due = time.monotonic() + _SECONDS_BETWEEN_LINES

    def log(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _SECONDS_BETWEEN_LINES
            print(f"{done:,} of {total:,} realizations", file=sys.stderr, flush=True)

    return log
