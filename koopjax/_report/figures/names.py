"""Users' names, made short enough for a panel and drawable with the fonts at hand."""

from collections import Counter
from collections.abc import Sequence
from functools import cache

from matplotlib import font_manager

from ..._text import printable

_FAMILY = "DejaVu Sans"  # It ships with matplotlib.
# Common fonts for the East Asian scripts that it lacks. The first that is installed and has a character wins.
_FALLBACKS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Microsoft YaHei",
    "Malgun Gothic",
    "Arial Unicode MS",
    "WenQuanYi Zen Hei",
    "Droid Sans Fallback",
)
_UNDRAWABLE = "□"


@cache
def _characters(family: str) -> frozenset[int]:
    path = font_manager.findfont(font_manager.FontProperties(family=[family]))
    return frozenset(font_manager.get_font(path).get_charmap())


@cache
def _family_with(char: str) -> str | None:
    """Return an installed font family that can draw a character, or None."""
    if char.isascii() or ord(char) in _characters(_FAMILY):
        return _FAMILY
    installed = set(font_manager.get_font_names())
    return next((name for name in _FALLBACKS if name in installed and ord(char) in _characters(name)), None)


def font_families(text: str) -> list[str]:
    """Return the font families that a text needs."""
    return list(dict.fromkeys([_FAMILY, *filter(None, map(_family_with, text))]))


def shorten(name: str, width: int) -> str:
    """Return a name on one line of at most `width` characters, with a box for any that no font has.

    A long name loses its middle, since names often differ only at their ends.
    """
    text = printable(name).replace("\n", " ")
    if len(text) > width:
        head = text[: width // 2]
        tail = text[len(text) - (width - 1) // 2 :]
        text = f"{head}…{tail}"
    return text if text.isascii() else "".join(char if _family_with(char) else _UNDRAWABLE for char in text)


def labels(names: Sequence[str], width: int) -> list[str]:
    """Return shortened names. One that cannot be told from the others is preceded by its position, from 1."""
    short = [shorten(name, width) for name in names]
    counts = Counter(short)
    return [
        f"#{position} {shorten(name, width - len('#99 '))}"
        if counts[text] > 1 or _UNDRAWABLE in text
        else text
        for position, (name, text) in enumerate(zip(names, short, strict=True), 1)
    ]
