"""Where a table's data start, and what the rows above them say about each column."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._errors import InputError
from ... import kinds
from ...table import Log, counted
from .cells import is_value, kind_of

Rows = Sequence[Sequence[Any]]
SAMPLE_ROWS = 400
COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/?[AV]\b)+|%+|//|!)\s*")


class Heading(NamedTuple):
    name: str
    unit: str = ""
    hint: str = ""


def text_of(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else re.sub(r"\s*[\r\n]+\s*", " ", str(cell)).strip()


def is_comment(row: Sequence[Any]) -> bool:
    return bool(row) and isinstance(row[0], str) and bool(COMMENT.match(row[0]))


def is_blank(row: Sequence[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in row)


def numbers_are_names(first: Sequence[Any], below: Rows) -> bool:
    """Whether a first row of whole numbers holds names, such as bus numbers, rather than a sample."""
    names = {i: text for i, cell in enumerate(first) if (text := text_of(cell))}
    if any(
        kinds.names_time(names.get(i, "")) and is_value(cell)
        for row in below[:1]
        for i, cell in enumerate(row)
    ):
        return True
    if len(set(names.values())) != len(names) or not all(re.fullmatch("[0-9]+", n) for n in names.values()):
        return False
    try:
        rest = np.array([[float(str(row[i]).replace(",", ".")) for i in names] for row in below[:20]])
    except (ValueError, IndexError):
        return 0 not in names
    if len(rest) < 3:
        return False
    numbers, steps = np.array([float(name) for name in names.values()]), np.diff(rest, axis=0)
    counts_up = len(numbers) > 1 and numbers[0] <= 1 and (np.diff(numbers) == 1).all()
    stands_apart = np.abs(numbers - rest[0]) > 10 * np.abs(steps).max(axis=0)
    if (rest == np.round(rest)).all():
        return bool(counts_up and (len(numbers) > 3 or stands_apart[1:].all()))
    if 0 not in names:
        return True
    # A first cell that fits the even rise below it is a time.
    if steps[0, 0] > 0 and np.allclose(steps[:, 0], rest[0, 0] - numbers[0], rtol=0.1, atol=0):
        return False
    return bool(counts_up or stands_apart.all())


def data_start(rows: Rows, log: Log) -> int:
    """The first row that looks like the last ones in `rows`, which are the top of a table."""
    found = [[] if is_comment(row) else [kind_of(cell) for cell in row] for row in rows]
    valued = [{i for i, kind in enumerate(row) if kind in ("number", "stamp")} for row in found]
    tail = [row for row in valued if row]
    tail = tail[len(tail) // 2 :]
    body = [i for i in sorted(set().union(*tail)) if 2 * sum(i in row for row in tail) >= len(tail)]
    if not body:
        raise InputError(
            f"No rows of numbers were found in the first {counted(len(rows), 'line')}. koopjax needs a "
            "table with one row a sample and one column a channel."
        )

    def is_data(index: int) -> bool:
        text = [i for i in body if found[index][i : i + 1] == ["text"]]
        return bool(found[index]) and body[0] not in text and 2 * len(text) < len(body)

    full = (i for i in range(len(rows)) if is_data(i) and 2 * len(valued[i].intersection(body)) > len(body))
    start = next(full, None)
    if start is None:
        start = next(i for i, row in enumerate(valued) if row)
    # The first samples may lack most of their values.
    while start and is_data(start - 1) and not is_blank(rows[start - 1]) and len(rows[start - 1]) > body[-1]:
        start -= 1
    decimals = (
        [i for i in valued[start - 1] if not text_of(rows[start - 1][i]).isdigit()] if start > 1 else []
    )
    if 2 * len(set(decimals).intersection(body)) > len(body):
        log.warnings.append(
            f"The row that starts with {text_of(rows[start - 1][0])[:40]!r} was taken as part of the header. "
            "If it is a sample, mend the text in it."
        )
    has_names = start and sum(kind == "text" for kind in found[start - 1]) >= len(body)
    if not has_names and numbers_are_names(rows[start], [r for r in rows[start + 1 :] if not is_blank(r)]):
        log.notes.append("The first row of whole numbers was taken as the columns' names.")
        start += 1
    return start


def header_rows(above: Rows, width: int, log: Log) -> list[list[str]]:
    """The header among the rows above the data, without titles and comments, padded to `width`."""
    block: list[list[str]] = []
    for row in reversed(above):
        cells = [text_of(cell) for cell in row]
        if is_comment(row):
            # np.savetxt writes its header as a comment.
            cells[0] = COMMENT.sub("", cells[0], count=1)
            if (block and not _unit_share(block[0])) or sum(map(bool, cells)) != width:
                continue
            if not all(map(_could_be_name, cells[:width])):
                continue
        filled = sum(map(bool, cells))
        if all(re.fullmatch(r"[-=_:]{3,}|", cell) for cell in cells):
            if block and not filled and not _unit_share(block[0]):
                break
            continue
        is_title = cells[0].endswith(":") or (filled == 1 < width and cells[0] and len(cells) != width)
        if is_title or (
            block and ((filled == 1 < width and cells[0]) or len(cells) < width or any(cells[width:]))
        ):
            if block:
                break
            continue
        if filled == 1 and cells[0] and width > 1 and not kinds.names_time(cells[0]):
            continue
        block.insert(0, cells)
        if width == 1 and not _unit_share(cells):
            break
    if skipped := sum(not is_blank(row) for row in above) - len(block):
        log.notes.append(f"Skipped {counted(skipped, 'title or comment row')} above the data.")
    return block


def _could_be_name(cell: str) -> bool:
    return not cell.endswith(":") and cell != "="


def _unit_share(row: Sequence[str]) -> float:
    """The share of a row's cells that are units, or 0 unless most are."""
    cells = [cell for cell in row if cell]
    units = sum(kinds.is_unit(cell) or cell[0] + cell[-1] in ("[]", "()") for cell in cells)
    is_names = any(cell.casefold() in ("t", "time") for cell in cells)
    return units / len(cells) if 2 * units > len(cells) and not is_names else 0.0


