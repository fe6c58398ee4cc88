"""Lines of text split into fields, by whichever delimiter they use."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

from . import cells, headers

SPACE = " "
_TOKEN = re.compile(r"""'([^']*)'(?!\S)|"([^"]*)"(?!\S)|(\S+)""")


def lines_of(data: bytes) -> Iterator[tuple[str, int]]:
    """Each line and the offset after it. A quoted name may hold a line break."""
    stream = io.BytesIO(data)
    for line in stream:
        if line.count(b'"') % 2:
            back, rest = stream.tell(), b""
            for more in itertools.islice(stream, 3):
                rest += more
                if more.count(b'"') % 2:
                    line += rest
                    break
            else:
                stream.seek(back)
        yield line.decode(errors="replace").rstrip("\r\n"), stream.tell()


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACE:
        return (
            ["".join(groups) for groups in _TOKEN.findall(line)] if re.search("['\"]", line) else line.split()
        )
    if '"' not in line:
        return line.split(delimiter)
    return next(csv.reader([re.sub(r"[\r\n]+", " ", line)], delimiter=delimiter, skipinitialspace=True))


def find_delimiter(lines: list[str], decimal: str | None) -> str:
    filled = [line for line in lines if line.strip(" \t,;") and not headers.COMMENT.match(line)]
    body = filled[len(filled) // 2 :][:40]

    def tally(delimiter: str) -> tuple[int, float]:
        """The cells that are values, and their share."""
        rows = [row for line in body if len(row := split(line, delimiter)) > 1]
        found = [cells.kind_of(cell) for row in rows for cell in row[:50]]
        values = found.count("number") + found.count("stamp")
        is_split = values and 2 * len(rows) >= len(body)
        return (values, values / (values + found.count("text"))) if is_split else (0, 0.0)

    (spaced, by_space), (separated, by_comma) = tally(SPACE), tally(",")

    # A comma or a space also occurs inside cells, so the others come first.
    for delimiter in "\t;|":
        if (share := tally(delimiter)[1]) and not share < max(by_space, by_comma) == 1:
            return delimiter
    if body and all(re.fullmatch(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*", line) for line in body):
        top = [line for line in filled if not re.match(r"\s*[+-]?\d", line)]
        if decimal == "," or (top and "," not in top[-1]) or any("," not in line for line in body):
            return ";"  # one column, with decimal commas
    # The space in a stamp gives a fair share too, where most columns hold words.
    return SPACE if by_space > by_comma and (by_space == 1 or spaced > separated) else ","


def spaced_names(line: str, width: int) -> list[str]:
    """The cells of a header over space-separated data, where names may hold spaces too."""
    mark = headers.COMMENT.match(line)
    text = line[mark.end() :] if mark else line
    tokens = split(text, SPACE)
    options = (
        tokens,
        re.split(r"\s{2,}|\t", text.strip()),
        re.split(r"\s+(?![\[(])", text.strip()),
        text.split(","),
    )
    row = next((option for option in options if len(option) == width), tokens)
    return [f"#{row[0]}", *row[1:]] if mark and row else row
