"""Turn a table into a `Record`: find its time and its runs, put its rows in order, and choose channels."""

import dataclasses

from .._errors import InputError
from .._text import listing
from . import kinds
from .channels.block import record_from_block
from .channels.columns import record_from_columns
from .layout.clocks import on_one_clock
from .layout.long_tables import pivot_by_order, pivot_by_time
from .layout.runs import find_runs
from .options import ReadOptions
from .record import Record
from .replays import with_replay_marked
from .table import Log, Table
from .timing.irregular import resample
from .timing.stamps import find_stamps
from .timing.timeline import timeline_from_rows, timeline_from_stamps


def _check_absent_time(table: Table, options: ReadOptions, log: Log) -> None:
    """Say so if the options or the columns' names expect a time, though none was found."""
    if options.time_unit:
        raise InputError("--time-unit was given, but no time column was found. Name it with --time.")
    named = [column.name for column in table.columns if kinds.names_time_plainly(column.name, column.unit)]
    if named and options.time is None:
        log.warnings.append(f"{listing(named)} could not be read as advancing time, so gaps cannot be seen.")


def clean(table: Table, options: ReadOptions, log: Log) -> Record:
    """Return the record that a table holds, with every decision in `log` among its notes and warnings."""
    if table.length < 2:
        raise InputError("There are fewer than two rows of data. A record needs one row a sample.")
    stamps = find_stamps(table, options, log)
    if stamps and not table.block:
        table, stamps = on_one_clock(table, stamps, options, log)
    time_columns = stamps.columns if stamps else []
    other_columns = [column for column in table.columns if column not in time_columns]
    runs, run_columns = find_runs(other_columns, stamps.seconds if stamps else None, options, log)
    signals = [column for column in other_columns if column not in run_columns]
    table = dataclasses.replace(table, columns=signals)
    if not signals and not table.block:
        role = "runs" if run_columns else "time"
        raise InputError(f"The only column is taken for {role}. If it is a signal, give --{role} none.")

    if stamps is None:
        _check_absent_time(table, options, log)
        if not run_columns:
            table = pivot_by_order(table, log)
        timeline = timeline_from_rows(table, runs, options, log)
    else:
        table, seconds, runs = pivot_by_time(table, stamps, runs, log)
        timeline = timeline_from_stamps(table, seconds, runs, options, log)

    if table.block:
        record = record_from_block(table.block, time_columns + run_columns, timeline, options, log)
    else:
        record = record_from_columns(table.columns, timeline, options, log)
    dropped_in_file_order = {name: log.dropped[name] for name in record.columns if name in log.dropped}
    record = dataclasses.replace(
        record,
        has_runs=timeline.has_runs,
        dropped=dropped_in_file_order | log.dropped,
        notes=tuple(dict.fromkeys(log.notes)),
        warnings=tuple(dict.fromkeys(log.warnings)),
    )
    record = with_replay_marked(record)
    # Resampling comes last, since it needs unwrapped angles and no missing values.
    return resample(record) if timeline.is_irregular else record