def _spread(row: Sequence[str]) -> list[str]:
    """A merged cell's text over the blanks to its right."""
    spread: list[str] = []
    for cell in row:
        spread.append(cell or (spread[-1] if spread else ""))
    return spread


def headings(block: Sequence[Sequence[str]], width: int) -> list[Heading]:
    """A name, unit and hint for each column. Further rows join the names only to tell them apart."""
    rows = [[*row, *[""] * width][:width] for row in block]
    if not rows:
        return [Heading("")] * width
    units = [""] * width
    best = max(range(len(rows)), key=lambda i: (i > 0, _unit_share(rows[i]), i))
    if best and _unit_share(rows[best]):
        units = [cell.strip("[]() ") for cell in rows.pop(best)]

    def rank(index: int) -> tuple[bool, bool, int]:
        row = rows[index]
        return any(map(kinds.names_time, row)), not any(map(is_value, row)), sum(map(bool, row))

    base = max(range(len(rows)), key=rank)
    rows = [_spread(row) if i < base else row for i, row in enumerate(rows)]

    def joined(used: list[int]) -> list[str]:
        parts = ([rows[i][column] for i in sorted(used)] for column in range(width))
        return [" ".join(dict.fromkeys(filter(None, part))) for part in parts]

    used = [base]
    for index in range(len(rows)):
        if len(set(joined([*used, index]))) > len(set(joined(used))) and index != base:
            used.append(index)
    hints = joined([i for i in range(base, len(rows)) if i not in used])
    return [
        Heading(name, unit.strip("-") or kinds.unit_in(name), hint)
        for name, unit, hint in zip(joined(used), units, hints, strict=True)
    ]
