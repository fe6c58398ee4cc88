"""`koopjax example`: a synthetic recording to try the other commands on."""

import shlex
from pathlib import Path
from typing import Any

from .._errors import check_whole
from .._examples.recordings import example
from .._storage.files import write_lone
from .._text import columns, printable


def write_example(kind: str, options: dict[str, Any]) -> int:
    path = Path(options.get("out", "pmu.csv"))
    made = example(kind, check_whole("seed", options.get("seed", 0), 0, 2**32 - 1))
    comment, _, table = made.text.partition("\n")
    write_lone(path, comment.removeprefix("# "), table.encode())

    truth = zip(made.frequency, 100 * made.damping, strict=True)
    rows = [[str(k), f"{hertz:.4f}", f"{percent:.2f}"] for k, (hertz, percent) in enumerate(truth, 1)]
    record = made.record
    noise = ", ".join(f"{name}={sigma:g}" for name, sigma in zip(record.channels, made.sigma, strict=True))
    event = "" if made.event is None else f" A disturbance comes at {made.event:g} s."
    window = "" if made.event is None else f" --window {made.event + 0.1:g}:{made.event + 20:g}"
    lines = [
        f"Wrote {path}, with {len(record.values):,} rows over {record.time[-1]:.0f} s.{event}",
        f"{record.notes[0]}\n",
        columns([["true mode", "frequency (Hz)", "damping (%)"], *rows]),
        f"\nThe sensors' true sigma: {noise}",
        f"Next: koopjax modes {shlex.quote(str(path))}{window}",
    ]
    print(printable("\n".join(lines)))
    return 0
