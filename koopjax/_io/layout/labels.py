"""What a file's other arrays say about a matrix: its columns' names and units, and its step."""

import re

import numpy as np

from .. import kinds
from ..formats.containers import Variables
from ..formats.text.cells import kind_of
from ..formats.text.headers import Heading, headings


def leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _text_rows(array: np.ndarray, width: int, has_time: bool) -> list[list[str]]:
    """The rows of a text array that could stand over `width` columns."""
    is_upright = array.shape[-1] != width and array.shape[0] in (width, width + 1)
    rows = np.atleast_2d(array.T if is_upright else array)[:8]
    if rows.shape[1] not in (width, width + 1):
        return []
    texts = [
        [(c.decode(errors="replace") if isinstance(c, bytes) else str(c)).strip() for c in row]
        for row in rows
    ]
    if has_time and len(texts[0]) == width + 1 and kinds.names_time(texts[0][0]):
        texts = [row[1:] for row in texts]
    return [row for row in texts if len(row) == width and any(kind_of(c) == "text" for c in row)]


def headings_of(name: str, width: int, variables: Variables, has_time: bool) -> list[Heading]:
    """Names from a text array of matching width, such as a list of names or the `txt` of xlsread."""
    texts = {
        k: a
        for k, a in variables.items()
        if a.dtype.kind in "USO" and a.ndim in (1, 2) and a.size and width > 1
    }
    lists = {key: rows for key, array in texts.items() if (rows := _text_rows(array, width, has_time))}
    units = next((lists.pop(key)[0] for key in list(lists) if "unit" in key.casefold()), [""] * width)
    words = ("name", "label|header|col|chan|txt|text")
    ranked = [key for word in words for key in lists if re.search(word, key, re.IGNORECASE)]
    found = headings(lists[ranked[0]], width) if ranked else list(map(Heading, plain_names(name, width)))
    return [
        Heading(h.name, u or h.unit or kinds.unit_in(h.name), h.hint)
        for h, u in zip(found, units, strict=True)
    ]


def plain_names(name: str, width: int) -> list[str]:
    if not name or re.fullmatch(r"arr_\d+", name):
        return [""] * width
    return [name] if width == 1 else [f"{name}_{index}" for index in range(width)]


def stated_steps(variables: Variables) -> dict[str, float]:
    """Each step in seconds that a lone number such as `dt` or `fs` gives, by its name."""
    steps = {}
    for name, array in variables.items():
        is_rate = kinds.names_rate(leaf(name))
        is_number = array.size == 1 and array.dtype.kind in "fiu"
        if (
            is_number
            and (is_rate or kinds.names_step(leaf(name)))
            and 0 < (value := float(array.item())) < np.inf
        ):
            steps[name] = 1 / value if is_rate else value
    return steps
