"""Read cells of text as numbers, missing values, true/false or time stamps."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from . import kinds
from .table import Log, counted

Cell = str | float | None
"""What a text file, a sheet or a DataFrame holds in one place."""


class CellKind(Enum):
    """What a cell holds."""

    MISSING = auto()
    NUMBER = auto()
    STAMP = auto()
    TEXT = auto()


class MarkSource(Enum):
    """How a file's decimal mark is known: from an option, from its numbers, or not at all."""

    GIVEN = auto()
    SEEN = auto()
    ASSUMED = auto()


class DecimalMark(NamedTuple):
    """A file's decimal mark, "." or ",", and how it is known."""

    character: str
    source: MarkSource


MISSING_WORDS = frozenset(
    {"", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "<na>", "nat", "null", "none", "nil", "\\n", "missing"}
    | {"-", "--", "---", "–", "—", "?", ".", "*", "bad", "no data", "nodata", "invalid", "undefined"}
    | {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#null!", "#name?"}
    | {"inf", "+inf", "-inf", "infinity", "-infinity", "1.#inf", "-1.#inf", "1.#qnan", "-1.#ind", "-nan(ind)"}
)
_TRUTH_WORDS = {"true": True, "false": False, "yes": True, "no": False, "on": True, "off": False}
_TO_ASCII_SIGNS = str.maketrans({**dict.fromkeys("−‐‒–—", "-"), "’": "'"})
# Accountants write −9.0 as (9.0) or as 9.0-.
_LEDGER_SIGN = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]*\d[.,]?(?:[eE][+-]?\d+)?) ?([+-])")
_THOUSANDS_SEPARATOR = {".": ",", ",": "."}
# By decimal mark: the pattern of a number, and the translation that lets `float` read it.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eEdD][+-]?[0-9]+)?"
    )
    for mark, group in _THOUSANDS_SEPARATOR.items()
}
_TO_PLAIN_NUMBER = {
    mark: str.maketrans({mark: ".", group: None, " ": None, "'": None, "d": "e", "D": "e"})
    for mark, group in _THOUSANDS_SEPARATOR.items()
}
_NUMBER_WITH_UNIT = re.compile(r"([+-]?[\d.,]*\d(?:[eE][+-]?\d+)?-?) ?([^\d\s.,+-]\S*)")

# It allows one fraction at most, or a time and the numbers after it would pass for a single cell.
_TIME_OF_DAY = r"\d+(?::\d+){0,2}(?:[.,:]\d*|\.\d+\.\d+|;\d\d)?"
# A date with an optional time of day and zone, or a time of day alone.
_STAMP = re.compile(
    r"(?:[a-z]{3,9},? ){0,2}(?:\d{1,4}[-/. ](?:\d{1,2}|[a-z]{3,9})[-/. ]\d{2,4}"
    r"|\d{1,2},? \d{4}|\d+ days?|\d{8}(?=[T ]\d)|\d{1,2} (?=\d+:))"
    rf"(?:[T ,_:-]*{_TIME_OF_DAY}(?: ?[ap]m)?(?: ?[a-z]{{1,4}})?(?: ?[+-][\d:]+)?(?: \d{{4}})?)?"
    rf"|(?=\d{{1,4}}:\d\d){_TIME_OF_DAY}(?: ?[ap]m)?(?:z| ?[+-][\d:]+)?",
    re.IGNORECASE,
)
# No stamp is this long, and the pattern above is slow on long text.
_MAX_STAMP_LENGTH = 64
# Stamps without colons, as loggers write them: 20240304_235950.033 and 2024-03-04 23.59.50.
_COMPACT_STAMP = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T_ -]?([0-2]\d)([0-5]\d)([0-6]\d)(?:[.,_](?=\d)|(?=\d{3}$)|(?!\d))"
)
_DOTTED_STAMP = re.compile(r"(\d{1,4}[-/.]\d\d[-/.]\d{2,4})[T_ -](\d\d)[-.](\d\d)[-.](\d\d)[-.,]?")
# As a number, a compact stamp from the year 1900 on is larger than this.
_SMALLEST_COMPACT_STAMP = 1.9e13
# Dates without a day: 1990-01, 1990M01, 1990-Q1, 01/1990 and Jan 1990.
_YEAR = r"(1[5-9]\d\d|2[01]\d\d)"
_YEAR_AND_PERIOD = re.compile(rf"{_YEAR}(?:[-/M](0[1-9]|1[0-2])|[- ]?Q([1-4]))")
_MONTH_NAMES = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH_AND_YEAR = re.compile(rf"(?:(0?[1-9]|1[0-2])[-/]|({_MONTH_NAMES})[a-z]{{0,6}}[- ]){_YEAR}", re.I)

