"""Where a command's results go, whether they may go there, and writing them."""

import hashlib
import json
import threading
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from .._errors import check_choice
from .._io.record import Record
from .._results.base import Result, hash_record
from .._storage.files import check_free, remove_files
from .._storage.identity import check_same, identify, stored_identity
from .._storage.ownership import CHECKPOINT, REPORT_FILES, Ledger
from .._text import printable
from .command import Command
from .flags import OptionValues

# A default folder's name holds this much of the source's name, which keeps it within file systems' limits.
_LONGEST_NAME = 80


def figure_formats(figures: object) -> list[str]:
    """Return the formats that `--figures`, or a study's list, asks for."""
    names = figures if isinstance(figures, list) else str(figures).lower().split(",")
    return [check_choice("figure format", name, ("png", "pdf", "svg")) for name in names]


def default_folder(command: str, name: str, record: Record, options: OptionValues) -> Path:
    """Return a folder of the study's own, so that the same command resumes and no other is refused."""
    identity = identify(command, hash_record(record), options | {"dt": record.dt})
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True, default=str).encode()).hexdigest()
    return Path("out") / f"{name[:_LONGEST_NAME]}-{command}-{digest[:6]}"


def prepare_report_in_background(kind: str) -> threading.Thread:
    """Start importing what the report needs, which then loads while the numerical work releases the GIL."""

    def prepare_report() -> None:
        # Writing the report repeats these steps, and any failure is raised there.
        with suppress(Exception):
            from .._report.write import prepare

            prepare(kind)

    # Both threads may need this package, whose modules import each other, so it is loaded before they race.
    import_module("numpy.ma")
    thread = threading.Thread(target=prepare_report, daemon=True)
    thread.start()
    return thread


class Delivery(NamedTuple):
    """What one command will write.

    Attributes:
        command: The command.
        tables: The names of the CSV tables that it may write, without the extension.
        formats: The formats of the figures, or None for no report.
        overwrite: Whether another study's results may be replaced.
        source: The path of the input, which is never written over. It is empty for a simulation.
    """

    command: Command
    tables: Sequence[str]
    formats: list[str] | None
    overwrite: bool
    source: str

    def file_names(self, folder: Path) -> list[str]:
        """Return the files that the command may write, as far as its options tell."""
        names = ["summary.json", "arrays.npz", *(f"{table}.csv" for table in self.tables)]
        if self.command.resumes:
            names.append(CHECKPOINT)
        if self.formats is None:
            return names
        if not (folder / "figures").is_dir():
            # No figure can clash, so the work need not wait for the import of matplotlib.
            return [*names, "report.html", "figures/record.png"]
        from .._report.write import file_names

        return names + file_names(self.command.name, self.formats)

    def check_names(self, folder: Path) -> None:
        """Refuse a folder in which one of the files to be written is not koopjax's to replace."""
        check_free(folder, self.file_names(folder), self.source)

    def check_study(self, folder: Path, record: Record, settings: OptionValues | None = None) -> None:
        """Refuse a folder that holds another study.

        Before the work the settings are not yet known, so only the command and the record are compared.
        A command that resumes makes this check itself, when it opens its checkpoint.
        """
        if self.overwrite or self.command.resumes:
            return
        identity = identify(self.command.name, hash_record(record), settings or {})
        if Ledger(folder).owns(CHECKPOINT):
            # This command keeps no checkpoint, so that one belongs to a stopped run of another.
            # Comparing with an unknown command always refuses, in the usual words.
            check_same(folder, identity | {"command": None}, identity)
        stored = stored_identity(folder)
        if stored is not None:
            check_same(folder, stored, identity if settings else stored | identity)

    def deliver(self, result: Result, folder: Path) -> None:
        """Save the result, print it, and write its report."""
        # A closed pipe must not cost the files, nor a full disk the findings.
        try:
            result.save(folder)
        finally:
            print(result, flush=True)
        if not self.command.resumes:
            # Any checkpoint here belongs to the study that --overwrite replaced.
            remove_files(folder, [CHECKPOINT], self.source)
        if self.formats is None:
            if remove_files(folder, REPORT_FILES, self.source):
                print("\nRemoved the report of the earlier results. `koopjax report` draws one for these.")
            print(printable(f"\nResults are in {folder}"))
            return
        from .._report.write import write_report

        write_report(result, folder, self.formats)
        print(printable(f"\nResults are in {folder}; open report.html there for the figures."))
