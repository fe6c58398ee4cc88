"""The text of `koopjax inspect`: what was understood from a file."""

import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from .._errors import InputError
from .._io.record import Record
from .._io.table import counted
from .._noise import from_record
from .._noise.measured.selection import Selection
from .._noise.rounding import find_rounding, level_warnings
from .._text import columns, printable

_SEGMENTS_SHOWN = 8
_MOST_LISTED, _SAMPLE_LISTED = 300, 20  # channels: all of a large PMU file, and a few of a field
_STEADY_SHARE = 10  # the quietest of this many stretches stands for a steady window


def _section(title: str, body: str) -> str:
    return f"{title}\n{textwrap.indent(body, '  ')}" if body else ""


def _sentences(sentences: Iterable[str]) -> str:
    return "\n".join(
        textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
        for text in sentences
    )


def _overview(record: Record) -> str:
    rows, unit = len(record.values), "s" if record.dt else "samples"
    rate = f"{1 / record.dt:.6g} Hz (dt = {record.dt:.6g} s)" if record.dt else "unknown; give --dt for Hz"
    lines = [
        ["rate", rate],
        ["span", f"{record.time[0]:.8g} to {record.time[-1]:.8g} {unit}"],
        ["rows", f"{rows:,}, which give {counted(rows - len(record.starts), 'snapshot pair')}"],
        ["segments", f"{len(record.starts):,}"],
    ]
    if record.shape:
        lines.insert(2, ["grid", " × ".join(map(str, record.shape))])
    bounds = list(zip(record.starts, [*record.starts[1:], rows], strict=True))
    if len(bounds) > 1:
        for start, end in sorted(sorted(bounds, key=lambda pair: pair[0] - pair[1])[:_SEGMENTS_SHOWN]):
            lines.append(
                ["", f"{record.time[start]:.8g} to {record.time[end - 1]:.8g} {unit}, {end - start:,} rows"]
            )
    if len(bounds) > _SEGMENTS_SHOWN:
        lines.append(["", f"and {len(bounds) - _SEGMENTS_SHOWN:,} shorter"])
    return columns(lines)


def _listed(count: int) -> int:
    return count if count <= _MOST_LISTED else _SAMPLE_LISTED


def _table(rows: Sequence[Sequence[str]], unlisted: int) -> str:
    return columns(rows) + f"\nand {unlisted:,} more" * bool(unlisted) if rows else ""


def _quietest(record: Record, shown: np.ndarray) -> tuple[float, float] | None:
    """The stretch in which the channels vary least, without standing still."""
    size = max(len(record.values) // _STEADY_SHARE, 20)
    starts = range(0, len(record.values) - size + 1, size)
    spread = np.array([np.ptp(record.values[start : start + size, shown], axis=0) for start in starts])
    if not spread.any():
        return None
    score = np.median(spread / np.where(spread.any(axis=0), spread.max(axis=0), 1), axis=1)
    start = starts[int(np.argmin(np.where(score > 0, score, np.inf)))]
    first, last = record.time[start], record.time[start + size - 1] + (record.dt or 1.0)
    return float(f"{first:.8g}"), float(f"{last:.8g}")


def _noise(record: Record, shown: np.ndarray) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each estimate under the `--sigma` that selects it, and what there is to say about them."""
    methods = ["difference", "polynomial"]
    if window := _quietest(record, shown):
        methods.append(f"steady:{window[0]:.8g}:{window[1]:.8g}")
    found, remarks = {}, []
    for name in methods:
        # In a wide record, the default estimate of one channel draws on all the others.
        chosen = np.arange(len(record.channels) - record.inputs) if name == "difference" else shown
        try:
            result = from_record.estimate(name, Selection(record, chosen))
        except InputError as error:
            remarks.append(f"{name}: {error}")
        else:
            found[name] = result.sigma
            remarks += [f"{name}: {warning}" for warning in result.warnings]
    return found, remarks


def _next_step(record: Record, command: str, has_noise: bool) -> str:
    width, pairs = len(record.channels), len(record.values) - len(record.starts)
    sigma = "" if has_noise else " --sigma 0.1%"
    modes = f"koopjax modes {command}{sigma}\n" if record.dt else ""
    if pairs > width + 3:
        hint = "" if "--window" in command or not record.dt else " (for a ringdown, add --window START:END)"
        return _section(f"Next{hint}", f"{modes}koopjax validate {command}{sigma}")
    if pairs <= 4:
        title = f"Next ({counted(pairs, 'snapshot pair')} are too few to fit; find a longer record)"
        return _section(title, "koopjax inspect LONGER_FILE")
    title = f"Next ({pairs:,} snapshot pairs are too few for {width:,} channels, so this gives a rank)"
    return _section(title, f"koopjax validate {command} --rank {max(1, min(pairs // 4, 10))}{sigma}")


def describe(record: Record, command: str) -> str:
    """The whole report. `command` is the quoted file and reading flags, for the closing suggestion."""
    states = len(record.channels) - record.inputs
    shown, lost = np.arange(_listed(states)), list(record.dropped)[: _listed(len(record.dropped))]
    (sigmas, remarks), rounding = _noise(record, shown), find_rounding(record, shown)
    position = {name: index for index, name in enumerate(record.columns or record.channels)}

    def row(i: int) -> list[str]:
        name = record.channels[i]
        return [str(position[name]), name, record.units[i], f"{record.values[:, i].mean():.6g}"]

    heading = ["index", "name", "unit", "mean"]
    kept = [
        [*row(i), rounding.describe(i), *(f"{s[i]:.3g}" for s in sigmas.values())] for i in shown.tolist()
    ]
    inputs = [row(states + i) for i in range(_listed(record.inputs))]
    dropped = [[str(position.get(name, "")), name, record.dropped[name]] for name in lost]
    sections = [
        _section(record.source or "Record", _overview(record)),
        _section(
            f"Channels kept ({states:,}), with the step of their rounding and the noise that each --sigma "
            "estimates (difference is the default)",
            _table([[*heading, "step", *sigmas], *kept], states - len(kept)),
        ),
        _section(
            f"Inputs ({record.inputs:,})", _table(inputs and [heading, *inputs], record.inputs - len(inputs))
        ),
        _section(
            f"Channels dropped ({len(record.dropped):,})", _table(dropped, len(record.dropped) - len(lost))
        ),
        _section("Decisions", _sentences(record.notes)),
        _section("Warnings", _sentences([*record.warnings, *level_warnings(record, states)])),
        _section("About the noise estimates", _sentences(remarks)),
        _next_step(record, command, "difference" in sigmas),
    ]
    return printable("\n\n".join(filter(None, sections)))
