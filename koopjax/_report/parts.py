"""The parts from which each kind of result makes its page."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .._results.verdict import AGREES, DISAGREES
from .figures import record
from .figures.style import brief

TONES = {AGREES: "good", DISAGREES: "bad", "above": "good", "below": "bad"}
"""The colour of each verdict, as a class of the page's style sheet."""


class Finding(NamedTuple):
    """One of the statements that open a page.

    Attributes:
        tone: "good", "bad" or "plain", which sets its colour.
        claim: A sentence that can stand alone.
        detail: Sentences that explain it.
    """

    tone: str
    claim: str
    detail: str = ""


class Entry(NamedTuple):
    """A figure of a page.

    Attributes:
        name: The name of its file, without the extension.
        heading: Its heading on the page.
        draw: Makes it from the result. If that raises `NothingToDraw`, the page gives the reason.
        caption: How to read it.
        applies: Whether it belongs on this result's page. If not, the page does not mention it.
    """

    name: str
    heading: str
    draw: Callable[[Any], Figure]
    caption: str
    applies: Callable[[Any], bool] = lambda result: True


class Table(NamedTuple):
    """A table of a page.

    Attributes:
        heading: Its heading.
        note: How to read it, and which file holds any rows that it leaves out.
        columns: The text of its cells, by column heading.
        verdicts: The columns whose words are coloured by `TONES`.
        wrapped: The columns that break into lines even when they are short.
    """

    heading: str
    note: str
    columns: dict[str, Sequence[str]]
    verdicts: tuple[str, ...] = ()
    wrapped: tuple[str, ...] = ()


class Page(NamedTuple):
    """What the report of one kind of result holds. Each function takes a result of that kind.

    The warnings, the notes, the record and the settings are added to every page.

    Attributes:
        heading: The page's heading.
        findings: Gives the statements that open it, with the answer first.
        gallery: Its figures, in order.
        tables: Gives its tables.
        run: Gives more rows for the table "Run".
        channels: Gives more columns for the table "Channels", with a number for each channel.
        terms: Pairs of a term that the page uses and its meaning, for the closing section.
    """

    heading: str
    findings: Callable[[Any], list[Finding]]
    gallery: tuple[Entry, ...]
    tables: Callable[[Any], list[Table]]
    run: Callable[[Any], dict[str, str]] = lambda result: {}
    channels: Callable[[Any], dict[str, np.ndarray]] = lambda result: {}
    terms: tuple[tuple[str, str], ...] = ()


RECORD = Entry(
    "record",
    "The record",
    record.record,
    "On the left are some of the channels, each with a smooth polynomial trend. On the right is what the "
    "trend leaves. If that swings smoothly, or far beyond the noise, it is the system's own motion.",
)


def numbers(values: np.ndarray | Sequence[float], digits: int = 3) -> list[str]:
    """Return numbers as the cells of a table, with a dash for NaN."""
    return ["–" if np.isnan(value) else brief(value, digits) for value in np.ravel(values)]
