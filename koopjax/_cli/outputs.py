"""Where a command's results go, whether they may, and putting them there."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import check_choice
from .._io.record import Record
from .._results.base import Result, hash_record
from .._storage.files import check_free, remove_files
from .._storage.identity import check_same, identify, stored_identity
from .._storage.ownership import CHECKPOINT, REPORT_FILES, Ledger
from .._text import printable

STREAMED = ("validate", "sweep")
"""The commands that keep a checkpoint."""

_TABLES = {
    "validate": ("elements",),
    "sweep": ("elements", "levels"),
    "modes": ("modes", "shapes", "channels"),
    "budget": ("budget",),
}


def figure_formats(figures: Any) -> list[str]:
    names = figures if isinstance(figures, list) else str(figures).lower().split(",")
    return [check_choice("figure format", name, ("png", "pdf", "svg")) for name in names]


def default_folder(command: str, name: str, record: Record, options: dict[str, Any]) -> Path:
    """One folder for each study, so that the same command resumes and another one is not refused."""
    identity = identify(command, hash_record(record), options | {"dt": record.dt})
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True, default=str).encode()).hexdigest()
    return Path("out") / f"{name[:80]}-{command}-{digest[:6]}"


class Delivery(NamedTuple):
    command: str
    options: dict[str, Any]
    formats: list[str] | None  # of the figures, or None for no report
    overwrite: bool
    source: str  # the input's path, or empty

    def file_names(self, folder: Path) -> list[str]:
        """What the command may write, as far as its options tell."""
        names, tables = ["summary.json", "arrays.npz"], [*_TABLES[self.command]]
        if self.command in STREAMED:
            names.append(CHECKPOINT)
            optional = {"eigenvalues": True, "eigenvectors": False, "inputs": False}
            tables += [
                name for name, default in optional.items() if self.options.get(name, default) is not False
            ]
            tables += ["shapes"] if "rank" in self.options else []
        names += [f"{table}.csv" for table in tables]
        if self.formats is None:
            return names
        if not (folder / "figures").is_dir():  # so spare the import of matplotlib until the work is done
            return [*names, "report.html", "figures/record.png"]
        from .._report.write import file_names

        return names + file_names(self.command, self.formats)

    def check_names(self, folder: Path) -> None:
        check_free(folder, self.file_names(folder), self.source)

    def check_study(self, folder: Path, record: Record, settings: dict[str, Any] | None = None) -> None:
        """Refuse the folder of another study. Before the work, its settings are not yet known."""
        if self.overwrite or self.command in STREAMED:  # their journal does this
            return
        identity = identify(self.command, hash_record(record), settings or {})
        if Ledger(folder).owns(CHECKPOINT):
            check_same(folder, identity | {"command": STREAMED}, identity)
        if (stored := stored_identity(folder)) is not None:
            check_same(folder, stored, identity if settings else stored | identity)

    def deliver(self, result: Result, folder: Path) -> None:
        # A closed pipe must not cost the files, nor a full disk the findings.
        try:
            result.save(folder)
        finally:
            print(repr(result), flush=True)
        if self.command not in STREAMED:
            remove_files(folder, [CHECKPOINT], self.source)  # of the study that --overwrite replaced
        if self.formats is not None:
            from .._report.write import write_report

            write_report(result, folder, self.formats)
        elif remove_files(folder, REPORT_FILES, self.source):
            print("\nRemoved the report of the earlier results. `koopjax report` draws one for these.")
        hint = "" if self.formats is None else "; open report.html there."
        print(printable(f"\nResults are in {folder}{hint}"))
