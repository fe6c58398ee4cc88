"""Channels' names: plain text, and no two alike."""

from collections.abc import Sequence

from ..._text import listing, one_line
from ..table import Log


def as_text(names: Sequence[object]) -> list[str]:
    """The names with their control characters spelled out, so that no file or terminal receives one."""
    texts = list(map(str, names))
    return texts if "".join(texts).isprintable() else list(map(one_line, texts))


def distinct(given: Sequence[str], log: Log) -> list[str]:
    """Blank names become x0, x1 and so on, and repeated ones are numbered."""
    names = as_text(given)
    if not any(names):
        return [f"x{index}" for index in range(len(names))]
    taken, renamed = set(names), []
    if len(taken) == len(names) and "" not in taken:
        return names
    copies: dict[str, int] = {}
    for index, own in enumerate(names):
        if not own or own in copies:
            name = stem = own or f"x{index}"
            while name in taken:
                copies[stem] = copies.get(stem, 1) + 1
                name = f"{stem}#{copies[stem]}"
            renamed += [name] if own else []
            names[index] = name
            taken.add(name)
        copies.setdefault(own, 1)
    if renamed:
        log.notes.append(f"Repeated names were numbered: {listing(renamed, 3)}.")
    return names
