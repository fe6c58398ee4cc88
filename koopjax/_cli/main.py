"""The `koopjax` command. It imports nothing heavy until it has work to do."""

import gc
import io
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from .._errors import InputError, RunError
from .._text import printable
from . import process
from .arguments import parse
from .request import resolve

_BAD_INPUT, _FAILED = 2, 3


def _dispatch(words: Sequence[str]) -> int:
    command, typed, flags = parse(words)
    if command == "check":
        from .check import run as check

        return check(flags)
    if command == "example":
        from .write_example import write_example

        return write_example(typed, flags)
    request = None if command == "report" else resolve(typed, command, flags)
    from . import commands

    if request is None:
        return commands.redraw(Path(typed), flags)
    if command == "inspect":
        return commands.inspect(request, typed, flags)
    return commands.analyse(command, request)


def main(words: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    try:
        return _dispatch(words)
    except (InputError, RunError) as error:
        print(printable(f"koopjax: {error}"), file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else _FAILED
    except KeyboardInterrupt as stop:
        resumes = " The same command goes on from here." if words[0] in ("validate", "sweep") else ""
        print(f"koopjax: stopped.{resumes}", file=sys.stderr)
        return 128 + (stop.args[0] if isinstance(stop, process.Stopped) else signal.SIGINT)


def run() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(200_000)  # importing and tracing make many objects and little garbage
    process.use_compilation_cache()
    process.stop_on_signals()
    try:
        status = main(sys.argv[1:])
    except BrokenPipeError:
        status = 141
    except Exception:
        traceback.print_exc()
        status = _FAILED  # Python's own status, 1, would read as a verdict
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    # A normal exit would wait for chunks in flight, and for hosts that are gone.
    os._exit(status)
