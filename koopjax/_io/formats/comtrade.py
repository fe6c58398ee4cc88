"""Load COMTRADE records (IEEE C37.111): a .cfg with its .dat, or one .cff.

The `comtrade` library does the parsing. It stops at a slip in any field, and it knows only some of the
markers for a missing value, so the configuration and the ASCII data are tidied before it sees them.
"""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._errors import InputError
from ..._text import listing
from ..limits import check_rows, check_size
from ..options import ReadOptions
from ..table import Column, Log, Table
from .text.decoding import to_utf8

if TYPE_CHECKING:
    import comtrade

_CFF_SECTION = re.compile(rb"--- *file type: *([a-z]+)[^\r\n]*---[ \r]*\n", re.IGNORECASE)
_NUMBER = re.compile(r" *[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)? *")
_CHANNEL_COUNTS = re.compile(r"\d+ *, *(\d+) *A *, *(\d+) *D,*", re.IGNORECASE)
# Besides its channels, a configuration has at least this many lines.
_FIXED_LINES = 7
# Stamps are 32-bit counts, and the largest means that there is none.
_STAMP_RANGE = 2**32
_NO_STAMP = _STAMP_RANGE - 1
_SAMPLE_BYTES = {"BINARY": 2, "BINARY32": 4, "FLOAT32": 4}

# The marker for a missing value in ASCII data, by revision. That of 2013 is an empty field, which is
# missing in every revision.
_MARKER_OF_1991 = 999999
_MARKER_OF_1999 = 99999
# Some writers of the 2013 revision keep the older marker. It is recognised by lying beyond the channel's
# stated range, and by being this many times larger than any other sample.
_STRAY_MARKER_RATIO = 10

# The stamps are trusted to show jumps if this share of them rise, no more than `_MAX_JUMP_SHARE` of the steps
# are jumps, and the other steps add up to the stated rate's within `_RATE_TOLERANCE`.
_MIN_RISING_SHARE = 0.9
_MAX_JUMP_SHARE = 0.3
_RATE_TOLERANCE = 0.01
# A skew above this share of a step is worth a warning.
_NOTABLE_SKEW = 0.1


def sibling(path: Path, suffix: str) -> Path | None:
    """Return the file of the same name with another extension, in either case, or None."""
    candidates = (path.with_suffix(spelling) for spelling in (suffix, suffix.upper(), suffix.title()))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _split_cff(contents: bytes) -> tuple[bytes, bytes]:
    configuration = b""
    for section in _CFF_SECTION.finditer(contents):
        rest = contents[section.end() :]
        if section[1].upper() == b"CFG":
            configuration = _CFF_SECTION.split(rest, maxsplit=1)[0]
        elif section[1].upper() == b"DAT" and configuration:
            return configuration, rest
    raise InputError("The .cff file lacks its CFG or DAT section: it is truncated. Copy it again.")


def _read_parts(path: Path) -> tuple[bytes, bytes]:
    """Return the configuration and the data of the record that `path` belongs to."""
    suffix = path.suffix.lower()
    if suffix == ".cff":
        return _split_cff(path.read_bytes())
    configuration = path if suffix == ".cfg" else sibling(path, ".cfg")
    data = path if suffix == ".dat" else sibling(path, ".dat")
    if configuration is None or data is None:
        raise InputError(f"A COMTRADE .cfg needs its samples. Put {path.stem + '.dat'!r} in the same folder.")
    check_size(max(configuration.stat().st_size, data.stat().st_size))
    return configuration.read_bytes(), data.read_bytes()


def _number_or(text: str, default: str) -> str:
    return text if _NUMBER.fullmatch(text) else default


def _tidy_analog_line(line: str) -> str:
    _, name, _, _, unit, gain, offset, skew, _, maximum = [*line.split(","), *[""] * 10][:10]
    return f"0,{name},,,{unit},{gain},{offset},{_number_or(skew, '0')},0,{_number_or(maximum, 'inf')},1,1,P"


def _tidy_rate_lines(count: int, lines: list[str]) -> list[str]:
    """Return the number of rates and their lines. A rate of 0 says that only the stamps give the time."""
    if any(float(line.split(",")[0]) == 0 for line in lines):
        return ["0", f"0,{lines[-1].split(',')[1]}"]
    return [str(count), *lines]


