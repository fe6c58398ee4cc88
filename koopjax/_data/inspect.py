"""The text of `koopjax inspect`: what was understood from a file."""

import textwrap
from collections.abc import Callable, Iterable

import numpy as np

from .._errors import InputError
from .._text import columns, printable
from .noise import from_record
from .record import Record
from .table import counted

_SEGMENTS_SHOWN = 8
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
    bounds = list(zip(record.starts, [*record.starts[1:], rows], strict=True))
    if len(bounds) > 1:
        for start, end in sorted(sorted(bounds, key=lambda pair: pair[0] - pair[1])[:_SEGMENTS_SHOWN]):
            lines.append(
                ["", f"{record.time[start]:.8g} to {record.time[end - 1]:.8g} {unit}, {end - start:,} rows"]
            )
    if len(bounds) > _SEGMENTS_SHOWN:
        lines.append(["", f"and {len(bounds) - _SEGMENTS_SHOWN:,} shorter"])
    return columns(lines)


def _quietest(record: Record) -> tuple[float, float] | None:
    """The stretch in which the channels vary least, without standing still."""
    size = max(len(record.values) // _STEADY_SHARE, 20)
    starts = range(0, len(record.values) - size + 1, size)
    spread = np.array([np.ptp(record.values[start : start + size], axis=0) for start in starts])
    if not spread.any():
        return None
    score = np.median(spread / np.where(spread.any(axis=0), spread.max(axis=0), 1), axis=1)
    start = starts[int(np.argmin(np.where(score > 0, score, np.inf)))]
    first, last = record.time[start], record.time[start + size - 1] + (record.dt or 1.0)
    return float(f"{first:.8g}"), float(f"{last:.8g}")


def _noise(record: Record) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each estimate under the `--sigma` that selects it, and what there is to say about them."""
    methods: dict[str, Callable[[], from_record.Estimate]] = {
        "difference": lambda: from_record.difference(record),
        "polynomial": lambda: from_record.polynomial(record),
    }
    if window := _quietest(record):
        methods[f"steady:{window[0]:.8g}:{window[1]:.8g}"] = lambda: from_record.steady(record, window)
    found, remarks = {}, []
    for name, estimate in methods.items():
        try:
            result = estimate()
        except InputError as error:
            remarks.append(f"{name}: {error}")
        else:
            found[name] = result.sigma
            remarks += [f"{name}: {warning}" for warning in result.warnings]
    return found, remarks


def _next_step(record: Record, command: str, has_noise: bool) -> str:
    width, pairs = len(record.channels), len(record.values) - len(record.starts)
    sigma = "" if has_noise else " --sigma 0.1%"
    if pairs > width + 3:
        modes = f"koopjax modes {command}{sigma}\n" if record.dt else ""
        hint = "" if "--window" in command or not record.dt else " (for a ringdown, add --window START:END)"
        return _section(f"Next{hint}", f"{modes}koopjax validate {command}{sigma}")
    if pairs <= 4:
        title = f"Next ({counted(pairs, 'snapshot pair')} are too few to fit; find a longer record)"
        return _section(title, "koopjax inspect LONGER_FILE")
    names = record.columns or record.channels
    few = ",".join(str(names.index(name)) for name in record.channels[: max(1, min(pairs // 4, 12))])
    title = f"Next ({pairs} snapshot pairs are too few for {width} channels, so this takes fewer)"
    return _section(title, f"koopjax validate {command} --channels {few}{sigma}")


def describe(record: Record, command: str) -> str:
    """The whole report. `command` is the quoted file and reading flags, for the closing suggestion."""
    sigmas, remarks = _noise(record)
    position = {name: str(index) for index, name in enumerate(record.columns or record.channels)}
    means = record.values.mean(axis=0)
    kept = [["index", "name", "unit", "mean", *sigmas]] + [
        [position[name], name, record.units[i], f"{means[i]:.6g}", *(f"{s[i]:.3g}" for s in sigmas.values())]
        for i, name in enumerate(record.channels)
    ]
    dropped = [[position.get(name, ""), name, why] for name, why in record.dropped.items()]
    sections = [
        _section(record.source or "Record", _overview(record)),
        _section(
            f"Channels kept ({len(record.channels)}), with the noise that each --sigma estimates "
            "(difference is the default)",
            columns(kept),
        ),
        _section(f"Channels dropped ({len(dropped)})", columns(dropped) if dropped else ""),
        _section("Decisions", _sentences(record.notes)),
        _section("Warnings", _sentences(record.warnings)),
        _section("About the noise estimates", _sentences(remarks)),
        _next_step(record, command, "difference" in sigmas),
    ]
    return printable("\n\n".join(filter(None, sections)))
