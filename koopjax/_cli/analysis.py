"""The steps of every command that computes a result: read the record, run the function, and deliver."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import TypeVar, cast

import koopjax

from .._io.record import Record
from .._io.summary import what_was_read
from .._progress import stage
from .._results.base import Result
from .._storage.codec import plain
from .._storage.identity import FolderHoldsMore
from .._storage.lock import claim
from . import process
from .command import Invocation
from .flags import HOSTS, OUTPUT, READING, Flag, OptionValues
from .outputs import Delivery, default_folder, figure_formats, prepare_report_in_background
from .request import Request, resolve
from .watcher import showing_progress

_ResultT = TypeVar("_ResultT", bound=Result)


def briefing(record: Record, warnings: Sequence[str]) -> str:
    """Return what was read and what looks doubtful, which a user should know before a long wait."""
    return "\n".join([what_was_read(record), *(f"Warning: {text}" for text in warnings)])


def _pop_group(options: OptionValues, group: Sequence[Flag]) -> OptionValues:
    """Remove the options of one group of flags, and return them."""
    return {flag.name: options.pop(flag.name) for flag in group if flag.name in options}


def _with_origin(result: Result, request: Request, reading: OptionValues) -> Result:
    """Add what only the command line knows: the reading options, and the study's keys that went unused."""
    notes = result.notes
    if request.unused:
        notes += (f"Not used by this command, though the study sets it: {', '.join(request.unused)}.",)
    return dataclasses.replace(result, settings=result.settings | {"reading": plain(reading)}, notes=notes)


def _check_names_on_leader(delivery: Delivery, folder: Path) -> None:
    """Check the folder on the process that will write it, so that all processes learn of a refusal."""
    from .._runtime.hosts import from_leader

    def check() -> bytes:
        delivery.check_names(folder)
        return b""

    from_leader(check)


def _compute(
    delivery: Delivery, record: Record, options: OptionValues, folder: Path, locks: ExitStack | None
) -> Result:
    """Check the folder, and call the public function that has the command's name.

    `locks` keeps the folder's lock until the results are written. It is None when several processes share
    the run, which then takes the lock itself.
    """
    command = delivery.command
    if locks is None:
        _check_names_on_leader(delivery, folder)
    else:
        locks.enter_context(claim(folder))
        delivery.check_names(folder)
        delivery.check_study(folder, record)
    if command.resumes:
        options = options | {"checkpoint": folder, "overwrite": delivery.overwrite}
    with stage(f"running {command.name}"):
        function = getattr(koopjax, command.name)
        preparing = None if delivery.formats is None else prepare_report_in_background(command.name)
        result = function(record, **options)
        if preparing is not None:
            preparing.join()
        return result


def analyse(
    invocation: Invocation,
    tables: Callable[[OptionValues], Sequence[str]],
    disagrees: Callable[[_ResultT], bool] | None = None,
    follow_up: Callable[[Record, OptionValues], Callable[[_ResultT], Result]] | None = None,
) -> int:
    """Run the public function that has the command's name, deliver its result, and return the exit status.

    Args:
        invocation: The parsed command line.
        tables: Gives the names of the CSV tables that the function's options may lead to, so that a clash
            with a user's file is refused before the work.
        disagrees: Says whether a result fails `--strict`, for a command that has that flag.
        follow_up: For flags that ask for more than the function does. Before the work, it removes those
            from the options and checks them against the record. What it returns then completes the result.
    """
    command = invocation.command
    request = resolve(invocation)
    options = dict(request.options)
    reading = _pop_group(options, READING)
    output = _pop_group(options, OUTPUT)
    hosts = _pop_group(options, HOSTS)
    if "inputs" in reading:
        options["inputs"] = reading["inputs"]
    formats = figure_formats(output.get("figures", "png"))
    delivery = Delivery(
        command,
        tables(options),
        formats if output.get("report", True) else None,
        output.get("overwrite", False),
        str(request.file or ""),
    )
    takes_hosts = HOSTS in command.groups.values()
    cluster = process.hosts_wanted(**hosts, device=options.get("device", "auto")) if takes_hosts else None
    with showing_progress():
        record = request.read(reading)
    complete = None if follow_up is None else follow_up(record, options)
    is_leader = cluster is None or process.join_hosts(cluster)
    if "out" in output:
        folder = Path(output["out"])
    else:
        folder = default_folder(command.name, request.name, record, options)

    progress = showing_progress(briefing(record, record.warnings)) if is_leader else nullcontext()
    with ExitStack() as locks, progress:
        own_locks = locks if cluster is None else None
        try:
            result = _compute(delivery, record, options, folder, own_locks)
        except FolderHoldsMore as refusal:
            if "out" in output:
                raise
            # The default folder holds a longer run of this study, so the shorter one goes beside it.
            folder = folder.with_name(f"{folder.name}-{refusal.samples}")
            result = _compute(delivery, record, options, folder, own_locks)
        if complete is not None:
            result = complete(cast("_ResultT", result))
        if cluster is not None:
            process.leave_hosts()
        if is_leader:
            locks.enter_context(claim(folder))
            delivery.check_study(folder, record, result.settings)
            delivery.deliver(_with_origin(result, request, reading), folder)
    fails = output.get("strict", False) and disagrees is not None and disagrees(cast("_ResultT", result))
    return 1 if fails else 0
