"""The tables that close every report: what was read, what was left out, and how the run was set up."""

import json
from collections.abc import Sequence

import numpy as np

from .._io.record import Record
from .._results.base import Result
from .._results.validation import Validation
from .._text import listing
from .figures.record import deviations
from .parts import Page, Table, numbers

# These limits keep the page short for a large record. Its files hold everything.
_LONGEST_SETTING = 600  # characters
_MOST_SEGMENTS = 50
_MOST_NAMES = 200
_NAMES_OF_A_LONGER_LIST = 10


def _setting_text(value: object) -> str:
    if value is None:
        return "not set"
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_SETTING else f"{text[:_LONGEST_SETTING]}… (all in summary.json)"


def _name_value_table(heading: str, entries: dict[str, str]) -> Table:
    return Table(heading, "", {"name": list(entries), "value": list(entries.values())})


def _part_to_list(count: int, home: str) -> tuple[slice, str]:
    """Return the part of a list to show, and a sentence that names the `home` of the rest, if any."""
    if count <= _MOST_NAMES:
        return slice(None), ""
    note = f"These are the first {_NAMES_OF_A_LONGER_LIST}; {home} has all {count:,}."
    return slice(_NAMES_OF_A_LONGER_LIST), note


def _time_unit(record: Record) -> str:
    return "samples" if record.dt is None else "s"


def _record_table(record: Record) -> Table:
    facts = {
        "source": record.source or "an array",
        "rows": f"{len(record.values):,}",
        "rate": "unknown, so time is in samples" if record.dt is None else f"{1 / record.dt:.6g} Hz",
        "span": f"{record.time[0]:.10g} to {record.time[-1]:.10g} {_time_unit(record)}",
        "segments": f"{len(record.starts):,}",
        "grid": " × ".join(map(str, record.shape)),
        "inputs": listing(record.channels[len(record.channels) - record.inputs :]),
        "reference angle": record.reference,
    }
    return _name_value_table("Record", {name: text for name, text in facts.items() if text})


def _channel_table(result: Result, page: Page) -> Table:
    record = result.record
    listed, note = _part_to_list(len(record.channels), "arrays.npz")
    names = [f"#{position} {name}" for position, name in enumerate(record.channels[listed], 1)]
    columns: dict[str, Sequence[str]] = {"channel": names}
    if any(record.units):
        columns["unit"] = record.units[listed]
    notes = []
    if (sigma := deviations(result)) is not None:
        columns["sigma"] = numbers(sigma[listed])
        notes.append("Sigma is the standard deviation of a sensor's noise, in the channel's own unit.")
    if isinstance(result, Validation) and result.sigma.ndim == 2:
        notes.append("The noise is correlated between channels; arrays.npz has its whole covariance.")
    columns |= {name: numbers(values[listed]) for name, values in page.channels(result).items()}
    return Table("Channels", " ".join([*notes, note]).strip(), columns)


def _dropped_table(record: Record) -> Table:
    listed, note = _part_to_list(len(record.dropped), "the result's record.dropped")
    names = list(record.dropped)[listed]
    return Table(
        "Columns left out", note, {"column": names, "reason": [record.dropped[name] for name in names]}
    )


def _segment_table(record: Record) -> Table:
    edges = np.array([*record.starts, len(record.values)])[: _MOST_SEGMENTS + 1]
    columns: dict[str, Sequence[str]] = {
        f"from ({_time_unit(record)})": numbers(record.time[edges[:-1]], 10),
        f"to ({_time_unit(record)})": numbers(record.time[edges[1:] - 1], 10),
        "rows": [f"{rows:,}" for rows in np.diff(edges)],
    }
    note = "A segment is an unbroken stretch of the record. The fit never steps from one to the next."
    if len(record.starts) > _MOST_SEGMENTS:
        note += f" The first {_MOST_SEGMENTS} are listed; the result's record.starts has all."
    return Table("Segments", note, columns)


def provenance(result: Result, page: Page) -> list[Table]:
    """Return the tables from which a reader could repeat the run."""
    record = result.record
    tables = [_record_table(record), _channel_table(result, page)]
    if record.dropped:
        tables.append(_dropped_table(record))
    if len(record.starts) > 1:
        tables.append(_segment_table(record))
    settings = {name: _setting_text(value) for name, value in result.settings.items()}
    run = {**page.run(result), "device": result.device, **result.versions}
    run["SHA-256 of the record"] = result.input_hash
    return [*tables, _name_value_table("Settings", settings), _name_value_table("Run", run)]
