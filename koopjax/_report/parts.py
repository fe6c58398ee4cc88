"""The parts from which each kind of result makes its page."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .._results.verdict import AGREES, DISAGREES
from .figures import record
from .figures.style import brief

TONES = {AGREES: "good", DISAGREES: "bad", "above": "good", "below": "bad"}


class Finding(NamedTuple):
    tone: str  # "good", "bad" or "plain"
    claim: str
    detail: str = ""


class Entry(NamedTuple):
    """A figure, and how to read it."""

    name: str  # of the file
    heading: str
    draw: Callable[[Any], Figure]
    caption: str
    applies: Callable[[Any], bool] = lambda result: True  # if not, the page does not mention it


class Table(NamedTuple):
    heading: str
    note: str
    columns: dict[str, Sequence[str]]
    verdicts: tuple[str, ...] = ()  # the columns whose words are coloured by `TONES`
    wrapped: tuple[str, ...] = ()  # the columns that break into lines even when short


class Page(NamedTuple):
    """Each function takes the result."""

    heading: str
    findings: Callable[[Any], list[Finding]]
    gallery: tuple[Entry, ...]
    tables: Callable[[Any], list[Table]]
    run: Callable[[Any], dict[str, str]] = lambda result: {}  # more rows for the table "Run"
    channels: Callable[[Any], dict[str, np.ndarray]] = lambda result: {}  # more columns for "Channels"


RECORD = Entry(
    "record",
    "The record",
    record.record,
    "Channels with a polynomial trend (left), and what the trend leaves (right). A residual that swings "
    "smoothly, or far beyond the noise, is dynamics rather than sensor noise.",
)


def numbers(values: np.ndarray | Sequence[float], digits: int = 3) -> list[str]:
    return [brief(value, digits).replace("nan", "–") for value in np.ravel(values)]
