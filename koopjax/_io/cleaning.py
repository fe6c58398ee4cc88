"""From a table to a Record, in one pass: stamps, runs, one row a sample, the timeline, then the channels."""

import dataclasses

from .._errors import InputError
from .._text import listing
from . import kinds
from .channels.bulk import from_block
from .channels.choice import from_columns
from .layout.clocks import on_one_clock
from .layout.pivot import pivoted, pivoted_in_order
from .layout.runs import find_runs
from .options import Request
from .record import Record
from .replays import with_replay_marked
from .table import Log, Table
from .timing import timeline
from .timing.stamps import find_stamps


def _check_timeless(table: Table, asked: Request, log: Log) -> None:
    if asked.time_unit:
        raise InputError("--time-unit was given, but no time column was found. Name it with --time.")
    named = [c.name for c in table.columns if kinds.names_time_plainly(c.name, c.unit)]
    if named and asked.time is None:
        log.warnings.append(f"{listing(named)} could not be read as advancing time, so gaps cannot be seen.")


def clean(table: Table, asked: Request, log: Log) -> Record:
    if table.length < 2:
        raise InputError("There are fewer than two rows of data. A record needs one row a sample.")
    stamps = find_stamps(table, asked, log)
    if stamps and not table.block:
        table, stamps = on_one_clock(table, stamps, asked, log)
    clocks = stamps.columns if stamps else []
    rest = [column for column in table.columns if column not in clocks]
    runs, labels = find_runs(rest, stamps.seconds if stamps else None, asked, log)
    table = dataclasses.replace(table, columns=[c for c in table.columns if c not in clocks + labels])
    if not table.columns and not table.block:
        remedy = "give --runs none" if labels else "give --time none"
        raise InputError(
            f"The only column is taken for {'runs' if labels else 'time'}. If it is a signal, {remedy}."
        )
    if stamps is None:
        _check_timeless(table, asked, log)
        table = table if labels else pivoted_in_order(table, log)
        line = timeline.from_rows(table, runs, asked, log)
    else:
        table, seconds, runs = pivoted(table, stamps, runs, log)
        line = timeline.from_stamps(table, seconds, runs, asked, log)
    if table.block:
        record = from_block(table.block, clocks + labels, line, asked, log)
    else:
        record = from_columns(table.columns, line, asked, log)
    in_order = {name: log.dropped[name] for name in record.columns if name in log.dropped}
    record = dataclasses.replace(
        record,
        has_runs=bool(line.run[0] != line.run[-1]),
        time=line.end_to_end(record.time),
        dropped=in_order | log.dropped,
        notes=tuple(dict.fromkeys(log.notes)),
        warnings=tuple(dict.fromkeys(log.warnings)),
    )
    return with_replay_marked(record)
