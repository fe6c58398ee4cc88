"""What all results share: their origin, their text, their tables, and saving.

A new kind of result is a subclass of `Result` in a file of its own, and one line in `load.py`.
"""

import hashlib
import json
import os
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, ClassVar

import numpy as np

from .. import __version__
from .._io.record import Record
from .._io.summary import what_was_read
from .._progress import stage
from .._storage.codec import LONGEST_LIST, encode, plain
from .._storage.csv_text import Table, as_csv
from .._storage.files import Content, write_files
from .._text import as_html, for_stdout, printable

if TYPE_CHECKING:
    import pandas

FORMAT = 1
"""The version of the stored layout. A new field with a default does not change it."""

# A notebook shows this many rows of the main table, about one screen.
_ROWS_IN_A_NOTEBOOK = 20


def hash_record(record: Record) -> str:
    """Return the SHA-256 of the numbers that a run depends on."""
    digest = hashlib.sha256(repr((record.values.shape, record.starts)).encode())
    digest.update(np.ascontiguousarray(record.values, dtype="<f8").data)
    if record.inputs:
        digest.update(f"{record.inputs} inputs".encode())
    return digest.hexdigest()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The fields of every result. A subclass sets `kind`, and defines `describe` and `tables`.

    Attributes:
        kind: The name of the function and the command that give this kind of result.
        record: The record that was analysed.
        settings: Every option, with defaults filled in.
        notes: What koopjax chose, a sentence each, beginning with the record's.
        warnings: What may make the numbers misleading, a sentence each, beginning with the record's.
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

    def __post_init__(self) -> None:
        # This is done here so that no kind of result can leave out what was decided or doubted while reading.
        for name in ("notes", "warnings"):
            distinct = dict.fromkeys((*getattr(self.record, name), *getattr(self, name)))
            object.__setattr__(self, name, tuple(distinct))

    def describe(self) -> str:
        """Return the findings in a few lines, the answer first, without notes and warnings."""
        raise NotImplementedError

    def tables(self) -> dict[str, Table]:
        """Return the CSV tables, by file name without its extension."""
        raise NotImplementedError

    def frames(self) -> "dict[str, pandas.DataFrame]":
        """Return the tables as DataFrames, by the names of their CSV files, without the extension."""
        import pandas

        return {name: pandas.DataFrame(dict(table)) for name, table in self.tables().items()}

    def _stored_tables(self) -> dict[str, Table]:
        """Return the tables to save. For very many channels, `arrays.npz` alone holds those by channel."""
        if len(self.record.channels) <= LONGEST_LIST:
            return self.tables()
        return {name: table for name, table in self.tables().items() if "channel" not in table}

    def _overview(self) -> tuple[list[str], Sequence[Sequence[str]]]:
        """Return what a notebook shows: the findings in sentences, and the main table under its headings."""
        table = next(iter(self.tables().values()))
        # One row more than is shown tells `_repr_html_` that the table goes on.
        columns = (np.asarray(column[: _ROWS_IN_A_NOTEBOOK + 1]).tolist() for column in table.values())
        rows = [
            [f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row]
            for row in zip(*columns, strict=True)
        ]
        return [], [list(table), *rows]

    def _derived(self) -> dict[str, Any]:
        """Return what `summary.json` lists for its readers, though it follows from the fields."""
        return {}

    def _method_notes(self) -> list[str]:
        """Return sentences on how the numbers were found. They close the printed text and the report."""
        return []

    def _title(self) -> str:
        """Return one line that says what was analysed."""
        return self._with_source(self._size())

    def _size(self) -> str:
        channels = len(self.record.channels)
        return f"{len(self.record.values):,} rows × {channels:,} channel{'' if channels == 1 else 's'}"

    def _with_source(self, text: str) -> str:
        return f"{self.record.source}: {text}" if self.record.source else text

    def _full_text(self) -> str:
        """Return the findings, then the warnings, and last how the record was read and analysed."""
        warnings = [f"Warning: {text}" for text in self.warnings]
        method = [
            what_was_read(self.record),
            *(f"Note: {note}" for note in self.notes),
            *self._method_notes(),
        ]
        paragraphs = [self.describe(), "\n".join(warnings), "\n".join(method)]
        return printable("\n\n".join(filter(None, paragraphs)))

    def __repr__(self) -> str:
        # `print` would raise an error for a character that the output's encoding lacks.
        return for_stdout(self._full_text())

    def _repr_html_(self) -> str:
        sentences, rows = self._overview()
        if len(rows) > _ROWS_IN_A_NOTEBOOK + 1:
            rows = [*rows[: _ROWS_IN_A_NOTEBOOK + 1], ["…"] * len(rows[0])]
        below = [what_was_read(self.record), *(f"Warning: {text}" for text in self.warnings)]
        return as_html(sentences, rows, below, self._full_text())

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `summary.json`, `arrays.npz` and the CSV tables. `koopjax.load` reads them back.

        An earlier result there is replaced. A file that koopjax did not write, or that has changed since,
        is never replaced: its name is refused with an `InputError`, and nothing is written.
        """
        with stage("saving"):
            arrays: dict[str, Any] = {}
            summary = {"format": FORMAT, "kind": self.kind, **encode(self, arrays), **plain(self._derived())}
            tables = {f"{name}.csv": as_csv(table) for name, table in self._stored_tables().items()}

            def write_summary(stream: BinaryIO, digests: Mapping[str, str]) -> None:
                # The summary is written last, so that it can vouch for the other files.
                summary.update(arrays_hash=digests["arrays.npz"], tables=list(tables))
                summary.update(table_hashes={name: digests[name] for name in tables})
                stream.write(json.dumps(summary, indent=1, allow_nan=False).encode())

            contents: dict[str, Content] = {
                **tables,
                "arrays.npz": lambda stream, _: np.savez(stream, allow_pickle=False, **arrays),
                "summary.json": write_summary,
            }
            write_files(Path(folder), contents, ["*.csv"], self.record.path)


@cache
def _library_versions() -> dict[str, str]:
    from importlib.metadata import version

    return {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}


def origin(record: Record) -> dict[str, Any]:
    """Return the `record`, `versions` and `input_hash` fields of a new result."""
    versions = {"koopjax": __version__, "python": platform.python_version()}
    versions |= _library_versions()
    return {"record": record, "versions": versions, "input_hash": hash_record(record)}
