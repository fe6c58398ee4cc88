"""Split text into lines, and lines into fields by whichever delimiter they use."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ...cells import CellKind, kind_of
from .headers import COMMENT_MARK

# The delimiter that stands for any run of white space.
SPACE = " "
_SPACED_FIELD = re.compile(r"""'([^']*)'(?!\S)|"([^"]*)"(?!\S)|(\S+)""")
# A quoted name may go on for this many further lines. After that, its quote is taken for a stray one.
_MAX_CONTINUED_LINES = 3
# A delimiter is judged on this many lines, and on this many fields of each.
PROBED_LINES = 40
_PROBED_FIELDS = 50


def lines_with_ends(data: bytes) -> Iterator[tuple[str, int]]:
    """Yield each line and the offset just after it. A quoted name may hold a line break."""
    stream = io.BytesIO(data)
    for line in stream:
        if line.count(b'"') % 2:
            line_end = stream.tell()
            continuation = b""
            for more in itertools.islice(stream, _MAX_CONTINUED_LINES):
                continuation += more
                if more.count(b'"') % 2:
                    line += continuation
                    break
            else:
                stream.seek(line_end)
        yield line.decode(errors="replace").rstrip("\r\n"), stream.tell()


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the fields of a line, without their quotes."""
    if delimiter == SPACE:
        if not re.search("['\"]", line):
            return line.split()
        return ["".join(groups) for groups in _SPACED_FIELD.findall(line)]
    if '"' not in line:
        return line.split(delimiter)
    return next(csv.reader([re.sub(r"[\r\n]+", " ", line)], delimiter=delimiter, skipinitialspace=True))


class _Trial(NamedTuple):
    """How many numbers and stamps a delimiter yields, and their share of the fields that are not empty."""

    values: int
    share: float


def _try_delimiter(lines: list[str], delimiter: str) -> _Trial:
    rows = [row for line in lines if len(row := split_line(line, delimiter)) > 1]
    found = [kind_of(cell) for row in rows for cell in row[:_PROBED_FIELDS]]
    values = found.count(CellKind.NUMBER) + found.count(CellKind.STAMP)
    if not values or 2 * len(rows) < len(lines):
        return _Trial(0, 0.0)
    return _Trial(values, values / (values + found.count(CellKind.TEXT)))


def _is_one_column_with_commas(lines: list[str], body: list[str], decimal: str | None) -> bool:
    """Return whether lines such as "1,25" are single numbers with a decimal comma, and not two columns."""
    if not body or not all(re.fullmatch(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*", line) for line in body):
        return False
    header = [line for line in lines if not re.match(r"\s*[+-]?\d", line)]
    has_one_name = bool(header) and "," not in header[-1]
    return decimal == "," or has_one_name or any("," not in line for line in body)


def find_delimiter(lines: list[str], decimal: str | None) -> str:
    """Return the delimiter that splits the lower half of these lines into the cleanest numbers."""
    filled = [line for line in lines if line.strip(" \t,;") and not COMMENT_MARK.match(line)]
    body = filled[len(filled) // 2 :][:PROBED_LINES]
    by_space = _try_delimiter(body, SPACE)
    by_comma = _try_delimiter(body, ",")
    # Commas and spaces also occur inside cells, so another delimiter wins unless one of those is flawless.
    for delimiter in "\t;|":
        share = _try_delimiter(body, delimiter).share
        if share and not share < max(by_space.share, by_comma.share) == 1:
            return delimiter
    if _is_one_column_with_commas(filled, body, decimal):
        return ";"
    # Where most columns hold words, the space inside a stamp also gives a fair share.
    is_spaced = by_space.share > by_comma.share and (by_space.share == 1 or by_space.values > by_comma.values)
    return SPACE if is_spaced else ","


def split_spaced_header(line: str, width: int) -> list[str]:
    """Return the names over `width` columns of space-separated data. The names may hold spaces too."""
    comment = COMMENT_MARK.match(line)
    text = line[comment.end() :] if comment else line
    at_every_space = split_line(text, SPACE)
    at_wide_spaces = re.split(r"\s{2,}|\t", text.strip())
    except_before_units = re.split(r"\s+(?![\[(])", text.strip())
    attempts = (at_every_space, at_wide_spaces, except_before_units, text.split(","))
    names = next((attempt for attempt in attempts if len(attempt) == width), at_every_space)
    return [f"#{names[0]}", *names[1:]] if comment and names else names
