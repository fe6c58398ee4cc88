"""Cells of text as numbers, missing values, true/false or stamps."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._errors import InputError
from ... import kinds
from ...table import Log, counted

MISSING = frozenset(
    {"", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "<na>", "nat", "null", "none", "nil", "\\n", "missing"}
    | {"-", "--", "---", "–", "—", "?", ".", "*", "bad", "no data", "nodata", "invalid", "undefined"}
    | {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#null!", "#name?"}
    | {"inf", "+inf", "-inf", "infinity", "-infinity", "1.#inf", "-1.#inf", "1.#qnan", "-1.#ind", "-nan(ind)"}
)
_TRUTH = {"true": True, "false": False, "yes": True, "no": False, "on": True, "off": False}
_SIGNS = str.maketrans({**dict.fromkeys("−‐‒–—", "-"), "’": "'"})
_LEDGER_SIGN = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]*\d[.,]?(?:[eE][+-]?\d+)?) ?([+-])")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eEdD][+-]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans({mark: ".", group: None, " ": None, "'": None, "d": "e", "D": "e"})
    for mark, group in (".,", ",.")
}
# One fraction at most, or a time and the numbers after it would pass for a single cell.
_TIME_OF_DAY = r"\d+(?::\d+){0,2}(?:[.,:]\d*|\.\d+\.\d+|;\d\d)?"
_STAMP = re.compile(
    r"(?:[a-z]{3,9},? ){0,2}(?:\d{1,4}[-/. ](?:\d{1,2}|[a-z]{3,9})[-/. ]\d{2,4}"
    r"|\d{1,2},? \d{4}|\d+ days?|\d{8}(?=[T ]\d)|\d{1,2} (?=\d+:))"
    rf"(?:[T ,_:-]*{_TIME_OF_DAY}(?: ?[ap]m)?(?: ?[a-z]{{1,4}})?(?: ?[+-][\d:]+)?(?: \d{{4}})?)?"
    rf"|(?=\d{{1,4}}:\d\d){_TIME_OF_DAY}(?: ?[ap]m)?(?:z| ?[+-][\d:]+)?",
    re.IGNORECASE,
)

# Stamps without colons, as file names and loggers write them: 20240304_235950.033, 2024-03-04 23.59.50
_COMPACT = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T_ -]?([0-2]\d)([0-5]\d)([0-6]\d)(?:[.,_](?=\d)|(?=\d{3}$)|(?!\d))"
)
_DOTTED = re.compile(r"(\d{1,4}[-/.]\d\d[-/.]\d{2,4})[T_ -](\d\d)[-.](\d\d)[-.](\d\d)[-.,]?")
_WITH_UNIT = re.compile(r"([+-]?[\d.,]*\d(?:[eE][+-]?\d+)?-?) ?([^\d\s.,+-]\S*)")


class Decimal(NamedTuple):
    """A file's decimal mark. `basis` is "given", "seen" in its numbers, or "assumed"."""

    mark: str
    basis: str


def _trimmed(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    # Spreadsheets guard text with a leading apostrophe or as ="...".
    text = cell.strip().removeprefix("=").strip("'\" ")
    if text.endswith((")", "-", "+")) and (match := _LEDGER_SIGN.fullmatch(text)):
        return f"{match[3] or '-'}{match[1] or match[2]}"
    return text[0] + text[1:].lstrip() if text.startswith(("- ", "+ ")) else text


def _number(text: str, mark: str) -> float | None:
    return float(text.translate(_PLAIN[mark])) if _NUMBER[mark].fullmatch(text) else None


def respelled(stamp: str) -> str:
    """A stamp with dashes in its date and colons in its time."""
    if "年" in stamp:
        return re.sub(r"年(\d+)月(\d+)日 ?", r"-\1-\2 ", stamp)
    if ":" in stamp[:16]:
        return stamp
    if match := _COMPACT.match(stamp):
        head = "{}-{}-{} {}:{}:{}".format(*match.groups())
    elif match := _DOTTED.match(stamp):
        head = "{} {}:{}:{}".format(*match.groups())
    else:
        return stamp
    rest = stamp[match.end() :]
    return f"{head}.{rest}" if rest[:1].isdigit() else head + rest


def kind_of(cell: Any) -> str:
    """One of "missing", "number", "stamp" and "text"."""
    if not isinstance(cell, str):
        return "missing" if cell is None or cell != cell else "number"
    text = _trimmed(cell)
    if text.casefold() in MISSING:
        return "missing"
    if _NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text):
        return "stamp" if _COMPACT.match(text) else "number"
    return "stamp" if len(text) < 64 and _STAMP.fullmatch(respelled(text)) else "text"


