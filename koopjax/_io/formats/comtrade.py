"""COMTRADE records (IEEE C37.111): a .cfg with its .dat, or one .cff."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._text import listing
from ..table import Column, Log, Table, check_size
from .text.decoding import to_utf8

_SECTION = re.compile(rb"--- *file type: *([a-z]+)[^\r\n]*---[ \r]*\n", re.IGNORECASE)
_NUMBER = re.compile(r" *[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)? *")
_UNSET = 2**32 - 1
_SAMPLE_BYTES = {"BINARY": 2, "BINARY32": 4, "FLOAT32": 4}


def sibling(path: Path, suffix: str) -> Path | None:
    """The file of the same name with another extension, in either case."""
    options = (path.with_suffix(spelling) for spelling in (suffix, suffix.upper(), suffix.title()))
    return next((option for option in options if option.is_file()), None)


def _parts(path: Path) -> tuple[bytes, bytes]:
    suffix = path.suffix.lower()
    if suffix == ".cff":
        data, config = path.read_bytes(), b""
        for section in _SECTION.finditer(data):
            rest = data[section.end() :]
            if section[1].upper() == b"CFG":
                config = _SECTION.split(rest, maxsplit=1)[0]
            elif section[1].upper() == b"DAT" and config:
                return config, rest
        raise InputError("The .cff file lacks its CFG or DAT section: it is truncated. Copy it again.")
    config_path = path if suffix == ".cfg" else sibling(path, ".cfg")
    data_path = path if suffix == ".dat" else sibling(path, ".dat")
    if config_path is None or data_path is None:
        raise InputError(f"A COMTRADE .cfg needs its samples. Put {path.stem + '.dat'!r} in the same folder.")
    check_size(max(config_path.stat().st_size, data_path.stat().st_size))
    return config_path.read_bytes(), data_path.read_bytes()


def _config_text(config: bytes, log: Log) -> str:
    lines = [line.strip() for line in to_utf8(config, log).decode().strip().split("\n")]
    counts = re.fullmatch(r"\d+ *, *(\d+) *A *, *(\d+) *D,*", "".join(lines[1:2]), re.IGNORECASE)
    if not counts or int(counts[1]) + int(counts[2]) + 7 > len(lines):
        raise InputError("The COMTRADE configuration is truncated, or is not one. Copy the file again.")
    # The library stops at a slip in any field, so those that are not used here get plain values.
    analog, digital = int(counts[1]), int(counts[2])
    year = re.fullmatch(r".*,.*, *(\d{4})?[ ,]*", lines[0])
    lines[:2] = [
        ",,1999" if year and year[1] not in (None, "1991") else ",",
        f"{analog + digital},{analog}A,{digital}D",
    ]
    for index in range(2, 2 + analog):
        _, name, _, _, unit, a, b, skew = [*lines[index].split(","), *[""] * 8][:8]
        lines[index] = f"0,{name},,,{unit},{a},{b},{skew if _NUMBER.fullmatch(skew) else 0},0,0,1,1,P"
    for index in range(2 + analog, 2 + analog + digital):
        lines[index] = f"0,{[*lines[index].split(','), ''][1]},,,0"
    lines[2 + analog + digital] = "0"  # the line frequency
    dates = 4 + analog + digital + max(int(lines[3 + analog + digital]), 1)
    # Of the two dates, only the number of decimals matters: it sets the stamps' unit.
    digits = 9 if re.search(r"\.\d{7}", " ".join(lines[dates : dates + 2])) else 6
    lines[dates : dates + 2] = [f"01/01/2000,00:00:00.{'0' * digits}"] * 2
    return "\n".join(
        lines[: dates + 3] + [line for line in lines[dates + 3 : dates + 4] if _NUMBER.fullmatch(line)]
    )


def _ascii_rows(data: bytes, fields: int, marker: str, log: Log) -> list[str]:
    """The whole rows. The library knows a missing value only as its bare marker."""
    rows = [line.split(",") for line in to_utf8(data, log).decode().replace(" ", "").split()]
    if rows and len(rows[-1]) < fields:
        rows.pop()
    return [
        ",".join([row[0], "".join(row[1:2]) or str(_UNSET), *(cell or marker for cell in row[2:])])
        for row in rows
    ]


def _with_jumps(time: np.ndarray, ticks: np.ndarray, tick: float, log: Log) -> np.ndarray:
    """The time by the stated rates, which is the more exact, with the jumps that only the stamps show."""
    if len(time) < 3 or not np.isfinite(ticks).all() or not tick > 0:
        return time
    counts = np.diff(ticks)
    steps, stamped = np.diff(time), tick * np.where(counts < -(2**31), counts + 2**32, counts)
    jumps = np.abs(stamped - steps) > np.maximum(0.5 * np.abs(steps), 1.5 * tick)
    if not (stamped > 0).mean() > 0.9:
        return time
    if (
        jumps.mean() > 0.3
        or abs(stamped[~jumps].sum() - steps[~jumps].sum()) > 0.01 * abs(steps.sum()) + 2 * tick
    ):
        log.warnings.append(
            f"The configuration states a step of {np.median(steps):.6g} s, which was used, but the samples' "
            f"stamps show {np.median(stamped):.6g} s. --dt overrides it."
        )
        return time
    return time + np.append(0, np.cumsum((stamped - steps) * jumps))


def _note_skews(channels: list[Any], step: float, log: Log) -> None:
    skews = 1e-6 * np.array([channel.skew for channel in channels])
    if len(skews) and (spread := np.ptp(skews)):
        late = listing([channel.name for channel in channels if channel.skew], 3)
        (log.warnings if spread > 0.1 * step else log.notes).append(
            f"The file states a skew of up to {1e6 * spread:.6g} µs for {late}. It was not corrected: "
            "it shifts the phases of mode shapes, and no frequency or damping."
        )


def load(path: Path, log: Log) -> Table:
    import comtrade

    config, data = _parts(path)
    text = _config_text(config, log)
    layout = comtrade.Cfg(ignore_warnings=True)
    layout.read(text)
    promised, width = layout.sample_rates[-1][1], layout.analog_count + layout.status_count
    samples: str | bytes = data
    if layout.ft.upper() == "ASCII":
        rows = _ascii_rows(data, width + 2, "" if layout.rev_year == "1991" else "99999", log)
        samples, present = "\n".join(rows), len(rows)
        stamps = (row.split(",", 2)[1] for row in rows)
        ticks = np.array([float(text) if _NUMBER.fullmatch(text) else np.nan for text in stamps])
    elif size := _SAMPLE_BYTES.get(layout.ft.upper()):
        stride = 8 + size * layout.analog_count + 2 * math.ceil(layout.status_count / 16)
        present = len(data) // stride
        stored = np.frombuffer(data, [("n", "<u4"), ("stamp", "<u4"), ("rest", f"V{stride - 8}")], present)[
            "stamp"
        ]
        ticks = np.where(stored == _UNSET, np.nan, stored)
    else:
        raise InputError(f"Unknown COMTRADE data type {layout.ft!r}. Export it as ASCII or BINARY.")
    # The library would fill the absent samples with zeros.
    if present < promised:
        raise InputError(
            f"The COMTRADE data are truncated: {present:,} of {promised:,} samples are there. "
            "Copy them again."
        )
    if present > promised + 1:
        log.warnings.append(f"The data hold {present:,} samples; only the {promised:,} declared were read.")
    check_size(8 * promised * width)
    record = comtrade.Comtrade(ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True)
    record.read(text, samples)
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
        time = _with_jumps(time, ticks[: len(time)], layout.time_base * layout.timemult, log)
    _note_skews(layout.analog_channels, float(np.median(np.diff(time))) if len(time) > 1 else 0.0, log)
    return Table(columns, time=Column("time", time - time[:1], "s"))
