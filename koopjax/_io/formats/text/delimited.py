"""Delimited text. Its layout is found from the first lines, and pyarrow parses the rest."""

import io
import itertools
import re
from collections import Counter
from typing import IO, Any

import numpy as np

from ...._errors import InputError
from ...options import Request, along_columns
from ...table import Log, Table, counted
from . import cells, headers
from .decoding import check_first_line, read_utf8
from .even import has_stray_rows, parse_even
from .fields import SPACE, find_delimiter, lines_of, spaced_names, split
from .preamble import LABVIEW, from_labview, stated_steps
from .rows import from_cells, holds_sample, named_columns, row_numbers, sample_columns
from .sideways import is_wide, upright
from .wide import load_wide

_TOP = 2**22  # bytes in which the layout is looked for
_LONGEST_PREAMBLE = 2000  # lines


def _aligned(block: list[list[str]], body: list[list[str]], delimiter: str, log: Log) -> list[list[str]]:
    """The header, checked against the number of fields below it."""
    width = Counter(
        max((i + 1 for i, c in enumerate(row) if c.strip()), default=0) for row in body
    ).most_common(1)[0][0]
    if not block:
        return block
    names = block[-1]
    if len(names) == width - 1:
        first = [row[0].strip() for row in body[:5]]
        if all(cells.kind_of(cell) == "stamp" for cell in body[0][:2]):
            return [[row[0], *row] for row in block]  # one name over a date and a time of day
        bases = (0, 1) if delimiter == SPACE else (1,)
        if any(first == [str(n + base) for n in range(len(first))] for base in bases):
            return [["", *row] for row in block]  # R and pandas name no column of row numbers
    mismatch = f"The header has {counted(len(names), 'name')}, but the rows have {counted(width, 'field')}"
    if delimiter == SPACE and len(names) != width:
        log.warnings.append(f"{mismatch}, so it was not used. Put quotes around names that hold spaces.")
        return []
    if len(names) < width:
        raise InputError(
            f"{mismatch}. Give each column a name, and if numbers have decimal commas, separate the "
            "fields with semicolons."
        )
    if any(names[max(map(len, body)) :]):
        log.warnings.append(
            f"{mismatch}. Names were matched from the left; quote any that hold {delimiter!r}."
        )
    return block


def _check_ending(data: bytes, delimiter: str, width: int, log: Log) -> None:
    """Refuse a file that stops in the middle of a row or of a number, and warn where it only may."""
    if data.endswith((b"\n", b"\r")):
        return
    lines = data.decode(errors="ignore").splitlines()[1:][-21:]
    *before, last = [split(line, delimiter) for line in lines] or [[]]
    before = [
        row for row in before if (len(row) == width and cells.is_value(row[-1])) or row[width - 1 :] == [""]
    ]
    if not before or headers.is_comment(last) or not re.match(r"\s*[\"+-]?[\d.]", lines[-1]):
        return
    cut = len(last) < width
    if not cut and len(before) > 5 and all(len(last[-1]) < len(row[-1]) for row in before):
        try:
            *earlier, final = (float(row[-1].replace(",", ".")) for row in (*before, last))
            is_odd = abs(final - earlier[-1]) > 10 * np.ptp(earlier) > 0
        except ValueError:
            is_odd = False
        # Only the start of a number like those above can be what a cut left, and 0 may be a true value.
        stub = last[-1].strip()
        cut = is_odd and stub != "0" and any(r[-1].strip().startswith(stub) for r in before)
        if is_odd and not cut:
            log.warnings.append(
                f"The file ends without a line break, on {stub!r}, which is unlike the values above it. "
                "If it was cut off there, delete that line."
            )
    if cut:
        raise InputError(
            f"The file is truncated: its last line stops at {lines[-1][-30:]!r}, in field {len(last)} of "
            f"{width}. Copy it again, or delete that line."
        )


