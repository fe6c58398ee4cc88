"""What each command does, from a source and its options to text and files."""

import dataclasses
import shlex
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

import koopjax

from .._errors import InputError, check_choice
from .._examples.simulate import SYSTEMS
from .._io.read import read, select
from .._io.record import Record
from .._io.summary import what_was_read
from .._progress import stage
from .._results.base import Result
from .._results.verdict import DISAGREES
from .._storage.codec import plain
from .._storage.identity import FolderHoldsMore
from .._storage.lock import claim
from .._text import printable
from . import process
from .interface import COMMANDS, HOSTS, OUTPUT, READING, Flag
from .outputs import STREAMED, Delivery, default_folder, figure_formats
from .request import Request
from .watcher import showing_progress


def _take(options: dict[str, Any], group: tuple[Flag, ...]) -> dict[str, Any]:
    return {option.name: options.pop(option.name) for option in group if option.name in options}


def _record(request: Request, reading: dict[str, Any]) -> Record:
    if request.file is not None:
        with stage(f"reading {request.file.name}"):
            return read(request.file, **reading)
    chosen = {name: value for name, value in reading.items() if name != "inputs"}
    for name in chosen.keys() - {"channels", "window"}:
        raise InputError(f"{name} applies to data files, and this record is simulated. Leave it out.")
    with stage("simulating"):
        return select(SYSTEMS[check_choice("simulation", request.simulation, SYSTEMS)](), **chosen)


def _briefing(record: Record, warnings: tuple[str, ...]) -> str:
    return "\n".join([what_was_read(record), *(f"Warning: {text}" for text in warnings)])


def redraw(folder: Path, options: dict[str, Any]) -> int:
    formats = figure_formats(options.get("figures", "png"))
    with showing_progress(), stage("redrawing"):
        from .._report.write import write_report

        result = koopjax.load(folder)
        with claim(folder):
            write_report(result, folder, formats)
    print(printable(f"{_briefing(result.record, result.warnings)}\nWrote {folder / 'report.html'}"))
    return 0


def inspect(request: Request, typed: str, flags: dict[str, Any]) -> int:
    from .inspection import describe

    words = [typed]
    for name, value in flags.items():
        words += [COMMANDS["inspect"].options[name].spelling, str(value)]
    with showing_progress(), stage("inspecting"):
        text = describe(_record(request, request.options), shlex.join(words))
    print(text)
    return 0


def _disagrees(result: Any) -> bool:
    if result.kind == "budget":
        return result.confirmed is False
    verdicts = result.verdicts["analytic"]
    return any(
        verdict.outcome == DISAGREES for verdict in (verdicts if result.kind == "sweep" else [verdicts])
    )


def _with_origin(result: Result, request: Request, reading: dict[str, Any]) -> Result:
    unused = [f"Not used by this command, though the study sets it: {', '.join(request.unused)}."]
    notes = (*result.notes, *(unused if request.unused else []))
    return dataclasses.replace(result, settings=result.settings | {"reading": plain(reading)}, notes=notes)


def _compute(delivery: Delivery, record: Record, folder: Path, held: ExitStack | None) -> Result:
    """`held` keeps the folder's lock. Among several processes the run takes it, and `held` is None."""
    if held is None:
        from .._runtime.devices import from_leader

        def check() -> bytes:
            delivery.check_names(folder)
            return b""

        from_leader(check)  # so that all of them learn of a refusal
    else:
        held.enter_context(claim(folder))
        delivery.check_names(folder)
        delivery.check_study(folder, record)
    streaming = (
        {"checkpoint": folder, "overwrite": delivery.overwrite} if delivery.command in STREAMED else {}
    )
    with stage(f"running {delivery.command}"):
        return getattr(koopjax, delivery.command)(record, **delivery.options, **streaming)


def analyse(command: str, request: Request) -> int:
    """validate, sweep, modes or budget."""
    options = dict(request.options)
    reading, output, hosts = (_take(options, group) for group in (READING, OUTPUT, HOSTS))
    if "inputs" in reading:
        options["inputs"] = reading["inputs"]
    formats = figure_formats(output.get("figures", "png"))
    wanted = formats if output.get("report", True) else None
    delivery = Delivery(command, options, wanted, output.get("overwrite", False), str(request.file or ""))
    cluster = process.hosts_wanted(**hosts) if command in STREAMED else None
    with showing_progress():
        record = _record(request, reading)
    leader = cluster is None or process.join_hosts(cluster)
    folder = (
        Path(output["out"]) if "out" in output else default_folder(command, request.name, record, options)
    )

    with (
        ExitStack() as held,
        showing_progress(_briefing(record, record.warnings)) if leader else nullcontext(),
    ):
        alone = held if cluster is None else None
        try:
            result = _compute(delivery, record, folder, alone)
        except FolderHoldsMore as refusal:
            if "out" in output:
                raise
            folder = folder.with_name(f"{folder.name}-{refusal.samples}")
            result = _compute(delivery, record, folder, alone)
        if cluster is not None:
            process.leave_hosts()
        if leader:
            held.enter_context(claim(folder))
            delivery.check_study(folder, record, result.settings)
            delivery.deliver(_with_origin(result, request, reading), folder)
    return int(output.get("strict", False) and _disagrees(result))
