"""Load delimited text. Its layout is found from the first lines, and the rest is then parsed in bulk."""

import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import IO

import numpy as np

from ...._errors import InputError
from ...cells import CellKind, find_decimal_mark, is_value, kind_of
from ...options import ReadOptions, along_columns
from ...table import Log, Table, counted
from . import arrow, headers
from .decoding import LONGEST_LINE_BYTES, check_first_line, read_utf8
from .fields import SPACE, find_delimiter, lines_with_ends, split_line, split_spaced_header
from .preamble import LABVIEW_SIGNATURE, labview_as_table, stated_steps
from .rows import (
    DECIMAL_PROBE_ROWS,
    Body,
    body_from_rows,
    holds_sample,
    kept_row_numbers,
    named_columns,
    table_from_cells,
)
from .transposing import has_few_rows, transposed_if_needed
from .wide import load_wide

# The data must start within this many lines, and the layout is looked for in this many bytes.
MAX_PREAMBLE_LINES = 2000
_TOP_BYTES = 2**22
# The last line is compared with up to this many rows above it, which are looked for in this many bytes.
_COMPARED_ROWS = 20
_ENDING_BYTES = 2**18
# A short last value is suspect if more than `_MIN_COMPARED_ROWS` values above it are all longer, and it is
# `_ODD_VALUE_FACTOR` times as far from them as they are from each other.
_MIN_COMPARED_ROWS = 5
_ODD_VALUE_FACTOR = 10


def _commonest(counts: Iterable[int]) -> int:
    return Counter(counts).most_common(1)[0][0]


def _filled_width(row: list[str]) -> int:
    """Return the number of fields up to the last one that is not empty."""
    return max((number for number, cell in enumerate(row, 1) if cell.strip()), default=0)


def _match_header(
    header: list[list[str]], samples: list[list[str]], delimiter: str, log: Log
) -> list[list[str]]:
    """Return the header, checked and if possible mended against the number of fields below it."""
    if not header:
        return header
    width = _commonest(map(_filled_width, samples))
    names = header[-1]
    if len(names) == width - 1:
        if all(kind_of(cell) is CellKind.STAMP for cell in samples[0][:2]):
            return [[row[0], *row] for row in header]  # one name stands over a date and a time of day
        # R and pandas give no name to a column of row numbers, which start from 1 and from 0.
        first_cells = [row[0].strip() for row in samples[:5]]
        for first_number in (0, 1) if delimiter == SPACE else (1,):
            if first_cells == [str(first_number + row) for row in range(len(first_cells))]:
                return [["", *row] for row in header]
    mismatch = f"The header has {counted(len(names), 'name')}, but the rows have {counted(width, 'field')}"
    if delimiter == SPACE and len(names) != width:
        log.warnings.append(f"{mismatch}, so it was not used. Put quotes around names that hold spaces.")
        return []
    if len(names) < width:
        raise InputError(
            f"{mismatch}. Give each column a name, and if numbers have decimal commas, separate the "
            "fields with semicolons."
        )
    if any(names[max(map(len, samples)) :]):
        log.warnings.append(
            f"{mismatch}. Names were matched from the left; quote any that hold {delimiter!r}."
        )
    return header


def _looks_cut_short(last: str, above: list[str]) -> bool:
    """Return whether the file's last value is shorter than those above it, and far from them."""
    if len(above) <= _MIN_COMPARED_ROWS or not all(len(last) < len(cell) for cell in above):
        return False
    try:
        *earlier, final = (float(cell.replace(",", ".")) for cell in (*above, last))
    except ValueError:
        return False
    return bool(abs(final - earlier[-1]) > _ODD_VALUE_FACTOR * np.ptp(earlier) > 0)


def _check_ending(ending: bytes, delimiter: str, width: int, log: Log) -> None:
    """Refuse a file that stops in the middle of a row, and warn if it may stop in the middle of a number."""
    if ending.endswith((b"\n", b"\r")):
        return
    # The first line of the ending may be only part of one.
    lines = ending.decode(errors="ignore").splitlines()[1:][-_COMPARED_ROWS - 1 :]
    *above, last = [split_line(line, delimiter) for line in lines] or [[]]
    above = [row for row in above if len(row) == width and (is_value(row[-1]) or row[-1] == "")]
    if not above or headers.is_comment(last) or not re.match(r"\s*[\"+-]?[\d.]", lines[-1]):
        return
    if len(last) < width:
        raise InputError(
            f"The file is truncated: its last line stops at {lines[-1][-30:]!r}, in field {len(last)} of "
            f"{width}. Copy it again, or delete that line."
        )
    if _looks_cut_short(last[-1], [row[-1] for row in above]):
        log.warnings.append(
            f"The file ends without a line break, on {last[-1].strip()!r}, which is unlike the values above "
            "it, and was kept. If the file was truncated there, delete that line."
        )


def _without_final_blank_lines(text: memoryview | bytes) -> memoryview | bytes:
    ending = bytes(text[-256:])
    line_breaks = len(ending) - len(ending.rstrip(b"\r\n"))
    return text[: len(text) - max(line_breaks - 1, 0)]


