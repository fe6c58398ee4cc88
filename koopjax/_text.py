"""Helpers that keep users' words as text."""

import html
import math
import unicodedata
from collections.abc import Iterable, Sequence

_BIDI_CONTROLS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    """`text` with control characters, other than line breaks, spelled out so no terminal obeys them."""
    if text.isprintable():
        return text
    return "".join(
        ascii(char)[1:-1]
        if char != "\n" and (unicodedata.category(char) in ("Cc", "Cs") or char in _BIDI_CONTROLS)
        else char
        for char in text
    )


def one_line(text: str) -> str:
    """Like `printable`, with line breaks spelled out too."""
    return printable(text).replace("\n", "\\n")


def listing(names: Iterable[str], most: int = 6) -> str:
    """Quoted names, cut short with a count when there are many."""
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


def percent(share: float) -> str:
    """To two digits."""
    return f"{float(f'{100 * share:.2g}'):,g}%"


def to_spread(value: float, spread: float) -> str:
    """A value to the second digit of its spread, or to six digits where that is only rounding."""
    if not (value and math.isfinite(value) and 1e-12 * abs(value) < spread < math.inf):
        return f"{value:.6g}"
    digits = max(math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 2, 2)
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def with_spread(value: float, spread: float) -> str:
    return f"{to_spread(value, spread)} ± {to_spread(spread, spread)}"


def columns(rows: Sequence[Sequence[str]]) -> str:
    """Rows of cells as left-aligned columns."""
    cells = [[printable(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in cells
    )


def as_html(above: Sequence[str], rows: Sequence[Sequence[str]], below: Sequence[str], whole: str) -> str:
    """A table between sentences, for a notebook, with a longer text folded away."""

    def each(tag: str, texts: Iterable[str]) -> str:
        return "".join(f"<{tag}>{html.escape(printable(text))}</{tag}>" for text in texts)

    body = "".join(f"<tr>{each('td', row)}</tr>" for row in rows[1:])
    table = f"<table><thead><tr>{each('th', rows[0])}</tr></thead><tbody>{body}</tbody></table>"
    folded = f"<details><summary>Full summary</summary>{each('pre', [whole])}</details>"
    # These classes keep MathJax from reading names as formulas.
    parts = each("p", above) + table + each("p", below) + folded
    return f'<div class="tex2jax_ignore mathjax_ignore">{parts}</div>'
