"""Users' names, made short enough for a panel and drawable with the fonts at hand."""

from collections import Counter
from collections.abc import Sequence
from functools import cache

from matplotlib import font_manager

from ..._text import printable

_FAMILY = "DejaVu Sans"  # ships with matplotlib
_FALLBACKS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Microsoft YaHei",
    "Malgun Gothic",
    "Arial Unicode MS",
    "WenQuanYi Zen Hei",
    "Droid Sans Fallback",
)


@cache
def _characters(family: str) -> frozenset[int]:
    path = font_manager.findfont(font_manager.FontProperties(family=[family]))
    return frozenset(font_manager.get_font(path).get_charmap())


@cache
def _family_with(char: str) -> str | None:
    if char.isascii() or ord(char) in _characters(_FAMILY):
        return _FAMILY
    installed = set(font_manager.get_font_names())
    return next((name for name in _FALLBACKS if name in installed and ord(char) in _characters(name)), None)


def font_families(text: str) -> list[str]:
    return list(dict.fromkeys([_FAMILY, *filter(None, map(_family_with, text))]))


def shorten(name: str, width: int) -> str:
    """One line of at most `width` characters. Both ends stay, since names often differ only in the last."""
    text = printable(name).replace("\n", " ")
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[len(text) - (width - 1) // 2 :]}"
    return text if text.isascii() else "".join(char if _family_with(char) else "□" for char in text)


def labels(names: Sequence[str], width: int) -> list[str]:
    """Short names. One that can no longer be told from the others is preceded by its position, from 1."""
    short = [shorten(name, width) for name in names]
    counts = Counter(short)
    return [
        f"#{k + 1} {shorten(names[k], width - 4)}" if counts[text] > 1 or "□" in text else text
        for k, text in enumerate(short)
    ]
