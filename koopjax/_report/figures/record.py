"""The record over time, with its trend or fit and what that leaves."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..._io.record import Record
from ..._noise.sigma import polynomial_trend
from ..._results.base import Result
from ..._results.budget import Budget
from ..._results.comparison import Comparison
from ..._results.modes import Modes
from ..._results.sweep import Sweep
from . import needs
from .names import labels, shorten
from .style import BLUE, GREY, INK, ORANGE, finish, grid, title

_SHOWN = 4
_BUCKETS = 700  # about the pixels across a panel


def deviations(result: Result) -> np.ndarray | None:
    """The noise's standard deviation on each channel. A sweep has no single one."""
    if isinstance(result, Budget):
        return result.present_sigma
    if isinstance(result, Sweep) or not isinstance(result, Comparison | Modes):
        return None
    return result.sigma if result.sigma.ndim == 1 else np.sqrt(np.diag(result.sigma))


def trace(data: Record, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points of a line: each bucket's lowest and highest, so no spike is lost, and NaN at gaps."""
    count, starts = len(values), np.array(data.starts)
    rows = np.arange(count)
    if count > 4 * _BUCKETS:
        size = -(-count // _BUCKETS)
        buckets = np.pad(values, (0, -count % size), mode="edge").reshape(-1, size)
        missing = np.isnan(buckets)
        lowest = np.where(missing, np.inf, buckets).argmin(axis=1)
        highest = np.where(missing, -np.inf, buckets).argmax(axis=1)
        if len(starts) > _BUCKETS:
            # Most of these gaps are narrower than a pixel, and breaking at each would leave no line.
            widths = np.abs(data.time[starts[1:]] - data.time[starts[1:] - 1])
            starts = np.append(0, starts[1:][widths > np.ptp(data.time) / _BUCKETS])
        offsets = size * np.arange(len(buckets))
        rows = np.unique(np.concatenate([offsets + lowest, offsets + highest, starts, (starts - 1) % count]))
    breaks = np.searchsorted(rows, starts[1:])
    time = data.time[rows].astype(float)
    return np.insert(time, breaks, np.nan), np.insert(values[rows], breaks, np.nan)


def _telling(result: Result) -> dict[int, str]:
    """The channels to show, with the reason for each where there was a choice."""
    values = result.record.values
    width = values.shape[1]
    if width <= _SHOWN:
        return dict.fromkeys(range(width), "")
    if isinstance(result, Modes):
        score, words = result.misfit, ("worst fit", "best fit")
    else:
        score, words = values[:: 1 + len(values) // 5000].std(axis=0), ("varies most", "varies least")
        if (sigma := deviations(result)) is not None and sigma.all():
            score, words = score / sigma, ("most signal", "least signal")
    order = np.argsort(-score, kind="stable")[np.linspace(0, width - 1, _SHOWN).round().astype(int)]
    return dict(zip(order.tolist(), (words[0], "typical", "typical", words[1]), strict=True))


def _smooth(result: Result, shown: list[int]) -> tuple[np.ndarray, str]:
    if isinstance(result, Modes):
        return result.fitted[:, shown], "fitted modes"
    # Where sigma came from a polynomial, draw that very one; only the note keeps its order.
    used = re.search(r"polynomial fit of order (\d+)", " ".join(result.notes))
    order = int(used[1]) if used else 9
    part = dataclasses.replace(result.record, values=result.record.values[:, shown])
    return polynomial_trend(part, order), f"polynomial trend, order {order}"


def record(result: Result, channels: Sequence[str | int] | None = None) -> Figure:
    """Channels over time with their polynomial trend (for `modes`, the fit), and the residuals.

    `channels` are names or indices. By default four are shown: the two extremes and two typical ones.
    """
    needs.expect(result, Result)
    data, sigma = result.record, deviations(result)
    if channels is None:
        shown = _telling(result)
    else:
        shown = {needs.position("channel", c, data.channels): "" for c in needs.several("channels", channels)}
    smooth, meaning = _smooth(result, list(shown))
    names = labels(data.channels, 28)
    figure, panels = grid(len(shown), 2, 0.75 + 1.1 * len(shown), sharex=True)
    for (left, right), (c, why), fit in zip(panels, shown.items(), smooth.T, strict=True):
        left.plot(*trace(data, data.values[:, c]), c=INK, lw=0.7, label="record")
        left.plot(*trace(data, fit), c=ORANGE, lw=0.7 if isinstance(result, Modes) else 1.2, label=meaning)
        right.plot(*trace(data, data.values[:, c] - fit), c=GREY, lw=0.6, label="residual")
        if sigma is not None and sigma[c]:
            right.axhline(2 * sigma[c], c=BLUE, lw=0.8, ls="--", label="±2σ of sensor noise")
            right.axhline(-2 * sigma[c], c=BLUE, lw=0.8, ls="--")
        title(left, names[c] + (f" ({why})" if why else ""))
        title(right, "residual")
        left.ticklabel_format(
            axis="y", useOffset=bool(np.ptp(data.values[:, c]) < 1e-6 * abs(data.values[0, c]))
        )
        for axes in (left, right):
            axes.set_ylabel(shorten(data.units[c], 12))
            axes.margins(x=0)
    for axes in panels[-1]:
        axes.set_xlabel("sample" if data.dt is None else "time (s)")
    figure.align_ylabels()
    return finish(figure)
