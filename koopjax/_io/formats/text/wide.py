"""The fast path for text with thousands of fields in a line, which is parsed row by row into one matrix."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from ...arrays import check_width
from ...options import Request, along_columns
from ...table import WIDE, Block, Column, Log, Table, check_size, notable
from .cells import Decimal, find_decimal, is_value, kind_of, typed
from .fields import find_delimiter, split
from .headers import COMMENT, SAMPLE_ROWS, numbers_are_names
from .preamble import stated_steps
from .sideways import could_be_time, has_few_rows, warn_of_turning

_START = 2000  # characters of a line that show its layout


def _lines(data: memoryview) -> Iterator[str]:
    return (str(line[0], errors="replace").rstrip("\r\n") for line in re.finditer(rb"[^\n]*\n|[^\n]+", data))


def _numbers(name: str, cells: list[str], marks: Decimal, log: Log) -> np.ndarray:
    try:
        return np.array(cells, float)
    except ValueError:
        return typed(name, cells, marks, log)


def _turned(values: np.ndarray, side: Column) -> Table:
    """A channel in each row, perhaps after its name."""
    if side.is_text:
        return Table([Column(name, row[1:]) for name, row in zip(side.data, values, strict=True)])
    return Table([Column("", row) for row in values])


def _as_block(values: np.ndarray, names: list[str], side: Column) -> Table:
    apart = {i: Column(names[i], values[:, i].copy()) for i in notable(len(names))} | {0: side}
    return Table(list(apart.values()), block=Block(values, names, apart))


def load_wide(data: memoryview, asked: Request, log: Log) -> Table | None:
    """The table if it is plain: comments, a row of names or none, and numbers from the second field on."""
    above = list(itertools.takewhile(COMMENT.match, _lines(data[: 2**16])))
    first = next(itertools.islice(_lines(data[: 2**18]), len(above), None), "")
    if len(first) < 2 * WIDE or len(above) > SAMPLE_ROWS:
        return None
    starts = [line[:_START] for line in itertools.islice(_lines(data), len(above), None)]
    while not starts[-1].strip():
        starts.pop()
    delimiter = find_delimiter(starts[:40], asked.decimal)
    top = [split(start, delimiter)[:-1] for start in starts[:20]]
    top = [row[: min(map(len, top))] for row in top]
    has_names = any(kind_of(cell) == "text" for cell in top[0][1:]) or numbers_are_names(top[0], top[1:])
    marks = find_decimal(top[has_names:], asked.decimal, "," if delimiter == ";" else ".")
    lines = itertools.islice(_lines(data), len(above), len(above) + len(starts))
    rows = (split(line.rstrip(delimiter), delimiter) for line in lines)
    head = next(rows)
    if len(head) <= WIDE or len(starts) <= has_names or not all(any(map(is_value, row)) for row in top[1:]):
        return None
    check_size(8 * len(head) * len(starts))
    own, cells = Log(), []
    values = np.full((len(starts) - has_names, len(head)), np.nan)
    for index, row in enumerate(rows if has_names else itertools.chain([head], rows)):
        if len(row) != len(head):
            return None
        cells.append(row[0])
        numbers = (_numbers if marks.mark == "." else typed)(f"of row {index + 1}", row[1:], marks, own)
        if numbers.dtype.kind != "f" or own.warnings:
            return None
        values[index, 1:] = numbers
    names = [name.strip() for name in head] if has_names else [""] * len(head)
    side = Column(names[0], typed(names[0], cells, marks, log))
    values[:, 0] = side.data if side.is_numeric else np.nan
    is_guessed = asked.time_axis is None and not has_names and has_few_rows(*values.shape)
    if is_guessed := is_guessed and not could_be_time(cells):
        warn_of_turning(*values.shape, log)
    if is_guessed or along_columns(asked.time_axis):
        table = None if has_names else _turned(values, side)
    else:
        check_width(len(head), "give --time-axis")
        table = _as_block(values, names, side)
    if table:
        table.steps = stated_steps(above)
    return table
