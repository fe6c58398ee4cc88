"""Excel and OpenDocument workbooks."""

import datetime
from typing import IO, Any

from ..._errors import InputError, suggest
from ..._text import listing
from ..options import Request
from ..table import Log, Table
from .text.cells import is_value
from .text.rows import from_cells
from .text.sideways import upright


def _cell(value: Any) -> Any:
    """Numbers stay numbers; all else becomes the text that a CSV would hold."""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return value if type(value) in (float, int, str) else str(value)


def _choose(sheets: dict[str, list[list[Any]]]) -> str:
    size = {name: sum(any(map(is_value, row)) for row in rows) for name, rows in sheets.items()}
    tables = [name for name in sheets if 10 * size[name] > max(size.values())]
    if len(tables) > 1:
        raise InputError(
            f"Several sheets hold data: {listing(tables, 20)}. Choose one, as in --variable {tables[0]!r}."
        )
    if not tables:
        raise InputError("No sheet of the workbook holds numbers. Export the recording again.")
    return tables[0]


def load(file: IO[bytes], asked: Request, log: Log) -> Table:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(file)
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if (variable := asked.variable) is not None:
        chosen = [name for name in names if name.strip().casefold() == variable.strip().casefold()]
        if not chosen:
            raise InputError(f"--variable: there is no sheet {variable!r}. {suggest(variable, names)}")
        names = chosen[:1]
    sheets = {
        name: [[_cell(value) for value in row] for row in book.get_sheet_by_name(name).to_python()]
        for name in names
    }
    name = _choose(sheets)
    if len(book.sheet_names) > 1:
        log.notes.append(f"Read the sheet {name!r}; --variable chooses another.")
    return from_cells(upright(sheets[name], asked.time_axis, log) or sheets[name], asked.decimal, log)