def _tidy_configuration(configuration: bytes, log: Log) -> tuple[str, int]:
    """Return the configuration with plain values in the fields that are not used, and its revision's year."""
    lines = [line.strip() for line in to_utf8(configuration, log).decode().strip().split("\n")]
    counts = _CHANNEL_COUNTS.fullmatch("".join(lines[1:2]))
    if not counts or int(counts[1]) + int(counts[2]) + _FIXED_LINES > len(lines):
        raise InputError("The COMTRADE configuration is truncated, or is not one. Copy the file again.")
    analog_count, status_count = map(int, counts.groups())
    year = re.fullmatch(r".*,.*, *(\d{4})?[ ,]*", lines[0])
    revision = int(year[1]) if year and year[1] else 1991

    analog_lines = lines[2 : 2 + analog_count]
    status_lines = lines[2 + analog_count : 2 + analog_count + status_count]
    _, rate_count, *rest = lines[2 + analog_count + status_count :]
    rate_lines = rest[: max(int(rate_count), 1)]
    start, trigger, data_type, *optional = rest[len(rate_lines) :]
    # Of the two dates only the number of decimals matters, which sets the stamps' unit.
    decimals = 9 if re.search(r"\.\d{7}", f"{start} {trigger}") else 6
    date = f"01/01/2000,00:00:00.{'0' * decimals}"
    tidied = [
        "," if revision == 1991 else ",,1999",
        f"{analog_count + status_count},{analog_count}A,{status_count}D",
        *map(_tidy_analog_line, analog_lines),
        *(f"0,{[*line.split(','), ''][1]},,,0" for line in status_lines),
        "0",  # the line frequency
        *_tidy_rate_lines(int(rate_count), rate_lines),
        date,
        date,
        data_type,
        *filter(_NUMBER.fullmatch, optional[:1]),  # the stamps' multiplier
    ]
    return "\n".join(tidied), revision


def _equals(cell: str, marker: int) -> bool:
    return str(marker) in cell and _NUMBER.fullmatch(cell) is not None and float(cell) == marker


def _is_stray_marker(cells: list[str], channel: comtrade.AnalogChannel) -> bool:
    """Return whether 99999 marks missing values in this channel of a 2013 record, against the standard."""
    if channel.cmax >= _MARKER_OF_1999 or not any(_equals(cell, _MARKER_OF_1999) for cell in cells):
        return False
    others = (abs(float(cell)) for cell in cells if cell and not _equals(cell, _MARKER_OF_1999))
    return _STRAY_MARKER_RATIO * max(others, default=0) < _MARKER_OF_1999


def _tidy_ascii_rows(data: bytes, layout: comtrade.Cfg, revision: int, log: Log) -> list[list[str]]:
    """Return the whole rows of ASCII data as fields, with "nan" for each missing value."""
    rows = [line.split(",") for line in to_utf8(data, log).decode().replace(" ", "").split()]
    if rows and len(rows[-1]) < 2 + layout.analog_count + layout.status_count:
        rows.pop()
    for row in rows:
        row[1] = row[1] or str(_NO_STAMP)
    for field, channel in enumerate(layout.analog_channels, 2):
        marker: int | None = _MARKER_OF_1991 if revision == 1991 else _MARKER_OF_1999
        if revision >= 2013:
            marker = _MARKER_OF_1999 if _is_stray_marker([row[field] for row in rows], channel) else None
            if marker:
                log.notes.append(
                    f"{marker} lies far outside the range of {channel.name!r}, and was taken as missing."
                )
        for row in rows:
            if not row[field] or (marker and _equals(row[field], marker)):
                row[field] = "nan"
            elif row[field] == "99999":
                row[field] = "99999.0"  # or the library would take it for the marker
    return rows


