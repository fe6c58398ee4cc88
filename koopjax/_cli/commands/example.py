"""`koopjax example`: a synthetic recording to try the other commands on."""

import shlex
from pathlib import Path

from ..._errors import check_whole
from ..._text import columns, printable
from ..command import Argument, Command, Invocation
from ..flags import Flag

# The suggested window, in seconds after the disturbance: from just after the jump through the ringdown.
_WINDOW_START = 0.1
_WINDOW_END = 20


def _run(invocation: Invocation) -> int:
    """Write the recording, and print its true modes, its noise and a command to try on it."""
    from ..._examples.recordings import example
    from ..._storage.files import write_lone

    path = Path(invocation.flags.get("out", "pmu.csv"))
    seed = check_whole("seed", invocation.flags.get("seed", 0), 0, 2**32 - 1)
    recording = example(invocation.argument, seed)
    comment, _, table = recording.text.partition("\n")
    write_lone(path, comment.removeprefix("# "), table.encode())

    record = recording.record
    written = f"Wrote {path}, with {len(record.values):,} rows over {record.time[-1]:.0f} s."
    next_command = f"koopjax {'modes' if recording.event is None else 'fit'} {shlex.quote(str(path))}"
    if recording.event is not None:
        written += f" A disturbance comes at {recording.event:g} s."
        next_command += f" --window {recording.event + _WINDOW_START:g}:{recording.event + _WINDOW_END:g}"
    true_modes = [["true mode", "frequency (Hz)", "damping (%)"]]
    for index, (frequency, damping) in enumerate(zip(recording.frequency, recording.damping, strict=True)):
        true_modes.append([str(index + 1), f"{frequency:.4f}", f"{100 * damping:.2f}"])
    sigmas = (f"{name}={sigma:g}" for name, sigma in zip(record.channels, recording.sigma, strict=True))
    paragraphs = [
        f"{written}\n{record.notes[0]}",
        columns(true_modes),
        f"The sensors' true sigma: {', '.join(sigmas)}\nNext: {next_command}",
    ]
    print(printable("\n\n".join(paragraphs)))
    return 0


COMMAND = Command(
    name="example",
    summary="Write a synthetic recording whose true modes are known.",
    description=(
        "Write a synthetic recording of a small power grid, as phasor measurement units (PMUs) would make "
        "it, and print its true modes and noise. Use it to try the other commands against known answers."
    ),
    examples=("koopjax example ringdown", "koopjax example ambient --out quiet.csv --seed 1"),
    argument=Argument("KIND", "ringdown (a disturbance at 60 s) or ambient (random loads alone)"),
    groups={
        "output": (
            Flag("out", "text", "FILE", "the CSV file to write (default pmu.csv)"),
            Flag("seed", "number", "K", "the random seed of the loads and the noise (default 0)"),
        )
    },
    run=_run,
)
