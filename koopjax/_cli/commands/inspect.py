"""`koopjax inspect`: how a file is understood."""

import shlex

from ..._progress import stage
from ..command import Command, Invocation
from ..flags import READING
from ..request import resolve


def _run(invocation: Invocation) -> int:
    from ..inspection import describe
    from ..watcher import showing_progress

    request = resolve(invocation)
    # The text ends by suggesting commands, which must read the file in the same way.
    words = [invocation.argument]
    for name, value in invocation.flags.items():
        words += [invocation.command.options[name].spelling, str(value)]
    with showing_progress(), stage("inspecting"):
        text = describe(request.read(request.options), shlex.join(words))
    print(text)
    return 0


COMMAND = Command(
    name="inspect",
    summary="Show how a file is read: its rate, channels, gaps and noise.",
    description=(
        "Show how a file is read: its sampling rate, the channels that are kept or left out and why, and "
        "estimates of their noise. Run this first on a new file. It writes nothing.\n\n"
        "If something was misread, correct it with the options below, which every command that reads a "
        "record takes too."
    ),
    examples=("koopjax inspect pmu.csv", "koopjax inspect pmu.csv --channels 'V*' --window 60:80"),
    groups={"reading": READING},
    run=_run,
)
