"""What each command does, from a source and its options to text and files."""

import dataclasses
import hashlib
import json
import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import koopjax

from .._data.read import read, select
from .._data.record import Record
from .._data.simulate import SYSTEMS
from .._errors import InputError, check_choice
from .._results import checkpoint
from .._results.base import Result, hash_record
from .._results.verdict import DISAGREES
from .._storage.codec import plain
from .._storage.files import remove_files
from .._storage.identity import FolderHoldsMore, check_results, claim, identify
from .._text import printable
from . import process
from .options import COMMANDS, HOSTS, OUTPUT, READING, Option
from .progress import progress
from .studies import Source

_STREAMED = ("validate", "sweep")


def _take(options: dict[str, Any], group: tuple[Option, ...]) -> dict[str, Any]:
    return {option.name: options.pop(option.name) for option in group if option.name in options}


def _record(source: Source, reading: dict[str, Any]) -> Record:
    if source.file is not None:
        return read(source.file, **reading)
    reading = {name: value for name, value in reading.items() if name != "inputs"}
    for name in reading.keys() - {"channels", "window"}:
        raise InputError(f"{name} applies to data files, and this record is simulated. Leave it out.")
    return select(SYSTEMS[check_choice("simulation", source.simulation, SYSTEMS)](), **reading)


def _formats(figures: Any) -> list[str]:
    names = figures if isinstance(figures, list) else str(figures).lower().split(",")
    return [check_choice("figure format", name, ("png", "pdf", "svg")) for name in names]


def _write_report(result: Result, folder: Path, formats: list[str]) -> None:
    from .._report.write import write_report

    write_report(result, folder, formats)


def redraw(folder: Path, options: dict[str, Any]) -> int:
    formats, result = _formats(options.get("figures", "png")), koopjax.load(folder)
    with claim(folder):
        _write_report(result, folder, formats)
    print(printable(f"Wrote {folder / 'report.html'}"))
    return 0


def inspect(source: Source, typed: str, flags: dict[str, Any]) -> int:
    from .._data.inspect import describe

    words = [typed]
    for name, value in flags.items():
        words += [COMMANDS["inspect"].options[name].flag, str(value)]
    print(describe(_record(source, source.options), shlex.join(words)))
    return 0


def _default_folder(command: str, source: Source, record: Record, options: dict[str, Any]) -> Path:
    """One folder for each study, so that the same command resumes and another one is not refused."""
    identity = identify(command, hash_record(record), options | {"dt": record.dt})
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True, default=str).encode()).hexdigest()
    return Path("out") / f"{source.name[:80]}-{command}-{digest[:6]}"


def _disagrees(result: Any) -> bool:
    if result.kind == "budget":
        return result.confirmed is False
    verdicts = result.verdicts["analytic"]
    return any(
        verdict.outcome == DISAGREES for verdict in (verdicts if result.kind == "sweep" else [verdicts])
    )


def _with_origin(result: Result, source: Source, reading: dict[str, Any]) -> Result:
    unused = [f"Not used by this command, though the study sets it: {', '.join(source.unused)}."]
    notes = (*result.notes, *(unused if source.unused else []))
    return dataclasses.replace(result, settings=result.settings | {"reading": plain(reading)}, notes=notes)


def _deliver(result: Result, folder: Path, formats: list[str] | None) -> None:
    # A closed pipe must not cost the files, nor a full disk the findings.
    try:
        result.save(folder)
    finally:
        print(repr(result), flush=True)
    if result.kind not in _STREAMED:
        remove_files(folder, [checkpoint.NAME])  # of the study that --overwrite replaced
    if formats is not None:
        _write_report(result, folder, formats)
    elif (folder / "report.html").exists():
        from .._report.write import FILES

        remove_files(folder, FILES)
        print("\nRemoved the report of the earlier results. `koopjax report` draws one for these.")
    print(printable(f"\nResults are in {folder}" + ("" if formats is None else "; open report.html there.")))


def analyse(command: str, source: Source) -> int:
    """validate, sweep, modes or budget."""
    options = dict(source.options)
    reading, output, hosts = (_take(options, group) for group in (READING, OUTPUT, HOSTS))
    if "inputs" in reading:
        options["inputs"] = reading["inputs"]
    formats, overwrite = _formats(output.get("figures", "png")), output.get("overwrite", False)
    streamed = command in _STREAMED
    cluster = process.hosts_wanted(**hosts) if streamed else None
    record = _record(source, reading)
    leader = cluster is None or process.join_hosts(cluster)
    folder = Path(output["out"]) if "out" in output else _default_folder(command, source, record, options)

    with ExitStack() as held:

        def compute(folder: Path) -> Any:
            # Among several processes the run itself takes the lock, and tells all of them of a refusal.
            if cluster is None:
                held.enter_context(claim(folder))
            with progress(leader) as report:
                streaming = {"checkpoint": folder, "overwrite": overwrite, "progress": report}
                return getattr(koopjax, command)(record, **options, **(streaming if streamed else {}))

        try:
            result = compute(folder)
        except FolderHoldsMore as refusal:
            if "out" in output:
                raise
            folder = folder.with_name(f"{folder.name}-{refusal.samples}")
            result = compute(folder)
        if cluster is not None:
            process.leave_hosts()
        if leader:
            held.enter_context(claim(folder))
            if not streamed and not overwrite:
                check_results(folder, identify(command, result.input_hash, result.settings))
            _deliver(
                _with_origin(result, source, reading), folder, formats if output.get("report", True) else None
            )
    return int(output.get("strict", False) and _disagrees(result))
