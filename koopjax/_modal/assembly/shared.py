"""What the results of both models have in common."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._io.record import Record
from ..._results.modes import DOUBTS, Modes
from ..._storage.codec import plain

_FAINT = 1e-3  # of the strongest mode's energy
_VISIBLE = 0.05  # of one channel's variance

Draw = Callable[[np.random.Generator, int, np.ndarray | None], list[Record]]
"""Takes the number of records and, for other sensors than today's, a factor on each channel's sigma."""


class Trial(NamedTuple):
    """Records of a fitted model, and the exponents in 1/s that the result's modes truly have in them."""

    draw: Draw
    truths: dict[int, complex]


class Found(NamedTuple):
    """A result, and what a Monte Carlo or a budget needs beside it. `parts` has an entry for each mode."""

    result: Modes
    trials: list[Trial]
    model: Any
    parts: list[Any]


def stored(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings as JSON can hold them: any array as a list, and a function by its name."""

    def convert(value: Any) -> Any:
        if callable(value):
            return getattr(value, "__name__", type(value).__name__)
        if isinstance(value, Mapping):
            return {key: convert(item) for key, item in value.items()}
        if isinstance(value, list | tuple | range):
            return [convert(item) for item in value]
        return np.asarray(value) if hasattr(value, "__array__") else value

    return plain(convert(settings))


def faint(shares: np.ndarray, drifts: np.ndarray) -> np.ndarray:
    """Which modes are negligible, from their shares of each channel's variance.

    Drift can dwarf any mode, so the measure is the strongest term that is not among the `drifts`.
    """
    totals = shares.sum(axis=1)
    return (totals < _FAINT * totals.max(initial=0, where=~drifts)) & (shares.max(axis=1) < _VISIBLE)


def verdicts(
    intervals: np.ndarray, flags: tuple[tuple[str, ...], ...], least: float | None
) -> tuple[str, ...]:
    if least is None:
        return ()
    return tuple(
        "undecided" if DOUBTS & set(marks) or low <= least <= high else "above" if low > least else "below"
        for (low, high), marks in zip(intervals, flags, strict=True)
    )


def in_hertz(spectrum: np.ndarray, dt: float) -> np.ndarray:
    return spectrum * [1 / dt, 2 * dt, 2 * dt]


def diagram(orders: Iterable[tuple[int, np.ndarray]], dt: float) -> np.ndarray:
    """Rows of order, frequency and damping, from each order's exponents."""
    rows = [
        (n, s.imag / (2 * np.pi * dt), -s.real / abs(s)) for n, found in orders for s in found if s.imag > 0
    ]
    return np.reshape(rows, (-1, 3))
