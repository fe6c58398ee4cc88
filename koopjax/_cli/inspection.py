"""The text of `koopjax inspect`: what was understood from a file, and which command to run next."""

import textwrap
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._io.record import Record
from .._io.table import counted
from .._noise import from_record
from .._noise.estimation.selection import Selection
from .._noise.rounding import find_rounding, level_warnings
from .._text import columns, printable

# These keep the text readable in a terminal.
_LINE_WIDTH = 100
_SEGMENTS_SHOWN = 8
# Up to _MAX_LISTED channels, which covers a large file of PMUs, all are listed. Of a record with more, such
# as a sequence of images, only the first _SAMPLE_LISTED are.
_MAX_LISTED = 300
_SAMPLE_LISTED = 20
# The record is cut into this many stretches, of at least so many rows, and the quietest stands for a
# steady window.
_STRETCHES = 10
_MIN_STRETCH_ROWS = 20
_DEFAULT_SIGMA = "difference"
# A fit needs more snapshot pairs than its features, by more than this many.
_SPARE_PAIRS = 3
# A suggested rank leaves this many pairs for each direction, and is small enough to be quick.
_PAIRS_PER_RANK = 4
_MAX_SUGGESTED_RANK = 10


class _NoiseEstimates(NamedTuple):
    """What the estimators of the noise say.

    Attributes:
        sigmas: Each channel's noise, under the value of `--sigma` that selects the estimate.
        remarks: Why an estimate failed or may mislead, each led by that value.
    """

    sigmas: dict[str, np.ndarray]
    remarks: list[str]


def _section(title: str, body: str) -> str:
    """Return a title over an indented body, or nothing if the body is empty."""
    return f"{title}\n{textwrap.indent(body, '  ')}" if body else ""