def _parse_even(
    body: memoryview | bytes, delimiter: str, first: list[str], mark: str, log: Log
) -> tuple[list[Any], np.ndarray | None] | None:
    """Parse at speed, if need be after taking out the rows that hold no sample."""
    between = "\t" if delimiter == SPACE else delimiter
    if delimiter == SPACE:
        body = b"\n".join(b"\t".join(line.split()) for line in io.BytesIO(body))
    ending = bytes(body[-256:])
    parsed = parse_even(
        body[: len(body) - max(len(ending) - len(ending.rstrip(b"\r\n")) - 1, 0)], between, first, mark
    )
    if parsed and not has_stray_rows(parsed, first):
        return parsed, None
    lines = bytes(body).splitlines()
    keep = [line[:1].isdigit() or holds_sample(split(line.decode(), delimiter)) for line in lines]
    parsed = parse_even(b"\n".join([*itertools.compress(lines, keep), b""]), between, first, mark)
    return (parsed, row_numbers(keep, log)) if parsed else None


def _parse_uneven(
    body: bytes, delimiter: str, width: int, first_line: int, log: Log
) -> tuple[list[Any], np.ndarray | None]:
    rows = [split(line, delimiter) for line, _ in lines_of(body)]
    for number, row in enumerate(rows, first_line):
        if len(row) == width or not holds_sample(row):
            continue
        if any(cell.strip() for cell in row[width:]) and not headers.is_comment(row[width:]):
            raise InputError(
                f"Line {number:,} has {len(row)} fields, but the other rows have {width}. Mend or delete it."
            )
        if delimiter == SPACE and len(row) < width:
            row[1:] = ["nan"]  # nothing shows which field is absent
    return sample_columns(rows, width, log)


def _top_lines(data: memoryview) -> list[tuple[str, int]]:
    """The first lines and their ends: enough that most of them lie below any preamble."""
    lines = lines_of(bytes(data[:_TOP]))
    top = list(itertools.islice(lines, _LONGEST_PREAMBLE))
    lead = next((n for n, (line, _) in enumerate(top) if re.match(r"\s*[\"+-]?\d", line)), 0)
    count = max(headers.SAMPLE_ROWS, 3 * lead)
    top = [*top[:count], *itertools.islice(lines, max(count - len(top), 0))]
    return top[:-1] if len(data) > _TOP else top  # the last may be cut


def load(file: IO[bytes], asked: Request, log: Log) -> Table:
    data, decimal = read_utf8(file, log), asked.decimal
    steps: dict[str, float] = {}
    if data[: len(LABVIEW)] == LABVIEW:
        plain, steps = from_labview(bytes(data))
        data = memoryview(plain)
    if table := load_wide(data, asked, log):
        return table
    check_first_line(bytes(data[: 2**20]))
    top = _top_lines(data)
    lines = [line for line, _ in top]
    if not any(line.strip() for line in lines):
        raise InputError("The file is empty. Export the recording again.")
    delimiter = find_delimiter(lines, decimal)
    rows = [split(line, delimiter) for line in lines]
    looks_turned = is_wide(rows) and top[-1][1] * max(map(len, rows)) > len(data) * len(rows)
    if along_columns(asked.time_axis) or (looks_turned and asked.time_axis is None):
        every = [split(line, delimiter) for line, _ in lines_of(bytes(data))]
        if turned := upright(every, asked.time_axis, log):
            return from_cells(turned, decimal, log)
    start = headers.data_start(rows, log)
    sample = [row for row in rows[start:] if holds_sample(row)] or rows[start:]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    above = [spaced_names(line, width) for line in lines[:start]] if delimiter == SPACE else rows[:start]
    used = max(i + 1 for row in sample for i, cell in enumerate(row[:width]) if cell.strip())
    block = _aligned(headers.header_rows(above, used, log), sample, delimiter, log)
    _check_ending(bytes(data[-(2**18) :]), delimiter, width, log)
    if block and delimiter != SPACE:
        width = max(width, min(len(block[-1]), max(map(len, sample))))
    marks = cells.find_decimal(sample[:100], decimal, "," if delimiter == ";" else ".")
    if marks.mark == ",":
        log.notes.append("Numbers were read with a decimal comma.")

    body = data[top[start - 1][1] if start else 0 :]
    first = [*sample[0], *[""] * width][:width]
    even = _parse_even(body, delimiter, first, marks.mark, log)
    parsed, index = even or _parse_uneven(bytes(body), delimiter, width, start + 1, log)
    steps = steps or stated_steps(lines[:start])
    return Table(named_columns(parsed, block, marks, log), steps=steps, index=index)
