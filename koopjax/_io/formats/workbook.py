"""Load a sheet of an Excel or OpenDocument workbook."""

import datetime
from typing import IO

from ..._errors import InputError, suggest
from ..._text import listing
from ..cells import Cell, is_value
from ..options import ReadOptions
from ..table import Log, Table
from .text.rows import table_from_cells
from .text.transposing import transposed_if_needed

# A sheet holds data if it has more than this share of the largest sheet's rows of values.
_MIN_SHEET_SHARE = 0.1


def _as_cell(value: object) -> Cell:
    """Return a number as it is, and anything else as the text that a CSV file would hold."""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return value if isinstance(value, float | int) and not isinstance(value, bool) else str(value)


def _sheet_with_data(sheets: dict[str, list[list[Cell]]]) -> str:
    """Return the name of the one sheet that holds data."""
    sizes = {name: sum(any(map(is_value, row)) for row in rows) for name, rows in sheets.items()}
    names = [name for name, size in sizes.items() if size > _MIN_SHEET_SHARE * max(sizes.values())]
    if len(names) > 1:
        raise InputError(
            f"Several sheets hold data: {listing(names, 20)}. Choose one, as in --variable {names[0]!r}."
        )
    if not names:
        raise InputError("No sheet of the workbook holds numbers. Export the recording again.")
    return names[0]


def load(file: IO[bytes], options: ReadOptions, log: Log) -> Table:
    """Return the table on the sheet that `variable` names, or on the one sheet that holds data."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(file)
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if (wanted := options.variable) is not None:
        matches = [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
        if not matches:
            raise InputError(f"--variable: there is no sheet {wanted!r}. {suggest(wanted, names)}")
        names = matches[:1]
    sheets = {
        name: [list(map(_as_cell, row)) for row in book.get_sheet_by_name(name).to_python()] for name in names
    }
    name = _sheet_with_data(sheets)
    if len(book.sheet_names) > 1:
        log.notes.append(f"Read the sheet {name!r}; --variable chooses another.")
    rows = transposed_if_needed(sheets[name], options.time_axis, log) or sheets[name]
    return table_from_cells(rows, options.decimal, log)