def holds_stamps(data: np.ndarray) -> bool:
    if data.dtype.kind == "f":
        first = data[:20]
        return bool(first.min() > 1.9e13) and all(kind_of(f"{value:.0f}") == "stamp" for value in first // 1)
    if data.dtype.kind != "O":
        return data.dtype.kind in "Mm"
    found = [kind_of(cell) for cell in data[:: len(data) // 50 | 1]]
    return found.count("stamp") > found.count("text") + found.count("number")


def is_value(cell: Any) -> bool:
    return kind_of(cell) in ("number", "stamp")


def _mark_seen(cells: Iterable[Any]) -> str | None:
    """The decimal mark of most cells that can be read in one way only. "1,234" can be read in two."""
    lead = 0
    for text in {_trimmed(cell) for cell in cells if isinstance(cell, str)}:
        lead += bool(_NUMBER["."].fullmatch(text)) - bool(_NUMBER[","].fullmatch(text))
    return None if lead == 0 else "." if lead > 0 else ","


def find_decimal(rows: Iterable[Sequence[Any]], given: str | None, default: str = ".") -> Decimal:
    if given:
        return Decimal(given, "given")
    cells = [cell for row in rows for cell in row if isinstance(cell, str)]
    if mark := _mark_seen(cells):
        return Decimal(mark, "seen")
    return Decimal(default if any("," in cell for cell in cells) else ".", "assumed")


def _column_mark(name: str, sample: list[Any], decimal: Decimal, log: Log) -> str:
    if decimal.basis == "given":
        return decimal.mark
    if own := _mark_seen(sample):
        return own
    other = "," if decimal.mark == "." else "."
    doubtful = next((c for c in sample if isinstance(c, str) and other in c and kind_of(c) == "number"), None)
    if doubtful and decimal.basis == "assumed":
        raise InputError(
            f"In column {name!r}, {doubtful.strip()!r} may have a decimal mark or a thousands separator. "
            "Name the decimal mark with --decimal comma or --decimal point."
        )
    if doubtful:
        log.warnings.append(
            f"In column {name!r}, {doubtful.strip()!r} was read as thousands, because other columns have "
            f"{decimal.mark!r} as their decimal mark. If that is wrong, give --decimal."
        )
    return decimal.mark


def without_unit(cells: Sequence[Any]) -> tuple[Sequence[Any], str]:
    """The cells without the unit that each number carries, as in MATLAB's "0.02 sec", and that unit."""
    bare, units = [], set()
    for cell in cells:
        match = _WITH_UNIT.fullmatch(cell.strip()) if isinstance(cell, str) else None
        if match and kinds.is_unit(match[2]):
            units.add(match[2])
            cell = match[1]
        elif kind_of(cell) != "missing":
            return cells, ""
        bare.append(cell)
    return (bare, units.pop()) if len(units) == 1 else (cells, "")


def typed(name: str, cells: Sequence[Any], decimal: Decimal, log: Log) -> np.ndarray:
    """A column of text and numbers as floats or booleans, or as objects if it is mostly other text."""
    sample = [cell for cell in cells[:: len(cells) // 400 | 1] if cell is not None and cell != ""]
    if len(sample) < 100:
        present = [cell for cell in cells if cell is not None and cell != ""]
        sample = present[:: len(present) // 400 | 1]
    found = [kind_of(cell) for cell in sample]
    numbers = found.count("number")
    # In a status column, "Bad" is the message and no missing value.
    is_status = kinds.names_bookkeeping(name) == kinds.STATUS or kinds.may_name_status(name)
    is_words = bool(sample) and not numbers and is_status
    if is_words or numbers < found.count("stamp") or 9 * numbers < found.count("text"):
        texts = ["" if cell is None else str(cell).strip() for cell in cells]
        if not "".join(texts).isascii():  # so that labels which look alike are one
            texts = [unicodedata.normalize("NFKC", text) for text in texts]
        if all(text.casefold() in _TRUTH for text in texts):
            return np.array([_TRUTH[text.casefold()] for text in texts])
        return np.array(texts, dtype=object)
    mark = _column_mark(name, sample, decimal, log)
    values, unread = [], []
    for cell in cells:
        value = _number(_trimmed(cell), mark) if isinstance(cell, str) else cell
        if value is None and kind_of(cell) != "missing":
            unread.append(cell)
        values.append(math.nan if value is None else value)
    if unread:
        log.warnings.append(
            f"Column {name!r} has {counted(len(unread), 'cell')} that could not be read as a number, such "
            f"as {unread[0][:40]!r}; each was taken as missing."
        )
    return np.array(values, dtype=np.float64)
