"""What all results share: their origin, their tables, and saving."""

import hashlib
import json
import os
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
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
from .._text import as_html, printable

if TYPE_CHECKING:
    import pandas

FORMAT = 1
_ROWS_IN_A_NOTEBOOK = 20


def hash_record(record: Record) -> str:
    """SHA-256 of the numbers that a run depends on."""
    digest = hashlib.sha256(repr((record.values.shape, record.starts)).encode())
    digest.update(np.ascontiguousarray(record.values, dtype="<f8").data)
    if record.inputs:
        digest.update(f"{record.inputs} inputs".encode())
    return digest.hexdigest()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The fields of every result.

    Attributes:
        record: The record that was analysed.
        settings: Every option, with defaults filled in.
        notes: What koopjax chose, a sentence each, beginning with the record's.
        warnings: What may make the numbers misleading, likewise.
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
        # Here, so that no kind of result can leave out what was decided or doubted while reading.
        for name in ("notes", "warnings"):
            remarks = dict.fromkeys((*getattr(self.record, name), *getattr(self, name)))
            object.__setattr__(self, name, tuple(remarks))

    def describe(self) -> str:
        """The findings in a few lines, without notes and warnings."""
        raise NotImplementedError

    def tables(self) -> dict[str, Table]:
        """The CSV tables, by file name without its extension."""
        raise NotImplementedError

    def frames(self) -> "dict[str, pandas.DataFrame]":
        """The tidy tables as DataFrames, by the names of their CSV files, without the extension."""
        import pandas

        return {name: pandas.DataFrame(dict(table)) for name, table in self.tables().items()}

    def _stored_tables(self) -> dict[str, Table]:
        """`tables`, less those with a row for each of very many channels, which `arrays.npz` holds better."""
        wide = len(self.record.channels) > LONGEST_LIST
        return {name: table for name, table in self.tables().items() if not (wide and "channel" in table)}

    def _overview(self) -> tuple[list[str], Sequence[Sequence[str]]]:
        """For a notebook: the findings in sentences, and the main table as rows of text under a heading."""
        table = next(iter(self.tables().values()))
        cells = (np.asarray(column[: _ROWS_IN_A_NOTEBOOK + 1]).tolist() for column in table.values())
        rows = [
            [f"{c:.6g}" if isinstance(c, float) else str(c) for c in row] for row in zip(*cells, strict=True)
        ]
        return [], [list(table), *rows]

    def _derived(self) -> dict[str, Any]:
        """What `summary.json` lists for its readers, though it follows from the fields."""
        return {}

    def __repr__(self) -> str:
        remarks = [what_was_read(self.record), *(f"Note: {note}" for note in self.notes)]
        remarks += [f"Warning: {text}" for text in self.warnings]
        return printable(f"{self.describe()}\n\n" + "\n".join(remarks))

    def _repr_html_(self) -> str:
        sentences, rows = self._overview()
        if len(rows) > _ROWS_IN_A_NOTEBOOK + 1:
            rows = [*rows[: _ROWS_IN_A_NOTEBOOK + 1], ["…"] * len(rows[0])]
        below = [what_was_read(self.record), *(f"Warning: {text}" for text in self.warnings)]
        return as_html(sentences, rows, below, repr(self))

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
def _libraries() -> dict[str, str]:
    return {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}


def origin(record: Record) -> dict[str, Any]:
    """The `record`, `versions` and `input_hash` fields of a new result."""
    versions = {"koopjax": __version__, "python": platform.python_version()}
    versions |= _libraries()
    return {"record": record, "versions": versions, "input_hash": hash_record(record)}