def _bullets(sentences: Iterable[str]) -> str:
    return "\n".join(
        textwrap.fill(text, _LINE_WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
        for text in sentences
    )


def _listed_count(count: int) -> int:
    return count if count <= _MAX_LISTED else _SAMPLE_LISTED


def _table(heading: Sequence[str], rows: Sequence[Sequence[str]], total: int) -> str:
    """Return rows under a heading, with a count of those among `total` that are not listed."""
    if not rows:
        return ""
    rest = f"\nand {total - len(rows):,} more" if total > len(rows) else ""
    return columns([heading, *rows]) + rest


def _overview(record: Record) -> str:
    """Return the record's rate, span and size, and its longest segments."""
    rows = len(record.values)
    unit = "s" if record.dt else "samples"

    def span(start: int, stop: int) -> str:
        return f"{record.time[start]:.8g} to {record.time[stop - 1]:.8g} {unit}"

    rate = f"{1 / record.dt:.6g} Hz (dt = {record.dt:.6g} s)" if record.dt else "unknown; give --dt for Hz"
    lines = [["rate", rate], ["span", span(0, rows)]]
    if record.shape:
        lines.append(["grid", " × ".join(map(str, record.shape))])
    pairs = counted(rows - len(record.starts), "snapshot pair")
    lines.append(["rows", f"{rows:,}, which give {pairs} (two rows one step apart)"])
    segments = list(pairwise([*record.starts, rows]))
    if len(segments) == 1:
        return columns([*lines, ["segments", "1, with no gap"]])
    lines.append(["segments", f"{len(segments):,} unbroken stretches"])
    longest = sorted(segments, key=lambda bounds: bounds[0] - bounds[1])[:_SEGMENTS_SHOWN]
    lines += [["", f"{span(start, stop)}, {stop - start:,} rows"] for start, stop in sorted(longest)]
    if len(segments) > len(longest):
        lines.append(["", f"and {len(segments) - len(longest):,} shorter"])
    return columns(lines)


def _quietest_window(record: Record, channels: np.ndarray) -> str | None:
    """Return, as START:END, the stretch in which the channels vary least without standing still."""
    length = max(len(record.values) // _STRETCHES, _MIN_STRETCH_ROWS)
    starts = range(0, len(record.values) - length + 1, length)
    ranges = np.array([np.ptp(record.values[start : start + length, channels], axis=0) for start in starts])
    if not ranges.any():
        return None
    largest = np.where(ranges.any(axis=0), ranges.max(axis=0), 1)
    activity = np.median(ranges / largest, axis=1)
    start = starts[int(np.argmin(np.where(activity > 0, activity, np.inf)))]
    end = record.time[start + length - 1] + (record.dt or 1.0)
    return f"{record.time[start]:.8g}:{end:.8g}"


def _estimate_noise(record: Record, listed: np.ndarray) -> _NoiseEstimates:
    """Run each estimator of sigma for the `listed` channels. One that fails leaves a remark instead."""
    methods = [_DEFAULT_SIGMA, "polynomial"]
    if window := _quietest_window(record, listed):
        methods.append(f"steady:{window}")
    found = _NoiseEstimates({}, [])
    for method in methods:
        # In a wide record, the default estimate for one channel draws on all the others.
        channels = np.arange(len(record.channels) - record.inputs) if method == _DEFAULT_SIGMA else listed
        try:
            estimate = from_record.estimate(method, Selection(record, channels))
        except InputError as error:
            found.remarks.append(f"{method}: {error}")
        else:
            found.sigmas[method] = estimate.sigma
            found.remarks.extend(f"{method}: {warning}" for warning in estimate.warnings)
    return found


def _channel_sections(record: Record, listed: np.ndarray, sigmas: dict[str, np.ndarray]) -> list[str]:
    """Return the tables of the state channels, the inputs, and the columns that were left out."""
    states = len(record.channels) - record.inputs
    position = {name: index for index, name in enumerate(record.columns or record.channels)}
    rounding = find_rounding(record, listed)
    heading = ["index", "name", "unit", "mean"]

    def cells(channel: int) -> list[str]:
        name = record.channels[channel]
        return [str(position[name]), name, record.units[channel], f"{record.values[:, channel].mean():.6g}"]

    kept = [
        [*cells(channel), rounding.describe(channel), *(f"{sigma[channel]:.3g}" for sigma in sigmas.values())]
        for channel in listed.tolist()
    ]
    legend = "step is the amount to which the values are rounded."
    if sigmas:
        legend += (
            " The columns after it estimate the standard deviation of the sensor's noise, in the channel's "
            f"unit. Each is headed by the --sigma that selects it, and {_DEFAULT_SIGMA} is the default."
        )
    kept_table = _table([*heading, "step", *sigmas], kept, states)
    inputs = [cells(states + index) for index in range(_listed_count(record.inputs))]
    left_out = list(record.dropped)[: _listed_count(len(record.dropped))]
    reasons = [[str(position.get(name, "")), name, record.dropped[name]] for name in left_out]
    return [
        _section(f"Channels kept ({states:,})", f"{kept_table}\n\n{textwrap.fill(legend, _LINE_WIDTH)}"),
        _section(f"Inputs ({record.inputs:,})", _table(heading, inputs, record.inputs)),
        _section(
            f"Columns left out ({len(record.dropped):,})",
            _table(["index", "name", "why"], reasons, len(record.dropped)),
        ),
    ]


def _next_commands(record: Record, arguments: str, has_default_sigma: bool) -> str:
    """Return the closing section, whose last line is a command that can be run as it stands."""
    width = len(record.channels)
    pairs = len(record.values) - len(record.starts)
    sigma = "" if has_default_sigma else " --sigma 0.1%"
    if pairs > width + _SPARE_PAIRS:
        validate = f"koopjax validate {arguments}{sigma}"
        if not record.dt:
            return _section("Next, to see how noise would move a fit", validate)
        title = "Next, to find the operator, to find the oscillations, or to see how noise would move a fit"
        if "--window" not in arguments:
            title += " (for one event, add --window START:END)"
        return _section(title, f"koopjax fit {arguments}\nkoopjax modes {arguments}{sigma}\n{validate}")
    if pairs <= _PAIRS_PER_RANK:
        title = f"Next, find a longer record, since a fit needs more than {counted(pairs, 'snapshot pair')}"
        return _section(title, "koopjax inspect LONGER_FILE")
    rank = min(pairs // _PAIRS_PER_RANK, _MAX_SUGGESTED_RANK)
    title = f"Next, fit with a rank, since {pairs:,} snapshot pairs are too few for {width:,} channels"
    return _section(title, f"koopjax validate {arguments} --rank {rank}{sigma}")


def describe(record: Record, arguments: str) -> str:
    """Return the whole text. `arguments` is the quoted file and the reading flags, for the next commands."""
    states = len(record.channels) - record.inputs
    listed = np.arange(_listed_count(states))
    noise = _estimate_noise(record, listed)
    sections = [
        _section(record.source or "Record", _overview(record)),
        _section("Warnings", _bullets([*record.warnings, *level_warnings(record, states)])),
        *_channel_sections(record, listed, noise.sigmas),
        _section("How the file was read", _bullets(record.notes)),
        _section("About the noise estimates", _bullets(noise.remarks)),
        _next_commands(record, arguments, _DEFAULT_SIGMA in noise.sigmas),
    ]
    return printable("\n\n".join(filter(None, sections)))
