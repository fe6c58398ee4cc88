"""Find where a table's data start, and what the rows above them say about each column."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._errors import InputError
from ... import kinds
from ...cells import Cell, CellKind, is_value, kind_of
from ...table import Log, counted

Row = Sequence[Cell]
Rows = Sequence[Row]

# The layout of a table is worked out from this many rows at its top.
TOP_ROWS = 400
# What opens a comment. A spreadsheet's error, such as #DIV/0! or #N/A, does not.
COMMENT_MARK = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/?[AV]\b)+|%+|//|!)\s*")
# A first row of whole numbers is compared with this many rows below it.
_COMPARED_ROWS = 20
# It stands apart from them if it is this many times further from the next row than any of their steps.
_APART_FACTOR = 10


class Heading(NamedTuple):
    """What a header says about one column. The fields are those of `Column`."""

    name: str
    unit: str = ""
    hint: str = ""


def text_of(cell: object) -> str:
    """Return a cell as text on one line. A whole number has no decimals."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else re.sub(r"\s*[\r\n]+\s*", " ", str(cell)).strip()


def is_comment(row: Row) -> bool:
    return bool(row) and isinstance(row[0], str) and bool(COMMENT_MARK.match(row[0]))


def is_blank(row: Row) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in row)


def numbers_are_names(first: Row, below: Rows) -> bool:
    """Return whether a first row of whole numbers holds names, such as bus numbers, and not a sample."""
    names = {position: text for position, cell in enumerate(first) if (text := text_of(cell))}
    second = below[0] if below else ()
    if any(kinds.names_time(names.get(at, "")) and is_value(cell) for at, cell in enumerate(second)):
        return True
    if len(set(names.values())) != len(names) or not all(re.fullmatch("[0-9]+", n) for n in names.values()):
        return False
    has_blank_corner = 0 not in names
    try:
        values = np.array(
            [[float(str(row[at]).replace(",", ".")) for at in names] for row in below[:_COMPARED_ROWS]]
        )
    except (ValueError, IndexError):
        return has_blank_corner
    if len(values) < 3:
        return False
    numbers = np.array([float(name) for name in names.values()])
    steps = np.diff(values, axis=0)
    counts_up = len(numbers) > 1 and numbers[0] <= 1 and (np.diff(numbers) == 1).all()
    stands_apart = np.abs(numbers - values[0]) > _APART_FACTOR * np.abs(steps).max(axis=0)
    if (values == np.round(values)).all():
        # Among whole numbers, up to three in succession may be a sample by chance.
        return bool(counts_up and (len(numbers) > 3 or stands_apart[1:].all()))
    if has_blank_corner:
        return True
    starts_a_clock = steps[0, 0] > 0 and np.allclose(steps[:, 0], values[0, 0] - numbers[0], rtol=0.1, atol=0)
    return not starts_a_clock and bool(counts_up or stands_apart.all())


