"""Formatting of text and numbers for terminals and notebooks.

Users' words, such as channel names, always stay text: a terminal never obeys them, and a browser never
reads them as markup.
"""

import codecs
import html
import math
import sys
import unicodedata
from collections.abc import Iterable, Sequence

ASCII_FALLBACK = "koopjax-ascii"
"""The name of a codec error handler that writes readable ASCII for what an encoding lacks."""

# These reorder the text around them, so a name that holds one could disguise the rest of its line.
_DIRECTION_CONTROLS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")
# A spread below this share of its value is the rounding of float64 arithmetic, and has no digits to show.
_ROUNDING_SPREAD = 1e-12

_ASCII_SYMBOLS = {
    "→": "->",
    "←": "<-",
    "±": "+/-",
    "×": "x",
    "÷": "/",
    "⁄": "/",
    "·": "*",
    "−": "-",
    "–": "-",
    "—": "--",
    "≈": "~",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "√": "sqrt",
    "∞": "inf",
    "°": "deg",
    "µ": "u",
    "“": '"',
    "”": '"',
    "‘": "'",
    "’": "'",
    "ß": "ss",
}
_SUPERSCRIPTS = "⁻⁺⁰¹²³⁴⁵⁶⁷⁸⁹"
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho sigma tau "
    "upsilon phi chi psi omega"
)
for _letter, _name in zip("αβγδεζηθικλμνξοπρστυφχψω", _GREEK_NAMES.split(), strict=True):
    _ASCII_SYMBOLS[_letter] = _name
    _ASCII_SYMBOLS[_letter.upper()] = _name.capitalize()


def _ascii_for(char: str, previous: str) -> str:
    """Return ASCII for one character: a symbol spelled out, a letter without its accent, or an escape.

    The escape keeps names in other scripts distinct, which a question mark would not.
    """
    if char in _ASCII_SYMBOLS:
        return _ASCII_SYMBOLS[char]
    parts = unicodedata.normalize("NFKD", char)
    simple = "".join(_ASCII_SYMBOLS.get(part, part) for part in parts if not unicodedata.combining(part))
    if not simple or not simple.isascii():
        return ascii(char)[1:-1]
    opens_exponent = char in _SUPERSCRIPTS and previous not in _SUPERSCRIPTS
    return f"^{simple}" if opens_exponent else simple


def _replace_unencodable(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    previous = error.object[error.start - 1] if error.start else " "
    return _ascii_for(error.object[error.start], previous), error.start + 1


codecs.register_error(ASCII_FALLBACK, _replace_unencodable)


def for_stdout(text: str) -> str:
    """Return `text` with only those characters replaced that standard output cannot encode."""
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, ASCII_FALLBACK).decode(encoding)


def printable(text: str) -> str:
    """Return `text` with control characters, other than line breaks, spelled out as escapes."""
    if text.isprintable():
        return text
    return "".join(ascii(char)[1:-1] if _is_control(char) else char for char in text)


def _is_control(char: str) -> bool:
    return char != "\n" and (unicodedata.category(char) in ("Cc", "Cs") or char in _DIRECTION_CONTROLS)


def one_line(text: str) -> str:
    """Return `printable(text)` with its line breaks spelled out too."""
    return printable(text).replace("\n", "\\n")


def listing(names: Iterable[str], most: int = 6) -> str:
    """Return the first `most` names in quotes, followed by a count of any others."""
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


def percent(share: float) -> str:
    """Return a share as a percentage with two significant digits."""
    return f"{float(f'{100 * share:.2g}'):,g}%"


def to_spread(value: float, spread: float) -> str:
    """Return a value rounded to the second digit of its spread, or to six digits if it has no spread."""
    if not (value and math.isfinite(value) and _ROUNDING_SPREAD * abs(value) < spread < math.inf):
        return f"{value:.6g}"
    orders_apart = math.floor(math.log10(abs(value))) - math.floor(math.log10(spread))
    digits = max(orders_apart + 2, 2)
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def with_spread(value: float, spread: float) -> str:
    """Return "value ± spread", both rounded to the second digit of the spread."""
    return f"{to_spread(value, spread)} ± {to_spread(spread, spread)}"


def _printed_width(cell: str) -> int:
    """Return how many columns a cell takes on standard output. East Asian characters take two."""
    return sum(2 if unicodedata.east_asian_width(char) in ("W", "F") else 1 for char in for_stdout(cell))


def columns(rows: Sequence[Sequence[str]]) -> str:
    """Return rows of cells as left-aligned columns, which stay aligned under the ASCII fallback."""
    cells = [[printable(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(_printed_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        padded = (
            cell + " " * (width - _printed_width(cell)) for cell, width in zip(row, widths, strict=True)
        )
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def as_html(above: Sequence[str], rows: Sequence[Sequence[str]], below: Sequence[str], whole: str) -> str:
    """Return HTML for a notebook: a table between two groups of sentences, and `whole` folded away.

    The first of `rows` holds the headings.
    """

    def tagged(tag: str, texts: Iterable[str]) -> str:
        return "".join(f"<{tag}>{html.escape(printable(text))}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows[1:])
    table = f"<table><thead><tr>{tagged('th', rows[0])}</tr></thead><tbody>{body}</tbody></table>"
    folded = f"<details><summary>Full summary</summary>{tagged('pre', [whole])}</details>"
    content = tagged("p", above) + table + tagged("p", below) + folded
    # These classes keep MathJax from reading names as formulas.
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'