# A column's type is judged on about this many cells, spread along it.
_SAMPLED_CELLS = 400
# A column is text only if text outnumbers numbers this many times. Otherwise its text is taken as missing.
_TEXT_MAJORITY = 9


def _trimmed(cell: str) -> str:
    """Return a cell without padding and quotes, and with its sign in ASCII and in front."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TO_ASCII_SIGNS)
    # Spreadsheets guard text with a leading apostrophe or as ="...".
    text = cell.strip().removeprefix("=").strip("'\" ")
    if text.endswith((")", "-", "+")) and (match := _LEDGER_SIGN.fullmatch(text)):
        return f"{match[3] or '-'}{match[1] or match[2]}"
    return text[0] + text[1:].lstrip() if text.startswith(("- ", "+ ")) else text


def _parse_number(text: str, mark: str) -> float | None:
    return float(text.translate(_TO_PLAIN_NUMBER[mark])) if _NUMBER[mark].fullmatch(text) else None


def _first_day_of_period(stamp: str) -> str | None:
    """Return the ISO date on which a month or a quarter starts, or None if the text is neither."""
    if match := _YEAR_AND_PERIOD.fullmatch(stamp):
        year, number, quarter = match.groups()
        month = int(number) if number else 3 * int(quarter) - 2
    elif match := _MONTH_AND_YEAR.fullmatch(stamp):
        number, name, year = match.groups()
        month = int(number) if number else _MONTH_NAMES.split("|").index(name.lower()) + 1
    else:
        return None
    return f"{year}-{month:02}-01"


def standard_stamp(stamp: str) -> str:
    """Return a stamp with a whole date, written with separators, and with colons in its time of day."""
    if "年" in stamp:
        return re.sub(r"年(\d+)月(\d+)日 ?", r"-\1-\2 ", stamp)
    if ":" in stamp[:16]:
        return stamp
    if match := _COMPACT_STAMP.match(stamp):
        head = "{}-{}-{} {}:{}:{}".format(*match.groups())
    elif match := _DOTTED_STAMP.match(stamp):
        head = "{} {}:{}:{}".format(*match.groups())
    else:
        return _first_day_of_period(stamp) or stamp
    rest = stamp[match.end() :]
    return f"{head}.{rest}" if rest[:1].isdigit() else head + rest


def kind_of(cell: Cell) -> CellKind:
    """Return what a cell holds. A number may have either decimal mark."""
    if not isinstance(cell, str):
        return CellKind.MISSING if cell is None or cell != cell else CellKind.NUMBER
    text = _trimmed(cell)
    if text.casefold() in MISSING_WORDS:
        return CellKind.MISSING
    if _NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text):
        return CellKind.STAMP if _COMPACT_STAMP.match(text) else CellKind.NUMBER
    is_stamp = len(text) < _MAX_STAMP_LENGTH and _STAMP.fullmatch(standard_stamp(text))
    return CellKind.STAMP if is_stamp else CellKind.TEXT


def is_value(cell: Cell) -> bool:
    """Return whether a cell holds a number or a time stamp."""
    return kind_of(cell) in (CellKind.NUMBER, CellKind.STAMP)


def holds_stamps(data: np.ndarray) -> bool:
    """Return whether a column holds dates or times of day, as NumPy types, text or compact numbers."""
    if data.dtype.kind == "f":
        first = data[:20]
        if not first.min() > _SMALLEST_COMPACT_STAMP:
            return False
        return all(kind_of(f"{value:.0f}") is CellKind.STAMP for value in first // 1)
    if data.dtype.kind != "O":
        return data.dtype.kind in "Mm"
    found = [kind_of(cell) for cell in data[:: len(data) // 50 | 1]]
    return found.count(CellKind.STAMP) > found.count(CellKind.TEXT) + found.count(CellKind.NUMBER)


def _mark_seen(cells: Iterable[Cell]) -> str | None:
    """Return the decimal mark of most cells that can be read in only one way, unlike "1,234"."""
    lead_of_point = 0
    for text in {_trimmed(cell) for cell in cells if isinstance(cell, str)}:
        lead_of_point += bool(_NUMBER["."].fullmatch(text)) - bool(_NUMBER[","].fullmatch(text))
    if lead_of_point == 0:
        return None
    return "." if lead_of_point > 0 else ","


def find_decimal_mark(rows: Iterable[Sequence[Cell]], given: str | None, default: str = ".") -> DecimalMark:
    """Return a table's decimal mark. `default` is assumed where numbers have commas that settle nothing."""
    if given:
        return DecimalMark(given, MarkSource.GIVEN)
    cells = [cell for row in rows for cell in row if isinstance(cell, str)]
    if mark := _mark_seen(cells):
        return DecimalMark(mark, MarkSource.SEEN)
    return DecimalMark(default if any("," in cell for cell in cells) else ".", MarkSource.ASSUMED)


