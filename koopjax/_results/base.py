"""What all results share: their origin, their tables, and saving."""

import csv
import hashlib
import io
import json
import os
import platform
import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from .. import __version__
from .._data.record import Record
from .._storage.codec import encode, plain
from .._storage.files import Content, remove_files, write_files
from .._text import printable

FORMAT = 1

Table = Mapping[str, Any]
"""Columns of equal length, by heading."""


def hash_record(record: Record) -> str:
    """SHA-256 of the numbers that a run depends on."""
    digest = hashlib.sha256(repr((record.values.shape, record.starts)).encode())
    digest.update(np.ascontiguousarray(record.values, dtype="<f8").data)
    return digest.hexdigest()


def _cell(value: Any) -> Any:
    # A spreadsheet runs a cell that starts like a formula; the apostrophe keeps it text.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value


def _csv(table: Table) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, table))
    cells = (map(_cell, np.asarray(column).tolist()) for column in table.values())
    writer.writerows(zip(*cells, strict=True))
    return text.getvalue().encode("utf-8", "backslashreplace")


def _saved_tables(folder: Path) -> set[str]:
    """The tables of the result that a folder holds, which must not outlive it."""
    try:
        names = json.loads((folder / "summary.json").read_bytes())["tables"]
        return {name for name in names if re.fullmatch(r"[a-z_]+\.csv", name)}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The fields of every result.

    Attributes:
        record: The record that was analysed.
        settings: Every option, with defaults filled in.
        notes: What koopjax chose, a sentence each.
        warnings: What may make the numbers misleading, a sentence each.
        device: What the run was computed on.
        versions: The versions of koopjax and of the libraries under it.
        input_hash: SHA-256 of the record's numbers.
    """

    kind: ClassVar[str]

    record: Record
    settings: dict[str, Any]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    device: str = "cpu"
    versions: dict[str, str]
    input_hash: str

    def describe(self) -> str:
        """The findings in a few lines, without notes and warnings."""
        raise NotImplementedError

    def tables(self) -> dict[str, Table]:
        """The CSV tables, by file name without its extension."""
        raise NotImplementedError

    def _derived(self) -> dict[str, Any]:
        """What `summary.json` lists for its readers, though it follows from the fields."""
        return {}

    def __repr__(self) -> str:
        remarks = [f"Note: {note}" for note in self.notes] + [f"Warning: {text}" for text in self.warnings]
        return printable("\n\n".join(filter(None, [self.describe(), "\n".join(remarks)])))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `summary.json`, `arrays.npz` and the CSV tables. `koopjax.load` reads them back."""
        arrays: dict[str, Any] = {}
        tree = encode(self, arrays)
        archive = io.BytesIO()
        np.savez(archive, allow_pickle=False, **arrays)
        summary = {"format": FORMAT, "kind": self.kind, **tree, **plain(self._derived())}
        summary["arrays_hash"] = hashlib.sha256(archive.getbuffer()).hexdigest()
        contents: dict[str, Content] = {f"{name}.csv": _csv(table) for name, table in self.tables().items()}
        summary["tables"] = list(contents)
        contents["arrays.npz"] = archive.getvalue()
        contents["summary.json"] = json.dumps(summary, indent=1, allow_nan=False).encode()
        earlier = _saved_tables(Path(folder))
        write_files(Path(folder), contents)
        remove_files(Path(folder), earlier - contents.keys())


def origin(record: Record) -> dict[str, Any]:
    """The `record`, `versions` and `input_hash` fields of a new result."""
    versions = {"koopjax": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {"record": record, "versions": versions, "input_hash": hash_record(record)}