def _parse_in_bulk(
    text: memoryview | bytes, delimiter: str, first_row: list[str], mark: str, log: Log
) -> Body | None:
    """Return the samples as pyarrow parses them, or None if they do not all have the same fields."""
    separator = delimiter
    if delimiter == SPACE:
        separator = "\t"
        text = b"\n".join(b"\t".join(line.split()) for line in io.BytesIO(text))
    columns = arrow.parse_rows(_without_final_blank_lines(text), separator, first_row, mark)
    if columns and not arrow.may_have_stray_rows(columns, first_row):
        return Body(columns, None)
    # Try again without the rows that hold no sample.
    lines = bytes(text).splitlines()
    is_kept = [line[:1].isdigit() or holds_sample(split_line(line.decode(), delimiter)) for line in lines]
    columns = arrow.parse_rows(
        b"\n".join([*itertools.compress(lines, is_kept), b""]), separator, first_row, mark
    )
    return Body(columns, kept_row_numbers(is_kept, log)) if columns else None


def _parse_line_by_line(text: bytes, delimiter: str, width: int, first_line_number: int, log: Log) -> Body:
    """Return the samples of rows that differ in length. Short rows have missing values."""
    rows = [split_line(line, delimiter) for line, _ in lines_with_ends(text)]
    for number, row in enumerate(rows, first_line_number):
        if len(row) == width or not holds_sample(row):
            continue
        if any(cell.strip() for cell in row[width:]) and not headers.is_comment(row[width:]):
            raise InputError(
                f"Line {number:,} has {len(row)} fields, but the other rows have {width}. Mend or delete it."
            )
        if delimiter == SPACE and len(row) < width:
            row[1:] = ["nan"]  # nothing shows which field is absent
    return body_from_rows(rows, width, log)


def _top_lines(data: memoryview) -> tuple[list[str], list[int]]:
    """Return the first lines, enough that most lie below any preamble, and the offset after each."""
    remaining = lines_with_ends(bytes(data[:_TOP_BYTES]))
    top = list(itertools.islice(remaining, MAX_PREAMBLE_LINES))
    preamble = next((number for number, (line, _) in enumerate(top) if re.match(r"\s*[\"+-]?\d", line)), 0)
    count = max(headers.TOP_ROWS, 3 * preamble)
    top = [*top[:count], *itertools.islice(remaining, max(count - len(top), 0))]
    if len(data) > _TOP_BYTES:
        top = top[:-1]  # the last may be cut
    return [line for line, _ in top], [end for _, end in top]


def _may_have_channels_in_rows(top_rows: list[list[str]], top_bytes: int, total_bytes: int) -> bool:
    width = max(map(len, top_rows))
    estimated_length = len(top_rows) * total_bytes / top_bytes
    return has_few_rows(len(top_rows), width) and estimated_length < width


def load(file: IO[bytes], options: ReadOptions, log: Log) -> Table:
    """Return the table in a text file."""
    data = read_utf8(file, log)
    labview_steps: dict[str, float] = {}
    if data[: len(LABVIEW_SIGNATURE)] == LABVIEW_SIGNATURE:
        plain, labview_steps = labview_as_table(bytes(data))
        data = memoryview(plain)
    if table := load_wide(data, options, log):
        return table
    check_first_line(bytes(data[:LONGEST_LINE_BYTES]))
    lines, line_ends = _top_lines(data)
    if not any(line.strip() for line in lines):
        raise InputError("The file is empty. Export the recording again.")
    delimiter = find_delimiter(lines, options.decimal)
    rows = [split_line(line, delimiter) for line in lines]
    may_be_transposed = options.time_axis is None and _may_have_channels_in_rows(
        rows, line_ends[-1], len(data)
    )
    if along_columns(options.time_axis) or may_be_transposed:
        all_rows = [split_line(line, delimiter) for line, _ in lines_with_ends(bytes(data))]
        if transposed := transposed_if_needed(all_rows, options.time_axis, log):
            return table_from_cells(transposed, options.decimal, log)

    start = headers.find_data_start(rows, log)
    samples = [row for row in rows[start:] if holds_sample(row)] or rows[start:]
    width = _commonest(map(len, samples))
    above = (
        [split_spaced_header(line, width) for line in lines[:start]] if delimiter == SPACE else rows[:start]
    )
    header = headers.header_rows(above, max(_filled_width(row[:width]) for row in samples), log)
    header = _match_header(header, samples, delimiter, log)
    _check_ending(bytes(data[-_ENDING_BYTES:]), delimiter, width, log)
    if header and delimiter != SPACE:
        # A last column that is mostly empty may be left off most rows.
        width = max(width, min(len(header[-1]), max(map(len, samples))))
    decimal = find_decimal_mark(
        samples[:DECIMAL_PROBE_ROWS], options.decimal, "," if delimiter == ";" else "."
    )
    if decimal.character == ",":
        log.notes.append("Numbers were read with a decimal comma.")

    text = data[line_ends[start - 1] if start else 0 :]
    first_row = [*samples[0], *[""] * width][:width]
    body = _parse_in_bulk(text, delimiter, first_row, decimal.character, log)
    if body is None:
        body = _parse_line_by_line(bytes(text), delimiter, width, start + 1, log)
    columns = named_columns(body, header, decimal, log)
    steps = labview_steps or stated_steps(lines[:start])
    return Table(columns, stated_steps=steps, row_numbers=body.row_numbers)