def _column_mark(name: str, sample: list[Cell], decimal: DecimalMark, log: Log) -> str:
    """Return one column's decimal mark, which may differ from that of the rest of its table."""
    if decimal.source is MarkSource.GIVEN:
        return decimal.character
    if own_mark := _mark_seen(sample):
        return own_mark
    separator = _THOUSANDS_SEPARATOR[decimal.character]
    grouped = (cell for cell in sample if isinstance(cell, str) and separator in cell)
    doubtful = next((cell for cell in grouped if kind_of(cell) is CellKind.NUMBER), None)
    if doubtful and decimal.source is MarkSource.ASSUMED:
        raise InputError(
            f"In column {name!r}, {doubtful.strip()!r} may have a decimal mark or a thousands separator. "
            "Name the decimal mark with --decimal comma or --decimal point."
        )
    if doubtful:
        log.warnings.append(
            f"In column {name!r}, {doubtful.strip()!r} was read as thousands, because other columns have "
            f"{decimal.character!r} as their decimal mark. If that is wrong, give --decimal."
        )
    return decimal.character


def split_off_unit(cells: Sequence[Cell]) -> tuple[Sequence[Cell], str]:
    """Return the cells without the unit that every number carries, as in "0.02 sec", and that unit."""
    bare = []
    units = set()
    for cell in cells:
        match = _NUMBER_WITH_UNIT.fullmatch(cell.strip()) if isinstance(cell, str) else None
        if match and kinds.is_unit(match[2]):
            units.add(match[2])
            cell = match[1]
        elif kind_of(cell) is not CellKind.MISSING:
            return cells, ""
        bare.append(cell)
    return (bare, units.pop()) if len(units) == 1 else (cells, "")


def _sample_of(cells: Sequence[Cell]) -> list[Cell]:
    """Return filled cells from all along a column. The stride is odd, so it sees rows that alternate."""
    sample = [cell for cell in cells[:: len(cells) // _SAMPLED_CELLS | 1] if cell not in (None, "")]
    if len(sample) >= _SAMPLED_CELLS // 4:
        return list(sample)
    filled = [cell for cell in cells if cell not in (None, "")]
    return list(filled[:: len(filled) // _SAMPLED_CELLS | 1])


def _as_text_or_truth(cells: Sequence[Cell]) -> np.ndarray:
    texts = ["" if cell is None else str(cell).strip() for cell in cells]
    if not "".join(texts).isascii():
        # Labels that look alike must compare equal.
        texts = [unicodedata.normalize("NFKC", text) for text in texts]
    if all(text.casefold() in _TRUTH_WORDS for text in texts):
        return np.array([_TRUTH_WORDS[text.casefold()] for text in texts])
    return np.array(texts, dtype=object)


def parse_column(name: str, cells: Sequence[Cell], decimal: DecimalMark, log: Log) -> np.ndarray:
    """Return a column's cells as floats or booleans, or as text if they are mostly stamps or words."""
    sample = _sample_of(cells)
    found = [kind_of(cell) for cell in sample]
    numbers = found.count(CellKind.NUMBER)
    # In a status column, a word such as "Bad" is the message and not a missing value.
    is_worded_status = sample and not numbers and (kinds.names_status(name) or kinds.may_name_status(name))
    is_mostly_text = _TEXT_MAJORITY * numbers < found.count(CellKind.TEXT)
    if is_worded_status or is_mostly_text or numbers < found.count(CellKind.STAMP):
        return _as_text_or_truth(cells)
    mark = _column_mark(name, sample, decimal, log)
    values = []
    unreadable = []
    for cell in cells:
        value = _parse_number(_trimmed(cell), mark) if isinstance(cell, str) else cell
        if value is None and kind_of(cell) is not CellKind.MISSING:
            unreadable.append(str(cell))
        values.append(math.nan if value is None else value)
    if unreadable:
        log.warnings.append(
            f"Column {name!r} has {counted(len(unreadable), 'cell')} that could not be read as a number, "
            f"such as {unreadable[0][:40]!r}; each was taken as missing."
        )
    return np.array(values, dtype=np.float64)