def _binary_stamps(data: bytes, layout: comtrade.Cfg) -> np.ndarray:
    """Return the stamp of each whole row of binary data. A row starts with its number and its stamp."""
    sample_bytes = _SAMPLE_BYTES.get(layout.ft.upper())
    if sample_bytes is None:
        raise InputError(f"Unknown COMTRADE data type {layout.ft!r}. Export it as ASCII or BINARY.")
    value_bytes = sample_bytes * layout.analog_count + 2 * math.ceil(layout.status_count / 16)
    row_type = np.dtype([("number", "<u4"), ("stamp", "<u4"), ("values", f"V{value_bytes}")])
    stamps = np.frombuffer(data, row_type, len(data) // row_type.itemsize)["stamp"]
    return np.where(stamps == _NO_STAMP, np.nan, stamps)


def _with_jumps(time: np.ndarray, stamps: np.ndarray, tick: float, log: Log) -> np.ndarray:
    """Return the time by the stated rates, which is the more exact, plus the jumps that the stamps show.

    `tick` is the stamps' unit in seconds.
    """
    if len(time) < 3 or not np.isfinite(stamps).all() or not tick > 0:
        return time
    ticks = np.diff(stamps)
    stamped_steps = tick * np.where(ticks < -_STAMP_RANGE / 2, ticks + _STAMP_RANGE, ticks)
    if not (stamped_steps > 0).mean() > _MIN_RISING_SHARE:
        return time
    stated_steps = np.diff(time)
    excess = stamped_steps - stated_steps
    is_jump = np.abs(excess) > np.maximum(0.5 * np.abs(stated_steps), 1.5 * tick)
    allowed_drift = _RATE_TOLERANCE * abs(stated_steps.sum()) + 2 * tick
    if is_jump.mean() > _MAX_JUMP_SHARE or abs(excess[~is_jump].sum()) > allowed_drift:
        log.warnings.append(
            f"The configuration states a step of {np.median(stated_steps):.6g} s, which was used, but the "
            f"samples' stamps show {np.median(stamped_steps):.6g} s. --dt overrides it."
        )
        return time
    return time + np.append(0, np.cumsum(excess * is_jump))


def _log_skews(channels: list[comtrade.AnalogChannel], time: np.ndarray, log: Log) -> None:
    """Log the delays between the channels' sampling instants, which the file states in microseconds."""
    spread = np.ptp([channel.skew for channel in channels]) if channels else 0
    if spread:
        step = float(np.median(np.diff(time))) if len(time) > 1 else 0.0
        names = listing([channel.name for channel in channels if channel.skew], 3)
        log.add(
            f"The file states a skew of up to {spread:.6g} µs for {names}. It was not corrected: it shifts "
            "the phases of mode shapes, and no frequency or damping.",
            is_warning=bool(1e-6 * spread > _NOTABLE_SKEW * step),
        )


def load(path: Path, options: ReadOptions, log: Log) -> Table:
    """Return a record's analog channels, scaled, and its digital ones as true/false."""
    import comtrade

    if options.time_axis:
        raise InputError("COMTRADE has a row for each sample, so --time-axis does not apply.")
    raw_configuration, data = _read_parts(path)
    configuration, revision = _tidy_configuration(raw_configuration, log)
    layout = comtrade.Cfg(ignore_warnings=True)
    layout.read(configuration)
    declared = layout.sample_rates[-1][1]
    samples: str | bytes = data
    if layout.ft.upper() == "ASCII":
        rows = _tidy_ascii_rows(data, layout, revision, log)
        samples = "\n".join(map(",".join, rows))
        stamps = np.array([float(_number_or(row[1], "nan")) for row in rows])
        stamps[stamps == _NO_STAMP] = np.nan
    else:
        stamps = _binary_stamps(data, layout)
    # The library would fill absent samples with zeros.
    if len(stamps) < declared:
        raise InputError(
            f"The COMTRADE data are truncated: {len(stamps):,} of {declared:,} samples are there. "
            "Copy them again."
        )
    if len(stamps) > declared + 1:
        log.warnings.append(
            f"The data hold {len(stamps):,} samples; only the {declared:,} declared were read."
        )
    stamps = stamps[:declared]
    if not layout.sample_rates[-1][0] and np.isnan(stamps).any():
        raise InputError(
            "The COMTRADE record states a rate of 0, and some samples have no stamp, so their time is "
            "unknown. Write the sampling rate in the .cfg."
        )
    check_size(8 * declared * (layout.analog_count + layout.status_count))
    if options.takes_every_row:
        check_rows(declared)

    record = comtrade.Comtrade(ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True)
    record.read(configuration, samples)
    columns = [
        Column(channel.name, np.asarray(values, np.float64), "" if channel.uu == "none" else channel.uu)
        for channel, values in zip(layout.analog_channels, record.analog, strict=True)
    ]
    columns += [
        Column(channel.name, np.asarray(values, bool))
        for channel, values in zip(layout.status_channels, record.status, strict=True)
    ]
    time = np.asarray(record.time, np.float64)
    if not layout.timestamp_critical:
        time = _with_jumps(time, stamps, layout.time_base * layout.timemult, log)
    _log_skews(layout.analog_channels, time, log)
    return Table(columns, time=Column("time", time - time[:1], "s"))
