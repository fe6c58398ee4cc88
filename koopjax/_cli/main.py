"""The entry point of the `koopjax` command. It imports nothing heavy until there is work to do."""

import gc
import io
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from .._errors import InputError, RunError
from .._runtime.memory import reporting_exhaustion
from .._text import ASCII_FALLBACK, printable
from . import process
from .arguments import parse

# Exit statuses. A command returns 0 itself, or 1 for a verdict under `--strict`.
_BAD_INPUT = 2
_FAILED = 3
_KILLED_BY_SIGNAL = 128  # Shells add the signal's number to this.
_BROKEN_PIPE = 141  # As for SIGPIPE, which Windows does not define.

# Importing and tracing make many objects and little garbage, so at Python's own threshold the collector
# runs often and frees nothing.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 200_000


def main(words: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    resumes = False
    try:
        invocation = parse(words)
        resumes = invocation.command.resumes
        with reporting_exhaustion():
            return invocation.command.run(invocation)
    except (InputError, RunError) as error:
        print(printable(f"koopjax: {error}"), file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else _FAILED
    except KeyboardInterrupt as stop:
        advice = " The same command goes on from here." if resumes else ""
        print(f"koopjax: stopped.{advice}", file=sys.stderr)
        return _KILLED_BY_SIGNAL + (stop.args[0] if isinstance(stop, process.Stopped) else signal.SIGINT)


def run() -> NoReturn:
    """Set up the process, run the command line that started it, and exit."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=ASCII_FALLBACK)
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    process.configure_jax()
    process.stop_on_signals()
    try:
        status = main(sys.argv[1:])
    except BrokenPipeError:
        status = _BROKEN_PIPE
    except Exception:
        traceback.print_exc()
        status = _FAILED  # Python's own status, 1, would read as a verdict.
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    # A normal exit would wait for chunks in flight, and for hosts that are gone.
    os._exit(status)
