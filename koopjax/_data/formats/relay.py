"""COMTRADE records (IEEE C37.111): a .cfg with its .dat, or one .cff."""

import math
import re
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..table import Column, Log, Table, check_size
from .text.decoding import to_utf8

_SECTION = re.compile(rb"--- *file type: *([a-z]+)[^\r\n]*---[ \r]*\n", re.IGNORECASE)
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
    # Under a revision year that it does not know, the library skips the time multiplier.
    lines[0] = re.sub(r", *(?!1991|2013)\d{4}$", ",1999", lines[0]) if lines[0].count(",") == 2 else lines[0]
    return "\n".join(lines)


def _ascii_rows(data: bytes, fields: int, marker: str, log: Log) -> list[str]:
    """The whole rows. The library knows a missing value only as its bare marker."""
    rows = [line.split(",") for line in to_utf8(data, log).decode().replace(" ", "").split()]
    if rows and len(rows[-1]) < fields:
        rows.pop()
    return [",".join([*row[:2], *(cell or marker for cell in row[2:])]) for row in rows]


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
    elif size := _SAMPLE_BYTES.get(layout.ft.upper()):
        present = len(data) // (8 + size * layout.analog_count + 2 * math.ceil(layout.status_count / 16))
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
    return Table(columns, time=Column("time", time - time[:1], "s"))