def _data_columns(value_positions: list[set[int]]) -> list[int]:
    """Return the columns that hold a value in at least half of the lower rows, which lie below any header."""
    rows = [positions for positions in value_positions if positions]
    lower = rows[len(rows) // 2 :]
    return [at for at in sorted(set().union(*lower)) if 2 * sum(at in row for row in lower) >= len(lower)]


def find_data_start(rows: Rows, log: Log) -> int:
    """Return the first of a table's top rows that looks like the last of them, and so is a sample."""
    cell_kinds = [[] if is_comment(row) else [kind_of(cell) for cell in row] for row in rows]
    value_positions = [
        {at for at, kind in enumerate(row) if kind in (CellKind.NUMBER, CellKind.STAMP)} for row in cell_kinds
    ]
    columns = _data_columns(value_positions)
    if not columns:
        raise InputError(
            f"No rows of numbers were found in the first {counted(len(rows), 'line')}. koopjax needs a "
            "table with one row a sample and one column a channel."
        )

    def may_be_sample(row: int) -> bool:
        found = cell_kinds[row]
        with_text = [at for at in columns if at < len(found) and found[at] is CellKind.TEXT]
        return bool(found) and columns[0] not in with_text and 2 * len(with_text) < len(columns)

    def fills_most_columns(positions: set[int]) -> bool:
        return 2 * len(positions.intersection(columns)) > len(columns)

    full = (
        row for row in range(len(rows)) if may_be_sample(row) and fills_most_columns(value_positions[row])
    )
    start = next(full, None)
    if start is None:
        start = next(row for row, positions in enumerate(value_positions) if positions)
    # The first samples may lack most of their values.
    while (
        start
        and may_be_sample(start - 1)
        and not is_blank(rows[start - 1])
        and len(rows[start - 1]) > columns[-1]
    ):
        start -= 1
    if start > 1:
        above = rows[start - 1]
        if fills_most_columns({at for at in value_positions[start - 1] if not text_of(above[at]).isdigit()}):
            log.warnings.append(
                f"The row that starts with {text_of(above[0])[:40]!r} was taken as part of the header. "
                "If it is a sample, mend the text in it."
            )
    has_names = start and cell_kinds[start - 1].count(CellKind.TEXT) >= len(columns)
    if not has_names and numbers_are_names(
        rows[start], [row for row in rows[start + 1 :] if not is_blank(row)]
    ):
        log.notes.append("The first row of whole numbers was taken as the columns' names.")
        start += 1
    return start


def _unit_share(row: Sequence[str]) -> float:
    """Return the share of a row's cells that are units, or 0 unless most of them are."""
    cells = [cell for cell in row if cell]
    units = sum(kinds.is_unit(cell) or cell[0] + cell[-1] in ("[]", "()") for cell in cells)
    # Names such as V, A and W are units too, but no unit is called time.
    is_row_of_names = any(cell.casefold() in ("t", "time") for cell in cells)
    return units / len(cells) if 2 * units > len(cells) and not is_row_of_names else 0.0


def _is_commented_header(cells: list[str], width: int) -> bool:
    """Return whether a comment has a name for each column, as np.savetxt writes, and is no "key: value"."""
    return sum(map(bool, cells)) == width and not any(
        cell.endswith(":") or cell == "=" for cell in cells[:width]
    )


def header_rows(above: Rows, width: int, log: Log) -> list[list[str]]:
    """Return the header among the rows above the data, without titles, comments and ruled lines.

    The rows are examined upwards from the data, until one is found that cannot belong to the header.
    """
    header: list[list[str]] = []
    for row in reversed(above):
        cells = [text_of(cell) for cell in row]
        # A row of units needs a row of names above it.
        has_names = bool(header) and not _unit_share(header[0])
        if is_comment(row):
            cells[0] = COMMENT_MARK.sub("", cells[0], count=1)
            if has_names or not _is_commented_header(cells, width):
                continue
        filled = sum(map(bool, cells))
        if has_names and not filled:
            break
        if all(re.fullmatch(r"[-=_:]{3,}|", cell) for cell in cells):
            continue
        has_only_first_cell = filled == 1 < width and bool(cells[0])
        is_title = cells[0].endswith(":") or (has_only_first_cell and len(cells) != width)
        if header and (is_title or has_only_first_cell or len(cells) < width or any(cells[width:])):
            break
        if is_title or (has_only_first_cell and not kinds.names_time(cells[0])):
            continue
        header.insert(0, cells)
        if width == 1 and not _unit_share(cells):
            break
    if skipped := sum(not is_blank(row) for row in above) - len(header):
        log.notes.append(f"Skipped {counted(skipped, 'title or comment row')} above the data.")
    return header


def _fill_merged_cells(row: Sequence[str]) -> list[str]:
    """Return the row with each cell's text repeated over the blanks to its right."""
    filled: list[str] = []
    for cell in row:
        filled.append(cell or (filled[-1] if filled else ""))
    return filled


def parse_headings(header: Sequence[Sequence[str]], width: int) -> list[Heading]:
    """Return a name, a unit and a hint for each column.

    One row gives the names, and another may give the units. Any other row joins the names if that tells
    more of them apart. Otherwise it becomes a hint if it is below the names, and is ignored if above.
    """
    rows = [[*row, *[""] * width][:width] for row in header]
    if not rows:
        return [Heading("")] * width
    units = [""] * width
    unit_row = max(range(1, len(rows)), key=lambda index: (_unit_share(rows[index]), index), default=0)
    if unit_row and _unit_share(rows[unit_row]):
        units = [cell.strip("[]() ") for cell in rows.pop(unit_row)]

    def fitness_as_names(index: int) -> tuple[bool, bool, int]:
        row = rows[index]
        return any(map(kinds.names_time, row)), not any(map(is_value, row)), sum(map(bool, row))

    name_row = max(range(len(rows)), key=fitness_as_names)
    rows[:name_row] = map(_fill_merged_cells, rows[:name_row])

    def joined(indices: list[int]) -> list[str]:
        parts = ([rows[index][column] for index in sorted(indices)] for column in range(width))
        return [" ".join(dict.fromkeys(filter(None, part))) for part in parts]

    used = [name_row]
    for index in range(len(rows)):
        if index != name_row and len(set(joined([*used, index]))) > len(set(joined(used))):
            used.append(index)
    hints = joined([index for index in range(name_row, len(rows)) if index not in used])
    return [
        Heading(name, unit.strip("-") or kinds.unit_in(name), hint)
        for name, unit, hint in zip(joined(used), units, hints, strict=True)
    ]
