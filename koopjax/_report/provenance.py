"""What was read, what was left out, and how the run was set up."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._io.table import counted
from .._results.base import Result
from .._results.comparison import Comparison
from .._results.validation import Validation
from .._text import listing
from .figures.record import deviations
from .parts import Page, Table, numbers

_LONGEST_SETTING = 600
_MOST_SEGMENTS = 50
_MOST_NAMES, _FIRST_NAMES = 200, 10


def subtitle(result: Result) -> str:
    if isinstance(result, Comparison):
        return result._title()
    record = result.record
    size = f"{len(record.values):,} rows × {counted(len(record.channels), 'channel')}"
    return f"{record.source}: {size}" if record.source else size


def _setting(value: Any) -> str:
    text = (
        value
        if isinstance(value, str)
        else "not set"
        if value is None
        else json.dumps(value, ensure_ascii=False)
    )
    return text if len(text) <= _LONGEST_SETTING else f"{text[:_LONGEST_SETTING]}… (all in summary.json)"


def _pairs(heading: str, entries: dict[str, str]) -> Table:
    return Table(heading, "", {"name": list(entries), "value": list(entries.values())})


def _first(count: int, place: str) -> tuple[slice, str]:
    """The part of a list to show, and a sentence if that is not all."""
    if count <= _MOST_NAMES:
        return slice(None), ""
    return slice(_FIRST_NAMES), f"These are the first {_FIRST_NAMES}; {place} all {count:,}."


def _reading(result: Result, page: Page) -> list[Table]:
    record = result.record
    unit = "samples" if record.dt is None else "s"
    facts = {
        "source": record.source or "an array",
        "rows": f"{len(record.values):,}",
        "rate": "unknown, so time is in samples" if record.dt is None else f"{1 / record.dt:.6g} Hz",
        "span": f"{record.time[0]:.10g} to {record.time[-1]:.10g} {unit}",
        "segments": f"{len(record.starts):,}",
        "grid": " × ".join(map(str, record.shape)),
        "inputs": listing(record.channels[len(record.channels) - record.inputs :]),
        "reference angle": record.reference,
    }
    facts = {name: text for name, text in facts.items() if text}
    listed, more = _first(len(record.channels), "arrays.npz has")
    names = [f"#{k} {name}" for k, name in enumerate(record.channels[listed], 1)]
    channels: dict[str, Sequence[str]] = {"channel": names}
    if any(record.units):
        channels["unit"] = record.units[listed]
    if (sigma := deviations(result)) is not None:
        channels["sigma"] = numbers(sigma[listed])
    channels |= {name: numbers(values[listed]) for name, values in page.channels(result).items()}
    correlated = isinstance(result, Validation) and result.sigma.ndim == 2
    note = (
        "The noise is correlated between channels; these are the roots of its diagonal." if correlated else ""
    )
    found = [_pairs("Record", facts), Table("Channels", f"{note} {more}".strip(), channels)]
    if record.dropped:
        listed, more = _first(len(record.dropped), "`record.dropped` has")
        dropped: dict[str, Sequence[str]] = {
            "column": [*record.dropped][listed],
            "reason": [*record.dropped.values()][listed],
        }
        found.append(Table("Columns left out", more, dropped))
    if len(record.starts) > 1:
        edges = np.array([*record.starts, len(record.values)])[: _MOST_SEGMENTS + 1]
        segments: dict[str, Sequence[str]] = {
            f"from ({unit})": numbers(record.time[edges[:-1]], 10),
            f"to ({unit})": numbers(record.time[edges[1:] - 1], 10),
            "rows": [f"{rows:,}" for rows in np.diff(edges)],
        }
        more = f" The first {_MOST_SEGMENTS} are listed." if len(record.starts) > _MOST_SEGMENTS else ""
        found.append(Table("Segments", f"No snapshot pair spans two of them.{more}", segments))
    return found


def provenance(result: Result, page: Page) -> list[Table]:
    settings = {name: _setting(value) for name, value in result.settings.items()}
    run = page.run(result) | {"device": result.device, **result.versions}
    run["SHA-256 of the record"] = result.input_hash
    return [*_reading(result, page), _pairs("Settings", settings), _pairs("Run", run)]
